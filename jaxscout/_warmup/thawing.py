"""Sampling corrects warm-up: draws that mix far more slowly than it foretold are used to adapt again.

They are then discarded, so whatever a run returns comes from one frozen kernel.
"""

import numpy as np

from jaxscout._mixture.distribution import log_mixture
from jaxscout._mixture.fisher import refit_to_scores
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

# In moves: with a longer correlation time, a longer trajectory gains more than it costs.
_BEST_TIME = 4
# What one review may multiply a trajectory's length by, and divide its step by.
_MOST_LENGTHENING, _SHORTENING = 3.0, 1.5
# The most draws whose scores refit a chart. Each costs an evaluation.
_REFITTED_DRAWS = 2048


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


def _retuned(
    context: Context, tuning: Tuning, points: np.ndarray, stride: int, steps: float, diverges: bool
) -> Tuning:
    """With the trajectory that the draws (chain, draw, d) call for, which a short round cannot see.

    A coordinate that diffuses has a correlation time ``(1 + r) / (1 - r)``, where ``r`` is its correlation
    from one move to the next, and that falls with the square of a trajectory's length. If its time in `steps`
    is far longer than this explains, the chains stick in stiff places, and need a shorter step.
    """
    jumps = np.mean(np.diff(points, axis=1) ** 2, axis=(0, 1))
    diffusing = stride * np.nan_to_num(4 * points.var(axis=(0, 1)) / jumps - 1).max()
    moves = diffusing * tuning.num_local_moves / tuning.local_every
    longer = np.clip(np.sqrt(moves / _BEST_TIME), 1, _MOST_LENGTHENING)
    shorter = _SHORTENING if diverges or steps > SURPRISE * diffusing else 1
    num_steps = min(
        round(float(tuning.num_leapfrog_steps * longer * shorter)), context.plan.charting.max_leapfrog_steps
    )
    return like(tuning, tuning._replace(step_size=tuning.step_size / shorter, num_leapfrog_steps=num_steps))


def _corrected(context: Context, warmup: Warmup, pool: Pool, tuning: Tuning, steps: float) -> Warmup:
    """With this `tuning`, and the chart fitted to the pool if that exceeds a round's. No round follows."""
    charting, count = warmup.atlas, len(pool.logdensity)
    if count > BLOCK * len(charting.chains.logdensity):
        some = slice(None, None, -(-count // _REFITTED_DRAWS))
        scores = charting.parameters.chains_at(context.host, pool.points[:, some]).scores
        charting = charting.with_charts(
            refit_to_scores(charting.charts, pool.points[:, some], scores, pool.log_atlas[some])
        )
    cost = steps * charting.evaluations(tuning, BLOCK) / BLOCK
    return warmup._replace(
        charting=like(charting, charting._replace(tuning=tuning, cost=cost, num_calm=CONFIRMING_ROUNDS))
    )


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
    if frozen.parameters.integers is not None and not diverges:
        # Its moves are tuned by nothing that longer draws could show.
        return None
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
    # The cost is known now, and says whether a new map could repay its own. Divergences call for a first.
    parameters = frozen.parameters
    has_map = bool(parameters.coordinates.reparameterisation.learnt.layers)
    needs_map = diverges and not has_map
    priced = like(warmup.atlas, warmup.atlas._replace(cost=cost * SURPRISE**needs_map))
    after = with_parts(context := in_context(context, warmup), warmup._replace(charting=priced), pool)
    is_mapped_anew = after.atlas.parameters.coordinates is not priced.parameters.coordinates
    # Rounds are for growing an atlas. The only chart of a large posterior is just a metric.
    is_metric = (
        context.host.has_scores and not context.plan.charting.grows_freely and parameters.charts.num_used == 1
    )
    if is_metric and not is_mapped_anew and after.atlas.parameters.factored is None:
        tuning = _retuned(context, frozen.tuning, points, stride, steps, diverges)
        is_changed = tuning.num_leapfrog_steps >= _SHORTENING * frozen.tuning.num_leapfrog_steps - 0.5
        return _corrected(context, after, pool, tuning, steps) if is_changed or must_thaw else None
    return after._replace(charting=after.atlas.unsettled()) if must_thaw or is_mapped_anew else None


def mend_the_map(
    context: Context, frozen: Frozen, points: np.ndarray, logdensity: np.ndarray
) -> Warmup | None:
    """With a new map, or with none, in place of one that hides a tail; or None if neither is better."""
    warmup, pool = _thawed(context, frozen, points, logdensity)
    after = reparameterise(in_context(context, warmup), warmup, pool, hides_tail=True)
    return None if after.charting is warmup.charting else after
