"""Samplers side by side on a density, a NumPyro model or a ready target. Each peer loads on first use."""

from jaxscout.benchmark._compare import compare
from jaxscout.benchmark._comparison import Comparison
from jaxscout.benchmark._ensemble import emcee
from jaxscout.benchmark._kernel import kernel
from jaxscout.benchmark._nuts import nutpie, nuts
from jaxscout.benchmark._particles import nested_sampling, tempered_smc
from jaxscout.benchmark._sampler import method

__all__ = [
    "Comparison",
    "compare",
    "emcee",
    "kernel",
    "method",
    "nested_sampling",
    "nutpie",
    "nuts",
    "tempered_smc",
]
