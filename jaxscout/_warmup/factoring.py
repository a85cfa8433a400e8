"""Block jumps are tried before any ladder, where modes are many or their tails defeat the charts."""

from typing import Any

import numpy as np

from jaxscout._atlas.factored import FactoredAtlas, propose_blocks, standing
from jaxscout._atlas.fitting.block_mixtures import Gaussians
from jaxscout._atlas.fitting.factoring import fit_factored
from jaxscout._atlas.fitting.regions import chart_regions
from jaxscout._atlas.mixture import log_terms
from jaxscout._numerics.arrays import wrap
from jaxscout._numerics.backend import like
from jaxscout._numerics.bridge import solve_bridge
from jaxscout._numerics.keys import Stream
from jaxscout._numerics.metropolis import decide
from jaxscout._plan.charting import CONFIRMING_ROUNDS, FACTORING_COST, FEW_JUMPS, MOST_REGIONS
from jaxscout._plan.sizes import DENSE_DIM
from jaxscout._warmup.state import Context, Warmup, has_too_many_peaks
from jaxscout.base import Numeric

_NUM_TRIED, _MOST_FITTED = 512, 4096
# Under a symmetry, so many copies stand for all.
_NUM_COPIES = 256
# The most block jumps in a step, for each block.
_MOST_PASSES = 2
# In evaluations for an effective draw, for each block. Dearer block jumps are hardly ever accepted.
_MOST_COST = 200
# In all. Block jumps are so cheap only where the target is nearly a product.
_PRODUCT_COST = 20


def tried_jumps(
    rng: Any, density: Any, factored: FactoredAtlas, points: Numeric, logdensity: Numeric, share: float
) -> tuple[Numeric, Numeric, Numeric]:
    """``log p - log q`` at draws (d, n), and at a proposal from each; and the proposals."""
    now = standing(density, factored, points)
    moved, heights, _ = propose_blocks(rng, density, factored._replace(share=share), now, share == 1)
    after = np.where(np.isfinite(heights), heights - moved.log_proposal, -np.inf)
    return logdensity - now.log_proposal, after, moved.points


def wants_factoring(context: Context, warmup: Warmup) -> bool:
    charting = warmup.atlas
    if (factored := charting.charts.factored) is not None:
        return factored.latents is None
    is_poor = (
        charting.num_rounds >= CONFIRMING_ROUNDS
        and charting.jump_rate < 4 * FEW_JUMPS
        and charting.cost > FACTORING_COST
    )
    lacks_mass = (
        has_too_many_peaks(context.plan, warmup.peaks, warmup.survey) or warmup.cross_check.is_doubtful
    )
    is_possible = 1 < len(context.starts) <= DENSE_DIM and warmup.num_sweeps >= warmup.next_factoring
    return bool(is_possible and (lacks_mass or (is_poor and warmup.peaks.is_notable.sum() > 1)))


def _by_region(
    context: Context, warmup: Warmup, rng: np.random.Generator, points: np.ndarray
) -> tuple[list[Gaussians], np.ndarray]:
    """Each region's peaks, and each draw's region, or -1. Very many are one: the blocks' combinations."""
    charts, slots = warmup.atlas.charts, np.flatnonzero(warmup.peaks.is_kept)
    if charts.symmetry is not None:
        slots = np.resize(slots, _NUM_COPIES)
    means, factors = warmup.peaks.charts.means[slots], warmup.peaks.charts.choleskys[slots].astype(float)
    if (symmetry := charts.symmetry) is not None:
        frames = symmetry.random(rng.random((len(symmetry.levels), len(slots))))
        means = symmetry.apply(frames, means.T).T
        factors = symmetry.apply(frames[..., None], factors.swapaxes(0, 1)).swapaxes(0, 1)
    peaks = Gaussians(np.exp(warmup.peaks.relative_masses[slots]), means, factors @ factors.mT)
    labels = chart_regions(charts, points)
    own, drawn = (labels[log_terms(charts, columns).argmax(axis=0)] for columns in (means.T, points))
    names = np.unique(own)
    if (
        symmetry is not None
        or has_too_many_peaks(context.plan, warmup.peaks, warmup.survey)
        or len(names) > MOST_REGIONS
    ):
        return [peaks], np.zeros_like(drawn)
    return [peaks.take(own == name) for name in names], np.where(
        np.isin(drawn, names), np.searchsorted(names, drawn), -1
    )


