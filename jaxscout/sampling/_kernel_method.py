"""The paper's samplers and its baselines behind `sample`."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxscout._density.problem import Problem, require_gradient
from jaxscout._density.staging.blocks import Runner
from jaxscout._density.staging.compilation import Heat, compiled
from jaxscout._density.staging.devices import resident, to_host
from jaxscout._numerics.backend import Steps
from jaxscout._numerics.noise import Stream
from jaxscout._plan.budget import KERNEL_WARMUP_SHARE, plan_kernel, run_shape
from jaxscout._report.checks.search import check_high_point
from jaxscout._report.checks.verdict import Doubt
from jaxscout._report.findings import Block, Counts, Findings
from jaxscout.adaptation import _bank
from jaxscout.kernels._bank import Bank
from jaxscout.sampling._kernel_sweeps import (
    SHAPING_OPTIONS,
    SPECS,
    KernelWarmup,
    Recipe,
    default_options,
    draw_sweep,
    freeze_states,
    start_chains,
    warm_up_sweep,
)
from jaxscout.sampling._method import Drawing, Outlook, Settings


class KernelMethod:
    reviews: tuple[int, ...] = ()
    size_options = "`num_chains`"

    def __init__(self, name: str, problem: Problem, options: Mapping[str, Any], settings: Settings) -> None:
        self._spec, self._problem, self._thin = SPECS[name], problem, settings.thin
        self._options = default_options(name) | dict(options)
        num_anchors = self._options.pop("num_anchors", None)
        # This validates the values while they are concrete.
        self._spec.warming(problem.density.fn, **self._options)
        if self._spec.needs_gradient:
            require_gradient(problem, name)
        shaping = tuple((k, v) for k, v in self._options.items() if k in SHAPING_OPTIONS or v is None)
        numeric = {
            k: np.asarray(v, np.int32 if k == "swap_every" else problem.starts.dtype)
            for k, v in self._options.items()
            if k not in dict(shaping)
        }

        dim = problem.layout.dim
        plan = plan_kernel(dim, self._spec.frozen is not None, settings.num_chains)
        budget, self._size = settings.budget, plan.block_steps
        self.num_chains, self.num_draws = run_shape(
            budget, (settings.given_chains, settings.num_draws), (plan.num_chains, plan.num_draws)
        )
        if settings.is_open_ended:
            # These methods mix far more slowly than the default does.
            self.num_draws = max(self.num_draws, 5 * plan.num_draws)
        self._num_warmup = plan.num_warmup if settings.num_warmup is None else settings.num_warmup
        affordable = max(
            KERNEL_WARMUP_SHARE * settings.opening_cap * 100 / self._evaluations(0, 100, is_frozen=False), 1
        )
        self._is_cut_short, self._num_warmup = (
            affordable < self._num_warmup,
            int(min(self._num_warmup, affordable)),
        )
        self._recipe = Recipe(name, shaping, self._size, self._evaluations(0, 1, is_frozen=False), numeric)
        self._runner = Runner(settings.seed, problem.host, is_compiled=True)
        self.block_size = max(self._size // settings.thin, 1)
        self.hottest = float(
            np.min(numeric.get("inverse_temperature", numeric.get("inverse_temperatures", 1)))
        )
        self._spacing, self._num_anchors, self._resident_bank = 1, 0, None
        if self._spec.frozen:
            if self._num_warmup == 0:
                raise ValueError(
                    f"`num_warmup` must be at least 1 for {name!r}: it is the phase that fills the bank."
                )
            self._spacing, self._num_anchors = _bank.anchor_spacing(
                self._num_warmup, dim, num_anchors, self.num_chains
            )

    def working_bytes(self) -> tuple[int, int]:
        dim, itemsize = self._problem.layout.dim, self._problem.starts.itemsize
        matrices = (6 + 2 * self._num_anchors) * self._spec.keeps_matrix
        bank = self.num_chains * self._num_anchors * dim**2
        return bank * itemsize, self.num_chains * (matrices * dim**2 + 2 * self._size * (dim + 2)) * itemsize

    def _evaluations(self, first_step: int, num_steps: int, is_frozen: bool) -> int:
        options = self._options
        per_step = len(options.get("inverse_temperatures", [1])) * (
            1 if is_frozen else options.get("num_gradient_samples", 1)
        )
        total = per_step * num_steps
        if "swap_every" in options:
            every = int(options["swap_every"])
            total += num_steps + 2 * ((first_step + num_steps) // every - first_step // every)
        return int(total * self.num_chains)

    def _finished(self, tree: Any) -> Any:
        tree = to_host(tree)
        self._problem.raise_any_error()
        return tree

    def start(self) -> KernelWarmup:
        starts = np.broadcast_to(self._problem.starts, (self.num_chains, self._problem.layout.dim))
        self._problem.host.meter.count(self.num_chains)
        return self._finished(
            compiled(start_chains, static_argnames="num_anchors")(
                self._problem.density, self._recipe, starts, num_anchors=self._num_anchors
            )
        )

    def outlook(self, warmup: KernelWarmup) -> Outlook | None:
        if warmup.num_steps >= self._num_warmup:
            return None
        done, warming = (
            self._evaluations(0, int(steps), is_frozen=False)
            for steps in (warmup.num_steps, self._num_warmup)
        )
        return Outlook("warm-up", done, warming + self.evaluations(None, 0, self.num_draws))

    def evaluations(self, bank: Bank | None, first: int, count: int) -> int:
        return self._evaluations(
            self._num_warmup + first * self._thin, count * self._thin, self._spec.frozen is not None
        )

    def review(self, bank: Bank | None, points: np.ndarray, stats: dict[str, np.ndarray]) -> None:
        """These methods warm up once, as they were published."""

    last_review = review

    def may_stop(self, bank: Bank | None, states: Any) -> bool:
        return True

    def warm_up(self, warmup: KernelWarmup) -> KernelWarmup:
        first = int(warmup.num_steps)
        count, counts = (
            min(self._size, self._num_warmup - first),
            tuple(np.array([self._num_warmup, self._spacing], np.int32)),
        )
        block = (
            self._recipe,
            counts,
            warmup,
            Steps(first, count, 1),
            self._evaluations(first, count, is_frozen=False),
        )
        return self._finished(self._runner.launch(warm_up_sweep, (Stream.WARMUP, first), *block, self._size))

    def freeze(self, warmup: KernelWarmup) -> tuple[Bank | None, Any, Counts]:
        counts = Counts(infinite_proposals=int(warmup.num_infinite))
        if warmup.banks is None:
            return None, warmup.states, counts
        bank = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), warmup.banks)
        return bank, to_host(compiled(freeze_states, Heat.HOT)(warmup.states, bank)), counts

    def draw(self, bank: Bank | None, states: Any, first: int, count: int) -> Drawing:
        if self._resident_bank is None:
            self._resident_bank = resident(bank, self._problem.mesh)
        block = (self._recipe, self._resident_bank), None, states, Steps(first, count, self._thin)
        cost = self.evaluations(bank, first, count)
        drawn = self._runner.launch(draw_sweep, (Stream.DRAWS, first), *block, cost, self.block_size)

        def finish(before: Any) -> tuple[Any, Block]:
            states, rows, faults = self._finished(drawn)
            stats = {name: np.swapaxes(column[:count], 0, 1) for name, column in rows.items()}
            counts = Counts(*faults.sum(axis=1))
            return states, Block(stats.pop("points"), stats, np.empty((2, self.num_chains, 0)), counts)

        return Drawing(drawn[0], finish)

    def report(self, bank: Bank | None, states: Any, draws: Block) -> Findings:
        doubts = [Doubt.OUT_OF_EVALUATIONS(when="during warm-up")] * self._is_cut_short
        verdicts = {"highest point": check_high_point(self._problem, draws)}
        return Findings(
            doubts, verdicts, {} if bank is None else {"bank": bank} | self._recipe.frozen_options
        )

    def stored_forms(self) -> tuple[Any, Any, Any]:
        start = compiled(start_chains, static_argnames="num_anchors")
        warmup = start.eval_shape(
            self._problem.density, self._recipe, self._problem.starts, num_anchors=self._num_anchors
        )
        if warmup.banks is None:
            return warmup, None, warmup.states
        bank = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), warmup.banks)
        return warmup, bank, jax.eval_shape(freeze_states, warmup.states, bank)
