"""The test functions of nested sampling, and the energies of the papers on flows."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy import special

from benchmarks.field.priors import TAU, log_normal, normal, uniform
from benchmarks.field.problem import Problem, make_problem
from benchmarks.field.quadrature import centres_of, chain, grid, separable


def eggbox() -> Problem:
    def log_likelihood(x: Any) -> Any:
        return (2 + jnp.cos(x[0] / 2) * jnp.cos(x[1] / 2)) ** 5

    def symmetry(x: Any) -> tuple[Any, Any]:  # a peak on an edge is halved
        cells = np.rint(x / TAU)
        peaks = np.array([(i, j) for i in range(6) for j in range(6) if (i + j) % 2 == 0])
        return (cells[:, None] == peaks).all(axis=2), np.where(peaks % 5 == 0, 0.5, 1).prod(axis=1) / 12.5

    edges = np.linspace(0, 5 * TAU, 1501)
    log_integral, propose = grid([edges] * 2, log_likelihood(np.ix_(*[centres_of(edges)] * 2)))
    source = "Feroz, Hobson and Bridges (2009), published log Z 235.856; quadrature"
    log_evidence = log_integral - 2 * np.log(5 * TAU)
    return make_problem(
        uniform(0, 5 * TAU, 2), log_likelihood, propose, log_evidence, source, symmetry=symmetry
    )


def shells(dim: int) -> Problem:
    centres = np.outer([-3.5, 3.5], np.eye(dim)[0])

    def log_likelihood(x: Any) -> Any:
        return jnp.logaddexp(*log_normal(jnp.linalg.norm(x - centres, axis=1), 2, 0.1))

    def log_area(radius: Any) -> Any:
        return np.log(2) + dim / 2 * np.log(np.pi) - special.gammaln(dim / 2) + (dim - 1) * np.log(radius)

    edges = np.linspace(1, 3.4, 10_001)
    log_one, draw_radius = grid([edges], log_normal(centres_of(edges), 2, 0.1) + log_area(centres_of(edges)))

    def propose(rng: np.random.Generator, n: int) -> tuple[Any, Any]:
        (radius, log_q), ray = draw_radius(rng, n), rng.normal(size=(n, dim))
        points = centres[rng.integers(2, size=n)] + radius * ray / np.linalg.norm(ray, axis=1, keepdims=True)
        return points, log_q - log_area(radius[:, 0]) - np.log(2)

    source = "Feroz, Hobson and Bridges (2009), published log Z -1.75, -14.59, -60.13; radial quadrature"
    log_evidence = log_one + np.log(2) - dim * np.log(12)
    return make_problem(
        uniform(-6, 6, dim),
        log_likelihood,
        propose,
        log_evidence,
        source,
        symmetry=lambda x: (x[:, :1] > 0, 0.5),
    )


def loggamma(dim: int) -> Problem:
    def skewed(x: Any, centre: float = 2 / 3) -> Any:
        return 30 * (x - centre) - jnp.exp(30 * (x - centre)) + np.log(30)

    def round_(x: Any, centre: float = 2 / 3) -> Any:
        return log_normal(x, centre, 1 / 30)

    def twice(factor: Callable) -> Callable:
        return lambda x: jnp.logaddexp(factor(x, 1 / 3), factor(x, 2 / 3)) - np.log(2)

    split = dim // 2 + 1
    factors = [twice(skewed), twice(round_)] + [skewed] * (split - 2) + [round_] * (dim - split)

    def log_likelihood(x: Any) -> Any:
        return factors[0](x[0]) + factors[1](x[1]) + skewed(x[2:split]).sum() + round_(x[split:]).sum()

    log_evidence, propose = separable(factors, 0, 1)
    source = "Beaujean and Caldwell (2013), on the unit cube as in Lange (2023); separable, log Z = 0"
    return make_problem(
        uniform(0, 1, dim),
        log_likelihood,
        propose,
        log_evidence,
        source,
        symmetry=lambda x: (((x[:, :2] > 0.5) @ [1, 2])[:, None] == np.arange(4), 0.25),
        size=2**18,
    )


def rosenbrock(dim: int) -> Problem:
    def log_link(a: Any, b: Any) -> Any:
        return -100 * (b - a**2) ** 2 - (1 - a) ** 2

    log_integral, propose = chain(np.linspace(-5, 5, 2001), np.zeros_like, log_link, np.zeros_like, dim)
    source = "Rosenbrock on [-5, 5]^d as in Lange (2023); transfer matrix"
    log_evidence = log_integral - dim * np.log(10)
    return make_problem(
        uniform(-5, 5, dim), lambda x: log_link(x[:-1], x[1:]).sum(), propose, log_evidence, source
    )


def rastrigin(dim: int) -> Problem:
    def factor(x: Any) -> Any:
        return 10 * jnp.cos(TAU * x) - 10 - x**2

    log_integral, propose = separable([factor] * dim, -5.12, 5.12)
    source = "Rastrigin on [-5.12, 5.12]^d, as in Handley, Hobson and Lasenby (2015); separable"
    log_evidence = log_integral - dim * np.log(10.24)
    return make_problem(uniform(-5.12, 5.12, dim), lambda x: factor(x).sum(), propose, log_evidence, source)


def spike_and_slab(dim: int, shift: float) -> Problem:
    def log_likelihood(x: Any) -> Any:
        return jnp.logaddexp(log_normal(x, 0, 0.1).sum(), np.log(100) + log_normal(x, shift, 0.01).sum())

    def propose(rng: np.random.Generator, n: int) -> tuple[Any, Any]:
        x = np.where(
            rng.random((n, 1)) < 0.1, rng.normal(0, 0.1, (n, dim)), rng.normal(shift, 0.01, (n, dim))
        )
        slab, spike = log_normal(x, 0, 0.1).sum(axis=1), log_normal(x, shift, 0.01).sum(axis=1)
        return x, np.logaddexp(np.log(0.1) + slab, np.log(0.9) + spike)

    source = "Skilling (2006); Z = 101"
    return make_problem(
        uniform(-0.5, 0.5, dim),
        log_likelihood,
        propose,
        np.log(101),
        source,
        symmetry=lambda x: (np.linalg.norm(x - shift, axis=1, keepdims=True) > 0.025 * np.sqrt(dim), 1 / 101),
    )


def wedding_cake(dim: int, shrink: float = 0.5, width: float = 0.01) -> Problem:
    def log_height(layer: Any) -> Any:
        return -(shrink ** (2 * layer / dim)) / (8 * width**2)

    def log_likelihood(x: Any) -> Any:
        return log_height(jnp.floor(dim * jnp.log(2 * jnp.abs(x - 0.5).max()) / np.log(shrink)))

    layers = np.arange(100)
    log_masses = log_height(layers) + layers * np.log(shrink) + np.log1p(-shrink)
    log_evidence = special.logsumexp(log_masses)

    def propose(rng: np.random.Generator, n: int) -> tuple[Any, Any]:
        layer, ray = rng.choice(layers, n, p=special.softmax(log_masses)), rng.uniform(-1, 1, (n, dim))
        radius = (shrink**layer * rng.uniform(shrink, 1, n)) ** (1 / dim) / 2
        return 0.5 + ray * (radius / np.abs(ray).max(axis=1))[:, None], log_height(layer) - log_evidence

    source = "Fowlie, Handley and Su (2021), with the defaults of anesthetic; a sum over plateaus"
    return make_problem(uniform(0, 1, dim), log_likelihood, propose, log_evidence, source)


# Energies of the flow papers. They have no prior: a normal one is split off, and the product is the energy's.


def many_well(dim: int) -> Problem:
    def well(x: Any) -> Any:
        return -(x**4) + 6 * x**2 + x / 2

    def bowl(x: Any) -> Any:
        return -(x**2) / 2

    prior = normal(2, dim)

    def log_likelihood(x: Any) -> Any:
        return well(x[::2]).sum() + bowl(x[1::2]).sum() - prior.logpdf(x)

    log_evidence, propose = separable([well, bowl] * (dim // 2), -8, 8)

    def statistics(x: Any) -> Any:
        is_light = x[:, ::2] < 0
        return np.column_stack([is_light, is_light.sum(axis=1)])

    source = "Noe et al. (2019), Midgley et al. (2023), published Z of one well 11784.50927; separable"
    return make_problem(
        prior, log_likelihood, propose, log_evidence, source, statistics=statistics, size=2**18
    )


def phi4(dim: int, beta: float = 20.0, tilt: float = 0.005) -> Problem:
    stiffness, prior = 0.1 * dim, normal(1, dim)

    def site(x: Any) -> Any:
        return -beta * ((1 - x**2) ** 2 / 4 + tilt * x) / stiffness

    def bond(difference: Any) -> Any:
        return -beta * stiffness * difference**2 / 2

    def log_likelihood(x: Any) -> Any:
        return site(x).sum() + bond(jnp.diff(jnp.pad(x, 1))).sum() - prior.logpdf(x)

    edges = np.linspace(-2, 2, 501)
    log_evidence, propose = chain(
        edges, bond, lambda a, b: site(a) + bond(b - a), lambda a: site(a) + bond(a), dim
    )
    source = "Gabrie, Rotskoff and Vanden-Eijnden (2022), tilted so that the phases differ; transfer matrix"
    return make_problem(
        prior,
        log_likelihood,
        propose,
        log_evidence,
        source,
        statistics=lambda x: x.mean(axis=1) > 0,
        size=2**18,
    )
