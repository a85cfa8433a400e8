"""Doubts about the draws of any method: mixing, precision and tails."""

import numpy as np

from jaxscout._density.problem import Problem
from jaxscout._numerics.arrays import wrap
from jaxscout._plan.checks import MAX_RHAT, MIN_DRAWS, MIN_ESS, UNSEEN_DROP
from jaxscout._report.checks.edges import ends_by_overflow, is_only_overflow
from jaxscout._report.checks.precision import check_precision
from jaxscout._report.checks.verdict import (
    Doubt,
    Verdict,
    Verdicts,
    failed,
    improper_remedy,
    inconclusive,
    infinite_remedy,
    mixing_remedy,
    passed,
)
from jaxscout._report.findings import Block
from jaxscout.diagnostics import ess_bulk, rhat

# Checking an evenly thinned part keeps the cost small beside sampling.
_CHECKED_DRAWS, _CHECKED_CHAINS = 2**14, 1024
_NEAR, _FAR = 1e3, 1e5
# In more dimensions, only the axes along which the draws spread furthest are followed.
_MOST_AXES = 256


def _mixing(
    names: list[str],
    points: np.ndarray,
    logdensity: np.ndarray,
    num_draws: int,
    method: str,
    least_ess: float,
) -> Verdict:
    if num_draws < MIN_DRAWS:
        return inconclusive("too few draws", Doubt.TOO_SHORT(count=num_draws, least=MIN_DRAWS))
    # A flat density has a constant log density, which says nothing.
    columns = np.concatenate([points, logdensity[..., None]], axis=2) if np.ptp(logdensity) > 0 else points
    names = [*names, "the log density"]
    rhats = np.nan_to_num(rhat(columns), nan=np.inf, posinf=np.inf)
    worst = int(np.argmax(rhats))
    remedy = mixing_remedy(method)
    if rhats[worst] > MAX_RHAT:
        return failed(Doubt.HIGH_RHAT(rhat=rhats[worst], name=names[worst], remedy=remedy))
    # With an R-hat this low, many chains always add up to enough.
    if len(points) < MIN_ESS // 4:
        sizes = np.nan_to_num(ess_bulk(columns))
        worst = int(np.argmin(sizes))
        if sizes[worst] < least_ess:
            return failed(Doubt.LOW_ESS(ess=sizes[worst], name=names[worst], remedy=remedy))
    return passed()


def tail_evaluations(dim: int) -> int:
    """What the check of the tails usually takes."""
    return 4 * (min(dim, _MOST_AXES) + 1)


def _tails(problem: Problem, points: np.ndarray, logdensity: np.ndarray, hottest: float) -> Verdict:
    """Follow the density far out along each axis and a generic direction, to see if its integral ends."""
    dim, names = problem.layout.dim, problem.names
    low, centre, high = np.quantile(points.astype(float), [0.1, 0.5, 0.9], axis=0)
    spread = np.where(high > low, high - low, 1)
    is_line = np.ones(dim, bool) if problem.periods is None else problem.periods == 0
    generic = np.random.default_rng(0).uniform(0.5, 1, (1, dim)) * is_line
    followed = np.sort(np.argsort(-spread)[:_MOST_AXES])
    rays = np.concatenate([followed[:, None] == np.arange(dim), generic]) * spread
    rays = np.concatenate([rays, -rays])
    with problem.host.meter.off_the_record():
        before = problem.host.meter.num_failures
        near, far = np.split(
            problem.host.values((centre + np.concatenate([_NEAR * rays, _FAR * rays])).T).astype(float), 2
        )
        has_failed = problem.host.meter.num_failures > before
    powers_needed = np.tile([*is_line[followed], is_line.sum()], 2)

    def is_endless(power: float) -> np.ndarray:
        decay = power * (near - far) / np.log(_FAR / _NEAR)
        has_mass = power * (near - np.median(logdensity)) + powers_needed * np.log(_NEAR) > -UNSEEN_DROP
        return has_mass & (decay < 1.02 * powers_needed) & np.isfinite(near) & (powers_needed > 0)

    # A ridge that nothing bounds grows until rounding hides its width.
    if is_ridge := dim <= _MOST_AXES and len(np.unique(points, axis=0)) > 10 * dim:
        standardised = (points - centre) / spread
        axes = np.linalg.svd(np.nan_to_num(standardised - standardised.mean(axis=0)), compute_uv=False)
        is_ridge = axes[-1] < 100 * np.finfo(points.dtype).eps * axes[0]
    is_open = (problem.has_run_away(points) | ends_by_overflow(problem, points, logdensity))[followed]
    is_generic = False
    # Once one coordinate has run away, rounding can make any other look flat.
    if not is_open.any():
        along_rays = np.logical_or(*np.split(is_endless(1.0), 2))
        is_open, is_generic = along_rays[:-1], along_rays[-1]
    if is_open.any() or is_generic or is_ridge:
        where = f"along {names[followed[np.argmax(is_open)]]}" if is_open.any() else "in some direction"
        return failed(Doubt.IMPROPER(where=where, remedy=improper_remedy(problem.is_model)))
    if hottest < 1 and is_endless(hottest).any():
        return failed(Doubt.RUNAWAY(power=hottest))
    return inconclusive("the density fails far out") if has_failed else passed()


def off_the_seams(problem: Problem, points: np.ndarray) -> np.ndarray:
    """Each circle's seam goes opposite the first draw, so that it seldom cuts a mode in two."""
    return points if problem.periods is None else points[0, 0] + wrap(points - points[0, 0], problem.periods)


def check_health(
    problem: Problem,
    draws: Block,
    method: str,
    hottest: float,
    target_ess: float | None,
    has_mixed: bool,
) -> Verdicts:
    """`has_mixed` if R-hat and the effective sample have passed already."""
    num_chains, num_draws, dim = draws.points.shape
    chains = slice(None, None, -(-num_chains // _CHECKED_CHAINS))
    stride = max(num_draws // max(_CHECKED_DRAWS // min(num_chains, _CHECKED_CHAINS), 32), 1)
    points, logdensity = draws.points[chains, ::stride], draws.stats["logdensity"][chains, ::stride]
    points = off_the_seams(problem, points)
    few = slice(None, None, max(logdensity.size // (max(1024, 20 * dim) if dim <= _MOST_AXES else 256), 1))
    some_points, some_logdensity = points.reshape(-1, dim)[few], logdensity.ravel()[few]

    tails = _tails(problem, some_points, some_logdensity, hottest)
    if draws.counts.infinite_proposals and not is_only_overflow(problem, some_points, some_logdensity):
        tails = failed(Doubt.INFINITE(remedy=infinite_remedy(problem.is_model)), *tails.warnings)
    least_ess = MIN_ESS if target_ess is None else min(target_ess / 4, MIN_ESS)
    views = (off_the_seams(problem, view[chains, ::stride]) for view in draws.views[::-1] if not has_mixed)
    mixing = (_mixing(problem.names, view, logdensity, num_draws, method, least_ess) for view in views)
    return {
        "tails": tails,
        "precision": check_precision(problem, some_points, some_logdensity),
        "mixing": next((verdict for verdict in mixing if verdict.warnings), passed()),
    }
