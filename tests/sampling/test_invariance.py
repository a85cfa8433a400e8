"""Exact draws must stay exact through the very sweeps and keys that `sample` draws with, in every form."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxscout import black_box
from jaxscout._density.batching import batch_density
from jaxscout._density.bounds import freed
from jaxscout._density.setup import make_problem
from jaxscout._mixture.block_mixtures import Gaussians
from jaxscout._mixture.charts import prepare
from jaxscout._mixture.factored import evaluations_of
from jaxscout._mixture.factoring import fit_factored
from jaxscout._mixture.latents import Latents
from jaxscout._moves import local, step
from jaxscout._moves.chains import Parameters, Tuning
from jaxscout._moves.coordinates import Coordinates
from jaxscout._moves.integers import fit_integers
from jaxscout._moves.sweep import sweep
from jaxscout._numerics.backend import Steps, accelerator_form, on_host
from jaxscout._numerics.noise import fold, seed_words, uniforms
from jaxscout._plan.charting import BLOCK
from jaxscout._symmetry.generating import generated
from jaxscout._symmetry.group import Pivots, Symmetry, orbit_means
from jaxscout._tempering import ladder as ladder_sweep
from jaxscout._tempering.ladder import Rungs, blank_sums
from jaxscout._tempering.path import Logistic, Particles
from jaxscout._warmup.frozen import Frozen, FrozenLadder, States
from jaxscout.sampling._atlas_method import AtlasMethod
from jaxscout.sampling._method import Settings
from tests.helpers import FALSE_ALARM, key, optimised, slow
from tests.kernels.table import poor_atlas, poor_ladder, poor_low_rank_atlas, poor_map
from tests.kernels.test_invariance import exact_draws, shape_of

DIM, NUM_CHAINS, NUM_BLOCKS = 2, 16384, 3
FORMS = ("host", "cpu", "accelerator")


def skewed(x):
    return jnp.sum(shape_of(True, x))


def skewed_in_numpy(x):
    return np.sum(2 * x - np.exp(x), axis=-1)


def exact_columns(power, seed, has_reference=False, dim=DIM):
    return np.asarray(exact_draws(True, power, (dim, NUM_CHAINS), seed, has_reference))


def parameters_of(sampler, dim):
    """Poor ones, with each part that is named. The group is partly no symmetry at all."""
    atlas = poor_low_rank_atlas(dim) if "low_rank" in sampler else poor_atlas(dim)
    parameters = Parameters(jax.tree.map(np.asarray, prepare(atlas, np.float32)))
    coordinates, rest = Coordinates(poor_map()) if "mapped" in sampler else Coordinates(), range(3, dim + 1)
    if "symmetric" in sampler:
        group = generated(generated(None, np.array([2, 1, *rest]), ()), np.array([-1, 2, *rest]), ())
        pivots = Pivots(atlas.means[:2].T, np.linspace(0.5, 2, 2 * dim).reshape(dim, 2))
        coordinates = coordinates._replace(symmetry=group._replace(pivots=Pivots(*map(np.float32, pivots))))
    if "crossed" in sampler:
        scales = orbit_means(coordinates.symmetry, np.float32([0.1, 0.3]))
        coordinates = coordinates._replace(symmetry=coordinates.symmetry._replace(scales=scales))
    parameters = parameters._replace(coordinates=coordinates)
    if "factored" not in sampler and "latents" not in sampler:
        return parameters
    size, rng = dim - ("latents" in sampler), np.random.default_rng(0)
    regions = [
        Gaussians(np.ones(2), rng.normal(0.4, 0.6, (2, size)), np.eye(size) * [[[0.2]], [[1]]]) for _ in "ab"
    ]
    with on_host():
        points = rng.normal(0.4, 1, (size, 400)).astype(np.float32)
        factored = fit_factored(regions, points, 1 * (points[0] > 0), None, is_whole=size == 1)
    latents = Latents(np.int32([0]), np.float32([0, 1.5]), np.float32([0, -0.3])) if size == 1 else None
    return parameters._replace(factored=factored._replace(share=np.float32(0.5), latents=latents))


def exact_rungs(ladder):
    points = np.stack(
        [exact_columns(power, seed, True) for seed, power in enumerate(ladder.inverse_temperatures)]
    )
    heights = np.sum(np.asarray(shape_of(True, points)), axis=1)
    particles = Particles(
        points, heights, np.asarray(Logistic(ladder.centre, ladder.scale).logdensity(points))
    )
    return Rungs(particles, np.zeros(heights.shape, bool))


def drawn(sampler, form):
    """Draws (chain, draw, d) from exact starts."""
    dim = 4 if "mapped" in sampler else DIM
    density = black_box(skewed_in_numpy, vectorized=True) if "walk" in sampler else skewed
    with accelerator_form() if form == "accelerator" else contextlib.nullcontext():
        problem, parameters = make_problem(density, np.zeros(dim)), parameters_of(sampler, dim)
        method = AtlasMethod(problem, {}, Settings(seed_words(key()), NUM_CHAINS, None, None, 1))
        evaluations = parameters.factored and np.int32(evaluations_of(parameters.factored, 2) + 1)
        # Steps so long that many must shrink, some of them twice.
        tuning = Tuning(np.float32(4), *np.int32([5, 1, 1, 2]), evaluations)
        frozen = Frozen(parameters, tuning, None, None, None, is_long=np.bool_(form != "host"))
        if "ladder" in sampler:
            ladder = jax.tree.map(np.asarray, poor_ladder(DIM))
            states = States(rungs=exact_rungs(ladder), sums=blank_sums(3, NUM_CHAINS, float))
            tempering = FrozenLadder(ladder, np.int32(2), np.int32(1), np.zeros(4, np.float32), np.True_, 64)
            frozen = frozen._replace(tempering=tempering)
        else:
            with on_host():
                points, _, frames = parameters.coordinates.enter(exact_columns(1, 0, dim=dim), 0, None)
                states = States(parameters.chains_at(problem.host, points, frames))
        blocks = []
        for first in range(0, NUM_BLOCKS * method.block_size, method.block_size):
            states, block = method.draw(frozen, states, first, method.block_size).finish(states)
            blocks.append(block.points)
    return np.concatenate(blocks, axis=1)


def smallest_p_value(draws):
    """The chains' time averages are independent, and show a bias that their last draws would not."""
    levels = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
    means = np.mean(draws[..., None] <= stats.loggamma(2).ppf(levels), axis=(1, 2))
    assert np.mean(draws[:, 0] != draws[:, -1]) > 0.9
    return stats.ttest_1samp(means, levels).pvalue.min() * len(levels)


