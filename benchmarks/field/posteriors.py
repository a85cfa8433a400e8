"""Posteriors with exchangeable labels, aliased periods and mirrored rates, on generated data."""

from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

from benchmarks.field.priors import TAU, amplitude_and_phase, join, log_normal, uniform
from benchmarks.field.problem import Problem, batched, make_problem
from benchmarks.field.quadrature import centres_of, grid


def _log_gain(u: Any, v: Any, y: Any, sd: float) -> Any:
    """The log Bayes factor of ``y = a u + b v + unit noise`` over noise alone, for normal `a` and `b`."""
    uu, vv, uv = (np.einsum("...i,...i", *pair) for pair in ((u, u), (v, v), (u, v)))
    uu, vv, uy, vy = uu + sd**-2, vv + sd**-2, u @ y, v @ y
    determinant = uu * vv - uv**2
    return (vv * uy**2 - 2 * uv * uy * vy + uu * vy**2) / (2 * determinant) - np.log(determinant * sd**4) / 2


def _whitener(columns: Any, sd: float) -> Any:
    """What whitens unit noise plus normal multiples of `columns` (time, k)."""
    return np.linalg.inv(np.linalg.cholesky(np.eye(len(columns)) + sd**2 * columns @ columns.T))


def _draw_coefficients(rng: np.random.Generator, design: Any, y: Any, sd: float) -> tuple[Any, Any]:
    """Exact draws of a linear model's normal coefficients under unit noise. `design` is (n, k, time)."""
    precision = design @ design.mT + np.eye(design.shape[1]) / sd**2
    root, noise = np.linalg.cholesky(precision), rng.normal(size=(*design.shape[:2], 1))
    draws = np.linalg.solve(precision, design @ y[:, None] + root @ noise)[..., 0]
    return draws, (np.log(root.diagonal(axis1=1, axis2=2)) + log_normal(noise[..., 0], 0, 1)).sum(axis=1)


def _polar(a: Any, b: Any) -> tuple[Any, Any]:
    """Amplitude and phase with ``a cos(t) + b sin(t) = amplitude * cos(t - phase)``."""
    return np.hypot(a, b), np.arctan2(b, a) % TAU


def _rank_events(values: Any) -> tuple[Any, Any]:
    """Which exchangeable column holds which rank, and which two hold the lowest two."""
    order, count = np.argsort(values, axis=1), values.shape[1]
    single = [order[:, rank] == i for rank in range(count) for i in range(count)]
    double = [(order[:, 0] == i) & (order[:, 1] == j) for i in range(count) for j in range(count) if i != j]
    return np.array(single + double).T, np.repeat([1 / count, 1 / len(double)], [len(single), len(double)])


