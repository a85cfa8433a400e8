"""Whether mass was missed: by the search, by the chains, or behind the failures of a solver."""

import numpy as np

from jaxscout._density.problem import Problem
from jaxscout._mixture.charts import Charts
from jaxscout._mixture.distribution import log_mixture
from jaxscout._mixture.growth import jump_ceiling
from jaxscout._moves.coordinates import Coordinates
from jaxscout._plan.checks import (
    MAX_FAILING_SHARE,
    MIN_DRAWS,
    MIN_ESS,
    NEGLIGIBLE_DIFFERENCE,
    NOTABLE_SHARE,
    SURE_MISS,
    UNSEEN_DROP,
)
from jaxscout._plan.search import CLEAR_DIFFERENCE, MAX_WAVES
from jaxscout._plan.sizes import SurveyPlan
from jaxscout._plan.tempering import GAP_ERRORS, LARGEST_ANNEALING_ERROR, MAX_MISSING
from jaxscout._report.checks.verdict import Doubt, Verdict, failed, inconclusive, passed
from jaxscout._report.findings import Block
from jaxscout._report.modes.listing import Group
from jaxscout._search.annealing import CrossCheck
from jaxscout._search.peaks import Peaks
from jaxscout._search.survey import Survey
from jaxscout._warmup.failures import failing_share, trace_edges


def check_survey(plan: SurveyPlan, survey: Survey, groups: list[Group]) -> Verdict:
    """With no ladder. By Good and Turing, the modes found once weigh about as much as those not found."""
    peaks = survey.peaks
    found = [group for group in groups if len(group.slots) and peaks.found_in_wave[group.slots].min() > 0]
    # Scouts that stall on the slopes of one mode end apart, so only a summit can count its finders.
    summits = [group for group in found if peaks.is_summit[group.slots].any()]
    unseen = sum(group.weight for group in summits if peaks.num_finders[group.slots].sum() <= 1)
    if unseen > NOTABLE_SHARE:
        return failed(Doubt.UNSEEN_MODES(share=unseen))
    is_mode = np.isin(
        np.arange(len(peaks.heights)),
        [group.slots[0] for group in groups if len(group.slots) and group.weight > NOTABLE_SHARE],
    )
    log_ratio = float(survey.narrowness(is_mode))
    if log_ratio > np.log(SURE_MISS * max(float(survey.num_evaluations), 1)):
        return failed(Doubt.NARROW_MODES(decades=log_ratio / np.log(10)))
    latest = [
        group for group in found if peaks.found_in_wave[group.slots].min() >= max(survey.num_waves, MAX_WAVES)
    ]
    is_still_finding = sum(group.weight for group in latest) > NOTABLE_SHARE / 10
    is_out_of_room = peaks.fill(plan) and len(found) > plan.capacity // 4
    if is_still_finding or is_out_of_room:
        return failed(Doubt.UNFINISHED_SURVEY())
    return inconclusive("`max_evaluations` cut it short") if survey.is_cut else passed()


def check_ladder(round_trips: int, difference: float, error: float) -> Verdict:
    """`difference` is between the log evidence down the ladder and that by the atlas."""
    if round_trips < MIN_ESS:
        return inconclusive("too few round trips", Doubt.FEW_ROUND_TRIPS(count=round_trips))
    if abs(difference) > max(GAP_ERRORS * error, NEGLIGIBLE_DIFFERENCE):
        return failed(Doubt.LADDER_DISAGREES(difference=abs(difference)))
    return passed() if np.isfinite(error) else inconclusive("the draws give no evidence to compare with")


def check_annealing(
    check: CrossCheck, log_evidence: float, error: float, is_uncharted_lost: bool, hints_at_modes: bool
) -> Verdict:
    """What `is_uncharted_lost` has no ladder to sample it."""
    if check.least_log_evidence - log_evidence > error + NEGLIGIBLE_DIFFERENCE:
        return failed(Doubt.EVIDENCE_GAP(gap=check.log_evidence - log_evidence))
    if is_uncharted_lost and check.missing > MAX_MISSING:
        return failed(Doubt.UNCHARTED(share=check.missing))
    if np.isnan(check.log_evidence):
        return inconclusive("too costly to run at this `effort`")
    if check.has_reached(log_evidence):
        if not check.log_evidence_se < LARGEST_ANNEALING_ERROR:
            return inconclusive("annealing was too noisy to tell")
        return passed() if np.isfinite(error) else inconclusive("the draws give no evidence to compare with")
    reason = "annealing never reached the target"
    if np.isfinite(check.log_evidence):
        reason = f"annealing ended {log_evidence - check.log_evidence:.3g} short of the log evidence"
    return inconclusive(reason, *[Doubt.NO_SECOND_OPINION(reason=reason)] * hints_at_modes)


