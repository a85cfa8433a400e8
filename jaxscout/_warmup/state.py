"""What the stages of warm-up are given, and what they carry from one to the next."""

import math
from typing import NamedTuple

import numpy as np

from jaxscout._atlas.chains import Tuning
from jaxscout._atlas.charts import Atlas, Charts, take, with_room
from jaxscout._atlas.fitting.coverage import is_uncharted
from jaxscout._atlas.fitting.state import Charting, open_charting, with_charts
from jaxscout._atlas.reparameterisation.density import mapped, mapped_prior
from jaxscout._atlas.reparameterisation.layers import Reparameterisation
from jaxscout._density.host import HostDensity
from jaxscout._density.prior import Prior
from jaxscout._density.problem import Problem
from jaxscout._density.staging.blocks import Runner
from jaxscout._numerics.backend import is_accelerated
from jaxscout._numerics.keys import Stream, derive_generator
from jaxscout._plan.budget import ESS_PER_SHORT_CHAIN, Budget, is_cheap
from jaxscout._plan.search import CLEAR_DIFFERENCE
from jaxscout._plan.sizes import AtlasPlan
from jaxscout._plan.tempering import MAX_MISSING
from jaxscout._search.peaks import Peaks, blank_peaks
from jaxscout._search.stopping import Survey
from jaxscout._tempering.ladder_tuning import LadderWarmup
from jaxscout._tempering.mixture_move import MixtureTuning
from jaxscout._tempering.path import Logistic, open_reference
from jaxscout._tempering.smc import Population
from jaxscout.base import Numeric


class Earlier(NamedTuple):
    """What a warm start begins from, in the coordinates of its `reparameterisation`.

    `points` (d, n) are draws, at which the log density less the log evidence was `normalised`. That is NaN if
    it is not known. `peaks` are Gaussian fits, weighted by their masses. One that `is_trusted` had no warning
    and needed no ladder. An effective draw took `cost` evaluations.
    """

    charts: Charts
    tuning: Tuning
    reparameterisation: Reparameterisation
    points: np.ndarray
    normalised: np.ndarray
    peaks: Atlas
    is_trusted: bool
    cost: float
    num_evaluations: int


class Context(NamedTuple):
    """What no stage changes. `is_long` once compiling the sweep would pay.

    Its density, starts and prior are in the coordinates of the `reparameterisation`, as is all of a `Warmup`.
    """

    problem: Problem
    seed: list[int]
    budget: Budget
    plan: AtlasPlan
    radius: Numeric
    is_long: bool = False
    reparameterisation: Reparameterisation = Reparameterisation()
    earlier: Earlier | None = None

    @property
    def density(self) -> HostDensity:
        return mapped(self.problem.host, self.reparameterisation)

    @property
    def unlearnt(self) -> "Context":
        return self._replace(reparameterisation=self.reparameterisation.base)

    @property
    def starts(self) -> np.ndarray:
        """As columns."""
        return self.reparameterisation.inverse(self.problem.starts.T)

    @property
    def prior(self) -> Prior | None:
        return mapped_prior(self.problem.prior, self.reparameterisation, self.problem.starts[0])

    def generator(self, stream: Stream, index: Numeric = 0) -> np.random.Generator:
        return derive_generator(self.seed, stream, index)

    @property
    def compiles(self) -> bool:
        """A CPU gains from it only where the sampler's own work is most of a run.

        Only the host can catch an error, or keep the chains from a value that is rounding error.
        """
        cost = self.density.evaluator.cost
        gains = self.is_long and (is_cheap(cost.operations) or self.problem.mesh is not None)
        needs_host = cost.is_fragile or self.density.meter.reading.soundness.num_rejected > 0
        return bool((gains or is_accelerated()) and not needs_host)

    @property
    def is_brief(self) -> bool:
        """Whether a device's width yields the target in too few blocks to repay a program of their own."""
        return self.plan.width > 1 and self.budget.expected_ess < ESS_PER_SHORT_CHAIN * self.plan.width

    def runner(self, cost: float = 0) -> Runner:
        """Only the host can stop part of the way through a block that the cap does not allow."""
        return Runner(self.seed, self.density, self.compiles and cost <= self.density.meter.room)

    def inherited(self, warmup: "Warmup") -> float:
        """The evaluations that a warm start's atlas has had already: about half of the earlier run's."""
        return self.earlier.num_evaluations / 2 if self.earlier and warmup.is_warm else 0

    def reference(self, widths: Numeric) -> Logistic:
        key, start = self.generator(Stream.REFERENCE), self.starts[:, 0]
        return open_reference(key, self.density, self.prior, start, widths, self.radius)[0]


class CrossCheck(NamedTuple):
    """The latest annealing beside the atlas. `missing` is the share of the mass out of the atlas's reach.

    The log evidence is at least `least_log_evidence`; `gap` is how far that lies above the atlas's, or 0.
    `centre` and `spread` describe its particles, for a ladder to start from. An annealing that ends far short
    of the atlas's evidence has seen nothing; from then on the reference `is_narrowed`. The next has the
    population of its `level`.
    """

    log_evidence: Numeric = np.nan
    log_evidence_se: Numeric = np.inf
    least_log_evidence: Numeric = -np.inf
    missing: Numeric = 0.0
    gap: Numeric = 0.0
    centre: Numeric = 0.0
    spread: Numeric = 0.0
    is_narrowed: Numeric = False
    is_due: Numeric = True
    num_runs: Numeric = 0
    level: Numeric = 0

    @property
    def is_doubtful(self) -> bool:
        return bool(self.missing > MAX_MISSING or self.gap > 0)

    def has_reached(self, log_evidence: Numeric) -> bool:
        """Whether the annealing found a share of the known mass that it could have told from none."""
        allowance = np.fmin(2 * self.log_evidence_se, CLEAR_DIFFERENCE)
        return bool(self.log_evidence + allowance > log_evidence + math.log(MAX_MISSING))


