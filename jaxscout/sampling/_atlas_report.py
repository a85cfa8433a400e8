"""What an atlas run says beyond its draws: modes, evidence, and doubts about the survey."""

import numpy as np

from jaxscout.adaptation._fit import log_t_constant
from jaxscout.adaptation._peaks import KEPT_LOG_MASS, Survey
from jaxscout.adaptation._survey import FEW_FINDERS, MAX_WAVES
from jaxscout.kernels._charts import Charts
from jaxscout.sampling._evidence import bridge
from jaxscout.sampling._method import Block, Findings
from jaxscout.sampling._modes import group_nodes, likeliest_chart
from jaxscout.sampling._problem import Problem

_WEIGHED_DRAWS = 2**16
_MIN_WEIGHT = 1e-4
_SEARCH_MORE = "Raise options={'effort': ...}, or start near any mode that you know of."


def _mode_weights(
    charts: Charts, chart_labels: np.ndarray, points: np.ndarray, num_labels: int
) -> np.ndarray:
    if len(set(chart_labels)) == 1:
        return (np.arange(num_labels) == chart_labels[0]).astype(float)
    stride = max(points.shape[0] * points.shape[1] // _WEIGHED_DRAWS, 1)
    columns = np.ascontiguousarray(points[:, ::stride].reshape(-1, points.shape[2]).T)
    return (
        np.bincount(chart_labels[likeliest_chart(charts, columns)], minlength=num_labels) / columns.shape[1]
    )


def _survey_warnings(
    survey: Survey, members: list[np.ndarray], weights: np.ndarray, log_evidence: float
) -> list[str]:
    """`members` are the surveyed peaks of each mode."""
    modes = [(peaks, weight) for peaks, weight in zip(members, weights, strict=True) if len(peaks)]
    found_last = any(
        survey.found_in_wave[peaks].min() >= MAX_WAVES - 1 and weight > 1e-3 for peaks, weight in modes
    )
    is_full = survey.charts.num_used >= len(survey.heights) // 2 and len(modes) > len(survey.heights) // 4
    warnings = []
    if found_last or (is_full and survey.log_masses[: survey.charts.num_used].min() > log_evidence - 9):
        warnings.append(
            "The survey was unfinished: it was still finding modes at its end, so some may be missing."
            f" {_SEARCH_MORE}"
        )
    rare = [
        weight
        for peaks, weight in modes
        if weight > 0.01
        and survey.num_finders[peaks].sum() <= FEW_FINDERS
        and survey.found_in_wave[peaks].min() > 0
    ]
    if rare and len(modes) > 1 and survey.num_waves >= MAX_WAVES:
        warnings.append(
            f"A mode with {max(rare):.0%} of the mass was found by very few scouts, so others like it may"
            f" have been missed. {_SEARCH_MORE}"
        )
    # The survey's masses are lower bounds, so a mode far below its own has lost chains that cannot return.
    for peaks, weight in modes:
        at_least = np.exp(min(float(survey.log_masses[peaks].max()) - log_evidence, 0.0))
        if at_least > 0.02 and weight < at_least / 4:
            warnings.append(
                f"The chains mix poorly between modes: one holds {weight:.1%} of the draws, but seems to have"
                f" at least {at_least:.0%} of the mass. Distrust the weights, and raise options={{'effort':"
                " ...}."
            )
            break
    return warnings


def _location(survey: Survey, peaks: np.ndarray) -> np.ndarray:
    """The highest of the heavy peaks. The very highest may be in a neck, and the heaviest span a valley."""
    heavy = peaks[survey.log_masses[peaks] >= survey.log_masses[peaks].max() - 1.5]
    return np.asarray(survey.peaks[heavy[np.argmax(survey.heights[heavy])]])


def report(problem: Problem, survey: Survey, charts: Charts, draws: Block) -> Findings:
    log_evidence, standard_error = bridge(*draws.log_weights)
    log_evidence -= float(log_t_constant(np.asarray(charts.degrees_of_freedom), problem.layout.dim))

    kept = np.flatnonzero(survey.log_masses > survey.log_masses.max() + KEPT_LOG_MASS)
    nodes = np.concatenate([survey.peaks[kept], charts.means[: charts.num_used]])
    whiteners = np.concatenate([survey.charts.whiteners[kept], charts.whiteners[: charts.num_used]])
    labels = group_nodes(
        problem.evaluate, nodes, whiteners, np.append(survey.is_summit[kept], np.zeros(charts.num_used, bool))
    )
    all_weights = _mode_weights(charts, labels[len(kept) :], draws.points, len(nodes))

    tops = np.array(sorted(set(labels), key=lambda label: -all_weights[label]))
    members = [kept[labels[: len(kept)] == top] for top in tops]
    modes = [
        (_location(survey, peaks) if len(peaks) else nodes[top], float(all_weights[top]))
        for top, peaks in zip(tops, members, strict=True)
        if all_weights[top] >= _MIN_WEIGHT
    ]
    is_known = np.isfinite(standard_error)
    total = log_evidence if is_known else np.logaddexp.reduce(survey.log_masses) + 2
    return Findings(
        _survey_warnings(survey, members, all_weights[tops], total), {}, log_evidence, standard_error, modes
    )
