"""Which charts local moves pass between, on the host."""

import numpy as np
from scipy import sparse

from jaxscout._atlas.charts import Charts
from jaxscout._atlas.mixture import log_terms
from jaxscout._numerics.arrays import logsumexp
from jaxscout._plan.checks import LEAST_OVERLAP


def chart_regions(charts: Charts, points: np.ndarray) -> np.ndarray:
    """A label for each used chart. Two are in one region if they share many of the draws."""
    # Responsibilities sharpen with dimension, even between two charts of one mode.
    terms = min(1, 3 / len(points) ** 0.5) * log_terms(charts, points)
    shares = np.nan_to_num(np.exp((terms - logsumexp(terms)).clip(-40)))
    overlaps = shares @ shares.T
    # One that has no draw is known to touch nothing.
    masses = np.maximum(overlaps.sum(axis=1), 1)
    return sparse.csgraph.connected_components(
        overlaps > LEAST_OVERLAP * np.minimum.outer(masses, masses), directed=False
    )[1]
