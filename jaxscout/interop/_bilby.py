"""The sampler that bilby finds by its entry point, for ``bilby.run_sampler(sampler="jaxscout")``."""

import contextlib
import dataclasses
import inspect
import multiprocessing
import os
from typing import Any, ClassVar

import numpy as np
from bilby.core.likelihood import _safe_likelihood_call
from bilby.core.sampler.base_sampler import Sampler
from bilby.core.utils import logger, random

from jaxscout._density.black_box import black_box
from jaxscout.interop._likelihood import sample_likelihood
from jaxscout.interop._priors import read_priors
from jaxscout.sampling._sample import sample

_PASSED_ON = (
    *("options", "num_chains", "num_warmup", "num_draws", "thin", "target_ess", "max_evaluations"),
    *("checkpoint", "progress", "warm_start"),
)


@dataclasses.dataclass(frozen=True)
class _Likelihood:
    """It goes to each worker of a pool."""

    likelihood: Any
    use_ratio: bool

    def __call__(self, values: dict[str, Any]) -> float:
        plain = {name: np.asarray(value).item() for name, value in values.items()}
        return float(_safe_likelihood_call(self.likelihood, plain, self.use_ratio))


class Jaxscout(Sampler):
    """It takes `seed`, `npool` or a `pool`, and the keywords of `sample` that size and save a run.

    Any warnings are in the log, and in the result's ``meta_data["jaxscout"]`` with the modes' weights.
    """

    sampler_name, sampling_seed_key = "jaxscout", "seed"
    default_kwargs: ClassVar[dict[str, Any]] = {"seed": None, "pool": None} | {
        name: inspect.signature(sample).parameters[name].default for name in _PASSED_ON
    }

    def run_sampler(self) -> Any:
        keywords = {name: self.kwargs[name] for name in _PASSED_ON}
        seed, pool = self.kwargs["seed"], self.kwargs["pool"]
        if seed is None:
            # A checkpoint resumes only under the seed that began it.
            seed = int(random.rng.integers(2**63)) if keywords["checkpoint"] is None else 0
        with contextlib.ExitStack() as stack:
            if pool is None and (self.npool or 1) > 1:
                pool = stack.enter_context(multiprocessing.Pool(self.npool))
            box = black_box(_Likelihood(self.likelihood, bool(self.use_ratio)), pool=pool)
            run = sample_likelihood(seed, box, self.priors, **keywords)
        for sentence in run.warnings:
            logger.warning(sentence)
        draws = {name: run.draws[name].ravel() for name in self.search_parameter_keys}
        log_prior = sum(part.batched(draws) for part in read_priors(self.priors)[0])
        # bilby stores its keywords with the result, as text.
        self.kwargs.update(
            pool=None,
            warm_start=None,
            checkpoint=keywords["checkpoint"] and os.fspath(keywords["checkpoint"]),
        )
        result = self.result
        result.samples = np.column_stack([*draws.values()])
        result.log_prior_evaluations = log_prior
        result.log_likelihood_evaluations = run.stats["logdensity"].ravel() - log_prior
        result.log_evidence, result.log_evidence_err = run.log_evidence, run.log_evidence_se
        result.num_likelihood_evaluations = run.num_evaluations
        weights = [mode.weight for mode in run.modes or []]
        result.meta_data = (result.meta_data or {}) | {
            "jaxscout": {"warnings": run.warnings, "mode_weights": weights}
        }
        return result
