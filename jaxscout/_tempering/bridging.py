"""Annealed importance sampling between an atlas ``q`` and the target ``p`` (Neal, 2001).

The path is ``q (p / q)^beta``. Each point keeps one chart, in which it takes a trajectory at each
temperature. Its *work* is the sum of ``log p - log q`` along the way, times each change in beta. Works from
the two ends obey the same identity as ``log p - log q`` itself does (Crooks, 1999), but are far closer
together, so a bridge joins them where it could not join the atlas and the target.
"""

import itertools
from typing import Any

import numpy as np

from jaxscout._mixture.charts import log_decay
from jaxscout._mixture.distribution import log_mixture, pick_chart, place, whiten_in_chosen
from jaxscout._moves.chains import Parameters, Tuning
from jaxscout._numerics.arrays import finite_or_zero, select
from jaxscout._numerics.factors import chosen_product
from jaxscout._numerics.trajectory import Phase, integrate
from jaxscout.base import Numeric

_SHRINKAGE = 4.0


def works(
    rng: np.random.Generator,
    density: Any,
    parameters: Parameters,
    tuning: Tuning,
    num_stages: int,
    points: Numeric,
    is_forward: bool,
) -> Numeric:
    """On the host, from `points` (d, n): draws of the atlas if it `is_forward`, and else of the target.

    They are in the coordinates of the `parameters`. The atlas's constant is left out, as in `log_mixture`.
    """
    (charts, coordinates), count, dtype = parameters[:2], points.shape[1], points.dtype
    symmetry, step_size = coordinates.symmetry, float(tuning.step_size)
    frames = symmetry and symmetry.random(rng.random((len(symmetry.levels), count)))
    target = coordinates.density(density, frames)
    picked = pick_chart(charts, points, 1, log_mixture(charts, points), rng.random(count))
    to_force = chosen_product(charts.choleskys, picked, charts.num_used, True)

    def excess(whitened: Numeric) -> tuple[Any, Any]:
        """``log p - log q``, and roughly its gradient."""
        points, is_cut = place(charts, picked, whitened)
        values, scores = target.values_and_scores(points)
        is_inside = np.isfinite(values) & ~is_cut & coordinates.allows(points, charts.periods)
        return np.where(is_inside, values - log_mixture(charts, points), -np.inf), to_force(
            finite_or_zero(scores)
        ) + whitened

    whitened = whiten_in_chosen(charts, picked, points)
    now, betas = excess(whitened), np.linspace(0, 1, num_stages + 1) ** 2
    betas, total = betas if is_forward else betas[::-1], np.zeros(count)
    for before, beta in itertools.pairwise(betas.tolist()):
        total += abs(beta - before) * now[0]
        if beta in (0, 1):
            break

        def tempered(at: Numeric, parts: tuple | None = None, beta: float = beta) -> tuple[Any, Any]:
            height, force = parts or excess(at)
            return log_decay(charts, np.sum(at**2, axis=0)) + beta * height, beta * force - at

        momentum: Any = rng.standard_normal(whitened.shape, dtype)
        start = Phase(whitened, momentum, *tempered(whitened, now))
        sizes = min(step_size / beta**0.5, max(step_size, 0.8)) * np.cbrt(rng.random(count, dtype))
        end, _, _, is_reversible = integrate(
            tempered, start, sizes, int(tuning.num_leapfrog_steps), True, np.asarray(_SHRINKAGE, dtype)
        )
        is_taken = is_reversible & (np.log(rng.random(count)) < start.energy - end.energy)
        found = (
            (end.logdensity - log_decay(charts, np.sum(end.offsets**2, axis=0))) / beta,
            (end.force + end.offsets) / beta,
        )
        whitened, now = select(is_taken, (end.offsets, found), (whitened, now))
    return total
