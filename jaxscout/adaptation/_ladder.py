"""The ladder's whole adaptation as one pure function."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxscout._density.batching import batch_density
from jaxscout._density.prior import check_prior, prior_of_draws, traced_draws
from jaxscout._numerics import validate
from jaxscout._numerics.backend import while_loop
from jaxscout._plan.search import SEARCH_RADIUS
from jaxscout._plan.sizes import plan_atlas
from jaxscout._search.widths import probe_widths
from jaxscout._tempering.gradient_move import anneal, annealing_evaluations
from jaxscout._tempering.ladder_tuning import ladder_round, needs_ladder_round, open_ladder
from jaxscout._tempering.path import open_reference
from jaxscout._tempering.smc import first_rungs
from jaxscout.base import AdaptationAlgorithm, Array, LogDensityFn, Numeric, PyTree, standard_rules
from jaxscout.kernels._ladder import LadderState


class LadderAdaptationInfo(NamedTuple):
    """`swap_rates` are from each rung to the next. Distrust the ladder unless `is_settled` holds.

    That is when the warm-up's mean `round_trips` for each ladder reached the number of rungs.
    """

    swap_rates: Array
    round_trips: Array
    log_evidence: Array
    is_settled: Array
    num_evaluations: Array


def ladder_adaptation(
    logdensity_fn: LogDensityFn,
    *,
    num_chains: int = 64,
    num_rungs: int = 16,
    prior: Any = None,
    search_radius: Numeric = SEARCH_RADIUS,
) -> AdaptationAlgorithm:
    """Space the rungs of `jaxscout.ladder` for equal swap rates, and fit each one's moves.

    ``run(rng_key, position)`` returns ``(states, parameters), info``, with one warm state per chain. It is
    pure, and works under `jit` and `vmap`.

    Args:
        num_chains: how many states to return. Up to 64 are independent.
        num_rungs: raise it if the swap rates are under about 0.4.
        prior: anything with a traceable ``sample(key)``. The reference is fitted to its draws.
        search_radius: with no prior, the reference's scale is a thirtieth of this around `position`.
    """
    validate.size(1, num_chains=num_chains, num_rungs=num_rungs)
    validate.positive(search_radius=search_radius)
    check_prior(prior)

    @jax.jit
    @standard_rules()
    def run(
        rng_key: Array, position: PyTree
    ) -> tuple[tuple[LadderState, dict[str, Any]], LadderAdaptationInfo]:
        density, flat, unflatten = batch_density(logdensity_fn, position)
        plan, keys, known = plan_atlas(flat.size).ladder, jax.random.split(rng_key, 5), None
        if prior is not None:
            known = prior_of_draws(traced_draws(keys[0], prior, flat))
        widths, radius = probe_widths(density, flat)[0], jnp.asarray(search_radius, flat.dtype)
        reference, spent = open_reference(keys[4], density, known, flat, widths, radius)
        trial = anneal(keys[1], plan.smc, density, reference)[0]
        warm = while_loop(
            lambda now: needs_ladder_round(plan, now),
            lambda now: ladder_round(jax.random.fold_in(keys[3], now.num_rounds), plan, density, None, now),
            open_ladder(
                keys[2], plan, density, reference, first_rungs(trial.history, trial.num_stages, num_rungs)
            ),
        )

        chosen = np.arange(num_chains) % warm.seeds.points.shape[-1]
        points, logdensity = (
            jnp.moveaxis(warm.seeds.points[..., chosen], -1, 0),
            warm.seeds.logdensity[:, chosen].T,
        )
        states = LadderState(
            position=jax.vmap(unflatten)(points[:, 0]),
            logdensity=logdensity[:, 0],
            replicas=points[:, 1:],
            replica_logdensity=logdensity[:, 1:],
            is_fresh=jnp.zeros((num_chains, num_rungs - 1), bool),
        )
        info = LadderAdaptationInfo(
            swap_rates=warm.swap_rates,
            round_trips=warm.round_trips,
            log_evidence=warm.log_ratio_guesses[:-1].sum(),
            is_settled=warm.is_flushed,
            num_evaluations=spent + warm.num_evaluations + annealing_evaluations(plan.smc, trial),
        )
        return (
            states,
            {"ladder": warm.ladder, "num_leapfrog_steps": warm.num_leapfrog_steps},
        ), info

    return AdaptationAlgorithm(run)
