"""What an atlas run says beyond its draws: modes, evidence, and doubts about the search."""

import jax
import numpy as np

from jaxscout._plan import AtlasPlan
from jaxscout._problem.problem import Problem
from jaxscout._report.evidence import bridge
from jaxscout._report.findings import Block, Findings
from jaxscout._report.modes.listing import list_modes
from jaxscout._report.warnings.search import check_search
from jaxscout.adaptation._warmup import Frozen
from jaxscout.kernels._atlas.charts import log_t_constant

_MIN_WEIGHT = 1e-4


def report_atlas(problem: Problem, plan: AtlasPlan, frozen: Frozen, draws: Block) -> Findings:
    survey, charts = frozen.survey, frozen.charts
    log_evidence, standard_error = bridge(*draws.log_weights)
    log_evidence -= float(log_t_constant(np.asarray(charts.degrees_of_freedom), problem.layout.dim))
    groups = list_modes(problem.evaluate, survey, charts, draws.points)
    # The survey's masses are lower bounds, so their sum needs a margin to stand in for the evidence.
    total = log_evidence if np.isfinite(standard_error) else np.logaddexp.reduce(survey.log_masses) + 2
    atlas = jax.tree.map(lambda leaf: leaf[: charts.num_used] if leaf.ndim else leaf, charts.atlas)
    return Findings(
        warnings=check_search(plan.survey, survey, groups, total, bool(frozen.is_cut_short)),
        parameters={"atlas": atlas, **frozen.tuning._asdict()}
        | ({} if charts.periods is None else {"periods": charts.periods}),
        log_evidence=log_evidence,
        log_evidence_se=standard_error,
        modes=[(group.location, group.weight) for group in groups if group.weight >= _MIN_WEIGHT],
    )
