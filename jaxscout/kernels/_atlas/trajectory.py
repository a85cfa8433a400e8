"""Leapfrog steps for a batch of chains, each in the metric of its own chart."""

from collections.abc import Callable

import numpy as np

from jaxscout._arrays import finite_or_zero
from jaxscout._backend import fori_loop, is_host, xp
from jaxscout._low_rank import LowRank
from jaxscout._problem.host import Density
from jaxscout.base import Array, Numeric
from jaxscout.kernels._atlas.charts import Charts, used
from jaxscout.kernels._atlas.mixture import chosen_product

# A squared stretch must be this many roundings above 0, since it is applied as 1 less something.
_LEAST_ROUNDINGS = 1e3

Product = Callable[[Array], Array]


def _can_square(charts: Charts) -> bool:
    if not (is_host() and charts.is_low_rank):
        return False
    stretches = used(charts).choleskys.stretches
    return bool(stretches.min(initial=1) ** 2 > _LEAST_ROUNDINGS * np.finfo(stretches.dtype).eps)


def trajectory(
    density: Density,
    charts: Charts,
    picked: Array,
    colour: Product,
    start: Array,
    momentum: Array,
    step_size: Array,
    num_steps: Numeric,
) -> tuple[Array, Array, Array, Array]:
    """Where it ends and the density there; and in its chart's coordinates, its shift and last momentum.

    `colour` is the product with the `picked` charts' factors.
    """

    def integrate(colour: Product, pull_back: Product, momentum: Array) -> tuple[Array, Array, Array, Array]:
        def leapfrog(index: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
            _, _, shift, momentum = carry
            shift = shift + (index > 0) * step_size * momentum
            points = start + colour(shift)
            logdensity, scores = density.values_and_scores(points)
            kick = xp.where((index == 0) | (index == num_steps), step_size / 2, step_size)
            return points, logdensity, shift, momentum + kick * pull_back(finite_or_zero(scores))

        return fori_loop(num_steps + 1, leapfrog, (start, step_size, xp.zeros_like(start), momentum))

    if not _can_square(charts):
        pull_back = chosen_product(charts.choleskys, picked, charts.num_used, is_transposed=True)
        return integrate(colour, pull_back, momentum)

    # The same path with the momentum carried unstretched, which takes half of the products.
    factors = used(charts).choleskys
    scales, ones = factors.scales, np.ones_like(factors.scales)

    def product(scales: Numeric, power: int) -> Product:
        powered = LowRank(scales, factors.directions, factors.stretches**power)
        return chosen_product(powered, picked, charts.num_used)

    points, logdensity, shift, final = integrate(
        product(scales, 2), product(scales, 0), product(ones, -1)(momentum)
    )
    stretch = product(ones, 1)
    return points, logdensity, stretch(shift), stretch(final)
