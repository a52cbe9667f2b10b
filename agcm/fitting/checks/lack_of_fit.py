"""Whether each group's profile can follow its means.

With an unstructured Σ, a profile that is too simple can miss the means badly while its standard
errors look fine. So each group's profile is extended, to a mean for each visit that the group
attended or else by the next power of time, and the added coefficients are tested.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from agcm.design.grid.reference import ReferenceGrid
from agcm.design.grid.spans import omitted_dimensions
from agcm.design.mean.curve_design import CurveDesign
from agcm.design.mean.design import Design
from agcm.engine.estimation.estimate import FitSpec
from agcm.engine.estimation.patterns import pair_counts
from agcm.engine.vcov.robust import PartlyRobust
from agcm.errors import AGCMError, AGCMWarning, ModelError, give, outcome
from agcm.fitting.checks.curve_departures import with_departures
from agcm.fitting.checks.extensions import Extension, by_next_power, larger_model, to_visit_means
from agcm.fitting.defaults import Chosen, choose_type, robust_if_possible
from agcm.fitting.estimators import Estimators
from agcm.fitting.fit import Fit
from agcm.questions.inference.hypothesis import Hypothesis, zero_hypothesis
from agcm.questions.inference.multiplicity import holm
from agcm.questions.inference.tests import FTest, f_table, f_test
from agcm.support import limits
from agcm.support.linalg import Array

# With fewer degrees of freedom, a robust test of every visit has next to no power.
FEWEST_DF = 2


@dataclass(frozen=True, eq=False)
class LackOfFit:
    """The tests of lack of fit, one for each of ``groups``. A fit may carry batch axes.

    Attributes
    ----------
    larger
        For a linear model, the fit with the added terms.
    gaps
        Its curves minus the fit's, by group and visit.
    fallback
        Why the test is of the next power; empty if it is of the visit means.
    together
        The test of the groups' average departure, which has more power if they depart alike.
    """

    groups: list[int]
    tests: list[FTest]
    gaps: Array
    trusts_covariance: bool = True
    cautions: tuple[AGCMWarning, ...] = ()
    fallback: str = ""
    together: FTest | None = None
    larger: Fit | None = None

    @property
    def rows(self) -> list[list[float]]:
        """F, both df and p for each group."""
        return [test.row() for test in self.tests]

    @cached_property
    def _rejected(self) -> Array:
        """Whether Holm's procedure at 5% rejects each group's test, and lastly ``together``."""
        tests = [*self.tests, *([self.together] if self.together else [])]
        p = np.ones((*self.gaps.shape[:-2], len(tests)))
        for j, test in enumerate(tests):
            p[..., j] = np.nan_to_num(test.pvalue, nan=1.0)
        return holm(p) < 0.05

    @property
    def is_found(self) -> Array:
        return np.asarray(self._rejected.any(axis=-1))

    def failing(self) -> list[int]:
        """Positions in ``groups`` of those whose separate test is rejected."""
        return np.flatnonzero(self._rejected[: len(self.tests)]).tolist()

    def untested(self) -> list[int]:
        return [i for i, test in enumerate(self.tests) if np.isnan(test.pvalue)]

    def table(self, design: Design) -> pd.DataFrame:
        give(*self.cautions)
        table = f_table(self.rows, design.groups.index()[self.groups])
        return table.rename_axis(columns="against the next power") if self.fallback else table


def is_dear(fit: Fit) -> bool:
    """Whether a test of every visit would cost far more than the fit did."""
    panel, is_robust = fit.design.panel, _tests_robustly(fit)
    most = limits.SUMMARY_ROBUST_VISITS if is_robust else limits.SUMMARY_VISITS
    is_long = panel.schedule.common and panel.n_visits > most
    by_likelihood = fit.design.is_linear and not fit.estimate.spec.is_closed_form
    return is_long and by_likelihood and not fit.visit_means and not _has_too_few_subjects(fit)


def lack_of_fit(fit: Fit, cheaply: bool = False) -> LackOfFit:
    design, too_few = fit.design, "the subjects are too few for a robust test of every visit"
    if not design.group_profiles:
        raise ModelError(
            "lack_of_fit needs groups, and the columns of X are not group indicators.",
            "Fit a larger Z and use f_test, or build the model with from_formula.",
        )
    if not design.panel.schedule.common:
        fallback = "times differ between subjects"
    elif not _has_shared_visits(design):
        fallback = "some pairs of a group's visits have no subject in common"
    elif _has_too_few_subjects(fit):
        fallback = too_few
    elif cheaply:
        fallback = (
            f"a test of all {design.panel.n_visits:,} visits is slow (lack_of_fit() makes it)"
        )
    else:
        try:
            test = _test(fit, to_visit_means)
            if test.trusts_covariance or all(each.df_denom >= FEWEST_DF for each in test.tests):
                return test
            fallback = too_few
        except AGCMError as failure:
            fallback = f"the visit means cannot be fitted ({failure.clause})"
    return replace(_test(fit, by_next_power), fallback=fallback)


def of_labelled_visits(fit: Fit) -> Fit | None:
    """The fit with a mean for each visit, where times differ and ``visit`` labels them."""
    schedule = fit.design.panel.schedule
    if schedule.common or schedule.irregular or not fit.design.is_linear:
        return None
    test = outcome(_test, fit, to_visit_means)
    return test.larger if isinstance(test, LackOfFit) else None


def _tests_robustly(fit: Fit) -> bool:
    is_open = fit.asked.cov_type is None and fit.estimate.structure.is_conditionally_independent
    return is_open or fit.asked.cov_type == "robust"


def _has_too_few_subjects(fit: Fit) -> bool:
    """A robust test of ℓ constraints that rests on n subjects has at most n − ℓ + 1 df."""
    design = fit.design
    has_test = fit.visit_means and not fit.estimate.spec.is_closed_form
    if has_test or not (design.is_linear and _tests_robustly(fit)):
        return False
    are_apart = all(column.group is not None for column in design.columns)
    shared = design.clusters or design.common_baseline or not are_apart
    n = design.panel.n_subjects if shared else design.groups.sizes
    return bool((n - omitted_dimensions(design) + 1 < FEWEST_DF).any())


def _has_shared_visits(design: Design) -> bool:
    """Whether, in each group, every two visits were attended together by someone."""
    panel = design.panel
    if not panel.schedule.common or panel.attended.max() == 1:
        return panel.schedule.common
    fullest = np.zeros(len(design.groups), int)
    np.maximum.at(fullest, design.groups.codes, panel.attended)
    if (fullest == design.attendance.sum(axis=1)).all():
        return True
    counts = pair_counts(design.working) > 0
    return all(counts[np.ix_(seen, seen)].all() for seen in design.attendance)


def _test(fit: Fit, extend: Extension) -> LackOfFit:
    design = fit.design
    if isinstance(design, CurveDesign):
        return _test_curves(fit, design, extend is to_visit_means)
    larger, added = larger_model(design, extend, fit.estimate.needs_whole_blocks)
    if not added:
        return LackOfFit([], [], np.zeros((*fit.coef.shape[:-1], *design.attendance.shape)))
    # A likelihood fit that took a remedy keeps the test that called for it.
    known = None if fit.estimate.spec.is_closed_form else fit.visit_means
    chosen = Chosen(known) if known and extend is to_visit_means else _refit(fit, larger)
    refit, distribution = chosen.result, chosen.result.distribution
    tests = [f_test(distribution, zero_hypothesis(L, independent=True)) for L in added.values()]
    together = f_test(distribution, _average_departure(larger, added)) if len(added) > 1 else None
    gaps, trusts = _curves(refit) - _curves(fit), distribution.trusts_covariance
    return LackOfFit(list(added), tests, gaps, trusts, tuple(chosen.cautions), "", together, refit)


def _test_curves(fit: Fit, design: CurveDesign, by_visit: bool) -> LackOfFit:
    if by_visit and design.panel.n_visits > limits.UNSTRUCTURED_VISITS:
        raise ModelError(f"there are more than {limits.UNSTRUCTURED_VISITS} visits.")
    estimate, added = with_departures(fit, design, by_visit)
    no_gaps = np.zeros(design.attendance.shape)
    if estimate is None:
        return LackOfFit([], [], no_gaps)
    # Subjects can depart from the family too, which their random parameters do not allow for.
    if fit.asked.cov_type is None and design.panel.attended.max() > 1:
        chosen = robust_if_possible(design, estimate, "subjects may depart from the curve")
    else:
        chosen = Chosen(type(fit.distribution)(estimate))
    if chosen.cautions and by_visit:
        raise ModelError("a robust test needs two subjects of each group at each visit.")
    tests = [f_test(chosen.result, zero_hypothesis(L, True)) for L in added.values()]
    trusts = chosen.result.trusts_covariance
    return LackOfFit(list(added), tests, no_gaps, trusts, tuple(chosen.cautions))


def _average_departure(larger: Design, added: dict[int, Array]) -> Hypothesis:
    """The hypothesis that the added terms, averaged over subjects, are zero at every visit."""
    groups, is_added = list(added), np.vstack(list(added.values())).any(axis=0)
    x = ReferenceGrid(larger).x(larger.panel.schedule.times)[groups]
    average = np.average(x, axis=0, weights=larger.groups.sizes[groups])
    return zero_hypothesis(average[:, larger.column_of] * larger.visit_basis * is_added)


def _curves(fit: Fit) -> Array:
    design = fit.design
    x = ReferenceGrid(design).x(design.panel.schedule.times)
    terms = design.visit_basis * fit.coef[..., None, :]
    by_column = np.add.reduceat(terms, design.offsets[:-1], axis=-1)
    return (x * by_column[..., None, :, :]).sum(axis=-1)


def _refit(fit: Fit, larger: Design) -> Chosen[Fit]:
    spec = fit.estimate.spec
    start = None if spec.is_closed_form else fit.covariance
    estimate = Estimators(larger).fit(fit.estimate.y, spec, start)
    # If the requested cov_type drew a warning, test the mean with the default type instead.
    asked = FitSpec() if fit.distribution.caution else fit.asked
    # The larger mean may be curved where the random effects are not, even if the fit's is straight.
    is_open = estimate.structure.is_conditionally_independent and asked.cov_type is None
    if is_open or isinstance(fit.distribution, PartlyRobust):
        chosen = robust_if_possible(larger, estimate)
    else:
        chosen = choose_type(larger, estimate, asked)
    if chosen.cautions and not larger.is_smooth:
        raise ModelError("a robust test needs two subjects of each group at each visit.")
    return Chosen(Fit(larger, estimate, chosen.result, asked), cautions=chosen.cautions)
