"""The work of `sample_many`: which sets run side by side and which alone, and the checkpoint of both."""

import contextlib
import dataclasses
import itertools
import types
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxscout._density.data_sets import DataSets, SharedModel, closed_over
from jaxscout._density.meter import describe
from jaxscout._density.problem import Problem
from jaxscout._density.staging.devices import chain_mesh
from jaxscout._density.starts import StartError
from jaxscout._numerics import validate
from jaxscout._numerics.noise import derive_words, seed_words
from jaxscout._plan.lockstep import BATCHES_IN_A_CHUNK, LEAST_SETS
from jaxscout._report.checks.verdict import INCONCLUSIVE, Doubt, warn, was_interrupted
from jaxscout._report.result import Result
from jaxscout._report.results import Results, as_record, listed
from jaxscout.base import SamplingWarning
from jaxscout.sampling._arguments import Call, problem_of, run_settings
from jaxscout.sampling._call import run_call
from jaxscout.sampling._checkpoint import Checkpoint, describe_run, num_probes
from jaxscout.sampling._precision import Prepared, working_precision
from jaxscout.sampling._progress import Progress
from jaxscout.sampling.many._side_by_side import Outcome, SideBySide

# The shape of a broken set's draws, where the user has asked for none.
_BROKEN_SHAPE = 4


def _for_set(call: Call, sets: DataSets, index: int, **changes: Any) -> Call:
    key = derive_words(seed_words(call.rng_key), index)[2:]
    return dataclasses.replace(call, rng_key=key, args=(*sets[index], *call.args), checkpoint=None, **changes)


class Fitter(NamedTuple):
    """How one set's call is run. It has that set's arguments first among its `args`.

    `opened` gives the call of its density, the problem of that, and ``convert(result, one_set, args)`` for
    the results of sets that run side by side; or None for that, if none may. `alone` runs it by itself.
    """

    opened: Callable[[Call], tuple[Call, Problem, Callable | None]]
    alone: Callable[[Call], Result]


def _sample_density(call: Call) -> Result:
    with contextlib.closing(Progress(False)) as silent:
        return run_call(call, problem_of(call), silent)


_DENSITY = Fitter(lambda call: (call, problem_of(call), lambda result, *_: result), _sample_density)


class _Shared(NamedTuple):
    model: SharedModel
    convert: Callable


def _first_problem(
    call: Call, sets: DataSets, indices: Iterable[int], fitter: Fitter
) -> Prepared[_Shared | None]:
    """That of the first set which is whole, or failing that, which has a density at the start."""
    errors, flawed = [], None
    for index in indices:
        try:
            one, problem, convert = fitter.opened(_for_set(call, sets, index, mesh=None))
        except StartError as error:
            errors.append(error)
            continue
        if problem.caveats.nan_gradient or not sets.is_plain(index):
            flawed = flawed or problem
            continue
        if (model := SharedModel.of(problem)) is None and call.args and problem.host.has_scores:
            with contextlib.suppress(TypeError):
                closed = closed_over(one.logdensity_fn, call.args)
                rebuilt = problem_of(dataclasses.replace(one, logdensity_fn=closed, args=sets[index]))
                kept = {name: getattr(rebuilt, name) for name in ("host", "data", "constants")}
                model = SharedModel.of(problem._replace(**kept))
        return call, problem, _Shared(model, convert) if model and convert else None
    if flawed is None:
        raise errors[0]
    return call, flawed, None


def _broken(call: Call, problem: Problem, error: BaseException) -> Result:
    shape = call.num_chains or _BROKEN_SHAPE, call.num_draws or _BROKEN_SHAPE
    nothing, no = np.full((*shape, problem.layout.dim), np.nan), np.zeros(shape, bool)
    return Result(
        method=call.method,
        draws=problem.layout.unflatten(nothing),
        stats={"is_accepted": no, "is_nan": ~no, "logdensity": nothing[..., 0]},
        warnings=[Doubt.BROKEN_SET(error=describe(error))],
        num_evaluations=0,
        num_nan_proposals=0,
        log_evidence=np.nan,
        log_evidence_se=np.nan,
        modes=[],
        parameters={},
        checks={"all": INCONCLUSIVE},
    )


