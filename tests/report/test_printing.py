"""What a printed result leads with, and the numbers in it that people quote."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxscout
from tests.helpers import SEED, slow


def row(result, name):
    return next(line.split()[1:] for line in str(result).splitlines() if line.split()[:1] == [name])


def two_normals(x, weight):
    return jnp.logaddexp(
        jnp.log(weight) - jnp.sum((x + 5) ** 2) / 2, jnp.log1p(-weight) - jnp.sum((x - 5) ** 2) / 2
    )


def shell(x):
    return -((jnp.sqrt(x @ x) - 5) ** 2) / 0.2


@pytest.mark.parametrize(
    ("density", "dim", "args"),
    [
        (shell, 2, ()),
        (two_normals, 1, (0.85,)),
        (two_normals, 2, (0.5,)),
        pytest.param(shell, 6, (), marks=pytest.mark.slow),
    ],
    ids=["ring", "unequal modes", "mirror images", "shell"],
)
def test_the_table_is_of_the_draws_where_no_labels_switch(density, dim, args):
    result = jaxscout.sample(SEED, density, np.ones(dim), args=args, target_ess=1000)
    mean, sd = map(float, row(result, "x[0]")[:2])
    assert (mean, sd) == pytest.approx((result.draws[..., 0].mean(), result.draws[..., 0].std()), abs=0.01)
    assert "aligned" not in str(result)


@pytest.mark.parametrize("centres", [(-4.0, 4.0), *slow((-8.0, -4.0, 0.0, 4.0, 8.0))])
def test_the_table_is_of_the_aligned_draws_where_they_do(centres):
    data = np.repeat(centres, 10) + np.random.default_rng(0).normal(0, 0.5, 10 * len(centres))

    def mixture(means):
        return jax.nn.logsumexp(-2 * (data[:, None] - means) ** 2, axis=1).sum() - means @ means / 200

    result = jaxscout.sample(SEED, mixture, np.zeros(len(centres)), target_ess=1000)
    assert "the table is of `aligned_draws`" in str(result) and float(row(result, "x[0]")[1]) < 0.3


def test_scalars_lead_in_the_users_order_and_each_mode_has_a_row():
    def density(p):
        return two_normals(p["sign"], 0.3) - p["effects"] @ p["effects"] / 2 - p["level"] ** 2 / 2

    result = jaxscout.sample(SEED, density, {"effects": np.zeros(12), "sign": 0, "level": 0}, target_ess=1000)
    lines = str(result).splitlines()
    assert [line.split()[0] for line in lines[2:5]] == ["sign", "level", "effects[0]"]
    table = result.summary().to_pandas()
    assert f"worst ESS: {table[['ess_bulk', 'ess_tail']].min().min():,.0f}, for " in str(result)
    assert f"worst R-hat: {table.r_hat.max():.3f}, for {table.r_hat.idxmax()}" in str(result)
    for number, (weight, place) in enumerate([(0.7, 5), (0.3, -5)]):
        shown, error, location = map(float, row(result, str(number))[:3])
        assert error == pytest.approx(result.mode_weight_se[number], abs=1e-3)
        assert 0.003 < error < 0.02 and abs(shown - weight) < 5 * error and abs(location - place) < 0.1
    assert str(result).count("log evidence") == 1
    assert [ax.get_xlabel() for ax in jaxscout.plots.pairs(result)[-1, :3]] == ["sign", "level", "effects[0]"]
