"""A dictionary of priors from SciPy, NumPyro or bilby: their supports, their draws and their log density."""

import functools
import numbers
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxscout._density.prior import draw_one_part
from jaxscout._density.staging.precision import precision
from jaxscout._density.staging.rows import RowMap
from jaxscout._numerics.validate import import_extra
from jaxscout._plan.search import NUM_PRIOR_DRAWS
from jaxscout.base import Array
from jaxscout.interop._model import Sites

# The common priors in JAX, each up to its constant, which the library gives. A prior that is in neither table
# is still exact, but JAX must call back for it. SciPy's take ``(x - loc) / scale``, and their shapes.
_log, _lgamma = jnp.log, jax.scipy.special.gammaln
_SCIPY: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("uniform", "randint"), lambda z, *_: 0 * z),
    **dict.fromkeys(("norm", "halfnorm", "truncnorm"), lambda z, *_: -(z**2) / 2),
    **dict.fromkeys(("loguniform", "reciprocal"), lambda z, *_: -_log(z)),
    **dict.fromkeys(("cauchy", "halfcauchy"), lambda z: -jnp.log1p(z**2)),
    **dict.fromkeys(("expon", "laplace"), lambda z: -jnp.abs(z)),
    "lognorm": lambda z, s: -_log(z) - (_log(z) / s) ** 2 / 2,
    "t": lambda z, df: -(df + 1) / 2 * jnp.log1p(z**2 / df),
    "gamma": lambda z, a: (a - 1) * _log(z) - z,
    "invgamma": lambda z, a: -(a + 1) * _log(z) - 1 / z,
    "beta": lambda z, a, b: (a - 1) * _log(z) + (b - 1) * jnp.log1p(-z),
    "vonmises": lambda z, kappa: kappa * jnp.cos(z),
    "poisson": lambda k, mu: k * _log(mu) - _lgamma(k + 1),
    "bernoulli": lambda k, p: jnp.where(k > 0, _log(p), jnp.log1p(-p)),
}
_BILBY: dict[str, Callable[[Any, Any], Any]] = {
    "Uniform": lambda x, prior: 0 * x,
    **dict.fromkeys(("PowerLaw", "LogUniform"), lambda x, prior: prior.alpha * _log(x)),
    **dict.fromkeys(
        ("Gaussian", "Normal", "TruncatedGaussian", "TruncatedNormal", "HalfGaussian", "HalfNormal"),
        lambda x, prior: -(((x - prior.mu) / prior.sigma) ** 2) / 2,
    ),
    "Sine": lambda x, prior: _log(jnp.sin(x)),
    "Cosine": lambda x, prior: _log(jnp.cos(x)),
}
# The draws that measure how much of a bilby prior its constraints keep.
_CONSTRAINED_DRAWS = 2**17


class Support(NamedTuple):
    lower: Any
    upper: Any
    is_angle: bool = False
    is_integer: bool = False


class Part(NamedTuple):
    """The prior of some parameters, with `draws` of them along a leading axis.

    `batched` gives its log density at such values, in NumPy. `traced` gives it at one position in JAX, up to
    a constant, and is None where it has no such form.
    """

    supports: dict[str, Support]
    draws: Sites
    batched: Callable[[Sites], np.ndarray]
    traced: Callable[[Sites], Array] | None


def _is_integer(name: str, draws: np.ndarray) -> bool:
    """A continuous prior repeats no draw, unless rounding has put it on a bound."""
    values, counts = np.unique(draws.reshape(len(draws), -1)[:, 0], return_counts=True)
    is_whole, inner = bool(np.all(draws % 1 == 0)), slice(1, -1) if len(values) > 2 else slice(None)
    if not is_whole and counts[inner].max() > len(draws) / 100:
        raise ValueError(
            f"The prior of {name!r} gives a chance to single values that are not whole numbers, which no"
            " density describes. Sample an integer that chooses among its cases, and apply that in the"
            " likelihood."
        )
    return is_whole


def _of_scipy(name: str, prior: Any, seed: int) -> Part:
    draws, family = np.asarray(draw_one_part(prior, seed), float), getattr(prior, "dist", None)
    kind = getattr(family, "name", type(prior).__name__)
    if not hasattr(prior, "support") and not kind.startswith(("multivariate_normal", "multivariate_t")):
        raise _not_a_box(name)
    is_integer = _is_integer(name, draws)
    logpdf, traced = prior.logpmf if is_integer else prior.logpdf, None
    lower, upper = prior.support() if hasattr(prior, "support") else (-np.inf, np.inf)
    if kind in _SCIPY and family is not None and type(family).__module__.startswith("scipy."):
        shapes, centre, scale = family._parse_args(*prior.args, **prior.kwds)

        def traced(values: Sites) -> Array:
            return jnp.sum(
                _SCIPY[kind](
                    (values[name] - np.asarray(centre)) / np.asarray(scale), *map(np.asarray, shapes)
                )
            )

        if kind == "vonmises":
            lower, upper = (
                np.subtract(centre, np.pi * np.asarray(scale)),
                np.add(centre, np.pi * np.asarray(scale)),
            )
            draws = lower + (draws - lower) % (upper - lower)

    def batched(values: Sites) -> np.ndarray:
        return np.reshape(logpdf(values[name]), (len(values[name]), -1)).sum(axis=1)

    return Part({name: Support(lower, upper, kind == "vonmises", is_integer)}, {name: draws}, batched, traced)


