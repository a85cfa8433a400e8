"""Everyday applied models in NumPyro, on posteriordb's data. Unlike its Stan programs, JAX can trace them."""

from collections.abc import Callable

import numpy as np

from benchmarks import posteriordb
from benchmarks.applied.models import MODELS, Data

# The share of the posterior in which a scale is below a limit: by quadrature.
NECKS = {
    "pilots": ("group_sd", 0.005, 0.064),
    "radon_centred": ("slope_sd", 0.05, 0.063),
    "radon_noncentred": ("slope_sd", 0.05, 0.063),
}


def load(name: str) -> tuple[Callable, tuple[Data]]:
    """The model and its arguments."""
    data_name, model = MODELS[name]
    return model, ({key: np.asarray(value) for key, value in posteriordb.data_set(data_name).items()},)
