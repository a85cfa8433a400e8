"""Whether a map has hidden a tail from the chains, by Stein's identities (Stein, 1981).

For a smooth density, ``E[score] = 0`` and ``E[(y - c) score] = -1`` in each coordinate. Draws that lack a
tail break them, however well they mix over the rest. In the map's coordinates a hub's score is its
marginal's, and has little noise, so a thousand draws show a few percent of missing mass.

Where a map goes wrong, the chains meet a cliff, and a few draws on it have scores so large that they balance
the identities after all. So the test is also made without those, and asks whether the cliff is the map's.
"""

from typing import NamedTuple

import numpy as np

from jaxscout._density.host import HostDensity
from jaxscout._map.density import mapped
from jaxscout._map.layers import Reparameterisation
from jaxscout._map.probing import draws_at

# In standard errors, for a hub. Every other coordinate is one of many, and is allowed more.
_LIMIT, _NUM_BATCHES = 4.0, 64
# In typical scores of a hub: a larger one is on a cliff.
_CLIFF = 5.0
# The share of a cliff's depth that the latent variables must be able to regain, if it is the map's.
_REGAINED = 0.8
# The lines along which a failing coordinate is examined, and the points on each.
_NUM_LINES, _NUM_STATIONS = 8, 32
# The numbers that are evaluated at once.
_PART_ENTRIES = 2**20


class Tails(NamedTuple):
    """The `coordinate` that lacks a tail, and at which `end`; or else the `reason` that none can be told."""

    coordinate: int | None = None
    end: str = ""
    reason: str = ""


def _is_smooth(density: HostDensity, points: np.ndarray, row: int) -> bool:
    """Whether the score adds up to the density along that coordinate, a little beyond the `points` (d, n).

    It does not at a wall or a step, or if the gradient is wrong. The identities then need not hold.
    """
    order, margin = points[row].argsort(), points[row].std() / 4
    lines = np.repeat(
        points[:, order[np.linspace(0, len(order) - 1, _NUM_LINES).astype(int)]], _NUM_STATIONS, axis=1
    )
    stations = np.linspace(points[row].min() - margin, points[row].max() + margin, _NUM_STATIONS)
    lines[row] = np.tile(stations, _NUM_LINES)
    values, scores = density.values_and_scores(lines)
    rises, slopes = (
        np.diff(values.reshape(_NUM_LINES, -1)),
        scores[row].reshape(_NUM_LINES, -1) * np.diff(stations)[0],
    )
    # A smooth density rises by something between its slopes at the two ends.
    gaps = np.abs(rises - (slopes[:, 1:] + slopes[:, :-1]) / 2) - np.abs(np.diff(slopes)) / 2
    return bool(np.all(np.maximum(gaps - np.abs(rises) / 100, 0).sum(axis=1) < 0.25))


def _is_misplacing(
    density: HostDensity, points: np.ndarray, row: int, sign: float, latents: np.ndarray
) -> bool:
    """Whether the density falls beyond the furthest of the `points` only for want of moving the `latents`.

    They should be standard normal, so a Newton step would gain half the square of ``y + score``.
    """
    pair = np.repeat(points[:, [np.argmax(sign * points[row])]], 2, axis=1)
    pair[row, 1] += sign * points[row].std() / 4
    values, scores = density.values_and_scores(pair)
    fall, gain = -np.diff(values)[0], np.diff(np.sum((pair + scores)[latents] ** 2, axis=0))[0] / 2
    return bool(fall > _CLIFF and gain > _REGAINED * fall)


def _errors(points: np.ndarray, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each coordinate, the worse identity's z-score; and the sign of the end that would lack a tail.

    The draws (d, n) come chain by chain, so the means of long batches are nearly independent.
    """
    sides = np.stack([scores, (points - points.mean(axis=1, keepdims=True)) * scores + 1])
    means = np.stack([batch.mean(axis=2) for batch in np.array_split(sides, _NUM_BATCHES, axis=2)])
    errors = np.nan_to_num(means.mean(axis=0) / means.std(axis=0, ddof=1)) * _NUM_BATCHES**0.5
    return np.abs(errors).max(axis=0), np.sign(errors[0])


def examine_tails(
    density: HostDensity, reparameterisation: Reparameterisation, draws: np.ndarray, count: float
) -> Tails:
    """At about `count` of the density's `draws` (chain, draw, d)."""
    steps = np.unique(np.linspace(0, draws.shape[1] - 1, max(int(count) // len(draws), 8)).astype(int))
    chains, target = draws[: max(int(count) // len(steps), 1), steps], mapped(density, reparameterisation)
    columns = chains.reshape(-1, draws.shape[2]).T
    if columns.shape[1] < 2 * _NUM_BATCHES:
        return Tails(reason="too few draws")
    if density.meter.room < columns.shape[1] + _NUM_LINES * _NUM_STATIONS:
        return Tails(reason="no evaluations were left")
    parts = np.array_split(columns, columns.size // _PART_ENTRIES + 1, axis=1)
    found = [draws_at(target, reparameterisation.inverse(part)) for part in parts]
    points, scores = map(np.hstack, zip(*found, strict=True))
    if not np.isfinite(scores).all():
        return Tails(reason="the gradient is not finite at every draw")
    hubs, dim = reparameterisation.hubs, len(points)
    limits = np.full(dim, _LIMIT + np.sqrt(2 * np.log(dim)))
    limits[hubs] = np.sqrt(_LIMIT**2 + 2 * np.log(max(len(hubs), 1)))
    if density.periods is not None:
        limits[density.periods > 0] = np.inf

    errors, signs = _errors(points, scores)
    if errors[row := int(np.argmax(errors / limits))] > limits[row]:
        if not _is_smooth(target, points, row):
            return Tails(reason="the density has a wall or a step")
    else:
        if not len(hubs):
            return Tails()
        most = _CLIFF * np.median(np.abs(scores[hubs]), axis=1, keepdims=True)
        errors[hubs], signs[hubs] = _errors(points[hubs], scores[hubs].clip(-most, most))
        row, latents = int(np.argmax(errors / limits)), reparameterisation.latents
        if not (errors[row] > limits[row] and _is_misplacing(target, points, row, signs[row], latents)):
            return Tails()
    return Tails(row, "low" if signs[row] < 0 else "high")
