"""Sampling a likelihood under named priors, as users of nested sampling and of emcee state a problem."""

import contextlib
import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxscout._density.black_box import BlackBox, Outcomes, black_box
from jaxscout._density.layout import Layout
from jaxscout._density.prior import Drawn
from jaxscout._density.starts import StartError
from jaxscout._report.result import Result
from jaxscout.base import Array
from jaxscout.interop._model import Sites, checked_start
from jaxscout.interop._priors import Part, Support, read_priors
from jaxscout.sampling._sample import sample

_FROM_THE_PRIORS = ("bounds", "periodic", "integer", "prior", "start_per_chain")
# The draws of the prior that are tried as a start.
_START_TRIES = 100
# Of a prior's spread, or of the distance to its bound: the step of a central difference.
_DIFFERENCE_STEP = 1e-5


def _log_prior(parts: list[Part], values: Sites) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.sum([part.batched(values) for part in parts], axis=0)


def _prior_scores(parts: list[Part], values: Sites) -> np.ndarray:
    """Flat (n, d), by central differences. An error in a gradient costs acceptance, and never exactness."""
    scores = {name: np.zeros(np.shape(leaf)) for name, leaf in values.items()}
    for part in parts:
        for name, (lower, upper, _, is_integer) in part.supports.items():
            leaf, spread = values[name], np.subtract(*np.quantile(part.draws[name], [0.75, 0.25], axis=0))
            steps = _DIFFERENCE_STEP * np.minimum(np.minimum(leaf - lower, upper - leaf), spread)
            for index in () if is_integer else np.ndindex(leaf.shape[1:]):
                step = np.zeros(leaf.shape)
                step[:, *index] = steps[:, *index]
                above, below = (_log_prior([part], values | {name: leaf + sign * step}) for sign in (1, -1))
                with np.errstate(all="ignore"):
                    scores[name][:, *index] = np.nan_to_num(
                        (above - below) / (2 * steps[:, *index]), posinf=0, neginf=0
                    )
    return np.hstack([scores[name].reshape(len(scores[name]), -1) for name in sorted(scores)])


@dataclasses.dataclass(frozen=True, eq=False)
class _WithFixed:
    """A likelihood that is also given the fixed parameters. Unlike a closure, it can go to a pool."""

    fn: Callable
    fixed: Sites
    has_gradient: bool = False

    def __call__(self, values: Sites, *args: Any) -> Any:
        returned = self.fn({**values, **self.fixed}, *args)
        return (returned[0], {name: returned[1][name] for name in values}) if self.has_gradient else returned


@dataclasses.dataclass(frozen=True, eq=False)
class _BlackPosterior(BlackBox):
    """The prior is added for a whole batch at once, and the likelihood is not asked where that is zero."""

    parts: list[Part] = dataclasses.field(default_factory=list)

    def outcomes(self, positions: Sites, args: tuple, limit: float = np.inf) -> Outcomes:
        heights = _log_prior(self.parts, positions)
        width = 1 + self.gradient * sum(leaf[0].size for leaf in positions.values())
        rows, seconds, errors = np.zeros((len(heights), width)), np.zeros(len(heights)), {}
        if len(inside := np.flatnonzero(heights > -np.inf)):
            some = {name: leaf[inside] for name, leaf in positions.items()}
            rows[inside], failures, seconds[inside] = super().outcomes(some, args, limit)
            errors = {inside[index]: error for index, error in failures.items()}
            if self.gradient:
                rows[inside, 1:] += _prior_scores(self.parts, some)
        rows[:, 0] += heights
        return Outcomes(rows, errors, seconds)


def _traced_posterior(log_likelihood: Callable, parts: list[Part], example: Sites) -> Callable[..., Array]:
    """A part with no form in JAX is a black box within it."""
    known, others = [part for part in parts if part.traced], [part for part in parts if not part.traced]
    forms: list[Any] = [part.traced for part in known]
    with jax.enable_x64(True):
        batch = {name: leaf[None] for name, leaf in example.items()}
        constant = float(np.sum(_log_prior(known, batch)) - sum(form(example) for form in forms))

    def with_scores(values: Sites) -> tuple[np.ndarray, Sites]:
        floats = {name: np.zeros(np.shape(leaf)[1:]) for name, leaf in values.items()}
        return _log_prior(others, values), Layout.of(floats).unflatten(_prior_scores(others, values))

    def logdensity(values: Sites, *args: Any) -> Array:
        log_prior = constant + sum(form(values) for form in forms)
        if others:
            log_prior += black_box(with_scores, gradient=True, vectorized=True)(
                {name: values[name] for part in others for name in part.supports}
            )
        return jnp.where(log_prior > -jnp.inf, log_prior + log_likelihood(values, *args), -jnp.inf)

    return logdensity


def sample_likelihood(
    rng_key: Array | int,
    log_likelihood: Callable,
    priors: Mapping[str, Any],
    *,
    initial_position: Mapping[str, Any] | None = None,
    **keywords: Any,
) -> Result:
    """Sample the posterior of a likelihood under named priors, with `sample`'s keywords.

    The priors give the bounds, the angles, the integers, the start, the log prior and where to search. So
    `log_evidence` is the marginal likelihood, as a nested sampler gives it.

    Args:
        log_likelihood: ``log_likelihood(values, *args)``, where `values` is a dictionary by name. Wrap NumPy
            code in `black_box`.
        priors: a distribution of SciPy, NumPyro or bilby for each name, or a number that fixes it. A von
            Mises prior is an angle, as is a bilby prior whose boundary is periodic.
        initial_position: values for any of the parameters. The others start at a draw of their prior.

    >>> from scipy import stats
    >>> result = jaxscout.sample_likelihood(0, lambda v: -((v["mu"] - 1) ** 2), {"mu": stats.norm(0, 5)})
    >>> round(float(result.draws["mu"].mean()))
    1
    """
    if taken := [name for name in _FROM_THE_PRIORS if name in keywords]:
        raise TypeError(f"`{taken[0]}` does not apply here: `priors` gives the supports and the prior.")
    if not callable(log_likelihood):
        raise TypeError(
            f"`log_likelihood` must be a function of a dictionary; got {type(log_likelihood).__name__}."
        )
    parts, fixed = read_priors(priors)
    found = {name: (part.supports[name], part.draws[name]) for part in parts for name in part.supports}
    supports: dict[str, Support] = {name: found[name][0] for name in priors if name in found}
    draws, given = {name: found[name][1] for name in supports}, checked_start(initial_position, supports)
    lower, upper, periodic, integer = (
        dict(zip(supports, each, strict=True)) for each in zip(*supports.values(), strict=True)
    )
    starts = [
        {name: leaf[index].astype(int if integer[name] else float) for name, leaf in draws.items()}
        for index in range(_START_TRIES)
    ]
    posterior: Callable
    if isinstance(box := log_likelihood, BlackBox):
        posterior = _BlackPosterior(
            _WithFixed(box.fn, fixed, box.gradient), box.vectorized, box.pool, box.gradient, parts=parts
        )
    else:
        posterior = _traced_posterior(_WithFixed(log_likelihood, fixed), parts, starts[0])
    keywords |= {"bounds": (lower, upper), "periodic": periodic, "integer": integer, "prior": Drawn(draws)}
    for start in starts[: -1 if given.keys() < supports.keys() else 0]:
        with contextlib.suppress(StartError):
            return sample(rng_key, posterior, start | given, **keywords)
    return sample(rng_key, posterior, starts[-1] | given, **keywords)
