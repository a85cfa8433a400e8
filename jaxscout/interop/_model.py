"""What the bridges to modelling languages share: sampling unconstrained sites, then constraining them."""

import dataclasses
import types
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxscout._density.boundary import Caveats
from jaxscout._density.bounds import Box
from jaxscout._density.layout import Layout, element_names
from jaxscout._density.meter import describe
from jaxscout._density.prior import Prior, prior_within, tame_box
from jaxscout._density.problem import Problem
from jaxscout._density.staging.rows import RowMap
from jaxscout._density.starts import StartError
from jaxscout._numerics.noise import Stream, derive_generator, seed_words
from jaxscout._report.arviz import Annotations
from jaxscout._report.checks.verdict import Doubt, warn
from jaxscout._report.result import Mode, Result
from jaxscout._storage.older_runs import predates_angles
from jaxscout.base import Array
from jaxscout.sampling._arguments import Call, problem_of, progress_of
from jaxscout.sampling._call import run_call
from jaxscout.sampling._memory import require_room
from jaxscout.sampling._precision import Prepared, working_precision
from jaxscout.sampling._sample import as_call

Sites = dict[str, Any]

_FROM_THE_MODEL = ("bounds", "periodic", "integer", "prior", "args", "start_per_chain")


class SummedOut(NamedTuple):
    """Variables that are drawn afterwards: discrete sites and what depends on them, or generated quantities.

    ``given(position, rng_key)`` draws them, or with no key gives any values that they have at a mode.
    """

    names: list[str]
    given: Callable[[Any, Array | None], Sites]


class Model(NamedTuple):
    """Functions of the unconstrained `sites`, which are listed in the model's order.

    `starts` are tried in turn, and `angles` repeat every 2 pi. `names` has the user's name for each site that
    is known by another here. ``draw_prior(owner)`` gives unconstrained draws along a leading axis, with NaN
    for a site whose prior is improper. `simplexes` has the kind of layer for each site that is one.
    `missing_operation` says why JAX cannot run the density, and `unnormalised` why its integral is not the
    model's evidence. A model whose position is one flat vector has the `element_names` of that, and its
    simplexes as finished `layers`. One that cannot be simulated has no `draw_prior`. `integers` has the
    inclusive bounds of each discrete site that is not summed out.
    """

    logdensity: Callable[[Any], Array]
    sites: list[str]
    starts: Iterable[Any]
    angles: Collection[str]
    names: Mapping[str, str]
    draw_prior: Callable[[Any], Sites] | None
    report: Callable[[Any], Sites]
    log_likelihood: Callable[[Any], Sites]
    annotations: Annotations
    summed_out: SummedOut | None = None
    simplexes: Mapping[str, Callable[[np.ndarray], Any]] = types.MappingProxyType({})
    missing_operation: str | None = None
    unnormalised: str | None = None
    element_names: list[str] | None = None
    layers: tuple[Any, ...] = ()
    integers: Mapping[str, tuple[Any, Any]] = types.MappingProxyType({})

    def support_keywords(self, start: Sites) -> dict[str, Any]:
        """The `bounds`, `periodic` and `integer` of `sample`, if the model has an angle or an integer."""
        if not (ranges := dict.fromkeys(self.angles, (-np.pi, np.pi)) | dict(self.integers)):
            return {}
        return {
            "bounds": tuple(
                {name: ranges.get(name, (None, None))[side] for name in start} for side in (0, 1)
            ),
            "periodic": {name: name in self.angles for name in start},
            "integer": {name: name in self.integers for name in start},
        }


def check_names(argument: str, names: Any, known: Collection[str]) -> None:
    if unknown := [name for name in names if name not in known]:
        raise ValueError(f"`{argument}` has {unknown}, but the model offers only: {', '.join(known)}.")


def checked_start(initial_position: Any, known: Collection[str]) -> Sites:
    if initial_position is not None and not isinstance(initial_position, Mapping):
        raise TypeError(
            "`initial_position` must map the names of variables to their values, as in {'sd': 1.0}; got"
            f" {type(initial_position).__name__}."
        )
    check_names("initial_position", initial_position or {}, known)
    return dict(initial_position or {})


