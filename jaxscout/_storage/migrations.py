"""Bringing the records of older files up to date.

To change what is stored, raise `VERSION`, and add the step from the last version to `STEPS`.
"""

import json
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxscout._mixture.charts import Charts
from jaxscout._numerics.backend import on_host
from jaxscout._numerics.factors import variances
from jaxscout._storage import trees
from jaxscout._storage.schema import Record, unpack
from jaxscout._symmetry.group import Pivots

VERSION = 4
# In a run's description: the features that came after it began.
PREDATES = "predates"


def as_json(value: Any) -> np.ndarray:
    return np.frombuffer(json.dumps(value).encode(), np.uint8)


def from_json(array: np.ndarray) -> Any:
    return json.loads(array.tobytes())


def _from_version_1(record: Record) -> Record:
    """Version 2 adds the second opinion, the ladder and budgets to the atlas's checkpoints."""
    if "warmup/survey.peaks" in record:
        # Such a record holds no draws, and a warm-up that begins again has the better search.
        return {}
    if "frozen/survey.peaks" not in record:
        return record
    dim, zero = record["frozen/survey.peaks"].shape[1], np.zeros((), record["frozen/survey.peaks"].dtype)
    none_asked = {
        "log_evidence": zero + np.nan,
        "log_evidence_se": zero + np.inf,
        "least_log_evidence": zero - np.inf,
        "missing": zero,
        "gap": zero,
        "centre": zero + np.zeros(dim, zero.dtype),
        "spread": zero + np.ones(dim, zero.dtype),
        "is_due": np.False_,
        "num_runs": np.int64(0),
        "num_evaluations": np.int64(0),
    }
    added = {f"frozen/opinion.{name}": value for name, value in none_asked.items()}
    # The scouts were not counted, and this is their number at the default effort.
    num_scouts = record["frozen/survey.num_waves"] * (2048 if 4 < dim <= 32 else 1024)
    return (
        record
        | added
        | {
            "frozen/survey.slacks": np.zeros_like(record["frozen/survey.log_masses"]),
            "frozen/survey.num_alone": np.int32(0),
            "frozen/survey.num_scouts": np.int32(num_scouts),
            "frozen/is_search_cut": np.False_,
            "frozen/is_long": np.True_,
            "frozen/max_iterations": np.int64(2**31 - 1),
        }
    )


# From the beginning of a name in version 2 to that in version 3. The first that matches is used.
_RENAMED = {
    "frozen/survey.peaks": "frozen/peaks.locations",
    **{
        f"frozen/survey.{name}": f"frozen/peaks.{name}"
        for name in ("charts", "heights", "log_masses", "slacks", "is_summit", "num_finders", "found_in_wave")
    },
    "frozen/opinion.": "frozen/cross_check.",
    "frozen/tempering.guesses": "frozen/tempering.log_ratio_guesses",
    "frozen/max_turns": "meter/max_iterations",
    "states/rungs.walkers.": "states/rungs.particles.",
    "states/tally.glide_rates": "states/sums.hmc_rates",
    "states/tally.back": "states/sums.colder_overlaps",
    "states/tally.forth": "states/sums.hotter_overlaps",
    "states/tally.num_back": "states/sums.num_colder",
    "states/tally.num_forth": "states/sums.num_hotter",
    "states/tally.": "states/sums.",
}


def _renamed(name: str, beginnings: dict[str, str]) -> str:
    old = next((old for old in beginnings if name.startswith(old)), None)
    return name if old is None else beginnings[old] + name.removeprefix(old)


def _from_version_2(record: Record) -> Record:
    """Version 3 has another warm-up, parts the survey from its peaks, and stores the meter in
    every record.
    """
    if any(name.startswith("warmup/") for name in record):
        return {}
    if "counts" not in record:
        return record
    record = {_renamed(name, _RENAMED): value for name, value in record.items()}
    if "states/log_atlas" in record:
        for name in ("points", "logdensity", "log_atlas"):
            record[f"states/chains.{name}"] = record.pop(f"states/{name}")
    if "frozen/peaks.heights" in record:
        # The peaks had spare room.
        count = record["frozen/peaks.charts.num_used"]
        for name, value in record.items():
            if name.startswith("frozen/peaks.") and value.ndim and not name.endswith("periods"):
                record[name] = value[:count]
        record |= {
            "frozen/cross_check.is_narrowed": np.False_,
            "frozen/cross_check.level": np.int64(0),
            "frozen/examined": record["frozen/peaks.heights"].max(),
            "frozen/correlation_time": np.float64(np.inf),
            "frozen/num_sweeps": np.int64(0),
            # So that its draws are never discarded.
            "frozen/num_thaws": np.int64(2**16),
        }
    if "states/chains.points" in record and "draws/logdensity" in record:
        record["draws/diverging"] = np.zeros(record["draws/logdensity"].shape, bool)
    return record | {"meter/num_evaluations": record["counts"][0], "counts": record["counts"][1:]}


