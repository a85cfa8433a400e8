"""Where samplers disagree, and above all the mass that one found and another missed."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxscout._plan.checks import MAX_RHAT
from jaxscout.benchmark._measuring import KEPT_DRAWS, Run
from jaxscout.benchmark._regions import Region, find_regions

# A run has missed a region if it has under this part of another sampler's share there.
_TRACE = 0.02
# A cut that was chosen on half of the draws leaves a few from a tail on its wrong side.
_STRAGGLERS = 2.5 / KEPT_DRAWS
# A share is notable if so many of a run's effective draws should have had it; and in any case between these.
_EXPECTED_DRAWS, _NOTABLE = 12, (0.01, 0.1)
_CLEAR_GAP = 0.05
# In log mass, below the draws of the sampler that is not there.
_NEGLIGIBLE = -10.0


class Disagreement(NamedTuple):
    """`shares` has each sampler's, as (run, region). `missed` has the mean of each sampler's runs."""

    regions: list[str]
    shares: dict[str, np.ndarray]
    missed: dict[str, float]
    findings: list[str]


class _Draws(NamedTuple):
    """Of one sampler. `members` is (run, region, n)."""

    name: str
    runs: list[Run]
    members: np.ndarray

    @property
    def shares(self) -> np.ndarray:
        return self.members.mean(axis=2)

    @property
    def is_mixed(self) -> bool:
        """If not, the chains' shares are an accident of their starts."""
        return not np.median([run.r_hat for run in self.runs]) > MAX_RHAT

    def chosen(self, is_chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows and heights of some draws (run, n), or of some whole runs."""
        rows, heights = (
            np.stack([run.rows for run in self.runs]),
            np.stack([run.heights for run in self.runs]),
        )
        return rows[is_chosen].reshape(-1, rows.shape[2]), heights[is_chosen].ravel()


def _is_stray(finder: _Draws, other: _Draws, region: int, is_missing: np.ndarray) -> bool:
    """Whether the finder's draws lie so far below those of the other's runs that are not there, that no
    greater width makes up for it.
    """
    (rows, heights), (their_rows, their_heights) = (
        finder.chosen(finder.members[:, region]),
        other.chosen(is_missing),
    )
    with np.errstate(all="ignore"):
        widening = np.nan_to_num(np.log(rows.std(axis=0) / their_rows.std(axis=0)), neginf=0, posinf=0).sum()
    return bool(np.median(heights) + max(widening, 0) - np.quantile(their_heights, 0.01) < _NEGLIGIBLE)


def _unvisited(finder: _Draws, other: _Draws) -> np.ndarray:
    """(run, region): the finder's share of each region that a run of the other has missed."""
    found = finder.members[..., KEPT_DRAWS // 2 :].mean(axis=(0, 2))
    least = np.clip(_EXPECTED_DRAWS / np.array([run.ess for run in other.runs]), *_NOTABLE)
    # A mode may have been cut into several regions, so it is their sum that must be notable.
    shares = found * ((other.shares < _TRACE * found + _STRAGGLERS) & (found > _NOTABLE[0] / 2))
    return shares * (shares.sum(axis=1) >= least)[:, None]


def _listed(names: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def _place(shares: np.ndarray, regions: list[str]) -> str:
    """Of the regions that have `shares` (run, region)."""
    others = int(np.count_nonzero(shares.any(axis=0))) - 1
    return (
        f"where {regions[shares.sum(axis=0).argmax()]}"
        + f", and in {others} more region{'s' * (others > 1)}" * (others > 0)
    )


def _missed(
    one: _Draws, by_finder: dict[str, np.ndarray], mixed: list[str], regions: list[str]
) -> tuple[float, str]:
    """The share of the mass is taken from a sampler that mixes, if one has been there."""
    trusted = [name for name in by_finder if name in mixed]
    totals = {name: by_finder[name].sum() for name in trusted or by_finder}
    # The greatest of several noisy shares would be too high.
    finder = next(name for name, total in totals.items() if total > 0.8 * max(totals.values()))
    lost = by_finder[finder].sum(axis=1)
    runs = f"{np.count_nonzero(lost)} of {len(lost)} runs"
    where = f"{lost[lost > 0].mean():.0%} of {finder}'s draws, {_place(by_finder[finder], regions)}"
    if trusted:
        return (
            float(lost.mean()),
            f"{one.name} missed a mode or other mass that {_listed(list(by_finder))} found, in {runs}:"
            f" {where}.",
        )
    return 0.0 if one.is_mixed else float(lost.mean()), (
        f"{one.name} has no draws at {where}, in {runs}. The chains of {finder} do not mix, so that share"
        " says nothing of the mass there."
    )


def _weight_gap(one: _Draws, other: _Draws, regions: list[str]) -> str | None:
    """Of the region in which one sampler's runs lie furthest from the other's mean."""
    theirs = other.shares.mean(axis=0)
    gaps = np.sqrt(np.mean((one.shares - theirs) ** 2, axis=0))
    if gaps[region := gaps.argmax()] < _CLEAR_GAP:
        return None
    low, high = (f"{share:.0%}" for share in np.quantile(one.shares[:, region], [0, 1]))
    return (
        f"{one.name} and {other.name} disagree on the weight where {regions[region]}:"
        f" {low if low == high else f'{low} to {high} by run'}, against {theirs[region]:.0%}."
    )


def _split_by_sampler(runs: Mapping[str, list[Run]], regions: list[Region]) -> list[_Draws]:
    members = np.stack([region.members for region in regions], axis=1)
    parts = np.split(members, np.cumsum([len(each) for each in runs.values()])[:-1])
    return [_Draws(name, runs[name], part) for name, part in zip(runs, parts, strict=True)]


def disagreement(runs: Mapping[str, list[Run]], names: list[str]) -> Disagreement:
    """Among samplers that each have at least one run."""
    every = [run for each in runs.values() for run in each]
    features = np.stack([np.nan_to_num(np.column_stack([run.rows, run.heights])) for run in every])
    found = find_regions(features, np.array([run.ess for run in every]))
    regions, samplers = (
        [region.in_words([*names, "log density"]) for region in found],
        _split_by_sampler(runs, found),
    )
    mixed = [one.name for one in samplers if one.is_mixed]
    missed, findings = dict.fromkeys(runs, 0.0), {}
    strays: dict[str, str] = {}
    for one in samplers:
        by_finder = {}
        for finder in samplers:
            shares = _unvisited(finder, one)
            is_stray = np.array(
                [lost.any() and _is_stray(finder, one, k, lost > 0) for k, lost in enumerate(shares.T)]
            )
            if is_stray.any():
                strays[finder.name] = strays.get(finder.name) or (
                    f"{finder.name} has {finder.shares[:, is_stray].sum(axis=1).mean():.0%} of its draws"
                    f" {_place(shares * is_stray, regions)}. The density there is far lower than at"
                    f" {one.name}'s draws, so it is probably stuck."
                )
            if (shares := shares * ~is_stray).any():
                by_finder[finder.name] = shares
        # Its other runs count only if no other sampler has been there.
        if by_finder := {name: each for name, each in by_finder.items() if name != one.name} or by_finder:
            missed[one.name], findings[one.name] = _missed(one, by_finder, mixed, regions)
    # The steadiest of those that missed least is the yardstick for weights.
    anchor = min(
        samplers,
        key=lambda one: (
            one.name in strays,
            missed[one.name],
            not one.is_mixed,
            one.shares.std(axis=0).sum(),
        ),
    )
    gaps = [
        _weight_gap(one, anchor, regions)
        for one in samplers
        if one is not anchor and missed[one.name] == 0 and one.name not in strays
    ]
    ordered = [findings[name] for name in sorted(findings, key=lambda name: -missed[name])]
    return Disagreement(
        regions,
        {one.name: one.shares for one in samplers},
        missed,
        [*ordered, *strays.values(), *filter(None, gaps)],
    )
