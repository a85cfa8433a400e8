"""The atlas's two moves, on a batch of chains: a jump anywhere, and a Hamiltonian move in one chart."""

from typing import NamedTuple

from jaxscout._arrays import finite_or_zero, in_any_chain, remainder, select, sum_rows
from jaxscout._backend import cond, fori_loop, is_accelerated, is_host, xp
from jaxscout._plan import pick_power
from jaxscout._problem.host import Density
from jaxscout.base import Array, Numeric
from jaxscout.kernels._atlas import mixture
from jaxscout.kernels._atlas.charts import Charts, log_decay
from jaxscout.kernels._atlas.trajectory import trajectory
from jaxscout.kernels._metropolis import decide
from jaxscout.kernels._noise import fold, noise, stratified

# Gains in energy: one that only unstable steps give, and one after which the point is lost.
_UNSTABLE_ENERGY, _DIVERGENT_ENERGY = 10.0, 1000.0
# In rejections. Instability shows a stiff region, which too long a step would seldom enter or leave.
# With a target acceptance of 0.8, this holds it under 0.2 / (1 + 8), about one move in fifty.
_INSTABILITY_PENALTY = 8
_KIND_ROW = mixture.NUM_EXTRA_UNIFORMS


class Chains(NamedTuple):
    """`points` (d, n), with the target's and the atlas's log density at each."""

    points: Numeric
    logdensity: Numeric
    log_atlas: Numeric


class Tuning(NamedTuple):
    """The options of `jaxscout.atlas`, as arrays."""

    step_size: Numeric
    num_leapfrog_steps: Numeric
    num_jumps: Numeric
    num_local_moves: Numeric
    local_every: Numeric

    def is_local_due(self, step: Numeric) -> Array:
        return remainder(step, self.local_every) == 0

    def num_moves(self, step: Array) -> Array:
        return self.num_jumps + xp.where(self.is_local_due(step), self.num_local_moves, 0)

    def evaluations(self, first_step: Numeric, num_steps: Numeric) -> Numeric:
        """For each chain. A random walk has no leapfrog step."""
        num_due = (first_step + num_steps - 1) // self.local_every - (first_step - 1) // self.local_every
        return num_steps * self.num_jumps + num_due * self.num_local_moves * (self.num_leapfrog_steps + 1)


class Sums(NamedTuple):
    """Over moves, for each chain. `energy_rate` is the local moves' acceptance by energy alone."""

    jump_rate: Array
    local_rate: Array
    energy_rate: Array
    num_accepted: Array
    num_nan: Array
    num_infinite: Array


class Tally(NamedTuple):
    """Of the moves of one step. `sums` stacks the `Sums`, since each array in a loop is costly to compile.

    While tuning, `travel` (2, d) is the local moves' mean squared jump, and its slope in their log length.
    `jump_log_weight` is ``log p - log q`` at the last jump's proposal, or NaN if it drew none.
    """

    sums: Array
    travel: Array
    jump_log_weight: Array


class _Proposal(NamedTuple):
    """`correction` is the log ratio's remainder beyond the densities; `is_sane` is False for a lost move.

    `is_drawn` marks an independent draw. `reach` is a trajectory's last velocity times its length.
    """

    points: Array
    logdensity: Array
    kinetic_gain: Array
    correction: Array
    is_sane: Array
    is_drawn: Array
    reach: Array


def _carried(charts: Charts, chains: Chains, uniforms: Array) -> tuple[Array, Array, Array]:
    """As `draw`: each point's own place in its chart, in another chart that is chosen by weight.

    The map keeps each chart's density, so the acceptance ratio is that of an independent draw. But where two
    modes have one shape, whatever the charts have missed of it cancels.
    """
    own = mixture.pick_chart(charts, chains.points, 1, chains.log_atlas, uniforms[0])
    other = mixture.choose_by_weight(charts, uniforms[mixture.CHOICE_ROW])
    points, is_cut = mixture.place(charts, other, mixture.whiten_in_chosen(charts, own, chains.points))
    return points, other != own, is_cut


