"""Draw many studies and measure each, in chunks whose seeds do not depend on ``n_jobs``.

Each model is prepared once, for a study without dropout. Complete studies go through the closed
forms a chunk at a time, and others one by one. Both follow the rules of ``model.fit()``.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from agcm.design.mean.design import Design
from agcm.design.specify.options import Degrees
from agcm.engine.estimation.estimate import FitSpec, aic_rmss
from agcm.errors import AGCMError, ModelError, held_warnings, warn
from agcm.fitting.defaults import first_fit
from agcm.fitting.estimators import Estimators
from agcm.fitting.fit import Fit
from agcm.fitting.procedure import batch_size, fit_batch, takes_batches
from agcm.fitting.remedies import follow_data
from agcm.questions.inference.anova import CURVE_HYPOTHESES, anova_hypotheses
from agcm.questions.inference.contrasts import COMPARING, Contrasts
from agcm.questions.inference.hypothesis import Hypothesis, joint_hypothesis, read_constraints
from agcm.questions.inference.tests import f_test
from agcm.studies.simulation.population import Population
from agcm.support import limits
from agcm.support.arguments import check_option
from agcm.support.linalg import Array
from agcm.support.parallel import run_tasks
from agcm.support.wording import nearest, show

FITS_PER_TASK = 25


Statistic = Callable[[Fit], Array]
CONTRAST_ARGUMENTS = ("what", "at", "group", *COMPARING)


class Measure:
    """One number from each study, in the fit that a bare ``fit()`` makes."""

    def takes_batches(self, estimators: Estimators) -> bool:
        """Whether complete studies can be fitted together."""
        return takes_batches(estimators, FitSpec())

    def fit_batch(self, estimators: Estimators, y: Array) -> Iterable[tuple[Array, Fit]]:
        """The positions of studies that were fitted alike, each with their fit."""
        step = batch_size(estimators.design)
        for start in range(0, len(y), step):
            for rows, chosen in fit_batch(estimators, y[start : start + step], FitSpec()):
                yield start + rows, chosen.result

    def fit(self, estimators: Estimators, y: Array) -> Fit:
        rough = FitSpec(rough=True)  # a p-value need only be on the right side of alpha
        return follow_data(first_fit(estimators, y, rough)).result

    def prepare(self, design: Design) -> Statistic:
        """The function that measures a fit of this design, or a batch of fits."""
        raise NotImplementedError


class PaperAIC(Measure):
    """As in ``aic_table``, by two-stage wherever it applies, and with no remedy."""

    def takes_batches(self, estimators: Estimators) -> bool:
        return takes_batches(estimators, FitSpec(cov_struct="us"))

    def fit_batch(self, estimators: Estimators, y: Array) -> Iterable[tuple[Array, Fit]]:
        return [(np.arange(len(y)), first_fit(estimators, y, FitSpec("two-stage")).result)]

    def fit(self, estimators: Estimators, y: Array) -> Fit:
        return first_fit(estimators, y, FitSpec()).result

    def prepare(self, design: Design) -> Statistic:
        return _paper_aic


def _paper_aic(fit: Fit) -> Array:
    return aic_rmss(fit.estimate.rmss, fit.design.panel.n_subjects, fit.design.size)


@dataclass(frozen=True, eq=False)
class Analysis:
    """One model for every study of one size."""

    population: Population
    sizes: Array
    degree: Degrees
    measure: Measure
    estimators: Estimators
    statistic: Statistic

    def of_study(self, Y: Array) -> tuple[float, bool]:
        """The measure, and whether the fit fell back from an unstructured covariance."""
        estimators, y = self.estimators.observed_in(Y.ravel())
        statistic = self.statistic
        # If a whole group missed a visit, the model may have other coefficients.
        if not estimators.design.attendance.all():
            design, y = self.population.read(Y, self.sizes, self.degree)
            estimators, statistic = Estimators(design), self.measure.prepare(design)
        fit = self.measure.fit(estimators, y)
        # A remedy that replaces the structure names it in ``asked``, and is no fallback.
        return float(statistic(fit)), fit.estimate.spec.cov_struct not in (
            "us",
            fit.asked.cov_struct,
        )

    def of_complete_studies(self, Y: Array) -> Array:
        values = np.empty(len(Y))
        for rows, fit in self.measure.fit_batch(self.estimators, Y.reshape(len(Y), -1)):
            values[rows] = self.statistic(fit)
        return values


@dataclass(frozen=True, eq=False)
class Outcomes:
    """A row for each study and a column for each model, NaN where it failed, and the reasons."""

    values: Array
    errors: list[str] = field(default_factory=list)
    fallbacks: int = 0


def replicate(
    population: Population,
    degrees: list[Degrees],
    measure: Measure,
    n: object,
    reps: int,
    seed: np.random.SeedSequence,
    n_jobs: int | None,
) -> Array:
    """The measure for each study that every model could be fitted to. Warns of the others."""
    sizes = population.sizes(n)
    designs = [population.design(sizes, degree) for degree in degrees]
    analyses = [
        Analysis(population, sizes, degree, measure, Estimators(design), measure.prepare(design))
        for degree, design in zip(degrees, designs, strict=True)
    ]
    batched = not population.has_dropout and all(
        measure.takes_batches(analysis.estimators) for analysis in analyses
    )
    size = FITS_PER_TASK
    if batched:
        k, m, p = max(d.size for d in designs), len(designs[0].columns), len(population.times)
        size = max(1, limits.CHUNK_CELLS // (4 * (designs[0].panel.nobs + k * max(k, m * p))))
    counts = np.diff([*range(0, reps, size), reps]).tolist()
    seeds = seed.spawn(len(counts))
    tasks = [(analyses, batched, *chunk) for chunk in zip(counts, seeds, strict=True)]
    if batched:
        parts = [_chunk(*task) for task in tasks]
    else:
        parts = run_tasks(_chunk, tasks, counts, n_jobs, f"n = {n}", "studies")
    values = np.concatenate([part.values for part in parts])
    values = values[~np.isnan(values).any(axis=1)]
    if len(values) < reps:
        errors = [error for part in parts for error in part.errors] or ["Their F test is NaN."]
        warn(
            f"At n = {n}, {reps - len(values):,} of {reps:,} replicates failed, and the figures "
            "are from the others.",
            errors[0],
        )
    fallbacks = sum(part.fallbacks for part in parts)
    if fallbacks:
        warn(
            f"At n = {n}, {fallbacks:,} of {reps * len(degrees):,} fits fell back from an "
            "unstructured covariance to a simpler one, as the real study's default fit would. "
            "The figures include those fits."
        )
    return values


def _chunk(
    analyses: list[Analysis], batched: bool, count: int, seed: np.random.SeedSequence
) -> Outcomes:
    rng, population, n = np.random.default_rng(seed), analyses[0].population, analyses[0].sizes
    if not batched:
        return _one_by_one(analyses, (population.draw(n, 1, rng)[0] for _ in range(count)))
    Y = population.draw(n, count, rng)
    try:
        return Outcomes(np.column_stack([analysis.of_complete_studies(Y) for analysis in analyses]))
    except AGCMError:  # one singular S stops the whole batch
        return _one_by_one(analyses, iter(Y))


def _one_by_one(analyses: list[Analysis], studies: Iterator[Array]) -> Outcomes:
    values, errors, fallbacks = [], [], 0
    with held_warnings():
        for Y in studies:
            try:
                measures, fell_back = zip(
                    *(analysis.of_study(Y) for analysis in analyses), strict=True
                )
                values.append(measures)
                fallbacks += sum(fell_back)
            except AGCMError as error:
                values.append((np.nan,) * len(analyses))
                errors.append(str(error))
    return Outcomes(np.array(values), errors[:1], fallbacks)


class OneContrast(NamedTuple):
    contrasts: Contrasts
    row: int


class PValue(Measure):
    def __init__(self, hypothesis: object, alpha: float) -> None:
        self.hypothesis, self.alpha = hypothesis, alpha

    def read(self, design: Design) -> Hypothesis | OneContrast:
        if isinstance(self.hypothesis, Mapping):
            return _one_contrast(design, self.hypothesis)
        if not isinstance(self.hypothesis, str) or "[" in self.hypothesis:
            return joint_hypothesis(design, *read_constraints(design, self.hypothesis))
        named = anova_hypotheses(design)
        if self.hypothesis not in named:
            is_known = self.hypothesis in CURVE_HYPOTHESES
            cause = "has nothing to test here" if is_known else "is no row of anova()"
            raise ModelError(
                f"The hypothesis {show(self.hypothesis)} {cause}.",
                f"{nearest(self.hypothesis, named)} Or give a constraint such as "
                f"'{design.names[-1]} = 0'.",
            )
        return named[self.hypothesis]

    def prepare(self, design: Design) -> Statistic:
        return partial(_pvalue, self.read(design), self.alpha)


def _one_contrast(design: Design, arguments: Mapping[str, Any]) -> OneContrast:
    given = {
        check_option("hypothesis", key, CONTRAST_ARGUMENTS): value
        for key, value in arguments.items()
    }
    group = given.pop("group", None)
    contrasts = Contrasts(design, **given)
    if not contrasts.has_fixed_rows:
        raise ModelError(
            f"A plan cannot have {contrasts.what!r} as its hypothesis.",
            "Plan for the 'mean' or 'slope' at one time, or draw studies with sample().",
        )
    rows = contrasts.cells.repeat(len(contrasts.times))
    wanted = np.flatnonzero(
        (rows >= 0) if group is None else rows == design.groups.position(group, "group")
    )
    if len(wanted) != 1:
        raise ModelError(
            f"The hypothesis must be one contrast, and this is {len(wanted)}.",
            "Give one time as 'at', and with several groups, name 'group' and 'reference'.",
        )
    return OneContrast(contrasts, int(wanted[0]))


def _pvalue(test: Hypothesis | OneContrast, alpha: float, fit: Fit) -> Array:
    if isinstance(test, Hypothesis):
        return f_test(fit.distribution, test).pvalue
    return test.contrasts.test(fit.distribution, alpha)[0].pvalue[..., test.row]
