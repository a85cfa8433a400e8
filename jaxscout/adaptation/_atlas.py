"""The atlas's whole adaptation as one pure function, and the sizes that it shares with `sample`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxscout import _checks
from jaxscout.adaptation._peaks import Scouts, Survey, chart_peaks
from jaxscout.adaptation._rounds import Warmup, learn, open_warmup, warmup_sweep_arguments
from jaxscout.adaptation._survey import MAX_WAVES, blank_survey, needs_wave, scout_at_home, send_scouts
from jaxscout.base import AdaptationAlgorithm, Array, LogDensityFn, Numeric, PyTree
from jaxscout.kernels._atlas import AtlasState
from jaxscout.kernels._atlas_sweep import sweep
from jaxscout.kernels._batch_density import BatchDensity, batch_density

SEARCH_RADIUS = 300.0


class Budget(NamedTuple):
    num_scouts: int
    num_chains: int
    num_charts: int
    max_rounds: int


def budget(dim: int, effort: float) -> Budget:
    """Sizes for warm-up. Its chains are its own, however many will sample afterwards."""
    _checks.require("effort", effort, lambda value: (value >= 0.1) & (value <= 100), "between 0.1 and 100")
    num_scouts = (1024 if dim <= 4 or dim > 32 else 2048) * effort
    num_chains = (512 if dim <= 16 else 256) * effort
    return Budget(
        64 * round(num_scouts / 64),
        64 * max(round(num_chains / 64), 1),
        int(np.clip(2**20 * max(effort, 1) // dim**2, 16, 256 * max(effort, 1))),
        round(30 * max(effort, 1) ** 0.5),
    )


class AtlasAdaptationInfo(NamedTuple):
    """How warm-up went. Distrust the atlas unless both `is_survey_finished` and `is_settled` hold."""

    num_peaks: Array
    num_charts: Array
    num_rounds: Array
    jump_acceptance_rate: Array
    is_survey_finished: Array
    is_settled: Array
    num_evaluations: Array


def survey_peaks(
    rng_key: Array, density: BatchDensity, homes: Array, radius: Numeric, sizes: Budget
) -> Survey:
    """Chart the start, then waves of scouts for as long as they are needed."""

    def wave(carry: tuple[Survey, Scouts, Array]) -> tuple[Survey, Scouts, Array]:
        survey = chart_peaks(density, *carry[:2])
        goes_on = needs_wave(survey)
        key = jax.random.fold_in(rng_key, survey.num_waves)
        survey, scouts = jax.lax.cond(
            goes_on,
            lambda: send_scouts(key, density, survey, homes, radius, sizes.num_scouts),
            lambda: (survey, carry[1]),
        )
        return survey, scouts, goes_on

    start = blank_survey(sizes.num_charts, len(homes), homes.dtype), scout_at_home(homes, sizes.num_scouts)
    return jax.lax.while_loop(lambda carry: carry[2], wave, (*start, jnp.ones((), bool)))[0]


def _run_round(rng_key: Array, density: BatchDensity, warmup: Warmup) -> Warmup:
    return learn(density.placement, warmup, sweep(rng_key, density, *warmup_sweep_arguments(warmup)))


def atlas_adaptation(
    logdensity_fn: LogDensityFn,
    *,
    num_chains: int | None = None,
    search_radius: Numeric = SEARCH_RADIUS,
    effort: float = 1.0,
) -> AdaptationAlgorithm:
    """Find the modes, fit an `Atlas` to the target, and tune the moves of `jaxscout.atlas`.

    ``run(rng_key, position)`` returns ``(states, parameters), info``, with one warm state per chain. It is
    pure, and works under `jit` and `vmap`; only `sample` turns doubts into warnings.

    Args:
        num_chains: how many states to return. By default 512, or 256 beyond 16 dimensions.
        search_radius: how far from `position` the first scouts go, in each coordinate. Half of them go
            a like multiple of the target's own width instead, so units rarely matter.
        effort: scales the numbers of scouts and of warm-up chains, from 0.1 to 100.
    """
    _checks.positive(search_radius=search_radius)
    if num_chains is not None:
        _checks.size(1, num_chains=num_chains)

    @jax.jit
    def run(
        rng_key: Array, position: PyTree
    ) -> tuple[tuple[AtlasState, dict[str, Any]], AtlasAdaptationInfo]:
        density, flat, unflatten = batch_density(logdensity_fn, position)
        sizes = budget(flat.size, effort)
        survey_key, round_key = jax.random.split(rng_key)
        survey = survey_peaks(
            survey_key, density, flat[:, None], jnp.asarray(search_radius, flat.dtype), sizes
        )
        warmup = jax.lax.while_loop(
            lambda warmup: ~warmup.is_settled & (warmup.num_rounds < sizes.max_rounds),
            lambda warmup: _run_round(jax.random.fold_in(round_key, warmup.num_rounds), density, warmup),
            open_warmup(survey, sizes.num_chains),
        )

        chosen = np.arange(num_chains or sizes.num_chains) % sizes.num_chains
        positions = jax.vmap(unflatten, in_axes=1)(warmup.chains.points[:, chosen])
        states = AtlasState(positions, warmup.chains.logdensity[chosen], jnp.zeros(len(chosen), jnp.int32))
        info = AtlasAdaptationInfo(
            survey.charts.num_used,
            warmup.charts.num_used,
            warmup.num_rounds,
            warmup.jump_rate,
            survey.num_waves < MAX_WAVES,
            warmup.is_settled,
            survey.num_evaluations + sizes.num_chains * warmup.evaluations_per_chain.astype(flat.dtype),
        )
        return (states, {"atlas": warmup.charts.atlas, **warmup.tuning._asdict()}), info

    return AdaptationAlgorithm(run)
