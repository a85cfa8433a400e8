"""Posteriors whose linear part can be integrated exactly, which leaves a sum or a small integral."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from scipy import special, stats

from benchmarks.frontier.data import read
from benchmarks.frontier.problem import Features, Target, named
from benchmarks.frontier.references import (
    KEPT,
    TAU,
    Weighted,
    batched,
    learn_proposal,
    log_box,
    log_normal,
    resample,
    weigh,
)
from jaxscout.base import Numeric


def _latent(
    log_amplitudes: Callable, data: np.ndarray, lower: Numeric, upper: Numeric, divide: float
) -> Target:
    """A non-centred Gaussian process in an orthonormal basis, where `data` are the series' coefficients.

    The position is a hyperparameter with two modes either side of `divide`, the log amplitude, the log noise,
    and a standard normal for each coefficient.
    """
    lower, upper, far = np.array(lower), np.array(upper), np.full(len(data), np.inf)

    def amplitudes(x: Numeric) -> Numeric:
        return jnp.exp(x[1] + log_amplitudes(x[0]))

    def logdensity(x: Numeric) -> Numeric:
        fit = log_normal(data, amplitudes(x) * x[3:], jnp.exp(x[2]))
        return log_box(x[:3], lower, upper) + log_normal(x[3:], 0, 1).sum() + fit.sum()

    marginal = batched(lambda x: log_normal(data, 0, jnp.sqrt(amplitudes(x) ** 2 + jnp.exp(2 * x[2]))).sum())

    def draw_reference(rng: np.random.Generator, size: int = 2**15) -> Weighted:
        edges = [np.linspace(*side) for side in zip(lower, upper, (201, 31, 61), strict=True)]
        top, log_q = learn_proposal(rng, marginal, edges, 2**16)(2**17)
        log_weights = marginal(top) - log_q
        top = top[resample(rng, log_weights, size)]
        log_q = marginal(top) - special.logsumexp(log_weights) + np.log(len(log_weights))
        gains, noise = batched(amplitudes)(top) / np.exp(top[:, 2:]), rng.normal(size=(size, len(data)))
        precisions = 1 + gains**2
        latent = gains * data / np.exp(top[:, 2:]) / precisions + noise / np.sqrt(precisions)
        log_q += (np.log(precisions / TAU) - noise**2).sum(axis=1) / 2
        return weigh(logdensity, np.hstack([top, latent]), log_q)

    def features(x: Numeric) -> Features:
        return (
            named("hyperparameter", x[:, :3])
            | named("latent", x[:, [5, 63, 203]])
            | {"upper mode": x[:, 0] > divide}
        )

    rng = np.random.default_rng(1)
    start = np.append(rng.uniform(lower, upper), rng.normal(size=len(data)))
    bounds = np.append(lower, -far), np.append(upper, far)
    return Target(logdensity, start, features, draw_reference, bounds)


def latent_cycle(size: int = 400, second: float = 0.835) -> Target:
    """Two bands of power, of which a process with one band can explain either."""
    frequencies = np.pi * np.arange(size) / size

    def log_amplitudes(centre: Numeric) -> Numeric:
        return -(((frequencies - centre) / 0.06) ** 2) / 4

    spectrum = 9 * np.exp(2 * log_amplitudes(0.5)) + 9 * second**2 * np.exp(2 * log_amplitudes(1.6)) + 1
    data = np.sqrt(spectrum) * np.random.default_rng(4).normal(size=size)
    return _latent(log_amplitudes, data, [0, -1, -1], [np.pi, 3, 1], 1.05)


def selection(spike: float = 0.01, slab: float = 1.0, inclusion: float = 0.5) -> Target:
    """Fifteen collinear coefficients, from a spike or a slab in units of the noise; then the log variance.

    The reference enumerates all 32,768 models.
    """
    rng, rows, shape, rate = np.random.default_rng(1997), 180, 2.0, 2.0
    own = rng.normal(size=(15, rows))
    columns = own + 2 * rng.normal(size=rows)
    columns[[1, 3, 5]] = columns[[0, 2, 4]] + 0.15 * own[[1, 3, 5]]
    columns[6] = columns[7] + columns[8] - columns[9] + 0.15 * own[6]
    columns[10] = columns[13] + columns[14] - columns[11] - columns[12] + 0.15 * own[10]
    y = 1.5 * np.array([1, 0, 1, 0, 1, 0, 1, -1, 0, 0, 1, 1, 1, 0, 0]) @ columns + rng.normal(
        0, 2.5**0.5, rows
    )
    gram, moment = columns @ columns.T, columns @ y
    log_constant = shape * np.log(rate) - special.gammaln(shape) - rows / 2 * np.log(TAU)

    def logdensity(x: Numeric) -> Numeric:
        beta, sd = x[:15], jnp.exp(x[15] / 2)
        narrow, wide = log_normal(beta, 0, spike * sd), log_normal(beta, 0, slab * sd)
        prior = jnp.logaddexp(np.log1p(-inclusion) + narrow, np.log(inclusion) + wide).sum()
        squares = y @ y - 2 * beta @ moment + beta @ gram @ beta
        return prior + log_constant - (shape + rows / 2) * x[15] - (rate + squares / 2) / sd**2

    def draw_reference(rng: np.random.Generator) -> Weighted:
        is_in = (np.arange(2**15)[:, None] >> np.arange(15)) % 2 == 1
        sds = np.where(is_in, slab, spike)
        roots = np.linalg.cholesky(np.linalg.inv(gram + np.eye(15) / sds[:, None] ** 2))
        white = moment @ roots
        rates = rate + (y @ y - (white**2).sum(axis=1)) / 2
        log_masses = np.log(
            np.where(is_in, inclusion, 1 - inclusion) * roots.diagonal(axis1=1, axis2=2) / sds
        ).sum(axis=1)
        log_masses += log_constant + special.gammaln(shape + rows / 2) - (shape + rows / 2) * np.log(rates)
        models = resample(rng, log_masses, KEPT)
        variance = (rates[models] / rng.gamma(shape + rows / 2, size=KEPT))[:, None]
        beta = np.einsum(
            "nij,nj->ni", roots[models], white[models] + np.sqrt(variance) * rng.normal(size=(KEPT, 15))
        )
        return np.hstack([beta, np.log(variance)]), np.full(KEPT, special.logsumexp(log_masses))

    def features(x: Numeric) -> Features:
        is_in = np.abs(x[:, :15]) > 3 * spike * np.exp(x[:, 15:] / 2)
        return named("included", is_in) | named("x", x[:, [0, 2, 6, 10, 15]]) | {"size": is_in.sum(axis=1)}

    rng = np.random.default_rng(1)
    variance = rate / rng.gamma(shape)
    start = np.append(
        rng.normal(0, np.where(rng.random(15) < inclusion, slab, spike) * variance**0.5), np.log(variance)
    )
    return Target(logdensity, start, features, draw_reference)


def coal(shape: float = 2.0, rate: float = 1.0) -> Target:
    """Three unordered change times and four rates.

    The counts are yearly, so the density is a staircase in each time. The reference enumerates its steps.
    """
    counts = read("COAL")
    years, totals, log_factorials = (
        len(counts),
        np.append(0, counts.cumsum()),
        special.gammaln(counts + 1).sum(),
    )
    log_constant = 4 * (shape * np.log(rate) - special.gammaln(shape)) - log_factorials

    def logdensity(x: Numeric) -> Numeric:
        rates = x[3:][(np.arange(years)[:, None] > x[:3]).sum(axis=1)]
        prior = log_box(x[:3], np.zeros(3), np.full(3, years - 1.0)) + jnp.sum(
            (shape - 1) * jnp.log(x[3:]) - rate * x[3:]
        )
        return prior + log_constant + jnp.sum(counts * jnp.log(rates) - rates)

    def draw_reference(rng: np.random.Generator) -> Weighted:
        cells = np.indices((years - 1,) * 3).reshape(3, -1).T
        ends = np.pad(np.sort(cells, axis=1) + 1, ((0, 0), (1, 1)), constant_values=(0, years))
        shapes, rates = shape + np.diff(totals[ends]), rate + np.diff(ends)
        log_masses = (special.gammaln(shapes) - shapes * np.log(rates)).sum(axis=1)
        chosen = resample(rng, log_masses, KEPT)
        drawn = rng.gamma(shapes[chosen]) / rates[chosen]
        log_q = log_masses[chosen] - special.logsumexp(log_masses)
        log_q += stats.gamma.logpdf(drawn, shapes[chosen], scale=1 / rates[chosen]).sum(axis=1)
        return weigh(logdensity, np.hstack([cells[chosen] + rng.random((KEPT, 3)), drawn]), log_q)

    def features(x: Numeric) -> Features:
        return named("x", x) | named("sorted time", np.sort(x[:, :3], axis=1))

    rng = np.random.default_rng(1)
    start = np.append(rng.uniform(0, years - 1, 3), rng.gamma(shape, 1 / rate, 4))
    bounds = np.zeros(7), np.append(np.full(3, years - 1.0), np.full(4, np.inf))
    return Target(lambda x: logdensity(jnp.asarray(x)), start, features, draw_reference, bounds)
