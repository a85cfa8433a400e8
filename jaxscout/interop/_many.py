"""`sample_many`, the front door for many data sets of a density or of a NumPyro model."""

import dataclasses
import sys
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxscout._density.data_sets import DataSets
from jaxscout._density.problem import Problem
from jaxscout._numerics import validate
from jaxscout._plan.budget import power_of_two
from jaxscout._report.result import Mode, Result
from jaxscout._report.results import Results
from jaxscout.base import Array, PyTree
from jaxscout.interop._model import Model, call_of, prepared_model, sample_call, with_prior
from jaxscout.interop._numpyro import require_model
from jaxscout.interop._numpyro_model import NumPyroModel
from jaxscout.sampling._arguments import Call
from jaxscout.sampling._sample import as_call
from jaxscout.sampling.many._job import Fitter, run_many


@dataclasses.dataclass(frozen=True)
class _NumPyroSets:
    """A set's call has the model's arguments as its `args`."""

    model: Callable
    model_kwargs: Mapping[str, Any]
    var_names: Sequence[str] | None

    def _bridge(self, call: Call) -> NumPyroModel:
        return NumPyroModel(self.model, (call.args, dict(self.model_kwargs)))

    def alone(self, call: Call) -> Result:
        return sample_call(
            dataclasses.replace(call, args=()), lambda _: self._bridge(call).as_model(self.var_names)
        )

    def opened(self, call: Call) -> tuple[Call, Problem, Callable | None]:
        """The sets of a model with discrete sites run alone."""
        bridge, kwargs = self._bridge(call), dict(self.model_kwargs)
        flat = bridge.as_model(self.var_names)
        on_data: Any = lambda position, *args: bridge.run(position, (args, kwargs))[0]  # noqa: E731
        prepared, problem, _ = prepared_model(call, flat._replace(logdensity=on_data))
        problem = with_prior(problem, flat, self.model)
        return prepared, problem, None if bridge.has_discrete_sites else _converter(bridge, flat, kwargs)


def _converter(bridge: NumPyroModel, flat: Model, kwargs: dict) -> Callable[[Result, tuple, tuple], Result]:
    """From a result on the unconstrained sites to the model's own variables. All the sets share its code."""
    names, compiled = list(jax.eval_shape(flat.report, bridge.start)), {}

    def converted(result: Result, own: tuple, shared: tuple) -> Result:
        def mapped(function: Callable, positions: PyTree, leading: tuple[int, ...]) -> dict[str, np.ndarray]:
            if function not in compiled:
                one = lambda position, own: function(position, ((*own, *shared), kwargs))  # noqa: E731
                compiled[function] = jax.jit(jax.vmap(one, (0, None)))
            count = int(np.prod(leading))
            # A few lengths serve every set.
            rows = np.arange(2 * power_of_two(count, 1, 2**40)) % count
            padded = jax.tree.map(
                lambda leaf: leaf.reshape(count, *leaf.shape[len(leading) :])[rows], positions
            )
            with jax.enable_x64(result.stats["logdensity"].dtype == np.float64):
                values = jax.device_get(compiled[function](padded, own))
            return {name: leaf[:count].reshape((*leading, *leaf.shape[1:])) for name, leaf in values.items()}

        def variables(positions: PyTree, leading: tuple[int, ...] = ()) -> dict[str, np.ndarray]:
            values = mapped(bridge.variables, positions, leading)
            return {name: values[name] for name in names}

        free, shape = result.draws, result.stats["logdensity"].shape
        annotations = flat.annotations._replace(
            observed_data=mapped(bridge.observations, jax.tree.map(lambda leaf: leaf[0, 0], free), ()),
            constant_data=bridge.constants(((*own, *shared), kwargs), flat.annotations.constant_data),
            log_likelihood=lambda: mapped(bridge.log_likelihood, free, shape),
        )
        modes = [Mode(variables(mode.location), mode.weight) for mode in result.modes or []]
        result = result._converted(lambda draws: variables(draws, shape))._without_evidence(flat.unnormalised)
        return dataclasses.replace(result, modes=modes, _annotations=annotations)

    return converted


def sample_many(
    rng_key: Array | int,
    logdensity_fn: Callable[..., Any],
    initial_position: PyTree,
    batched_args: tuple[PyTree, ...],
    *,
    target_ess: float | None = 400,
    **keywords: Any,
) -> Results:
    """Fit one model to many data sets, with one compilation and with the sets side by side in each batch.

    Each set has its own search, atlas, evidence, modes and checks. One that raises any doubt there gets a run
    of `sample` to itself, and one that cannot be sampled gets NaN draws and a warning.

    Args:
        logdensity_fn: ``logdensity_fn(position, *one_set, *args)``; or a NumPyro model, which is called as
            ``model(*one_set, *args, **model_kwargs)``.
        initial_position: the start of every set; or None, for a NumPyro model.
        batched_args: a tuple of arrays, or of pytrees of them, with a leading axis over the data sets. If the
            sets differ in length, a member is a list with an array for each. Only sets of one shape share a
            compilation.
        target_ess: as for `sample`, for each set.
        **keywords: those of `sample`, and for a model `model_kwargs` and `var_names`. Sizes and
            `max_evaluations` are for each set. A `mesh` shares out the sets, and a `checkpoint` keeps each
            set that is finished.

    One `SamplingWarning` names the sets that have warnings.
    """
    keywords["target_ess"] = target_ess
    if initial_position is not None:
        return run_many(as_call(rng_key, logdensity_fn, initial_position, **keywords), DataSets(batched_args))
    if "numpyro" not in sys.modules:
        raise TypeError("A density needs an `initial_position`. Only a NumPyro model can do without.")
    require_model(logdensity_fn)
    validate.argument_tuple(args=(args := keywords.pop("args", ())))
    model = _NumPyroSets(
        logdensity_fn, keywords.pop("model_kwargs", None) or {}, keywords.pop("var_names", None)
    )
    call = dataclasses.replace(call_of(rng_key, keywords), args=tuple(args))
    return run_many(call, DataSets(batched_args), Fitter(model.opened, model.alone))
