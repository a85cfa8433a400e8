"""Everyday applied models in NumPyro. Each takes a data set of posteriordb, whose indices begin at 1."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import factor, sample
from numpyro.distributions import constraints

Data = dict[str, np.ndarray]


def _many(name: str, distribution: Any, *shape: int) -> Any:
    return sample(name, distribution.expand(shape).to_event())


def _flat(name: str, support: Any = constraints.real, shape: tuple[int, ...] = ()) -> Any:
    return sample(name, dist.ImproperUniform(support, (), shape))


def _effects(name: str, mean: Any, sd: Any, count: int, centred: bool = True) -> Any:
    if centred:
        return _many(name, dist.Normal(mean, sd), count)
    return mean + sd * _many(f"{name}_z", dist.Normal(), count)


def radon(data: Data, centred: bool) -> None:
    """An intercept and a floor effect for each county."""
    county, line = data["county_idx"] - 1, []
    for name in ("intercept", "slope"):
        mean, sd = sample(f"{name}_mean", dist.Normal(0, 10)), sample(f"{name}_sd", dist.HalfNormal(1))
        line.append(_effects(name, mean, sd, int(data["J"]), centred)[county])
    noise = sample("noise", dist.HalfNormal(1))
    sample("y", dist.Normal(line[0] + line[1] * data["floor_measure"], noise), obs=data["log_radon"])


def irt_2pl(data: Data) -> None:
    """Item response, with pooled difficulties and discriminations."""
    items, people = data["y"].shape
    ability = _effects("ability", 0, sample("ability_sd", dist.HalfCauchy(2)), people)
    slope = _many("slope", dist.LogNormal(0, sample("slope_sd", dist.HalfCauchy(2))), items)
    mean, sd = sample("difficulty_mean", dist.Normal(0, 5)), sample("difficulty_sd", dist.HalfCauchy(2))
    difficulty = _effects("difficulty", mean, sd, items)
    sample("y", dist.Bernoulli(logits=slope[:, None] * (ability - difficulty[:, None])), obs=data["y"])


def seeds(data: Data, centred: bool = True) -> None:
    """Germination in a factorial design, with plate effects that sum to zero."""
    design = np.column_stack([np.ones(len(data["n"])), data["x1"], data["x2"], data["x1"] * data["x2"]])
    plate = _effects("plate", 0, sample("plate_sd", dist.HalfCauchy(1)), len(design), centred)
    logits = design @ _many("beta", dist.Normal(), 4) + plate - plate.mean()
    sample("y", dist.Binomial(data["N"], logits=logits), obs=data["n"])


def rats(data: Data) -> None:
    """Linear growth curves, with flat priors on the three scales."""
    line = []
    for name in ("intercept", "slope"):
        mean, sd = sample(f"{name}_mean", dist.Normal(0, 100)), _flat(f"{name}_sd", constraints.positive)
        line.append(_effects(name, mean, sd, int(data["N"]))[data["rat"] - 1])
    weight = line[0] + line[1] * (data["x"] - data["xbar"])
    sample("y", dist.Normal(weight, _flat("noise", constraints.positive)), obs=data["y"])


def capture_mh(data: Data) -> None:
    """Capture-recapture with individual detection rates. Membership of the augmented list is summed out."""
    present, detection = sample("present", dist.Uniform()), sample("detection", dist.Uniform())
    sd, caught = sample("animal_sd", dist.Uniform(0, 5)), data["y"]
    logits = _effects("animal", jax.scipy.special.logit(detection), sd, len(caught), centred=False)
    if_present = jnp.log(present) + caught * logits - data["T"] * jax.nn.softplus(logits)
    factor("y", jnp.where(caught > 0, if_present, jnp.logaddexp(if_present, jnp.log1p(-present))).sum())


def horseshoe(data: Data, columns: int = 200, expected: int = 5) -> None:
    """Logistic regression on the first genes, under a regularised horseshoe that expects a few to matter."""
    x, half_df = data["x"][:, :columns], data["slab_df"] / 2
    overall = sample("overall", dist.HalfCauchy(2 * expected / (columns - expected) / np.sqrt(len(x))))
    scales = overall * _many("local", dist.HalfCauchy(1), columns)
    slab_variance = data["slab_scale"] ** 2 * sample("slab", dist.InverseGamma(half_df, half_df))
    beta = _many("z", dist.Normal(), columns) * scales / jnp.sqrt(1 + scales**2 / slab_variance)
    intercept = sample("intercept", dist.Normal(0, data["scale_icept"]))
    sample("y", dist.Bernoulli(logits=intercept + x @ beta), obs=data["y"])


def prophet(data: Data) -> None:
    """A piecewise linear trend with sparse changes of slope, and seasonal terms."""
    hinges = np.maximum(data["t"][:, None] - data["t_change"], 0)
    trend = sample("level", dist.Normal(0, 5)) + sample("slope", dist.Normal(0, 5)) * data["t"]
    trend += hinges @ _many("change", dist.Laplace(0, data["tau"]), hinges.shape[1])
    beta = sample("beta", dist.Normal(0, data["sigmas"]).to_event(1))
    if data["s_m"].any():
        trend *= 1 + (data["X"] * data["s_m"]) @ beta
    mean = trend + (data["X"] * data["s_a"]) @ beta
    sample("y", dist.Normal(mean, sample("noise", dist.HalfNormal(0.5))), obs=data["y"])


def pilots(data: Data, centred: bool = True) -> None:
    """Crossed random effects, whose two means are identified only by their priors."""
    fitted = 0
    for name in ("group", "scenario"):
        mean, sd = sample(f"{name}_mean", dist.Normal(0, 10)), sample(f"{name}_sd", dist.Uniform(0, 100))
        fitted += _effects(name, mean, sd, int(data[f"n_{name}s"]), centred)[data[f"{name}_id"] - 1]
    sample("y", dist.Normal(fitted, sample("noise", dist.Uniform(0, 100))), obs=data["y"])


# Each with the name of its data in posteriordb.
MODELS: dict[str, tuple[str, Callable[[Data], None]]] = {
    "radon_centred": ("radon_mn", partial(radon, centred=True)),
    "radon_noncentred": ("radon_mn", partial(radon, centred=False)),
    "irt_2pl": ("irt_2pl", irt_2pl),
    "seeds": ("seeds_data", seeds),
    "rats": ("rats_data", rats),
    "capture_mh": ("Mh_data", capture_mh),
    "horseshoe": ("ovarian", horseshoe),
    "prophet": ("rstan_downloads", prophet),
    "pilots": ("pilots", pilots),
}
