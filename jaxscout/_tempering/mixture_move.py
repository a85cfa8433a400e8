"""SMC's move where there is no gradient, on the host. A mixture is fitted to the particles at each stage.

Importance draws of the mixture renew them where that works. Elsewhere they start random walks in its metrics,
all of whose states are kept, as in waste-free SMC (Dau and Chopin, 2022).
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxscout._density.host import HostDensity
from jaxscout._density.problem import Problem
from jaxscout._mixture.charts import (
    Charts,
    blank_charts,
    log_constant,
    mixed,
    set_chart,
    take,
    used,
    with_room,
)
from jaxscout._mixture.distribution import CHOICE_ROW, NUM_EXTRA_UNIFORMS, draw, log_mixture, log_terms
from jaxscout._mixture.splitting import cluster
from jaxscout._moves.chains import Chains, Parameters, Tuning, first_tuning
from jaxscout._moves.coordinates import Coordinates
from jaxscout._moves.integers import fit_integers
from jaxscout._moves.step import Ruler, moves_of
from jaxscout._moves.sweep import sweep
from jaxscout._moves.tuning import correlation_time, measure_mixing, retune
from jaxscout._numerics.arrays import logsumexp, wrap
from jaxscout._numerics.backend import Steps, put, xp
from jaxscout._numerics.noise import noise
from jaxscout._plan.budget import USUAL_CORRELATION_TIME
from jaxscout._plan.charting import BLOCK
from jaxscout._plan.sizes import AtlasPlan, ChartingPlan
from jaxscout._plan.tempering import DEFENSIVE_SHARE, MAX_FITTED, POOR_GAIN, WALK_YIELD
from jaxscout._symmetry.group import Pivots, Symmetry, log_order
from jaxscout._tempering.path import Logistic, TemperedDensity
from jaxscout._tempering.smc import Population, Renewal, resampled
from jaxscout.base import Numeric

# Of the mean weight: a lighter particle is dropped.
_NEGLIGIBLE_WEIGHT = 1e-3
_NUM_CLOSE_UPS, _STEPS_AT_ONCE = 16, 4
# Importance draws find mass and measure it, which walks do not, so they may gain this many times less.
_DRAWS_OVER_WALKS = 3


class MixtureTuning(NamedTuple):
    """`gain` and `walk_gain` are the effective draws for each evaluation, of the last importance draws and
    walks.

    `num_unmixed` stages ended far short of the effective draws that they wanted.
    """

    charts: Charts
    tuning: Tuning
    gain: Numeric
    walk_gain: Numeric
    num_unmixed: Numeric = 0
    symmetry: Symmetry | None = None

    def folded(self, population: Population) -> Population:
        """With each particle at the copy that the charts are fitted to."""
        points, logdensity, _ = particles = population.particles
        points = Coordinates(symmetry=self.symmetry).folded(points, logdensity, self.charts.periods)[0]
        return population._replace(particles=particles._replace(points=points))

    def refitted(self, population: Population) -> "MixtureTuning":
        """Any pivot moves to the mean of the folded particles, as in Stephens's relabelling (2000)."""
        some, now = _thinned(population), self
        if self.symmetry and self.symmetry.pivots:
            points, shares = self.folded(some).particles.points, some.weights / some.weights.sum()
            pivot, periods = self.symmetry.pivots.centres, self.charts.periods
            offsets = wrap((points - pivot).T, periods).T
            shift = offsets @ shares[:, None]
            pivots = Pivots(pivot + shift, np.fmax((offsets - shift) ** 2 @ shares[:, None], 1e-30))
            now = self._replace(symmetry=self.symmetry._replace(pivots=pivots))
        return now._replace(
            charts=cluster(now.folded(some).particles.points, some.weights, float(some.worth), now.charts)
        )


