"""A PyMC model's discrete variables: their ranges, and summing out those that allow it.

A variable ``z`` can be summed out if each of its elements touches its own elements of the log density's
terms. The terms at ``z = v`` for each value ``v`` then make a table ``t[v, i]``. The marginal density has
``sum_i log sum_v exp t[v, i]`` in their place, and afterwards ``z[i]`` is drawn with odds ``exp t[:, i]``.
"""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxscout.base import Array
from jaxscout.interop._model import Sites

# The sums may multiply the cost of the density by this much. Beyond it, moving an integer is cheaper.
_MOST_VALUES = 256
_NEVER_NEGATIVE = re.compile("Poisson|Binomial|Geometric|Weibull")
# The sum is checked at random values that lean toward each end of the range, and toward neither.
_LEANINGS = 0.2, 1, 1, 5

# The terms of a log density at a position, each with the names of the variables that it reads.
Terms = Callable[[Sites], list[Array]]


def inputs_of(model: Any, output: Any) -> set[str]:
    from pytensor.graph.traversal import ancestors

    return {each.name for each in {*model.value_vars}.intersection(ancestors([output]))}


def range_of(model: Any, variable: Any) -> tuple[Any, Any]:
    """The inclusive bounds of a discrete variable, as far as they are fixed. Its density knows the rest."""
    from pytensor.graph.traversal import ancestors

    def fixed(parameter: Any, otherwise: float) -> Any:
        return otherwise if {*model.basic_RVs}.intersection(ancestors([parameter])) else parameter.eval()

    op = variable.owner.op
    kind = type(op).__name__.removesuffix("RV")
    if kind == "Bernoulli":
        return 0, 1
    if kind == "Categorical":
        return 0, op.dist_params(variable.owner)[0].shape[-1].eval() - 1
    if kind == "DiscreteUniform":
        lower, upper = op.dist_params(variable.owner)
        return fixed(lower, -np.inf), fixed(upper, np.inf)
    if kind in ("Binomial", "BetaBinomial"):
        return 0, fixed(op.dist_params(variable.owner)[0], np.inf)
    return 0 if _NEVER_NEGATIVE.search(kind) else -np.inf, np.inf


class Sum(NamedTuple):
    """A variable of this `shape` and these `values`, which the `terms` with the numbers `own` read."""

    name: str
    shape: tuple[int, ...]
    values: np.ndarray
    terms: Terms
    own: list[int]

    def _at(self, position: Sites, value: Array) -> list[Array]:
        return self.terms(position | {self.name: jnp.broadcast_to(value, self.shape)})

    def _by_element(self, position: Sites, value: Array) -> Array:
        terms, ndim = self._at(position, value), len(self.shape)
        parts = (jnp.asarray(terms[index]) for index in self.own)
        lined_up = (
            each if each.shape[:ndim] == self.shape else jnp.moveaxis(each, range(-ndim, 0), range(ndim))
            for each in parts
        )
        return jnp.stack([each.reshape(*self.shape, -1).sum(axis=-1) for each in lined_up]).sum(axis=0)

    def table(self, position: Sites) -> Array:
        return jax.vmap(lambda value: self._by_element(position, value))(self.values)

    def marginal(self, position: Sites) -> list[Array]:
        """The other terms, and last the sum."""
        others = [
            term for index, term in enumerate(self._at(position, self.values[0])) if index not in self.own
        ]
        return [*others, jax.nn.logsumexp(self.table(position), axis=0)]

    def drawn(self, position: Sites, rng_key: Array | None) -> Array:
        """With no key, the likeliest."""
        table = self.table(position)
        chosen = table.argmax(axis=0) if rng_key is None else jax.random.categorical(rng_key, table, axis=0)
        return jnp.asarray(self.values)[chosen]

    def is_right(self, rng: np.random.Generator, position: Sites) -> bool:
        """Whether the table gives the terms themselves, when the elements differ."""
        ndim, shapes = len(self.shape), jax.eval_shape(self._at, position, self.values[0])
        if not all(self.shape in (shapes[i].shape[:ndim], shapes[i].shape[-ndim:]) for i in self.own):
            return False
        if not ndim:
            return True
        by_element = jax.jit(lambda value: self._by_element(position, value))
        table = np.array([by_element(np.full(self.shape, value)) for value in self.values])
        choices = [(len(table) * rng.random(self.shape) ** power).astype(int) for power in _LEANINGS]
        return bool(np.isfinite(table).any(axis=0).all()) and all(
            np.allclose(
                by_element(self.values[each]), np.take_along_axis(table, each[None], 0)[0], 1e-5, 1e-5
            )
            for each in choices
        )


def sums_of(terms: Terms, reads: list[set[str]], ranges: Sites, start: Sites) -> list[Sum]:
    """Those of the variables with `ranges` that can be summed out, each from what the last one left.

    Term ``i`` reads the variables ``reads[i]``. The `start` has every variable, on the unconstrained scale.
    """
    rng, sums, cost = np.random.default_rng(0), [], 1
    # At PyMC's own start, a coefficient of 0 can hide what depends on an indicator.
    position = {
        name: x if name in ranges else x + rng.uniform(-0.5, 0.5, x.shape) for name, x in start.items()
    }
    position = jax.tree.map(jnp.asarray, position)
    for name in sorted(ranges, key=lambda name: -start[name].size):
        least, most = np.min(ranges[name][0]), np.max(ranges[name][1])
        if cost * (most - least + 1) > _MOST_VALUES:
            continue
        own = [index for index, names in enumerate(reads) if name in names]
        one = Sum(name, start[name].shape, np.arange(int(least), int(most) + 1), terms, own)
        if one.is_right(rng, position):
            sums.append(one)
            terms, cost = one.marginal, cost * len(one.values)
            reads = [*(each for each in reads if name not in each), set().union(*(reads[i] for i in own))]
    return sums


def with_summed(sums: list[Sum], position: Sites, rng_key: Array | None) -> Sites:
    """The position with a draw of each variable that was summed out, the last of them first."""
    for number, one in reversed([*enumerate(sums)]):
        key = None if rng_key is None else jax.random.fold_in(rng_key, number)
        position = position | {one.name: one.drawn(position, key)}
    return position
