"""Doubts about the atlas's warm-up: whether it found every mode, and whether the chains reach them."""

import numpy as np

from jaxscout._plan import SurveyPlan
from jaxscout._report.modes.listing import Group
from jaxscout._report.warnings.texts import Doubt
from jaxscout.adaptation._survey.state import Survey
from jaxscout.adaptation._survey.waves import FEW_FINDERS


def check_search(
    plan: SurveyPlan, survey: Survey, groups: list[Group], log_evidence: float, is_cut_short: bool
) -> list[str]:
    modes = [(group.peaks, group.weight) for group in groups if len(group.peaks)]
    found_last = any(
        survey.found_in_wave[peaks].min() >= plan.max_waves - 1 and weight > 1e-3 for peaks, weight in modes
    )
    is_full = survey.charts.num_used >= len(survey.heights) // 2 and len(modes) > len(survey.heights) // 4
    warnings = []
    if found_last or (is_full and survey.log_masses[: survey.charts.num_used].min() > log_evidence - 9):
        warnings.append(Doubt.UNFINISHED_SURVEY())
    rare = [
        weight
        for peaks, weight in modes
        if weight > 0.01
        and survey.num_finders[peaks].sum() <= FEW_FINDERS
        and survey.found_in_wave[peaks].min() > 0
    ]
    if rare and len(modes) > 1 and survey.num_waves >= plan.max_waves:
        warnings.append(Doubt.RARE_MODE(weight=max(rare)))
    # The survey's masses are lower bounds, so a mode far below its own has lost chains that cannot return.
    for peaks, weight in modes:
        at_least = np.exp(min(float(survey.log_masses[peaks].max()) - log_evidence, 0.0))
        if at_least > 0.02 and weight < at_least / 4:
            warnings.append(Doubt.STARVED_MODE(weight=weight, mass=at_least))
            break
    return warnings + [Doubt.UNSETTLED()] * is_cut_short
