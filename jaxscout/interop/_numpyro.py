"""Sampling a NumPyro model."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from jaxscout._numerics import validate
from jaxscout._numerics.validate import import_extra
from jaxscout._report.result import Result
from jaxscout.base import Array
from jaxscout.interop._model import Model, call_of, sample_model
from jaxscout.interop._numpyro_model import NumPyroModel


def require_model(model: Any) -> None:
    if not callable(model):
        raise TypeError(f"`model` must be a function with NumPyro primitives; got {type(model).__name__}.")


def sample_numpyro(
    rng_key: Array | int,
    model: Callable,
    model_args: tuple[Any, ...] = (),
    model_kwargs: Mapping[str, Any] | None = None,
    *,
    initial_position: Mapping[str, Any] | None = None,
    var_names: Sequence[str] | None = None,
    **keywords: Any,
) -> Result:
    """Sample ``model(*model_args, **model_kwargs)``, with `sample`'s keywords. Needs the extra `numpyro`.

    Draws and mode locations are constrained values by site name, deterministic sites included. Discrete
    latent sites are summed out, and afterwards drawn given each draw of the rest. Those that cannot be are
    sampled as integers. Circular sites wrap around.

    Args:
        initial_position: constrained values for any of the latent sites.
        var_names: the sites to keep; by default all.
    """
    validate.argument_tuple(model_args=model_args)
    require_model(model)
    arguments = tuple(model_args), dict(model_kwargs or {})

    def build(wraps_angles: bool) -> Model:
        return NumPyroModel(model, arguments, initial_position, wraps_angles).as_model(var_names)

    return sample_model(rng_key, build, keywords)


def numpyro_kernel(
    model: Callable,
    *,
    seed: Array | int = 0,
    initial_position: Mapping[str, Any] | None = None,
    target_ess: float | None = 400,
    **keywords: Any,
) -> Any:
    """The default sampler as an `MCMCKernel`, for ``numpyro.infer.MCMC(kernel, ...)``.

    Its warm-up is a short run of `sample_numpyro`, with these arguments and all of its checks and warnings.
    The chains share it, begin at its draws, and then step with the frozen kernel. So `MCMC` needs few
    `num_warmup` steps of its own. To repeat the search for modes independently, change `seed`.
    """
    require_model(model)
    import_extra("numpyro")
    from jaxscout.interop._numpyro_kernel import NumPyroKernel

    keywords = {"target_ess": target_ess, "progress": False} | keywords
    if call_of(seed, keywords).method != "atlas":
        raise ValueError("`numpyro_kernel` runs the default method alone: leave `method` unset.")
    if keywords.get("dtype") is not None:
        raise ValueError(
            "`MCMC` works in JAX's own precision: call `numpyro.enable_x64()` in place of `dtype`."
        )
    return NumPyroKernel(model, seed, initial_position, keywords)
