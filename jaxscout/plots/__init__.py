"""Plots. Each takes optional axes and returns them, and none calls `show`. Matplotlib loads on first use."""

from jaxscout.plots._chains import traces
from jaxscout.plots._corner import pairs
from jaxscout.plots._cost import error_against_cost
from jaxscout.plots._ellipses import ellipses
from jaxscout.plots._ranks import calibration, ranks
from jaxscout.plots._space import contours, draws
from jaxscout.plots._weights import mode_weights

__all__ = [
    "calibration",
    "contours",
    "draws",
    "ellipses",
    "error_against_cost",
    "mode_weights",
    "pairs",
    "ranks",
    "traces",
]
