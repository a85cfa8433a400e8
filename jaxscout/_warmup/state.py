"""What the stages of warm-up are given, and what they carry from one to the next."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jaxscout._density.host import HostDensity
from jaxscout._density.meter import Meter
from jaxscout._density.prior import Prior
from jaxscout._density.problem import Problem
from jaxscout._density.staging.blocks import Runner
from jaxscout._map.density import mapped_prior
from jaxscout._mixture.charts import Charts, with_room
from jaxscout._moves.chains import Parameters, Tuning
from jaxscout._moves.coordinates import Coordinates
from jaxscout._numerics.backend import is_accelerated
from jaxscout._plan.budget import ESS_PER_SHORT_CHAIN, Budget, is_cheap, power_of_two
from jaxscout._plan.sizes import AtlasPlan
from jaxscout._search.annealing import CrossCheck
from jaxscout._search.fitting import Landscape
from jaxscout._search.peaks import blank_peaks
from jaxscout._search.survey import Survey
from jaxscout._tempering.ladder_tuning import LadderWarmup
from jaxscout._tempering.mixture_move import Annealing
from jaxscout._tempering.path import Logistic, open_reference
from jaxscout._warmup.rounds import Charting, open_charting
from jaxscout.base import Numeric

# A round that never comes.
NEVER = 2**30


class Earlier(NamedTuple):
    """What a warm start begins from. `peaks` (k, d) and `points` (d, n), which are draws, are in the
    coordinates of the `parameters`.
    """

    parameters: Parameters
    tuning: Tuning
    peaks: Charts
    points: np.ndarray


class Context(NamedTuple):
    """What a stage is given: its own `rng`, and the evaluations that a search may still spend.

    Its `density`, `starts` and `prior` are in the `coordinates`, as is all of a `Warmup`. The run `is_long`
    once compiling its sweep would pay. Its map `has_neck` if a search needs it, as in `opens_a_neck`.
    """

    problem: Problem
    seed: list[int]
    budget: Budget
    plan: AtlasPlan
    radius: Numeric
    earlier: Earlier | None = None
    coordinates: Coordinates = Coordinates()
    is_long: bool = False
    rng: Any = None
    allowance: float = 0.0
    has_neck: bool = False

    @property
    def host(self) -> HostDensity:
        return self.problem.host

    @property
    def meter(self) -> Meter:
        return self.problem.host.meter

    @property
    def density(self) -> HostDensity:
        return self.coordinates.density(self.host)

    @property
    def landscape(self) -> Landscape:
        return Landscape(self.density, self.coordinates)

    @property
    def unlearnt(self) -> "Context":
        """In the coordinates that a run begins with."""
        return self._replace(
            coordinates=Coordinates(self.coordinates.reparameterisation.base), has_neck=False
        )

    @property
    def starts(self) -> np.ndarray:
        """The user's, as columns."""
        return self.coordinates.reparameterisation.inverse(self.problem.starts.T)

    @property
    def prior(self) -> Prior | None:
        return mapped_prior(
            self.problem.prior, self.coordinates.reparameterisation, self.problem.starts[0], self.has_neck
        )

    def reference(self, widths: Numeric) -> Logistic:
        """Where annealing begins, for a target of these `widths`."""
        return open_reference(self.rng, self.density, self.prior, self.starts[:, 0], widths, self.radius)[0]

    @property
    def compiles(self) -> bool:
        """A CPU gains from a compiled sweep only where the sampler's own work is most of a run.

        Only the host can catch an error, or keep the chains from a value that is rounding error.
        """
        cost = self.host.evaluator.cost
        gains = self.is_long and (is_cheap(cost.operations) or self.problem.mesh is not None)
        needs_host = cost.is_fragile or self.meter.reading.soundness.num_rejected > 0
        return bool((gains or is_accelerated()) and not needs_host)

    @property
    def is_brief(self) -> bool:
        """Whether a device's width yields the target in too few blocks to repay a program of their own."""
        return self.plan.width > 1 and self.budget.expected_ess < ESS_PER_SHORT_CHAIN * self.plan.width

    def runner(self, cost: float = 0) -> Runner:
        """Only the host can stop part of the way through a block that the cap does not allow."""
        return Runner(self.seed, self.host, self.compiles and cost <= self.meter.room)


class Retries(NamedTuple):
    """The round from which each optional part may be tried.

    Another map must repay the `map_cost`, in evaluations. It can begin from the `hubs` found so far.
    """

    reparameterisation: Numeric = 0
    blocks: Numeric = 0
    hyperparameters: Numeric = 0
    map_cost: Numeric = 0
    hubs: Numeric = np.zeros(0, int)


class Warmup(NamedTuple):
    """A part is None until its stage has begun.

    `num_stages` numbers the keys. `num_audited` of the density's failures have been looked into. Sampling has
    sent warm-up back `num_thaws` times.
    """

    survey: Survey
    cross_check: CrossCheck = CrossCheck()
    charting: Charting | None = None
    annealing: Annealing | None = None
    ladder: LadderWarmup | None = None
    retries: Retries = Retries()
    num_rounds: Numeric = 0
    num_stages: Numeric = 0
    num_audited: Numeric = 0
    num_thaws: Numeric = 0

    @property
    def atlas(self) -> Charting:
        """For a stage that comes after the first fit."""
        assert self.charting is not None
        return self.charting

    def lacks_mass(self, plan: AtlasPlan) -> bool:
        """Whether mass is known to lie beyond the charts."""
        return self.survey.is_full(plan.survey) or self.cross_check.is_doubtful


def first_warmup(context: Context) -> Warmup:
    starts, periods = context.problem.starts, context.host.periods
    return Warmup(Survey(blank_peaks(0, starts.shape[1], starts.dtype, periods, context.plan.survey.rank)))


def reopened(context: Context, warmup: Warmup, charts: Charts | None = None) -> Warmup:
    """With the rounds begun again in the context's coordinates: from these `charts`, or else from the peaks'.

    Square roots of their masses put chains in light modes too, where they show up if they cannot leave.
    """
    plan, peaks = context.plan, warmup.survey.peaks
    charts = peaks.as_charts(power=0 if plan.charting.is_one_to_a_mode else 0.5) if charts is None else charts
    parameters = Parameters(with_room(charts, plan.survey.capacity), context.coordinates)
    count = max(plan.charting.num_chains, power_of_two(4 * charts.num_used, 1, plan.charting.max_chains))
    # The chains need their densities even if the search has used up its share of a cap.
    with context.meter.meanwhile(context.budget.cap):
        charting = open_charting(
            context.rng, dataclasses.replace(plan.charting, num_chains=count), context.host, parameters
        )
    return warmup._replace(charting=charting, retries=warmup.retries._replace(reparameterisation=0, blocks=0))
