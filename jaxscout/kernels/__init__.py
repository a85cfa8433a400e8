"""Markov kernels. Their constructors are exported by `jaxscout`; their states and infos are here."""

from jaxscout._numerics.metropolis import MetropolisInfo, SwapInfo
from jaxscout.kernels._adaptive_rwm import AdaptiveRWMState
from jaxscout.kernels._atlas import AtlasState
from jaxscout.kernels._discrete_metropolis import DiscreteState
from jaxscout.kernels._dm import DMState, cholesky_gradient
from jaxscout.kernels._dm_finite import DMFiniteState
from jaxscout.kernels._gibbs import GibbsInfo, GibbsState
from jaxscout.kernels._ladder import LadderInfo, LadderState
from jaxscout.kernels._mala import MALAState
from jaxscout.kernels._parallel_tempering import TemperingState
from jaxscout.kernels._rwm import RWMState
from jaxscout.kernels._transformed import TransformedState
from jaxscout.kernels._with_scout import ScoutInfo, ScoutState

__all__ = [
    "AdaptiveRWMState",
    "AtlasState",
    "DMFiniteState",
    "DMState",
    "DiscreteState",
    "GibbsInfo",
    "GibbsState",
    "LadderInfo",
    "LadderState",
    "MALAState",
    "MetropolisInfo",
    "RWMState",
    "ScoutInfo",
    "ScoutState",
    "SwapInfo",
    "TemperingState",
    "TransformedState",
    "cholesky_gradient",
]
