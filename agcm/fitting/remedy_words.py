"""What the user reads about a fault: a note if it was remedied, and otherwise a warning."""

from agcm.design.mean.design import Design
from agcm.engine.estimation.estimate import FitSpec
from agcm.errors import AGCMError, AGCMWarning
from agcm.fitting.checks.faults import MISSED_MEANS, UNEQUAL_SPREAD, Faults
from agcm.fitting.defaults import allows_robust
from agcm.fitting.fit import Fit
from agcm.support.wording import listing, sentence

THROUGH_VISIT_MEANS = (
    "The curves are those of least squares through a mean for each visit, because those of random "
    "lines lay too far from them, as they can after dropout. The means and their standard errors "
    "come from an unstructured covariance. The variances shown are those about the curves."
)
SELECTIVE_DROPOUT = (
    "Conditional standard errors were chosen, because dropout depends so much on the values that "
    "Kenward and Roger's are too small. For R's numbers, use method='reml'."
)
ADD_THE_TERM = "add that term to the random effects"


def without_type(notes: list[str]) -> list[str]:
    """The notes of a first fit, less the one on its standard errors."""
    return [note for note in notes if "standard errors were chosen" not in note]


def why_least_squares(faults: Faults) -> str:
    reason = f"{UNEQUAL_SPREAD}, which the paper's estimator cannot allow for in a small study"
    if faults.curves and not faults.spread:  # the check of the curves assumes equal spreads
        reason = _of_weighting(faults, "the paper's estimator")
    elif faults.few_subjects:
        reason = f"{faults.few_subjects}, so that the paper's estimator has little power"
    return f"Least squares was chosen, because {reason}. For that one, use method='two-stage'."


def why_not_unstructured(faults: Faults, cov_struct: str) -> str:
    reason = "the subjects are too few for robust standard errors with an unstructured one"
    if faults.curves:
        reason = _of_weighting(faults, "an unstructured one")
    return f"The covariance {cov_struct!r} was chosen, because {reason}."


def _of_weighting(faults: Faults, weighting: str) -> str:
    if faults.curves == MISSED_MEANS:
        return f"{weighting} gave curves that missed the visit means"
    return f"{weighting} moved the curves further from those of least squares than is safe"


def why_own_covariances(faults: Faults) -> str:
    return f"Each group has a covariance of its own, because {faults.spread}. {SELECTIVE_DROPOUT}"


def own_covariances(design: Design) -> str:
    """The advice, as a clause, for groups that differ in spread."""
    lone = design.groups.keys[design.groups.sizes < 2]
    first = f"leave out the one subject of {listing(lone)}, and " if len(lone) else ""
    return f"{first}give each group a covariance with fit(cov_by_group=True)"


def why_robust(faults: Faults) -> str:
    reasons = Faults(spread=faults.spread, terms=faults.terms).in_words
    return reasons or "they hold even if that covariance is wrong"


def left_unremedied(fit: Fit, faults: Faults, of_type: list[AGCMWarning]) -> list[AGCMWarning]:
    """Any warnings ``of_type``, that robust errors could not be had, and any of omitted terms."""
    if not faults.terms:
        return of_type
    cautions = [AGCMWarning(each.cause, f"{each.advice} Or {ADD_THE_TERM}.") for each in of_type]
    if not fit.design.is_linear:
        cause = f"The estimates can be biased, because {faults.terms}."
        cautions.append(AGCMWarning(cause, sentence(ADD_THE_TERM)))
    return cautions


def failed_remedy(faults: Faults, failure: AGCMError) -> AGCMWarning:
    return AGCMWarning(
        f"Estimates and standard errors may mislead, because {faults.in_words}. The fit that "
        f"allows for that failed. {failure.cause}",
        failure.advice,
    )


def of_named_fit(fit: Fit, faults: Faults, remedy: FitSpec) -> list[AGCMWarning]:
    named = {"method": remedy.method, "cov_struct": remedy.cov_struct, "cov_type": remedy.cov_type}
    arguments = ", ".join(f"{k}={v!r}" for k, v in named.items() if v not in ("auto", None))
    if faults.curves and not fit.design.panel.complete:
        arguments = ""  # only a bare fit holds random lines against the visit means
    too_small = "Standard errors and p-values may be much too small, because"
    found = []
    if faults.curves:
        cause = (
            f"Estimates may be far off, because {MISSED_MEANS}, and an unstructured covariance can "
            "then put them far from the data."
        )
        found.append((cause, "let the curves bend more, as summary() advises", MISSED_MEANS))
    if faults.spread:
        found.append((f"{too_small} {faults.spread}.", own_covariances(fit.design), UNEQUAL_SPREAD))
    if faults.terms:
        found.append((f"{too_small} {faults.terms}.", ADD_THE_TERM, "an omitted random term"))
    if remedy.cov_type and not allows_robust(fit.design):
        return [AGCMWarning(cause, sentence(other), topic) for cause, other, topic in found]
    return [
        AGCMWarning(
            cause,
            f"Use fit({arguments}){'' if arguments else ' with no arguments'}, or {other}.",
            topic,
        )
        for cause, other, topic in found
    ]
