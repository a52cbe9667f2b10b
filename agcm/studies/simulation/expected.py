"""Power without simulation, from the expected information.

A few weighted subjects have exactly the expected cross-products of each group and pattern of
dropout. Their likelihood gives the standard errors and degrees of freedom that a study would have,
including what estimating Σ costs. The test is then a noncentral t or F.

As in a bare ``fit()``, the curves are those of least squares if they cannot follow the means or
the subjects are few, and where the groups clearly differ in spread the errors are robust.
"""

from collections.abc import Mapping, Sequence
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

from agcm.design.grid.spans import omitted_dimensions
from agcm.design.mean.design import Design
from agcm.design.specify.options import Degrees
from agcm.engine.estimation.estimate import FitSpec
from agcm.engine.estimation.likelihood_estimate import LikelihoodEstimate
from agcm.engine.estimation.problem import Problem
from agcm.engine.estimation.whitening import leverage
from agcm.engine.vcov.conditional import Conditional
from agcm.engine.vcov.distribution import CoefDistribution
from agcm.errors import AGCMError, ModelError, held_warnings, warn
from agcm.fitting.checks.extensions import larger_model, to_visit_means
from agcm.fitting.checks.faults import COSTLY_SHARE
from agcm.fitting.projection import projected
from agcm.questions.inference.hypothesis import Hypothesis
from agcm.questions.inference.tests import f_test
from agcm.studies.simulation.population import Population, by_group
from agcm.studies.simulation.replicates import PValue
from agcm.support import limits
from agcm.support.arguments import is_real
from agcm.support.linalg import Array, root_of_pseudoinverse
from agcm.support.wording import show

MOST_SUBJECTS = 10**8
# A study finds unequal spreads at an estimated ratio of 1.4, which most reach at this true one.
CLEAR_SD_RATIO = 1.5
SPEC = FitSpec("ml", "us")

# The groups' relative sizes: a list, a dict by group, or the second's over the first's.
Ratio = float | Sequence[float] | Mapping[Any, float] | None


class ExpectedStudy:
    def __init__(
        self, population: Population, measure: PValue, degree: Degrees, ratio: Array, is_small: bool
    ) -> None:
        """If ``is_small``, the study is one that ``fit()`` would not give the paper's estimator."""
        p = len(population.times)
        # These 2p points have mean 0 and covariance I.
        corners = np.sqrt(p) * np.vstack([np.eye(p), -np.eye(p)])
        leaving = -np.diff(population.staying, append=0)
        group, last = np.nonzero(leaving > 0)
        Y = population.means[group, None] + corners @ population.roots[group].swapaxes(1, 2)
        Y = np.where(np.arange(p) <= last[:, None, None], Y, np.nan).reshape(-1, p)
        self._group = group.repeat(2 * p)
        self._shares = leaving[group, last].repeat(2 * p) / (2 * p)
        design, self._y = population.read(Y, np.bincount(self._group), degree)
        self._design = self._fitted = design
        if is_small or not _can_follow(design, population.means):
            self._fitted = larger_model(design, to_visit_means, False)[0]
        self._problem = Problem(self._fitted.working)
        self._test, self._alpha = measure.read(design), measure.alpha
        weights = self._shares * (1e4 * ratio)[self._group]
        large = self._problem.maximise(self._y, SPEC, weights)
        self._covariance = large.covariance
        # Where groups' covariances differ, the true variance is not what the pooled one implies.
        units = leverage(large)
        scores = np.einsum("ndk,nd->nk", units.D, units.residuals) * np.sqrt(weights)[:, None]
        true = CoefDistribution(large.coef, scores.T @ scores, large.to_design)
        pooled = CoefDistribution(large.coef, large.cov, large.to_design)
        self._se_ratio = self._standard_error(true) / self._standard_error(pooled)
        sds = np.linalg.norm(population.roots, axis=-1)
        ratios = np.sqrt(((sds[:, None] / sds) ** 2).mean(axis=-1))
        # A robust test's critical value is in true standard errors, and another's in pooled ones.
        # Where a study may get either, plan for the one with less power.
        self._critical_ratio = 1.0 if ratios.max() >= CLEAR_SD_RATIO else min(self._se_ratio, 1)

    def _of_curves(self, distribution: CoefDistribution) -> CoefDistribution:
        if self._fitted is self._design:
            return distribution
        return projected(self._design, self._fitted, distribution)

    def _standard_error(self, distribution: CoefDistribution) -> float:
        """The contrast's, or for a joint test a number that is proportional to one."""
        distribution = self._of_curves(distribution)
        if isinstance(self._test, Hypothesis):
            return float(max(f_test(distribution, self._test).wald, 1e-300) ** -0.5)
        return float(self._test.contrasts.test(distribution, self._alpha)[0].se[self._test.row])

    def power(self, sizes: Array) -> float:
        """Zero where the subjects are too few for an unstructured covariance."""
        weights = self._shares * sizes[self._group]
        likelihood = self._problem.likelihood(self._y, SPEC, weights, self._covariance)
        deviance = likelihood.at(self._covariance.params)
        attenders = likelihood.moments[0].counts.diagonal()
        if deviance is None or attenders.min() < len(attenders) + len(sizes):
            return 0.0
        root = root_of_pseudoinverse(deviance.reml_information())
        if len(root) < len(self._covariance.params):
            raise ModelError(
                "sigma is too near singular, or its variances too unequal, to find a sample size.",
                "Plan on a scale, such as logarithms, on which the variances are more alike.",
            )
        try:
            with held_warnings():
                estimate = LikelihoodEstimate(self._y, SPEC, deviance, root)
                return self._noncentral(self._of_curves(Conditional(estimate)))
        except AGCMError:
            return 0.0

    def _noncentral(self, distribution: CoefDistribution) -> float:
        from scipy import stats

        if isinstance(self._test, Hypothesis):
            _, rank, df, _, wald = f_test(distribution, self._test)
            df, factor = min(df, 1e7), self._se_ratio**2
            critical = stats.f.isf(self._alpha, rank, df) / self._critical_ratio**2
            with np.errstate(divide="ignore"):  # older SciPy reports one, and is right all the same
                return float(stats.ncf.sf(critical, rank, df, min(wald / factor, 1e4)))
        (contrasts, row), factor = self._test, self._se_ratio
        test, critical = contrasts.test(distribution, self._alpha)
        name, low, high = contrasts.alternative
        distances = np.array([test.estimate[row] - low, high - test.estimate[row]]) / test.se[row]
        above, below = stats.nct.sf(
            critical[row] / self._critical_ratio,
            min(test.df[row], 1e7),
            (distances / factor).clip(-7, 30),
        )
        if name == "equivalence":
            return above + below - 1
        return {"greater": above, "less": below, "two-sided": above + below}[name]


