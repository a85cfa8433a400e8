"""Posteriors with many copies of each mode: a mixture's labels, and the rotations of a factor model."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, special, stats

from benchmarks.frontier.data import read
from benchmarks.frontier.problem import Features, Target, named
from benchmarks.frontier.references import TAU, Weighted, batched, log_normal, resample
from jaxscout.base import Numeric


def _mixture(
    data: np.ndarray,
    count: int,
    probes: np.ndarray,
    *,
    spread: float,
    shrink: float,
    dof: float = 6.0,
    alpha: float = 2.0,
    num_particles: int = 2**15,
) -> Target:
    """Gaussians in the plane, with conjugate priors: Dirichlet weights, and normal-Wishart components.

    The position is six rows of `count`: the means' u and v, the precisions' Cholesky factors [[a, 0], [b, c]]
    as log a, b and log c, and the logs of gamma variables whose shares are the weights. The reference is a
    particle filter on partitions, and then Gibbs sampling.
    """
    scatter = dof * spread**2
    moments = np.column_stack([np.ones(len(data)), data, data[:, 0] ** 2, data.prod(axis=1), data[:, 1] ** 2])

    def log_components(x: Numeric, points: Numeric) -> Numeric:
        u, v, log_a, b, log_c, log_gamma = x.reshape(6, count, 1)
        du, dv = points[:, 0] - u, points[:, 1] - v
        squares = (jnp.exp(log_a) * du + b * dv) ** 2 + (jnp.exp(log_c) * dv) ** 2
        return log_gamma - jax.nn.logsumexp(log_gamma) + log_a + log_c - np.log(TAU) - squares / 2

    def log_chi(log_x: Numeric, k: float) -> Numeric:
        log_half = 2 * log_x + np.log(scatter / 2)
        return np.log(2) + k / 2 * log_half - jnp.exp(log_half) - special.gammaln(k / 2)

    def logdensity(x: Numeric) -> Numeric:
        u, v, log_a, b, log_c, log_gamma = x.reshape(6, count)
        squares = (jnp.exp(log_a) * u + b * v) ** 2 + (jnp.exp(log_c) * v) ** 2
        prior = log_chi(log_a, dof) + log_chi(log_c, dof - 1) + log_normal(b, 0, scatter**-0.5)
        prior += log_a + log_c + np.log(shrink / TAU) - shrink * squares / 2
        prior += alpha * log_gamma - jnp.exp(log_gamma) - special.gammaln(alpha)
        return prior.sum() + jax.nn.logsumexp(log_components(x, data), axis=0).sum()

    def conjugate(sums: Numeric) -> tuple:
        n, u, v, uu, uv, vv = sums
        k = shrink + n
        return n, k, u / k, v / k, scatter + uu - u * u / k, uv - u * v / k, scatter + vv - v * v / k

    def draw_given(rng: np.random.Generator, sums: Numeric) -> np.ndarray:
        n, k, u, v, uu, uv, vv = conjugate(sums)
        determinant = uu * vv - uv**2
        first, second = np.sqrt(rng.chisquare(dof + n)), np.sqrt(rng.chisquare(dof + n - 1))
        noise = rng.normal(size=(3, *n.shape))
        a, c = np.sqrt(vv / determinant) * first, second / np.sqrt(vv)
        b = -uv / vv * a + noise[0] / np.sqrt(vv)
        dv = noise[1] / c / np.sqrt(k)
        du = (noise[2] / np.sqrt(k) - b * dv) / a
        gammas = rng.gamma(alpha + n)
        gammas *= rng.gamma(count * alpha, size=(len(n), 1)) / gammas.sum(axis=1, keepdims=True)
        return np.hstack([u + du, v + dv, np.log(a), b, np.log(c), np.log(gammas)])

    sizes = np.arange(len(data))
    log_constants = np.log(
        (alpha + sizes) * (dof + sizes - 1) * (shrink + sizes) / (shrink + sizes + 1) / TAU
    )

    def filter_partitions(rng: np.random.Generator) -> Weighted:
        """Fearnhead's (2004) particle filter, which keeps heavy partitions and thins the light ones."""
        sums, log_weights = np.zeros((6, 1, count)), np.zeros(1)
        for seen, row in enumerate(rng.permutation(moments)):
            n, k, u, v, uu, uv, vv = conjugate(sums)
            du, dv, determinant = row[1] - u, row[2] - v, uu * vv - uv**2
            distance = (vv * du**2 - 2 * uv * du * dv + uu * dv**2) / determinant * k / (k + 1)
            gain = (
                log_constants[n.astype(int)]
                - np.log(determinant) / 2
                - (dof + n + 1) / 2 * np.log1p(distance)
            )
            used, labels = (n > 0).sum(axis=1, keepdims=True), np.arange(count)
            copies = np.where(labels == used, count - used, labels < used)
            children = (
                np.exp(log_weights[:, None] - log_weights.max() + gain) * copies / (count * alpha + seen)
            )
            children, floor = children.ravel(), 1e-300
            while np.count_nonzero(children) > num_particles:
                is_heavy, last = children > floor, floor
                floor = children.sum() / num_particles if last == 1e-300 else (
                    children[~is_heavy].sum() / (num_particles - is_heavy.sum()))  # fmt: skip
                if abs(floor / last - 1) < 0.01:
                    break
            ticks = np.floor(np.minimum(children / floor, 1).cumsum() + rng.random())
            kept = np.flatnonzero(np.diff(ticks, prepend=0))
            sums, log_weights = (
                sums[:, kept // count],
                np.log(np.maximum(children[kept], floor)) + log_weights.max(),
            )
            sums[:, np.arange(len(kept)), kept % count] += row[:, None]
        return sums, log_weights

    @batched
    def allocate(row: Numeric) -> Numeric:
        shares = jax.nn.softmax(log_components(row[: 6 * count], data), axis=0)
        labels = (shares.cumsum(axis=0)[:-1] < row[6 * count :]).sum(axis=0)
        return (labels == jnp.arange(count)[:, None]) @ moments

    def gibbs(rng: np.random.Generator, x: Numeric, sweeps: int) -> np.ndarray:
        for _ in range(sweeps):
            x = draw_given(rng, allocate(np.hstack([x, rng.random((len(x), len(data)))])).transpose(2, 0, 1))
        return x

    def draw_reference(
        rng: np.random.Generator, repeats: int = 4, size: int = 2**14, sweeps: int = 20
    ) -> Weighted:
        sums, log_weights = zip(*(filter_partitions(rng) for _ in range(repeats)), strict=True)
        sums, log_weights = np.concatenate(sums, axis=1), np.concatenate(log_weights)
        sums = sums[:, resample(rng, log_weights, size)]
        order = rng.permuted(np.tile(np.arange(count), (size, 1)), axis=1)
        x = draw_given(rng, np.take_along_axis(sums, order[None], axis=2))
        return gibbs(rng, x, sweeps), np.full(size, special.logsumexp(log_weights) - np.log(repeats))

    predictive = batched(lambda x: jax.nn.logsumexp(log_components(x, probes), axis=0))

    def features(x: Numeric) -> Features:
        u, weights = x[:, :count], special.softmax(x[:, -count:], axis=1)
        return (
            named("predictive", predictive(x))
            | named("sorted weight", np.sort(weights, axis=1)[:, [0, -1]])
            | named("label is leftmost", u.argmin(axis=1)[:, None] == np.arange(count))
            | named("label is heaviest", weights.argmax(axis=1)[:, None] == np.arange(count))
        )

    start = draw_given(np.random.default_rng(1), np.zeros((6, 1, count)))[0]
    return Target(logdensity, start, features, draw_reference)


def clusters(per_cluster: int = 12) -> Target:
    """Seven clusters for six components, so that one of two close pairs must share: 2 x 720 modes."""
    centres = np.array(
        [[-2, -1.5], [-0.9, -1.5], [1.5, -1.6], [1.5, -0.5], [-1.9, 1.0], [-1.1, 1.8], [1.4, 1.8]]
    )
    noise = np.random.default_rng(7).normal(0, 0.15, (per_cluster, 7, 2))
    data = (centres + noise - noise.mean(axis=0)).reshape(-1, 2)
    probes = (centres[0:6:2] + centres[1:6:2]) / 2
    return _mixture(data, 6, probes, spread=0.15, shrink=0.01)


def factors(is_guarded: bool = True, num_pupils: int = 145) -> Target:
    """Nine tests' loadings on three factors, which any rotation leaves alike; then the log variances.

    Far from the mass, Woodbury's identity cancels into a false peak, unless it `is_guarded`. The reference
    is importance sampling in triangular form, turned at random.
    """
    sample = np.eye(9) / 2
    sample[np.tril_indices(9, -1)] = read("PUPILS")
    sample += sample.T

    def logdensity(x: Numeric) -> Numeric:
        loadings, log_variances = x[:27].reshape(9, 3), x[27:]
        precisions = jnp.exp(-log_variances)
        scaled = loadings * precisions[:, None]
        core = jnp.eye(3) + loadings.T @ scaled
        adjugate = jnp.cross(jnp.roll(core, -1, axis=0), jnp.roll(core, -2, axis=0))
        determinant = core[0] @ adjugate[0]
        trace = precisions.sum() - jnp.sum(adjugate * (scaled.T @ sample @ scaled)) / determinant
        if is_guarded:
            trace, determinant = jnp.maximum(trace, 0), jnp.maximum(determinant, 1)
        prior = log_normal(loadings, 0, 1).sum() - jnp.sum(3 * log_variances + precisions + np.log(2))
        return prior - num_pupils / 2 * (9 * np.log(TAU) + log_variances.sum() + jnp.log(determinant) + trace)

    free, diagonal = np.flatnonzero(np.tril(np.ones((9, 3)), -1)), np.array([0, 4, 8])

    def triangular(y: Numeric) -> Numeric:
        return jnp.zeros(36).at[diagonal].set(jnp.exp(y[:3])).at[free].set(y[3:24]).at[27:].set(y[24:])

    def reduced(y: Numeric) -> Numeric:  # the orthogonal group of three dimensions has volume 16 pi^2
        return logdensity(triangular(y)) + y[:3] @ np.array([3.0, 2, 1]) + np.log(16 * np.pi**2)

    def draw_reference(rng: np.random.Generator) -> Weighted:
        climb, evaluate = jax.jit(jax.value_and_grad(lambda y: -reduced(y))), batched(reduced)
        best = optimize.minimize(climb, np.full(33, 0.1), jac=True)
        mean, shape = best.x, (best.hess_inv + best.hess_inv.T) / 2
        for size in [2**16] * 5 + [2**20]:
            proposal = stats.multivariate_t(mean, shape, df=25)
            y = proposal.rvs(size, random_state=rng)
            log_weights = evaluate(y) - proposal.logpdf(y)
            kept = y[resample(rng, np.minimum(log_weights, np.sort(log_weights)[-300]), 2**16)]
            mean, shape = kept.mean(axis=0), np.cov(kept.T)
        x = batched(triangular)(y)
        turns = stats.ortho_group.rvs(3, size=2**16, random_state=rng)[rng.integers(2**16, size=len(x))]
        x[:, :27] = (x[:, :27].reshape(-1, 9, 3) @ turns).reshape(-1, 27)
        return x, log_weights

    def features(x: Numeric) -> Features:
        loadings = x[:, :27].reshape(-1, 9, 3)
        return (
            named("loading", x[:, [0, 4, 8]])
            | named("log variance", x[:, [27, 28, 29, 34]])
            | named("communality", (loadings[:, :3] ** 2).sum(axis=2))
            | {"handedness": np.linalg.det(loadings[:, :3]) > 0}
        )

    rng = np.random.default_rng(1)
    start = np.append(rng.normal(size=27), -np.log(rng.gamma(3, size=9)))
    return Target(logdensity, start, features, draw_reference)
