"""The problem that all samplers of a comparison are given, in the forms that they need."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxscout._density.boundary import in_order_of
from jaxscout._density.bounds import Box, constrain, unconstrain
from jaxscout._density.layout import Layout, as_arrays, element_names
from jaxscout._density.prior import Prior, draw_prior, prior_of_box, prior_within
from jaxscout._density.staging.rows import RowMap
from jaxscout._density.starts import starts_and_box
from jaxscout._numerics import validate
from jaxscout._numerics.arrays import evaluate
from jaxscout._report.result import Result
from jaxscout.base import Array, PyTree
from jaxscout.interop._bambi import refuse_bambis_backend
from jaxscout.interop._model import Model, prior_of_model, sample_model
from jaxscout.interop._numpyro import sample_numpyro
from jaxscout.interop._numpyro_model import NumPyroModel
from jaxscout.interop._pymc import build_model, sample_pymc
from jaxscout.interop._stan import StanProgram
from jaxscout.sampling._sample import sample

_START_TRIES = 12
_SUPPORT = "bounds", "periodic", "integer"


@dataclasses.dataclass(frozen=True, eq=False)
class Task:
    """A *point* is flat and unbounded. A *row* holds one draw's variables, flat and as the user knows them.

    Attributes:
        logdensity_fn: on positions like `position`, which lie in `box`. To a peer, an angle is an interval.
        report: from a position to the variables that are compared, or None if those are the position.
        find_prior: the prior of the points, as far as it is known.
        sample: ``sample(seed, **keywords)`` runs one of our methods.
        keywords: the user's, for our methods.
        max_seconds: for one run of a peer whose length is not fixed beforehand.
        stan: the `bridgestan.StanModel`, if the problem is a Stan program.
        pymc: the `pymc.Model`, if the problem is one whose variables are all on the real line.
    """

    logdensity_fn: Callable[[PyTree], Array]
    position: PyTree
    box: Box | None
    report: Callable[[PyTree], PyTree] | None
    find_prior: Callable[[], Prior | None]
    sample: Callable[..., Result]
    keywords: Mapping[str, Any]
    max_seconds: float
    stan: Any = None
    pymc: Any = None

    @functools.cached_property
    def layout(self) -> Layout:
        return Layout.of(self.position)

    @functools.cached_property
    def variables(self) -> PyTree:
        """The shapes of what a row holds."""
        return self.position if self.report is None else jax.eval_shape(self.report, self.position)

    @functools.cached_property
    def names(self) -> list[str]:
        return element_names(self.variables)

    @functools.cached_property
    def start(self) -> np.ndarray:
        flat = self.layout.flatten(self.position)
        return flat if self.box is None else unconstrain(self.box, flat)

    def _placed(self, point: Array) -> tuple[PyTree, Any]:
        inside, log_jacobian = (point, 0) if self.box is None else constrain(self.box, point)
        return self.layout.unflatten(inside), log_jacobian

    def logdensity(self, point: Array) -> Array:
        position, log_jacobian = self._placed(point)
        return (evaluate(self.logdensity_fn, position) + log_jacobian).astype(point.dtype)

    @functools.cached_property
    def _row_map(self) -> RowMap:
        def one(point: Array) -> tuple[Array, Array]:
            position = self._placed(point)[0]
            leaves = jax.tree.leaves(position if self.report is None else self.report(position))
            return jnp.concatenate([*map(jnp.ravel, leaves)]), evaluate(self.logdensity_fn, position)

        return RowMap(one, self.start, self.logdensity_fn)

    @property
    def has_callbacks(self) -> bool:
        return self._row_map.has_callbacks

    def describe(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows of points (..., d), and their values of `logdensity_fn`."""
        return self._row_map(np.asarray(points, self.start.dtype), points.shape[:-1])

    def rows_of(self, draws: PyTree, num_leading: int) -> np.ndarray:
        """Of draws that hold the variables, and perhaps others."""
        if self.report is not None:
            draws = {name: draws[name] for name in self.variables}
        leading = np.shape(jax.tree.leaves(draws)[0])[:num_leading]
        return Layout.of(self.variables).flatten(draws, leading)

    def scattered_starts(self, rng: np.random.Generator, count: int, radius: float) -> np.ndarray:
        """Uniform within `radius` of the start, or nearer where the density is zero."""
        points = np.tile(self.start, (count, 1))
        is_placed = np.zeros(count, bool)
        for attempt in range(_START_TRIES):
            tries = self.start + rng.uniform(-1, 1, points.shape) * radius / 2**attempt
            is_new = ~is_placed & np.isfinite(self.describe(tries)[1])
            points[is_new] = tries[is_new]
            if (is_placed := is_placed | is_new).all():
                break
        return points


