"""Reading the `warm_start` of a call."""

from typing import Any

import jax
import numpy as np

from jaxscout._density.problem import Problem
from jaxscout._mixture.charts import Charts, blank_charts, set_chart
from jaxscout._moves.chains import Parameters, Tuning, first_tuning
from jaxscout._moves.coordinates import Coordinates
from jaxscout._numerics.arrays import wrap
from jaxscout._numerics.backend import on_host
from jaxscout._numerics.factors import rank_of
from jaxscout._report.result import Result
from jaxscout._warmup.state import Earlier


def check_warm_start(result: Any, method: str) -> None:
    if not isinstance(result, Result):
        raise TypeError(
            "`warm_start` must be a jaxscout.Result, as `sample` or `Result.load` gives; got"
            f" {type(result).__name__}."
        )
    if method != "atlas" or "atlas" not in result.parameters:
        raise ValueError(
            "`warm_start` is for the default method, and needs the atlas of one of its results; this run is"
            f" by {method!r}, and that by {result.method!r}. Leave it unset."
        )


@on_host()
def earlier_of(result: Result, problem: Problem) -> Earlier:
    """In this run's precision. In a result of an earlier release, the charts stand for draws and peaks."""
    dtype, learnt = problem.starts.dtype, result._learnt

    def cast(leaf: Any) -> np.ndarray:
        return np.asarray(leaf, dtype if np.result_type(leaf).kind == "f" else None)

    parameters = jax.tree.map(cast, result.parameters)
    means = parameters["atlas"].means
    if means.shape[1] != problem.layout.dim:
        raise ValueError(
            f"`warm_start` has {means.shape[1]} parameters, and this model has {problem.layout.dim}. Give a"
            " result with the same parameters, or leave it unset."
        )
    periods, coordinates = problem.host.periods, Coordinates.of(parameters)

    def as_charts(weights: np.ndarray, means: np.ndarray, factors: Any, tails: np.ndarray) -> Charts:
        blank = blank_charts(len(means), problem.layout.dim, dtype, periods, rank_of(factors))
        charts = set_chart(blank, slice(None), wrap(means, periods), factors)
        return charts._replace(
            weights=weights / weights.sum(), degrees_of_freedom=tails, num_used=np.int32(len(means))
        )

    charts = peaks = as_charts(*parameters["atlas"])
    points = charts.means.T
    if learnt is not None and learnt.peaks is not None:
        peaks = as_charts(*jax.tree.map(cast, learnt.peaks))
        points = charts.wrap_columns(coordinates.enter(cast(learnt.points.T), learnt.logdensity, periods)[0])
    if not problem.host.has_scores:
        # Such a run only climbs from the peaks, in its own coordinates.
        return Earlier(
            Parameters(charts),
            first_tuning(dtype),
            peaks._replace(means=coordinates.leave(peaks.means.T)[0].T),
            points,
        )
    tuning = Tuning.of(parameters) if parameters.get("uses_gradient", True) else first_tuning(dtype)
    tuning = tuning._replace(block_evaluations=tuning.block_evaluations if "factored" in parameters else None)
    return Earlier(Parameters(charts, coordinates, parameters.get("factored")), tuning, peaks, points)
