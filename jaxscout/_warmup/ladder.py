"""Building and tuning a ladder, where the atlas cannot cover the target."""

import math

import numpy as np

from jaxscout._density.host import HostDensity
from jaxscout._moves.chains import Parameters
from jaxscout._moves.coordinates import Coordinates
from jaxscout._numerics.arrays import wrap
from jaxscout._numerics.backend import like
from jaxscout._plan.tempering import RUNGS_PER_STAGE
from jaxscout._search.peaks import Peaks
from jaxscout._search.survey import Survey
from jaxscout._tempering.gradient_move import anneal
from jaxscout._tempering.ladder_tuning import LadderWarmup, ladder_round, open_ladder
from jaxscout._tempering.smc import first_rungs
from jaxscout._warmup.state import Context, Warmup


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
    plan, check, prior, peaks = context.plan.ladder, warmup.cross_check, context.prior, warmup.survey.peaks
    wide, is_known = context.reference(peaks.widths), prior is not None and prior.is_known
    # With no prior, a reference that just spans the annealed particles needs far fewer rungs.
    spanning = wide._replace(
        centre=np.where(is_known | ~(check.spread > np.zeros(1)), wide.centre, check.centre),
        scale=np.where(is_known | ~(check.spread > np.zeros(1)), wide.scale, check.spread / 4),
    )
    key, reference = context.rng, like(wide, spanning)
    trial = anneal(key, plan.smc, density, reference)[0]
    num_rungs = int(np.clip(math.ceil(RUNGS_PER_STAGE * trial.num_stages), 2, plan.max_rungs))
    betas = first_rungs(trial.history, trial.num_stages, num_rungs)
    return open_ladder(
        key, plan, density, reference, betas, _neighbour_strides(peaks, plan.smc.num_particles)
    )


def tune_ladder(context: Context, warmup: Warmup) -> Warmup:
    """Build the ladder, or else run a round of it."""
    inner, outer = context.coordinates.split()
    context, warm = context._replace(coordinates=Coordinates(inner)), warmup.ladder
    density = context.coordinates.density(context.host.for_many_values())
    if warm is None:
        if outer.reparameterisation.layers:
            # The particles and the peaks are in other coordinates than the ladder's.
            peaks = warmup.survey.peaks._replace(is_summit=np.zeros_like(warmup.survey.peaks.is_summit))
            return warmup._replace(ladder=_built(context, Warmup(Survey(peaks)), density))
        return warmup._replace(ladder=_built(context, warmup, density))
    jumps = Parameters(warmup.atlas.charts, outer)
    return warmup._replace(
        ladder=like(warm, ladder_round(context.rng, context.plan.ladder, density, jumps, warm))
    )
