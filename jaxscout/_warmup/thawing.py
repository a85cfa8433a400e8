"""Sampling corrects warm-up: draws that mix far more slowly than it foretold are used to adapt again.

They are then discarded, so whatever a run returns comes from one frozen kernel.
"""

import jax
import numpy as np

from jaxscout._atlas.chains import Tuning
from jaxscout._atlas.fitting.state import reopen_charting
from jaxscout._plan.budget import REVIEWS
from jaxscout._plan.charting import BLOCK, SURPRISE, THAWING_SHARE
from jaxscout._warmup.frozen import Frozen
from jaxscout._warmup.reparameterising import reparameterise, wants_reparameterisation
from jaxscout._warmup.state import Context, Warmup
from jaxscout.base import Numeric
from jaxscout.diagnostics import ess_bulk


def may_thaw(context: Context, frozen: Frozen, num_draws: int) -> bool:
    """Each thaw doubles the draws that the next must rest on, as the windows of Stan's warm-up do."""
    has_room = context.density.meter.num_evaluations < THAWING_SHARE * context.budget.cap
    return bool(has_room and frozen.tempering is None and num_draws >> int(frozen.num_thaws) >= REVIEWS[0])


def _lengthened(context: Context, tuning: Tuning, steps: Numeric) -> Tuning:
    """With so many trajectories in a step that a round outlasts the correlation time."""
    if not context.density.has_scores:
        return tuning
    most = context.plan.charting.max_leapfrog_steps // tuning.num_leapfrog_steps
    return tuning._replace(num_local_moves=np.clip(tuning.num_local_moves * 2 * steps // BLOCK, 1, most))


def thaw(
    context: Context, frozen: Frozen, points: np.ndarray, logdensity: np.ndarray, stride: int, diverges: bool
) -> Warmup | None:
    """From the density's `points` (chain, draw, d), `stride` steps apart; or None if they mix well enough.

    Their effective sample size gives the correlation time, and shows any chains that stick. A round cannot
    measure a time near its own length, so none that long counts as foretold. Nor is a warm-up repeated where
    drawing on would cost less than half of what the run has so far. But a kernel that often `diverges` may
    be missing mass, which no effective sample size shows, and is always adapted again.
    """
    sizes = ess_bulk(np.concatenate([points, logdensity[..., None]], axis=2))
    steps = (
        stride
        * logdensity.size
        / np.nan_to_num(sizes[:-1], nan=1).min(initial=np.nan_to_num(sizes[-1], nan=np.inf))
    )
    to_come = (
        context.budget.expected_ess * steps * jax.tree.map(int, frozen.tuning).evaluations(0, BLOCK) / BLOCK
    )
    is_surprise = steps > SURPRISE * max(stride, min(frozen.correlation_time, BLOCK / SURPRISE))
    if not (diverges or (is_surprise and to_come > context.density.meter.num_evaluations / 2)):
        return None
    plan, half = context.plan.charting, points.shape[1] // 2
    # Chain by chain, so that those which are held out of a fit are independent of the rest.
    points, logdensity = frozen.reparameterisation.carried(
        points[:, half:].reshape(-1, points.shape[2]).T, logdensity[:, half:].ravel()
    )
    tuning = _lengthened(context, frozen.tuning, int(min(steps, stride * half)))
    warmup = Warmup(
        peaks=frozen.peaks,
        survey=frozen.survey,
        cross_check=frozen.cross_check,
        charting=reopen_charting(plan, frozen.charts, tuning, points, logdensity),
        examined=frozen.examined,
        are_climbed=True,
        has_sought_hyperparameters=True,
        num_sweeps=frozen.num_sweeps,
        is_search_cut=frozen.is_search_cut,
        is_long=frozen.is_long,
        reparameterisation=frozen.reparameterisation,
        num_thaws=frozen.num_thaws + 1,
    )
    return reparameterise(context, warmup, points) if wants_reparameterisation(context, warmup) else warmup