def mixture(count: int, per_cluster: int = 25, sd: float = 0.55, seed: int = 0) -> Problem:
    means = 3.0 * np.arange(count) - 3 * (count // 2 - 1)
    data = np.random.default_rng(count + 100 * seed).normal(means, sd, (per_cluster, count))

    def log_likelihood(x: Any) -> Any:
        return (jax.nn.logsumexp(log_normal(data.ravel(), x[:, None], sd), axis=0) - np.log(count)).sum()

    near_peak = stats.t(10, data.mean(axis=0), 1.05 * sd / np.sqrt(per_cluster))

    def propose(
        rng: np.random.Generator, n: int
    ) -> tuple[Any, Any]:  # the labellings are 20 widths apart, so their proposals do not overlap
        x = near_peak.rvs((n, count), random_state=rng)
        return rng.permuted(x, axis=1), near_peak.logpdf(x).sum(axis=1) - special.gammaln(count + 1)

    source = "Jasra, Holmes and Stephens (2005), free means as in Lee et al. (2010); one labelling times K!"
    return make_problem(
        uniform(-2.5 * count, 2.5 * count, count),
        log_likelihood,
        propose,
        None,
        source,
        statistics=lambda x: np.sort(x, axis=1),
        symmetry=_rank_events,
        size=2**18,
    )


def _nights(rng: np.random.Generator, count: int) -> Any:
    """Sparse times within an hour or so of midnight, which alias each frequency f with 1 - f."""
    return np.sort(rng.choice(100, count, replace=False)) - 50 + rng.normal(0, 0.04, count)


def _log_period_edges(count: int) -> Any:
    """Cells of log10 period on [0, 3], of nearly equal width in frequency where that is finer."""
    fine = np.linspace(0, 3, 100_001)
    position = 0.05 * fine - 10**-fine
    return np.interp(np.linspace(position[0], position[-1], count + 1), position, fine)


def two_sinusoids(seed: int = 4) -> Problem:
    """Log10 period, amplitude and phase of each of two circular orbits."""
    rng, sd = np.random.default_rng(seed), 3.0
    times = _nights(rng, 20)

    def signal(x: Any) -> Any:
        return sum(x[i + 1] * jnp.cos(TAU * times / 10 ** x[i] - x[i + 2]) for i in (0, 3))

    def harmonics(log_periods: Any) -> Any:
        angles = TAU * times / 10 ** log_periods[:, None]
        return np.stack([np.cos(angles), np.sin(angles)], axis=1)

    truth = jnp.array([np.log10(4.23), 3.0, 1.0, np.log10(37.0), 2.0, 4.0])
    data = np.asarray(signal(truth)) + rng.normal(size=len(times))
    edges = _log_period_edges(2500)
    columns, gains = harmonics(centres_of(edges)), []
    for first in columns:
        whitener = _whitener(first.T, sd)
        second = _log_gain(columns[:, 0] @ whitener.T, columns[:, 1] @ whitener.T, whitener @ data, sd)
        gains.append(_log_gain(*first, data, sd) + second)
    log_integral, draw_periods = grid([edges] * 2, np.array(gains), power=0.9)

    def propose(rng: np.random.Generator, n: int) -> tuple[Any, Any]:
        periods, log_q = draw_periods(rng, n)
        linear, log_linear = _draw_coefficients(rng, np.hstack([harmonics(p) for p in periods.T]), data, sd)
        one, two = _polar(*linear.T[:2]), _polar(*linear.T[2:])
        points = np.column_stack([periods[:, 0], *one, periods[:, 1], *two])
        return points, log_q + log_linear + np.log(one[0] * two[0])

    prior = join(*[uniform(0, 3, 1), amplitude_and_phase(sd)] * 2)
    log_evidence = log_normal(data, 0, 1).sum() + log_integral - np.log(9)
    source = "Two circular orbits on 20 nights, after Nelson et al. (2020); quadrature, amplitudes integrated"
    return make_problem(
        prior,
        lambda x: log_normal(data, signal(x), 1).sum(),
        propose,
        log_evidence,
        source,
        statistics=lambda x: np.sort(x[:, ::3], axis=1),
        symmetry=lambda x: (x[:, :1] < x[:, 3:4], 0.5),
    )


def chirp(seed: int = 5) -> Problem:
    """Time, frequency, sweep rate, amplitude and phase. Time and phase trade off along a comb of ridges."""
    times, sd = np.arange(128) / 128, 2.0

    def envelope_and_angle(x: Any) -> tuple[Any, Any]:
        lag = times - x[0]
        return jnp.exp(-((lag / 0.15) ** 2) / 2), TAU * lag * (x[1] + x[2] * lag / 2)

    def signal(x: Any) -> Any:
        envelope, angle = envelope_and_angle(x)
        return x[3] * envelope * jnp.cos(angle - x[4])

    @batched
    def harmonics(x: Any) -> Any:
        envelope, angle = envelope_and_angle(x)
        return envelope * jnp.stack([jnp.cos(angle), jnp.sin(angle)])

    data = np.asarray(signal(jnp.array([0.55, 40.0, 20.0, 2.0, 1.0]))) + np.random.default_rng(seed).normal(
        size=128
    )
    lower, upper = np.array([0.2, 20, 0]), np.array([0.8, 50, 40])
    edges = [np.linspace(*side) for side in zip(lower, upper, (61, 161, 21), strict=False)]
    nodes = np.stack(np.meshgrid(*map(centres_of, edges), indexing="ij"), axis=-1)
    parts = np.array_split(nodes.reshape(-1, 3), 12)
    gains = np.concatenate([_log_gain(*harmonics(part).swapaxes(0, 1), data, sd) for part in parts])
    log_integral, draw_shape = grid(edges, gains.reshape(nodes.shape[:-1]), power=0.8)

    def propose(rng: np.random.Generator, n: int) -> tuple[Any, Any]:
        shapes, log_q = draw_shape(rng, n)
        linear, log_linear = _draw_coefficients(rng, harmonics(shapes), data, sd)
        amplitude, phase = _polar(*linear.T)
        return np.column_stack([shapes, amplitude, phase]), log_q + log_linear + np.log(amplitude)

    prior = join(uniform(lower, upper), amplitude_and_phase(sd))
    log_evidence = log_normal(data, 0, 1).sum() + log_integral - np.log(upper - lower).sum()
    source = (
        "A chirplet at signal-to-noise 8, a toy of gravitational-wave fits; quadrature, amplitudes integrated"
    )
    return make_problem(
        prior, lambda x: log_normal(data, signal(x), 1).sum(), propose, log_evidence, source, size=2**18
    )


def mrna(seed: int = 6) -> Problem:
    """Log10 of the onset, the two exchangeable decay rates, the gain and the noise."""
    times = np.linspace(1.75, 26.25, 50)

    def response(x: Any) -> Any:
        lag, rates = jnp.maximum(times - 10 ** x[0], 0), 10 ** x[1:3]
        gap = jnp.abs(rates[0] - rates[1]) + 1e-30
        return -jnp.exp(-rates.min() * lag) * jnp.expm1(-gap * lag) / gap

    def log_likelihood(x: Any) -> Any:
        residuals = (data - 10 ** x[3] * response(x)) / 10 ** x[4]
        return log_normal(residuals, 0, 1).sum() - len(times) * np.log(10) * x[4]

    @batched
    def least_squares(x: Any) -> Any:
        shape = response(x)
        norm = shape @ shape + 1e-100
        return jnp.stack([shape @ data / norm, norm, data @ data - (shape @ data) ** 2 / norm])

    data = 14 * np.asarray(response(np.log10([1.6, 0.22, 1e-3]))) + np.random.default_rng(seed).normal(
        0, 2.2, 50
    )
    onsets = np.union1d(np.linspace(-2, 1, 13), np.linspace(0.005, 0.405, 41))
    rates = reduce(
        np.union1d, [np.linspace(-5, 5, 41), np.linspace(-3.02, -1.62, 36), np.arange(-0.951, -0.45, 0.008)]
    )
    nodes = np.stack(np.meshgrid(*map(centres_of, (onsets, rates, rates)), indexing="ij"), axis=-1)
    gain, norm, squares = np.moveaxis(least_squares(nodes.reshape(-1, 3)).reshape(nodes.shape), -1, 0)
    half_dof = (len(times) - 1) / 2
    profile = -half_dof * np.log(squares) - np.log(np.abs(gain) * np.sqrt(norm) + 1e-3)
    draw_shape = grid([onsets, rates, rates], profile, power=0.8)[1]

    def propose(rng: np.random.Generator, n: int) -> tuple[Any, Any]:
        shapes, log_q = draw_shape(rng, n)
        best, norm, squares = least_squares(shapes).T
        variance = squares / 2 / rng.gamma(half_dof, size=n)
        spread = np.sqrt(variance / norm) / best / np.log(10)
        log_gain = rng.normal(np.log10(best), spread)
        log_q += stats.invgamma.logpdf(variance, half_dof, scale=squares / 2) + np.log(
            2 * np.log(10) * variance
        )
        log_q += log_normal(log_gain, np.log10(best), spread)
        return np.column_stack([shapes, log_gain, np.log10(variance) / 2]), log_q

    source = "Ballnus et al. (2017), with the priors of Pigeons.jl, on like data; importance sampling"
    return make_problem(
        uniform([-2, -5, -5, -5, -2], [1, 5, 5, 5, 2]),
        log_likelihood,
        propose,
        None,
        source,
        symmetry=lambda x: (x[:, 1:2] < x[:, 2:3], 0.5),
    )
