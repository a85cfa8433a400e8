"""Exact draws must stay exact through the very sweeps and keys that `sample` draws with, in every form."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import stats

from jaxscout._atlas import local
from jaxscout._atlas.chains import Chains, Tuning
from jaxscout._atlas.charts import prepare
from jaxscout._atlas.factored import evaluations_of
from jaxscout._atlas.fitting.block_mixtures import Gaussians
from jaxscout._atlas.fitting.factoring import fit_factored
from jaxscout._atlas.latents import Latents
from jaxscout._atlas.mixture import log_mixture
from jaxscout._atlas.reparameterisation.layers import Reparameterisation
from jaxscout._atlas.symmetry.generating import generated
from jaxscout._density.batching import batch_density
from jaxscout._density.setup import make_problem
from jaxscout._lockstep import moves
from jaxscout._numerics.backend import accelerator_form, on_host
from jaxscout._numerics.keys import seed_words
from jaxscout._numerics.noise import Counter, fold, uniforms
from jaxscout._tempering import ladder as ladder_sweep
from jaxscout._tempering.ladder import Rungs, blank_sums
from jaxscout._tempering.path import Logistic, Particles
from jaxscout._warmup.frozen import Frozen, FrozenLadder, States
from jaxscout.sampling._atlas_method import AtlasMethod
from jaxscout.sampling._method import Settings
from tests.helpers import FALSE_ALARM, key, optimised, slow
from tests.kernels.table import poor_atlas, poor_ladder, poor_low_rank_atlas, poor_map
from tests.kernels.test_invariance import exact_draws, shape_of

DIM, NUM_CHAINS, NUM_BLOCKS = 2, 16384, 6
FORMS = ("host", "cpu", "accelerator")


def skewed(x):
    return jnp.sum(shape_of(True, x))


def exact_columns(power, seed, has_reference=False, dim=DIM):
    return np.asarray(exact_draws(True, power, (dim, NUM_CHAINS), seed, has_reference))


def with_proposals(sampler, charts):
    """Under a group that is partly no symmetry at all; or with block jumps, and their evaluations."""
    if sampler == "symmetric":
        exchange = generated(None, np.array([2, 1]), ())
        return charts._replace(symmetry=generated(exchange, np.array([-1, 2]), ())), None
    if sampler not in ("factored", "latents"):
        return charts, None
    dim, rng = DIM - (sampler == "latents"), np.random.default_rng(0)
    regions = [
        Gaussians(np.ones(2), rng.normal(0.4, 0.6, (2, dim)), np.eye(dim) * [[[0.2]], [[1]]]) for _ in "ab"
    ]
    with on_host():
        points = rng.normal(0.4, 1, (dim, 400)).astype(np.float32)
        factored = fit_factored(regions, points, 1 * (points[0] > 0), None, is_whole=dim == 1)
    latents = Latents(np.int32([0]), np.float32([0, 1.5]), np.float32([0, -0.3])) if dim == 1 else None
    factored = factored._replace(share=np.float32(0.5), latents=latents)
    return charts._replace(factored=factored), np.int32(evaluations_of(factored, 2))


def drawn(sampler, form):
    """Draws (chain, draw, d) from exact starts."""
    dim, coordinates = (4, poor_map()) if sampler == "mapped" else (DIM, Reparameterisation())
    with accelerator_form() if form == "accelerator" else contextlib.nullcontext():
        problem = make_problem(skewed, np.zeros(dim))
        method = AtlasMethod(problem, {}, Settings(seed_words(key()), NUM_CHAINS, None, None, 1))
        atlas = poor_low_rank_atlas(dim) if sampler == "low_rank" else poor_atlas(dim)
        charts, ladder = jax.tree.map(np.asarray, (prepare(atlas, np.float32), poor_ladder(DIM)))
        charts, evaluations = with_proposals(sampler, charts)
        frozen = Frozen(**dict.fromkeys(Frozen._fields))._replace(
            charts=charts,
            # Steps so long that many must shrink, some of them twice.
            tuning=Tuning(np.float32(4), *np.int32([5, 1, 1, 2]), evaluations),
            reparameterisation=coordinates,
            num_thaws=0,
            is_long=np.bool_(form != "host"),
            tempering=None,
        )
        if sampler == "ladder":
            points = np.stack(
                [exact_columns(power, seed, True) for seed, power in enumerate(ladder.inverse_temperatures)]
            )
            heights = np.sum(np.asarray(shape_of(True, points)), axis=1)
            particles = Particles(
                points, heights, np.asarray(Logistic(ladder.centre, ladder.scale).logdensity(points))
            )
            states = States(
                rungs=Rungs(particles, np.zeros(heights.shape, bool)), sums=blank_sums(3, NUM_CHAINS, float)
            )
            tempering = FrozenLadder(ladder, np.int32(2), np.int32(1), np.zeros(4, np.float32), np.True_, 64)
            frozen = frozen._replace(tempering=tempering)
        else:
            points = exact_columns(1, 0, dim=dim)
            heights = np.sum(np.asarray(shape_of(True, points)), axis=0)
            with on_host():
                points, heights = coordinates.carried(points, heights)
                states = States(Chains(points, heights, log_mixture(charts, points)))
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


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("sampler", ["ladder", *slow("mapped", "atlas", "low_rank")])
def test_the_sweeps_that_ship_are_invariant(sampler, form):
    assert smallest_p_value(drawn(sampler, form)) > FALSE_ALARM


@pytest.mark.parametrize("form", ["host", *slow("cpu")])
@pytest.mark.parametrize("sampler", ["symmetric", "factored", "latents"])
def test_moves_among_copies_and_block_jumps_are_invariant(sampler, form):
    assert smallest_p_value(drawn(sampler, form)) > FALSE_ALARM


@pytest.mark.parametrize("make", [poor_atlas, *slow(poor_low_rank_atlas)])
def test_the_lockstep_sweep_is_invariant(make):
    """In four dimensions, where a local move's choice of chart is tempered."""
    density, charts = batch_density(skewed, np.zeros(4))[0], prepare(make(4), np.float32)
    points, tuning = exact_columns(1, 0, dim=4), Tuning(np.float32(1.5), *np.int32([3, 1, 1, 1]))

    def block(chains, number):
        swept = moves.sweep(
            Counter.of(key()).after(number), density, charts, tuning, chains, moves.Moves(False)
        )
        return swept.chains, swept.trace.points

    start = Chains(points, *np.zeros((2, NUM_CHAINS), np.float32))
    draws = optimised(lambda: jax.lax.scan(block, start, np.arange(3))[1])()
    assert smallest_p_value(np.concatenate(np.asarray(draws)).transpose(2, 0, 1)) > FALSE_ALARM


def test_the_counter_hashes_as_jax_does():
    counter, places = Counter.of(key()).after(7), np.arange(5, dtype=np.uint32)
    expected = threefry_2x32(counter.words, np.append(7 + 0 * places, places))[:5]
    np.testing.assert_array_equal(counter.bits((5,), 32), expected)


@pytest.mark.slow
def test_keys_that_are_derived_by_adding_fail(monkeypatch):
    """The next step's first move then reuses the bits of this step's second."""

    def by_adding(rng_key, index):
        return rng_key + jnp.asarray(index, jnp.uint32) * np.array([1, 0, 0, 1], np.uint32)

    monkeypatch.setattr(ladder_sweep, "fold", by_adding)
    # A new model, so that no compiled code serves.
    monkeypatch.setitem(globals(), "skewed", lambda x: jnp.sum(shape_of(True, x)) + 0 * x[0])
    assert smallest_p_value(drawn("ladder", "accelerator")) < FALSE_ALARM


def test_a_shrunken_step_that_is_not_checked_backward_fails(monkeypatch):
    def unchecked(*arguments):
        trajectory, duration = integrate(*arguments)
        return trajectory._replace(is_reversible=np.True_), duration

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
