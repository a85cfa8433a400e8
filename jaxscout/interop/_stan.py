"""Sampling a Stan program through BridgeStan's interface, as a black box with a gradient."""

import collections
import contextlib
import json
import os
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from scipy import special

from jaxscout._density.black_box import black_box
from jaxscout._density.staging.rows import CALLBACK_BYTES
from jaxscout._map.simplexes import Helmert, SimplexLayer, StickBreaking, centred_logs
from jaxscout._numerics.backend import on_host
from jaxscout._numerics.validate import import_extra
from jaxscout._report.arviz import Annotations
from jaxscout._report.result import Result
from jaxscout.base import Array
from jaxscout.interop._model import Model, Sites, SummedOut, checked_start, kept_names, sample_model

# As many as Stan's own sampler tries, within 2 of 0 on the unconstrained scale.
_NUM_STARTS, _START_RADIUS = 100, 2.0
_COMMENTS_AND_STRINGS = re.compile(r'//[^\n]*|/\*.*?\*/|"[^"]*"', re.DOTALL)
# An included file is not read, and so may hold either of the others.
_DROPS_CONSTANTS = re.compile(r"~|_lup[dm]f\b|#include")
_DROPPED = "Stan drops the constants of `~`, or may have; write each term as `target += ..._lpdf`"
# Any other error is the program's way to say that a point has no density.
_SOLVER_FAILURE = re.compile(
    r"max_num_steps|Failed to integrate|CVode|IDASolve|maximum number of", re.IGNORECASE
)


def is_stan(model: Any) -> bool:
    return isinstance(model, str | os.PathLike) or hasattr(model, "log_density_gradient")


def _as_json(data: Any) -> dict[str, Any]:
    """As Stan reads it, with NaN and the infinities as strings."""
    if isinstance(data, Mapping):
        return json.loads(import_extra("stanio", "stan").dump_stan_json(data), parse_constant=str)
    if not isinstance(data, str | os.PathLike):
        raise TypeError(f"`data` must be a dictionary or the path of a JSON file; got {type(data).__name__}.")
    try:
        return json.loads(Path(data).read_bytes(), parse_constant=str)
    except ValueError as error:
        raise ValueError(f"The data file {str(data)!r} is not JSON: {error}.") from None


def _parsed(element: str) -> tuple[str, tuple[int, ...]]:
    """``m.2.1`` as the variable ``m`` and the index (1, 0). Each part of a tuple is a variable."""
    return re.sub(r"\.\d+", "", element), tuple(int(one) - 1 for one in re.findall(r"\.(\d+)", element))


def _shapes(elements: list[str]) -> dict[str, tuple[int, ...]]:
    indices = collections.defaultdict(list)
    for name, index in map(_parsed, elements):
        indices[name].append(index)
    return {name: tuple(max(axis) + 1 for axis in zip(*each, strict=True)) for name, each in indices.items()}


def _element_name(element: str) -> str:
    """``m.2.1`` as ``m[1, 0]``, which is how a result names it."""
    name, index = _parsed(element)
    return f"{name}{list(index)}" if index else name


