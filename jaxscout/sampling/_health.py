"""Checks that apply to the draws of any method. Each returns sentences that say what to try."""

import numpy as np

from jaxscout.diagnostics import ess_bulk, rhat
from jaxscout.sampling._method import Block
from jaxscout.sampling._problem import Problem

_MIN_DRAWS = 40
_MAX_RHAT = 1.05
_MIN_ESS = 400
# Checking an evenly thinned part keeps the cost small beside sampling.
_CHECKED_DRAWS, _CHECKED_CHAINS = 2**14, 1024
_NEAR, _FAR = 1e3, 1e5
_FLOAT64 = "Turn on float64 with jax.config.update('jax_enable_x64', True), and give a float64 start"


def _mixing(
    names: list[str], points: np.ndarray, logdensity: np.ndarray, num_draws: int, method: str
) -> list[str]:
    if num_draws < _MIN_DRAWS:
        return [
            f"The run is too short to check convergence: raise `num_draws` from {num_draws} to at least"
            f" {_MIN_DRAWS}."
        ]
    # A flat density has a constant log density, which says nothing.
    columns = np.concatenate([points, logdensity[..., None]], axis=2) if np.ptp(logdensity) > 0 else points
    names = [*names, "the log density"]
    rhats = np.nan_to_num(rhat(columns), nan=np.inf, posinf=np.inf)
    worst = int(np.argmax(rhats))
    remedy = (
        "Raise `num_draws` or options={'effort': ...}, reparameterise any funnel, and check that the density"
        " is proper."
        if method == "atlas"
        else "Raise `num_warmup` and `num_draws`, or use the default method, 'atlas'."
    )
    if rhats[worst] > _MAX_RHAT:
        return [
            f"The chains mix poorly and have not converged: R-hat is {rhats[worst]:.2f} for {names[worst]}."
            f" {remedy}"
        ]
    # With an R-hat this low, many chains always add up to enough.
    if len(points) < _MIN_ESS // 4:
        sizes = np.nan_to_num(ess_bulk(columns))
        worst = int(np.argmin(sizes))
        if sizes[worst] < _MIN_ESS:
            return [
                f"The effective sample size is only {sizes[worst]:.0f} for {names[worst]}, too few to trust."
                f" {remedy}"
            ]
    return []


def _precision(names: list[str], points: np.ndarray, logdensity: np.ndarray) -> list[str]:
    remedy = f"{_FLOAT64}, or" if points.dtype == np.float32 else "To mend it,"
    size = np.median(np.abs(logdensity))
    if np.spacing(size) > 0.05:
        return [
            f"The log density is about {size:.1e} in size, where {points.dtype} lacks the precision to"
            f" compare proposals. {remedy} drop large constants from it."
        ]
    low, high = np.quantile(points, [0.1, 0.9], axis=0).astype(points.dtype)
    is_coarse = (high > low) & (high - low < 20 * np.spacing(np.abs(high)))
    if is_coarse.any():
        return [
            f"{names[np.argmax(is_coarse)]} varies too little for the precision of {points.dtype}. {remedy}"
            " centre it near 0."
        ]
    return []


def _tails(problem: Problem, points: np.ndarray, logdensity: np.ndarray, hottest: float) -> list[str]:
    """Follow the density far out along each axis and a generic direction, to see if its integral ends."""
    dim, names = problem.layout.dim, problem.names
    low, centre, high = np.quantile(points.astype(float), [0.1, 0.5, 0.9], axis=0)
    spread = np.where(high > low, high - low, 1)
    generic = np.random.default_rng(0).uniform(0.5, 1, (1, dim))
    rays = np.concatenate([np.eye(dim), generic, -np.eye(dim), -generic]) * spread
    near, far = (
        problem.evaluate(centre + np.concatenate([_NEAR * rays, _FAR * rays])).astype(float).reshape(2, -1)
    )
    powers_needed = np.tile([1] * dim + [dim], 2)

    def is_endless(power: float) -> np.ndarray:
        decay = power * (near - far) / np.log(_FAR / _NEAR)
        has_mass = power * (near - np.median(logdensity)) + powers_needed * np.log(_NEAR) > -20
        return has_mass & (decay < 1.02 * powers_needed) & np.isfinite(near)

    standardised = (points - centre) / spread
    # A ridge that nothing bounds grows until rounding hides its width.
    axes = np.linalg.svd(np.nan_to_num(standardised - standardised.mean(axis=0)), compute_uv=False)
    is_ridge = (
        len(np.unique(points, axis=0)) > 10 * dim and axes[-1] < 100 * np.finfo(points.dtype).eps * axes[0]
    )
    is_open = is_endless(1.0).reshape(2, -1).any(axis=0) | np.append(spread > 1e13, is_ridge)
    if is_open.any():
        where = f"along {names[np.argmax(is_open)]}" if is_open[:dim].any() else "in some direction"
        return [
            f"The density looks improper: it does not fall off {where}. Give every parameter a proper prior,"
            " or `bounds`."
        ]
    if hottest < 1 and is_endless(hottest).any():
        return [
            f"The tails are so heavy that the density to the power {hottest:.2g} is improper, so the scout or"
            " hottest chain runs away and stops swapping. Raise the inverse temperature, or use the default"
            " method, 'atlas'."
        ]
    return []


def check_health(problem: Problem, draws: Block, method: str, hottest: float) -> list[str]:
    num_chains, num_draws, dim = draws.points.shape
    chains = slice(None, None, -(-num_chains // _CHECKED_CHAINS))
    stride = max(num_draws // max(_CHECKED_DRAWS // min(num_chains, _CHECKED_CHAINS), 32), 1)
    points, logdensity = draws.points[chains, ::stride], draws.stats["logdensity"][chains, ::stride]
    few = slice(None, None, max(logdensity.size // max(1024, 20 * dim), 1))
    some_points, some_logdensity = points.reshape(-1, dim)[few], logdensity.ravel()[few]

    warnings = []
    if draws.counts[2]:
        warnings.append(
            "The log density is +inf (infinite) somewhere, so it may be improper. Those proposals were"
            " rejected. Look for a pole or an overflow, and exclude it with `bounds`."
        )
    warnings += _tails(problem, some_points, some_logdensity, hottest)
    warnings += _precision(problem.names, some_points, some_logdensity)
    return warnings + _mixing(problem.names, points, logdensity, num_draws, method)
