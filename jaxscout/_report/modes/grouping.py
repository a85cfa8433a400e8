"""Grouping charts into modes: two belong together unless the draws thin out between them.

The draws, not the density, decide. So a hollow shell or a curved ridge is one mode, and no path is needed.
"""

import numpy as np

# Two equal Gaussians share this much of their draws when the density between them falls by a factor of 5.
_LEAST_OVERLAP = 0.025


def group_charts(responsibilities: np.ndarray) -> np.ndarray:
    """Label each chart with the heaviest of its mode, from its share (k, n) of each of some draws."""
    overlaps = (responsibilities @ responsibilities.T).astype(float)
    masses, labels = overlaps.sum(axis=1), np.arange(len(overlaps))
    np.fill_diagonal(overlaps, 0)
    while True:
        # A group counts as its heaviest chart: a long ridge is no harder to join, and a sliver is no bridge.
        ties = overlaps / np.maximum(np.minimum.outer(masses, masses), 1e-300)
        candidates = np.where(ties > _LEAST_OVERLAP, overlaps, 0)
        if not candidates.any():
            return labels
        light, heavy = sorted(
            np.unravel_index(candidates.argmax(), ties.shape), key=lambda chart: masses[chart]
        )
        labels[labels == light] = heavy
        overlaps[heavy] = overlaps[:, heavy] = overlaps[heavy] + overlaps[light]
        overlaps[light] = overlaps[:, light] = overlaps[heavy, heavy] = 0
