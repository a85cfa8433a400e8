"""What a run must do differently to go on from the checkpoint of an earlier release.

The migrations add to such a run's description a list of what it `predates`.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxscout._density.host import HostDensity
from jaxscout._moves.chains import Chains, Parameters
from jaxscout._storage.migrations import PREDATES, from_json
from jaxscout._storage.schema import Record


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


def completed(chains: Chains, parameters: Parameters, density: HostDensity) -> Chains:
    """With the scores and the frames, which such a run's chains did not keep."""
    coordinates = parameters.coordinates
    if (chains.scores is not None) == density.has_scores and (chains.frames is None) == (
        coordinates.symmetry is None
    ):
        return chains
    points, _, frames = coordinates.enter(
        coordinates.leave(chains.points)[0], chains.logdensity, density.periods
    )
    # A cap that has been reached must not take the chains' densities away.
    with density.meter.within(np.inf):
        return parameters.chains_at(density, points, frames)
