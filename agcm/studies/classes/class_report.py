"""The summary of latent classes, and the table of their numbers."""

from typing import Any, cast

import numpy as np
import pandas as pd

from agcm.design.curves.custom import Custom
from agcm.errors import AGCMError, give, outcome, warn
from agcm.fitting.checks.doubts import boundary_notes
from agcm.report.blocks import Block, Rows
from agcm.report.document import Document
from agcm.report.summary import coefficient_rows, component_rows, interval_ends
from agcm.studies.classes.class_fit import ClassFit
from agcm.studies.classes.class_search import ClassSearch
from agcm.studies.classes.class_verdict import (
    DISTINCT,
    ONE_POPULATION,
    OnePopulation,
    is_piled,
    rivals_of,
    valleys,
    verdict,
)
from agcm.support.wording import count

TITLE = "Latent Class Growth Curve Results"
COLUMNS = ["llf", "n_params", "aic", "bic", "entropy", "smallest", "agreeing", "verdict"]


def fitted(searches: list[ClassSearch], classes: int) -> ClassFit:
    """The best by BIC, where there is a search for each degree of the covariates."""
    fits = [outcome(_fit_of, search, classes) for search in searches]
    sound = [fit for fit in fits if isinstance(fit, ClassFit)]
    if not sound:
        raise cast(AGCMError, fits[0])
    best = min(sound, key=lambda fit: fit.criterion("bic"))
    give(*best.cautions())
    return best


def _fit_of(search: ClassSearch, classes: int) -> ClassFit:
    mixture, agreeing, starts = search.best(classes)
    return ClassFit(search.model, mixture.layout.sizes, mixture.psi, agreeing, starts)


def class_table(searches: list[ClassSearch], numbers: list[int], reps: int) -> pd.DataFrame:
    rivals, rows = rivals_of(searches[0].model), dict[Any, dict[str, Any]]()
    for classes in numbers:
        fit = outcome(fitted, searches, classes)
        if isinstance(fit, AGCMError):
            warn(f"The row for {classes} classes is NaN. {fit.cause}", fit.advice)
            rows[classes] = {"verdict": "no fit"}
            continue
        rows[classes] = _scores(fit) | {
            "entropy": fit.entropy,
            "smallest": fit.shares.min(),
            "agreeing": fit.agreeing,
            "verdict": verdict(fit, rivals),
        }
        if reps and classes > 1:
            search = next(each for each in searches if each.model is fit.model)
            rows[classes]["pvalue"] = search.pvalue(classes, reps)
    for rival in (rival for rival in rivals if rival.name != "1" or 1 not in numbers):
        rows[rival.name] = _scores(rival) | {"verdict": ONE_POPULATION}
    index = pd.Index(list(rows), object, name="classes")
    return pd.DataFrame(list(rows.values()), index, [*COLUMNS, *["pvalue"] * bool(reps)])


def _scores(fit: ClassFit | OnePopulation) -> dict[str, Any]:
    criteria = {name: fit.criterion(name) for name in ("aic", "bic")}
    return {"llf": fit.llf, "n_params": fit.n_parameters} | criteria


def summarise(fit: ClassFit, rivals: list[OnePopulation], alpha: float) -> Document:
    design, panel = fit.design, fit.design.panel
    overview = [
        ["Dep. Variable:", design.response_name, "No. Observations:", f"{panel.nobs:,}"],
        ["Time:", str(panel.names.time), "No. Subjects:", f"{panel.n_subjects:,}"],
        ["Classes:", str(len(fit)), "Log-Likelihood:", f"{fit.llf:.3f}"],
        ["Verdict:", verdict(fit, rivals), "AIC:", f"{fit.criterion('aic'):.3f}"],
        ["Entropy:", f"{fit.entropy:.3f}", "BIC:", f"{fit.criterion('bic'):.3f}"],
        [
            "Starts that agreed:",
            f"{fit.agreeing} of {fit.starts}",
            "Parameters:",
            str(fit.n_parameters),
        ],
    ]
    coefficients = coefficient_rows(fit.reported[0], fit.coefficients, True, alpha)
    without_df = [[*row[:3], *row[4:]] for row in coefficients]
    tables = [_classes(fit, alpha), without_df, component_rows(fit.fit, alpha)]
    blocks = [Block(overview, has_header=False), *map(Block, tables)]
    return Document(TITLE, blocks, [], _notes(fit), [_in_words(fit, rivals)])