def propose_jump(
    density: Density, charts: Charts, normals: Array, uniforms: Array, chains: Chains | None = None
) -> _Proposal:
    """Several low-rank charts fit too roughly for most draws, so half of any `chains` are then carried."""
    drawn, is_drawn = mixture.draw(charts, normals, uniforms), xp.ones(normals.shape[1], bool)
    if chains is not None and charts.is_low_rank and (not is_host() or charts.num_used > 1):
        is_drawn = (uniforms[_KIND_ROW] < 0.5) | (charts.num_used == 1)
        drawn = select(is_drawn, drawn, _carried(charts, chains, uniforms))
    points, is_sane, is_cut = drawn
    zeros = xp.zeros_like(points[0])
    return _Proposal(
        points=points,
        logdensity=xp.where(is_cut, -xp.inf, density.values(points)),
        kinetic_gain=zeros,
        correction=xp.where(is_sane, zeros, -xp.inf),
        is_sane=is_sane,
        is_drawn=is_drawn & is_sane,
        reach=xp.zeros_like(points),
    )


def _propose_local(
    density: Density,
    charts: Charts,
    tuning: Tuning,
    chains: Chains,
    momentum: Array,
    uniforms: Array,
) -> _Proposal:
    """A Hamiltonian move, or a random walk where there is no gradient."""
    start = chains.points
    power = pick_power(len(start), charts.is_low_rank)
    log_total = chains.log_atlas if power == 1 else mixture.log_mixture(charts, start, power)
    picked = mixture.pick_chart(charts, start, power, log_total, uniforms[0])
    colour = mixture.chosen_product(charts.choleskys, picked, charts.num_used)
    # Every chain takes as many steps, so lanes stay full; short steps let a chain leave a narrow neck.
    step_size = tuning.step_size * xp.sqrt(uniforms[1])

    if density.has_scores:
        points, logdensity, shift, final = trajectory(
            density, charts, picked, colour, start, momentum, step_size, tuning.num_leapfrog_steps
        )
    else:
        shift, final = step_size * momentum, momentum
        points = start + colour(shift)
        logdensity = density.values(points)
    points = charts.wrap_columns(points)
    kinetic_gain = sum_rows(final**2 - momentum**2) / 2

    first = mixture.whiten_in_chosen(charts, picked, start)
    last = first + shift if charts.periods is None else mixture.whiten_in_chosen(charts, picked, points)
    before, after = (log_decay(charts, sum_rows(z**2)) for z in (first, last))
    correction = power * (after - before) - kinetic_gain
    if power != 1:
        correction += log_total - mixture.log_mixture(charts, points, power)
    reach = tuning.num_leapfrog_steps * step_size * colour(final)
    is_sane = kinetic_gain < _DIVERGENT_ENERGY
    return _Proposal(points, logdensity, kinetic_gain, correction, is_sane, xp.zeros_like(is_sane), reach)


def move_noise(rng_key: Array, charts: Charts, points: Array) -> tuple[Array, Array]:
    """The chains share the charts out by weight (Craiu and Meng, 2005), which lessens their mean's error."""
    count = mixture.NUM_EXTRA_UNIFORMS + charts.is_low_rank + 2
    normals, uniforms = noise(rng_key, len(points), count, points.shape[1:], points.dtype)
    choices = stratified(uniforms[mixture.CHOICE_ROW], seeds=uniforms[-1])
    return normals, xp.concatenate([uniforms[: mixture.CHOICE_ROW], choices[None], uniforms[_KIND_ROW:-1]])


def blank_tally(chains: Chains) -> Tally:
    (dim, count), dtype = chains.points.shape, chains.logdensity.dtype
    return Tally(
        xp.zeros((len(Sums._fields), count), dtype), xp.zeros((2, dim), dtype), xp.full(count, xp.nan, dtype)
    )


