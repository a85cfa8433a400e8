"""Our own methods, as `sample` runs them."""

import warnings
from typing import Any

import numpy as np

from jaxscout._numerics import validate
from jaxscout._report.result import Result
from jaxscout.base import SamplingWarning
from jaxscout.benchmark._sampler import Output, Prepared, Sampler
from jaxscout.benchmark._task import Task
from jaxscout.sampling._arguments import METHODS

# About what the peers' default sizes give on an easy target.
_TARGET_ESS = 2000
_SIZES = ("target_ess", "max_evaluations", "num_draws")
_OF_THE_PROBLEM = ("args", "bounds", "periodic", "prior", "var_names", "warm_start", "mesh", "dtype")


def method(name: str = "atlas", **keywords: Any) -> Sampler:
    """A method of `sample`, with keywords that go before those given to `compare`.

    If neither sets `target_ess`, `max_evaluations` or `num_draws`, it gets ``target_ess=2000``. For the
    fuller search of a call with no keywords, give ``target_ess=None``. Its checks and its report are inside
    its time.
    """
    validate.one_of("name", name, METHODS)

    def prepare(task: Task) -> Prepared:
        chosen = {**task.keywords, **keywords}
        if not any(size in chosen for size in _SIZES):
            chosen["target_ess"] = _TARGET_ESS

        def run(seed: int) -> Result:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", SamplingWarning)
                return task.sample(seed, method=name, progress=False, **chosen)

        def finish(result: Result) -> Output:
            return Output(
                task.rows_of(result.draws, 2),
                result.num_evaluations,
                log_evidence=np.nan if result.log_evidence is None else result.log_evidence,
                warnings=tuple(result.warnings),
                logdensity=result.stats["logdensity"],
            )

        shown = [
            f"{key}={value}"
            for key, value in chosen.items()
            if key not in _OF_THE_PROBLEM and value is not None
        ]
        return Prepared(run, f"jaxscout.sample({', '.join([f'method={name!r}', *shown])})", finish)

    return Sampler(name, prepare)
