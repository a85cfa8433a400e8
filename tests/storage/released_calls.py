"""The calls behind the files of format versions 2 to 4. Changing one would orphan its files."""

import functools
import gzip
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd

import jaxscout
from tests.storage import released_models as released
from tests.storage.runs import FIXTURES


class Stored(NamedTuple):
    """`statistic` of the draws, as (chain, draw), has the mean `truth`."""

    sample: Callable
    statistic: Callable = lambda draws: np.mean(draws**2, axis=2)
    truth: float = 1.0


def _call(logdensity_fn, dim, **keywords):
    return functools.partial(jaxscout.sample, 1, logdensity_fn, np.zeros(dim), **keywords)


_OPAQUE = jaxscout.black_box(released.opaque_normal)
_WALKS = {"num_chains": 16, "num_warmup": 2500, "num_draws": 600, "thin": 4}
_ON_A_CIRCLE = {
    "bounds": ({"angle": -np.pi, "level": -np.inf}, {"angle": np.pi, "level": np.inf}),
    "periodic": {"angle": True, "level": False},
}

VERSION_2 = {
    "budget": Stored(_call(released.normal, 2, target_ess=2000, max_evaluations=10**5)),
    "black_box": Stored(_call(_OPAQUE, 2, target_ess=1000)),
    "ladder": Stored(
        _call(released.lattice, 2, num_chains=64, num_draws=300, options={"effort": 0.1}), truth=25.0
    ),
    "low_rank": Stored(_call(released.normal, 201, target_ess=400, num_chains=4)),
    "default": Stored(_call(released.normal, 2, **released.SMALL)),
    "capped": Stored(_call(released.normal, 2, max_evaluations=20_000)),
    "prior": Stored(_call(released.normal, 2, target_ess=1000, prior=dist.Normal(0, 3).expand([2]))),
    "loop": Stored(_call(released.with_a_loop, 2, target_ess=1000)),
    "series": Stored(
        _call(released.about_the_data, 2, target_ess=1000, args=(pd.Series([1.0, -1.0], index=[7, 9]),)),
        truth=2.0,
    ),
    "circle": Stored(
        functools.partial(
            jaxscout.sample,
            1,
            released.bumps_on_a_circle,
            {"angle": 0.0, "level": 0.0},
            target_ess=1000,
            **_ON_A_CIRCLE,
        ),
        lambda draws: np.cos(2 * draws["angle"]),
        0.80999,
    ),
    "numpyro": Stored(
        functools.partial(
            jaxscout.sample_numpyro, 1, released.numpyro_rate, (released.DATA,), target_ess=1000
        ),
        lambda draws: draws["rate"],
        6 / 9,
    ),
    "walk": Stored(_call(released.normal, 2, method="rwm", target_ess=2000, max_evaluations=10**5)),
    "black_box_walk": Stored(_call(_OPAQUE, 2, method="adaptive_rwm", **_WALKS)),
    "scout_finite": Stored(
        _call(released.normal, 2, method="scout_finite", options={"num_anchors": 80}, **_WALKS)
    ),
}


def _from_a_float32_start(**keywords):
    start, data = np.full(2, 0.1, np.float32), np.full(2, 1e-3)
    return jaxscout.sample(
        1, released.shifted, start, args=(data,), bounds=(-9.1, 9.1), target_ess=1000, **keywords
    )


_FEW = {"target_ess": 1000, "options": {"effort": 0.25}}

VERSION_3 = {
    **{name: VERSION_2[name] for name in ("black_box", "circle", "scout_finite")},
    "symmetric": Stored(_call(released.labelled_means, 4, **_FEW), truth=19.8),
    "factored": Stored(_call(released.spikes_and_slabs, 10, **_FEW), truth=8.125),
    "mapped": Stored(_call(released.funnel, 12, **_FEW), lambda draws: draws[..., 0] < 1, 0.8413),
    "latent": Stored(
        _call(released.scale_with_two_modes, 210, target_ess=400, num_chains=8),
        lambda draws: draws[..., 0] > 0,
        0.5,
    ),
    "numpyro": Stored(
        functools.partial(jaxscout.sample_numpyro, 1, released.numpyro_shares, target_ess=1000),
        lambda draws: draws["pick"] == 2,
        0.5,
    ),
    "ladder": VERSION_2["ladder"],
    "unsized": Stored(_call(released.normal, 2)),
    "bounded_black_box": Stored(_call(_OPAQUE, 2, bounds=(-9.1, 9.1), target_ess=1000)),
    "narrow_start": Stored(jax.enable_x64(True)(_from_a_float32_start)),
}
VERSION_4 = {
    **VERSION_3,
    "series": Stored(_call(released.random_walk, 31, **_FEW), lambda draws: draws[..., 0] < 1, 0.8413),
    "integers": Stored(
        functools.partial(
            jaxscout.sample,
            1,
            released.count_and_level,
            {"count": 3, "level": 3.0},
            integer={"count": True, "level": False},
            target_ess=1000,
        ),
        lambda draws: draws["level"],
        4.0,
    ),
}
CENTRES = np.arange(20.0)
sample_many = functools.partial(jaxscout.sample_many, 1, released.about, np.zeros(1), (CENTRES,))


def unpacked(name, folder):
    """A copy of a compressed fixture."""
    path = folder / name
    path.write_bytes(gzip.decompress((FIXTURES / f"{name}.gz").read_bytes()))
    return path