def kept_names(var_names: Any, known: Collection[str]) -> list[str]:
    if var_names is None:
        return list(known)
    names = [var_names] if isinstance(var_names, str) else list(var_names)
    if not names:
        raise ValueError(f"`var_names` is empty: choose from {', '.join(known)}, or leave it unset.")
    check_names("var_names", names, known)
    return names


def no_valid_start() -> StartError:
    return StartError(
        "The model's log density is not finite at any start that was tried. Check that the data lie in the"
        " support of their distributions, and that any `initial_position` lies in that of its prior."
    )


def _simplex_layers(problem: Problem, model: Model) -> tuple[Any, ...]:
    indices = problem.layout.unflatten(np.arange(problem.layout.dim, dtype=float))
    return model.layers + tuple(
        layer(indices[name].reshape(-1, indices[name].shape[-1]).astype(np.int32))
        for name, layer in model.simplexes.items()
        if indices[name].size
    )


def prepared_model(call: Call, model: Model) -> Prepared[Model]:
    cause = None
    for start in model.starts:
        call = dataclasses.replace(
            call, logdensity_fn=model.logdensity, initial_position=start, **model.support_keywords(start)
        )
        try:
            problem = problem_of(call)
        except StartError as error:
            cause = error.__cause__
            continue
        sites = problem.layout.unflatten(problem.starts[0])
        names = model.element_names or [
            name for site in sites for name in element_names({model.names.get(site, site): sites[site]})
        ]
        broken = problem.caveats.nan_gradient
        return (
            call,
            problem._replace(
                names=names,
                is_model=True,
                variables=tuple(model.names.get(site, site) for site in model.sites),
                simplexes=_simplex_layers(problem, model),
                caveats=Caveats(broken and names[problem.names.index(broken)], model.missing_operation),
            ),
            model,
        )
    raise no_valid_start() from cause


def prior_of_model(model: Model, layout: Layout, box: Box | None, dtype: Any, owner: Any) -> Prior | None:
    if model.draw_prior is None:
        return None
    try:
        draws = model.draw_prior(owner)
    except (RuntimeError, TypeError, ValueError):
        # Not every model can be simulated, and the search does without.
        return None
    flat = layout.flatten(draws, np.shape(jax.tree.leaves(draws)[0])[:1])
    # A wide prior on a scale can round to 0, and leave a few draws infinite.
    is_finite = np.isfinite(flat)
    is_kept = is_finite[:, is_finite.mean(axis=0) > 0.25].all(axis=1)
    return prior_within(box, flat[is_kept], dtype) if is_kept.sum() > 1 else None


def with_prior(problem: Problem, model: Model, owner: Any) -> Problem:
    prior = prior_of_model(model, problem.layout, problem.box, problem.starts.dtype, owner) or problem.prior
    problem.host.tame = tame_box(prior, problem.starts)
    return problem._replace(prior=prior)


def _deferred(function: Callable, position: Sites, owner: Any) -> Callable[[Sites, tuple[int, ...]], Sites]:
    """Trace the log likelihood now, but keep any failure for whoever asks for it."""
    try:
        traced: RowMap | Exception = RowMap(function, position, owner)
    except Exception as error:
        traced = error.with_traceback(None)

    def apply(draws: Sites, shape: tuple[int, ...]) -> Sites:
        if isinstance(traced, Exception):
            raise traced
        if not traced.shapes:
            raise ValueError("The model has no observed variable, and so no log likelihood.")
        require_room("The log likelihood", traced.row_bytes * int(np.prod(shape)), "Lower `num_draws`.")
        return traced(draws, shape)

    return apply


def call_of(rng_key: Any, keywords: dict[str, Any]) -> Call:
    """With no density or start as yet."""
    for name in _FROM_THE_MODEL:
        if name in keywords:
            raise TypeError(
                f"`{name}` does not apply here: the model gives its own supports, prior and data, and"
                " `initial_position` is one start for all chains."
            )
    return as_call(rng_key, None, None, **keywords)


