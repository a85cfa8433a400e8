"""A JAX density compiled for one shape, in batches as wide as its memory allows."""

import copy
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxscout._density.batching import BatchDensity, ValueDensity
from jaxscout._density.meter import Meter, Stall, isolating
from jaxscout._density.rounding import traced_rounding
from jaxscout._density.staging.compilation import Heat, compiled
from jaxscout._density.staging.cost import Cost
from jaxscout._density.staging.devices import device_bytes, least_of_all
from jaxscout._density.staging.interpreter import within_iterations
from jaxscout._density.staging.leading import is_leading
from jaxscout._numerics.backend import default_device, is_accelerated
from jaxscout._plan.budget import is_cheap, is_host_bound
from jaxscout.base import Array, Numeric

NO_GRADIENT = (ValueError, TypeError, NotImplementedError)

# A call costs as much as passing this many numbers, so it brings up to this many, in several batches.
_ENTRIES_PER_CALL = 2**14
# An accelerator is given this many calls at once, and holds their points and results.
_QUEUED_CALLS = 8
# A batch gets this share of a device's memory. On a CPU, more than a few hundred MB gains nothing.
_MEMORY_SHARE, _MOST_CPU_BYTES = 1 / 8, 2**28
# With this many iterations of a scan for each point of a batch, their overhead outweighs compiling again.
_LONG_SCAN, _NARROW_WIDTHS = 32, (4, 1)


def _evaluate(
    density: BatchDensity, points: Array, limits: Array, width: int, has_scores: bool, has_loops: bool
) -> Any:
    """The first ``limits[0]`` batches of `points` (d, n) give values (1, n), and any scores (d, n).

    With loops there is one batch, and this also returns what they left of ``limits[1]`` iterations.
    """

    # Joined in one array, XLA can compute the whole density again for each row.
    def parts(points: Array) -> tuple[Array, ...]:
        values, *scores = density.values_and_scores(points) if has_scores else [density.values(points)]
        return values[None], *scores

    def add_batch(index: Array, results: tuple[Array, ...]) -> tuple[Array, ...]:
        where: dict[str, Any] = {"start_index": index * width, "axis": 1, "allow_negative_indices": False}
        added = parts(jax.lax.dynamic_slice_in_dim(points, slice_size=width, **where))
        return jax.tree.map(functools.partial(jax.lax.dynamic_update_slice_in_dim, **where), results, added)

    if has_loops:
        left, results = within_iterations(parts, points, limits[1])
    elif points.shape[1] == width:
        left, results = None, parts(points)
    else:
        blank = (jnp.zeros_like(points[:1]), jnp.zeros_like(points))[: 1 + has_scores]
        left, results = None, jax.lax.fori_loop(0, limits[0], add_batch, blank)
    return density.placement.gather((results, left))


def _power_of_two_within(limit: float) -> int:
    return 2 ** (int(np.clip(limit, 1, 2**20)).bit_length() - 1)