def _classes(fit: ClassFit, alpha: float) -> Rows:
    groups, shares = fit.groups, fit.share_columns(alpha)
    rows = [["class", "subjects", "share", *interval_ends(alpha), "degree", "mean posterior"]]
    certainty = np.bincount(groups.codes, fit.posterior.max(axis=1)) / groups.sizes
    for k, profile in enumerate(fit.design.group_profiles):
        share = [f"{shares[name][k]:.3f}" for name in ("estimate", "lower", "upper")]
        degree = "custom" if isinstance(profile, Custom) else str(profile.degree)
        rows.append([str(k + 1), f"{groups.sizes[k]:,}", *share, degree, f"{certainty[k]:.3f}"])
    return rows


def _in_words(fit: ClassFit, rivals: list[OnePopulation]) -> str:
    if len(fit) == 1:
        return "Verdict: one population, which is all that one class can say."
    best = min(rivals, key=lambda rival: rival.criterion("bic"))
    gap = abs(best.criterion("bic") - fit.criterion("bic"))
    effects = best.name.removesuffix(", transformed").removeprefix("1").replace(",", " with")
    rival = f"one population{effects}"
    rival += ", once the response is transformed," * ("transformed" in best.name)
    if (found := verdict(fit, rivals)) == ONE_POPULATION:
        again = " Classes that have such random effects too may do better." * bool(effects)
        return (
            f"Verdict: one population. BIC prefers {rival} by {gap:.1f}. This fit is no evidence "
            f"of kinds of subject, and may only cut a continuous spread into parts.{again}"
        )
    beaten = f"BIC prefers these classes to {rival} by {gap:.1f}"
    if found == DISTINCT:
        pairs = [f"{a} and {b}" for a, b in valleys(fit)]
        every = len(pairs) == len(fit) * (len(fit) - 1) // 2
        return (
            f"Verdict: distinct. {beaten}, and few subjects lie between classes {'; '.join(pairs)}."
            f"{'' if every else ' Other pairs overlap, or have a class of under 5%.'}"
        )
    if is_piled(fit.model.y):
        return (
            f"Verdict: overlapping. {beaten}. But values pile up at both ends of the scale, which "
            "makes one population look like several."
        )
    return (
        f"Verdict: overlapping. {beaten}, but no gap lies between any two classes of 5% or more. "
        "They may only describe skew or heavy tails in one population."
    )


def _notes(fit: ClassFit) -> list[str]:
    model, structure = fit.model, fit.fit.covariance.structure
    sharing = {
        False: "the same in every class",
        True: "with each class's own variances",
        "random": "with a factor on each class's random effects",
    }
    is_allowed_for = fit.distribution.rival or fit.sizes == model.layout(len(fit)).sizes
    effects = [model.design.variation.label(name) for name in model.design.variation.given]
    notes = [
        f"Fitted by ML, from {count(fit.starts, 'start')}. Standard errors are from the observed "
        "information, and take the number of classes as known.",
        f"Covariance: {', '.join([*effects, structure.title])}; {sharing[model.by_class]}.",
        "'subjects' counts each in its likeliest class, and 'share' sums their probabilities. "
        "membership[k] is the log odds of class k against class 1." * (len(fit) > 1),
        "BIC chose the degrees, and the table of coefficients does not allow for that. "
        f"Estimates, contrasts and bands {'do' if is_allowed_for else 'could not'}."
        * model.selects,
        *map(str, fit.cautions()),
        *boundary_notes(fit.fit),
        *model.design.notes,
        " ".join(model.design.panel.notes),
    ]
    return [note for note in notes if note]
