"""Sampling corrects warm-up: draws that mix far more slowly than it foretold are used to adapt again.

They are then discarded, so whatever a run returns comes from one frozen kernel.
"""

import numpy as np

from jaxscout._atlas.chains import Tuning
from jaxscout._atlas.fitting.state import reopen_charting
from jaxscout._atlas.fitting.tuning import correlation_time
from jaxscout._plan.charting import BLOCK, MAX_THAWS, SURPRISE, THAWING_SHARE
from jaxscout._warmup.frozen import Frozen
from jaxscout._warmup.reparameterising import reparameterise, wants_reparameterisation
from jaxscout._warmup.state import Context, Warmup
from jaxscout.base import Numeric


def may_thaw(context: Context, frozen: Frozen) -> bool:
    has_room = context.density.meter.num_evaluations < THAWING_SHARE * context.budget.cap
    return bool(has_room and frozen.tempering is None and frozen.num_thaws < MAX_THAWS)


def _lengthened(context: Context, tuning: Tuning, steps: Numeric) -> Tuning:
    """With so many trajectories in a step that a round outlasts the correlation time."""
    if not context.density.has_scores:
        return tuning
    most = context.plan.charting.max_leapfrog_steps // tuning.num_leapfrog_steps
    return tuning._replace(num_local_moves=np.clip(tuning.num_local_moves * 2 * steps // BLOCK, 1, most))


def sticking_time(points: np.ndarray) -> float:
    """The correlation time of draws (chain, draw, d), by their chains' means. It shows a few that stick."""
    centre = np.median(points[:, -1], axis=0)
    bounded = np.tanh((points - centre) / (3 * np.abs(points[:, -1] - centre).mean(axis=0)))
    return float(
        points.shape[1] * np.nan_to_num(bounded.mean(axis=1).var(axis=0) / bounded.var(axis=(0, 1))).max()
    )


def thaw(
    context: Context, frozen: Frozen, points: np.ndarray, logdensity: np.ndarray, stride: int, sticking: float
) -> Warmup | None:
    """From the density's `points` (step, d, chain), `stride` steps apart; or None if they mix well.

    A round cannot measure a correlation time near its own length, so none that long counts as foretold. The
    `sticking` time is noisy, and so must be a greater surprise.
    """
    steps = stride * correlation_time(np.concatenate([points, logdensity[:, None]], axis=1))
    is_stuck = sticking > max(SURPRISE**2 * frozen.correlation_time, BLOCK)
    if steps < SURPRISE * max(stride, min(frozen.correlation_time, BLOCK / SURPRISE)) and not is_stuck:
        return None
    plan, half = context.plan.charting, len(points) // 2
    # Chain by chain, so that those which are held out of a fit are independent of the rest.
    points, logdensity = frozen.reparameterisation.carried(
        points[half:].transpose(1, 2, 0).reshape(points.shape[1], -1), logdensity[half:].T.ravel()
    )
    tuning = _lengthened(context, frozen.tuning, steps if steps > SURPRISE * stride else 0)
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
