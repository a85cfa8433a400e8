"""The problems by which multimodal samplers are judged, each with a reference that owes nothing to jaxscout.

Build and use them with float64 on.
"""

from collections.abc import Callable
from functools import partial

from benchmarks.field.functions import (
    eggbox,
    loggamma,
    many_well,
    phi4,
    rastrigin,
    rosenbrock,
    shells,
    spike_and_slab,
    wedding_cake,
)
from benchmarks.field.posteriors import chirp, mixture, mrna, two_sinusoids
from benchmarks.field.problem import Problem

PROBLEMS: dict[str, Callable[[], Problem]] = {
    "eggbox": eggbox,
    "shells_2": partial(shells, 2),
    "shells_10": partial(shells, 10),
    "shells_30": partial(shells, 30),
    "loggamma_10": partial(loggamma, 10),
    "loggamma_30": partial(loggamma, 30),
    "rosenbrock_10": partial(rosenbrock, 10),
    "rastrigin_10": partial(rastrigin, 10),
    "spike_slab_20": partial(spike_and_slab, 20, 0.0),
    "wedding_cake_4": partial(wedding_cake, 4),
    "many_well_8": partial(many_well, 8),
    "many_well_32": partial(many_well, 32),
    "phi4_64": partial(phi4, 64),
    "mixture_4": partial(mixture, 4),
    "mixture_6": partial(mixture, 6),
    "two_sinusoids": two_sinusoids,
    "chirp": chirp,
    "mrna": mrna,
}
