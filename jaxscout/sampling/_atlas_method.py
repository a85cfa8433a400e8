"""The atlas behind `sample`.

The host takes warm-up turn by turn. That way warm-up and sampling share a compilation, none depends on the
number of draws, and a run can stop between any two.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxscout import _checks
from jaxscout._backend import on_host
from jaxscout._keys import Stream
from jaxscout._plan import plan_atlas
from jaxscout._problem.problem import Problem, require_gradient
from jaxscout._report.atlas import report_atlas
from jaxscout._report.findings import Block, Counts, Findings
from jaxscout._storage import schema
from jaxscout.adaptation._engines import HostEngine
from jaxscout.adaptation._frozen import Frozen, FrozenLadder, States
from jaxscout.adaptation._rungs import Laddering
from jaxscout.adaptation._survey.starts import SEARCH_RADIUS
from jaxscout.adaptation._warmup import Setting, Warmup, blank_warmup, due_stage
from jaxscout.kernels._atlas.moves import Chains
from jaxscout.kernels._atlas.sweep import BLOCK, Sweep, sweep
from jaxscout.kernels._ladder.moves import Walkers
from jaxscout.kernels._ladder.sweep import Ladder, Rungs, Tally
from jaxscout.sampling._method import Settings
from jaxscout.sampling._tempered import draw_tempered, freeze_ladder, seed_ladders

OPTIONS = ("search_radius", "effort")

_EVIDENCE_DRAWS = 2**17


class AtlasMethod:
    schema = schema.ATLAS
    size_options = "`num_chains`, options={'effort': ...}"
    hottest = 1.0

    def __init__(self, problem: Problem, options: Mapping[str, Any], settings: Settings) -> None:
        radius = options.get("search_radius", SEARCH_RADIUS)
        _checks.positive(search_radius=radius)
        plan = plan_atlas(problem.layout.dim, options.get("effort", 1.0), settings.num_chains)
        self._is_capped = settings.num_warmup is not None
        if settings.num_warmup is not None:
            # One round always runs: it is what places the chains.
            plan = dataclasses.replace(plan, max_rounds=max(-(-settings.num_warmup // BLOCK), 1))
        self._problem, self._plan, self._thin = problem, plan, settings.thin
        self._setting = Setting(
            engine=HostEngine(settings.seed),
            plan=plan,
            density=problem.host,
            homes=problem.starts.T,
            radius=np.asarray(radius, problem.starts.dtype),
            prior=problem.prior,
        )
        self.num_chains = plan.num_chains
        self.num_draws = settings.num_draws or plan.num_draws
        self.block_size = max(BLOCK // settings.thin, 1)
        require_gradient(problem, "atlas")

    def working_bytes(self) -> int:
        dim, plan = self._problem.layout.dim, self._plan
        columns = 30 * plan.survey.num_scouts + 4 * BLOCK * max(plan.charting.num_chains, self.num_chains)
        return (
            (10 * plan.survey.capacity + 40) * dim**2 + columns * (dim + 2)
        ) * self._problem.starts.itemsize

    @on_host()
    def start(self) -> Warmup:
        return blank_warmup(self._setting)

    @on_host()
    def warmup_left(self, warmup: Warmup) -> float:
        if due_stage(self._setting, warmup) is None:
            return 0.0
        return 1 - int(warmup.charting.num_rounds) / (self._plan.max_rounds + 1)

    @on_host()
    def warm_up(self, warmup: Warmup) -> Warmup:
        stage = due_stage(self._setting, warmup)
        return warmup if stage is None else stage.turn(self._setting, warmup)

    def _advance(
        self, stream: Stream, frozen: Frozen, chains: Chains, first: int, count: int, thin: int
    ) -> Sweep:
        steps = np.array([first * thin % int(frozen.tuning.local_every), count, thin], np.int32)
        arguments = frozen.charts, frozen.tuning, chains, *steps, np.False_
        return self._setting.engine.hot(sweep, stream, first, self._problem.host, *arguments)

    def _frozen(self, warmup: Warmup) -> Frozen:
        return Frozen(
            survey=warmup.survey,
            opinion=warmup.opinion,
            charts=warmup.charting.charts,
            tuning=warmup.charting.tuning,
            is_cut_short=np.asarray(self._is_capped and not warmup.charting.is_settled),
        )

    @on_host()
    def freeze(self, warmup: Warmup) -> tuple[Frozen, States, Counts]:
        frozen, charting, num_warm = self._frozen(warmup), warmup.charting, self._plan.charting.num_chains
        evaluations = int(warmup.survey.num_evaluations + warmup.opinion.num_evaluations)
        evaluations += int(charting.evaluations_per_chain) * num_warm
        if warmup.laddering is not None:
            frozen = frozen._replace(
                tempering=freeze_ladder(
                    self._setting,
                    warmup.laddering,
                    1.0 if warmup.opinion.gap else float(warmup.opinion.missing),
                )
            )
            states, spent = seed_ladders(self._setting, frozen, warmup.laddering, self.num_chains)
            evaluations += spent + int(warmup.laddering.num_evaluations)
        else:
            chains = jax.tree.map(
                lambda leaf: leaf[..., np.arange(self.num_chains) % num_warm], charting.chains
            )
            if self.num_chains > num_warm:
                # Copies of one chain must part before their draws count.
                swept = self._advance(Stream.SPREAD, frozen, chains, 0, BLOCK, 1)
                chains = swept.chains
                evaluations += int(swept.evaluations_per_chain) * self.num_chains
            states = States(chains)
        return frozen, states, Counts(evaluations, infinite_proposals=int(charting.is_infinite))

    @on_host()
    def draw(self, frozen: Frozen, states: States, first: int, count: int) -> tuple[States, Block]:
        if states.chains is None:
            return draw_tempered(self._setting, frozen, states, first, count, self._thin, self.num_chains)
        swept = self._advance(Stream.DRAWS, frozen, states.chains, first, count, self._thin)
        trace, totals = jax.tree.map(lambda rows: rows[:count], swept.trace), swept.totals
        stats = {
            "logdensity": trace.logdensity.T,
            "is_accepted": trace.is_accepted.T,
            "is_nan": trace.is_nan.T,
        }
        weighed = slice(max(self.num_draws - max(_EVIDENCE_DRAWS // self.num_chains, 1) - first, 0), None)
        log_weights = np.stack(
            [(trace.logdensity[weighed] - trace.log_atlas[weighed]).T, trace.jump_log_weight[weighed].T]
        )
        counts = Counts(
            evaluations=int(swept.evaluations_per_chain) * self.num_chains,
            nan_proposals=int(totals.num_nan.sum()),
            infinite_proposals=int(totals.is_infinite.sum()),
        )
        return States(swept.chains), Block(trace.points.transpose(2, 0, 1), stats, log_weights, counts)

    @on_host()
    def report(self, frozen: Frozen, states: States, draws: Block) -> Findings:
        return report_atlas(self._problem, self._plan, frozen, states, draws)

    def templates(self) -> tuple[Warmup, Frozen, States]:
        """With every optional part, of which only the structure matters."""
        warmup = self.start()
        walkers, ladder = _blank(Walkers), _blank(Ladder)
        rungs = Rungs(walkers, 0)
        return (
            warmup._replace(laddering=_blank(Laddering, ladder=ladder, rungs=rungs, seeds=walkers)),
            self._frozen(warmup)._replace(tempering=_blank(FrozenLadder, ladder=ladder)),
            States(warmup.charting.chains, rungs, _blank(Tally)),
        )


def _blank(kind: Any, **parts: Any) -> Any:
    return kind(**dict.fromkeys(kind._fields, 0) | parts)
