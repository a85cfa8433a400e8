"""Sampling corrects warm-up: draws that mix far more slowly than it foretold are used to adapt again.

They are then discarded, so whatever a run returns comes from one frozen kernel.
"""

import numpy as np

from jaxscout._mixture.distribution import log_mixture
from jaxscout._moves.chains import Tuning
from jaxscout._numerics.backend import like
from jaxscout._plan.budget import REVIEWS
from jaxscout._plan.charting import BLOCK, CONFIRMING_ROUNDS, POOR_COST, SURPRISE, THAWING_SHARE
from jaxscout._warmup.frozen import Frozen
from jaxscout._warmup.policy import in_context, with_parts
from jaxscout._warmup.reparameterising import reparameterise
from jaxscout._warmup.rounds import Pool, charting_at
from jaxscout._warmup.state import NEVER, Context, Retries, Warmup
from jaxscout.base import Numeric
from jaxscout.diagnostics import ess_bulk


def may_thaw(context: Context, frozen: Frozen, num_draws: int) -> bool:
    """Each thaw doubles the draws that the next must rest on, as the windows of Stan's warm-up do."""
    has_room = context.meter.num_evaluations < THAWING_SHARE * context.budget.cap
    return bool(has_room and frozen.tempering is None and num_draws >> int(frozen.num_thaws) >= REVIEWS[0])


def _lengthened(context: Context, tuning: Tuning, steps: Numeric) -> Tuning:
    """With so many trajectories in a step that a round outlasts the correlation time."""
    if not context.host.has_scores:
        return tuning
    most = context.plan.charting.max_leapfrog_steps // tuning.num_leapfrog_steps
    return tuning._replace(num_local_moves=np.clip(tuning.num_local_moves * 2 * steps // BLOCK, 1, most))


def _thawed(
    context: Context, frozen: Frozen, points: np.ndarray, logdensity: np.ndarray
) -> tuple[Warmup, Pool]:
    """From the later half of the draws."""
    parameters, half = frozen.parameters, points.shape[1] // 2
    # Chain by chain, so that those which are held out of a fit are independent of the rest.
    columns = points[:, half:].reshape(-1, points.shape[2]).T
    points, logdensity, _ = parameters.coordinates.enter(
        columns, logdensity[:, half:].ravel(), context.host.periods
    )
    chosen = np.linspace(len(logdensity) - 1, 0, context.plan.charting.num_chains, endpoint=False).astype(int)
    charting = charting_at(parameters, frozen.tuning, parameters.chains_at(context.host, points[:, chosen]))
    warmup = Warmup(
        frozen.survey,
        frozen.cross_check._replace(is_due=False),
        like(charting, charting._replace(num_rounds=CONFIRMING_ROUNDS)),
        retries=Retries(hyperparameters=NEVER, map_cost=frozen.map_cost),
        num_rounds=1,
        num_stages=frozen.num_stages + 1,
        num_thaws=frozen.num_thaws + 1,
    )
    log_atlas = log_mixture(parameters.charts, points)
    return warmup, Pool(points, logdensity, None, log_atlas, log_atlas[:0])


def thaw(
    context: Context, frozen: Frozen, points: np.ndarray, logdensity: np.ndarray, stride: int, diverges: bool
) -> Warmup | None:
    """From the density's `points` (chain, draw, d), `stride` steps apart; or None if they mix well enough.

    Their effective sample size gives the correlation time, and shows any chains that stick. A round cannot
    measure a time near its own length, so none that long counts as foretold. Nor is a warm-up repeated where
    drawing on would cost less than half of what the run has so far. But a kernel that often `diverges` may
    be missing mass, which no effective sample size shows, and is always adapted again. Draws that
    are as slow as foretold, but will be most of the run, are discarded only if they yield a better map.
    """
    sizes = ess_bulk(np.concatenate([points, logdensity[..., None]], axis=2))
    steps = (
        stride
        * logdensity.size
        / np.nan_to_num(sizes[:-1], nan=1).min(initial=np.nan_to_num(sizes[-1], nan=np.inf))
    )
    cost = steps * frozen.evaluations(context.host.has_scores, 0, BLOCK) / BLOCK
    to_come = context.budget.expected_ess * cost / context.meter.num_evaluations
    is_surprise = steps > SURPRISE * max(stride, min(frozen.correlation_time, BLOCK / SURPRISE))
    must_thaw = diverges or (is_surprise and to_come > 1 / 2)
    if not (must_thaw or (to_come > 2 and cost > POOR_COST and steps > SURPRISE * stride)):
        return None
    tuning = _lengthened(context, frozen.tuning, int(min(steps, stride * (points.shape[1] // 2))))
    warmup, pool = _thawed(context, frozen._replace(tuning=like(frozen.tuning, tuning)), points, logdensity)
    # The cost is known now, and says whether a new map could repay its own.
    priced = like(warmup.atlas, warmup.atlas._replace(cost=cost * SURPRISE**diverges))
    after = with_parts(in_context(context, warmup), warmup._replace(charting=priced), pool)
    is_mapped_anew = after.atlas.parameters.coordinates is not priced.parameters.coordinates
    return after._replace(charting=after.atlas.unsettled()) if must_thaw or is_mapped_anew else None


def mend_the_map(
    context: Context, frozen: Frozen, points: np.ndarray, logdensity: np.ndarray
) -> Warmup | None:
    """With a new map, or with none, in place of one that hides a tail; or None if neither is better."""
    warmup, pool = _thawed(context, frozen, points, logdensity)
    after = reparameterise(in_context(context, warmup), warmup, pool, hides_tail=True)
    return None if after.charting is warmup.charting else after
