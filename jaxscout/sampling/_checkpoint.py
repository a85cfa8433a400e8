"""Checkpoints: what a run stores, and how it knows that a file is its own."""

import contextlib
import errno
import itertools
import math
import os
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import filelock
import numpy as np
import optax

from jaxscout._density.boundary import as_traced
from jaxscout._density.host import FLOOR
from jaxscout._density.layout import named_leaves
from jaxscout._density.problem import Problem
from jaxscout._density.staging.programs import digest, is_key
from jaxscout._plan.budget import NO_BUDGET, Budget, is_cheap
from jaxscout._storage import records
from jaxscout._storage.migrations import as_json, from_json
from jaxscout._storage.older_runs import comparable_probes
from jaxscout._storage.schema import Record
from jaxscout.sampling._method import Method, Settings

_SHAPE, _BUDGET = "shape of run (num_chains, num_draws, thin)", "budget (target_ess, max_evaluations)"
_OPENING_CAP = "max_evaluations of the first call"


def num_probes(problem: Problem, budget: Budget) -> int:
    """The points at which a checkpoint knows the density."""
    return 128 if is_cheap(problem.host.evaluator.cost.operations) and budget.max_evaluations is None else 16


def _describe_option(value: Any) -> Any:
    if isinstance(value, optax.GradientTransformation):
        # An optimiser has no name, so it is known by what it does.
        factor = np.ones(1, np.float32)
        state, updates = value.init(factor), []
        for gradient in (1e-2, -1.0, 1e4):
            update, state = value.update(gradient * factor, state, factor)
            updates.append(f"{float(np.asarray(update)[0]):.4g}")
        return updates
    return value if value is None or isinstance(value, str) else np.asarray(value, float).tolist()


def describe_run(
    problem: Problem, method: Method, name: str, options: Mapping[str, Any], settings: Settings
) -> dict[str, Any]:
    """Everything but the density that decides the draws, under the name to use if it differs."""
    leaves = named_leaves(problem.layout.unflatten(problem.starts[0]))
    limits = () if problem.box is None else problem.box[:4]
    return {
        "shape of position": [[key, list(leaf.shape)] for key, leaf in leaves.items()],
        "precision": str(problem.starts.dtype),
        "method": name,
        _SHAPE: [
            int(method.num_chains),
            int(method.num_draws),
            int(settings.thin),
        ],
        "num_warmup": settings.num_warmup,
        _BUDGET: [settings.budget.target_ess, settings.budget.max_evaluations],
        "seed": settings.seed,
        "start (its `warm_start` differs)": settings.earlier
        and digest(settings.earlier.parameters.charts.means),
        "set of options": {key: _describe_option(options[key]) for key in sorted(options)},
        "set of periodic parameters": []
        if problem.periods is None
        else np.flatnonzero(problem.periods).tolist(),
        "number of integer parameters": problem.num_integers or None,
    } | (
        # An adapter chooses the start, and its model is known by its values and constants alone.
        {}
        if problem.is_model
        else {
            "model (its `args` or `bounds` differ)": [
                digest(as_traced(leaf)) for leaf in [*problem.data, *limits]
            ],
            "start": digest(problem.starts),
            "use of `prior`": problem.prior is not None and problem.prior.draws is not None,
        }
    )


def _tracers(problem: Problem) -> dict[str, Any]:
    """Other versions of these may trace one density to other constants."""
    names = ["jax", "jaxscout", *(["numpyro", "pymc", "pytensor"] if problem.is_model else [])]
    return {name: getattr(sys.modules.get(name), "__version__", None) for name in names}


def _constant_sums(problem: Problem) -> np.ndarray:
    """One number for each constant that the density reads, which rounding on another machine barely moves."""
    arrays, scalars = problem.constants
    sums = [0.0]
    for value in [*arrays, *(value for vector in scalars.values() for value in vector)]:
        if not is_key(value):
            entries = np.nan_to_num(np.real(np.ravel(value)).astype(float), posinf=0, neginf=0)
            sums.append(float((np.abs(entries) + entries / 2) @ np.linspace(1, 2, len(entries))))
    return np.unique(sums)


