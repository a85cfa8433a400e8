"""The search in many dimensions, over a few hubs with the latent variables integrated out.

If the hubs have several modes, warm-up begins again with a piece of the map and a chart for each. The latent
variables are then about standard normal in every mode, and block jumps of the hubs carry them along.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, special

from jaxscout._map.hubs import find_hubs
from jaxscout._map.judging import normal_fit
from jaxscout._map.knots import first_knots, joined
from jaxscout._map.layers import Pieces, Reparameterisation
from jaxscout._map.placing import Marginal
from jaxscout._map.probing import Draws, draws_at
from jaxscout._map.smoothing import smoothed_layers
from jaxscout._map.sparsity import Level, eliminate, find_couplings
from jaxscout._mixture.block_mixtures import Gaussians
from jaxscout._mixture.charts import used
from jaxscout._mixture.distribution import place
from jaxscout._mixture.factored import FactoredAtlas, propose_blocks, standing
from jaxscout._mixture.factoring import fit_factored
from jaxscout._mixture.latents import Latents
from jaxscout._numerics.arrays import select
from jaxscout._numerics.backend import put
from jaxscout._plan.reparameterisation import FEW_HUBS, LARGEST_MAP_COST, NUM_PROBED, USUAL_COST
from jaxscout._plan.search import MAX_WAVES, MOST_SEARCHED_HUBS
from jaxscout._search.collecting import with_fits
from jaxscout._search.marginal import HubSearch, scout_cost
from jaxscout._tempering.path import Logistic
from jaxscout._warmup.factoring import with_blocks
from jaxscout._warmup.folding import unmapped
from jaxscout._warmup.state import NEVER, Context, Warmup, first_warmup, reopened
from jaxscout.base import Numeric

LEAST_SEARCH = USUAL_COST
_FEWEST_SCOUTS, _MOST_SCOUTS = 4, 64
_NUM_WEIGHED, _NUM_JUMPS = 1024, 4
# A coordinate with this many times the usual number of neighbours is searched over, as a hub is.
_CROWDED = 8
# A sum of squared partial correlations, or about four times the divergence from independent normals.
_MOST_IGNORED = 3.0


def _atlas_draws(context: Context, warmup: Warmup) -> Draws:
    """Of its charts' Gaussians, outside the map that was learnt."""
    charts, rng, dtype = warmup.atlas.charts, context.rng, context.starts.dtype
    normals = rng.standard_normal((len(context.starts), NUM_PROBED // 2), dtype)
    points = place(charts, np.full(normals.shape[1], charts.weights.argmax()), normals)[0]
    learnt = context.coordinates.reparameterisation.learnt
    draws = draws_at(context.unlearnt.density, learnt.forward(points)[0])
    return draws.take(np.isfinite(draws.scores).all(axis=0))


def _structure(context: Context, draws: Draws, known: np.ndarray) -> tuple[np.ndarray, list[Level]] | None:
    """The coordinates to search over, and the levels of the rest; or None if scouts could not afford those.

    Beside the hubs, they are any angles, and those that many others follow. In another mode, a hub may reach
    latent variables that it leaves alone in this one, so all follow all.
    """
    rng, density, rows = context.rng, context.density, np.arange(len(draws.points))
    couplings = find_couplings(rng, density, draws.take(slice(1)), draws.widths, rows)
    is_free = rows >= 0 if density.periods is None else density.periods == 0
    if not 0 < len(known) <= FEW_HUBS:
        known = find_hubs(rng, density, draws, normal_fit(draws).choleskys[0], is_free)
    degrees = np.diff(couplings.indptr)
    # One that is coupled to no latent variable only bends its own score.
    is_hub = np.isin(rows, known) & (degrees > len(known))
    is_searched = is_hub | ~is_free | (degrees > _CROWDED * (np.median(degrees) + 1))
    hubs, latents = rows[is_searched], rows[~is_searched]
    if not 0 < len(hubs) <= min(MOST_SEARCHED_HUBS, len(latents)):
        return None
    to_hubs = sparse.csr_array((rows >= 0)[:, None]) @ sparse.csr_array(is_searched[None])
    among = couplings[latents][:, latents]
    is_weak = np.sum(among.data**2) - np.sum(among.diagonal() ** 2) < _MOST_IGNORED
    for graph in [to_hubs + (couplings > 0), *[to_hubs] * int(is_weak)]:
        levels = eliminate(graph, latents, hubs)
        if levels and _FEWEST_SCOUTS * scout_cost(levels) <= max(context.allowance, 4 * LEAST_SEARCH):
            return hubs, levels
    return None


def _modes(context: Context, home: Marginal, draws: Draws, peaks: np.ndarray) -> list[Marginal]:
    """Scouts begin at the joint density's `peaks` (d, k), and then in waves while those find new modes."""
    search, before = HubSearch(context.rng, context.density, home), context.meter.num_evaluations
    if peaks.shape[1] > 1:
        search.climb_from(first_knots(home.levels, peaks, draws.widths))
    whole = context.reference(draws.widths[:, 0])
    periods = None if whole.periods is None else whole.periods[home.hubs]
    reference = Logistic(whole.centre[home.hubs], whole.scale[home.hubs], periods)
    for _ in range(MAX_WAVES):
        left = context.allowance * len(search.modes) ** 2 - (context.meter.num_evaluations - before)
        count = np.clip(max(left / 2, LEAST_SEARCH) // scout_cost(home.levels), _FEWEST_SCOUTS, _MOST_SCOUTS)
        starts = joined(search.crests(reference), search.scattered(reference, int(count)))
        if not search.climb_from(starts) or context.meter.is_exhausted:
            break
    return search.modes


def _pieces(context: Context, modes: list[Marginal]) -> Pieces:
    hubs, dtype, maps = modes[0].hubs, context.starts.dtype, []
    centres = np.vstack([mode.highest.centres[:, hubs] for mode in modes]).astype(dtype)
    variances = np.empty_like(centres)
    for number, mode in enumerate(modes):
        mode.walk(context.rng, context.meter.num_evaluations + LARGEST_MAP_COST)
        knots, trust = mode.knots()
        maps.append(Reparameterisation(smoothed_layers(context.rng, mode.levels, knots, trust, dtype)))
        variances[number] = np.average((knots.centres[:, hubs] - centres[number]) ** 2, 0, trust**4)
    periods = np.zeros(len(hubs), dtype) if context.host.periods is None else context.host.periods[hubs]
    return Pieces(hubs.astype(np.int32), periods, centres, variances + np.finfo(dtype).eps, tuple(maps))


class _Bound(NamedTuple):
    """About the marginal of a mapped density's hubs: its mean with the latent variables at +1 and -1."""

    density: Any
    latents: Latents
    periods: np.ndarray

    def points(self, values: np.ndarray, multiples: Numeric = 0) -> np.ndarray:
        """With the latent variables at these `multiples` of their signs."""
        return put(
            self.latents.steps[:, None] * multiples + 0 * values[0], self.latents.hyperparameters, values
        )

    def values(self, values: np.ndarray) -> np.ndarray:
        parts = np.array_split(values, 16, axis=1)
        both = [[self.density.values(self.points(part, sign)) for sign in (-1, 1)] for part in parts]
        return np.hstack(both).mean(axis=0)


def _proposal(rng: np.random.Generator, marginal: Any, pieces: Pieces) -> tuple[FactoredAtlas, np.ndarray]:
    """Fitted to draws of the marginal, by importance resampling; which are returned too.

    The modes get equal weights, since a bound falls short of each one's mass by a different amount.
    """
    normals = [
        Gaussians(np.ones(1), centre[None], np.diag(variances)[None])
        for centre, variances in zip(pieces.centres, pieces.variances, strict=True)
    ]
    values = pieces.centres.T
    for _ in range(3):
        factored = fit_factored(normals, values, pieces.chosen(values)[0], marginal.periods, is_whole=True)
        now = standing(marginal, factored, np.resize(values.T, (_NUM_WEIGHED, len(values))).T)
        moved, heights, _ = propose_blocks(rng, marginal, factored, now, 1)
        logs = (heights - moved.log_proposal).astype(float)
        is_own = (pieces.chosen(moved.points)[0] == np.arange(len(normals))[:, None]) & np.isfinite(logs)
        if not is_own.any(axis=1).all():
            break
        weights = special.softmax(np.where(is_own, logs, -np.inf), axis=1).sum(axis=0)
        values = moved.points[:, np.sort(rng.choice(len(logs), len(logs), p=weights / weights.sum()))]
    return factored._replace(latents=marginal.latents), values


def _begun_again(context: Context, warmup: Warmup, modes: list[Marginal], known: np.ndarray) -> Warmup:
    """With a chart for each of the hubs' `modes`, and for the joint density's `known` peaks (d, k)."""
    pieces, plan, rng = _pieces(context, modes), context.plan.survey, context.rng
    mapping = Reparameterisation((*context.coordinates.reparameterisation.layers, pieces))
    context = context._replace(coordinates=context.coordinates._replace(reparameterisation=mapping))
    zeros = np.zeros_like(context.starts[:, 0])
    steps = put(rng.choice([-1, 1], len(zeros)).astype(zeros.dtype), pieces.hubs, 0)
    marginal = _Bound(context.density, Latents(pieces.hubs, zeros, steps), pieces.periods)
    centres = np.column_stack([marginal.points(pieces.centres.T), pieces.inverse(known)])
    fits = [context.landscape.fit(plan, centre) for centre in centres.T]
    if not (fits := [fit for fit in fits if np.isfinite(fit.log_mass)]):
        return warmup
    joint = with_fits(plan, context.density, first_warmup(context).survey.peaks, fits)
    survey = warmup.survey._replace(peaks=joint, num_modes=max(warmup.survey.num_modes, 2))
    charting = (warmup := reopened(context, warmup._replace(survey=survey))).atlas

    factored, values = _proposal(rng, marginal, pieces)
    shape = charting.chains.points.shape
    points = marginal.points(
        values[:, rng.choice(values.shape[1], shape[1])], rng.standard_normal(shape, steps.dtype)
    )
    chains = charting.parameters.chains_at(context.host, points)
    charting = charting._replace(chains=select(np.isfinite(chains.logdensity), chains, charting.chains))
    return warmup._replace(charting=with_blocks(charting, factored, _NUM_JUMPS))


def search_hubs(context: Context, warmup: Warmup) -> Warmup:
    """It works in the density's own coordinates, since a learnt map suits one mode alone."""
    based, draws, peaks = context.unlearnt, _atlas_draws(context, warmup), warmup.survey.peaks
    warmup = warmup._replace(retries=warmup.retries._replace(hyperparameters=NEVER))
    if draws.points.shape[1] < NUM_PROBED / 4 or not (found := _structure(based, draws, warmup.retries.hubs)):
        return warmup
    hubs, levels = found
    home = Marginal(int(context.rng.integers(2**63)), based.density, levels, hubs, draws)
    home.climb(None, np.inf)
    if home.top == -np.inf:
        return warmup
    known = unmapped(context.coordinates, used(peaks.as_charts())).means[: peaks.is_notable.sum()].T
    modes = _modes(based, home, draws, known)
    if len(modes) == 1 or context.meter.is_exhausted:
        return warmup
    return _begun_again(based, warmup, modes, known)
