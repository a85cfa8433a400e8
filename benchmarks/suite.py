"""The targets with exact samplers on which the default is judged."""

from collections.abc import Callable

from jaxscout import targets
from jaxscout.targets import Target

PAPER = ("banana", "double_banana", "basis_vectors", "banana_bunch")

# Each takes a seed, which the random ones are generated from.
SUITE: dict[str, Callable[[int], Target]] = {
    **{name: lambda seed, name=name: getattr(targets, name)() for name in PAPER},
    **{
        f"gaussian_mixture_{dim}": lambda seed, dim=dim: targets.gaussian_mixture(dim, 5, seed)
        for dim in (2, 8, 16, 32)
    },
    **{f"banana_mixture_{dim}": lambda seed, dim=dim: targets.banana_mixture(dim, 4, seed) for dim in (2, 6)},
    "plane_of_modes": lambda seed: targets.plane_of_modes(40, seed),
    "ring": lambda seed: targets.ring(),
    "funnel_10": lambda seed: targets.funnel(10),
    "student_t_4": lambda seed: targets.student_t(4, 3),
    "cauchy_2": lambda seed: targets.student_t(2, 1),
    "banana_mixed_units": lambda seed: targets.rescaled(targets.banana(), [1e3, 1e-3]),
    "double_banana_milli": lambda seed: targets.rescaled(targets.double_banana(), 1e-3),
    "basis_vectors_mixed_units": lambda seed: targets.rescaled(
        targets.basis_vectors(), [1e-4, 0.1, 100, 1e4]
    ),
    "banana_bunch_kilo": lambda seed: targets.rescaled(targets.banana_bunch(), 1e3),
    "correlated_gaussian_100": lambda seed: targets.correlated_gaussian(100, seed),
}
