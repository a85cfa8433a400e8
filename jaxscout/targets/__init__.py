"""Ready targets on flat vectors, with their truth where it is known."""

from jaxscout.targets._horseshoe import horseshoe
from jaxscout.targets._paper import banana, banana_bunch, basis_vectors, double_banana
from jaxscout.targets._random import banana_mixture, correlated_gaussian, gaussian_mixture, plane_of_modes
from jaxscout.targets._shapes import funnel, ring, student_t
from jaxscout.targets._target import Target, rescaled

__all__ = [
    "Target",
    "banana",
    "banana_bunch",
    "banana_mixture",
    "basis_vectors",
    "correlated_gaussian",
    "double_banana",
    "funnel",
    "gaussian_mixture",
    "horseshoe",
    "plane_of_modes",
    "rescaled",
    "ring",
    "student_t",
]
