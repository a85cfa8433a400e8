"""The No-U-Turn sampler (Hoffman and Gelman, 2014), as BlackJAX and nutpie implement it."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxscout._density.staging.precision import is_x64
from jaxscout._numerics import validate
from jaxscout._numerics.validate import import_extra
from jaxscout.base import Array
from jaxscout.benchmark._sampler import Output, Prepared, Sampler, chain_sizes, checked_sizes
from jaxscout.benchmark._task import Task

_METRICS = ("diagonal", "dense")


def _divergences(count: Any) -> tuple[str, ...]:
    return (f"{int(count):,} trajectories diverged.",) if count else ()


def nuts(
    *,
    num_chains: int | None = None,
    num_warmup: int | None = None,
    num_draws: int | None = None,
    metric: str = "diagonal",
    target_acceptance_rate: float = 0.8,
    max_tree_depth: int = 10,
    start_radius: float = 2.0,
    vectorized: bool = False,
) -> Sampler:
    """BlackJAX's NUTS with window adaptation, by default as Stan runs it: 4 chains of 1,000 and 1,000.

    Warm-up and all chains are one program, which compiles once.

    Args:
        metric: "diagonal" or "dense".
        start_radius: chains start uniformly within this of the initial position, on the unbounded scale.
        vectorized: whether the chains run side by side, and not in turn. On one core, in turn is faster.
    """
    given = checked_sizes(num_chains=num_chains, num_warmup=num_warmup, num_draws=num_draws)
    validate.one_of("metric", metric, _METRICS)

    def prepare(task: Task) -> Prepared:
        blackjax = import_extra("blackjax", "bench")
        chains, warmup, draws = chain_sizes(task, given, num_chains=4, num_warmup=1000, num_draws=1000)
        adaptation = blackjax.window_adaptation(
            blackjax.nuts,
            task.logdensity,
            metric == "diagonal",
            adaptation_info_fn=blackjax.adaptation.base.get_filter_adapt_info_fn(
                info_keys={"num_integration_steps"}
            ),
            target_acceptance_rate=target_acceptance_rate,
            max_num_doublings=max_tree_depth,
        )

        def chain(inputs: tuple[Array, Array]) -> tuple[Array, Array, Array]:
            warmup_key, rng_key = jax.random.split(inputs[0])
            (state, parameters), warm = adaptation.run(warmup_key, inputs[1], warmup)
            algorithm = blackjax.nuts(task.logdensity, **{**parameters, "max_num_doublings": max_tree_depth})

            def step(state: Any, key: Array) -> tuple:
                state, info = algorithm.step(key, state)
                return state, (state.position, info.num_integration_steps, info.is_divergent)

            kept: Any = jax.lax.scan(step, state, jax.random.split(rng_key, draws))[1]
            points, steps, is_divergent = kept
            return points, steps.sum() + warm.info.num_integration_steps.sum(), is_divergent.sum()

        @jax.jit
        def run_chains(seed: Array, starts: Array) -> tuple[Array, Array, Array]:
            inputs = jax.random.split(jax.random.key(seed), chains), starts
            return jax.vmap(chain)(inputs) if vectorized else jax.lax.map(chain, inputs)

        def run(seed: int) -> Output:
            starts = task.scattered_starts(np.random.default_rng(seed), chains, start_radius)
            points, steps, divergences = jax.device_get(run_chains(seed, starts))
            return Output(points, steps.sum(dtype=float), warnings=_divergences(divergences.sum()))

        return Prepared(
            run,
            f"BlackJAX's NUTS: {chains:,} chains of {warmup:,} warm-up steps and {draws:,} draws, from within"
            f" {start_radius:g} of the start; {metric} metric, target acceptance {target_acceptance_rate:g},"
            f" depth up to {max_tree_depth}",
        )

    return Sampler("nuts", prepare, "blackjax")


def _through_python(task: Task, num_chains: int, start_radius: float) -> Callable[[int], Any]:
    """From a seed to nutpie's model of a density in JAX."""
    pyfunc, dim, is_wide = import_extra("nutpie.compiled_pyfunc", "bench"), len(task.start), is_x64()
    # Compiled here, since nutpie's threads have none of the caller's JAX settings.
    compiled = jax.jit(jax.value_and_grad(task.logdensity)).lower(task.start).compile()

    def value_and_score(point: np.ndarray) -> tuple[float, np.ndarray]:
        with jax.enable_x64(is_wide):
            value, score = compiled(point.astype(task.start.dtype))
        return float(value), np.asarray(score, float)

    def model(seed: int) -> Any:
        starts = task.scattered_starts(np.random.default_rng(seed), 64 * num_chains, start_radius)
        return pyfunc.from_pyfunc(
            dim,
            lambda: value_and_score,
            lambda *_: lambda point: {"x": point},
            [np.dtype(float)],
            [(dim,)],
            ["x"],
            make_initial_point_fn=lambda seed: starts[seed % len(starts)].astype(float),
        )

    return model


