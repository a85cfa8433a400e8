"""`gibbs` and `discrete_metropolis`: the contract, and that exact draws stay exact."""

import blackjax
import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxscout
from tests.helpers import FALSE_ALARM, key, optimised
from tests.kernels.table import ADAPTIVE, EXACT, poor_atlas

NUM_CHAINS, CHANCES = 20_000, np.array([0.1, 0.5, 0.15, 0.25])


def joint(position):
    """A label, a count with no upper bound, and two normals that depend on them and on each other."""
    label, count, x, y = map(position.get, ("label", "count", "x", "y"))
    discrete = jnp.log(jnp.asarray(CHANCES))[label] + jax.scipy.stats.poisson.logpmf(count, 1 + label)
    return discrete - ((x - label) ** 2 + (y - 0.8 * x) ** 2) / 2


def exact_draws(seed):
    rng = np.random.default_rng(np.asarray(jax.random.key_data(key(seed))))
    label = rng.choice(4, NUM_CHAINS, p=CHANCES)
    x = rng.normal(label)
    return {"label": label, "count": rng.poisson(1 + label), "x": x, "y": rng.normal(0.8 * x)}


def integers(conditional):
    return jaxscout.discrete_metropolis(conditional, (0, {"label": 3, "count": None}))


def blocks_with(kernel):
    return {
        ("label", "count"): integers,
        ("x",): kernel,
        "y": lambda conditional: jaxscout.mala(conditional, 0.5),
    }


def smallest_p_value(algorithm):
    start, fresh = exact_draws(1), exact_draws(2)
    moved = optimised(
        lambda: jaxscout.run_chains(
            key(), algorithm, jax.vmap(algorithm.init)(start), 8, keep=lambda *_: None
        )[0]
    )().position
    assert all(np.mean(moved[name] != start[name]) > 0.4 for name in start)
    views = [
        lambda p: p["label"],
        lambda p: p["count"] - p["label"],
        lambda p: p["x"] - p["label"],
        lambda p: p["y"] - 0.8 * p["x"],
    ]
    return min(stats.ks_2samp(view(moved), view(fresh)).pvalue for view in views) * len(views)


@pytest.mark.parametrize(
    "kernel",
    [
        lambda conditional: jaxscout.atlas(conditional, poor_atlas(1), local_every=2),
        lambda conditional: blackjax.nuts(conditional, 0.7, jnp.ones(1)),
    ],
    ids=["atlas", "nuts"],
)
def test_exact_draws_stay_exact(kernel):
    assert smallest_p_value(jaxscout.gibbs(joint, blocks_with(kernel))) > FALSE_ALARM


def test_a_block_with_a_stale_density_is_caught():
    def stale(conditional):
        return jaxscout.rwm(conditional)._replace(
            init=jaxscout.rwm(lambda block: -(block["x"] ** 2) / 2).init
        )

    assert smallest_p_value(jaxscout.gibbs(joint, blocks_with(stale))) < FALSE_ALARM


@pytest.mark.quick
@pytest.mark.parametrize("x64", [False, True])
def test_types_are_stable_and_a_batch_equals_its_chains(x64):
    with jax.enable_x64(x64):
        algorithm = jaxscout.gibbs(joint, blocks_with(jaxscout.rwm))
        start = algorithm.init({"label": 1, "count": 0.0, "x": 0, "y": 0.0})

        def chain(rng_key):
            return jax.lax.scan(
                lambda state, each: algorithm.step(each, state), start, jax.random.split(rng_key, 10)
            )

        (batched, infos), keys = jax.jit(jax.vmap(chain))(keys := jax.random.split(key(), 3)), keys
        chex.assert_trees_all_close(batched, jax.lax.map(chain, keys)[0], atol=1e-5)
        chex.assert_trees_all_close(batched.logdensity, jax.vmap(joint)(batched.position), atol=1e-5)
    assert {name: leaf.dtype.kind for name, leaf in batched.position.items()} == dict(
        label="i", count="i", x="f", y="f"
    )
    assert infos.acceptance_rate.shape == infos.blocks[("y",)].is_accepted.shape == (3, 10)


def test_it_exports_for_an_accelerator():
    from tests.kernels.test_accelerators import export, waits

    algorithm = jaxscout.gibbs(joint, blocks_with(jaxscout.rwm))
    state = algorithm.init({"label": 1, "count": 0, "x": 0.0, "y": 0.0})
    assert waits(export(algorithm.step, key(), state)) == (0, 0)


def test_invalid_integers_are_rejected_and_flagged():
    def chain(elsewhere):
        algorithm = jaxscout.discrete_metropolis(lambda k: jnp.where(k == 2, -1.5, elsewhere), (None, None))
        return jax.lax.scan(
            lambda state, each: algorithm.step(each, state), algorithm.init(2), jax.random.split(key(), 6)
        )

    states, infos = jax.vmap(chain)(jnp.array([jnp.nan, -jnp.inf, jnp.inf]))
    assert (states.position == 2).all() and not infos.is_accepted.any()
    assert infos.is_nan.any(axis=1).tolist() == [True, False, False]
    assert infos.is_infinite.any(axis=1).tolist() == [False, False, True]


@pytest.mark.parametrize(
    "name", [*ADAPTIVE, "scout_finite", "scout_around_mala", "tempering_random", "ladder", "mclmc"]
)
def test_a_kernel_that_is_not_exact_as_a_block_is_refused(name):
    kernels = EXACT | ADAPTIVE | {"mclmc": lambda fn, dim: blackjax.mclmc(fn, 1.0, 0.1)}
    algorithm = jaxscout.gibbs(lambda p: -p["x"] @ p["x"], {("x",): lambda fn: kernels[name](fn, 2)})
    with pytest.raises(TypeError, match=r"block \('x',\) .* not exact as a block"):
        jax.eval_shape(lambda: algorithm.step(key(), algorithm.init({"x": jnp.ones(2)})))


@pytest.mark.parametrize(
    ("make", "start", "words"),
    [
        (lambda: jaxscout.gibbs(joint, {("x",): jaxscout.rwm(joint)}), {}, "`blocks` must map"),
        (
            lambda: jaxscout.gibbs(joint, {("x",): jaxscout.rwm}),
            {"x": 0.0, "y": 0.0},
            r"\['y'\] are in only one",
        ),
        (lambda: jaxscout.gibbs(joint, {("x",): jaxscout.rwm}), jnp.zeros(2), "must be a dictionary"),
        (lambda: jaxscout.discrete_metropolis(jnp.sum, (0, 3)), 4, "has 4, which is outside"),
        (lambda: jaxscout.discrete_metropolis(jnp.sum, (0, 3)), 0.5, "`position` must be whole numbers"),
        (lambda: jaxscout.discrete_metropolis(jnp.sum, 3), 0, "`bounds` must be a pair"),
    ],
)
def test_bad_arguments_are_named(make, start, words):
    with pytest.raises((TypeError, ValueError), match=words):
        make().init(start)
