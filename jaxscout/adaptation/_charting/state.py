"""What the rounds of warm-up carry, and how they begin from a survey."""

from typing import NamedTuple

import jax
import numpy as np

from jaxscout._backend import cond, like, xp
from jaxscout._plan import ChartingPlan
from jaxscout.adaptation._survey.state import Survey
from jaxscout.base import Numeric
from jaxscout.kernels._atlas.charts import Charts, joined, take
from jaxscout.kernels._atlas.mixture import log_mixture
from jaxscout.kernels._atlas.moves import Chains, Tuning

# Below this many, a further chart costs a step little.
FEW_CHARTS = 64

# One calm round may be luck.
CALM_ROUNDS = 2


class Coverage(NamedTuple):
    """The mass that the atlas reaches. Jumps fail from a point whose ``log p - log q`` is above `ceiling`."""

    log_evidence: Numeric
    log_evidence_se: Numeric
    ceiling: Numeric


class Charting(NamedTuple):
    """`num_calm` counts the latest rounds that changed little; `num_futile` those whose new charts did.

    `cost` is the last round's evaluations for each effective draw, or infinite while the chains drift.
    """

    charts: Charts
    tuning: Tuning
    chains: Chains
    coverage: Coverage
    jump_rate: Numeric
    num_rounds: Numeric
    num_calm: Numeric
    has_grown: Numeric
    num_futile: Numeric
    is_infinite: Numeric
    cost: Numeric
    evaluations_per_chain: Numeric

    @property
    def is_settled(self) -> Numeric:
        return self.num_calm >= CALM_ROUNDS


def peak_charts(plan: ChartingPlan, survey: Survey, power: float = 1.0) -> Charts:
    """The survey's charts, heaviest first, weighted by a power of their masses."""
    order = xp.argsort(-xp.where(survey.is_kept, survey.log_masses, -xp.inf))
    is_kept = survey.is_kept[order]
    weights = xp.where(is_kept, xp.exp(power * survey.relative_masses[order]), 0)
    return take(survey.charts, order)._replace(
        weights=weights / weights.sum(),
        degrees_of_freedom=np.asarray(plan.tail_choices[-1], survey.peaks.dtype),
        num_used=is_kept.sum(dtype=np.int32),
    )


def open_charting(plan: ChartingPlan, survey: Survey) -> Charting:
    """Start from the survey's charts."""
    survey, dtype = jax.tree.map(xp.asarray, survey), survey.peaks.dtype
    zero, zeros = np.zeros((), np.int32), np.zeros(plan.num_chains, dtype)
    return Charting(
        # Square roots put chains in light modes too, where they show up if they cannot leave.
        charts=peak_charts(plan, survey, 0.5),
        # These suit a chart that fits its mode, and the first round retunes them.
        tuning=Tuning(
            step_size=np.asarray(0.7, dtype),
            num_leapfrog_steps=zero + 4,
            num_jumps=zero + 1,
            num_local_moves=zero + 1,
            local_every=zero + 2,
        ),
        chains=Chains(
            points=survey.peaks[survey.log_masses.argmax()][:, None] + zeros,
            # A density this low makes each chain accept its first valid proposal.
            logdensity=np.full_like(zeros, np.finfo(dtype).min / 1e6),
            log_atlas=zeros,
        ),
        coverage=Coverage(log_evidence=zeros[0], log_evidence_se=zeros[0], ceiling=zeros[0]),
        jump_rate=np.zeros((), dtype),
        num_rounds=zero,
        num_calm=zero,
        has_grown=np.False_,
        num_futile=zero,
        is_infinite=survey.is_infinite,
        cost=zeros[0] + np.inf,
        evaluations_per_chain=zero,
    )


def with_peaks(plan: ChartingPlan, charting: Charting, survey: Survey, is_new: Numeric) -> Charting:
    """Add the survey's new peaks to an atlas under way, or begin again if they outweigh it or do not fit."""
    charts, capacity = charting.charts, len(is_new)
    weights = xp.where(is_new, xp.exp(survey.log_masses - charting.coverage.log_evidence), 0)
    count = charts.num_used + is_new.sum()

    def extended() -> Charting:
        slots = xp.arange(capacity)
        sources = xp.where(
            (slots < charts.num_used) | (slots >= count),
            slots,
            capacity + xp.argsort(~is_new, stable=True)[slots - charts.num_used],
        )
        # A floor lets the next round's chains find each one.
        floored = xp.where(is_new, xp.maximum(weights, 0.1 / count), 0)
        grown = take(joined(charts, survey.charts._replace(weights=floored)), sources)
        grown = grown._replace(weights=grown.weights / grown.weights.sum(), num_used=count)
        grown = like(charts, grown)
        chains = charting.chains._replace(log_atlas=log_mixture(grown, charting.chains.points))
        return like(
            charting,
            charting._replace(
                charts=grown,
                chains=chains,
                num_calm=charting.num_calm * ~is_new.any(),
                cost=xp.where(is_new.any(), xp.inf, charting.cost),
            ),
        )

    def reopened() -> Charting:
        return like(
            charting,
            open_charting(plan, survey)._replace(evaluations_per_chain=charting.evaluations_per_chain),
        )

    kept = cond((charting.num_rounds > 0) & (weights.sum() < 1) & (count <= capacity), extended, reopened)
    return kept._replace(is_infinite=charting.is_infinite | survey.is_infinite)