def check_modes(
    peaks: Peaks, groups: list[Group], log_evidence: float, error: float, is_cut_short: bool
) -> Verdict:
    unsettled = [Doubt.UNSETTLED()] * is_cut_short
    # The survey's masses are lower bounds, so their sum needs a margin to stand in for the evidence,
    total = log_evidence if np.isfinite(error) else np.logaddexp.reduce(peaks.log_masses) + 2
    # and a mode far below its own has lost chains that cannot return.
    for group in groups:
        at_least = np.exp(min(float(peaks.log_masses[group.slots].max(initial=-np.inf)) - total, 0.0))
        if at_least > 0.02 and group.weight < at_least / 4:
            return failed(Doubt.STARVED_MODE(weight=group.weight, mass=at_least), *unsettled)
    return inconclusive("warm-up was cut short", *unsettled) if unsettled else passed()


def check_failures(problem: Problem, charts: Charts) -> Verdict:
    meter, seen = problem.host.meter, problem.host.meter.seen
    if not seen.num_failures:
        return passed()
    facts = {"count": int(seen.num_failures), "error": str(seen.first_error)}
    with meter.sparing(0), meter.off_the_record():
        edges = trace_edges(problem.host, charts, seen.failed_points.T)
        share = failing_share(problem.host, problem.prior)
    if meter.is_exhausted:
        warning = Doubt.FAILURES(**facts, where="and `max_evaluations` left no room to see where")
        return inconclusive("no evaluations were left", warning)
    # A density that rises toward the edge is taken to go on rising for as far again.
    drops = edges.centre_heights - edges.heights - np.fmax(edges.rises, 0)
    if (drops < UNSEEN_DROP).any():
        point = problem.describe(edges.outside[:, np.nanargmin(drops)])
        return failed(Doubt.FAILURES(**facts, where=f"some of them beside the mass, as at {point}"))
    if share > MAX_FAILING_SHARE:
        return failed(Doubt.FAILURES(**facts, where=f"and fails over {share:.0%} of the prior"))
    return passed()


def check_high_point(
    problem: Problem,
    draws: Block,
    atlas: tuple[Charts, Coordinates] | None = None,
    examined: float = -np.inf,
) -> Verdict:
    """A point passes if the `atlas` covers it, or if a chart was fitted from one as high, at `examined`.

    With no atlas, it may stand as high as a mode would. Under a Gaussian, the log density peaks one
    variance above its mean; the allowance is twice that.
    """
    seen, heights = problem.host.meter.seen, draws.stats["logdensity"]
    excess, point = float(seen.highest - heights.max()), seen.highest_point
    if excess < CLEAR_DIFFERENCE or seen.highest < examined + CLEAR_DIFFERENCE:
        return passed()
    if atlas is None:
        is_covered = excess < CLEAR_DIFFERENCE + 2 * heights.var()
    else:
        charts, coordinates = atlas
        points, logdensity, _ = coordinates.enter(
            np.column_stack([point, draws.points[:, -1].T]),
            np.append(seen.highest, heights[:, -1]),
            charts.periods,
        )
        log_weights = logdensity - log_mixture(charts, points)
        # A funnel's neck is high only until it is reparameterised.
        is_low = logdensity[0] < logdensity[1:].max() + CLEAR_DIFFERENCE
        is_covered = is_low or log_weights[0] < jump_ceiling(log_weights[1:])
    if is_covered:
        return passed()
    if heights.shape[1] < MIN_DRAWS:
        return inconclusive("too few draws")
    return failed(Doubt.HIGH_POINT(excess=excess, point=problem.describe(point)))