def density_task(
    logdensity_fn: Callable, initial_position: PyTree, keywords: Mapping[str, Any], max_seconds: float
) -> Task:
    args, prior = keywords.get("args", ()), keywords.get("prior")
    validate.argument_tuple(args=args)
    start = jax.tree.map(
        lambda leaf: leaf.astype(keywords["dtype"]), as_arrays("initial_position", initial_position)
    )
    starts, position, box = starts_and_box(start, False, *map(keywords.get, _SUPPORT))
    layout, box = Layout.of(position), box and box._replace(periods=None)

    def find_prior() -> Prior | None:
        if prior is not None:
            return prior_within(box, draw_prior(prior, layout), starts.dtype)
        return box and prior_of_box(box, unconstrain(box, starts[0]))

    return Task(
        lambda position: logdensity_fn(in_order_of(initial_position, position), *args),
        layout.unflatten(starts[0]),
        box,
        None,
        find_prior,
        lambda seed, **more: sample(seed, logdensity_fn, initial_position, **more),
        keywords,
        max_seconds,
    )


def _task_of(
    flat: Model, has_start: bool, owner: Any, run: Callable, keywords: Mapping[str, Any], max_seconds: float
) -> Task:
    start = next(iter(flat.starts))
    # The model's own start is already scattered, and scattering it again would handicap the peers.
    if not has_start and np.isfinite(flat.logdensity(zero := jax.tree.map(jnp.zeros_like, start))):
        start = zero
    starts, position, box = starts_and_box(start, False, *map(flat.support_keywords(start).get, _SUPPORT))
    layout, box = Layout.of(position), box and box._replace(periods=None)
    return Task(
        flat.logdensity,
        layout.unflatten(starts[0]),
        box,
        flat.report,
        lambda: prior_of_model(flat, layout, box, starts.dtype, owner),
        run,
        keywords,
        max_seconds,
    )


def numpyro_task(
    model: Callable,
    arguments: tuple[tuple, dict],
    initial_position: Any,
    keywords: Mapping[str, Any],
    max_seconds: float,
) -> Task:
    """Positions are a NumPyro model's unconstrained sites. Discrete sites stay summed out."""

    def run(seed: int, **more: Any) -> Result:
        return sample_numpyro(seed, model, *arguments, initial_position=initial_position, **more)

    flat = NumPyroModel(model, arguments, initial_position).as_model(keywords.get("var_names"))
    return _task_of(flat, initial_position is not None, model, run, keywords, max_seconds)


def pymc_task(model: Any, initial_position: Any, keywords: Mapping[str, Any], max_seconds: float) -> Task:
    """Positions are a PyMC model's unconstrained variables, less any that are summed out."""

    def run(seed: int, **more: Any) -> Result:
        return sample_pymc(seed, model, initial_position=initial_position, **more)

    refuse_bambis_backend(model)
    flat = build_model(model, initial_position, keywords.get("var_names"), True)
    # PyMC's start is not scattered.
    task = _task_of(flat, True, flat.logdensity, run, keywords, max_seconds)
    return task if model.discrete_value_vars or flat.angles else dataclasses.replace(task, pymc=model)


def stan_task(
    program: StanProgram, initial_position: Any, keywords: Mapping[str, Any], max_seconds: float
) -> Task:
    """Positions are a Stan program's unconstrained vector. Generated quantities are not compared."""

    def run(seed: int, var_names: Any = None, **more: Any) -> Result:
        return sample_model(seed, lambda _: program.as_model(initial_position, var_names), more)

    flat = program.as_model(initial_position, keywords.get("var_names"))
    task = _task_of(flat, initial_position is not None, flat.logdensity, run, keywords, max_seconds)
    return dataclasses.replace(task, stan=program.library)