def first_mixture(plan: AtlasPlan, problem: Problem, reference: Logistic) -> MixtureTuning:
    dim, one = len(reference.centre), np.int32(1)
    # Heavier than a fit would choose, since it is the tails of the charts that find what a fit has missed.
    tails = min(plan.charting.tail_choices, key=lambda nu: abs(nu - dim - 4))
    charts = blank_charts(plan.survey.capacity, dim, float, reference.periods)
    charts = set_chart(charts, 0, reference.centre, np.diag(reference.scale))._replace(
        weights=np.eye(1, len(charts.weights))[0],
        degrees_of_freedom=np.asarray(tails),
        num_used=one,
    )
    tuning = Tuning(np.asarray(2.5 / dim**0.5), one, one, one, one)
    if problem.num_integers:
        tuning = first_tuning(float) if problem.has_partial_scores else tuning
        tuning = tuning._replace(num_strides=np.int32(plan.charting.least_strides))
    return MixtureTuning(charts, tuning, np.ones(()), np.asarray(WALK_YIELD / dim))


def _thinned(population: Population) -> Population:
    """To about `MAX_FITTED`. Heavy particles all stay, and light ones share out their weight (Fearnhead and
    Clifford, 2003), which costs little of the effective size.
    """
    if len(weights := population.weights) <= MAX_FITTED:
        return population
    least = weights.sum() / MAX_FITTED
    is_kept = np.diff(np.floor(np.minimum(weights / least, 1).cumsum()), prepend=0) > 0
    kept = population.chosen(is_kept)._replace(weights=np.maximum(weights[is_kept], least))
    return kept._replace(worth=np.minimum(population.size / kept.size * kept.worth, 1))


def defended(charts: Charts, earlier: Charts, levelling: float) -> Charts:
    """A defensive mixture with the `earlier` charts. A share of the weight is spread evenly."""
    parts = [
        part._replace(weights=share * ((1 - levelling) * part.weights + levelling / part.num_used))
        for part, share in ((used(charts), 1 - DEFENSIVE_SHARE), (used(earlier), DEFENSIVE_SHARE))
    ]
    return with_room(mixed(*parts), len(charts.weights))


def _with_close_ups(rng: Any, charts: Charts, population: Population) -> Charts:
    """With narrow charts on the particles that weigh most. One alone may be all that is known of a mode."""
    shares, room = population.weights / population.weights.sum(), len(charts.weights) - charts.num_used
    heaviest = np.argsort(-shares)[: min(_NUM_CLOSE_UPS, room)]
    if not len(heaviest := heaviest[shares[heaviest] * population.size > 2]):
        return charts
    points = population.particles.points[:, heaviest]
    parents = take(charts, log_terms(charts, points).argmax(axis=0))
    scales = 0.1 ** rng.uniform(0.1, 1, (len(heaviest), 1, 1))
    added = set_chart(parents, slice(None), points.T, parents.choleskys * scales)
    added = added._replace(weights=np.full(len(heaviest), DEFENSIVE_SHARE / max(len(heaviest), 4)))
    return with_room(mixed(used(charts), added), len(charts.weights))


