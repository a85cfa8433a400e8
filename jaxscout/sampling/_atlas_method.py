"""The default behind `sample`: warm-up stage by stage on the host, and then blocks of the frozen kernel."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxscout._density.problem import Problem
from jaxscout._density.staging.devices import device_bytes, host_bytes, resident, to_host
from jaxscout._map.layers import Reparameterisation
from jaxscout._map.stein import Tails, examine_tails
from jaxscout._moves.chains import Chains, Parameters
from jaxscout._moves.coordinates import Coordinates
from jaxscout._moves.sweep import Sweep, draws_per_block
from jaxscout._numerics import validate
from jaxscout._numerics.backend import Steps, is_accelerated, on_host
from jaxscout._numerics.noise import Stream
from jaxscout._plan.budget import (
    DEVICE_WIDTH,
    NO_BUDGET,
    REVIEWS,
    is_worth_compiling,
    power_of_two,
    run_shape,
)
from jaxscout._plan.charting import BLOCK, LEAST_COST
from jaxscout._plan.checks import MIN_DRAWS, MIN_ESS
from jaxscout._plan.search import SEARCH_RADIUS
from jaxscout._plan.sizes import AtlasPlan, at_width, plan_atlas
from jaxscout._report.atlas import report_atlas
from jaxscout._report.checks.divergences import diverges_often
from jaxscout._report.findings import ALIGNED, Block, Counts, Findings
from jaxscout._storage.older_runs import completed
from jaxscout._tempering.ladder import LadderKernel, LadderSums, Row, Rungs, blank_sums, sweep_ladder
from jaxscout._warmup.charting import for_device, launch_sweep
from jaxscout._warmup.failures import begin
from jaxscout._warmup.frozen import Frozen, States, first_rungs_of, freeze, reliance_on_ladder
from jaxscout._warmup.policy import due_stage, in_context, run_stage
from jaxscout._warmup.state import Context, Warmup
from jaxscout._warmup.thawing import may_thaw, mend_the_map, thaw
from jaxscout.sampling._method import Drawing, Outlook, Settings

OPTIONS = ("search_radius", "effort")

# The last of a long run's draws are enough for the evidence.
_EVIDENCE_DRAWS = 2**17
_REVIEWED_CHAINS, _REVIEWED_DRAWS = 128, 2**13
# The least and the most draws at which a map is checked for a hidden tail. Each costs an evaluation.
_EXAMINED_DRAWS = 1000, 4000


def read_options(options: Mapping[str, Any]) -> tuple[Any, float]:
    """The search's radius and the effort."""
    radius = options.get("search_radius", SEARCH_RADIUS)
    validate.positive(search_radius=radius)
    return radius, options.get("effort", 1.0)


