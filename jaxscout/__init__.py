"""MCMC in JAX for curved, badly scaled and multimodal targets."""

from jaxscout import adaptation, benchmark, diagnostics, kernels, plots, targets
from jaxscout._density.bijections import unconstrain
from jaxscout._density.black_box import black_box
from jaxscout._mixture.charts import Atlas, LowRankAtlas
from jaxscout._report.findings import Search
from jaxscout._report.result import Mode, Result
from jaxscout._report.results import Results
from jaxscout._report.summary import Summary
from jaxscout._tempering.ladder import Ladder
from jaxscout.adaptation._atlas import atlas_adaptation
from jaxscout.adaptation._bank import bank_adaptation
from jaxscout.adaptation._ladder import ladder_adaptation
from jaxscout.base import AdaptationAlgorithm, SamplingAlgorithm, SamplingWarning
from jaxscout.interop._likelihood import sample_likelihood
from jaxscout.interop._many import sample_many
from jaxscout.interop._numpyro import numpyro_kernel, sample_numpyro
from jaxscout.interop._pymc import sample_pymc
from jaxscout.interop._stan import sample_stan
from jaxscout.kernels._adaptive_rwm import adaptive_rwm
from jaxscout.kernels._atlas import atlas
from jaxscout.kernels._bank import Bank
from jaxscout.kernels._discrete_metropolis import discrete_metropolis
from jaxscout.kernels._dm import dm
from jaxscout.kernels._dm_finite import dm_finite
from jaxscout.kernels._gibbs import gibbs
from jaxscout.kernels._ladder import ladder
from jaxscout.kernels._mala import mala
from jaxscout.kernels._parallel_tempering import parallel_tempering
from jaxscout.kernels._run_chains import run_chains
from jaxscout.kernels._rwm import rwm
from jaxscout.kernels._scout import scout, scout_finite
from jaxscout.kernels._with_scout import with_scout
from jaxscout.sampling._sample import sample

__version__ = "0.4.0"

__all__ = [
    "AdaptationAlgorithm",
    "Atlas",
    "Bank",
    "Ladder",
    "LowRankAtlas",
    "Mode",
    "Result",
    "Results",
    "SamplingAlgorithm",
    "SamplingWarning",
    "Search",
    "Summary",
    "adaptation",
    "adaptive_rwm",
    "atlas",
    "atlas_adaptation",
    "bank_adaptation",
    "benchmark",
    "black_box",
    "diagnostics",
    "discrete_metropolis",
    "dm",
    "dm_finite",
    "gibbs",
    "kernels",
    "ladder",
    "ladder_adaptation",
    "mala",
    "numpyro_kernel",
    "parallel_tempering",
    "plots",
    "run_chains",
    "rwm",
    "sample",
    "sample_likelihood",
    "sample_many",
    "sample_numpyro",
    "sample_pymc",
    "sample_stan",
    "scout",
    "scout_finite",
    "targets",
    "unconstrain",
    "with_scout",
]