def _are_among(sums: np.ndarray, others: np.ndarray) -> bool:
    above = np.searchsorted(others, sums).clip(max=len(others) - 1)
    return bool(np.isclose(others[[above - 1, above]], sums, rtol=1e-6, atol=1e-12).any(axis=0).all())


def stored_description(path: Any) -> dict[str, Any] | None:
    """Of the run in the checkpoint at `path`, if there is one."""
    if not isinstance(path, str | os.PathLike) or not Path(path).is_file():
        return None
    with contextlib.closing(records.read(Path(path))) as stream:
        manifest = next(stream, {})
    return from_json(manifest["run"]) if "run" in manifest else None


def continuing(settings: Settings, stored: dict[str, Any] | None) -> Settings:
    """With the sizes that a stored run took from its budget, which a larger one must not change."""
    if stored is None:
        return settings._replace(opening_cap=settings.budget.cap)
    budget = Budget(*stored[_BUDGET])
    is_sized = {budget, settings.budget} != {NO_BUDGET} or _OPENING_CAP in stored
    return settings._replace(
        stored_chains=stored[_SHAPE][0] if is_sized else None,
        opening_cap=stored.get(_OPENING_CAP, budget.cap),
    )


def _lowered(stored: dict[str, Any], now: dict[str, Any]) -> str | None:
    """The keyword, if any, by which this call asks for less than the stored one did."""
    then, budget = Budget(*stored[_BUDGET]), Budget(*now[_BUDGET])
    if budget.cap < then.cap:
        return f"`max_evaluations`: it has {then.max_evaluations}, and this call {budget.max_evaluations}"
    if (budget.target_ess or math.inf) < (then.target_ess or 0):
        return f"`target_ess`: it has {then.target_ess}, and this call {budget.target_ess}"
    if then.target_ess is None and budget.target_ess is None and now[_SHAPE][1] < stored[_SHAPE][1]:
        return f"`num_draws`: it has {stored[_SHAPE][1]}, and this call {now[_SHAPE][1]}"
    return None


