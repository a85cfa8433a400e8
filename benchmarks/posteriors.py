"""Ten real posteriors from posteriordb (stan-dev/posteriordb), read in place from a folder.

Set JAXSCOUT_POSTERIORS to it. Four are JSON files, with "data" and a "reference" that has the mean and sd of
every parameter. Six costlier ones come from its `costly.py`, whose ``load(name)`` is like `load_any` here.
"""

import json
import os
import runpy
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxscout.targets import Target

FOLDER = Path(os.environ.get("JAXSCOUT_POSTERIORS", Path(__file__).parents[2] / "shared" / "posteriors"))
NAMES = ("eight_schools", "kidiq", "sblrc", "arK")
COSTLY = ("centred_schools", "garch", "hidden_markov", "lotka_volterra", "two_normals", "motorcycle")


class Posterior(NamedTuple):
    """`to_reported` takes draws (..., dim) to the quantities whose reference `mean` and `sd` are known."""

    target: Target
    to_reported: Callable[[np.ndarray], np.ndarray]
    mean: np.ndarray
    sd: np.ndarray

    def errors(self, draws: np.ndarray) -> tuple[float, float]:
        """The worst error of a mean in reference sds, and the worst relative error of an sd."""
        reported = self.to_reported(np.asarray(draws, float)).reshape(-1, len(self.mean))
        return (
            np.abs((reported.mean(0) - self.mean) / self.sd).max(),
            np.abs(reported.std(0) / self.sd - 1).max(),
        )


def _half_cauchy(log_scale: Array, width: float) -> Array:
    return log_scale - jnp.logaddexp(0, 2 * (log_scale - np.log(width).item()))


def _regression(
    design: Any, response: Any, log_prior: Callable[[Array, Array], Array]
) -> tuple[int, Callable, Callable]:
    design, response = jnp.asarray(design, float), jnp.asarray(response, float)

    def logdensity_fn(x: Array) -> Array:
        residuals = response - jnp.matmul(design, x[:-1], precision="highest")
        return (
            log_prior(x[:-1], x[-1]) - len(response) * x[-1] - jnp.sum(residuals**2) * jnp.exp(-2 * x[-1]) / 2
        )

    return (
        design.shape[1] + 1,
        logdensity_fn,
        lambda x: np.concatenate([x[..., :-1], np.exp(x[..., -1:])], axis=-1),
    )


def _eight_schools(data: dict) -> tuple[int, Callable, Callable]:
    effects, errors = jnp.asarray(data["y"], float), jnp.asarray(data["sigma"], float)

    def logdensity_fn(x: Array) -> Array:
        z, mu, log_tau = x[:8], x[8], x[9]
        misfit = (effects - mu - jnp.exp(log_tau) * z) / errors
        return _half_cauchy(log_tau, 5) - mu**2 / 50 - jnp.sum(z**2 + misfit**2) / 2

    def to_reported(x: np.ndarray) -> np.ndarray:
        mu, tau = x[..., 8:9], np.exp(x[..., 9:])
        return np.concatenate([mu + tau * x[..., :8], mu, tau], axis=-1)

    return 10, logdensity_fn, to_reported


def _kidiq(data: dict) -> tuple[int, Callable, Callable]:
    design = np.column_stack([np.ones(len(data["mom_iq"])), data["mom_iq"]])
    return _regression(design, data["kid_score"], lambda beta, log_sigma: _half_cauchy(log_sigma, 2.5))


def _sblrc(data: dict) -> tuple[int, Callable, Callable]:
    return _regression(data["X"], data["y"], lambda beta, s: s - (jnp.sum(beta**2) + jnp.exp(2 * s)) / 200)


def _ark(data: dict) -> tuple[int, Callable, Callable]:
    y = np.asarray(data["y"])
    design = np.column_stack([np.ones(len(y) - 5), *(y[5 - lag : -lag] for lag in range(1, 6))])
    return _regression(
        design, y[5:], lambda beta, log_sigma: _half_cauchy(log_sigma, 2.5) - jnp.sum(beta**2) / 200
    )


def available() -> tuple[str, ...]:
    return tuple(name for name in NAMES if (FOLDER / f"{name}.json").exists())


def load(name: str) -> Posterior:
    content = json.loads((FOLDER / f"{name}.json").read_text())
    build = dict(zip(NAMES, (_eight_schools, _kidiq, _sblrc, _ark), strict=True))[name]
    dim, logdensity_fn, to_reported = build(content["data"])
    mean, sd = np.array([(row["mean"], row["sd"]) for row in content["reference"].values()]).T
    return Posterior(Target(name, dim, logdensity_fn), to_reported, mean, sd)


def all_available() -> tuple[str, ...]:
    return available() + COSTLY * (FOLDER / "costly.py").exists()


def load_any(name: str) -> tuple[int, Callable, Callable]:
    """The dimension, the log density, and the `errors` of draws."""
    if name in COSTLY:
        return runpy.run_path(str(FOLDER / "costly.py"))["load"](name)
    posterior = load(name)
    return posterior.target.dim, posterior.target.logdensity_fn, posterior.errors
