"""The rule for a fit that fails one of its own checks. It stands here once, for every way to a fit.

A *bare* fit is one with no method, structure or type named. It takes the remedy, and a note says
so. Any other is kept as it is, and a warning names the remedy.

    Fault                                                  Remedy
    An unstructured Σ gives curves that miss the means,    ols, where two-stage applies; otherwise
      or that lie far from those of least squares          random lines with robust errors
    Two-stage spends over a quarter of its df              ols
    The groups clearly differ in spread                    robust, and ols in place of two-stage
    Subjects or clusters differ in a term that their       robust
      random effects lack
    Dropout makes Kenward and Roger's errors too small     conditional, and a Σ for each group if
                                                             they differ in spread

An unstructured Σ regresses a curve on the dimensions that it omits, taking their means to be zero.
Where they are not, the curve is wrong by far more than its standard errors. The remedies estimate
the least-squares curve through the true visit means, whether that curve follows them or not.
"""

from collections.abc import Iterator
from dataclasses import replace

from agcm.engine.estimation.estimate import FitSpec
from agcm.engine.vcov.conditional import Conditional
from agcm.engine.vcov.kenward_roger import KenwardRoger
from agcm.engine.vcov.robust import Empirical, Robust
from agcm.errors import AGCMError, outcome
from agcm.fitting import defaults
from agcm.fitting import remedy_words as words
from agcm.fitting.checks.faults import Checks, Faults
from agcm.fitting.defaults import Chosen
from agcm.fitting.estimators import Estimators
from agcm.fitting.fit import Fit
from agcm.fitting.projection import distance, projected, widening
from agcm.fitting.structures import simple_structures
from agcm.support.linalg import Array

# With a bias of this many standard errors, a 95% interval covers 92%.
MOST_DRIFT = 0.5
# With errors that are too small by this factor, it covers 91%.
MOST_UNDERSTATED = 1.15


def remedy(fit: Fit, faults: Faults) -> FitSpec:
    """The arguments of ``fit()`` that remedy the faults. What needs no change is left open."""
    if fit.estimate.spec.is_closed_form:
        return FitSpec("ols", cov_type="robust" if faults.spread else None)
    if faults.curves or _are_too_few_for_a_sandwich(fit, faults):
        return FitSpec(cov_struct=simple_structures(fit.design).remedy, cov_type="robust")
    return FitSpec(cov_type="robust")


def _are_too_few_for_a_sandwich(fit: Fit, faults: Faults) -> bool:
    """It does not allow for estimating an unstructured Σ, which rests on the noisiest group."""
    structure = fit.estimate.structure
    strata = fit.design.groups if faults.spread else structure.strata
    return (
        bool(structure.unstructured)
        and defaults.spent_share(fit.design, strata) > defaults.FIRST_ORDER_SHARE
    )


def follow_data(first: Chosen[Fit]) -> Chosen[Fit]:
    """Check a fit, and take the remedy or warn."""
    checks = Checks(first.result)
    return _answered(first, checks.faults(), checks.visit_means)


def follow_data_in_batch(first: Fit) -> Iterator[tuple[Array, Chosen[Fit]]]:
    """``follow_data`` for a batch of closed forms, in sets of fits that have the same faults."""
    for rows, faults in Checks(first).by_faults():
        yield rows, _answered(Chosen(first.of_responses(rows)), faults, None)


def _answered(first: Chosen[Fit], found: Faults, visit_means: Fit | None) -> Chosen[Fit]:
    fit = first.result
    # Errors that are robust already allow for a difference in spread.
    faults = found if fit.distribution.trusts_covariance else found._replace(spread="")
    if not any(faults):
        chosen = _allowing_for_dropout(first)
    elif fit.is_bare and (apart := _with_own_covariances(first, faults)):
        chosen = apart
    elif fit.is_bare:
        chosen = _using_visit_means(_remedied(first, faults), faults, visit_means)
    else:
        cautions = words.of_named_fit(fit, faults, remedy(fit, faults))
        chosen = replace(first, cautions=[*first.cautions, *cautions])
    return replace(chosen, result=_with_own_spreads(chosen.result)) if found.spread else chosen