def _with_importance_draws(
    rng: Any, target: Any, parameters: Parameters, population: Population, count: int
) -> tuple[Population, float]:
    """Old particles and new each estimate the tempered mass, and the two are averaged by effective size.

    So what an earlier stage missed is made good, in the evidence too, once draws find it. Also returns the
    new particles' effective size.
    """
    charts, coordinates = parameters[:2]
    symmetry, frames = coordinates.symmetry, None
    if symmetry is not None:
        frames = symmetry.random(rng.random((len(symmetry.levels), count)))
    normals, rows = noise(rng, charts.means.shape[1], NUM_EXTRA_UNIFORMS, (count,), float)
    drawn, is_drawn, is_cut = draw(
        charts, normals, put(rows, CHOICE_ROW, (np.arange(count) + rows[CHOICE_ROW]) / count)
    )
    is_allowed = is_drawn & ~is_cut & coordinates.allows(drawn, charts.periods)
    points = coordinates.leave(drawn, frames)[0][:, is_allowed]
    if not is_allowed.any() or not (is_inside := np.isfinite(logdensity := target.values(points))).any():
        return population, 0.0
    points, logdensity = points[:, is_inside], logdensity[is_inside]
    excess = (
        logdensity
        - log_mixture(charts, drawn[:, is_allowed][:, is_inside])
        + log_order(symmetry)
        - log_constant(charts)
    )
    weights = np.exp(excess - excess.max())
    # Truncated, so that one draw in a thin tail guides the next fit without ruling it.
    weights, whole = np.minimum(weights, weights.sum() / count**0.5), weights.sum()
    estimate: dict[str, Any] = {
        "log_evidences": np.array([excess.max() + np.log(weights.sum() / is_drawn.sum())]),
        "variance": weights @ weights / weights.sum() ** 2,
    }
    new = population._replace(
        particles=target.particles(points, logdensity), weights=weights, worth=1.0, **estimate
    )
    # An evidence that is only a guess must not weigh the old particles.
    parts = population._replace(**estimate) if population.variance > 1 else population, new
    sizes = np.array([part.size for part in parts])
    terms = np.log(sizes / sizes.sum()) + [part.log_evidences[0] for part in parts]
    shares = np.nan_to_num(np.exp(terms - logsumexp(terms)))
    both = population._replace(
        particles=jax.tree.map(
            lambda *leaves: np.concatenate(leaves, axis=-1), *(part.particles for part in parts)
        ),
        weights=np.concatenate(
            [share * part.weights / part.weights.sum() for share, part in zip(shares, parts, strict=True)]
        ),
        log_evidences=logsumexp(terms)[None],
        # What truncation cuts off is a bias, which no average lessens.
        variance=np.maximum(
            shares**2 @ [part.variance for part in parts],
            np.log(whole / weights.sum()) ** 2 / 4,
        ),
    )
    return both._replace(worth=np.asarray(both.worth / both.size / (shares**2 @ (1 / sizes)))), sizes[1]


def _walked(
    rng: Any,
    plan: ChartingPlan,
    target: Any,
    parameters: Parameters,
    last: MixtureTuning,
    population: Population,
    wanted: float,
) -> tuple[Population, MixtureTuning]:
    """Chains run until they hold the `wanted` effective draws, or for two blocks where they hardly mix.

    Where importance draws gain more, a short walk serves only to show the shape around each particle.
    """
    seeds = resampled(rng, population, max(int(wanted / USUAL_CORRELATION_TIME), 4)).particles
    coordinates, tuning = parameters.coordinates, last.tuning
    points, logdensity, frames = coordinates.enter(seeds.points, target.at(seeds), target.periods)
    chains, moves, spent = (
        Chains(points, logdensity, None, frames),
        moves_of(parameters, False),
        target.meter.num_evaluations,
    )
    rows, ruler, plan = [], Ruler.of(last.charts), dataclasses.replace(plan, step_overhead=0)
    for step in range(0, 2 * BLOCK, _STEPS_AT_ONCE):
        tuning = tuning._replace(
            num_jumps=np.int32(1), local_every=np.minimum(tuning.local_every, _STEPS_AT_ONCE)
        )
        swept = sweep(rng, target, parameters, tuning, chains, Steps(0, _STEPS_AT_ONCE, 1, True))
        rows.append(jax.tree.map(lambda leaf: leaf[:_STEPS_AT_ONCE], swept.trace.chains))
        trace: Any = jax.tree.map(lambda *parts: np.concatenate(parts), *rows)
        features: Any = ruler.features(trace.points)
        time: Any = correlation_time(features)
        mixing = measure_mixing(moves, swept, features[-_STEPS_AT_ONCE:], xp.ones(()))
        chains, tuning = swept.chains, retune(plan, moves, swept.tuning, mixing)
        gain = trace.logdensity.size / time / max(target.meter.num_evaluations - spent, 1)
        last = last._replace(tuning=tuning, walk_gain=np.asarray(gain))
        if trace.logdensity.size > wanted * time or target.meter.is_exhausted:
            break
        if step >= BLOCK // 2 and gain < last.gain:
            break
    kept = jax.tree.map(lambda leaf: np.moveaxis(leaf, 0, -1).reshape(*leaf.shape[1:-1], -1), trace)
    points = coordinates.leave(kept.points, kept.frames)[0]
    walked = population._replace(
        particles=target.particles(points, kept.logdensity),
        weights=np.ones(points.shape[1]),
        worth=np.asarray(1 / min(time, len(trace.points))),
    )
    return walked, last