def _cost(points: np.ndarray, trial: tuple, periods: Numeric | None) -> float:
    """The evaluations for an effective draw of the slowest coordinate, from its mean squared jump."""
    before, after, moved = trial
    offsets = [wrap((columns - points[:, :1]).T, periods).T for columns in (points, moved)]
    # Like ranks, a bounded function gives heavy tails no special say.
    low, middle, high = np.quantile(offsets[0], [0.1, 0.5, 0.9], axis=1, keepdims=True)
    old, new = np.nan_to_num(np.tanh((np.stack(offsets) - middle) / (high - low)))
    squares = np.mean(decide(0, after - before, after).acceptance_rate * (new - old) ** 2, axis=1)
    return float(np.nan_to_num(np.max(4 * old.var(axis=1) / squares), nan=np.inf, posinf=np.inf))


def _cost_to_beat(context: Context, warmup: Warmup) -> float:
    """Where modes go uncharted, it matters little how well the chains mix among the others."""
    charting, least = warmup.atlas, 0.0
    if has_too_many_peaks(context.plan, warmup.peaks, warmup.survey):
        least = np.inf if warmup.peaks.fill(context.plan.survey) else _PRODUCT_COST
    if charting.charts.factored is not None:
        # The round's cost is partly that of its block jumps.
        return float(max(2 * charting.cost, least))
    # Accepted jumps would each give a fresh draw, unless they stay in one mode. A slow round hints that they
    # do.
    by_jumps = min(charting.cost, 2 / (charting.jump_rate + 1e-9))
    return float(max(np.sqrt(by_jumps * np.nan_to_num(charting.cost, posinf=by_jumps)), least))


def _without_block_jumps(warmup: Warmup) -> Warmup:
    charting = warmup.atlas
    charts, tuning = charting.charts._replace(factored=None), charting.tuning._replace(block_evaluations=None)
    return warmup._replace(
        charting=charting._replace(charts=charts, tuning=tuning), next_factoring=2 * (warmup.num_sweeps + 1)
    )


def factor(context: Context, warmup: Warmup, points: Numeric, logdensity: Numeric) -> Warmup:
    """Fit to a round's draws, and keep the result if its jumps mix faster than the round did."""
    charting, density = warmup.atlas, context.density
    rng, is_new = context.generator(Stream.FACTORING, warmup.num_sweeps), charting.charts.factored is None
    peaks, regions = _by_region(context, warmup, rng, points)
    # A fit flatters its own draws, so the last chains are held out.
    split = 3 * len(regions) // 4
    fitted = np.flatnonzero(regions[:split] >= 0)[:: -(-split // (_MOST_FITTED * len(peaks)))]
    if len(fitted) < len(points):
        return _without_block_jumps(warmup)
    try:
        factored = fit_factored(peaks, points[:, fitted], regions[fitted], density.periods)
    except np.linalg.LinAlgError:
        # Along an endless ridge, the draws lose a dimension to rounding.
        return _without_block_jumps(warmup)
    if (num_blocks := len(factored.indices)) == 1:
        return _without_block_jumps(warmup)
    some = split + np.arange(_NUM_TRIED) * (len(regions) - split) // _NUM_TRIED
    shares = np.geomspace(1 / num_blocks, 1, 2 + int(np.log2(num_blocks)) // 2)
    trials = [
        tried_jumps(rng, density, factored, points[:, some], logdensity[some], share) for share in shares
    ]
    costs = np.array([_cost(points[:, some], trial, density.periods) for trial in trials])
    if not costs.min() < min(_cost_to_beat(context, warmup), _MOST_COST * num_blocks):
        return _without_block_jumps(warmup)

    log_evidence, overlap = solve_bridge(*trials[-1][:2])
    error = np.sqrt(max(1 / overlap - 2, 0.1) / len(charting.chains.logdensity) * 4)
    coverage = charting.coverage
    if error < coverage.log_evidence_se:
        coverage = like(coverage, coverage._replace(log_evidence=log_evidence, log_evidence_se=error))
    # So many that a step moves each coordinate about once.
    count = np.int32(np.clip(costs.min(), 4, _MOST_PASSES * num_blocks))
    # Whole jumps may go further, but partial ones free the chains that those leave stuck.
    factored = factored._replace(share=np.asarray(shares[costs[:-1].argmin()], points.dtype))
    charting = charting._replace(
        charts=charting.charts._replace(factored=factored),
        tuning=charting.tuning._replace(block_evaluations=count),
        coverage=coverage,
    )
    if not is_new:
        return warmup._replace(charting=charting)
    # They may reach what a second opinion found to be missing, and so spare a ladder.
    check = warmup.cross_check
    is_due = check.is_due or (check.is_doubtful and check.num_runs <= context.plan.max_cross_checks)
    return warmup._replace(
        charting=like(charting, charting._replace(num_calm=0, cost=np.inf)),
        cross_check=check._replace(is_due=is_due),
    )