def _can_follow(design: Design, means: Array) -> bool:
    """Whether each group's profile can pass through its true means."""
    for profile, group_means in zip(design.group_profiles, means, strict=True):
        Z = profile.values(design.panel.schedule.times)
        misses = group_means - Z @ np.linalg.lstsq(Z, group_means, rcond=None)[0]
        if np.abs(misses).max() > 1e-9 * np.abs(means).max():
            return False
    return True


def sample_size(
    population: Population, measure: PValue, power: float, ratio: Ratio, degree: Degrees
) -> pd.Series:
    if not is_real(power) or not measure.alpha < power < 1:
        raise ModelError(f"power must lie between alpha and 1, not {show(power)}.")
    shares = _read_ratio(ratio, population)
    study = cache(partial(ExpectedStudy, population, measure, degree, shares))
    omitted = omitted_dimensions(population.design(population.sizes(1), degree)).max()
    is_closed_form = not (population.has_dropout or population.common_baseline)

    def sizes(n: int) -> Array:
        return np.ceil(n * shares - 1e-9).astype(int)

    def power_at(n: int) -> float:
        is_small = is_closed_form and omitted > COSTLY_SHARE * (sizes(n).sum() - len(shares))
        return study(bool(is_small)).power(sizes(n))

    low, high = 1, 2
    while not power_at(high) >= power:
        low, high = high, 2 * high
        if high > MOST_SUBJECTS:
            raise ModelError(
                "No study has that power, because under these curves the hypothesis is true or "
                "nearly so.",
                "Check the curves, and the direction and margin of the test.",
            )
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if power_at(middle) >= power else (middle, high)
    if population.has_dropout and power_at(low) == 0:
        warn(
            "This size is set by the subjects that an unstructured covariance needs at the last "
            "visit, and not by the effect.",
            "A simpler covariance may need far fewer: try power() at smaller sizes.",
        )
    index = pd.Index(list(population.degrees), name="group", tupleize_cols=False)
    return pd.Series(sizes(high), index, name="n")


def _read_ratio(ratio: Ratio, population: Population) -> Array:
    """Each group's size over the smallest one's."""
    groups, ratio = population.degrees, dict(ratio) if isinstance(ratio, pd.Series) else ratio
    given: list[Any]
    if isinstance(ratio, list | tuple):
        given = list(ratio)
    elif pd.api.types.is_number(ratio):
        given = [1, ratio]
    else:
        given = by_group(1 if ratio is None else ratio, groups, "ratio")
    if len(given) != len(groups) or not all(is_real(share) and share > 0 for share in given):
        raise ModelError(
            f"ratio must give each group a positive share, such as {dict.fromkeys(groups, 1)}, not "
            f"{show(ratio)}."
        )
    shares = np.array(given, float)
    if shares.max() > limits.ALLOCATION_RATIO * shares.min():
        raise ModelError(
            f"ratio={show(ratio)} makes one group over {limits.ALLOCATION_RATIO:,} times another, "
            "which is the limit."
        )
    return shares / shares.min()