def _wanted_size(plan: AtlasPlan, tuning: MixtureTuning) -> float:
    """Every chart needs draws of its own. Where many gain little, they hide modes that have none yet."""
    needed, least = tuning.charts.num_used * plan.charting.draws_per_chart, plan.no_gradient_smc.num_particles
    if tuning.tuning.num_strides is not None:
        return least
    return float(
        max(
            np.clip(needed / 2, least, 8 * least),
            min(3 * needed, 4 * least) * (tuning.gain < POOR_GAIN and plan.charting.grows_freely),
        )
    )


class Annealing(NamedTuple):
    """The search with no gradient, while it is under way. `num_cold` stages were at the target itself.

    It `has_struggled` once a stage's importance draws have gained little.
    """

    reference: Logistic
    population: Population
    tuning: MixtureTuning
    num_cold: Numeric = 0
    has_struggled: Numeric = False


def parameters_for(
    rng: Any, problem: Problem, target: Any, tuning: MixtureTuning, population: Population
) -> Parameters:
    """The `tuning`'s charts and symmetry, and for any integers the moves that suit the `population`."""
    parameters = Parameters(tuning.charts, Coordinates(symmetry=tuning.symmetry))
    if not problem.num_integers:
        return parameters
    points = resampled(rng, population, MAX_FITTED).particles.points
    return parameters._replace(integers=fit_integers(problem, target, tuning.charts, points))


def mixture_move(plan: AtlasPlan, problem: Problem, density: HostDensity, reference: Logistic) -> Renewal:
    """A stage ends only once it has renewed the population, or has cost as much as the longest walk."""

    def move(rng: Any, population: Population, last: MixtureTuning) -> tuple[Population, MixtureTuning]:
        target, meter = TemperedDensity(density, reference, population.beta), density.meter
        population = population.chosen(population.weights > _NEGLIGIBLE_WEIGHT * population.weights.mean())
        now = last.refitted(population)
        wanted, dim, spent = _wanted_size(plan, now), len(reference.centre), meter.num_evaluations
        wanted = max(wanted, population.size + wanted / 2)
        most = spent + wanted / USUAL_CORRELATION_TIME * 2 * BLOCK * (dim + 1)

        def goes_on() -> bool:
            return bool(population.size < wanted and meter.num_evaluations < most and not meter.is_exhausted)

        def drawn() -> tuple[Population, MixtureTuning]:
            count = 1.5 * (wanted - population.size) / max(now.gain, 1e-9)
            count = int(np.clip(count, wanted / 2, wanted * (2 if now.gain > POOR_GAIN else 6)))
            proposal = _with_close_ups(rng, defended(now.charts, last.charts, 0.5), now.folded(population))
            parameters = Parameters(proposal, Coordinates(symmetry=now.symmetry))
            renewed, size = _with_importance_draws(rng, target, parameters, population, count)
            # Truncation alone leaves a few effective draws.
            return renewed, now._replace(gain=np.asarray(size / count * (size > dim)))

        while goes_on():
            optimism = 1
            population, now = (
                (population, now._replace(gain=0 * now.gain)) if plan.no_gradient_smc.only_walks else drawn()
            )
            if goes_on() and _DRAWS_OVER_WALKS * now.gain < now.walk_gain:
                parameters = parameters_for(rng, problem, target, now, population)
                population, now = _walked(rng, plan.charting, target, parameters, now, population, wanted)
                optimism = USUAL_CORRELATION_TIME
            if goes_on():
                now = now.refitted(population._replace(worth=population.worth * optimism))
        return population, now._replace(num_unmixed=now.num_unmixed + (population.size < wanted / 2))

    return move