def _not_a_box(name: str) -> ValueError:
    return ValueError(
        f"The prior of {name!r} ties its elements together, as a simplex does, and has no bounds for each."
        " Write a NumPyro model with the likelihood as a `factor`, and give that to `sample_numpyro`."
    )


def _of_numpyro(name: str, prior: Any, seed: int) -> Part:
    support, draws = prior.support, np.asarray(draw_one_part(prior, seed), float)
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    if support.event_dim:
        raise _not_a_box(name)
    is_angle = support is import_extra("numpyro").distributions.constraints.circular
    usual = (0, 1) if type(support).__name__ == "_Boolean" else (-np.inf, np.inf)
    sides = (
        (-np.pi, np.pi)
        if is_angle
        else (getattr(support, "lower_bound", usual[0]), getattr(support, "upper_bound", usual[1]))
    )
    kind = int if support.is_discrete else float

    def traced(values: Sites) -> Array:
        return prior.log_prob(values[name]).sum()

    @functools.cache
    def row_map() -> RowMap:
        with precision(True):
            return RowMap(traced, {name: draws[0].astype(kind)}, traced)

    return Part(
        {name: Support(np.asarray(sides[0]), np.asarray(sides[1]), is_angle, support.is_discrete)},
        {name: draws},
        lambda values: row_map()({name: values[name].astype(kind)}, values[name].shape[:1]),
        traced,
    )


def _of_bilby(priors: Any) -> Part:
    """They may be conditional, joint or constrained, so the dictionary is one part."""
    names = [name for name, prior in priors.items() if not prior.is_fixed]
    is_constrained = any(type(prior).__name__ == "Constraint" for prior in priors.values())
    # bilby draws from one global generator, which is put back as it was.
    bits = import_extra("bilby.core.utils.random").rng.bit_generator
    state, bits.state = bits.state, type(bits)(0).state
    try:
        draws = priors.sample_subset(names, _CONSTRAINED_DRAWS if is_constrained else NUM_PRIOR_DRAWS)
    finally:
        bits.state = state
    draws = {name: np.asarray(draws[name], float) for name in names}
    if not (is_kept := np.asarray(priors.evaluate_constraints(dict(draws)), bool)).any():
        raise ValueError("No draw of the priors meets their constraints: check those, or narrow the priors.")

    def batched(values: Sites) -> np.ndarray:
        own = {name: values[name].astype(float) for name in names}
        return priors.ln_prob(own, axis=0, normalized=False) - np.log(is_kept.mean())

    def traced(values: Sites) -> Array:
        return jnp.sum(
            jnp.stack([_BILBY[type(priors[name]).__name__](values[name], priors[name]) for name in names])
        )

    kinds = [type(priors[name]) for name in names]
    has_form = not is_constrained and all(
        k.__name__ in _BILBY and k.__module__.startswith("bilby.") for k in kinds
    )
    supports = {
        name: Support(
            priors[name].minimum,
            priors[name].maximum,
            priors[name].boundary == "periodic",
            _is_integer(name, draws[name]),
        )
        for name in names
    }
    kept = {name: np.resize(values[is_kept], NUM_PRIOR_DRAWS) for name, values in draws.items()}
    return Part(supports, kept, batched, traced if has_form else None)


def _library(prior: Any) -> str | None:
    libraries = (kind.__module__.partition(".")[0] for kind in type(prior).__mro__)
    return next((name for name in libraries if name in ("scipy", "numpyro", "bilby")), None)


def read_priors(priors: Any) -> tuple[list[Part], Sites]:
    """The parts of the prior, and the values of any parameters that it fixes."""
    if not isinstance(priors, Mapping):
        raise TypeError(
            "`priors` must map each parameter's name to its distribution, as in {'mu': scipy.stats.norm(0,"
            " 1)}; got"
            f" {type(priors).__name__}."
        )
    parts, fixed, of_bilby = [], {}, {}
    for seed, (name, prior) in enumerate(priors.items()):
        if isinstance(prior, numbers.Real):
            fixed[name] = prior
        elif (library := _library(prior)) == "bilby":
            of_bilby[name] = prior
            fixed |= {name: prior.peak} if prior.is_fixed and hasattr(prior, "peak") else {}
        elif library is None or hasattr(prior, "freeze"):
            raise TypeError(
                f"The prior of {name!r} must be a distribution of SciPy, NumPyro or bilby with its parameters"
                " given, as in scipy.stats.norm(0, 1), or a number that fixes it; got"
                f" {type(prior).__name__}."
            )
        else:
            parts.append((_of_scipy if library == "scipy" else _of_numpyro)(name, prior, seed))
    if any(not prior.is_fixed for prior in of_bilby.values()):
        is_whole = _library(priors) == "bilby" and len(of_bilby) == len(priors)
        parts.append(
            _of_bilby(priors if is_whole else import_extra("bilby").core.prior.ConditionalPriorDict(of_bilby))
        )
    if not parts:
        raise ValueError("`priors` leaves no parameter to sample: give at least one a distribution.")
    return parts, fixed
