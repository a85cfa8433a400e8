"""The atlas's warm-up: its stages, in order. A new stage is a row of `STAGES`.

`sample` takes one turn at a time on the host, and `atlas_adaptation` joins all into one program.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxscout._keys import Stream
from jaxscout._plan import AtlasPlan
from jaxscout._problem.batching import BatchDensity
from jaxscout.adaptation._charting.rounds import learn, sweep_arguments
from jaxscout.adaptation._charting.state import Charting, open_charting
from jaxscout.adaptation._engines import Engine
from jaxscout.adaptation._survey.peaks import chart_peaks
from jaxscout.adaptation._survey.state import Survey, blank_survey
from jaxscout.adaptation._survey.waves import needs_wave, scout_at_home, send_scouts
from jaxscout.base import Numeric
from jaxscout.kernels._atlas.charts import Charts
from jaxscout.kernels._atlas.moves import Tuning
from jaxscout.kernels._atlas.sweep import sweep


class Setting(NamedTuple):
    """What no stage changes. `homes` (d, h) are the user's starts."""

    engine: Engine
    plan: AtlasPlan
    density: BatchDensity
    homes: Numeric
    radius: Numeric


class Warmup(NamedTuple):
    survey: Survey
    charting: Charting


class Frozen(NamedTuple):
    """What outlives warm-up."""

    survey: Survey
    charts: Charts
    tuning: Tuning
    is_cut_short: Numeric


def blank_warmup(setting: Setting) -> Warmup:
    survey = blank_survey(
        setting.plan.survey.capacity, len(setting.homes), setting.homes.dtype, setting.density.periods
    )
    level = survey._replace(log_masses=np.zeros_like(survey.log_masses))
    return Warmup(survey, open_charting(setting.plan.charting, level, np))


def _needs_wave(setting: Setting, warmup: Warmup) -> Numeric:
    return needs_wave(setting.plan.survey, warmup.survey)


def _wave(setting: Setting, warmup: Warmup) -> Warmup:
    """Chart the start itself, or else a wave of scouts."""
    engine, plan, density, homes, radius = setting
    survey = warmup.survey
    key = engine.key(Stream.SURVEY, survey.num_waves)
    survey, scouts = engine.cond(
        survey.has_begun,
        lambda: engine.call(send_scouts, key, plan.survey, density, survey, homes, radius),
        lambda: (survey, scout_at_home(plan.survey, homes)),
    )
    survey = engine.call(chart_peaks, plan.survey, density, survey, scouts)
    return Warmup(survey, open_charting(plan.charting, survey, engine.xp))


def _needs_round(setting: Setting, warmup: Warmup) -> Numeric:
    return ~warmup.charting.is_settled & (warmup.charting.num_rounds < setting.plan.max_rounds)


def _round(setting: Setting, warmup: Warmup) -> Warmup:
    engine, plan, density, charting = setting.engine, setting.plan.charting, setting.density, warmup.charting
    key = engine.key(Stream.ROUNDS, charting.num_rounds)
    swept = engine.call(sweep, key, density, *sweep_arguments(plan, charting), is_hot=True)
    return warmup._replace(charting=engine.call(learn, plan, density.placement, charting, swept))


class Stage(NamedTuple):
    is_due: Callable[[Setting, Warmup], Numeric]
    turn: Callable[[Setting, Warmup], Warmup]


SURVEY = Stage(_needs_wave, _wave)
STAGES = (SURVEY, Stage(_needs_round, _round))


def due_stage(setting: Setting, warmup: Warmup) -> Stage | None:
    """The first stage with work to do, for a warm-up on the host."""
    return next((stage for stage in STAGES if stage.is_due(setting, warmup)), None)


def run_stages(setting: Setting, stages: Sequence[Stage] = STAGES) -> Warmup:
    """Every turn of `stages`, as traced loops."""
    warmup: Any = blank_warmup(setting)
    for is_due, turn in stages:
        warmup = jax.lax.while_loop(
            functools.partial(is_due, setting), functools.partial(turn, setting), warmup
        )
    return warmup
