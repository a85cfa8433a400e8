"""What an atlas run says beyond its draws: modes, evidence, and doubts about the search."""

import jax
import numpy as np

from jaxscout._density.layout import list_variables
from jaxscout._density.problem import Problem
from jaxscout._map.density import linearised
from jaxscout._map.layers import Reparameterisation
from jaxscout._map.stein import Tails
from jaxscout._mixture.charts import log_constant, used
from jaxscout._mixture.distribution import NUM_EXTRA_UNIFORMS, draw
from jaxscout._mixture.factored import evaluations_of, propose_blocks, standing
from jaxscout._numerics.noise import noise
from jaxscout._plan.charting import STUCK_EXCESS
from jaxscout._plan.checks import MIN_MODE_WEIGHT, NEGLIGIBLE_DIFFERENCE
from jaxscout._plan.sizes import AtlasPlan
from jaxscout._report.checks.divergences import check_divergences
from jaxscout._report.checks.search import (
    check_annealing,
    check_failures,
    check_high_point,
    check_ladder,
    check_modes,
    check_survey,
)
from jaxscout._report.checks.verdict import INCONCLUSIVE, Doubt, Verdict, failed, inconclusive, passed
from jaxscout._report.evidence import bridge, ladder_bridges
from jaxscout._report.findings import Block, Findings, Search
from jaxscout._report.modes.copies import Copies, Listed, labels_switch, under_symmetry
from jaxscout._report.modes.labelling import Labelling
from jaxscout._report.modes.listing import WEIGHED_DRAWS, Group, list_modes, some_draws
from jaxscout._symmetry.group import log_order
from jaxscout._tempering.bridging import works
from jaxscout._warmup.frozen import Frozen, States

_BRIDGE_EVALUATIONS = 2**14
# A log evidence with a larger error than this is measured again, by so many annealings each way, which may
# add this share to the run's evaluations.
_LARGEST_ERROR, _NUM_ANNEALED, _ANNEALING_SHARE = 0.3, 64, 0.2


def describe_reparameterisation(reparameterisation: Reparameterisation, names: list[str]) -> str | None:
    """A scalar, such as a common mean, is named only where no array is mapped."""
    latents, hubs = reparameterisation.latents, reparameterisation.hubs
    if not len(hubs):
        return f"{list_variables(names, latents)} decorrelated" if len(latents) else None
    in_arrays = [index for index in latents if names[index].endswith("]")]
    return f"{list_variables(names, np.array(in_arrays or latents))} scaled by {list_variables(names, hubs)}"


