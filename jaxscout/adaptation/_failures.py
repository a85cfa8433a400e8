"""Where a solver raises or stalls: keeping the search away from there, and making sure that no mass is."""

from typing import Any

import numpy as np

from jaxscout._problem.host import HostDensity
from jaxscout.adaptation._charting.state import Charting
from jaxscout.base import Numeric
from jaxscout.kernels._atlas import mixture
from jaxscout.kernels._noise import noise

_DISTANCES = 2.0 ** np.arange(-3, 10)
# The search stays where loops take no more than this share of the turns that a chain's proposal may.
_SEARCH_TURNS = 1 / 8
_NUM_TRIED, _NUM_FOLLOWED, _HALVINGS = 256, 4, 6
# In log density, below the lowest chain's: an edge this low cuts off too little mass for a run to show.
_NEGLIGIBLE = 2.0


def _fails(density: HostDensity, points: Numeric) -> tuple[bool, np.ndarray]:
    before = density.meter.num_failures
    values = density.values_and_scores(points)[0] if density.has_scores else density.values(points)
    return density.meter.num_failures > before, values


def probe_reach(density: HostDensity, homes: np.ndarray) -> np.ndarray:
    """A box (2, d): how far each axis leads from the start, in doubling steps, before the density fails."""
    meter, home = density.meter, homes[:, 0]
    rays = np.concatenate([-np.eye(len(home)), np.eye(len(home))], axis=1).astype(home.dtype)
    reach, most = np.full(rays.shape[1], np.inf), meter.max_turns
    meter.max_turns = int(most * _SEARCH_TURNS)
    for distance in _DISTANCES.astype(home.dtype):
        if len(open_rays := np.flatnonzero(reach == np.inf)):
            has_failed, values = _fails(density, home[:, None] + distance * rays[:, open_rays])
            reach[open_rays[has_failed & np.isnan(values)]] = distance / 2
    meter.max_turns = most
    below, above = reach.reshape(2, -1)
    return np.stack([homes.min(axis=1) - below, homes.max(axis=1) + above])


def failure_near_mass(rng: Any, density: HostDensity, charting: Charting) -> Numeric | None:
    """A point that fails, beside one where the density is high enough to matter. The meter has its error."""
    charts, chains = charting.charts, charting.chains
    tried = mixture.draw(
        charts,
        *noise(rng, len(chains.points), mixture.NUM_EXTRA_UNIFORMS, (_NUM_TRIED,), chains.points.dtype),
    )[0]
    has_failed, values = _fails(density, tried)
    tried = tried[:, has_failed & np.isnan(values)]
    terms = mixture.log_terms(charts, tried) if tried.size else np.zeros((1, 0))
    for index in np.argsort(-terms.max(axis=0))[:_NUM_FOLLOWED]:
        inside, outside, height = charts.means[terms[:, index].argmax()], tried[:, index], np.inf
        for _ in range(_HALVINGS):
            middle = (inside + outside) / 2
            has_failed, values = _fails(density, middle[:, None])
            inside, outside, height = (inside, middle, height) if has_failed else (middle, outside, values[0])
        if (
            height > np.quantile(chains.logdensity, 0.01) - _NEGLIGIBLE
            and _fails(density, outside[:, None])[0]
        ):
            return outside
    return None
