"""Beginning from an earlier result, whose charts are only proposals.

Each of its peaks is fitted again, and the charts and draws around it follow its change of place and mass. If
that change is small, the search is a lean one until it finds something new. If the moved draws are then still
about draws of the density, no round is needed. If the mass has gone elsewhere, warm-up begins as if there had
been no such result.
"""

import numpy as np

from jaxscout._atlas.chains import Chains
from jaxscout._atlas.charts import Charts, with_room
from jaxscout._atlas.fitting.coverage import Coverage, jump_ceiling
from jaxscout._atlas.fitting.em import with_floor
from jaxscout._atlas.fitting.state import Charting, reopen_charting
from jaxscout._atlas.mixture import log_mixture, log_terms
from jaxscout._numerics.arrays import logsumexp, wrap
from jaxscout._numerics.backend import like
from jaxscout._numerics.factors import inverse, rank_of, variances
from jaxscout._numerics.keys import Stream
from jaxscout._plan.charting import CONFIRMING_ROUNDS
from jaxscout._plan.search import CLEAR_DIFFERENCE, CLEAR_SQUARED, NOTABLE_LOG_MASS
from jaxscout._search.collecting import file_fits
from jaxscout._search.full_rank import GaussianFit
from jaxscout._search.peaks import folded, refit_gaussian
from jaxscout._search.symmetries import Found
from jaxscout._warmup.state import Context, Earlier, Warmup
from jaxscout._warmup.symmetries import is_worth_folding

# A reparameterisation has been tried before, so only this many rounds would call for another.
_ROUNDS_BEFORE_LEARNING = 4
# Of the log importance weights. Within it, a few dozen draws can be resampled, and jumps lose little.
_EVEN_VARIANCE = 1.0


def has_earlier(context: Context, warmup: Warmup) -> bool:
    return context.earlier is not None and not warmup.has_tried_earlier


def _followed(earlier: Earlier, fits: list[GaussianFit]) -> tuple[Charts, np.ndarray] | None:
    """The charts and the draws; or None if a notable peak has gone far."""
    charts, peaks = earlier.charts, earlier.peaks
    _, _, factors, _ = peaks
    means, masses = np.stack([fit.mean for fit in fits]), np.array([fit.log_mass for fit in fits])
    shifts, before, whiteners = (
        wrap(means - peaks.means, charts.periods),
        np.log(peaks.weights),
        inverse(factors),
    )

    def squares_to(places: np.ndarray) -> np.ndarray:
        return np.sum((whiteners @ charts.wrap_columns(places.T - peaks.means[..., None])) ** 2, axis=1)

    # Far is further than a peak's own draws lie.
    squares, is_sound = squares_to(means), np.isfinite(masses - before)
    is_near = is_sound & (squares.min(axis=0) < CLEAR_SQUARED + means.shape[1])
    # A fit on a ridge may slide on to another peak, and says nothing of how the ridge has moved.
    is_known = is_near & (squares.argmin(axis=0) == np.arange(len(fits)))
    if (
        not is_known.any()
        or not is_near[is_sound & (masses > masses[is_known].max() - CLEAR_DIFFERENCE)].all()
    ):
        return None
    nearest = np.where(is_known[:, None], squares_to(charts.means), np.inf).argmin(axis=0)
    gains, own = (masses - before)[nearest], log_terms(charts, earlier.points).argmax(axis=0)
    # The heaviest peak's gain is mostly that of the evidence.
    weights = charts.weights * np.exp((gains - gains[charts.weights.argmax()]).clip(max=-NOTABLE_LOG_MASS))
    moved = charts._replace(
        means=wrap(charts.means + shifts[nearest], charts.periods), weights=with_floor(weights, len(weights))
    )
    return like(charts, moved), charts.wrap_columns(earlier.points + shifts[nearest[own]].T)