def _factored_evidence(problem: Problem, frozen: Frozen, draws: Block) -> tuple[float, float]:
    """Its standard error first, by a bridge to the factored proposal."""
    (_, coordinates, factored, _), num_chains = frozen.parameters, len(draws.points)
    allowed = min(_BRIDGE_EVALUATIONS, problem.host.meter.room / 2)
    if factored is None or (count := int(allowed) // evaluations_of(factored, 1) // num_chains) < 1:
        return np.inf, np.nan
    steps = np.unique(np.linspace(0, draws.points.shape[1] - 1, count).astype(int))
    columns, periods = draws.points[:, steps].reshape(-1, problem.layout.dim).T, problem.host.periods
    points, logdensity, _ = coordinates.enter(columns, draws.stats["logdensity"][:, steps].ravel(), periods)
    rng, log_weights, symmetry = np.random.default_rng(0), [], coordinates.symmetry
    for part in np.array_split(np.arange(len(logdensity)), len(logdensity) // 256 + 1):
        frames = symmetry and symmetry.random(rng.random((len(symmetry.levels), len(part))))
        density = coordinates.density(problem.host, frames)
        with problem.host.meter.off_the_record():
            now = standing(density, factored, points[:, part])
            moved, heights, _ = propose_blocks(rng, density, factored, now, 1)
        is_inside = np.isfinite(heights) & coordinates.allows(moved.points, periods)
        log_weights.append(
            [logdensity[part] - now.log_proposal, np.where(is_inside, heights - moved.log_proposal, -np.inf)]
        )
    log_ratio, error = bridge(*np.concatenate(log_weights, axis=1).reshape(2, num_chains, -1))
    return error, log_ratio + log_order(symmetry)


def _annealed_evidence(problem: Problem, frozen: Frozen, draws: Block) -> tuple[float, float]:
    """Its standard error first, by a bridge between annealings from the atlas and from the draws."""
    (charts, coordinates), meter, rng = frozen.parameters[:2], problem.host.meter, np.random.default_rng(0)
    allowed = min(_ANNEALING_SHARE * meter.num_evaluations, meter.room / 2)
    if (num_stages := int(allowed) // (2 * _NUM_ANNEALED * int(frozen.tuning.num_leapfrog_steps))) < 2:
        return np.inf, np.nan
    some = np.unravel_index(
        np.linspace(0, draws.stats["logdensity"].size - 1, _NUM_ANNEALED).astype(int), draws.points.shape[:2]
    )
    points = coordinates.enter(draws.points[some].T, draws.stats["logdensity"][some], problem.host.periods)[0]
    drawn, is_exact, is_cut = draw(
        charts, *noise(rng, len(points), NUM_EXTRA_UNIFORMS, points.shape[1:], points.dtype)
    )
    with meter.off_the_record():
        back, forth = (
            works(rng, problem.host, frozen.parameters, frozen.tuning, num_stages, start, start is drawn)
            for start in (points, drawn)
        )
    log_ratio, error = bridge(
        back[:, None], np.where(is_exact, np.where(is_cut, -np.inf, forth), np.nan)[:, None]
    )
    return error, log_ratio - float(log_constant(charts)) + log_order(coordinates.symmetry)


def _tails_verdict(problem: Problem, tails: Tails) -> Verdict:
    if tails.coordinate is None:
        return inconclusive(tails.reason) if tails.reason else passed()
    return failed(Doubt.HIDDEN_TAIL(name=problem.names[tails.coordinate], end=tails.end))


def _modes(
    problem: Problem, frozen: Frozen, groups: list[Group], ceiling: float, draws: Block
) -> tuple[Labelling, Listed, str | None, bool]:
    """Also returns any symmetry in words, and whether it relabels separate modes exactly."""
    (charts, coordinates), found = frozen.parameters[:2], frozen.survey.found
    points, logdensity = some_draws(draws, WEIGHED_DRAWS)
    labelling = Labelling(
        used(charts), coordinates, [each for each in groups if each.weight >= MIN_MODE_WEIGHT], ceiling
    )
    if not problem.num_integers:
        with problem.host.meter.off_the_record():
            labelling = labelling.without_backgrounds(problem.host, points, logdensity)
    if found is None or not (groups := labelling.groups):
        return labelling, [(group.location, group.weight) for group in labelling.groups], None, False
    some = points, labelling.group_of(points, logdensity)
    blank = Copies(
        found.symmetry, coordinates.reparameterisation.base, charts.periods, points[:, :0], points[:, :0]
    )
    copies, listed, words = under_symmetry(found, blank, coordinates.symmetry, groups, some, problem.names)
    is_exact = found.unevenness <= NEGLIGIBLE_DIFFERENCE
    return labelling._replace(copies=copies), listed, words, bool(is_exact and labels_switch(copies, *some))


def report_atlas(
    problem: Problem,
    plan: AtlasPlan,
    frozen: Frozen,
    states: States,
    draws: Block,
    tails: Tails | None = None,
) -> Findings:
    """`tails` are what the check of a learnt map found."""
    survey, tempering, sums = frozen.survey, frozen.tempering, states.sums
    charts, coordinates, factored, integers = frozen.parameters
    has_trajectories = problem.host.has_scores or problem.has_partial_scores
    constant, peaks = float(log_constant(charts)) - log_order(coordinates.symmetry), survey.peaks
    ceiling = np.inf
    if tempering is None or sums is None:
        log_ratio, error = bridge(*draws.log_weights)
        log_evidence, num_rungs, round_trips = log_ratio - constant, 0, 0
        is_listed = True
        if factored is not None:
            error, log_evidence = min((error, log_evidence), _factored_evidence(problem, frozen, draws))
            # Regions with a few modes in each block have far more than the survey could list.
            is_listed = not survey.is_full(plan.survey)
            ceiling = np.inf if is_listed else log_evidence + constant + STUCK_EXCESS
        if not error < _LARGEST_ERROR and problem.host.has_scores:
            error, log_evidence = min((error, log_evidence), _annealed_evidence(problem, frozen, draws))
        groups = list_modes(problem.evaluate, peaks, charts, coordinates, draws, ceiling)
        verdicts = {
            "search": check_survey(plan.survey, survey, groups)
            if is_listed
            else inconclusive("the modes are too many to list")
        }
    else:
        bridges = sums, tempering.log_ratio_guesses, int(tempering.num_families)
        log_evidence, error = ladder_bridges(*bridges, slice(-1))
        log_ratio, ratio_error = ladder_bridges(*bridges, slice(-1, None))
        num_rungs, round_trips = len(sums.swap_rates), int(sums.round_trips.sum())
        by_atlas = log_ratio - constant
        ceiling = (by_atlas if ratio_error < 1 else log_evidence) + constant + STUCK_EXCESS
        groups = list_modes(problem.evaluate, peaks, charts, coordinates, draws, ceiling)
        verdicts = {
            "ladder": check_ladder(round_trips, log_evidence - by_atlas, float(np.hypot(error, ratio_error)))
        }
        # Both rest on the ladder's draws. Where the atlas covers most, its one bridge is the more exact.
        error, log_evidence = min((error, log_evidence), (ratio_error, by_atlas))
    labelling, listed, symmetry, is_switching = _modes(problem, frozen, groups, ceiling, draws)
    has_several = tempering is None and sum(group.weight >= MIN_MODE_WEIGHT for group in groups) > 1
    annealed = check_annealing(frozen.cross_check, log_evidence, error, tempering is None, has_several)
    if not problem.host.has_scores and frozen.cross_check.log_evidence_se >= 1 and not annealed.warnings:
        # It was the only search, so what it lost, the atlas lacks too.
        reason = "annealing's particles stopped mixing"
        annealed = inconclusive(reason, *[Doubt.NO_SECOND_OPINION(reason=reason)] * has_several)
        error = max(error, float(frozen.cross_check.log_evidence_se) * has_several)
    if integers is not None and not error < _LARGEST_ERROR:
        check = frozen.cross_check
        error, log_evidence = min(
            (error, log_evidence), (float(check.log_evidence_se), float(check.log_evidence))
        )
    verdicts |= {
        "second opinion": annealed,
        "mode weights": check_modes(peaks, groups, log_evidence, error, bool(frozen.is_cut_short)),
        "highest point": check_high_point(problem, draws, (charts, coordinates), float(survey.examined)),
    }
    if has_trajectories and tempering is None:
        verdicts["divergences"] = check_divergences(problem, draws, int(frozen.tuning.num_local_moves))
    if tails is not None:
        verdicts["hidden tails"] = _tails_verdict(problem, tails)
    if problem.host.evaluator.cost.is_fragile:
        verdicts["failures"] = check_failures(
            problem, linearised(charts, lambda points: coordinates.leave(points)[0])
        )
    atlas = jax.tree.map(lambda leaf: leaf[: charts.num_used] if leaf.ndim else leaf, charts.atlas)
    mapping = coordinates.reparameterisation
    optional = {
        "periods": charts.periods,
        "reparameterisation": mapping if mapping.layers else None,
        "symmetry": coordinates.symmetry,
        "factored": factored,
        "integers": integers,
        "uses_gradient": None if has_trajectories else False,
    }
    search = Search(
        num_waves=int(survey.num_waves),
        num_scouts=int(survey.num_scouts),
        num_peaks=len(peaks.heights),
        expected_discoveries=float(survey.expected_discoveries()) if survey.num_waves else np.nan,
        annealed_log_evidence=float(frozen.cross_check.log_evidence),
        annealed_log_evidence_se=float(frozen.cross_check.log_evidence_se),
        uncharted_share=np.nan if annealed.outcome == INCONCLUSIVE else float(frozen.cross_check.missing),
        num_rungs=num_rungs,
        num_round_trips=round_trips,
        unlisted_weight=max(1 - sum(weight for _, weight in listed), 0.0),
    )
    return Findings(
        warnings=[Doubt.SEARCH_CUT_SHORT()] * bool(survey.is_cut),
        verdicts=verdicts,
        parameters={
            "atlas": atlas,
            **frozen.tuning.as_keywords,
            **{name: part for name, part in optional.items() if part is not None},
        },
        log_evidence=log_evidence,
        log_evidence_se=error,
        modes=listed,
        search=search,
        labelling=labelling,
        symmetry=symmetry,
        labels_switch=is_switching,
        reparameterised=describe_reparameterisation(mapping, problem.names),
        peaks=used(peaks.as_charts()).atlas,
        tempering=tempering
        and {
            "ladder": tempering.ladder,
            "num_leapfrog_steps": tempering.num_leapfrog_steps,
            "atlas": atlas if tempering.has_jumps else None,
        },
    )
