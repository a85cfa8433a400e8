"""The models behind the stored fixtures. Changing one would orphan its file."""

import jax
import jax.numpy as jnp
import numpy as np

SMALL = {"num_chains": 16, "num_draws": 400, "options": {"effort": 0.1}}
DATA = np.array([0.5, 1.5, 2.5, 3.5])
BOUNDED = {"args": (DATA, 2.0), "bounds": (0, None)}


def gamma(x, data, rate):
    return data.sum() * jnp.log(x) - rate * x


def normal(x):
    return -jnp.sum(x**2) / 2


def opaque_normal(x):
    return -np.sum(x**2) / 2


def lattice(x):
    return 8 * jnp.sum(jnp.cos(2 * np.pi * x)) - x @ x / 50


def numpyro_rate(data):
    import numpyro
    import numpyro.distributions as dist

    numpyro.sample("data", dist.Exponential(numpyro.sample("rate", dist.Gamma(2, 1))), obs=data)


def numpyro_angle():
    import numpyro
    import numpyro.distributions as dist

    numpyro.sample("angle", dist.VonMises(1.0, 4.0))


def pymc_rate():
    import pymc as pm

    with pm.Model() as model:
        pm.Exponential("data", pm.Gamma("rate", 2, 1), observed=DATA)
    return model


def bumps_on_a_circle(position):
    return 3 * jnp.cos(2 * position["angle"]) - position["level"] ** 2 / 2


def with_a_loop(x):
    """No gradient, and a loop whose turns are limited."""
    halves = jax.lax.while_loop(
        lambda now: now[0] < 2, lambda now: (now[0] + 1, now[1] - x @ x / 4), (0, 0.0)
    )
    return halves[1]


def about_the_data(x, data):
    return -jnp.sum((x - data) ** 2) / 2


def labelled_means(x):
    data = np.repeat([-7.0, -2, 1, 5], 5) + np.tile(np.linspace(-0.5, 0.5, 5), 4)
    return jax.nn.logsumexp(-2 * (data[:, None] - x) ** 2, axis=1).sum() - x @ x / 200


def spikes_and_slabs(x):
    narrow, wide = (jax.scipy.stats.norm.logpdf(x, mean, sd) for mean, sd in ((0, 0.02), (4, 0.5)))
    shares = np.linspace(0.3, 0.7, len(x))
    return jnp.sum(jnp.logaddexp(np.log1p(-shares) + narrow, np.log(shares) + wide))


def funnel(x):
    return -(x[0] ** 2) / 2 - jnp.sum(x[1:] ** 2) * jnp.exp(-2 * x[0]) / 2 - (len(x) - 1) * x[0]


def scale_with_two_modes(x):
    """The log scale of 209 latent variables is -2 or 2, with equal weights."""
    prior = jnp.logaddexp(-8 * (x[0] + 2) ** 2, -8 * (x[0] - 2) ** 2)
    return prior + jax.scipy.stats.norm.logpdf(x[1:], 0, jnp.exp(x[0])).sum()


def about(x, centre):
    return -jnp.sum((x - centre) ** 2) / 2


def numpyro_shares():
    import numpyro
    import numpyro.distributions as dist

    shares = numpyro.sample("shares", dist.Dirichlet(np.array([2.0, 3, 5])))
    numpyro.sample("pick", dist.Categorical(shares), infer={"enumerate": "parallel"})


def shifted(x, centre):
    return normal(x - centre)


def count_and_level(position):
    count, level = position["count"], position["level"]
    return jax.scipy.stats.poisson.logpmf(count, 4.0) - (level - count) ** 2 / 2


def random_walk(x):
    """Its first coordinate is the log scale of the steps."""
    return jax.scipy.stats.norm.logpdf(jnp.diff(x[1:], prepend=0), 0, jnp.exp(x[0])).sum() - x[0] ** 2 / 2
