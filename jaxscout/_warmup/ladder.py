"""Building and tuning a ladder, where the atlas cannot cover the target."""

import math

import numpy as np

from jaxscout._density.host import HostDensity
from jaxscout._numerics.arrays import wrap
from jaxscout._numerics.backend import like
from jaxscout._numerics.keys import Stream
from jaxscout._plan.tempering import RUNGS_PER_STAGE
from jaxscout._search.peaks import Peaks
from jaxscout._tempering.gradient_move import anneal
from jaxscout._tempering.ladder_tuning import LadderWarmup, ladder_round, needs_ladder_round, open_ladder
from jaxscout._tempering.schedule import first_rungs
from jaxscout._warmup.charting import run_round
from jaxscout._warmup.state import Context, Warmup

_NEVER = 2**30


def needs_ladder(context: Context, warmup: Warmup) -> bool:
    if warmup.ladder is None:
        return warmup.cross_check.is_doubtful
    return bool(needs_ladder_round(context.plan.ladder, warmup.ladder))


def needs_last_factoring(context: Context, warmup: Warmup) -> bool:
    """Block jumps that lost to the atlas wait some rounds for another try, but never behind a ladder."""
    has_lost = 0 < warmup.next_factoring < _NEVER and warmup.atlas.charts.factored is None
    return bool(has_lost and warmup.ladder is None and needs_ladder(context, warmup))


def last_factoring(context: Context, warmup: Warmup) -> Warmup:
    warmup = run_round(context, warmup._replace(next_factoring=0))
    return warmup._replace(next_factoring=_NEVER)


def _neighbour_strides(peaks: Peaks, count: int) -> np.ndarray | None:
    """From each mode to its three nearest, as (d, count). Where modes repeat, so do these."""
    if len(chosen := np.flatnonzero(peaks.is_mode)) < 2:
        return None
    offsets = wrap(peaks.locations[chosen] - peaks.locations[chosen, None], peaks.charts.periods)
    distances = np.linalg.norm(offsets @ peaks.charts.whiteners[chosen].mT, axis=2)
    nearest = np.argsort(distances, axis=1)[:, 1:4]
    strides = np.take_along_axis(offsets, nearest[..., None], axis=1).reshape(-1, offsets.shape[2])
    return strides[np.arange(count) % len(strides)].T


def _built(context: Context, warmup: Warmup, density: HostDensity) -> LadderWarmup:
    """With as many rungs as a trial run of SMC calls for."""
    plan, check, prior = context.plan.ladder, warmup.cross_check, context.prior
    wide, is_known = context.reference(warmup.survey.widths), prior is not None and prior.is_known
    # With no prior, a reference that just spans the annealed particles needs far fewer rungs.
    spanning = wide._replace(
        centre=np.where(is_known, wide.centre, check.centre),
        scale=np.where(is_known | ~(check.spread > 0), wide.scale, check.spread / 4),
    )
    key, reference = context.generator(Stream.LADDER), like(wide, spanning)
    trial = anneal(key, plan.smc, density, reference)[0]
    num_rungs = int(np.clip(math.ceil(RUNGS_PER_STAGE * trial.num_stages), 2, plan.max_rungs))
    betas = first_rungs(trial.history, trial.num_stages, num_rungs)
    return open_ladder(
        key, plan, density, reference, betas, _neighbour_strides(warmup.peaks, plan.smc.num_particles)
    )


def tune_ladder(context: Context, warmup: Warmup) -> Warmup:
    """Build the ladder, or else run a round of it."""
    density, warm = context.density.for_many_values(), warmup.ladder
    if warm is None:
        return warmup._replace(ladder=_built(context, warmup, density))
    key = context.generator(Stream.LADDER, warm.num_rounds + 1)
    return warmup._replace(
        ladder=like(warm, ladder_round(key, context.plan.ladder, density, warmup.atlas.charts, warm))
    )
