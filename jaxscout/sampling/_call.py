"""One call of `sample`: warm up, draw, check and report."""

import numpy as np

from jaxscout._density.meter import describe
from jaxscout._density.problem import Problem
from jaxscout._density.staging.leading import led
from jaxscout._density.staging.rows import RowMap
from jaxscout._report.assembling import caveats_of, flat_result, unflattened
from jaxscout._report.checks.draws import check_health, tail_evaluations
from jaxscout._report.checks.precision import MOST_MEASURED
from jaxscout._report.checks.verdict import Doubt, inconclusive, mixing_remedy, warn
from jaxscout._report.findings import Block, Findings
from jaxscout._report.result import Result
from jaxscout._warmup.failures import AUDIT_EVALUATIONS
from jaxscout.sampling import _atlas_method, _kernel_method
from jaxscout.sampling._arguments import Call, run_settings
from jaxscout.sampling._checkpoint import Checkpoint, describe_run, num_probes
from jaxscout.sampling._goal import Goal
from jaxscout.sampling._memory import draws_that_fit
from jaxscout.sampling._method import Method, Settings
from jaxscout.sampling._progress import Progress
from jaxscout.sampling._run import Limits, Run


def _limits(settings: Settings, problem: Problem, sampler: Method, reported: RowMap | None) -> Limits:
    budget, least = settings.budget, sampler.num_draws
    if settings.is_open_ended:
        least = min(int(2 * budget.expected_ess / sampler.num_chains) + 1, least)
    least = int(min(least, budget.cap / sampler.num_chains))
    fitting = draws_that_fit(sampler, problem, least, 0 if reported is None else reported.row_bytes)
    # An array that grows is copied, and so needs room three times over.
    most = min(sampler.num_draws, max(fitting / 3 if settings.is_open_ended else fitting, least, 1))
    # For the checks, and for a checkpoint's probes, so that having one changes no draw.
    reserve = (
        tail_evaluations(problem.layout.dim) + num_probes(problem, budget) + 2 * problem.host.evaluator.width
    )
    if budget.cap < (needed := 10 * max(reserve, sampler.num_chains * settings.thin)):
        raise ValueError(
            f"`max_evaluations` is {budget.cap:,}, too few to begin in {problem.layout.dim} dimensions with"
            f" {sampler.num_chains} chains: give at least {needed:,}."
        )
    reserve += int(min(MOST_MEASURED, budget.cap / 50))
    return Limits(int(most), budget.cap - reserve, min(AUDIT_EVALUATIONS, budget.cap / 10))


def _shortfalls(
    settings: Settings, method: str, goal: Goal | None, limits: Limits, draws: Block
) -> list[str]:
    num_drawn = draws.points.shape[1]
    is_capped = num_drawn < limits.num_draws and not (goal and goal.has_given_up)
    doubts = []
    if settings.num_draws is not None and is_capped:
        doubts.append(
            Doubt.OUT_OF_EVALUATIONS(when=f"after {num_drawn:,} of the {settings.num_draws:,} draws")
        )
    if goal is not None and (shortfall := min(filter(None, map(goal.shortfall, draws.views)), default=None)):
        ess, names = shortfall
        remedy = "Raise `max_evaluations`." if is_capped else mixing_remedy(method)
        doubts.append(Doubt.SHORT_OF_TARGET(ess=ess, target=goal.target_ess, names=names, remedy=remedy))
    return doubts


def run_call(call: Call, problem: Problem, progress: Progress, reported: RowMap | None = None) -> Result:
    """`reported` gives the variables that an adapter will make of the draws."""
    # These come first, since the user may want to stop and mend them.
    for sentence in (caveats := caveats_of(problem)):
        warn(sentence)
    shared = [problem.mesh, problem.layout, problem.host.evaluator.traced, *(call.options or {}).values()]
    result = led(problem.mesh, shared, lambda: _run(call, problem, progress, reported))
    for sentence in result.warnings:
        warn(sentence)
    return unflattened(problem, result, caveats)


def _run(call: Call, problem: Problem, progress: Progress, reported: RowMap | None) -> Result:
    """Its draws and modes are still flat."""
    method, options, settings, meter = (
        call.method,
        call.options or {},
        run_settings(call, problem),
        problem.host.meter,
    )
    sampler: Method = (
        _atlas_method.AtlasMethod(problem, options, settings)
        if method == "atlas"
        else _kernel_method.KernelMethod(method, problem, options, settings)
    )
    limits, budget, store = _limits(settings, problem, sampler, reported), settings.budget, None
    if call.checkpoint is not None:
        description = describe_run(problem, sampler, method, options, settings)
        store = Checkpoint(call.checkpoint, problem, description, num_probes(problem, budget))
    goal = None if budget.target_ess is None else Goal(budget.target_ess, problem, reported)
    progress.follow(meter)
    run = Run(sampler, problem, store, goal if settings.is_open_ended else None, limits)
    frozen, states, draws = run.complete(progress)
    doubts, verdicts, findings, has_mixed = [], {}, Findings([], {}, {}), goal is not None and goal.was_met
    try:
        # A hopeless density overflows these sums; the checks then say so in words.
        # Nothing can stop a black box that is slow far out, so its checks keep to where its search did.
        is_direct = problem.host.evaluator.traced is None
        with np.errstate(all="ignore"), meter.within(budget.cap - num_probes(problem, budget), is_direct):
            doubts += [] if run.is_interrupted else _shortfalls(settings, method, goal, limits, draws)
            verdicts = check_health(problem, draws, method, sampler.hottest, budget.target_ess, has_mixed)
            findings = sampler.report(frozen, states, draws)
    except (Exception, KeyboardInterrupt) as error:
        run.is_interrupted |= isinstance(error, KeyboardInterrupt)
        consequence = "Check their `summary()` before you trust them."
        doubt = Doubt.UNCHECKED(step="checking them", error=describe(error), consequence=consequence)
        verdicts["the rest" if verdicts else "all"] = inconclusive("they raised an error", doubt)
    progress.show("done", meter.num_evaluations, meter.num_evaluations)
    progress.close()
    verdicts |= findings.verdicts
    doubts += [Doubt.INTERRUPTED(count=draws.points.shape[1])] * run.is_interrupted
    doubts += [sentence for verdict in verdicts.values() for sentence in verdict.warnings] + findings.warnings
    if settings.opening_cap < budget.cap and any(
        "`max_evaluations`" in sentence for sentence in findings.warnings
    ):
        doubts.append(Doubt.WARMED_UP_BEFORE(cap=settings.opening_cap))
    return flat_result(problem, method, draws, findings._replace(verdicts=verdicts, warnings=doubts))
