"""A chunk of data sets in lockstep. It gives a result only for a set that raises no doubt at all."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from jaxscout._density.boundary import as_traced
from jaxscout._density.data_sets import DataSets, SharedModel
from jaxscout._density.host import HostDensity
from jaxscout._density.problem import Problem
from jaxscout._density.staging.devices import Placement, chain_mesh
from jaxscout._moves.coordinates import Coordinates
from jaxscout._numerics.backend import is_accelerated, on_host
from jaxscout._numerics.noise import derive_words
from jaxscout._plan.budget import Budget
from jaxscout._plan.charting import BLOCK
from jaxscout._plan.checks import MIN_DRAWS
from jaxscout._plan.lockstep import LONGEST_IN_LOCKSTEP, MOST_DIVERGENT, plan_side_by_side, sets_in_a_batch
from jaxscout._plan.sizes import DENSE_DIM, LANES, plan_atlas
from jaxscout._report.assembling import caveats_of, flat_result, unflattened
from jaxscout._report.atlas import report_atlas
from jaxscout._report.checks.divergences import jump_rate
from jaxscout._report.checks.draws import check_health
from jaxscout._report.findings import Block, Counts
from jaxscout._report.result import Result
from jaxscout._search.annealing import CrossCheck
from jaxscout._search.survey import Survey
from jaxscout._search.waves import SearchArea
from jaxscout._tempering.smc import Population
from jaxscout._warmup import lockstep
from jaxscout._warmup.frozen import Frozen, States
from jaxscout._warmup.rounds import Charting
from jaxscout._warmup.searching import are_stranded
from jaxscout.sampling._arguments import Call
from jaxscout.sampling._atlas_method import atlas_block, read_options
from jaxscout.sampling._goal import Goal
from jaxscout.sampling._method import Settings
from jaxscout.sampling.many._batches import Batches, rows_of, set_rows

# Of a set's cap. The rest is for its own run, if it comes to that.
_SHARE_OF_CAP = 0.5


class Outcome(NamedTuple):
    """`result` is None for a set that must run alone, having `spent` some evaluations here."""

    number: int
    result: Result | None
    spent: int


class _Set(NamedTuple):
    """One that is drawing."""

    problem: Problem
    frozen: Frozen
    blocks: list[Block]


def _frozen(host: HostDensity, survey: Survey, population: Population | None, charting: Charting) -> Frozen:
    """One set's warm-up, as the host's would have left it."""
    check, peaks = CrossCheck(), survey.peaks.take(np.arange(survey.peaks.charts.num_used))
    if population is not None:
        is_stranded = are_stranded(np.random.default_rng(0), host, charting, *population.particles[:2])
        check = check.judging(population, charting.coverage, is_stranded)
    time = charting.cost / (charting.tuning.num_leapfrog_steps + 1)
    return Frozen(charting.parameters, charting.tuning, survey._replace(peaks=peaks), check, time)


def _joined(blocks: list[Block], kept: tuple[slice, slice]) -> Block:
    """The evidence rests on every chain and step, whichever are `kept` as draws."""
    points, stats = jax.tree.map(
        lambda *leaves: np.ascontiguousarray(np.concatenate(leaves, axis=1)[kept]),
        *(block[:2] for block in blocks),
    )
    log_weights = np.concatenate([block.log_weights for block in blocks], axis=2)
    return Block(points, stats, log_weights, Counts(*np.sum([block.counts for block in blocks], axis=0)))


class SideBySide:
    """`size` is 0 where the model, or the cap, does not allow it."""

    def __init__(
        self, call: Call, settings: Settings, model: SharedModel, sets: DataSets, num_sets: int
    ) -> None:
        self._settings, self._model, self._sets = settings, model, sets
        radius, effort = read_options(call.options or {})
        problem, self._placement = model.problem, Placement(chain_mesh(call.mesh))
        self._cap = _SHARE_OF_CAP * settings.budget.cap
        # With neither a target nor a number of draws, a set is a long run, which gains nothing here.
        self._expected_ess = settings.budget.target_ess or (settings.num_chains or LANES) * (
            settings.num_draws or 0
        )
        budget = Budget(self._expected_ess, None if self._cap == math.inf else int(self._cap))
        dim, operations, start = problem.layout.dim, model.evaluator.cost.operations, problem.starts[0]
        alone = plan_atlas(dim, effort, budget=budget, operations=operations)
        is_few = settings.is_open_ended and not is_accelerated()
        self._num_chains = settings.num_chains or (
            alone.num_sampling if is_few else alone.charting.num_chains
        )
        self._plan = plan = plan_side_by_side(alone, self._num_chains, settings.num_warmup, budget)
        # With a fixed number of draws, any spare chains still serve the evidence.
        self._num_moving = self._num_chains if is_few else plan.charting.num_chains
        self._area = SearchArea(start[:, None], np.asarray(radius, start.dtype), problem.prior)
        self._search_limit = self._cap - lockstep.most_overrun(plan.survey, dim)
        size = sets_in_a_batch(plan, dim, operations, model.evaluator.traced.placement.width or 0)
        num_devices = 1 if (mesh := self._placement.mesh) is None else mesh.size
        self.size = num_devices * min(size, 1 << ((num_sets - 1) // num_devices).bit_length())
        self.size *= (
            self._expected_ess > 0
            and dim <= DENSE_DIM
            and len(problem.starts) == 1
            and self._search_limit >= self._cap / 2
        )

    def _search(self, batches: Batches, count: int) -> tuple[Survey, Population | None, np.ndarray]:
        """The start, any annealing, and waves while they are needed. Also returns the sets that finished."""
        plan, area, limit, every = self._plan, self._area, self._search_limit, np.arange(count)
        blank = lockstep.open_survey(plan.survey, area.starts[:, 0], self._model.problem.density.periods)
        surveys, starts = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (count, *leaf.shape)), blank)
        found, population = batches.collect(every, surveys, starts, limit), None
        found = batches.send_wave(every, found[0], area, limit)
        if plan.cross_checks:
            survey, population = batches.anneal(every, found[0], area)
            # Its particles are scouts that have not climbed.
            lanes = np.arange(plan.survey.num_scouts) % plan.cross_checks[0].num_particles
            points, heights = (field[..., lanes] for field in population.particles[:2])
            found = batches.collect(every, survey, starts._replace(points=points, heights=heights), limit)
        while len(due := np.flatnonzero(found[1] & (found[0].num_evaluations < limit))):
            set_rows(found, due, batches.send_wave(due, found[0], area, limit))
        return found[0], population, found[2] & (found[0].num_evaluations < limit)

    @on_host()
    def _rounds(self, batches: Batches, survey: Survey, is_sound: np.ndarray) -> tuple[Charting, np.ndarray]:
        """Also returns the sets that ended well."""
        plan, charting = self._plan.charting, batches.open_rounds(np.arange(len(is_sound)), survey.peaks)
        while True:
            is_due = lockstep.needs_round(plan, charting)
            spent = survey.num_evaluations + charting.num_evaluations + lockstep.round_cost(plan, charting)
            if not len(due := np.flatnonzero(is_sound & is_due & (spent < self._cap))):
                return charting, np.flatnonzero(
                    is_sound & ~is_due & ~charting.is_infinite & (charting.cost < np.inf)
                )
            set_rows(charting, due, batches.run_round(due, charting))

    def _checked(self, one: _Set, draws: Block, has_mixed: bool) -> Result | None:
        problem, target_ess = one.problem, self._settings.budget.target_ess
        if draws.stats["diverging"].mean() * (1 - jump_rate(draws)) > MOST_DIVERGENT:
            return None
        with np.errstate(all="ignore"), problem.host.meter.within(self._cap):
            verdicts = check_health(problem, draws, "atlas", 1.0, target_ess, has_mixed)
            with on_host():
                findings = report_atlas(problem, self._plan, one.frozen, States(), draws)
        verdicts |= findings.verdicts
        if problem.host.meter.is_exhausted or any(verdict.warnings for verdict in verdicts.values()):
            return None
        result = flat_result(problem, "atlas", draws, findings._replace(verdicts=verdicts))
        return unflattened(problem, result, caveats_of(problem))

    def _draws_if_enough(self, one: _Set) -> tuple[Block, bool] | None:
        """Also whether they have met the target."""
        settings, thin = self._settings, self._settings.thin
        least = settings.num_draws or max(MIN_DRAWS, self._expected_ess / self._num_chains)
        if len(one.blocks) * BLOCK // thin < least:
            return None
        last = settings.num_draws and settings.num_draws * thin
        draws = _joined(one.blocks, (slice(self._num_chains), slice(thin - 1, last, thin)))
        if (target_ess := settings.budget.target_ess) is None:
            return draws, False
        return (
            (draws, True)
            if Goal(target_ess, one.problem, None).is_met(draws.points, draws.stats["logdensity"])
            else None
        )

    def _most_blocks(self) -> int:
        settings = self._settings
        slowest = LONGEST_IN_LOCKSTEP * self._expected_ess / self._num_chains
        return math.ceil((settings.num_draws or max(slowest, 4 * MIN_DRAWS)) * settings.thin / BLOCK)

    def run(self, indices: list[int]) -> Iterator[Outcome]:
        data = [as_traced(leaf) for leaf in self._sets.stacked(indices)]
        words = np.stack([derive_words(self._settings.seed, index)[:2] for index in indices])
        batches = Batches(self._model, self._plan, self.size, self._placement, data, words)
        survey, population, is_sound = self._search(batches, len(indices))
        charting, warm = self._rounds(batches, survey, is_sound)
        spent, drawing, results = (survey.num_evaluations + charting.num_evaluations).astype(int), {}, {}
        for row in warm:
            problem = self._model.problem_of(rows_of(data, row))
            with on_host(), (meter := problem.host.meter).within(self._cap - spent[row]):
                frozen = _frozen(problem.host, *rows_of((survey, population, charting), row))
            drawing[row], spent[row] = _Set(problem, frozen, []), spent[row] + meter.num_evaluations
        charting = charting._replace(chains=charting.chains.take(np.arange(self._num_moving)))
        costs = self._num_moving * BLOCK * (charting.tuning.num_leapfrog_steps + 1)
        for number in range(self._most_blocks()):
            if not len(due := np.array([row for row in drawing if spent[row] + costs[row] < self._cap], int)):
                break
            swept = batches.draw(due, charting, number)
            set_rows(charting.chains, due, swept.chains)
            spent[due] += costs[due]
            for place, row in enumerate(due):
                drawing[row].blocks.append(
                    atlas_block(rows_of(swept, place), Coordinates(), BLOCK, slice(None))
                )
                if enough := self._draws_if_enough(drawing[row]):
                    one = drawing.pop(row)
                    one.problem.host.meter.update(num_evaluations=spent[row])
                    results[row], spent[row] = (
                        self._checked(one, *enough),
                        one.problem.host.meter.num_evaluations,
                    )
        yield from (Outcome(index, results.get(row), int(spent[row])) for row, index in enumerate(indices))
