"""Reading the `warm_start` of a call."""

from typing import Any

import jax
import numpy as np

from jaxscout._atlas.chains import Tuning
from jaxscout._atlas.charts import blank_charts, set_chart
from jaxscout._atlas.reparameterisation.layers import Reparameterisation
from jaxscout._density.problem import Problem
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
    weights, means, factors, degrees_of_freedom = parameters["atlas"]
    if means.shape[1] != problem.layout.dim:
        raise ValueError(
            f"`warm_start` has {means.shape[1]} parameters, and this model has {problem.layout.dim}. Give a"
            " result with the same parameters, or leave it unset."
        )
    periods, mapping = problem.host.periods, parameters.get("reparameterisation", Reparameterisation())
    blank = blank_charts(len(means), problem.layout.dim, dtype, periods, rank_of(factors))
    charts = set_chart(blank, slice(None), wrap(means, periods), factors)
    tuning = Tuning.of(parameters)
    if not parameters.get("uses_gradient", True):
        tuning = tuning._replace(num_leapfrog_steps=0 * tuning.num_leapfrog_steps)
    points, normalised, peaks, cost = means.T, np.full(len(means), np.nan), parameters["atlas"], np.inf
    if learnt is not None and learnt.peaks is not None:
        # The evidence is only a constant here, and a result may have none.
        logdensity = learnt.logdensity - np.nan_to_num(result.log_evidence or 0)
        points, normalised = mapping.carried(cast(learnt.points.T), logdensity)
        peaks, cost = jax.tree.map(cast, learnt.peaks), learnt.cost
    return Earlier(
        charts=charts._replace(
            factored=parameters.get("factored"),
            symmetry=parameters.get("symmetry"),
            weights=weights / weights.sum(),
            degrees_of_freedom=degrees_of_freedom,
            num_used=np.int32(len(weights)),
        ),
        tuning=tuning,
        reparameterisation=mapping,
        points=charts.wrap_columns(points),
        normalised=normalised,
        peaks=peaks,
        is_trusted=not result.warnings and not (result.search and result.search.num_rungs),
        cost=cost,
        num_evaluations=result.num_evaluations,
    )
