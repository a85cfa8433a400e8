"""Learning a map from draws: the latent variables given the hubs, then the hubs themselves, then a skew."""

import numpy as np
from scipy import sparse

from jaxscout._density.host import HostDensity
from jaxscout._map.flattening import flattening
from jaxscout._map.hubs import find_hubs
from jaxscout._map.judging import Attempt, normal_fit, slowing
from jaxscout._map.knots import drawn
from jaxscout._map.layers import Reparameterisation, Skew
from jaxscout._map.placing import Marginal, knots_at_draws, least_evaluations
from jaxscout._map.probing import Draws, draws_at
from jaxscout._map.skew import fit_skew
from jaxscout._map.smoothing import smoothed_layers
from jaxscout._map.sparsity import Level, eliminate, find_couplings
from jaxscout._plan.reparameterisation import FEW_HUBS, LARGEST_MAP_COST, MOST_HUBS, NUM_PROBED
from jaxscout._plan.sizes import DENSE_DIM

# The most times that coordinates are parted into hubs and latent variables: many hubs may have their own.
_MOST_STAGES = 3
# No map may slow an evaluation by more than this factor.
_MOST_SLOWING = 5
# Where the hubs are many, a latent variable follows only so many, which are the strongest for it.
_OWN_HUBS = 3
# A latent variable with a larger bend than this is too far from normal for the others to follow it linearly.
_LEAST_BEND = 0.5


def _levels(
    couplings: sparse.csr_array, latents: np.ndarray, hubs: np.ndarray, is_whole: bool
) -> list[Level] | None:
    """With all of the couplings among the `latents`, or else with none.

    Unless it `is_whole` and the hubs are not too many, each follows only those that are strongest for it.
    """
    dim, entries = couplings.shape[0], couplings.tocoo()
    is_hub = np.isin(entries.col, hubs)
    order = np.lexsort((-entries.data, ~is_hub, entries.row))
    ranks = np.empty_like(order)
    ranks[order] = np.arange(len(order)) - np.searchsorted(entries.row[order], entries.row[order])
    is_kept = np.where(is_hub, (ranks < _OWN_HUBS) | (is_whole and len(hubs) <= MOST_HUBS), is_whole)
    graph = sparse.csr_array((is_kept[is_kept], (entries.row[is_kept], entries.col[is_kept])), (dim, dim))
    return eliminate(graph, latents, hubs)


def _walked(
    rng: np.random.Generator,
    density: HostDensity,
    draws: Draws,
    couplings: sparse.csr_array,
    free: np.ndarray,
    hubs: np.ndarray,
    allowance: float,
) -> Marginal | None:
    """The marginal with all of its knots, if that is affordable and they settle.

    A latent variable that the others follow along a curve proves to be a hub, and the fit begins again.
    """
    seed, ceiling = int(rng.integers(2**63)), density.meter.num_evaluations + allowance
    marginal, worst = None, np.inf
    while levels := _levels(couplings, np.setdiff1d(free, hubs), hubs, is_whole=True):
        num_entries = sum(level.members.size * (2 + level.size) for level in levels)
        is_dear = marginal is None and least_evaluations(levels) > allowance
        if is_dear or slowing(density, len(draws.points), num_entries) > _MOST_SLOWING:
            break
        before, marginal = marginal, Marginal(seed, density, levels, hubs, draws)
        marginal.climb(before, ceiling)
        if marginal.top == -np.inf:
            return None
        bends = marginal.highest.bends[0]
        # Where many are about as bent as the worst, one more hub would not help.
        is_lone = np.sum(bends > _LEAST_BEND / 5) < FEW_HUBS
        if not (0 < len(hubs) < FEW_HUBS and is_lone and _LEAST_BEND < bends.max() < worst / 2):
            break
        worst, hubs = bends.max(), np.append(hubs, bends.argmax())
    if marginal is not None:
        marginal.walk(rng, ceiling)
    return marginal