# What a run that was stored before these keywords existed would have said of them.
_BEFORE_KEYWORDS = {
    "set of periodic parameters": [],
    "use of `prior`": False,
    "start (its `warm_start` differs)": None,
    "budget (target_ess, max_evaluations)": [None, None],
}
# A meter that has seen nothing. Version 2 stored only its count, and the limit on loops.
_BLANK_METER = {
    "meter/max_iterations": np.int64(2**31 - 1),
    "meter/seen.highest": np.float64(-np.inf),
    "meter/seen.highest_point": np.zeros(0),
    "meter/seen.num_failures": np.int64(0),
    "meter/seen.first_error": np.str_(""),
    "meter/seen.failed_points": np.zeros((0, 0)),
    "meter/soundness.height": np.float64(-np.inf),
    "meter/soundness.baseline": np.float64(0),
    "meter/soundness.box": np.zeros((2, 0)),
    "meter/soundness.fence": np.zeros((2, 0)),
    "meter/soundness.num_rejected": np.int64(0),
}


_REGROUPED = {
    "frozen/charts.symmetry.": "frozen/parameters.coordinates.symmetry.",
    "frozen/charts.factored.": "frozen/parameters.factored.",
    "frozen/charts.": "frozen/parameters.charts.",
    "frozen/reparameterisation.": "frozen/parameters.coordinates.reparameterisation.",
    "frozen/peaks.": "frozen/survey.peaks.",
    "frozen/examined": "frozen/survey.examined",
    "frozen/is_search_cut": "frozen/survey.is_cut",
    "frozen/num_sweeps": "frozen/num_stages",
}


def _pivots(weights: np.ndarray, means: np.ndarray, factors: Any) -> Pivots:
    """Version 3 aligned each point with each chart, so its charts are the pivots of a symmetry."""
    with on_host():
        return Pivots(means[weights > 0].T, variances(factors[np.flatnonzero(weights > 0)]).T)


def _frozen_of_version_3(record: Record) -> Record:
    record = {_renamed(name, _REGROUPED): value for name, value in record.items()}
    record |= {"frozen/survey.num_modes": np.int64(1), "frozen/map_cost": np.int64(0)}
    if "frozen/parameters.coordinates.symmetry.exchanges.elements" in record:
        pivots = _pivots(*unpack(record, "frozen", Charts, "parameters.charts.")[:3])
        record |= {
            f"frozen/parameters.coordinates.symmetry.pivots.{name}": field
            for name, field in pivots._asdict().items()
        }
    if "frozen/tuning.block_evaluations" in record:
        # One more finds the score after the block jumps.
        record["frozen/tuning.block_evaluations"] = record["frozen/tuning.block_evaluations"] + 1
    record["frozen/tuning.num_leapfrog_steps"] = record["frozen/tuning.num_leapfrog_steps"].clip(1)
    return record


def _result_of_version_3(record: Record) -> Record:
    record = dict(record)
    fields = trees.decode(from_json(record["result"]), record)
    if (diverging := fields.pop("_diverging", None)) is not None:
        fields["stats"] = {"diverging": diverging} | fields["stats"]
    (fields.get("_learnt") or {}).pop("cost", None)
    if symmetry := (parameters := fields["parameters"]).get("symmetry"):
        parameters["symmetry"] = symmetry._replace(pivots=_pivots(*parameters["atlas"][:3]))
    if "factored" in parameters:
        parameters["block_evaluations"] = parameters["block_evaluations"] + 1
    record["result"] = as_json(trees.encode(fields, record))
    return record


def _from_version_3(record: Record) -> Record:
    """Version 4 has another warm-up, a `dtype`, a guard against rounding error, and pivots in a symmetry."""
    if "run" in record:
        run = from_json(record["run"])
        predates = ["dtype"] + ["angles"] * ("set of periodic parameters" not in run)
        return record | {"run": as_json(_BEFORE_KEYWORDS | run | {PREDATES: predates})}
    if "result" in record:
        return _result_of_version_3(record)
    if "warmup/peaks.heights" in record:
        return {}
    record = {name: value for name, value in record.items() if name != "states/chains.log_atlas"}
    record = _frozen_of_version_3(record) if "frozen/peaks.heights" in record else record
    return _BLANK_METER | record if "meter/num_evaluations" in record else record


# Each takes any one record from the version that it is listed under to the next. An empty one is skipped.
STEPS: dict[int, Callable[[Record], Record]] = {1: _from_version_1, 2: _from_version_2, 3: _from_version_3}


def migrate(record: Record, version: int) -> Record:
    for step in range(version, VERSION):
        record = STEPS[step](record)
    return record
