"""Making a `Result` of a run's draws and findings."""

import dataclasses
import functools

import numpy as np

from jaxscout._density.problem import Problem
from jaxscout._report.checks.verdict import FAILED, Doubt
from jaxscout._report.findings import ALIGNED, Block, Findings
from jaxscout._report.learnt import Learnt
from jaxscout._report.modes.labelling import label_draws
from jaxscout._report.result import Mode, Result

# The draws that are kept for a warm start.
_KEPT_DRAWS = 64


def caveats_of(problem: Problem) -> list[str]:
    nan_gradient, missing_operation = problem.caveats
    doubts = [Doubt.NAN_GRADIENT(name=nan_gradient)] if nan_gradient else []
    if missing_operation:
        remedy = (
            "Install that: `pip install tfp-nightly`."
            if "tfp-nightly" in missing_operation
            else "Write that part with other operations, or register it with PyTensor's `jax_funcify`."
        )
        doubts.append(Doubt.MISSING_OPERATION(reason=missing_operation, remedy=remedy))
    return doubts


def _as_modes(problem: Problem, modes: list[tuple[np.ndarray, float]]) -> list[Mode]:
    locations = np.array([location for location, _ in modes]).reshape(-1, problem.layout.dim)
    problem.constrain_in_place(locations, np.zeros(len(modes)))
    return [Mode(location, weight) for location, (_, weight) in zip(locations, modes, strict=True)]


def _learnt(problem: Problem, draws: Block, findings: Findings) -> Learnt:
    logdensity = draws.stats["logdensity"]
    some = np.linspace(0, logdensity.size - 1, min(_KEPT_DRAWS, logdensity.size)).astype(int)
    chosen = np.unravel_index(some, logdensity.shape)
    return Learnt(
        problem.box,
        draws.points[chosen],
        logdensity[chosen],
        findings.peaks,
        findings.tempering,
    )


def _angles(problem: Problem) -> dict[str, tuple[float, float]]:
    if (box := problem.box) is None or box.periods is None:
        return {}
    return {problem.names[k]: (float(box.lower[k]), float(box.upper[k])) for k in np.flatnonzero(box.periods)}


def _why_no_evidence(findings: Findings) -> str | None:
    failures = {name for name, verdict in findings.verdicts.items() if verdict.outcome == FAILED}
    if "tails" in failures:
        return "the density may have no finite integral"
    if "precision" in failures:
        return "rounding error spoils the density"
    if findings.log_evidence_se == np.inf:
        return "the fitted proposal hardly overlaps the draws"
    return None


def flat_result(problem: Problem, method: str, draws: Block, findings: Findings) -> Result:
    """Its draws and modes are within the bounds, but still flat. It takes over the arrays of `draws`."""
    meter, verdicts, learnt = problem.host.meter, findings.verdicts, _learnt(problem, draws, findings)
    seen = meter.seen
    draws.stats.pop(ALIGNED, None)
    problem.constrain_in_place(draws.points, draws.stats["logdensity"])
    return Result(
        method=method,
        draws=draws.points,
        stats=draws.stats,
        warnings=findings.warnings,
        num_evaluations=meter.num_evaluations,
        num_nan_proposals=int(draws.counts.nan_proposals),
        log_evidence=findings.log_evidence,
        log_evidence_se=findings.log_evidence_se,
        modes=None if findings.modes is None else _as_modes(problem, findings.modes),
        parameters=findings.parameters,
        search=findings.search,
        checks={name: verdict.outcome for name, verdict in verdicts.items()},
        num_failures=int(seen.num_failures),
        first_failure=f"at {problem.describe(seen.failed_points[0])}, with {seen.first_error}"
        if seen.num_failures
        else None,
        num_divergences=int(np.sum(draws.stats.get("diverging", 0))),
        _reparameterised=findings.reparameterised,
        _learnt=learnt,
        _symmetry=findings.symmetry,
        _labels_switch=findings.labels_switch,
        _leading=problem.variables,
        _angles=_angles(problem),
        _labelled=findings.labelling
        and functools.partial(
            label_draws, findings.labelling, problem.box, draws.points, draws.stats["logdensity"]
        ),
        _reasons={name: verdict.reason for name, verdict in verdicts.items() if verdict.reason},
    )._without_evidence(_why_no_evidence(findings))


def unflattened(problem: Problem, result: Result, caveats: list[str]) -> Result:
    modes = result.modes and [Mode(problem.layout.unflatten(place), weight) for place, weight in result.modes]
    return dataclasses.replace(
        result._converted(problem.layout.unflatten), modes=modes, warnings=caveats + result.warnings
    )