class Checkpoint:
    """A manifest, then either the latest warm-up, or the frozen sampler and every chunk drawn since."""

    def __init__(
        self, path: str | os.PathLike, problem: Problem, description: dict[str, Any], num_probes: int
    ) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"`checkpoint` must be the path of a file; got {path!r}.")
        self.path = Path(path)
        if self.path.is_dir():
            raise ValueError(f"`checkpoint` must be the path of a file, but {str(path)!r} is a directory.")
        self._problem, self._description, self._num_probes = problem, description, num_probes
        self._manifest: Record | None = None
        self._has_grown = False

    @property
    def is_extended(self) -> bool:
        """Whether this call, or an earlier one, asked the stored run to go further."""
        return self._manifest is not None and _OPENING_CAP in from_json(self._manifest["run"])

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Keep a second run from writing between this one's records. The lock dies with the process."""
        (real := self.path.resolve()).parent.mkdir(parents=True, exist_ok=True)
        lock = filelock.FileLock(real.with_name(f".{real.name}.lock"), blocking=False)
        try:
            lock.acquire()
        except filelock.Timeout:
            raise ValueError(
                f"The checkpoint {str(self.path)!r} is in use by another run: choose another path. On a file"
                f" system without locks, a job that was killed on another host leaves {lock.lock_file!r}"
                " behind: then remove that."
            ) from None
        except OSError as error:
            if error.errno not in (errno.ENOLCK, errno.ENOTSUP):  # some network file systems have no locks
                raise
        try:
            yield
        finally:
            # Removed while held, where the system allows it; filelock lets no one keep a removed file.
            with contextlib.suppress(OSError):
                os.unlink(lock.lock_file)
            lock.release()

    def _refuse(self, what: str) -> ValueError:
        return ValueError(
            f"The checkpoint {str(self.path)!r} {what}. It was left as it is: repeat the original call to"
            " resume it, or choose another path."
        )

    def require_same_density(self, points: np.ndarray, stored: np.ndarray) -> None:
        points, stored = points[: 2 * self._num_probes], stored[: 2 * self._num_probes]

        def cleaned(values: np.ndarray) -> np.ndarray:
            # Whether a density of zero comes out as NaN or as -inf can depend on the compiler.
            return np.where(np.isfinite(values) & (values > FLOOR), values, np.nan)

        def agrees(tolerance: float) -> bool:
            return np.allclose(values, cleaned(stored), rtol=tolerance, atol=tolerance, equal_nan=True)

        values = cleaned(self._problem.evaluate(points))
        if agrees(rounding := 100 * np.finfo(values.dtype).eps):
            return
        # A solver or a parallel sum may not repeat exactly. How far it strays shows in a few more tries.
        tries = [cleaned(self._problem.evaluate(points)) for _ in range(-(-16 // len(points)))]
        noise = np.nanmax(np.abs(tries - values) / (1 + np.abs(values)), initial=0)
        if not agrees(rounding + 10 * noise):
            raise self._refuse("is from another model: the log density has other values")

    def records(self) -> Iterator[Record]:
        """Check the manifest against this run, and yield what follows it."""
        if not self.path.exists():
            return
        stream = records.read(self.path)
        manifest = next(stream, {})
        if "run" not in manifest:
            raise self._refuse("holds a saved result, not a run")
        stored = from_json(manifest["run"])
        now = from_json(as_json(self._description))
        # A run may be asked to go further.
        grown = stored | {
            _BUDGET: now[_BUDGET],
            _SHAPE: [stored[_SHAPE][0], now[_SHAPE][1], stored[_SHAPE][2]],
        }
        for what, value in now.items():
            if grown.get(what) != value:
                detail = (
                    ""
                    if what.startswith(("model", "start"))
                    else f": it has {stored.get(what)}, and this call {value}"
                )
                raise self._refuse(f"is from another {what}{detail}")
        if keyword := _lowered(stored, now):
            raise self._refuse(f"is from another, larger {keyword}")
        if "constants" in manifest:
            # A far mode can change while the values around the start do not.
            then, now = manifest["constants"], _constant_sums(self._problem)
            is_comparable = from_json(manifest["tracers"]) == _tracers(self._problem)
            if is_comparable and not (_are_among(then, now) and _are_among(now, then)):
                raise self._refuse("is from another model: the log density reads other data or constants")
        self.require_same_density(
            *comparable_probes(
                manifest, self._problem.is_model, bool(self._problem.simplexes), self._problem.evaluate
            )
        )
        self._manifest, self._has_grown = manifest, grown != stored
        if self._has_grown:
            opening = {_OPENING_CAP: Budget(*stored[_BUDGET]).cap}
            self._manifest = manifest | {"run": as_json(opening | grown)}
        yield from stream

    def make_manifest(self) -> None:
        """Know the density by its values at many distances from the start."""
        if self._manifest is None:
            start = self._problem.starts[0]
            noise = np.random.default_rng(0).normal(size=(self._num_probes, len(start)))
            # Nothing can stop a black box that stalls far out.
            furthest = 1.0 if self._problem.host.evaluator.traced is None else 1e2
            probes = (start + np.geomspace(1e-3, furthest, self._num_probes)[:, None] * noise).astype(
                start.dtype
            )
            run = as_json(self._description)
            self._manifest = {
                "run": run,
                "probes": probes,
                "probe_values": self._problem.evaluate(probes),
                "constants": _constant_sums(self._problem),
                "tracers": as_json(_tracers(self._problem)),
            }

    def restart(self, *new: Record) -> None:
        assert self._manifest is not None
        records.write(self.path, [self._manifest, *new], is_locked=True)
        self._has_grown = False

    def append(self, *new: Record) -> None:
        if not self._has_grown:
            return records.append(self.path, *new)
        assert self._manifest is not None
        rest = itertools.islice(records.read(self.path), 1, None)
        records.write(self.path, itertools.chain([self._manifest], rest, new), is_locked=True)
        self._has_grown = False
