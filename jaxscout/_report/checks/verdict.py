"""The three outcomes of a check, and the text of every warning.

A check that could not do its work never counts as passed.
"""

import enum
import inspect
import warnings
from pathlib import Path
from typing import Any, NamedTuple

from jaxscout.base import SamplingWarning

OUTCOMES = PASSED, FAILED, INCONCLUSIVE = "passed", "failed", "inconclusive"
_SEARCH_MORE = "Raise options={{'effort': ...}}, or start near any mode that you know of."


class Verdict(NamedTuple):
    """`reason` says why a check was inconclusive. A failure always has a warning."""

    outcome: str = PASSED
    warnings: tuple[str, ...] = ()
    reason: str = ""


Verdicts = dict[str, Verdict]


def passed() -> Verdict:
    return Verdict()


def failed(*warnings: str) -> Verdict:
    return Verdict(FAILED, warnings)


def inconclusive(reason: str, *warnings: str) -> Verdict:
    return Verdict(INCONCLUSIVE, warnings, reason)


class Doubt(enum.Enum):
    TOO_SHORT = (
        "The run is too short to check convergence: raise `num_draws` from {count} to at least {least}."
    )
    HIGH_RHAT = "The chains mix poorly and have not converged: R-hat is {rhat:.2f} for {name}. {remedy}"
    LOW_ESS = "The effective sample size is only {ess:.0f} for {name}, too few to trust. {remedy}"
    DIVERGENCES = (
        "{share:.1%} of the moves diverged, most often where {name} is {end}, so mass there may be missing."
        " Raise `target_ess` or options={{'effort': ...}}, or give it a prior with a lighter tail."
    )
    HIDDEN_TAIL = (
        "The draws lack a tail where {name} is {end}: their gradients do not balance, and learning the"
        " reparameterisation again did not help. Give it a prior with a lighter tail, or write the model in"
        " its other form, centred or not."
    )
    UNSETTLED = (
        "Warm-up ended before the sampler had settled, so the chains may not have reached the target. "
        "Raise `num_warmup` or `max_evaluations`, or leave them unset."
    )
    SHORT_OF_TARGET = (
        "The least effective sample size is {ess:,.0f}, short of the `target_ess` of {target:,.0f}. It is"
        " held back by {names}. {remedy}"
    )
    OUT_OF_EVALUATIONS = "The budget `max_evaluations` ran out {when}. Raise it, or leave it unset."
    SEARCH_CUT_SHORT = (
        "The budget `max_evaluations` cut the search for modes short, so some may be missing. Raise it, or"
        " give `target_ess` alone."
    )
    WARMED_UP_BEFORE = (
        "This checkpoint warmed up within {cap:,} evaluations, and a larger budget only adds draws to it. To"
        " warm up again, choose another path."
    )
    INTERRUPTED = (
        "The run was interrupted, and these are the {count:,} draws that each chain had made. With a"
        " `checkpoint`, repeating the call goes on from there."
    )
    UNCHECKED = "The draws are whole, but {step} failed, with {error}. {consequence}"
    UNFINISHED_SURVEY = (
        "The search was unfinished: it was still finding modes at its end, so some may be missing. "
        + _SEARCH_MORE
    )
    UNSEEN_MODES = (
        "Modes with {share:.0%} of the mass were each found by a single optimiser, so about as much again may"
        " have been missed. " + _SEARCH_MORE
    )
    NARROW_MODES = (
        "One mode is so narrow, with 1e-{decades:.0f} of the volume of another, that it was found by luck,"
        " and others like it may have been missed. " + _SEARCH_MORE
    )
    EVIDENCE_GAP = (
        "Annealing found more mass than the draws cover: its log evidence is higher by {gap:.2g}, so a mode"
        " is probably missing. " + _SEARCH_MORE
    )
    UNCHARTED = (
        "Annealing found {share:.1%} of the mass where the chains do not reach, so the draws may lack"
        " it. Raise options={{'effort': ...}}."
    )
    NO_SECOND_OPINION = (
        "The check for missed modes was inconclusive: {reason}. This target has several, so more may be"
        " missing. Give a tighter `prior`, or raise options={{'effort': ...}}."
    )
    HIGH_POINT = (
        "The log density is {excess:.3g} higher at {point} than at any draw, and the draws do not cover that"
        " point, so a mode may be missing. Start there, with the default method and no `max_evaluations`."
    )
    FAILURES = (
        "The density failed at {count:,} points, {where}. They were rejected, so any mass there is missing."
        " The first failure was {error}. Mend the density; or, to exclude that region, return -inf there."
    )
    NAN_GRADIENT = (
        "The gradient is NaN for {name} wherever it was tried, so the run did without it, which is slower."
        " Drop or fill missing data before the density reads it: `nansum` and `where` hide a NaN from the"
        " value, and not from the gradient."
    )
    MISSING_OPERATION = (
        "JAX cannot run this model, so it goes through PyTensor's own code one point at a time, which is far"
        " slower. PyTensor says: {reason}. {remedy}"
    )
    UNKNOWN_BOUNDS = (
        "This result was saved without its `bounds`, so the kernel takes it to have none. Give `kernel` the"
        " run's `bounds` and `periodic`; or bounds=(None, None), if it had none."
    )
    BROKEN_SET = "This data set was not sampled, and its draws are NaN. The cause was {error}."
    DOUBTFUL_SETS = (
        "{count:,} of the {total:,} data sets have warnings: {which}. Read each result's `warnings`. The"
        " first is: {first}"
    )
    FEW_ROUND_TRIPS = (
        "Parallel tempering made only {count} round trips, too few to weigh the modes that only it reaches."
        " Raise `num_draws` or options={{'effort': ...}}."
    )
    LADDER_DISAGREES = (
        "Two estimates of the log evidence disagree by {difference:.2g}, so parallel tempering has not"
        " settled. Distrust the weights of the modes, and raise `thin` or options={{'effort': ...}}."
    )
    STARVED_MODE = (
        "The chains mix poorly between modes: one holds {weight:.1%} of the draws, but seems to have at least"
        " {mass:.0%} of the mass. Distrust the weights, and raise options={{'effort': ...}}."
    )
    IMPROPER = (
        "The density looks improper: it does not fall off {where}. Give every parameter a proper"
        " prior{remedy}."
    )
    INFINITE = (
        "The log density is +inf (infinite) somewhere, so it may be improper. Those proposals were rejected."
        " Look for a pole or an overflow, and exclude it with {remedy}."
    )
    RUNAWAY = (
        "The tails are so heavy that the density to the power {power:.2g} is improper, so the scout or"
        " hottest chain runs away and stops swapping. Raise the inverse temperature, or use the default"
        " method, 'atlas'."
    )
    ROUNDING = (
        "The density needs more precision than {dtype} gives it: rounding moves its log by {error:.2g} at"
        " {point}, where there is mass. {remedy} Look for large constants or data, a parameter far from 0, or"
        " a difference of nearly equal terms."
    )
    WALL_BY_ROUNDING = (
        "The density ends at {point} only because {dtype} rounds a number there, as it may round a"
        " probability to 1. The mass beyond is missing. {remedy} Use forms such as `jax.nn.log_sigmoid` that"
        " stay on the log scale."
    )

    def __call__(self, **details: Any) -> str:
        return self.value.format(**details)


def was_interrupted(sentences: list[str]) -> bool:
    """From a result's warnings. A call that is one of many must then stop the rest too."""
    return any(sentence.startswith(Doubt.INTERRUPTED.value.partition("{")[0]) for sentence in sentences)


def mixing_remedy(method: str) -> str:
    if method == "atlas":
        return "Raise `num_draws` or options={'effort': ...}, and check that the density is proper."
    return "Raise `num_warmup` and `num_draws`, or use the default method, 'atlas'."


def precision_remedy(dtype: Any) -> str:
    if dtype == "float32":
        return (
            "Leave `dtype` unset, with a density that takes float64 and no checkpoint that began in float32."
        )
    return "Give any data as NumPy's float64, since JAX's own arrays are float32 by default."


def improper_remedy(is_model: bool) -> str:
    return "" if is_model else ", or `bounds`; an angle also needs `periodic`"


def infinite_remedy(is_model: bool) -> str:
    return "the prior's support" if is_model else "`bounds`"


def warn(sentence: str) -> None:
    """Raise the warning from the first caller outside this package."""
    package, level, frame = str(Path(__file__).parents[2]), 1, inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(package):
        level, frame = level + 1, frame.f_back
    warnings.warn(sentence, SamplingWarning, stacklevel=level)
