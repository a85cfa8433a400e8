"""What draws of a posterior are judged against: posteriordb's own draws, or a long run of nutpie.

The error is the worst standardised error in the share of draws below three quantiles of each judged element.
"""

from typing import NamedTuple

import numpy as np

from benchmarks import posteriordb, records
from jaxscout import diagnostics

TABLE = "posteriordb_references"
LEVELS = np.array([0.05, 0.5, 0.95])
# A long run counts if it has no divergence, and reaches this ESS and R-hat. Eight chains that start apart
# seldom agree by chance on one mode of several.
LONG_RUN, LEAST_ESS, MOST_RHAT = {"chains": 8, "draws": 2000, "target_accept": 0.95}, 2000, 1.01
_ELEMENTS_PER_VARIABLE = 4
# The same posterior, written in another way.
_TWINS = {"eight_schools-eight_schools_centered": "eight_schools-eight_schools_noncentered"}


class Reference(NamedTuple):
    """`cuts` has the quantiles of each judged element."""

    cuts: dict[str, list[float]]
    ess: float

    def errors(self, elements: list[str], draws: np.ndarray) -> np.ndarray:
        """Of draws (n, d), whose columns are the `elements`."""
        columns = dict(zip(elements, draws.T, strict=True))
        shares = [
            np.mean(columns[name][:, None] <= self.cuts[name], axis=0)
            for name in self.cuts
            if name in columns
        ]
        return np.ravel((np.stack(shares) - LEVELS) / np.sqrt(LEVELS * (1 - LEVELS)))

    def limit(self, ess: float) -> float:
        """The worst of many errors of a right run with this `ess` is under four Monte Carlo errors."""
        return 4 * (1 / ess + 1 / self.ess) ** 0.5


def _summarised(draws: dict[str, np.ndarray]) -> Reference:
    """From the (chain, draw) of each element. A few elements, evenly spread, stand for a long variable."""
    variables: dict[str, list[str]] = {}
    for name, values in draws.items():
        # The quantiles of a constant, or of a value that often rounds to its bound, test nothing.
        if len(np.unique(values)) > values.size / 2:
            variables.setdefault(name.partition("[")[0], []).append(name)
    judged = [
        names[index]
        for names in variables.values()
        for index in np.unique(np.linspace(0, len(names) - 1, _ELEMENTS_PER_VARIABLE).astype(int))
    ]
    stacked = np.stack([draws[name] for name in judged], axis=2)
    ess = min(diagnostics.ess_bulk(stacked).min(), diagnostics.ess_tail(stacked).min())
    return Reference({name: np.quantile(draws[name], LEVELS).tolist() for name in judged}, float(ess))


def long_run(name: str) -> records.Row:
    import nutpie

    from jaxscout.benchmark._nuts import on_stan_library

    posterior = posteriordb.load(name)
    trace = nutpie.sample(
        on_stan_library(posterior.model, 0), seed=0, cores=1, progress_bar=False, **LONG_RUN
    )
    arrays = [trace.posterior[variable].values for variable in posterior.parameters]
    flat = np.concatenate([array.reshape(*array.shape[:2], -1) for array in arrays], axis=2)
    reference = _summarised(dict(zip(posterior.elements, flat.transpose(2, 0, 1), strict=True)))
    r_hat, divergences = np.nanmax(diagnostics.rhat(flat)), int(trace.sample_stats["diverging"].values.sum())
    row = {"ESS": reference.ess, "R-hat": float(r_hat), "divergences": divergences}
    has_converged = reference.ess >= LEAST_ESS and r_hat <= MOST_RHAT and not divergences
    return row | ({"cuts": reference.cuts} if has_converged else {})


def find(name: str) -> Reference | None:
    if chains := posteriordb.reference_draws(_TWINS.get(name, name)):
        return _summarised({element: np.array([chain[element] for chain in chains]) for element in chains[0]})
    row = records.load(TABLE).get(name, {}).get("row", {})
    return Reference(row["cuts"], row["ESS"]) if "cuts" in row else None
