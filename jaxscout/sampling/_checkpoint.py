"""Checkpoints: what a run stores, and how it knows that a file is its own."""

import contextlib
import os
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
import optax

from jaxscout._problem.identity import digest
from jaxscout._problem.layout import named_leaves
from jaxscout._problem.problem import Problem
from jaxscout._storage import records as _records
from jaxscout._storage.migrations import Record
from jaxscout.sampling._method import Method, Settings

_NUM_PROBES = 128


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
    return {
        "shape of position": [[key, list(leaf.shape)] for key, leaf in leaves.items()],
        "precision": str(problem.starts.dtype),
        "method": name,
        "shape of run (num_chains, num_draws, thin)": [
            int(method.num_chains),
            int(method.num_draws),
            int(settings.thin),
        ],
        "num_warmup": settings.num_warmup,
        "seed": settings.seed,
        "set of options": {key: _describe_option(options[key]) for key in sorted(options)},
        "model (its `args` or `bounds` differ)": [
            digest(np.asarray(leaf)) for leaf in jax.tree.leaves(problem.density.fn)
        ],
        "start": digest(problem.starts),
    }


class Checkpoint:
    """A manifest, then either the latest warm-up, or the frozen sampler and every chunk drawn since."""

    def __init__(self, path: str | os.PathLike, problem: Problem, description: dict[str, Any]) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"`checkpoint` must be the path of a file; got {path!r}.")
        self.path = Path(path)
        if self.path.is_dir():
            raise ValueError(f"`checkpoint` must be the path of a file, but {str(path)!r} is a directory.")
        self._problem, self._description = problem, description
        self._manifest: Record | None = None

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Keep a second run from writing between this one's records. The lock dies with the process."""
        self.path.parent.mkdir(parents=True, exist_ok=True)
        if sys.platform == "win32":
            yield
            return
        import fcntl

        lock_path = self.path.with_name(f".{self.path.name}.lock")
        with lock_path.open("w") as lock:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise ValueError(
                    f"The checkpoint {str(self.path)!r} is in use by another run: choose another path."
                ) from None
            except OSError:
                pass  # some network file systems have no locks
            try:
                yield
            finally:
                lock_path.unlink(missing_ok=True)

    def _refuse(self, what: str) -> ValueError:
        return ValueError(
            f"The checkpoint {str(self.path)!r} {what}. It was left as it is: repeat the original call to"
            " resume it, or choose another path."
        )

    def require_same_density(self, points: np.ndarray, stored: np.ndarray) -> None:
        values = self._problem.evaluate(points)
        tolerance = 100 * np.finfo(values.dtype).eps
        if not np.allclose(values, stored, rtol=tolerance, atol=tolerance, equal_nan=True):
            raise self._refuse("is from another model: the log density has other values")

    def records(self) -> Iterator[Record]:
        """Check the manifest against this run, and yield what follows it."""
        if not self.path.exists():
            return
        records = _records.read(self.path)
        manifest = next(records, {})
        if "run" not in manifest:
            raise self._refuse("holds a saved result, not a run")
        stored = _records.from_json(manifest["run"])
        for what, value in _records.from_json(_records.as_json(self._description)).items():
            if stored[what] != value:
                detail = (
                    ""
                    if what.startswith(("model", "start"))
                    else f": it has {stored[what]}, and this call {value}"
                )
                raise self._refuse(f"is from another {what}{detail}")
        self.require_same_density(manifest["probes"], manifest["probe_values"])
        self._manifest = manifest
        yield from records

    def make_manifest(self) -> None:
        """Know the density by its values at many distances from the start."""
        if self._manifest is None:
            start = self._problem.starts[0]
            noise = np.random.default_rng(0).normal(size=(_NUM_PROBES, len(start)))
            probes = (start + np.geomspace(1e-3, 1e2, _NUM_PROBES)[:, None] * noise).astype(start.dtype)
            run = _records.as_json(self._description)
            self._manifest = {"run": run, "probes": probes, "probe_values": self._problem.evaluate(probes)}

    def restart(self, record: Record) -> None:
        assert self._manifest is not None
        _records.write(self.path, [self._manifest, record])

    def append(self, record: Record) -> None:
        _records.append(self.path, record)
