"""Problems with integers whose answers are exact, beside PyMC's own compound sampler."""

import itertools
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

import jaxscout
from benchmarks import common
from benchmarks.records import measure

COUNTS = np.array([16, 18, 22, 25, 27])


class Exact(NamedTuple):
    """The log evidence, and the posterior's `chances`: of each value, or of each indicator's being 1."""

    log_evidence: float
    chances: np.ndarray


def binomial_size(log_prior: np.ndarray) -> Exact:
    """`COUNTS` are binomial with a uniform chance, and a size whose prior begins at 0."""
    sizes, total = np.arange(COUNTS.max(), len(log_prior)), COUNTS.sum()
    ways = stats.binom.logpmf(COUNTS, sizes[:, None], 0.5).sum(axis=1) + len(COUNTS) * sizes * np.log(2)
    terms = log_prior[sizes] + ways + special.betaln(total + 1, len(COUNTS) * sizes - total + 1)
    return Exact(special.logsumexp(terms), np.pad(special.softmax(terms), (sizes[0], 0)))


def change_point() -> tuple[np.ndarray, Exact]:
    """Poisson counts whose rate changes before a uniform one of them. Both rates are standard exponential."""
    counts = np.random.default_rng(0).poisson(np.repeat([3, 1.6, 1], [20, 15, 15]))
    sums, lengths = np.append(0, counts.cumsum()), np.arange(len(counts) + 1)
    sides = (sums, lengths), (sums[-1] - sums, lengths[::-1])
    terms = sum(special.gammaln(total + 1) - (total + 1) * np.log(length + 1) for total, length in sides)
    terms -= np.log(len(lengths)) + special.gammaln(counts + 1).sum()
    return counts, Exact(special.logsumexp(terms), special.softmax(terms))


def selection(size: int) -> tuple[np.ndarray, np.ndarray, Exact]:
    """Predictors in groups of four with correlation 0.8, and a response with unit noise.

    Each has a chance of 0.2 of a standard normal coefficient. The sum runs over every subset.
    """
    rng = np.random.default_rng(1)
    own, common_part, groups = (rng.normal(size=(80, count)) for count in (size, 1, size // 4))
    design = 0.45 * own + 0.4 * common_part + 0.8 * groups.repeat(4, axis=1)
    response = design[:, [0, size // 4, size // 2]] @ [1, -0.8, 0.6] + rng.normal(size=80)
    gram, products, terms, members = design.T @ design, design.T @ response, [], []
    for count in range(size + 1):
        subsets = np.array([*itertools.combinations(range(size), count)], int).reshape(
            -1 if count else 1, count
        )
        precisions, sums = gram[subsets[:, :, None], subsets[:, None]] + np.eye(count), products[subsets]
        fit = np.sum(sums * np.linalg.solve(precisions, sums[..., None])[..., 0], axis=1)
        terms.append((fit - np.linalg.slogdet(precisions)[1]) / 2 + count * np.log(0.2 / 0.8))
        members.append((subsets[..., None] == np.arange(size)).any(axis=1))
    every = np.concatenate(terms) + size * np.log(0.8) + stats.norm.logpdf(response).sum()
    return design, response, Exact(special.logsumexp(every), special.softmax(every) @ np.concatenate(members))


def _pymc_problem(name: str, is_quick: bool) -> tuple[Any, Any]:
    """The model, and the largest error of its draws' chances."""
    import pymc as pm

    with pm.Model() as model:
        if name == "selection":
            design, response, exact = selection(size := 4 if is_quick else 20)
            effects = pm.Bernoulli("k", 0.2, shape=size) * pm.Normal("slopes", shape=size)
            pm.Normal("response", design @ effects, 1, observed=response)
            return model, lambda draws: np.abs(draws.mean(axis=(0, 1)) - exact.chances).max()
        pm.Binomial("counts", pm.DiscreteUniform("k", 0, 1000), pm.Uniform("chance"), observed=COUNTS)
    below = binomial_size(np.full(1001, -np.log(1001))).chances.cumsum()
    return model, lambda draws: np.abs(
        np.bincount(draws.ravel(), minlength=1001).cumsum() / draws.size - below
    ).max()


def row(name: str, sampler: str, is_quick: bool = False) -> dict[str, Any]:
    """Each sampler with its defaults, in a fresh process. PyMC has four chains of 4,000."""
    import pymc as pm

    model, error = _pymc_problem(name, is_quick)

    def run() -> dict[str, np.ndarray]:
        if sampler == "jaxscout":
            return jaxscout.sample_pymc(0, model, progress=False).draws
        data = pm.sample(
            4000,
            chains=4,
            cores=1,
            model=model,
            random_seed=0,
            progressbar=False,
            compute_convergence_checks=False,
        )
        return {variable: values.values for variable, values in data.posterior.items()}

    seconds, draws = common.timed(run)
    ess = min(
        np.nanmin(size(leaf))
        for leaf in draws.values()
        for size in (jaxscout.diagnostics.ess_bulk, jaxscout.diagnostics.ess_tail)
    )
    return {
        "problem": name,
        "sampler": sampler,
        "seconds": seconds,
        "ESS": float(ess),
        "ESS/s": float(ess / seconds),
        "largest error of a chance": float(error(draws["k"])),
    }


def main() -> None:
    arguments = common.parse(__doc__, ["integers"])
    if arguments.quick:
        return measure(arguments, "integers", {"tiny": lambda: row("binomial size", "jaxscout", True)})
    cases = itertools.product(("selection", "binomial size"), ("jaxscout", "PyMC"))
    cells = {
        " ".join(case): lambda case=case: common.in_child(row, *case, module="benchmarks.integers")
        for case in cases
    }
    measure(arguments, "integers", cells)


if __name__ == "__main__":
    main()
