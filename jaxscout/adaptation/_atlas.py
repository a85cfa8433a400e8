"""The atlas's whole adaptation as one pure function."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxscout._density.batching import batch_density, periods_of
from jaxscout._density.prior import check_prior, prior_of_draws, traced_draws
from jaxscout._numerics import validate
from jaxscout._numerics.backend import lane_by_lane, while_loop
from jaxscout._plan.budget import Budget
from jaxscout._plan.charting import BLOCK
from jaxscout._plan.lockstep import plan_pure
from jaxscout._plan.search import SEARCH_RADIUS
from jaxscout._search.waves import SearchArea
from jaxscout._warmup import lockstep
from jaxscout._warmup.rounds import learn
from jaxscout.base import AdaptationAlgorithm, Array, LogDensityFn, Numeric, PyTree, standard_rules
from jaxscout.kernels._atlas import AtlasState


class AtlasAdaptationInfo(NamedTuple):
    """How warm-up went. Distrust the atlas unless both `is_survey_finished` and `is_settled` hold.

    `log_evidence` and `log_evidence_se` are by bridge sampling, from the last round.
    """

    num_peaks: Array
    num_charts: Array
    num_rounds: Array
    jump_acceptance_rate: Array
    is_survey_finished: Array
    is_settled: Array
    num_evaluations: Array
    log_evidence: Array
    log_evidence_se: Array


Adapted = tuple[tuple[AtlasState, dict[str, Any]], AtlasAdaptationInfo]


def atlas_adaptation(
    logdensity_fn: LogDensityFn,
    *,
    num_chains: int | None = None,
    search_radius: Numeric = SEARCH_RADIUS,
    effort: float = 1.0,
    prior: Any = None,
    target_ess: float | None = None,
) -> AdaptationAlgorithm:
    """Find the modes, fit an `Atlas` to the target, and tune the moves of `jaxscout.atlas`.

    ``run(rng_key, position)`` returns ``(states, parameters), info``, with one warm state per chain. It is
    pure, and works under `jit` and `vmap`; only `sample` turns doubts into warnings.

    Args:
        num_chains: how many states to return. By default 512, or 256 beyond 16 dimensions; or as many as
            `sample` would use for the `target_ess`.
        search_radius: how far from `position` the first scouts go, in each coordinate. Half of them go
            a like multiple of the target's own width instead, so units rarely matter.
        effort: scales the numbers of scouts and of warm-up chains, from 0.1 to 100.
        prior: as for `sample`, with a traceable ``sample(key)``. Most scouts start at its draws.
        target_ess: the effective sample that you mean to draw. Warm-up is sized in proportion to it.
    """
    validate.positive(search_radius=search_radius)
    check_prior(prior)
    if num_chains is not None:
        validate.size(1, num_chains=num_chains)
    if target_ess is not None:
        validate.positive(target_ess=target_ess)

    def adapt(rng_key: Array, position: PyTree) -> Adapted:
        density, flat, unflatten = batch_density(logdensity_fn, position)
        if (periods := periods_of(logdensity_fn, position)) is not None:
            density = density._replace(periods=jnp.asarray(periods, flat.dtype))
        plan = plan_pure(flat.size, effort, Budget(target_ess and float(target_ess)))
        key, rounds = jax.random.fold_in(rng_key, 0), plan.charting
        known = (
            None
            if prior is None
            else prior_of_draws(traced_draws(jax.random.fold_in(rng_key, 1), prior, flat))
        )
        survey = lockstep.traced_survey(
            key, plan, density, SearchArea(flat[:, None], jnp.asarray(search_radius, flat.dtype), known)
        )
        charting = while_loop(
            lambda now: lockstep.needs_round(rounds, now),
            lambda now: learn(rounds, now, lockstep.next_sweep(key, rounds, density, now), BLOCK)[0],
            lockstep.open_rounds(key, rounds, density, survey.peaks),
        )
        chosen = np.arange(num_chains or plan.num_sampling) % plan.charting.num_chains
        positions = jax.vmap(unflatten, in_axes=1)(charting.chains.points[:, chosen])
        states = AtlasState(positions, charting.chains.logdensity[chosen], jnp.zeros(len(chosen), jnp.int32))
        info = AtlasAdaptationInfo(
            num_peaks=survey.peaks.charts.num_used,
            num_charts=charting.charts.num_used,
            num_rounds=charting.num_rounds,
            jump_acceptance_rate=charting.jump_rate,
            is_survey_finished=lockstep.is_finished(plan.survey, survey),
            is_settled=charting.is_settled | (charting.num_rounds < rounds.max_rounds),
            num_evaluations=survey.num_evaluations + charting.num_evaluations,
            log_evidence=charting.coverage.log_evidence,
            log_evidence_se=charting.coverage.log_evidence_se,
        )
        parameters = {"atlas": charting.charts.atlas, **charting.tuning.as_keywords}
        return (states, parameters if periods is None else parameters | {"periods": density.periods}), info

    @jax.jit
    @standard_rules()
    def run(rng_key: Array, position: PyTree) -> Adapted:
        return lane_by_lane(adapt, rng_key, position)

    return AdaptationAlgorithm(run)
