"""What an imputation did and assumed, in words."""

import numpy as np

from agcm.report.blocks import Block
from agcm.report.descriptions import footnotes
from agcm.studies.imputation.imputer import STRATEGIES
from agcm.studies.imputation.sensitivity import Imputation
from agcm.support.wording import count, show, text_of

ASSUMPTIONS = {
    "mar": "subjects go on like similar ones who stayed in their group (missing at random)",
    "jump-to-reference": "subjects take the mean of {} at once",
    "copy-reference": "subjects follow {}, as if they had always been in it",
    "copy-increments": "subjects keep what they had gained, and then change as {} does",
}
INFERENCE = {
    "jackknife": "Gaps hold their conditional means. Standard errors are by the jackknife, "
    "with normal tests.",
    "rubin": "Missing values are drawn {:,} times, each from a fit to a bootstrap sample. Standard "
    "errors are by Rubin's rules, with Barnard and Rubin's degrees of freedom.",
}
WHY_THEY_DIFFER = (
    "Under a reference-based strategy the jackknife tends to give smaller standard errors than "
    "Rubin's rules. It measures the estimate's true variance, which shrinks as the groups are made "
    "alike. Rubin's rules keep about as much uncertainty as under missing at random, and are "
    "conservative."
)


def notes(imputation: Imputation) -> list[str]:
    groups, events, pooling = imputation.design.groups, imputation.events, imputation.pooling
    used = set(events.strategy[events.after.any(axis=1)]) or {"mar"}
    reference = show(groups.reference)
    assumed = [
        f"Under {name}, {ASSUMPTIONS[name].format(reference)}."
        for name in STRATEGIES
        if name in used
    ]
    shifts = [
        f"{d:+g} in {show(key)}" for key, d in zip(groups.keys, imputation.deltas, strict=True) if d
    ]
    if shifts:
        assumed.append(f"From the event on, imputed values are shifted by {', '.join(shifts)}.")
    inference = INFERENCE[imputation.inference].format(len(pooling.completed(imputation.deltas)))
    if pooling.redrawn:
        inference += f" {count(pooling.redrawn, 'sample')} had no fit, and had to be drawn again."
    terms = [term for term in dict.fromkeys(c.term for c in imputation.design.columns) if term]
    if len(groups) > 1:
        terms.insert(0, groups.label)
    if imputation.design.common_baseline:
        terms.append("the first visit's value")
    if imputation.is_robust and imputation.inference == "rubin":
        inference += " The ANCOVA's errors are robust, because the groups differ in spread."
    mean, fitted = footnotes(imputation.fit, errors=False)
    if imputation.uses_visit_means:
        fitted = (
            "Those curves miss the visit means, so the values come from the same model with a mean "
            "for each group and visit, fitted by REML. Covariance: unstructured."
        )
    return [
        f"{imputation.imputed.sum():,} of {imputation.imputed.size:,} values of "
        f"{len(events.after):,} subjects were imputed. {' '.join(assumed)}",
        f"Each visit has an ANCOVA on {', '.join(terms) or 'a constant'}. {inference}",
        f"Imputation model. {mean} {fitted}",
    ]


def counts(imputation: Imputation) -> Block:
    groups, imputed = imputation.design.groups, imputation.imputed
    by_subject = [np.ones(len(imputed)), imputation.events.after.any(axis=1), imputed.sum(axis=1)]
    totals = [np.bincount(groups.codes, values) for values in by_subject]
    rows = [
        [text_of(key), *(f"{total[g]:,.0f}" for total in totals)]
        for g, key in enumerate(groups.keys)
    ]
    return Block([[text_of(groups.label), "subjects", "with an event", "values imputed"], *rows])