def advance(
    rng_key: Array,
    density: Density,
    charts: Charts,
    tuning: Tuning,
    chains: Chains,
    step: Array,
    first_move: Array,
    is_tuning: Numeric = False,
) -> tuple[Chains, Tally]:
    """One step of every chain: its jumps, then the local moves due. Moves are numbered for their keys."""
    is_due = tuning.is_local_due(step)

    def move(index: Array, carry: tuple[Chains, Tally], is_jump: Numeric) -> tuple[Chains, Tally]:
        chains, tally = carry
        key = fold(rng_key, first_move + index)
        normals, uniforms = density.placement.spread(move_noise(key, charts, chains.points))
        proposal = cond(
            is_jump,
            lambda: propose_jump(density, charts, normals, uniforms, chains),
            lambda: _propose_local(density, charts, tuning, chains, normals, uniforms),
        )
        proposal = proposal._replace(logdensity=xp.where(is_jump | is_due, proposal.logdensity, -xp.inf))
        log_atlas = mixture.log_mixture(charts, proposal.points)
        gain = proposal.logdensity - chains.logdensity
        # Where the pick of a chart is untempered, its total is the atlas's own density.
        has_atlas_ratio = is_jump | (pick_power(len(chains.points), charts.is_low_rank) == 1)
        log_ratio = gain + proposal.correction + xp.where(has_atlas_ratio, chains.log_atlas - log_atlas, 0)
        # The atlas's density underflows only where coordinates are about to overflow.
        is_in_range = log_atlas > xp.finfo(log_atlas.dtype).min
        info = decide(uniforms[-1], xp.where(is_in_range, log_ratio, -xp.inf), proposal.logdensity)
        energy_rate = decide(uniforms[-1], gain - proposal.kinetic_gain, proposal.logdensity).acceptance_rate
        # A wall or a cliff is no fault of the step, and leaves the momentum as it was.
        is_unstable = xp.minimum(proposal.kinetic_gain, proposal.kinetic_gain - gain) > _UNSTABLE_ENERGY
        energy_rate = xp.where(proposal.is_sane & ~is_unstable, energy_rate, -_INSTABILITY_PENALTY)

        log_weight = xp.where(
            xp.isfinite(proposal.logdensity) & is_in_range, proposal.logdensity - log_atlas, -xp.inf
        )

        def travel() -> Array:
            offsets = charts.wrap_columns(proposal.points - chains.points)
            both = info.acceptance_rate * offsets * xp.stack([offsets, 2 * proposal.reach])
            return tally.travel + finite_or_zero(both).mean(axis=2)

        is_measured = (
            is_tuning is not False and is_jump is not True and is_tuning & (index >= tuning.num_jumps)
        )
        added = Sums(
            jump_rate=xp.where(is_jump, info.acceptance_rate, 0),
            local_rate=xp.where(is_jump, 0, info.acceptance_rate),
            energy_rate=xp.where(is_jump, 0, energy_rate),
            num_accepted=info.is_accepted,
            num_nan=info.is_nan,
            num_infinite=info.is_infinite & proposal.is_sane,
        )
        moved = Chains(proposal.points, proposal.logdensity, log_atlas)
        return select(info.is_accepted, moved, chains), Tally(
            sums=tally.sums + xp.stack(added),
            travel=cond(is_measured, travel, lambda: tally.travel),
            jump_log_weight=xp.where(
                is_jump, xp.where(proposal.is_drawn, log_weight, xp.nan), tally.jump_log_weight
            ),
        )

    tally = blank_tally(chains)
    # Under `vmap` all lanes make as many moves, or each would pay for both kinds at every turn.
    is_any_due = is_due if is_host() else in_any_chain(is_due)
    if is_host() or not is_accelerated():
        # With one loop, what the two moves share is compiled once.
        num_moves = tuning.num_jumps + xp.where(is_any_due, tuning.num_local_moves, 0)
        return fori_loop(num_moves, lambda i, carry: move(i, carry, i < tuning.num_jumps), (chains, tally))
    jumped = fori_loop(tuning.num_jumps, lambda i, carry: move(i, carry, True), (chains, tally))
    return cond(
        True if isinstance(tuning.local_every, int) and tuning.local_every == 1 else is_any_due,
        lambda: fori_loop(
            tuning.num_local_moves, lambda i, now: move(tuning.num_jumps + i, now, False), jumped
        ),
        lambda: jumped,
    )
