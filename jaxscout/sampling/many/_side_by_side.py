"""A chunk of data sets in lockstep. It gives a result only for a set that raises no doubt at all."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from jaxscout._atlas.charts import take
from jaxscout._density.boundary import as_traced
from jaxscout._density.data_sets import DataSets, SharedModel
from jaxscout._density.prior import as_draws
from jaxscout._density.problem import Problem
from jaxscout._density.staging.devices import Placement, chain_mesh
from jaxscout._lockstep.batches import Batches, Searched, rows_of, set_rows
from jaxscout._lockstep.moves import sweep_evaluations
from jaxscout._lockstep.rounds import Rounds
from jaxscout._lockstep.survey import SearchArea, TracedSurvey, most_overrun, open_survey
from jaxscout._numerics.backend import is_accelerated, on_host
from jaxscout._numerics.keys import derive_words
from jaxscout._plan import lockstep
from jaxscout._plan.budget import Budget
from jaxscout._plan.charting import BLOCK
from jaxscout._plan.checks import MIN_DRAWS
from jaxscout._plan.sizes import DENSE_DIM, LANES, plan_atlas
from jaxscout._report.assembling import caveats_of, flat_result, unflattened
from jaxscout._report.atlas import report_atlas
from jaxscout._report.checks.divergences import jump_rate
from jaxscout._report.checks.draws import check_health
from jaxscout._report.findings import Block, Counts
from jaxscout._report.result import Result
from jaxscout._search.peaks import Peaks, Scouts
from jaxscout._search.stopping import Survey, count_alone, is_promising
from jaxscout._warmup.frozen import Frozen, States
from jaxscout._warmup.state import CrossCheck
from jaxscout.sampling._arguments import Call
from jaxscout.sampling._atlas_method import atlas_block, read_options
from jaxscout.sampling._goal import Goal
from jaxscout.sampling._method import Settings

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


def _frozen(survey: TracedSurvey, scouts: Scouts, rounds: Rounds) -> Frozen:
    """One set's warm-up, as the host's would have left it."""
    charting, count = rounds.charting, int(survey.peaks.charts.num_used)
    peaks = Peaks(take(survey.peaks.charts, slice(count)), *(field[:count] for field in survey.peaks[1:]))
    return Frozen(
        peaks=peaks,
        survey=Survey(
            widths=survey.widths,
            num_waves=survey.num_waves,
            num_scouts=survey.num_waves * len(scouts.heights),
            num_alone=count_alone(scouts, peaks.heights.max()),
            num_evaluations=survey.num_evaluations,
        ),
        cross_check=CrossCheck(),
        charts=charting.charts,
        tuning=charting.tuning,
        is_cut_short=False,
        is_search_cut=False,
        is_long=False,
        examined=scouts.heights.max(),
        correlation_time=charting.cost * BLOCK / sweep_evaluations(charting.tuning),
        num_sweeps=charting.num_rounds,
        num_thaws=0,
    )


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

    def __init__(self, call: Call, settings: Settings, model: SharedModel, sets: DataSets) -> None:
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
        self._plan = plan = lockstep.plan_side_by_side(alone, self._num_chains, settings.num_warmup)
        # With a fixed number of draws, any spare chains still serve the evidence.
        self._num_moving = self._num_chains if is_few else plan.charting.num_chains
        self._area = SearchArea(
            start, np.asarray(radius, start.dtype), problem.prior and as_draws(problem.prior)
        )
        self._search_limit = self._cap - most_overrun(plan.survey, dim)
        size = lockstep.sets_in_a_batch(plan, dim, operations, model.evaluator.traced.placement.width or 0)
        num_devices = 1 if (mesh := self._placement.mesh) is None else mesh.size
        self.size = num_devices * min(size, 1 << ((len(sets) - 1) // num_devices).bit_length())
        self.size *= (
            self._expected_ess > 0
            and dim <= DENSE_DIM
            and len(problem.starts) == 1
            and self._search_limit >= self._cap / 2
        )

    def _costs(self, rounds: Rounds) -> np.ndarray:
        """Of each set's next sweep, with a fit to its scores."""
        return self._plan.charting.num_chains * (sweep_evaluations(rounds.charting.tuning) + BLOCK)

    def _search(self, batches: Batches, count: int) -> Searched:
        blank = open_survey(self._plan.survey, self._area.start, self._model.problem.density.periods)
        blanks = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (count, *leaf.shape)), blank)
        found = batches.send_wave(np.arange(count), blanks, self._area, self._search_limit)
        while len(
            due := np.flatnonzero(found.needs_wave & (found.survey.num_evaluations < self._search_limit))
        ):
            set_rows(found, due, batches.send_wave(due, found.survey, self._area, self._search_limit))
        return found

    def _warm_up(self, batches: Batches, count: int) -> tuple[TracedSurvey, Scouts, Rounds, np.ndarray]:
        """Also returns the sets that ended well."""
        survey, scouts, rounds, _, is_finished = self._search(batches, count)
        is_sound = is_finished & (survey.num_evaluations < self._search_limit)
        for _ in range(self._plan.charting.max_rounds):
            is_affordable = survey.num_evaluations + rounds.num_evaluations + self._costs(rounds) < self._cap
            if len(due := np.flatnonzero(is_sound & is_affordable & ~self._is_done(rounds))):
                set_rows(rounds, due, batches.run_round(due, rounds))
        return (
            survey,
            scouts,
            rounds,
            np.flatnonzero(is_sound & self._is_done(rounds) & ~rounds.charting.is_infinite),
        )

    def _is_done(self, rounds: Rounds) -> np.ndarray:
        return rounds.is_done(self._expected_ess)

    def _checked(self, one: _Set, draws: Block, has_mixed: bool) -> Result | None:
        problem, target_ess = one.problem, self._settings.budget.target_ess
        if draws.stats["diverging"].mean() * (1 - jump_rate(draws)) > lockstep.MOST_DIVERGENT:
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
        slowest = lockstep.LONGEST_CORRELATION_TIME * self._expected_ess / self._num_chains
        return math.ceil((settings.num_draws or max(slowest, 4 * MIN_DRAWS)) * settings.thin / BLOCK)

    def run(self, indices: list[int]) -> Iterator[Outcome]:
        data = [as_traced(leaf[indices]) for leaf in self._sets.leaves]
        words = np.stack([derive_words(self._settings.seed, index)[:2] for index in indices])
        batches = Batches(self._model, self._plan, self.size, self._placement, data, words)
        survey, scouts, rounds, warm = self._warm_up(batches, len(indices))
        spent = (survey.num_evaluations + rounds.num_evaluations).astype(int)
        drawing, results = {}, {}
        for row in warm:
            with on_host():
                frozen = _frozen(*rows_of((survey, scouts, rounds), row))
                # Unlike the traced rule, this counts the lone scouts of a rugged target.
                is_rugged = is_promising(frozen.survey, frozen.peaks)
            if not is_rugged:
                drawing[row] = _Set(self._model.problem_of(rows_of(data, row)), frozen, [])
        chains = jax.tree.map(lambda leaf: leaf[..., : self._num_moving].copy(), rounds.charting.chains)
        rounds = rounds._replace(charting=rounds.charting._replace(chains=chains))
        for number in range(self._most_blocks()):
            is_affordable = spent + self._costs(rounds) < self._cap
            if not len(due := np.array([row for row in drawing if is_affordable[row]], int)):
                break
            swept = batches.draw(due, rounds, number)
            set_rows(rounds.charting.chains, due, swept.chains)
            spent[due] += self._num_moving * sweep_evaluations(swept.tuning)
            for place, row in enumerate(due):
                drawing[row].blocks.append(atlas_block(rows_of(swept, place), BLOCK, slice(None))[1])
                if enough := self._draws_if_enough(drawing[row]):
                    one = drawing.pop(row)
                    one.problem.host.meter.count(spent[row])
                    results[row], spent[row] = (
                        self._checked(one, *enough),
                        one.problem.host.meter.num_evaluations,
                    )
        yield from (Outcome(index, results.get(row), int(spent[row])) for row, index in enumerate(indices))
