"""Is the default right? Only the number of draws is set, and every run starts at zero."""

import warnings
from typing import Any

import jax
import numpy as np

import jaxscout
from benchmarks import common
from benchmarks.records import measure
from jaxscout import diagnostics, targets

MAX_ERROR, MAX_WEIGHT_ERROR, MAX_EVIDENCE_ERROR = 0.05, 0.01, 0.03


def sample_from_zero(seed: int, target: targets.Target, **keywords: Any) -> jaxscout.Result:
    keywords = keywords or common.long_run(target.dim) | {"dtype": "float32"}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxscout.SamplingWarning)
        return jaxscout.sample(seed, target.logdensity_fn, np.zeros(target.dim), progress=False, **keywords)


def judge(seed: int, target: targets.Target, reference_draws: int = 2**20, **keywords: Any) -> dict[str, Any]:
    result = sample_from_zero(seed, target, **keywords)
    reference = diagnostics.exact_reference(jax.random.key(seed), target, reference_draws)
    errors = np.abs(diagnostics.standardized_errors(result.draws, reference))
    absolute = errors * np.sqrt(reference.expectations * (1 - reference.expectations))
    return {
        "error": errors.max(),
        "weight_error": absolute[reference.thresholds.size :].max(initial=0),
        "evidence_error": result.log_evidence - target.log_evidence,
        "evidence_se": result.log_evidence_se,
        "modes": len(result.modes),
        "warned": result.warnings,
        "result": result,
    }


def is_right(run: dict[str, Any]) -> bool:
    return (
        run["error"] < MAX_ERROR
        and run["weight_error"] < MAX_WEIGHT_ERROR
        and abs(run["evidence_error"]) < MAX_EVIDENCE_ERROR
    )


def miss_row(width_ratio: float, count: int) -> dict[str, Any]:
    """A mode is missed if it gets under half of its weight."""
    missed_dims, outcomes = [], []
    for index in range(count):
        target = targets.gaussian_mixture((2, 4, 8, 16, 32)[index % 5], 6, 1000 + index, width_ratio)
        result = sample_from_zero(index, target)
        reference = diagnostics.exact_reference(jax.random.key(index), target, 2**16)
        errors = diagnostics.standardized_errors(result.draws[:, ::10], reference)[-6:]
        shares = reference.expectations[-6:]
        is_missed = bool((errors * np.sqrt(shares * (1 - shares)) < -shares / 2).any())
        outcomes.append((is_missed, bool(result.warnings)))
        missed_dims += [target.dim] * is_missed
    return {
        "width ratio": width_ratio,
        "mixtures": count,
        "missed, with a warning": outcomes.count((True, True)),
        "missed, silently": outcomes.count((True, False)),
        "warned, none missed": outcomes.count((False, True)),
        "misses by dimension": ", ".join(
            f"{missed_dims.count(dim)} in {dim}" for dim in sorted(set(missed_dims))
        ),
    }


def main() -> None:
    arguments = common.parse(__doc__, ["misses"])
    measure(
        arguments,
        "misses",
        common.cells(lambda ratio: miss_row(ratio, 1 if arguments.quick else 50), (1.5, 3)),
    )


if __name__ == "__main__":
    main()
