"""What a run must do differently to go on from the checkpoint of an earlier release.

The migrations add to such a run's description a list of what it `predates`.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxscout._storage.migrations import PREDATES, Record, from_json


def predates_angles(stored: dict[str, Any] | None) -> bool:
    """Whether that run took each of a model's angles for an ordinary parameter."""
    return "angles" in (stored or {}).get(PREDATES, ())


def predates_dtype(stored: dict[str, Any] | None) -> bool:
    """Whether that run handed its density the start's own precision."""
    return "dtype" in (stored or {}).get(PREDATES, ())


def comparable_probes(
    manifest: Record, is_model: bool, has_simplex: bool, evaluate: Callable[[np.ndarray], np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """The points at which a checkpoint knows its density, and the values there.

    A model's run from before constants were stored lacked PyMC's parameter checks, and so has a value where
    there is now none. Its draws still show if that mattered. One from before `dtype` rounded a simplex's
    small shares away, so only the half of its probes that lie near the start count.
    """
    probes, values = manifest["probes"], manifest["probe_values"]
    if has_simplex and predates_dtype(from_json(manifest["run"])):
        probes, values = probes[: len(probes) // 2], values[: len(probes) // 2]
    is_kept = np.isfinite(evaluate(probes)) if is_model and "constants" not in manifest else slice(None)
    return probes[is_kept], values[is_kept]