@pytest.mark.parametrize("form", ["host", *slow(*FORMS[1:])])
@pytest.mark.parametrize(
    "sampler",
    [
        "mapped symmetric",
        "symmetric factored",
        "symmetric ladder",
        "symmetric crossed",
        "latents",
        "low_rank",
    ],
)
def test_each_move_and_wrapper_is_invariant(sampler, form):
    assert smallest_p_value(drawn(sampler, form)) > FALSE_ALARM


@pytest.mark.parametrize("form", ["host", *slow(*FORMS[1:])])
def test_the_moves_of_integers_are_invariant(form):
    """A label that wraps around, a count with no upper bound, and a real that follows both."""
    rng, chances = np.random.default_rng(np.asarray(jax.random.key_data(key()))), np.array([0.2, 0.5, 0.3])

    def density(position):
        (label, count), real = position["k"], position["x"]
        return (
            jnp.log(jnp.asarray(chances))[label]
            + jax.scipy.stats.poisson.logpmf(count, 1 + label)
            - (real - count + label) ** 2 / 2
        )

    label = rng.choice(3, NUM_CHAINS, p=chances)
    exact = np.stack([label, count := rng.poisson(1 + label), rng.normal(count - label)]).astype(np.float32)
    support = {
        "bounds": ({"k": 0, "x": None}, {"k": np.array([2, np.inf]), "x": None}),
        "integer": {"k": True, "x": False},
    }
    with accelerator_form() if form == "accelerator" else contextlib.nullcontext():
        problem, parameters = (
            make_problem(density, {"k": np.zeros(2), "x": 0.0}, **support),
            parameters_of("atlas", 3),
        )
        with on_host():
            points = freed(problem.box, exact.T, rng.random(exact.T.shape, np.float32))[0].T.astype(
                np.float32
            )
            parameters = parameters._replace(
                integers=fit_integers(problem, problem.host, parameters.charts, points[:, :40])
            )
            states = States(parameters.chains_at(problem.host, points))
        method = AtlasMethod(problem, {}, Settings(seed_words(key()), NUM_CHAINS, None, None, 1))
        tuning = Tuning(np.float32(2), *np.int32([3, 1, 1, 2]), None, np.int32(3))
        frozen = Frozen(parameters, tuning, None, None, None, is_long=np.bool_(form != "host"))
        draws = method.draw(frozen, states, 0, method.block_size).finish(states)[1].points.copy()
    problem.constrain_in_place(draws, np.zeros(draws.shape[:2]))
    label, count, real = draws.transpose(2, 0, 1)
    errors = np.stack([label == 0, label == 2, count - label, (real - count + label) ** 2], axis=-1).mean(
        axis=1
    )
    assert np.mean(count[:, 0] != count[:, -1]) > 0.5
    assert stats.ttest_1samp(errors, [0.2, 0.3, 1, 1]).pvalue.min() * 4 > FALSE_ALARM


