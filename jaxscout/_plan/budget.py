"""What a run is asked for, and how its chains and batches follow from that and from the density's cost."""

import math
from typing import NamedTuple

import numpy as np

from jaxscout._numerics.backend import is_accelerated
from jaxscout._plan.checks import MIN_ESS

# Costs are counted in operations, of about a nanosecond each, so that no decision needs a clock.
# Below this, the sampler's own work is most of a run, and compiling it pays.
CHEAP_OPERATIONS = 2**15
# What the host spends on one move of all the chains, and on each chain's part in it.
MOVE_OVERHEAD, CHAIN_OVERHEAD = 2**18, 2**10
# Compiling the atlas's sweep takes about this long.
COMPILING_OPERATIONS = 2**31
# A batch with more is no faster for each point.
BATCH_OPERATIONS = 2**26
# On an accelerator, a batch takes about as long as one point, up to this width and this many numbers. Beyond
# those it is also the host that pays, for fitting and checking every chain's draws.
DEVICE_WIDTH, _DEVICE_ENTRIES = 512, 2**19

# The `target_ess` of a call that gives no size and no budget. A mean then has an error of 0.02 of its sd.
DEFAULT_TARGET = 2000.0
# A run with no `target_ess` is planned for at most this effective sample, which its usual draws hold.
LARGEST_ESS = 2**20
# With only a cap, the effective sample that each evaluation is expected to buy.
ESS_PER_EVALUATION = 1 / 8
# The effective draws of each chain. R-hat is about 1 + 1 / this, and the worst parameter's twice as far from
# 1.
ESS_PER_CHAIN = 200
# Where R-hat does not end the run, more and shorter chains are quicker: in warm-up, and for given
# `num_draws`.
ESS_PER_SHORT_CHAIN = 80
# In draws for each effective one: what to allow for where the draws are fixed, and where a run gives up.
USUAL_CORRELATION_TIME, LONGEST_CORRELATION_TIME = 4, 200
# From one look at the effective sample to the next. A run overshoots by half of this on average.
GROWTH_BETWEEN_LOOKS = 1.15
# The numbers of draws at which a run reviews its warm-up. From the last on, a stuck chain shows as one.
REVIEWS = (128, 256, 512, 1024, 2048)
# Of a cap, for the warm-up of the paper's samplers and their baselines.
KERNEL_WARMUP_SHARE = 0.4


class Budget(NamedTuple):
    """What a run is asked for. With neither a target nor a cap, it has a fixed number of draws."""

    target_ess: float | None = None
    max_evaluations: int | None = None

    @property
    def cap(self) -> float:
        return math.inf if self.max_evaluations is None else self.max_evaluations

    @property
    def expected_ess(self) -> float:
        return min(self.target_ess or LARGEST_ESS, self.cap * ESS_PER_EVALUATION)


DEFAULT_BUDGET, NO_BUDGET = Budget(DEFAULT_TARGET), Budget()


def is_host_bound(operations: float) -> bool:
    """Whether the host's own work for a point outweighs the density's, so that slower code costs little."""
    return operations < 2 * CHAIN_OVERHEAD


def is_cheap(operations: float) -> bool:
    return operations < CHEAP_OPERATIONS


def is_worth_compiling(num_evaluations: float, num_chains: int) -> bool:
    """Whether the host's share of so many evaluations would take longer than compiling their sweep."""
    return num_evaluations * (CHAIN_OVERHEAD + MOVE_OVERHEAD / num_chains) > COMPILING_OPERATIONS


def power_of_two(count: float, least: int, most: int) -> int:
    return int(np.clip(2 ** round(math.log2(np.clip(count, 1, 2.0**40))), least, max(most, least)))


def sampling_chains(budget: Budget, most: int) -> int:
    """The largest power of two that leaves each chain its effective draws."""
    return power_of_two(budget.expected_ess / ESS_PER_CHAIN / 2**0.5, 4, most)


def short_chains(budget: Budget, most: int) -> int:
    return power_of_two(budget.expected_ess / ESS_PER_SHORT_CHAIN, 4, most)


def warm_chains_within(budget: Budget, most: int) -> int:
    """So that a round takes a sixth of a cap or so."""
    return power_of_two(budget.cap / 2048, 4, most)


def plan_lanes(dim: int, operations: float, is_fragile: bool, budget: Budget) -> int:
    """The points in a batch on the host, which the last of a call's batches is padded to."""
    # One lane that fails or stalls costs its whole batch.
    most = 32 if is_fragile else 2 * DEVICE_WIDTH if is_accelerated() else 128
    # Padding counts as evaluations, so no batch is wider than the chains of either phase.
    lanes = min(sampling_chains(budget, most), warm_chains_within(budget, most))
    if is_accelerated():
        width = power_of_two(_DEVICE_ENTRIES / dim, 4, min(DEVICE_WIDTH, most))
        return max(lanes, warm_chains_within(budget, width))
    return power_of_two(BATCH_OPERATIONS / max(operations, 1), 1, lanes)


def run_shape(
    budget: Budget, given: tuple[int | None, int | None], usual: tuple[int, int], width: int = 1
) -> tuple[int, int]:
    """The chains, and the most draws of each, from the sizes `given` by the user and the `usual` ones.

    Chains that only fill a device's `width` make none of them shorter, since R-hat needs each to mix.
    """
    num_chains, num_draws = given
    if num_chains is None:
        num_chains = (short_chains if num_draws else sampling_chains)(budget, usual[0])
        if num_draws is not None and budget.target_ess is not None:
            num_chains = max(num_chains, math.ceil(USUAL_CORRELATION_TIME * budget.expected_ess / num_draws))
    total = usual[0] * usual[1]
    if budget.target_ess is not None:
        total = math.ceil(LONGEST_CORRELATION_TIME * max(budget.target_ess, MIN_ESS))
    return given[0] or max(num_chains, width), num_draws or math.ceil(total / num_chains)


def default_num_anchors(dim: int, num_steps: int) -> int:
    """One for every tenth step, as in the paper, while the search stays quick and the bank small."""
    return min(num_steps // 10, 5000, 2**23 // dim**2)


class KernelPlan(NamedTuple):
    """For the paper's samplers and their baselines."""

    num_chains: int
    num_warmup: int
    num_draws: int
    block_steps: int


def plan_kernel(dim: int, is_finite: bool, num_chains: int | None) -> KernelPlan:
    num_chains = num_chains or 16
    return KernelPlan(
        num_chains=num_chains,
        # A finite method's warm-up must also fill its bank.
        num_warmup=10_000 if is_finite else 5000,
        num_draws=20_000,
        # Long enough to hide a call's overhead, and short enough to stay in cache.
        block_steps=int(np.clip(2**18 // (num_chains * dim), 8, 1000)),
    )