def _with_fresh_draws(
    rng: np.random.Generator, density: HostDensity, attempt: Attempt, marginal: Marginal
) -> Attempt:
    """Chains that have not mixed show nothing of the tails, so draws of the approximation join theirs."""
    (knots, trust), own = marginal.knots(), attempt.draws
    chosen = rng.choice(len(trust), NUM_PROBED, p=trust**2 / np.sum(trust**2))
    # The draws of one knot stay together, as those of one chain do, so that they are held out together.
    chosen = chosen[np.argsort(rng.permutation(len(trust))[chosen])]
    fresh = draws_at(density, drawn(rng, marginal.levels, knots, chosen).astype(own.points.dtype))
    fresh = fresh.take(np.isfinite(fresh.scores).all(axis=0))
    has_moved = marginal.has_moved and fresh.points.shape[1] > NUM_PROBED / 2
    own = own.take(slice(0 if has_moved else None))
    places = np.concatenate([np.linspace(0, 1, each.points.shape[1]) for each in (own, fresh)])
    draws = own.joined(fresh).take(places.argsort())
    return attempt._replace(draws=draws, hubs=marginal.hubs, has_moved=has_moved).with_layers(density, ())


def _with_latents(
    rng: np.random.Generator,
    density: HostDensity,
    attempt: Attempt,
    free: np.ndarray,
    hubs: np.ndarray,
    allowance: float,
) -> tuple[Attempt, np.ndarray]:
    """With layers for those of the `free` coordinates that are no `hubs`. Also returns the hubs."""
    inner, seen = attempt.inside(density)
    dtype, latents, is_first = (
        seen.points.dtype,
        np.setdiff1d(free, hubs),
        not attempt.reparameterisation.layers,
    )
    couplings = find_couplings(rng, inner, seen.take(slice(-1, None)), seen.widths, free)
    levels = _levels(couplings, latents, hubs, is_whole=True)
    if levels and is_first and allowance < least_evaluations(levels) < LARGEST_MAP_COST:
        return attempt._replace(needed=least_evaluations(levels)), hubs

    if marginal := _walked(rng, inner, seen, couplings, free, hubs, allowance):
        start = _with_fresh_draws(rng, density, attempt, marginal) if is_first and len(hubs) else attempt
        if not start.may_gain:
            return attempt, hubs
        best = start.with_if_better(density, smoothed_layers(rng, marginal.levels, *marginal.knots(), dtype))
        if best is not start:
            if 0 < len(marginal.hubs) <= FEW_HUBS:
                flat = flattening(*marginal.knots(), marginal.hubs, dtype)
                best = best.with_layers(density, best.reparameterisation.layers + flat) if flat else best
            return best, marginal.hubs

    if len(hubs) and (levels := _levels(couplings, latents, hubs, is_whole=False)):
        knots, trust = knots_at_draws(rng, inner, seen, levels, hubs)
        if len(trust):
            return attempt.with_if_better(density, smoothed_layers(rng, levels, knots, trust, dtype)), hubs
    return attempt, hubs


def learn_reparameterisation(
    rng: np.random.Generator,
    density: HostDensity,
    draws: Draws,
    known: np.ndarray,
    allowance: float,
    needs_hubs: bool,
) -> Attempt:
    """A few hubs may be `known` from an earlier attempt. The knots take about the `allowance` at most.

    If it `needs_hubs`, a density with none gets no map.
    """
    rows = np.arange(len(draws.points))
    free = lines = rows if density.periods is None else rows[density.periods == 0]
    attempt = Attempt(Reparameterisation(), np.inf, draws, rows[:0]).with_layers(density, ())
    for stage in range(_MOST_STAGES):
        hubs, (inner, seen) = known, attempt.inside(density)
        if stage or not 0 < len(known) <= FEW_HUBS:
            hubs = find_hubs(rng, inner, seen, normal_fit(seen).choleskys[0], np.isin(rows, free))
        # With no hubs the layers are linear, which a dense chart is already.
        if len(hubs) == len(free) or not (
            len(hubs) or (len(rows) > DENSE_DIM and not stage and not needs_hubs)
        ):
            break
        before = attempt if stage else attempt._replace(hubs=hubs)
        attempt, free = _with_latents(rng, density, before, free, hubs, allowance)
        if attempt.needed or attempt is before or len(free) <= FEW_HUBS:
            break
    layers = attempt.reparameterisation.layers
    if attempt.needed or not attempt.may_gain or (needs_hubs and not layers):
        return attempt
    plain = np.setdiff1d(
        lines, np.concatenate([rows[:0], *(each.children for each in layers if isinstance(each, Skew))])
    )
    skew = fit_skew(rng, *attempt.inside(density), plain)
    return attempt.with_if_better(density, (skew,)) if skew else attempt