def on_stan_library(stan: Any, seed: int) -> Any:
    """nutpie's model of a `bridgestan.StanModel`. Its public route would compile the program again."""
    module = import_extra("nutpie.compile_stan", "bench")
    library = module._lib.StanLibrary(stan.lib_path)
    model = module._lib.StanModel(library, {}, {}, {}, seed, stan.data or None, lambda *_, **__: None)
    return module.CompiledStanModel(code="", library=library, dims={}, _coords={}, model=model, data=None)


def nutpie(
    *,
    num_chains: int | None = None,
    num_draws: int | None = None,
    num_warmup: int | None = None,
    low_rank: bool = False,
    start_radius: float = 2.0,
) -> Sampler:
    """nutpie's NUTS, by default 4 chains of 1,000 draws in turn, after a warm-up of its own length.

    On a Stan program it calls the compiled library itself, and a PyMC model it compiles. A density in JAX it
    must call through Python, which adds tens of microseconds to each evaluation: there, judge it by
    evaluations.

    Args:
        low_rank: whether it adapts its low-rank metric, and not its default, which is diagonal.
        start_radius: as for `nuts`.
    """
    given = checked_sizes(num_chains=num_chains, num_warmup=num_warmup, num_draws=num_draws)

    def prepare(task: Task) -> Prepared:
        library = import_extra("nutpie", "bench")
        chains, warmup, draws = chain_sizes(task, given, num_chains=4, num_warmup=0, num_draws=1000)
        is_compiled = task.stan is not None or task.pymc is not None
        if task.pymc is not None:
            compiled = library.compile_pymc_model(task.pymc)
            model, route = lambda seed: compiled, "on the model as it compiles it with Numba"
        elif task.stan is None:
            model = _through_python(task, chains, start_radius)
            route = f"from within {start_radius:g} of the start, with the gradient called through Python"
        else:
            model, route = functools.partial(on_stan_library, task.stan), "on Stan's library directly"
        options: dict[str, Any] = {"store_unconstrained": is_compiled, "progress_bar": False}
        if "adaptation" in inspect.signature(library.sample).parameters:
            options["adaptation"] = "low_rank" if low_rank else "diag"
        else:
            options["low_rank_modified_mass_matrix"] = low_rank

        def run(seed: int) -> Output:
            sizes = {"chains": chains, "draws": draws, "tune": warmup or None, "cores": 1}
            trace = library.sample(model(seed), seed=seed, **sizes, **options)
            stats = trace.sample_stats
            steps = stats["n_steps"].sum() + trace.warmup_sample_stats["n_steps"].sum()
            points = (stats["unconstrained_draw"] if is_compiled else trace.posterior["x"]).values
            if task.pymc is not None:
                # It has the variables in the model's order.
                places = task.layout.unflatten(np.arange(task.layout.dim))
                order = np.hstack([places[value.name].ravel() for value in task.pymc.value_vars])
                points = points[..., np.argsort(order)]
            return Output(points, float(steps), warnings=_divergences(stats["diverging"].values.sum()))

        length = f"{warmup:,} warm-up steps" if warmup else "its default warm-up"
        return Prepared(
            run,
            f"nutpie's NUTS: {chains:,} chains of {draws:,} draws after {length};"
            f" {'low-rank' if low_rank else 'diagonal'} metric; {route}",
        )

    return Sampler("nutpie", prepare, "nutpie")