def _confirmed(
    context: Context, charting: Charting, earlier: Earlier, points: np.ndarray, logdensity: np.ndarray
) -> Charting:
    """Settled with no round, with chains by importance resampling of the draws."""
    log_weights, count = logdensity - earlier.normalised, len(charting.chains.logdensity)
    totals, rng = np.exp(log_weights - logsumexp(log_weights)).cumsum(), context.generator(Stream.PLACES)
    # Sampling takes the first few chains.
    chosen = rng.permutation(np.searchsorted(totals[:-1], (np.arange(count) + rng.random()) / count))
    draws = Chains(points, logdensity, log_mixture(charting.charts, points))
    coverage = Coverage(
        log_evidence=logsumexp(log_weights) - np.log(len(log_weights)),
        log_evidence_se=log_weights.std() / len(log_weights) ** 0.5,
        ceiling=jump_ceiling(logdensity - draws.log_atlas),
    )
    return charting._replace(
        chains=Chains(*(leaf[..., chosen] for leaf in draws)),
        coverage=coverage,
        cost=earlier.cost,
        num_calm=CONFIRMING_ROUNDS,
    )


def _resumed(context: Context, warmup: Warmup, earlier: Earlier) -> Warmup | None:
    density, plan, charts, points, peaks = (
        context.density,
        context.plan,
        earlier.charts,
        earlier.points,
        warmup.peaks,
    )
    is_known, found = bool(np.isfinite(earlier.normalised).all()), None
    if charts.symmetry is not None:
        # The edit may have broken it.
        aligned = charts.aligned(charts.weights.argmax(), points)
        unevenness = np.std(density.values(aligned) - density.values(points))
        found = Found(charts.symmetry, charts.symmetry.order, unevenness)
        if not (unevenness < CLEAR_DIFFERENCE and is_worth_folding(len(points), found)):
            return None
        peaks = folded(peaks, charts.symmetry)
        earlier, points = earlier._replace(points=aligned), aligned
    if density.has_scores:
        _, means, factors, _ = earlier.peaks
        fits = [refit_gaussian(plan.survey, density, mean, factors[k]) for k, mean in enumerate(means)]
        if (followed := _followed(earlier, fits)) is None:
            return None
        peaks = file_fits(plan.survey, density, peaks, [fit for fit in fits if np.isfinite(fit.height)])
        charts, points = followed if is_known else (charts, points)
    logdensity = density.values(points)
    if density.meter.is_exhausted or (is_inside := np.isfinite(logdensity)).mean() < 0.5:
        return None
    variance = np.var((logdensity - earlier.normalised)[is_inside])
    # With no gradient, the weights alone tell how far the mass has gone.
    if not (len(peaks.heights) if density.has_scores else variance < CLEAR_SQUARED):
        return None
    room = with_room(charts, max(plan.survey.capacity, len(charts.weights)))
    blank = reopen_charting(plan.charting, room, earlier.tuning, points[:, is_inside], logdensity[is_inside])
    # One calm round confirms it, and needs no more chains than a good atlas does.
    charting = blank._replace(num_calm=CONFIRMING_ROUNDS - 1, jump_rate=1)
    if variance < _EVEN_VARIANCE and is_inside.all() and plan.charting.num_chains <= len(logdensity):
        charting = _confirmed(context, charting, earlier, points, logdensity)
    widths = np.sqrt(variances(charts.choleskys[charts.weights.argmax()]))
    return warmup._replace(
        peaks=peaks,
        survey=warmup.survey._replace(widths=widths, found=found),
        charting=like(blank, charting),
        reparameterisation=earlier.reparameterisation,
        num_sweeps=1,
        next_reparameterisation=1 + _ROUNDS_BEFORE_LEARNING,
        is_warm=earlier.is_trusted and is_known,
    )


def start_warm(context: Context, warmup: Warmup) -> Warmup:
    earlier, warmup = context.earlier, warmup._replace(has_tried_earlier=True)
    assert earlier is not None
    is_alike = rank_of(earlier.charts.choleskys) == context.plan.survey.rank
    if not is_alike or context.density.has_scores != (earlier.tuning.num_leapfrog_steps > 0):
        return warmup
    return (
        _resumed(context._replace(reparameterisation=earlier.reparameterisation), warmup, earlier) or warmup
    )