class Annealing(NamedTuple):
    """The search with no gradient, while it is under way. `num_cold` stages were at the target itself.

    It `has_struggled` once a stage's importance draws have gained little.
    """

    reference: Logistic
    population: Population
    tuning: MixtureTuning
    num_cold: Numeric = 0
    has_struggled: Numeric = False


class Warmup(NamedTuple):
    """A part is None until its stage has begun.

    Charts have been fitted from the highest point evaluated, up to the height `examined`, and from any
    further starts once they `are_climbed`. `num_sweeps` numbers the keys of the rounds, which took
    `charting_cost` evaluations. The last came after `waves_charted` waves. `num_audited` failures have been
    looked into. Once it has run `next_reparameterisation` rounds, it may learn another `reparameterisation`.
    Block jumps wait likewise for `next_factoring`.  Sampling has sent it back `num_thaws` times. It `is_warm`
    while the search of an earlier result still seems to hold.
    """

    peaks: Peaks
    survey: Survey
    cross_check: CrossCheck = CrossCheck()
    charting: Charting | None = None
    annealing: Annealing | None = None
    ladder: LadderWarmup | None = None
    examined: Numeric = -np.inf
    are_climbed: Numeric = False
    num_sweeps: Numeric = 0
    charting_cost: Numeric = 0
    num_audited: Numeric = 0
    is_search_cut: Numeric = False
    is_long: Numeric = False
    reparameterisation: Reparameterisation = Reparameterisation()
    next_reparameterisation: Numeric = 0
    num_thaws: Numeric = 0
    next_factoring: Numeric = 0
    waves_charted: Numeric = 0
    has_sought_hyperparameters: Numeric = False
    is_warm: Numeric = False
    has_tried_earlier: Numeric = False

    @property
    def is_lean(self) -> bool:
        """A warm start that has found nothing new."""
        has_news = self.survey.last_discovery or self.cross_check.is_doubtful or self.survey.num_alone > 1
        return bool(self.is_warm and not has_news)

    @property
    def atlas(self) -> Charting:
        """For a stage that comes after the first peak."""
        assert self.charting is not None
        return self.charting


def has_too_many_peaks(plan: AtlasPlan, peaks: Peaks, survey: Survey) -> bool:
    """Whether the survey has found more than it has room for."""
    return bool(survey.num_waves > 0 and len(peaks.heights) >= plan.survey.capacity // 2)


def leaves_modes_to_blocks(context: Context, warmup: Warmup) -> bool:
    """Whether block jumps reach the modes that there is no room to chart."""
    has_blocks = warmup.charting is not None and warmup.charting.charts.factored is not None
    return has_blocks and has_too_many_peaks(context.plan, warmup.peaks, warmup.survey)


def first_warmup(context: Context) -> Warmup:
    (dim, num_starts), density = context.starts.shape, context.density
    return Warmup(
        peaks=blank_peaks(0, dim, context.starts.dtype, density.periods, context.plan.survey.rank),
        survey=Survey(widths=np.ones(dim, context.starts.dtype)),
        # The survey's first wave climbs from the first start.
        are_climbed=density.has_scores and num_starts == 1,
        is_long=context.is_long,
        reparameterisation=context.reparameterisation.base,
    )


def new_peaks(before: Peaks, after: Peaks) -> np.ndarray:
    """Their slots. A peak whose mass rose a little was only refitted."""
    masses = np.pad(before.log_masses, (0, len(after.heights) - len(before.heights)), constant_values=-np.inf)
    return np.flatnonzero((after.log_masses > masses + 1) & after.is_kept)


def with_peaks(context: Context, warmup: Warmup, peaks: Peaks) -> Warmup:
    """Add the new peaks to an atlas under way, or begin again if it is young, outweighed or full."""
    charting, capacity = warmup.charting, context.plan.survey.capacity
    new = new_peaks(warmup.peaks, peaks)
    if charting is not None and charting.num_rounds > bool(len(new)):
        weights = np.exp(peaks.log_masses[new] - charting.coverage.log_evidence)
        if weights.sum() < 1 and charting.charts.num_used + len(new) <= capacity:
            added = take(peaks.charts, new)._replace(weights=weights, num_used=len(new))
            is_news = (
                len(new)
                and is_uncharted(
                    charting.charts, charting.coverage, peaks.locations[new].T, peaks.heights[new]
                ).any()
            )
            return warmup._replace(
                peaks=peaks, charting=with_charts(charting, added, bool(is_news)) if len(new) else charting
            )
    # Square roots put chains in light modes too, where they show up if they cannot leave.
    charts = with_room(peaks.as_charts(power=0.5), capacity)
    return warmup._replace(
        peaks=peaks, charting=open_charting(context.plan.charting, charts, peaks.locations[peaks.heaviest])
    )
