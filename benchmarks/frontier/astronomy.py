"""A planet's orbit and a binary's merger. Each reference is importance sampling."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from benchmarks.frontier.data import read
from benchmarks.frontier.problem import Features, Target, named
from benchmarks.frontier.references import (
    TAU,
    Weighted,
    batched,
    learn_proposal,
    log_box,
    log_normal,
    period_edges,
    weigh,
)
from jaxscout.base import Numeric


def k2_24(sd: float = 10.0) -> Target:
    """One orbit of unknown period.

    The position is log period, eccentricity, mean anomaly, log jitter, periastron, amplitude and offset.
    """
    times, velocities, errors = (read("K2_24").reshape(-1, 3) - [2400, 0, 0]).T
    lower, upper = (
        np.array([np.log(0.5), 0, 0, np.log(0.5), 0]),
        np.array([np.log(200), 0.9, TAU, np.log(20), TAU]),
    )

    def design(x: Numeric) -> Numeric:
        e, mean = x[1], TAU * times * jnp.exp(-x[0]) + x[2]
        angle = mean + e * jnp.sin(mean) / jnp.sqrt(1 - 2 * e * jnp.cos(mean) + e**2)
        for _ in range(2):
            sine, slope = e * jnp.sin(angle), 1 - e * jnp.cos(angle)
            angle -= (angle - sine - mean) / (slope - (angle - sine - mean) * sine / (2 * slope))
        angle = jax.lax.stop_gradient(angle)  # at the root, one more step has the exact derivative
        sine, cosine = jnp.sin(angle), jnp.cos(angle)
        step = (mean - angle + e * sine) / (1 - e * cosine)
        sine, cosine = sine + step * cosine, cosine - step * sine
        radius = 1 - e * cosine
        return jnp.stack(
            [(cosine - e) / radius + e, -jnp.sqrt(1 - e**2) * sine / radius, jnp.ones_like(sine)]
        )

    def noise(x: Numeric) -> Numeric:
        return jnp.sqrt(errors**2 + jnp.exp(2 * x[3]))

    def logdensity(x: Numeric) -> Numeric:
        linear = jnp.stack([x[5] * jnp.cos(x[4]), x[5] * jnp.sin(x[4]), x[6]])
        prior = log_box(x[:5], lower, upper) + np.log(TAU) + jnp.log(x[5]) + log_normal(linear, 0, sd).sum()
        return prior + log_normal(velocities, linear @ design(x), noise(x)).sum()

    @batched
    def solve(row: Numeric) -> Numeric:
        """From an orbit and three normals: its log marginal, drawn linear terms, and their log density."""
        columns, y = design(row) / noise(row), velocities / noise(row)
        root = jnp.linalg.cholesky(columns @ columns.T + np.eye(3) / sd**2)
        white, log_root = (
            jax.scipy.linalg.solve_triangular(root, columns @ y, lower=True),
            jnp.log(root.diagonal()).sum(),
        )
        marginal = (white @ white - y @ y) / 2 - log_root - jnp.log(noise(row)).sum()
        linear = jax.scipy.linalg.solve_triangular(root.T, white + row[4:])
        return jnp.hstack([marginal, linear, log_root + log_normal(row[4:], 0, 1).sum()])

    def draw_reference(rng: np.random.Generator, size: int = 2**18) -> Weighted:
        edges = [period_edges(0.5, 200, 1000)] + [
            np.linspace(*side) for side in zip(lower[1:4], upper[1:4], (10, 17, 17), strict=True)
        ]
        orbits, log_q = learn_proposal(rng, lambda x: solve(np.pad(x, ((0, 0), (0, 3))))[:, 0], edges, size)(
            size
        )
        _, a, b, offset, log_linear = solve(np.hstack([orbits, rng.normal(size=(size, 3))])).T
        points = np.column_stack([orbits, np.arctan2(b, a) % TAU, np.hypot(a, b), offset])
        return weigh(logdensity, points, log_q + log_linear + np.log(points[:, 5]))

    def features(x: Numeric) -> Features:
        bands = np.digitize(np.exp(x[:, :1]), [0.75, 1, 2, 15, 30])
        return named("x", x) | named("period band", bands == np.arange(6))

    rng = np.random.default_rng(1)
    start = np.append(rng.uniform(lower, upper), [rng.rayleigh(sd), rng.normal(0, sd)])
    bounds = np.append(lower, [0, -np.inf]), np.append(upper, [np.inf, np.inf])
    return Target(logdensity, start, features, draw_reference, bounds, np.isin(np.arange(7), [2, 4]))


def merger(frequency: float = 0.12, bandwidth: float = 0.04) -> Target:
    """A burst in three detectors, with no noise drawn. Times are in ms, and frequencies in kHz.

    The position is longitude, sine of latitude, time at the Earth's centre, polarisation, cosine of
    inclination, phase and distance. The template's autocorrelation is a Gaussian envelope on a carrier.
    """

    def frame(longitude: Numeric, sine: Numeric) -> Numeric:
        cosine, c, s = jnp.sqrt(1 - sine**2), jnp.cos(longitude), jnp.sin(longitude)
        return jnp.array([[cosine * c, cosine * s, sine], [-s, c, 0], [-sine * c, -sine * s, cosine]])

    # Hanford, Livingston and Virgo: longitude, latitude, and the first arm's angle north of east.
    sites = np.radians([[-119.408, 46.455, 126.0], [-90.774, 30.563, 197.72], [10.504, 43.631, 70.57]])
    up, east, north = np.stack(
        [frame(longitude, np.sin(latitude)) for longitude, latitude, _ in sites], axis=1
    )
    first, second = (
        np.cos(sites[:, 2:] + turn) * east + np.sin(sites[:, 2:] + turn) * north for turn in (0, TAU / 4)
    )
    places, reaches = 21.25 * up, np.array([14.0, 14.0, 4.0])
    lower, upper = np.array([0, -1, -100, 0, -1, 0, 0.1]), np.array([TAU, 1, 100, np.pi, 1, TAU, 4])

    def arrivals(x: Numeric) -> tuple:
        toward, across, along = frame(x[0], x[1])
        wave = across + 1j * along
        pattern = ((first @ wave) ** 2 - (second @ wave) ** 2) / 2 * jnp.exp(-2j * x[3])
        strain = pattern.real * (1 + x[4] ** 2) / 2 + 1j * pattern.imag * x[4]
        return x[2] - places @ toward, reaches * strain * jnp.exp(2j * x[5]) / x[6]

    true_times, true_strains = map(np.asarray, arrivals(jnp.array([-1.2, 0.9, 0.0, 0.7, 0.55, 1.0, 0.8])))

    def match(x: Numeric) -> tuple:
        times, strains = arrivals(x)
        lag = TAU * (times - true_times)
        overlap = (
            jnp.conj(strains) * true_strains * jnp.exp(1j * frequency * lag - (bandwidth * lag) ** 2 / 2)
        )
        return overlap.sum(), jnp.sum(strains.real**2 + strains.imag**2)

    def logdensity(x: Numeric) -> Numeric:
        overlap, power = match(x)
        volume = 3 * x[6] ** 2 * (upper[6] - lower[6]) / (upper[6] ** 3 - lower[6] ** 3)
        return log_box(x, lower, upper) + jnp.log(volume) + overlap.real - power / 2

    baseline = places[0] - places[1]
    length, axes = np.linalg.norm(baseline), np.linalg.svd(baseline[None])[2][1:]

    @batched
    def on_ring(y: Numeric) -> Numeric:
        """From an azimuth about the first baseline, two arrival times, polarisation and inclination."""
        cosine = jnp.clip((y[2] - y[1]) / length, -1, 1)
        toward = cosine * baseline / length + jnp.sqrt(1 - cosine**2) * (
            jnp.cos(y[0]) * axes[0] + jnp.sin(y[0]) * axes[1]
        )
        x = jnp.array(
            [jnp.arctan2(toward[1], toward[0]) % TAU, toward[2], y[1] + places[0] @ toward, y[3], y[4], 0, 1]
        )
        overlap, power = match(x)
        size = jnp.where(jnp.abs(cosine) < 1, jnp.abs(overlap), 1e-9)
        return jnp.hstack([x[:5], size, jnp.angle(overlap), power, jnp.abs(cosine) < 1])

    def profile(y: Numeric) -> np.ndarray:
        size, _, power = on_ring(y)[:, 5:8].T
        return size**2 / power / 2 + 3 * np.log(np.minimum(power / size, upper[6]))

    def draw_reference(rng: np.random.Generator, size: int = 2**21) -> Weighted:
        lags = np.sinh(np.linspace(-2.5, 2.5, 25)) * 0.6
        edges = [np.linspace(0, TAU, 181), true_times[0] + lags, true_times[1] + lags]
        y, log_q = learn_proposal(
            rng, profile, [*edges, np.linspace(0, np.pi, 25), np.linspace(-1, 1, 25)], 2**18
        )(size)
        solved = on_ring(y)
        overlap, angle, power, is_on_sky = solved[:, 5:].T
        best, width = np.maximum(overlap / power, 1 / upper[6]), 1.3 / np.sqrt(power)
        noise = rng.normal(size=size)
        nearness = best + width * noise
        sharpness = overlap * np.abs(nearness)
        turn = rng.vonmises(0, sharpness)
        log_q += np.log(length * nearness**2 / width / TAU**1.5 / special.i0e(sharpness)) - noise**2 / 2
        log_q += sharpness * (np.cos(turn) - 1)
        phase = ((angle + turn) / 2 + np.pi * rng.integers(2, size=size)) % TAU
        return weigh(
            logdensity,
            np.column_stack([solved[:, :5], phase, 1 / nearness]),
            np.where(is_on_sky, log_q, np.inf),
        )

    def features(x: Numeric) -> Features:
        return named("x", x) | {"face on": x[:, 4] > 0}

    rng = np.random.default_rng(1)
    start = np.append(rng.uniform(lower[:6], upper[:6]), rng.uniform(lower[6] ** 3, upper[6] ** 3) ** (1 / 3))
    return Target(
        logdensity, start, features, draw_reference, (lower, upper), np.isin(np.arange(7), [0, 3, 5])
    )