def _remedied(first: Chosen[Fit], faults: Faults) -> Chosen[Fit]:
    fit, change, notes = first.result, remedy(first.result, faults), first.notes
    design, estimate, asked = fit.design, fit.estimate, fit.asked
    if change.method == "ols":
        asked = replace(asked, method="ols")
        estimate, notes = Estimators(design).fit(fit.y, asked), [words.why_least_squares(faults)]
    elif change.cov_struct != "auto":
        # A rough fit stops too early to tell whether a variance is zero.
        spec = replace(estimate.spec, cov_struct=change.cov_struct, rough=False)
        refit = outcome(Estimators(design).fit, fit.y, spec)
        if isinstance(refit, AGCMError):
            return replace(first, cautions=[*first.cautions, words.failed_remedy(faults, refit)])
        estimate, asked = refit, replace(asked, cov_struct=change.cov_struct)
        notes = [*notes, words.why_not_unstructured(faults, change.cov_struct)]
    if change.cov_type:
        kind = defaults.robust_if_possible(design, estimate, words.why_robust(faults))
    else:
        kind = defaults.choose_type(design, estimate, asked)
    if not kind.result.trusts_covariance:
        asked = replace(asked, cov_type="robust")
    return Chosen(
        replace(fit, estimate=estimate, distribution=kind.result, asked=asked),
        [*words.without_type(notes), *kind.notes],
        [*first.cautions, *words.left_unremedied(fit, faults, kind.cautions)],
    )


def _using_visit_means(chosen: Chosen[Fit], faults: Faults, larger: Fit | None) -> Chosen[Fit]:
    """Keep the ``larger`` fit where the curves miss its means, and hold random lines against it.

    Random lines follow the visits that subjects attended, so dropout pulls their curve away from
    the least-squares curve through the visit means, by an amount that does not shrink as the study
    grows. Where that matters, this takes the latter curve.
    """
    fit = chosen.result
    if larger is None:
        return chosen
    if fit.estimate.structure.unstructured:
        return replace(chosen, result=replace(fit, visit_means=larger)) if faults.curves else chosen
    robust = defaults.robust_if_possible(larger.design, larger.estimate).result
    if faults.curves:
        kept = replace(larger, distribution=robust) if faults.spread else larger
        fit = replace(fit, visit_means=kept)
    through_means = projected(fit.design, larger.design, robust)
    if distance(fit, through_means) <= MOST_DRIFT:
        return replace(chosen, result=fit)
    notes = [*chosen.notes, words.THROUGH_VISIT_MEANS]
    return Chosen(replace(fit, distribution=through_means), notes, chosen.cautions)


def _with_own_covariances(first: Chosen[Fit], faults: Faults) -> Chosen[Fit] | None:
    """For unequal spreads under selective dropout, where a sandwich understates the errors too."""
    fit = first.result
    is_only_fault = faults == Faults(spread=faults.spread)
    if not is_only_fault or _are_too_few_for_a_sandwich(fit, faults):
        return None
    if _allowing_for_dropout(first) is first:
        return None
    try:
        spec = replace(fit.estimate.spec, cov_by_group=True)
        estimate = Estimators(fit.design).problem(spec).maximise(fit.y, spec)
        apart = replace(fit, estimate=estimate, distribution=Conditional(estimate))
    except AGCMError:
        return None
    apart = replace(apart, asked=replace(fit.asked, cov_by_group=True))
    notes = [*words.without_type(first.notes), words.why_own_covariances(faults)]
    return Chosen(apart, notes, first.cautions)


def _with_own_spreads(fit: Fit) -> Fit:
    """Robust joint tests then take their degrees of freedom from each group's own spread."""
    kind, applies = fit.distribution, fit.design.is_linear and not fit.design.clusters
    if not (applies and isinstance(kind, Robust)) or isinstance(kind, Empirical):
        return fit
    return replace(fit, distribution=kind.with_spread_of(fit.design.groups))


def _allowing_for_dropout(first: Chosen[Fit]) -> Chosen[Fit]:
    """Kenward and Roger take β̂ and Σ̂ as independent, which selective dropout makes them not.

    The conditional errors use the observed information, and so allow for that.
    """
    fit = first.result
    is_open = fit.is_bare and isinstance(fit.distribution, KenwardRoger)
    # Under a common baseline the two also differ by a chance imbalance, which is no dropout.
    has_dropout = not (fit.design.panel.complete or fit.design.common_baseline)
    if not (is_open and has_dropout and fit.estimate.structure.unstructured):
        return first
    conditional = outcome(Conditional, fit.estimate)
    if isinstance(conditional, AGCMError) or widening(fit, conditional) <= MOST_UNDERSTATED:
        return first
    notes = [*words.without_type(first.notes), words.SELECTIVE_DROPOUT]
    return Chosen(replace(fit, distribution=conditional), notes, first.cautions)