class StanProgram:
    """A program with its data. `library` is the `bridgestan.StanModel`, and `parameters` are their names."""

    _data: dict[str, Any]

    def __init__(self, model: Any, data: Any) -> None:
        if not is_stan(model):
            raise TypeError(
                "`model` must be the path of a .stan file, or a bridgestan.StanModel; got"
                f" {type(model).__name__}."
            )
        if isinstance(model, str | os.PathLike):
            self._compile(Path(model), _as_json({} if data is None else data))
        elif data is not None:
            raise ValueError("A `bridgestan.StanModel` has its data already: leave `data` unset.")
        else:
            self.library, self._data, self._may_drop_constants = model, {}, True
        if not self.library.param_unc_num():
            raise ValueError("The Stan program has no parameter to sample.")
        self._elements = self.library.param_names(include_tp=True, include_gq=True)
        self._shapes, self.parameters = _shapes(self._elements), list(_shapes(self.library.param_names()))
        self._own = list(_shapes(self.library.param_names(include_tp=True)))
        places = {_parsed(element): place for place, element in enumerate(self._elements)}
        self._places = {
            name: np.reshape([places[name, index] for index in np.ndindex(shape)], shape)
            for name, shape in self._shapes.items()
        }
        self._drops_constants = False

    def _compile(self, path: Path, data: dict[str, Any]) -> None:
        if not os.path.isfile(path):
            raise FileNotFoundError(
                f"`model` must be the path of a .stan file; there is none at {str(path)!r}."
            )
        stanli, code = import_extra("stanli", "stan"), path.read_text("utf-8-sig", errors="replace")
        import_extra("bridgestan", "stan")
        try:
            self.library = stanli.bridgestan_model(stan_code=code, data=data, include_paths=path.parent)
        except RuntimeError as error:
            raise ValueError(f"Stan cannot use {str(path)!r} with these data:\n{error}") from None
        self._data = data
        self._may_drop_constants = bool(_DROPS_CONSTANTS.search(_COMMENTS_AND_STRINGS.sub("", code)))

    def _density(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        try:
            return self.library.log_density_gradient(point, propto=self._drops_constants)
        except RuntimeError as error:
            if _SOLVER_FAILURE.search(str(error)):
                raise
            return -np.inf, np.zeros(len(point))

    def _start(self, given: Sites) -> np.ndarray:
        """The first random point with a finite density and gradient, as in Stan."""
        reason = "the log density or its gradient is not finite"
        shape = _NUM_STARTS, self.library.param_unc_num()
        for point in np.random.default_rng(0).uniform(-_START_RADIUS, _START_RADIUS, shape):
            try:
                if given:
                    values = self.library.param_constrain(point)
                    for name, value in given.items():
                        values[self._places[name]] = value
                    point = self.library.param_unconstrain(values)
                if np.isfinite(np.append(*self.library.log_density_gradient(point))).all():
                    return point
            except RuntimeError as error:
                reason = str(error).strip()
            except ValueError as error:
                raise ValueError(
                    f"`initial_position` does not fit the parameters' shapes: {error}."
                ) from None
        raise ValueError(
            f"Stan rejected all {_NUM_STARTS} starts that were tried. Check the data and any"
            f" `initial_position`. Its last reason was: {reason}"
        )

    def _simplex_layers(self) -> Iterator[SimplexLayer]:
        """One for each variable of simplexes, or of vectors that sum to zero, with three entries or more.

        The library names no constraint. But each such vector has one coordinate fewer than entries, and its
        values at a random point show which layer gives them.
        """
        names = np.array([_parsed(element)[0] for element in self.library.param_unc_names()])
        point = np.random.default_rng(0).uniform(-1, 1, len(names))
        values = self.library.param_constrain(point)
        for name in self.parameters:
            rows, own = np.flatnonzero(names == name).astype(np.int32), values[self._places[name]].ravel()
            if not 0 < (count := len(own) - len(rows)) < len(rows) or len(rows) % count:
                continue
            for layer in Helmert(indices := rows.reshape(count, -1)), StickBreaking(indices):
                with on_host():
                    logs = centred_logs(layer.inverse(point[:, None])[indices])
                candidates = logs, special.softmax(logs, axis=1)
                if any(np.allclose(np.sort(each, axis=None), np.sort(own)) for each in candidates):
                    yield layer
                    break

    def _variables(self, names: list[str]) -> Callable[..., Sites]:
        """A traceable function of a point, and of a seed for the generated quantities' random numbers."""
        has_generated = not set(names) <= set(self._own)
        has_transformed = has_generated or not set(names) <= set(self.parameters)

        def rows(points: Any, seeds: Any) -> Iterator[np.ndarray]:
            for point, seed in zip(np.array(points, float, ndmin=2), np.ravel(seeds).tolist(), strict=True):
                row, rng = np.full(len(self._elements), np.nan), has_generated and self.library.new_rng(seed)
                # As in Stan's own output, a draw whose generated quantities fail has NaN for them.
                with contextlib.suppress(RuntimeError):
                    values = self.library.param_constrain(
                        point, include_tp=has_transformed, include_gq=has_generated, rng=rng or None
                    )
                    row[: len(values)] = values
                yield row

        def on_host(pieces: list, seeds: Any) -> Sites:
            points = np.concatenate(pieces, axis=-1)
            table = np.reshape([*rows(points, seeds)], (*np.shape(seeds), -1)).astype(points.dtype)
            return {name: table[..., self._places[name]] for name in names}

        def variables(point: Array, seed: Any = 0) -> Sites:
            shapes = {name: jax.ShapeDtypeStruct(self._shapes[name], point.dtype) for name in names}
            size = CALLBACK_BYTES // 8
            pieces = [point[first : first + size] for first in range(0, len(point), size)]
            return (
                jax.pure_callback(on_host, shapes, pieces, seed, vmap_method="broadcast_all") if names else {}
            )

        return variables

    def _log_likelihood(self, point: Array) -> Sites:
        if "log_lik" not in self._shapes:
            raise ValueError("The pointwise log likelihood must be a generated quantity named `log_lik`.")
        return self._variables(["log_lik"])(point)

    def as_model(self, initial_position: Any, var_names: Any) -> Model:
        start, kept = (
            self._start(checked_start(initial_position, self.parameters)),
            kept_names(var_names, self._shapes),
        )
        try:
            self.library.log_density_gradient(start, propto=False)
        except RuntimeError:
            # Only a library that a C++ compiler has built can keep the constants of `~`.
            self._drops_constants = True
        generated = [name for name in kept if name not in self._own]

        def given(point: Any, rng_key: Array | None) -> Sites:
            return (
                {} if rng_key is None else self._variables(generated)(point, jax.random.key_data(rng_key)[0])
            )

        data = {name: np.array(value, object) for name, value in self._data.items()}
        return Model(
            logdensity=black_box(self._density, gradient=True),
            sites=self.parameters,
            starts=[start],
            angles=(),
            names={},
            element_names=[*map(_element_name, self.library.param_unc_names())],
            draw_prior=None,
            report=self._variables([name for name in kept if name in self._own]),
            log_likelihood=self._log_likelihood,
            layers=tuple(self._simplex_layers()),
            annotations=Annotations({}, {}, {}, dict(_numeric(data))),
            summed_out=SummedOut(generated, given) if generated else None,
            unnormalised=_DROPPED if self._drops_constants and self._may_drop_constants else None,
        )


def _numeric(data: dict[str, np.ndarray]) -> Iterator[tuple[str, np.ndarray]]:
    """A data file may also hold text or tuples."""
    for name, values in data.items():
        with contextlib.suppress(TypeError, ValueError):
            yield name, values.astype(int if all(type(value) is int for value in values.flat) else float)


def sample_stan(
    rng_key: Array | int,
    model: Any,
    data: Mapping[str, Any] | str | os.PathLike | None = None,
    *,
    initial_position: Mapping[str, Any] | None = None,
    var_names: Sequence[str] | None = None,
    **keywords: Any,
) -> Result:
    """Sample a Stan program; other keywords go to `sample`. Needs ``jaxscout[stan]``, and no compiler.

    Draws are the parameters, transformed parameters and generated quantities, by name. The log evidence is
    the integral of `target`, and is NaN if Stan has dropped constants from that.

    Args:
        model: the path of a .stan file, or a `bridgestan.StanModel`.
        data: a dictionary, or the path of a JSON file.
        initial_position: constrained values for any of the parameters.
        var_names: the variables to keep; by default all.
    """
    program = StanProgram(model, data)
    return sample_model(rng_key, lambda _: program.as_model(initial_position, var_names), keywords)
