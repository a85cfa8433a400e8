"""Plots. Each takes optional axes and returns them, and none calls `show`. Matplotlib loads on first use."""

from jaxscout.plots._chains import mode_weights, traces
from jaxscout.plots._cost import error_against_cost
from jaxscout.plots._ellipses import ellipses
from jaxscout.plots._space import contours, draws, pairs

__all__ = ["contours", "draws", "ellipses", "error_against_cost", "mode_weights", "pairs", "traces"]