class AtlasMethod:
    size_options = "`num_chains`, options={'effort': ...}"
    hottest = 1.0

    def __init__(self, problem: Problem, options: Mapping[str, Any], settings: Settings) -> None:
        radius, self._effort = read_options(options)
        self._problem, self._settings, self._meter = problem, settings, problem.host.meter
        self._resident: Frozen | None = None
        # What the last review found, which the report need not find again.
        self._tails: Tails | None = None
        plan, budget = self._plan(), settings.budget
        is_long = is_worth_compiling(LEAST_COST * budget.expected_ess, plan.num_sampling)
        radius, coordinates = (
            np.asarray(radius, problem.starts.dtype),
            Coordinates(Reparameterisation(problem.simplexes)),
        )
        self._first = Context(
            problem, settings.seed, budget, plan, radius, settings.earlier, coordinates, is_long
        )
        given = settings.given_chains, settings.num_draws
        self.num_chains, self.num_draws = run_shape(
            budget, given, (plan.num_chains, plan.num_draws), plan.width
        )
        self.block_size = draws_per_block(settings.thin)
        self.reviews = tuple(count + -count % self.block_size for count in REVIEWS)

    def _device_width(self) -> int:
        """The chains that fill an accelerator, under a target. The default's shapes are wide already."""
        problem, evaluator = self._problem, self._problem.host.evaluator
        if not is_accelerated() or evaluator.cost.is_fragile or self._settings.budget.target_ess is None:
            return 1
        # Each chain has a few blocks on the device, and on the host the draws of a slow run, with copies.
        room = min(device_bytes(problem.mesh) / (16 * BLOCK), host_bytes() / REVIEWS[-1])
        return min(evaluator.width, power_of_two(room / problem.starts[0].nbytes, 1, DEVICE_WIDTH))

    def _plan(self) -> AtlasPlan:
        host, settings = self._problem.host, self._settings
        plan = plan_atlas(
            self._problem.layout.dim,
            self._effort,
            budget=settings.budget,
            operations=host.evaluator.cost.operations,
            num_chains=settings.num_chains,
            has_scores=host.has_scores,
            num_integers=self._problem.num_integers,
        )
        if (width := self._device_width()) > 1:
            plan = at_width(plan, width)
        if settings.num_warmup is None:
            return plan
        # One round always runs: it is what places the chains.
        max_rounds = max(-(-settings.num_warmup // BLOCK), 1)
        return dataclasses.replace(plan, charting=dataclasses.replace(plan.charting, max_rounds=max_rounds))

    def working_bytes(self) -> tuple[int, int]:
        dim, plan, itemsize = self._problem.layout.dim, self._first.plan, self._problem.starts.itemsize
        charts = (10 * plan.survey.capacity + 40) * dim * (plan.survey.rank or dim)
        columns = 30 * plan.survey.num_scouts + 4 * BLOCK * max(plan.charting.num_chains, self.num_chains)
        return charts * itemsize, columns * (dim + 2) * itemsize

    @on_host()
    def start(self) -> Warmup:
        return begin(self._first)

    @on_host()
    def outlook(self, warmup: Warmup) -> Outlook | None:
        """How long warm-up will take cannot be known."""
        stage = due_stage(in_context(self._first, warmup), warmup)
        return stage and Outlook(stage.name, self._meter.num_evaluations, None)

    @on_host()
    def warm_up(self, warmup: Warmup) -> Warmup:
        stage = due_stage(context := in_context(self._first, warmup), warmup)
        return warmup if stage is None else run_stage(stage, context, warmup)

    @on_host()
    def freeze(self, warmup: Warmup) -> tuple[Frozen, States, Counts]:
        context, count, charting = in_context(self._first, warmup), self.num_chains, warmup.atlas
        frozen = freeze(context, warmup, is_limited=self._settings.num_warmup is not None)
        # The device may still hold the kernel that a review discarded.
        self._resident = None
        if warmup.ladder is None:
            num_distinct = len(charting.chains.logdensity)
            states = States(charting.chains.take(np.arange(count) % num_distinct))
        else:
            states, num_distinct = (
                States(rungs=first_rungs_of(warmup.ladder, count)),
                warmup.ladder.seeds.points.shape[2],
            )
        with self._meter.within(0.9 * context.budget.cap):
            if count > num_distinct and self.evaluations(frozen, 0, BLOCK) < self._meter.room / 2:
                # Copies of one chain must part before their draws count.
                states = to_host(self._launch(Stream.SPREAD, frozen, states, 0, BLOCK, 1)[0])
        if states.rungs is not None:
            num_rungs, num_ladders = states.rungs.is_fresh.shape
            states = states._replace(sums=blank_sums(num_rungs, num_ladders, float))
        return (
            frozen,
            states,
            Counts(infinite_proposals=int(charting.is_infinite or warmup.survey.is_infinite)),
        )

    def _drawing_context(self, frozen: Frozen, num_steps: int) -> Context:
        """After so many steps, a run may have proved longer than its warm-up foretold."""
        spent = self.num_chains * frozen.evaluations(self._problem.host.has_scores, 0, num_steps)
        # A ladder's batches are so wide that the host costs it little.
        is_long = frozen.tempering is None and (frozen.is_long or is_worth_compiling(spent, self.num_chains))
        return self._first._replace(is_long=bool(is_long), coordinates=frozen.parameters.coordinates)

    def _on_devices(self, context: Context, frozen: Frozen) -> Frozen:
        """On an accelerator, the parameters and any ladder are copied once."""
        if not (context.compiles and is_accelerated()):
            return frozen
        if self._resident is None:
            tempering, mesh = frozen.tempering, self._problem.mesh
            self._resident = frozen._replace(
                parameters=resident(for_device(context, frozen.parameters), mesh),
                tempering=tempering and tempering._replace(ladder=resident(tempering.ladder, mesh)),
            )
        return self._resident

    def _launch(
        self, stream: Stream, frozen: Frozen, states: States, first: int, count: int, thin: int
    ) -> tuple[States, Any]:
        context = self._drawing_context(frozen, first * thin)
        frozen, path = self._on_devices(context, frozen), (stream, first, int(frozen.num_thaws))
        if (tempering := frozen.tempering) is None:
            assert states.chains is not None
            steps = Steps(first * thin % int(frozen.tuning.local_every), count, thin)
            chains = completed(states.chains, frozen.parameters, self._problem.host)
            swept = launch_sweep(context, path, frozen.parameters, frozen.tuning, chains, steps)
            return States(swept.chains), swept
        inner, outer = frozen.parameters.coordinates.split()
        jumps = Parameters(frozen.parameters.charts, outer) if tempering.has_jumps else None
        kernel = LadderKernel(tempering.ladder, jumps, tempering.log_ratio_guesses, inner)
        cost, each = (
            tempering.evaluations(self.num_chains, count * thin),
            thin * int(tempering.steps_per_draw),
        )
        runner = context.runner(cost)._replace(density=context.host.for_many_values())
        arguments = kernel, tempering.num_leapfrog_steps, states.rungs, Steps(first * each % 2, count, each)
        swept = runner.launch(sweep_ladder, path, *arguments, cost, draws_per_block(thin))
        return States(rungs=swept[0]), swept

    def evaluations(self, frozen: Frozen, first: int, count: int) -> int:
        thin = self._settings.thin
        if frozen.tempering is not None:
            return frozen.tempering.evaluations(self.num_chains, count * thin)
        width = (
            1 if self._drawing_context(frozen, first * thin).compiles else self._problem.host.evaluator.width
        )
        each = frozen.evaluations(self._problem.host.has_scores, first * thin, count * thin)
        return -(-self.num_chains // width) * width * each

    @on_host()
    def review(self, frozen: Frozen, points: np.ndarray, stats: dict[str, np.ndarray]) -> Warmup | None:
        context = self._first._replace(coordinates=frozen.parameters.coordinates)
        if self._settings.num_warmup is not None or not may_thaw(context, frozen, points.shape[1]):
            return None
        stride = max(stats["logdensity"][:_REVIEWED_CHAINS].size // _REVIEWED_DRAWS, 1)
        some, steps = (slice(_REVIEWED_CHAINS), slice(stride - 1, None, stride)), stride * self._settings.thin
        diverges = diverges_often(stats["diverging"], int(frozen.tuning.num_local_moves))
        with self._meter.within(0.7 * context.budget.cap):
            return thaw(context, frozen, points[some], stats["logdensity"][some], steps, diverges)

    def _examined(self, frozen: Frozen, points: np.ndarray) -> Tails | None:
        mapping, symmetry = frozen.parameters.coordinates
        if not len(mapping.learnt.children) or frozen.tempering is not None or points.shape[1] < MIN_DRAWS:
            return None
        if symmetry is not None:
            return Tails(reason="a symmetry folds the density")
        count = np.clip(self._settings.budget.expected_ess, *_EXAMINED_DRAWS)
        with self._meter.within(self._settings.budget.cap), self._meter.off_the_record():
            return examine_tails(self._problem.host, mapping, points, count)

    @on_host()
    def last_review(self, frozen: Frozen, points: np.ndarray, stats: dict[str, np.ndarray]) -> Warmup | None:
        """Divergences may become significant only among all the draws that a target takes."""
        context = self._first._replace(coordinates=frozen.parameters.coordinates)
        may_go_back = self._settings.num_warmup is None and may_thaw(context, frozen, points.shape[1])
        if may_go_back and context.budget.target_ess is not None:
            diverges = diverges_often(stats["diverging"], int(frozen.tuning.num_local_moves))
            if diverges and (warmup := self.review(frozen, points, stats)):
                return warmup
        self._tails = self._examined(frozen, points)
        if not may_go_back or self._tails is None or self._tails.coordinate is None:
            return None
        some = (
            slice(_REVIEWED_CHAINS),
            slice(-max(_REVIEWED_DRAWS // min(len(points), _REVIEWED_CHAINS), 2), None),
        )
        with self._meter.within(0.7 * context.budget.cap):
            warmup = mend_the_map(context, frozen, points[some], stats["logdensity"][some])
        self._tails = self._tails if warmup is None else None
        return warmup

    def may_stop(self, frozen: Frozen, states: States) -> bool:
        """A round trip brings about one independent choice of mode, which an effective sample size can
        overstate.
        """
        needed = max(MIN_ESS, self._settings.budget.expected_ess * reliance_on_ladder(frozen.cross_check))
        return states.sums is None or states.sums.round_trips.sum() >= needed

    @on_host()
    def draw(self, frozen: Frozen, states: States, first: int, count: int) -> Drawing:
        states, swept = self._launch(Stream.DRAWS, frozen, states, first, count, self._settings.thin)
        # Only a run of a fixed length knows which draws are its last.
        is_fixed = self._settings.budget == NO_BUDGET
        skipped = max(self.num_draws - max(_EVIDENCE_DRAWS // self.num_chains, 1) - first, 0) * is_fixed

        def finish(before: States) -> tuple[States, Block]:
            ended, coordinates = to_host(swept), frozen.parameters.coordinates
            if frozen.tempering is None:
                return States(ended.chains), atlas_block(ended, coordinates, count, slice(skipped, None))
            return _ladder_block(ended, before, coordinates.split()[0], count, self.num_chains)

        return Drawing(states, finish)

    @on_host()
    def report(self, frozen: Frozen, states: States, draws: Block) -> Findings:
        return report_atlas(
            self._problem,
            self._first.plan,
            frozen,
            states,
            draws,
            self._tails or self._examined(frozen, draws.points),
        )

    def stored_forms(self) -> tuple[Any, Any, Any]:
        return Warmup, Frozen, States


@on_host()
def _as_draws(coordinates: Coordinates, chains: Chains) -> tuple[np.ndarray, np.ndarray]:
    """The density's own points (chain, draw, d) and log densities, from chains along a leading axis."""
    if not coordinates.reparameterisation.layers and chains.frames is None:
        return chains.points.transpose(2, 0, 1), chains.logdensity.T
    points, frames = (None if rows is None else np.hstack(rows) for rows in (chains.points, chains.frames))
    points, log_jacobian = coordinates.leave(points, frames)
    shape = chains.logdensity.shape
    return points.reshape(-1, *shape).T, (chains.logdensity - log_jacobian.reshape(shape)).T


def atlas_block(swept: Sweep, coordinates: Coordinates, count: int, weighed: slice) -> Block:
    """Of a sweep's first `count` draws. The evidence will rest on those that are `weighed`."""
    trace = jax.tree.map(lambda rows: rows[:count], swept.trace)
    points, logdensity = _as_draws(coordinates, chains := trace.chains)
    stats = {
        "logdensity": logdensity,
        "is_accepted": trace.is_accepted.T,
        "is_nan": trace.is_nan.T,
        "diverging": trace.is_divergent.T,
    }
    if chains.frames is not None:
        stats[ALIGNED] = _as_draws(coordinates, chains._replace(frames=None))[0]
    log_weights = np.stack(
        [(chains.logdensity[weighed] - chains.log_atlas[weighed]).T, trace.jump_log_weight[weighed].T]
    )
    return Block(
        points, stats, log_weights, Counts(int(swept.num_nan_steps.sum()), int(swept.tally.flags[2].sum()))
    )


def _ladder_block(
    swept: tuple[Rungs, Row, LadderSums],
    before: States,
    mapping: Reparameterisation,
    count: int,
    num_chains: int,
) -> tuple[States, Block]:
    rungs, rows, sums = swept
    rows = jax.tree.map(lambda leaf: leaf[:count, ..., :num_chains], rows)
    points, logdensity = _as_draws(Coordinates(mapping), Chains(rows.points, rows.logdensity))
    stats = {
        "logdensity": logdensity,
        "is_accepted": rows.info.is_accepted.T,
        "is_nan": rows.info.is_nan.T,
        "is_swapped": rows.is_swapped.T,
    }
    counts = Counts(int(rows.info.is_nan.sum()), int(rows.info.is_infinite.sum()))
    block = Block(points, stats, np.empty((2, num_chains, 0)), counts)
    return States(rungs=rungs, sums=jax.tree.map(np.add, before.sums, sums)), block
