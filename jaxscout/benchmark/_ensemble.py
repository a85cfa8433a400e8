"""emcee's ensemble sampler (Foreman-Mackey and others, 2013)."""

import jax
import numpy as np

from jaxscout._numerics.validate import import_extra
from jaxscout.benchmark._sampler import Deadline, Output, Prepared, Sampler, chain_sizes, checked_sizes
from jaxscout.benchmark._task import Task


def emcee(
    *,
    num_walkers: int | None = None,
    num_warmup: int | None = None,
    num_draws: int | None = None,
    start_radius: float = 2.0,
) -> Sampler:
    """emcee with a vectorised density, by default for 1,000 and 2,000 steps of 64 walkers, or 4 a dimension.

    Its moves are differential evolution (ter Braak, 2006) at three lengths: the usual one, a short one for
    curved targets, and the whole difference, which jumps between modes. `start_radius` is as for `nuts`.
    """
    given = checked_sizes(num_walkers=num_walkers, num_warmup=num_warmup, num_draws=num_draws)

    def prepare(task: Task) -> Prepared:
        library, dim = import_extra("emcee", "bench"), len(task.start)
        walkers, warmup, draws = chain_sizes(
            task, given, num_walkers=max(64, 4 * dim), num_warmup=1000, num_draws=2000
        )
        batched = jax.jit(jax.vmap(task.logdensity))

        def log_prob(points: np.ndarray) -> np.ndarray:
            values = np.asarray(batched(points.astype(task.start.dtype)), float)
            return np.nan_to_num(values, nan=-np.inf, neginf=-np.inf)

        def run(seed: int) -> Output:
            move, deadline = library.moves.DEMove, Deadline(task)
            moves = [(move(), 0.5), (move(gamma0=0.15), 0.4), (move(gamma0=1.0), 0.1)]
            sampler = library.EnsembleSampler(walkers, dim, log_prob, moves=moves, vectorize=True)
            starts = task.scattered_starts(np.random.default_rng(seed), walkers, start_radius)
            state = library.State(starts.astype(float), random_state=np.random.RandomState(seed).get_state())
            with np.errstate(invalid="ignore"):
                for step, _ in enumerate(sampler.sample(state, iterations=warmup + draws)):
                    deadline.check(f"step {step:,} of {warmup + draws:,}")
            return Output(sampler.get_chain(discard=warmup).swapaxes(0, 1), walkers * (warmup + draws + 1))

        return Prepared(
            run,
            f"emcee: {walkers:,} walkers for {warmup:,} warm-up steps and {draws:,} draws, from within"
            f" {start_radius:g} of the start; differential-evolution moves. Each walker counts as a chain",
        )

    return Sampler("emcee", prepare, "emcee")
