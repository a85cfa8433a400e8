"""What `sample` returns."""

import dataclasses
import functools
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxscout._density.bijections import onto_box
from jaxscout._numerics import validate
from jaxscout._report.arviz import Annotations, to_arviz
from jaxscout._report.checks.verdict import Doubt, warn
from jaxscout._report.findings import Search
from jaxscout._report.learnt import Learnt, flat_box, frozen_kernel
from jaxscout._report.modes.labelling import Labelled
from jaxscout._report.printing import Part, as_html, as_text, printed_parts
from jaxscout._report.summary import Summary, summarise
from jaxscout._storage import records, trees
from jaxscout._storage.migrations import as_json, from_json
from jaxscout._storage.schema import Record
from jaxscout.base import Array, PyTree, SamplingAlgorithm
from jaxscout.diagnostics import mcse_mean


def _converted(labelled: Labelled | Callable[[], Labelled], convert: Callable[[PyTree], PyTree]) -> Labelled:
    labels = labelled() if callable(labelled) else labelled
    return labels if labels.aligned is None else labels._replace(aligned=convert(labels.aligned))


class Mode(NamedTuple):
    """A peak of the density, like the position, and the share of the mass that is that peak's own."""

    location: PyTree
    weight: float


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """Draws, and what is known about them. Arrays are NumPy's.

    Attributes:
        draws: like the position, with leading axes (chain, draw).
        stats: (chain, draw) arrays: "logdensity", "is_accepted" and "is_nan"; "is_swapped" if chains swap,
            and otherwise "diverging" for the default method.
        warnings: reasons for doubt, each with a remedy; empty when healthy.
        num_evaluations: evaluations of the density, with or without its gradient, in the whole run.
        num_nan_proposals: steps after warm-up that rejected a proposal because its density was NaN.
        log_evidence, log_evidence_se: the log of the density's integral, and its standard error. Both are
            NaN where that is not the model's evidence, and the printed result says why. Atlas only.
        modes: heaviest first. Under a symmetry with many copies, each stands for all of its own. Atlas only.
        parameters: the frozen kernel's keywords, on flattened and unbounded positions.
        search: how thorough the search for modes was. Atlas only.
        checks: each check's outcome by name: "passed", "failed" or "inconclusive".
        num_failures, first_failure: the points at which the density raised or stalled, and the first of them.
        num_divergences: draws at which a Hamiltonian trajectory diverged, and was rejected. Atlas only.
    """

    method: str
    draws: PyTree
    stats: dict[str, np.ndarray]
    warnings: list[str]
    num_evaluations: int
    num_nan_proposals: int
    log_evidence: float | None
    log_evidence_se: float | None
    modes: list[Mode] | None
    parameters: dict[str, Any]
    search: Search | None = None
    checks: dict[str, str] | None = None
    num_failures: int = 0
    first_failure: str | None = None
    num_divergences: int = 0
    _reparameterised: str | None = None
    _reasons: dict[str, str] | None = None
    _annotations: Annotations | None = None
    _learnt: Learnt | None = None
    _symmetry: str | None = None
    _labels_switch: bool = False
    _leading: tuple[str, ...] = ()
    _no_evidence: str | None = None
    _angles: dict[str, tuple[float, float]] = dataclasses.field(default_factory=dict)
    _labelled: Labelled | Callable[[], Labelled] | None = None

    def _converted(self, convert: Callable[[PyTree], PyTree]) -> "Result":
        """With its draws in other terms, the aligned ones too."""
        labelled = self._labelled and functools.partial(_converted, self._labelled, convert)
        return dataclasses.replace(self, draws=convert(self.draws), _labelled=labelled)

    def _without_evidence(self, reason: str | None) -> "Result":
        """If there is a `reason` why its estimate is not the model's evidence."""
        if reason is None or self.log_evidence is None:
            return self
        return dataclasses.replace(self, log_evidence=np.nan, log_evidence_se=np.nan, _no_evidence=reason)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_labelled": self._labels}

    @functools.cached_property
    def _labels(self) -> Labelled | None:
        return self._labelled() if callable(self._labelled) else self._labelled

    @property
    def mode_labels(self) -> np.ndarray | None:
        """(chain, draw) indices into `modes`, or -1 for a draw in none of them. Atlas only.

        It is None for a result with several modes that an earlier release saved.
        """
        if self._labels is not None:
            return self._labels.labels.astype(np.int32, copy=False)
        if self.modes is None or len(self.modes) > 1:
            return None
        return np.full(self.stats["logdensity"].shape, len(self.modes) - 1, np.int32)

    @functools.cached_property
    def mode_weight_se(self) -> np.ndarray | None:
        """The Monte Carlo standard error of each mode's weight. It is None where `mode_labels` is."""
        if (labels := self.mode_labels) is None:
            return None
        return np.nan_to_num([mcse_mean(labels == mode) for mode in range(len(self.modes or []))])

    @property
    def aligned_draws(self) -> PyTree:
        """Like `draws`, with the labels and signs of any symmetry made consistent."""
        labels = self._symmetry and self._labels
        return labels.aligned if labels else self.draws

    def summary(self, mode: int | None = None) -> Summary:
        """Each scalar parameter's mean, sd, 5% and 95% quantiles, MCSE, bulk and tail ESS, and R-hat.

        An angle's are taken over one period that does not cut its mass, so a quantile may lie beyond a bound.
        With a `mode`, of its draws alone. Where that mode stands for all of its copies, they are aligned.
        """
        if mode is None:
            return summarise(self.draws, self._angles)
        if (labels := self.mode_labels) is None:
            raise ValueError(
                "This result has no `mode_labels`: only the default method gives them, since format 3."
            )
        count = len(self.modes or [])
        if isinstance(mode, bool) or not isinstance(mode, int | np.integer) or not 0 <= mode < count:
            raise ValueError(f"`mode` must be an index into the {count} `modes`; got {mode!r}.")
        is_solution = self._labels is not None and self._labels.are_solutions
        return summarise(
            self.aligned_draws if is_solution else self.draws, self._angles, chosen=labels == mode
        )

    def to_arviz(self, log_likelihood: bool = False) -> Any:
        """An `InferenceData` on ArviZ 0.x, or a `DataTree` on 1.x. Needs the extra ``jaxscout[arviz]``.

        From NumPyro or PyMC it has the model's dims, coords, and observed and constant data, and with
        `log_likelihood` also the pointwise log likelihood of the model as it was when sampled.
        """
        return to_arviz(self.draws, self.stats, self._annotations, log_likelihood)

    def kernel(
        self,
        logdensity_fn: Callable[..., Array],
        args: tuple[Any, ...] = (),
        *,
        bounds: Any = None,
        periodic: PyTree = None,
    ) -> SamplingAlgorithm:
        """The frozen sampler, as `init` and `step` on positions like the draws.

        It has the run's bounds and whatever warm-up learnt, and is exact for any
        ``logdensity_fn(position, *args)``. From NumPyro or PyMC, positions are the unconstrained variables.
        `bounds` and `periodic` are only for a result that an earlier release saved without them.
        """
        validate.argument_tuple(args=args)
        if not self.parameters and self.method == "atlas":
            raise ValueError(f"This result has no kernel. {' '.join(self.warnings)}")
        learnt = self._learnt
        if learnt is not None and (bounds is not None or periodic is not None):
            raise ValueError("This result knows its own `bounds` and `periodic`: leave them unset.")
        if learnt is None and bounds is None:
            warn(Doubt.UNKNOWN_BOUNDS())
        given = None if bounds is None else onto_box(bounds, periodic)
        return frozen_kernel(
            self.method,
            self.parameters,
            learnt and learnt.tempering,
            given if learnt is None else flat_box(learnt.box),
            lambda position: logdensity_fn(position, *args),
        )

    def _as_record(self) -> Record:
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        fields["modes"] = None if self.modes is None else [tuple(mode) for mode in self.modes]
        arrays: dict[str, Any] = {}
        fields["search"] = self.search and dataclasses.asdict(self.search)
        fields["_learnt"] = self._learnt and self._learnt._asdict()
        labels = self._labels
        fields["_labelled"] = labels and (labels.labels.astype(np.int16), *labels[1:])
        descriptions = {}
        if (annotations := fields.pop("_annotations")) is not None:
            stored = annotations._asdict()
            del stored["log_likelihood"]
            descriptions["annotations"] = as_json(trees.encode(stored, arrays))
        descriptions["result"] = as_json(trees.encode(fields, arrays))
        return arrays | descriptions

    @classmethod
    def _from_record(cls, record: Record) -> "Result":
        fields = trees.decode(from_json(record["result"]), record)
        fields["modes"] = None if fields["modes"] is None else [Mode(*mode) for mode in fields["modes"]]
        fields["search"] = Search(**fields["search"]) if fields.get("search") else None
        fields["_learnt"] = Learnt(**fields["_learnt"]) if fields.get("_learnt") else None
        fields["_labelled"] = Labelled(*fields["_labelled"]) if fields.get("_labelled") else None
        if "annotations" in record:
            fields["_annotations"] = Annotations(**trees.decode(from_json(record["annotations"]), record))
        return cls(**fields)

    def save(self, path: str | os.PathLike) -> None:
        """Write the whole result to one file, atomically and without pickle.

        It replaces an earlier result, whose permissions it keeps, and refuses any other kind of file.
        """
        records.save(Path(path), [self._as_record()])

    @classmethod
    def load(cls, path: str | os.PathLike) -> "Result":
        """Read what `save` wrote. Your own container classes come back as dictionaries or named tuples."""
        record = next(records.read(Path(path)), {})
        if "alone" in record:
            raise ValueError(
                f"{str(path)!r} holds the results of many data sets: open it with `Results.load`."
            )
        if "result" not in record:
            raise ValueError(
                f"{str(path)!r} is a checkpoint, not a saved result: repeat its call to `sample` to open it."
            )
        return cls._from_record(record)

    @functools.cached_property
    def _printed(self) -> list[Part]:
        return list(printed_parts(self))

    def __repr__(self) -> str:
        return as_text(self._printed)

    def _repr_html_(self) -> str:
        return as_html(self._printed)