class Executable:
    """`traced` is the same density for compiled stages. `working_bytes` are what a batch needs."""

    def __init__(
        self,
        density: BatchDensity,
        cost: Cost,
        start: np.ndarray,
        lanes: int,
        batch_size: int | None,
        wants_scores: bool,
    ) -> None:
        self.cost, self._density, self._start = cost, density, start
        self.width, self.has_scores, self.last_iterations = min(lanes, batch_size or lanes), wants_scores, 0
        self._calls: dict[tuple, Any] = {}
        self._rounding_stage = compiled(
            traced_rounding, Heat.FROZEN if is_cheap(cost.operations) else Heat.COLD
        )
        self._has_rounding = not cost.is_fragile and self._begin_rounding()
        self._least_per_call, mesh = 1, density.placement.mesh
        allowed = _MEMORY_SHARE * least_of_all(device_bytes(mesh), mesh)
        # An accelerator's compiler tries its kernels out, so even the first batch must fit.
        self.width = min(self.width, _power_of_two_within(allowed / max(cost.largest_bytes, 1)))
        try:
            self.working_bytes = self._temporary_bytes()
        except NO_GRADIENT:
            self.has_scores = False
            self.working_bytes = self._temporary_bytes()

        if default_device().platform == "cpu":
            allowed = min(allowed, _MOST_CPU_BYTES)
        most = batch_size or _power_of_two_within(self.width * allowed / max(self.working_bytes, 1))
        if most < self.width:
            self.width = most
            self.working_bytes = self._temporary_bytes()
        is_alone = mesh is None and not (cost.is_fragile or is_accelerated())
        if is_alone and cost.num_scan_steps > _LONG_SCAN * self.width:
            self._narrow_to_fuse_scans()
        kind = BatchDensity if self.has_scores else ValueDensity
        self.traced = kind(density.fn, dataclasses.replace(density.placement, width=most), density.periods)

    def _begin_rounding(self) -> bool:
        """Compile the measure of rounding error beside the run, if the density has the derivatives for it."""
        try:
            self._rounding_stage.begin(self._density, self._start)
        except NO_GRADIENT:
            return False
        return True

    @property
    def rounding(self) -> Callable[[np.ndarray], np.ndarray] | None:
        """`traced_rounding` at a point, or None if the trace does not show all of the arithmetic."""
        return self._measure_rounding if self._has_rounding else None

    def _measure_rounding(self, point: np.ndarray) -> np.ndarray:
        if (key := ("rounding", is_leading())) not in self._calls:
            self._calls[key] = self._rounding_stage.bound(self._density, self._start)
        return np.asarray(self._calls[key](self._density, point.astype(self._start.dtype)))

    def twin(self, density: BatchDensity) -> "Executable":
        """The same compiled code, for a density that differs only in its data."""
        twin = copy.copy(self)
        twin._density, twin.traced = density, self.traced._replace(fn=density.fn)
        return twin

    def drop_scores(self) -> None:
        self.traced = ValueDensity(*self.traced)

    @property
    def _points_per_call(self) -> int:
        if self.cost.is_fragile or is_accelerated():
            return self.width
        wanted = max(_ENTRIES_PER_CALL // len(self._start), self._least_per_call)
        return max(wanted // self.width, 1) * self.width

    def _call(self, has_scores: bool) -> Callable:
        if (key := (self.width, self._points_per_call, has_scores, is_leading())) not in self._calls:
            heat = Heat.WARM if is_host_bound(self.cost.operations) else Heat.HOT
            static = {"width": self.width, "has_scores": has_scores, "has_loops": self.cost.has_loops}
            points = np.zeros((len(self._start), self._points_per_call), self._start.dtype)
            stage = compiled(_evaluate, heat, tuple(static))
            self._calls[key] = stage.bound(self._density, points, np.zeros(2, np.int32), **static)
        return self._calls[key]

    def _temporary_bytes(self) -> int:
        executable: Any = self._call(self.has_scores)
        return getattr(executable.memory_analysis(), "temp_size_in_bytes", 0)

    def _has_unfused_scans(self) -> bool:
        executable: Any = self._call(self.has_scores)
        text = executable.as_text() or ""
        return text.count(" while(") > text.count("xla_cpu_small_call") + (self._points_per_call > self.width)

    def _narrow_to_fuse_scans(self) -> None:
        """XLA runs a scan as one kernel, many times faster, only if a iteration touches few enough bytes."""
        # XLA splits a batch into narrow ones faster than NumPy does.
        wide = self._least_per_call = self.width
        for width in (wide, *_NARROW_WIDTHS):
            self.width = min(width, wide)
            if not self._has_unfused_scans():
                return
        self.width = wide

    def _launch(self, meter: Meter, points: Numeric, has_scores: bool) -> Any:
        """One call, which is not waited for. None if the meter refuses it."""
        (dim, total), room = points.shape, self._points_per_call
        count = -(-total // self.width)
        if not meter.charge(count * self.width):
            return None
        padded = np.empty((dim, room), self._start.dtype)
        # Padding repeats a real point, which the density is known to be asked for anyway.
        padded[:, :total], padded[:, total : count * self.width] = points, points[:, -1:]
        return self._call(has_scores)(
            self._density, padded, np.array([count, meter.max_iterations], np.int32)
        )

    def _fill(self, meter: Meter, points: Numeric, rows: Numeric) -> None:
        """All its calls are queued before the host waits."""
        step = self._points_per_call
        parts = [slice(start, start + step) for start in range(0, points.shape[1], step)]
        outputs = [self._launch(meter, points[:, part], len(rows) > 1) for part in parts]
        for part, output in zip(parts, jax.device_get(outputs) if len(parts) > 1 else outputs, strict=True):
            if output is None:
                continue
            results, left = output
            if self.cost.has_loops:
                self.last_iterations = meter.max_iterations - int(np.asarray(left))
                if self.last_iterations >= meter.max_iterations:
                    raise Stall(f"its loops took over {meter.max_iterations:,} iterations")
            for into, result in zip((rows[:1, part], rows[1:, part]), results, strict=False):
                into[:] = np.asarray(result)[:, : into.shape[1]]

    def __call__(self, meter: Meter, points: Numeric, rows: Numeric) -> None:
        """Fill in `rows`: one of values, and any of scores."""
        # A failure to compile must not pass for a failure at these points.
        self._call(has_scores=len(rows) > 1)
        step = self._points_per_call * (_QUEUED_CALLS if is_accelerated() and not self.cost.is_fragile else 1)
        for start in range(0, points.shape[1], step):
            part = points[:, start : start + step], rows[:, start : start + step]
            if self.cost.is_fragile:
                isolating(functools.partial(self._fill, meter), *part, meter)
            else:
                self._fill(meter, *part)
