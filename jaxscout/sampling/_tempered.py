"""Drawing with a ladder, where the atlas alone cannot cover the target."""

import jax
import numpy as np

from jaxscout._keys import Stream
from jaxscout._report.findings import Block, Counts
from jaxscout._report.warnings.search import MIN_ROUND_TRIPS
from jaxscout.adaptation._annealing.opinion import Opinion
from jaxscout.adaptation._frozen import Frozen, FrozenLadder, States
from jaxscout.adaptation._rungs import Laddering
from jaxscout.adaptation._warmup import Setting
from jaxscout.kernels._ladder.sweep import Row, Rungs, Tally, blank_tally, evaluations_per_pair, sweep

# Fewer ladders would leave the evidence without an error, and save little.
_LEAST_LADDERS = 16
_LEAST_JUMP_RATE = 0.005
_MAX_STEPS_PER_DRAW = 8


def _reliance(opinion: Opinion) -> float:
    """The less of the mass depends on the ladder, the fewer round trips it takes to weigh it."""
    return 1.0 if opinion.gap else float(np.sqrt(opinion.missing))


def has_enough_round_trips(opinion: Opinion, tally: Tally, target_ess: float) -> bool:
    """Each brings about one independent choice of mode, which an effective sample size can overstate."""
    return tally.round_trips.sum() >= max(MIN_ROUND_TRIPS, target_ess * _reliance(opinion))


def tempered_evaluations(tempering: FrozenLadder, num_chains: int, num_draws: int) -> int:
    num_rungs, num_pairs = (
        len(tempering.ladder.inverse_temperatures),
        -(-num_draws * int(tempering.steps_per_draw) // 2),
    )
    per_pair = evaluations_per_pair(num_rungs, int(tempering.num_leapfrog_steps), bool(tempering.has_jumps))
    return max(num_chains, _LEAST_LADDERS) * num_pairs * per_pair


def freeze_ladder(setting: Setting, laddering: Laddering, opinion: Opinion) -> FrozenLadder:
    plan, num_rungs = setting.plan.ladder, len(laddering.step_sizes)
    cost = evaluations_per_pair(num_rungs, laddering.num_leapfrog_steps, has_jumps=True) / 2
    trip_rate = laddering.round_trips / (laddering.num_rounds * plan.steps_per_round)
    needed = np.ceil(plan.round_trips_per_draw * _reliance(opinion) / max(trip_rate, 1e-9))
    return FrozenLadder(
        ladder=laddering.ladder,
        num_leapfrog_steps=laddering.num_leapfrog_steps,
        steps_per_draw=np.clip(min(plan.evaluations_per_draw // cost, needed), 1, _MAX_STEPS_PER_DRAW).astype(
            int
        ),
        guesses=laddering.guesses,
        has_jumps=np.asarray(laddering.jump_rate > _LEAST_JUMP_RATE),
        num_families=np.asarray(plan.num_warm),
    )


def _advance(
    setting: Setting, stream: Stream, frozen: Frozen, rungs: Rungs, first: int, count: int, steps: int
) -> tuple[Rungs, Row, Tally]:
    assert frozen.tempering is not None
    ladder, num_leapfrog_steps, _, guesses, has_jumps, _ = frozen.tempering
    key, charts = setting.engine.key(stream, first), frozen.charts if has_jumps else None
    return sweep(
        key, setting.density, ladder, num_leapfrog_steps, charts, guesses, rungs, first * steps, count, steps
    )


def seed_ladders(setting: Setting, frozen: Frozen, laddering: Laddering, num_chains: int) -> States:
    num_rungs, num_seeds = laddering.seeds.logdensity.shape
    chosen = np.arange(max(num_chains, _LEAST_LADDERS)) % num_seeds
    walkers = jax.tree.map(lambda leaf: leaf.take(chosen, axis=-1), laddering.seeds)
    rungs = Rungs(walkers, np.zeros((num_rungs, len(chosen)), bool))
    if num_chains > num_seeds:
        # Copies of one ladder must part before their draws count.
        rungs, _, _ = _advance(
            setting, Stream.SPREAD, frozen, rungs, 0, 1, setting.plan.ladder.steps_per_round
        )
    return States(rungs=rungs, tally=blank_tally(num_rungs, len(chosen), float))


def draw_tempered(
    setting: Setting, frozen: Frozen, states: States, first: int, count: int, thin: int, num_chains: int
) -> tuple[States, Block]:
    assert frozen.tempering is not None and states.rungs is not None
    steps = thin * int(frozen.tempering.steps_per_draw)
    rungs, rows, tally = _advance(setting, Stream.DRAWS, frozen, states.rungs, first, count, steps)
    rows = jax.tree.map(lambda leaf: leaf[..., :num_chains], rows)
    stats = {
        "logdensity": rows.logdensity.T,
        "is_accepted": rows.info.is_accepted.T,
        "is_nan": rows.info.is_nan.T,
        "is_swapped": rows.is_swapped.T,
    }
    counts = Counts(0, int(rows.info.is_nan.sum()), int(rows.info.is_infinite.sum()))
    block = Block(rows.points.transpose(2, 0, 1), stats, np.empty((2, num_chains, 0)), counts)
    return States(rungs=rungs, tally=jax.tree.map(np.add, states.tally, tally)), block
