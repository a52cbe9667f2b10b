"""A model in words, for notes and footnotes."""

from agcm.design.mean.design import Design
from agcm.fitting.fit import Fit
from agcm.questions.estimands.baseline import first_time
from agcm.report.r_formula import model_formula
from agcm.support.wording import show, text_of

METHODS = {
    "two-stage": "the two-stage estimator",
    "ols": "least squares",
    "reml": "REML",
    "ml": "maximum likelihood",
    "nlme": "Lindstrom and Bates's alternation, as in nlme",
}


def mean_and_covariance(fit: Fit) -> tuple[str, str]:
    """A note on the mean, with each term's function of time written out; and the covariance."""
    design, covariance = fit.design, fit.covariance_in_words
    if (equations := design.equations()) or design.coding is None:
        return equations, covariance
    formula, scale = model_formula(design, fit.covariance.structure), design.panel.scale
    note = f"The mean{', as R would write it' if formula.is_r else ''}: {formula.text}"
    has_curve = any(profile.continuous and profile.size > 1 for profile in design.blocks)
    if has_curve and scale.unit:
        note += f", with {design.panel.names.time} as a number"
    if design.common_baseline:
        note += f". The groups of {design.groups.label} share their mean at {first_time(design)}"
    if formula.holds_effects:
        covariance += ", as in the formula above"
    return f"{note}.", covariance


def nesting_in_words(design: Design) -> str:
    coding = design.coding
    if coding is None or coding.nesting is None:
        return ""
    clauses = (
        f"{coding.label(code)} is nested in {coding.label(*outer)}"
        for code, outer in coding.nesting.outer.items()
        if outer
    )
    return f"In the mean, {', and '.join(clauses)}. Each level is averaged over those inside it."


def arguments_of(fit: Fit) -> str:
    """The arguments that give the fit's covariance and standard errors."""
    variation, spec = fit.design.variation, fit.estimate.spec
    options = {
        "cov_struct": fit.covariance.structure.name,
        "cov_by_group": spec.cov_by_group,
        "nugget": spec.nugget,
        "cov_type": fit.distribution.name,
    }
    named = (f"{name}={show(value)}" for name, value in options.items() if value)
    return text_of(", ".join([*map(variation.label, variation.given), *named]))


def footnotes(fit: Fit, errors: bool = True) -> list[str]:
    panel, (mean, covariance) = fit.design.panel, mean_and_covariance(fit)
    method = (
        f"Fitted by {METHODS[fit.estimate.spec.method]} to {panel.nobs:,} values of "
        f"{panel.n_subjects:,} subjects. Covariance: {covariance}."
    )
    if errors:
        method += f" Standard errors: {fit.distribution.title}."
    of_mean = [mean, nesting_in_words(fit.design), fit.design.groups.note]
    return [" ".join(filter(None, of_mean)), method]
