"""Diagnostics, computed with NumPy from draws with leading axes (chain, draw)."""

from jaxscout.diagnostics._convergence import esjd, ess_bulk, ess_tail, mcse_mean, rhat
from jaxscout.diagnostics._truth import Reference, exact_reference, standardized_errors, true_ess

__all__ = [
    "Reference",
    "esjd",
    "ess_bulk",
    "ess_tail",
    "exact_reference",
    "mcse_mean",
    "rhat",
    "standardized_errors",
    "true_ess",
]
