"""The atlas behind `sample`.

The host drives the same stages that `atlas_adaptation` joins into one program. That way warm-up and
sampling share a compilation, none depends on the number of draws, and a run can stop between any two.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxscout import _checks
from jaxscout.adaptation._atlas import SEARCH_RADIUS, budget
from jaxscout.adaptation._peaks import Survey, chart_peaks
from jaxscout.adaptation._rounds import Warmup, learn, open_warmup, warmup_sweep_arguments
from jaxscout.adaptation._survey import blank_survey, needs_wave, scout_at_home, send_scouts
from jaxscout.kernels._atlas_moves import Chains, Tuning
from jaxscout.kernels._atlas_sweep import BLOCK, Sweep, sweep
from jaxscout.kernels._charts import Charts
from jaxscout.sampling._atlas_report import report
from jaxscout.sampling._compile import stage
from jaxscout.sampling._devices import to_host
from jaxscout.sampling._keys import derive_key
from jaxscout.sampling._method import Block, Findings, Settings
from jaxscout.sampling._problem import Problem, require_gradient

OPTIONS = ("search_radius", "effort")

_EVIDENCE_DRAWS = 2**17
_SURVEY, _WARMUP, _SPREAD, _DRAW = range(4)

_chart_peaks = stage(chart_peaks, is_light=True)
_send_scouts = stage(send_scouts, is_light=True, static_argnames=("count",))
_sweep = stage(sweep)
_learn = stage(learn, is_light=True)


class _Progress(NamedTuple):
    survey: Survey
    warmup: Warmup


class _Frozen(NamedTuple):
    survey: Survey
    charts: Charts
    tuning: Tuning
    is_cut_short: np.ndarray


class AtlasMethod:
    hottest = 1.0

    def __init__(self, problem: Problem, options: Mapping[str, Any], settings: Settings) -> None:
        dim = problem.layout.dim
        radius = options.get("search_radius", SEARCH_RADIUS)
        _checks.positive(search_radius=radius)
        self._problem, self._seed, self._thin = problem, settings.seed, settings.thin
        self._radius = np.asarray(radius, problem.starts.dtype)
        self._sizes = budget(dim, options.get("effort", 1.0))
        self._is_capped = settings.num_warmup is not None
        self._max_rounds = (
            self._sizes.max_rounds if settings.num_warmup is None else -(-settings.num_warmup // BLOCK)
        )
        usual_chains, usual_draws = (
            budget(dim, 1.0).num_chains,
            2000 if dim <= 4 else 1000 if dim <= 16 else 500,
        )
        self.num_chains = settings.num_chains or self._sizes.num_chains
        self.num_draws = settings.num_draws or min(
            max(usual_chains // self.num_chains, 1) * usual_draws, 20_000
        )
        self.block_size = max(BLOCK // settings.thin, 1)
        require_gradient(problem, "atlas")

    def working_bytes(self) -> int:
        dim, sizes = self._problem.layout.dim, self._sizes
        columns = 30 * sizes.num_scouts + 4 * BLOCK * max(sizes.num_chains, self.num_chains)
        return ((10 * sizes.num_charts + 40) * dim**2 + columns * (dim + 2)) * self._problem.starts.itemsize

    def _blank_survey(self) -> Survey:
        return blank_survey(self._sizes.num_charts, self._problem.layout.dim, self._problem.starts.dtype)

    def start(self) -> _Progress:
        density, homes, count = self._problem.density, self._problem.starts.T, self._sizes.num_scouts
        survey = to_host(_chart_peaks(density, self._blank_survey(), scout_at_home(homes, count)))
        while needs_wave(survey):
            key = derive_key(self._seed, _SURVEY, int(survey.num_waves))
            scouted = to_host(_send_scouts(key, density, survey, homes, self._radius, count=count))
            survey = to_host(_chart_peaks(density, *scouted))
        return _Progress(survey, open_warmup(survey, self._sizes.num_chains, np))

    def warmup_left(self, progress: _Progress) -> float:
        # One round always runs: it is what places the chains.
        rounds = int(progress.warmup.num_rounds)
        return 0.0 if progress.warmup.is_settled else 1 - rounds / max(self._max_rounds, 1)

    def warm_up(self, progress: _Progress) -> _Progress:
        density, warmup = self._problem.density, progress.warmup
        key = derive_key(self._seed, _WARMUP, int(warmup.num_rounds))
        swept = to_host(_sweep(key, density, *warmup_sweep_arguments(warmup)))
        return progress._replace(warmup=to_host(_learn(density.placement, warmup, swept)))

    def _advance(
        self, path: tuple[int, int], frozen: _Frozen, chains: Chains, first: int, count: int, thin: int
    ) -> Sweep:
        steps = np.array([first * thin % int(frozen.tuning.local_every), count, thin], np.int32)
        key = derive_key(self._seed, *path)
        return to_host(
            _sweep(key, self._problem.density, frozen.charts, frozen.tuning, chains, *steps, np.False_)
        )

    def freeze(self, progress: _Progress) -> tuple[_Frozen, Chains, np.ndarray]:
        survey, warmup = progress
        frozen = _Frozen(
            survey, warmup.charts, warmup.tuning, np.asarray(self._is_capped and not warmup.is_settled)
        )
        evaluations = int(survey.num_evaluations) + int(warmup.evaluations_per_chain) * self._sizes.num_chains
        chosen = np.arange(self.num_chains) % self._sizes.num_chains
        chains = jax.tree.map(lambda leaf: leaf[..., chosen], warmup.chains)
        if self.num_chains > self._sizes.num_chains:
            # Copies of one chain must part before their draws count.
            swept = self._advance((_SPREAD, 0), frozen, chains, 0, BLOCK, 1)
            chains, evaluations = (
                swept.chains,
                evaluations + int(swept.evaluations_per_chain) * self.num_chains,
            )
        return frozen, chains, np.array([evaluations, 0, warmup.is_infinite], np.int64)

    def draw(self, frozen: _Frozen, chains: Chains, first: int, count: int) -> tuple[Chains, Block]:
        swept = self._advance((_DRAW, first), frozen, chains, first, count, self._thin)
        trace, totals = jax.tree.map(lambda rows: rows[:count], swept.trace), swept.totals
        stats = {
            "logdensity": trace.logdensity.T,
            "is_accepted": trace.is_accepted.T,
            "is_nan": trace.is_nan.T,
        }
        weighed = slice(max(self.num_draws - max(_EVIDENCE_DRAWS // self.num_chains, 1) - first, 0), None)
        log_weights = np.stack(
            [(trace.logdensity[weighed] - trace.log_atlas[weighed]).T, trace.jump_log_weight[weighed].T]
        )
        counts = [
            int(swept.evaluations_per_chain) * self.num_chains,
            totals.num_nan.sum(),
            totals.is_infinite.sum(),
        ]
        return swept.chains, Block(
            trace.points.transpose(2, 0, 1), stats, log_weights, np.array(counts, np.int64)
        )

    def report(self, frozen: _Frozen, draws: Block) -> Findings:
        findings = report(self._problem, frozen.survey, frozen.charts, draws)
        if frozen.is_cut_short:
            findings.warnings.append(
                "Warm-up ended before the atlas had settled, so the chains may not have reached the target. "
                "Raise `num_warmup`, or leave it unset."
            )
        atlas = jax.tree.map(
            lambda leaf: leaf[: frozen.charts.num_used] if leaf.ndim else leaf, frozen.charts.atlas
        )
        return findings._replace(parameters={"atlas": atlas, **frozen.tuning._asdict()})

    def templates(self) -> tuple[_Progress, _Frozen, Chains]:
        survey = self._blank_survey()
        warmup = open_warmup(survey._replace(log_masses=survey.charts.weights), 1, np)
        return (
            _Progress(survey, warmup),
            _Frozen(survey, warmup.charts, warmup.tuning, np.zeros(())),
            warmup.chains,
        )