class _Job:
    """The results so far, by the number of the set, each with whether it ran alone."""

    def __init__(
        self, prepared: Prepared[_Shared | None], sets: DataSets, fitter: Fitter, progress: Progress
    ) -> None:
        call, self._problem, self._first = prepared
        self._call, self._sets, self._fitter, self._progress = call, sets, fitter, progress
        self._settings = run_settings(dataclasses.replace(call, checkpoint=None), self._problem)
        self._store = None if call.checkpoint is None else self._checkpoint()
        self.done: dict[int, tuple[Result, bool]] = {}

    def _checkpoint(self) -> Checkpoint:
        call, settings = self._call, self._settings
        shape: Any = types.SimpleNamespace(num_chains=call.num_chains or 0, num_draws=call.num_draws or 0)
        name = f"{call.method}, for many data sets"
        description = describe_run(self._problem, shape, name, call.options or {}, settings) | {
            # A set that is finished goes no further, so no size may grow.
            "budget": [
                call.target_ess and float(call.target_ess),
                settings.budget.max_evaluations,
                call.num_draws,
            ],
            "model (its `batched_args` differ)": self._sets.digests(),
        }
        return Checkpoint(
            call.checkpoint, self._problem, description, num_probes(self._problem, settings.budget)
        )

    def _keep(self, results: dict[int, Result], is_alone: bool) -> None:
        self.done |= {index: (result, is_alone) for index, result in results.items()}
        if self._store is not None and results:
            self._store.append(
                *(as_record(one, is_alone) | {"set": np.int64(index)} for index, one in results.items())
            )
        self._progress.show("sampling", len(self.done), len(self._sets))

    def _alone(self, index: int, spent: int) -> Result:
        cap = self._call.max_evaluations
        one = _for_set(self._call, self._sets, index, max_evaluations=cap and cap - spent, progress=False)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SamplingWarning)
            try:
                result = self._fitter.alone(one)
            except Exception as error:
                # Until some set has been sampled, it is likelier the call's fault than the set's.
                if not any(result.parameters for result, _ in self.done.values()) and self._can_open(one):
                    raise
                return _broken(one, self._problem, error)
        if was_interrupted(result.warnings):
            raise KeyboardInterrupt
        return dataclasses.replace(result, num_evaluations=result.num_evaluations + spent)

    def _can_open(self, one: Call) -> bool:
        with contextlib.suppress(Exception):
            return bool(self._fitter.opened(one))
        return False

    def _shared_by(self, group: list[int]) -> _Shared | None:
        """For sets of one shape."""
        call = self._call
        if call.method != "atlas" or len(group) < LEAST_SETS or call.warm_start is not None:
            return None
        if len(group) == len(self._sets):
            return self._first
        with contextlib.suppress(StartError):
            return _first_problem(call, self._sets, group, self._fitter)[2]
        return None

    def _chunks(self, group: list[int]) -> Iterator[list[Outcome]]:
        waiting = [index for index in group if index not in self.done]
        shared = self._shared_by(group) if waiting else None
        together = shared and SideBySide(self._call, self._settings, shared.model, self._sets, len(group))
        size = BATCHES_IN_A_CHUNK * (together.size if together else 0) or len(group)
        for first in range(0, len(waiting), size):
            chunk, outcomes = waiting[first : first + size], []
            plain = [index for index in chunk if together and together.size and self._sets.is_plain(index)]
            if shared and together and plain:
                outcomes = [
                    Outcome(
                        index, result and shared.convert(result, self._sets[index], self._call.args), spent
                    )
                    for index, result, spent in together.run(plain)
                ]
            yield outcomes + [Outcome(index, None, 0) for index in sorted({*chunk} - {*plain})]

    def complete(self) -> None:
        with contextlib.nullcontext() if self._store is None else self._store.locked():
            if self._store is not None:
                for record in self._store.records():
                    self.done[int(record["set"])] = Result._from_record(record), bool(record["alone"])
                self._store.make_manifest()
                if not self.done:
                    self._store.restart()
            self._progress.show("sampling", len(self.done), len(self._sets))
            try:
                for outcomes in itertools.chain.from_iterable(map(self._chunks, self._sets.groups())):
                    self._keep({index: result for index, result, _ in outcomes if result is not None}, False)
                    for index, result, spent in outcomes:
                        if result is None:
                            self._keep({index: self._alone(index, spent)}, True)
            except KeyboardInterrupt as interrupt:
                if not self.done:
                    raise
                unsampled = _broken(self._call, self._problem, interrupt), False
                self.done = dict.fromkeys(range(len(self._sets)), unsampled) | self.done


def run_many(call: Call, sets: DataSets, fitter: Fitter = _DENSITY) -> Results:
    validate.argument_tuple(args=call.args)
    if (mesh := chain_mesh(call.mesh)) is not None and mesh.is_multi_process:
        raise ValueError(
            "`sample_many` takes a `mesh` of one process's devices. With several processes, give each its own"
            " share of the data sets, and a mesh over `jax.local_devices()`."
        )
    with (
        contextlib.closing(Progress(call.progress, "data sets")) as progress,
        working_precision(call, lambda one: _first_problem(one, sets, range(len(sets)), fitter)) as prepared,
    ):
        job = _Job(prepared, sets, fitter, progress)
        job.complete()
    results = Results(*zip(*(job.done[index] for index in range(len(sets))), strict=True))
    if doubtful := results.doubtful:
        first = results[doubtful[0]].warnings[0]
        warn(
            Doubt.DOUBTFUL_SETS(count=len(doubtful), total=len(results), which=listed(doubtful), first=first)
        )
    return results