def test_the_random_walk_is_invariant():
    assert smallest_p_value(drawn("walk", "host")) > FALSE_ALARM


@pytest.mark.parametrize("make", [poor_atlas, *slow(poor_low_rank_atlas)])
def test_the_lockstep_sweep_is_invariant(make):
    """In four dimensions, where a local move's choice of chart is tempered."""
    density, charts = batch_density(skewed, np.zeros(4))[0], prepare(make(4), np.float32)
    points, tuning = exact_columns(1, 0, dim=4), Tuning(np.float32(1.5), *np.int32([3, 1, 1, 1]))

    def block(chains, number):
        swept = sweep(
            jax.random.fold_in(key(), number), density, parameters, tuning, chains, Steps(0, BLOCK, 1)
        )
        return swept.chains, swept.trace.chains.points

    start = (parameters := Parameters(charts)).chains_at(density, points)
    draws = optimised(lambda: jax.lax.scan(block, start, np.arange(3))[1])()
    assert smallest_p_value(np.concatenate(np.asarray(draws)).transpose(2, 0, 1)) > FALSE_ALARM


@pytest.mark.slow
def test_keys_that_are_derived_by_adding_fail(monkeypatch):
    """The next step's first move then reuses the bits of this step's second."""

    def by_adding(rng_key, index):
        return rng_key + jnp.asarray(index, jnp.uint32) * np.array([1, 0, 0, 1], np.uint32)

    for module in (ladder_sweep, step):
        monkeypatch.setattr(module, "fold", by_adding)
    # A new model, so that no compiled code serves.
    monkeypatch.setitem(globals(), "skewed", lambda x: jnp.sum(shape_of(True, x)) + 0 * x[0])
    assert smallest_p_value(drawn("ladder", "accelerator")) < FALSE_ALARM


def test_a_shrunken_step_that_is_not_checked_backward_fails(monkeypatch):
    def unchecked(*arguments):
        return integrate(*arguments)._replace(is_reversible=np.True_)

    integrate = local.integrate
    monkeypatch.setattr(local, "integrate", unchecked)
    assert smallest_p_value(drawn("atlas", "host")) < FALSE_ALARM


def test_no_two_paths_share_a_key_or_its_bits():
    root, indices = jnp.array([1, 2, 3, 4], jnp.uint32), jnp.arange(40)
    children = jax.lax.map(lambda index: fold(root, index), indices)
    below = jax.lax.map(lambda child: jax.lax.map(lambda index: fold(child, index), indices), children)
    keys = np.concatenate([root[None], children, below.reshape(-1, 4)])
    rows = np.asarray(jax.lax.map(lambda one: uniforms(one, (4,), np.float32), keys))
    assert len(np.unique(keys[:, :2], axis=0)) == len(np.unique(rows[:, :2], axis=0)) == len(keys)


@pytest.mark.slow
def test_a_frame_that_is_not_drawn_evenly_fails(monkeypatch):
    random = Symmetry.random
    monkeypatch.setattr(Symmetry, "random", lambda self, uniforms: random(self, uniforms**3))
    assert smallest_p_value(drawn("symmetric", "host")) < FALSE_ALARM