def sample_model(rng_key: Any, build: Callable[[bool], Model], keywords: dict[str, Any]) -> Result:
    """``build(wraps_angles)`` gives the model, in the precision that is then in force."""
    return sample_call(call_of(rng_key, keywords), build)


def sample_call(call: Call, build: Callable[[bool], Model]) -> Result:
    def prepare(call: Call) -> Prepared[Model]:
        return prepared_model(call, build(not predates_angles(call.stored)))

    with progress_of(call) as progress, working_precision(call, prepare) as (call, problem, model):
        position, traced = problem.layout.unflatten(problem.starts[0]), problem.host.evaluator.traced
        owner = model.logdensity if traced is None else problem.density.fn.func
        report = RowMap(model.report, position, owner)
        log_likelihood = _deferred(model.log_likelihood, position, owner)
        problem = with_prior(problem, model, owner) if call.method == "atlas" else problem
        result = run_call(call, problem, progress, report)._without_evidence(model.unnormalised)
        try:
            reported = _in_models_terms(result, model, report, log_likelihood)
        except Exception as error:
            consequence = (
                "They are the sampled sites alone, on the unconstrained scale. Try fewer `var_names`."
            )
            return _unchecked(result, "computing the model's variables", error, consequence)
        if model.summed_out is None:
            return reported
        try:
            return _with_summed_out(
                reported, result, model.summed_out, report, seed_words(call.rng_key), owner
            )
        except Exception as error:
            consequence = f"They lack {', '.join(model.summed_out.names)}. To do without, give `var_names`."
            return _unchecked(reported, "drawing the remaining variables", error, consequence)


def _unchecked(result: Result, step: str, error: Exception, consequence: str) -> Result:
    warn(doubt := Doubt.UNCHECKED(step=step, error=describe(error), consequence=consequence))
    return dataclasses.replace(result, warnings=[*result.warnings, doubt])


def _at_modes(function: RowMap, modes: list[Mode]) -> list[Sites]:
    places = function(
        jax.tree.map(lambda *leaves: np.stack(leaves), *(m.location for m in modes)), (len(modes),)
    )
    return [{name: leaf[index] for name, leaf in places.items()} for index in range(len(modes))]


def _in_models_terms(result: Result, model: Model, report: RowMap, log_likelihood: Callable) -> Result:
    free, shape, modes = result.draws, result.stats["logdensity"].shape, result.modes
    if modes:
        modes = [
            Mode(place, mode.weight) for place, mode in zip(_at_modes(report, modes), modes, strict=True)
        ]
    annotations = model.annotations._replace(log_likelihood=lambda: log_likelihood(free, shape))
    return dataclasses.replace(
        result._converted(lambda draws: report(draws, shape)), modes=modes, _annotations=annotations
    )


def _with_summed_out(
    reported: Result, free: Result, summed: SummedOut, report: RowMap, seed: list[int], owner: Any
) -> Result:
    shape, modes = free.stats["logdensity"].shape, reported.modes
    words = derive_generator(seed, Stream.DISCRETE).integers(2**32, size=(*shape, 2), dtype=np.uint32)
    position, first = jax.tree.map(lambda leaf: leaf[0, 0], (free.draws, words))

    def drawn(row: tuple[Sites, Array]) -> Sites:
        return summed.given(row[0], jax.random.wrap_key_data(row[1], impl="threefry2x32"))

    draw = RowMap(drawn, (position, first), owner)
    require_room("Their draws", 2 * draw.row_bytes * int(np.prod(shape)), "Give a `target_ess`.")
    if modes and free.modes:
        likeliest = _at_modes(RowMap(lambda one: summed.given(one, None), position, owner), free.modes)
        modes = [
            Mode(mode.location | place, mode.weight) for mode, place in zip(modes, likeliest, strict=True)
        ]
    return dataclasses.replace(
        free._converted(lambda draws: report(draws, shape) | draw((draws, words), shape)),
        modes=modes,
        _annotations=reported._annotations,
    )
