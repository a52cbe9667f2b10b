"""Whether each group's profile can follow its means.

With an unstructured Σ, a profile that is too simple can miss the means badly while its standard
errors look fine. So each group's profile is extended, to a mean for each visit that the group
attended or else by the next power of time, and the added coefficients are tested.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from agcm.design.grid.reference import ReferenceGrid
from agcm.design.grid.spans import omitted_dimensions
from agcm.design.mean.curve_design import CurveDesign
from agcm.design.mean.design import Design
from agcm.engine.estimation.estimate import Estimate, FitSpec
from agcm.engine.estimation.patterns import pair_counts
from agcm.engine.vcov.asymptotic import Asymptotic
from agcm.engine.vcov.robust import PartlyRobust
from agcm.errors import AGCMError, AGCMWarning, ModelError, give, outcome
from agcm.fitting.checks.curve_departures import with_departures
from agcm.fitting.checks.extensions import by_next_power, larger_model, to_visit_means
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
TOO_FEW = "the subjects are too few for a robust test of every visit"
IS_SLOW = "is slow (lack_of_fit() makes it)"
NO_ROBUST_TEST = "a robust test needs two subjects of each group at each visit."


@dataclass(frozen=True, eq=False)
class LackOfFit:
    """The tests of lack of fit, one for each of ``groups``.

    For a batch of fits, only ``tests``, ``gaps`` and ``is_found`` apply.

    Attributes
    ----------
    larger
        For a linear model, the fit with the added terms.
    gaps
        Its curves minus the fit's, by group and visit.
    trusts_covariance
        False if the tests are robust.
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


def lack_of_fit(fit: Fit, cheaply: bool = False) -> LackOfFit:
    """``cheaply`` avoids a test of every visit that would cost far more than the fit did."""
    design = fit.design
    if not design.group_profiles:
        raise ModelError(
            "lack_of_fit needs groups, and the columns of X are not group indicators.",
            "Fit a larger Z and use f_test, or build the model with from_formula.",
        )
    if not design.panel.schedule.common:
        fallback = "times differ between subjects"
    elif not _has_shared_visits(design):
        fallback = "some pairs of a group's visits have no subject in common"
    else:
        try:
            test = _test(fit, True, cheaply)
            if test.trusts_covariance or all(each.df_denom >= FEWEST_DF for each in test.tests):
                return test
            fallback = TOO_FEW
        except _NotTried as reason:
            fallback = reason.cause
        except AGCMError as failure:
            fallback = f"the visit means cannot be fitted ({failure.clause})"
    return replace(_test(fit, False), fallback=fallback)


def of_labelled_visits(fit: Fit) -> Fit | None:
    """The fit with a mean for each visit, where times differ and ``visit`` labels them.

    None for any other schedule, and where there is no such fit.
    """
    if (schedule := fit.design.panel.schedule).common or schedule.irregular:
        return None
    larger = outcome(_with_longer_profiles, fit, True)
    return larger.fit if isinstance(larger, _Larger) else None


def _has_shared_visits(design: Design) -> bool:
    """Whether every two of a group's visits were attended together by someone, of any group."""
    fullest = np.zeros(len(design.groups), int)
    np.maximum.at(fullest, design.groups.codes, design.panel.attended)
    if fullest.max() == 1 or (fullest == design.attendance.sum(axis=1)).all():
        return True
    counts = pair_counts(design.working) > 0
    return all(counts[np.ix_(seen, seen)].all() for seen in design.attendance)


class _NotTried(ModelError):
    """A test of every visit would have no power, or take too long."""


class _Larger(NamedTuple):
    """A fit with terms added, and for each group the rows that pick its added coefficients."""

    distribution: Chosen[Asymptotic]
    added: dict[int, Array]
    fit: Fit | None = None


def _test(fit: Fit, by_visit: bool, cheaply: bool = False) -> LackOfFit:
    design, gaps = fit.design, np.zeros((*fit.coef.shape[:-1], *fit.design.attendance.shape))
    if isinstance(design, CurveDesign):
        larger = _with_departures(fit, design, by_visit)
    else:
        if by_visit:
            _check_worth_trying(fit, cheaply)
        larger = _with_longer_profiles(fit, by_visit)
    if larger is None:
        return LackOfFit([], [], gaps)
    (chosen, added, refit), together = larger, None
    tests = [f_test(chosen.result, zero_hypothesis(L, independent=True)) for L in added.values()]
    if refit:
        gaps = _curves(refit) - _curves(fit)
    if refit and len(added) > 1:
        together = f_test(chosen.result, _average_departure(refit.design, added))
    trusts = chosen.result.trusts_covariance
    return LackOfFit(list(added), tests, gaps, trusts, tuple(chosen.cautions), "", together, refit)


def _calls_for_robust(estimate: Estimate, asked: FitSpec) -> bool:
    """The larger mean may be curved where the random effects are not, even if the fit's is not."""
    return asked.cov_type is None and estimate.structure.is_conditionally_independent


def _check_worth_trying(fit: Fit, cheaply: bool) -> None:
    design, p = fit.design, fit.design.panel.n_visits
    is_closed_form = fit.estimate.spec.is_closed_form
    if fit.visit_means and not is_closed_form:  # the fit with a mean for each visit exists
        return
    is_robust = fit.asked.cov_type == "robust" or _calls_for_robust(fit.estimate, fit.asked)
    has_shared_columns = any(column.group is None for column in design.columns)
    shared = design.clusters or design.common_baseline or has_shared_columns
    n = design.panel.n_subjects if shared else design.groups.sizes
    if is_robust:
        _check_enough_subjects(n, omitted_dimensions(design))
    most = limits.SUMMARY_ROBUST_VISITS if is_robust else limits.SUMMARY_VISITS
    if cheaply and p > most and not is_closed_form:
        raise _NotTried(f"a test of all {p:,} visits {IS_SLOW}")


def _check_enough_subjects(n: Array | int, constraints: Array) -> None:
    """A robust test of ℓ constraints that rests on n subjects has at most n − ℓ + 1 df."""
    if (n - constraints + 1 < FEWEST_DF).any():
        raise _NotTried(TOO_FEW)


def _with_longer_profiles(fit: Fit, by_visit: bool) -> _Larger | None:
    extend, spec = to_visit_means if by_visit else by_next_power, fit.estimate.spec
    design, added = larger_model(fit.design, extend, fit.estimate.needs_whole_blocks)
    if not added:
        return None
    # A likelihood fit that took a remedy keeps the test that called for it.
    if by_visit and fit.visit_means and not spec.is_closed_form:
        return _Larger(Chosen(fit.visit_means.distribution), added, fit.visit_means)
    start = None if spec.is_closed_form else fit.covariance
    estimate = Estimators(design).fit(fit.estimate.y, spec, start)
    # If the requested cov_type drew a warning, test the mean with the default type instead.
    asked = FitSpec() if fit.distribution.caution else fit.asked
    if _calls_for_robust(estimate, asked) or isinstance(fit.distribution, PartlyRobust):
        chosen = robust_if_possible(design, estimate)
    else:
        chosen = choose_type(design, estimate, asked)
    if chosen.cautions and not design.is_smooth:  # a caution says that robust errors failed
        raise ModelError(NO_ROBUST_TEST)
    return _Larger(chosen, added, Fit(design, estimate, chosen.result, asked))


def _with_departures(fit: Fit, design: CurveDesign, by_visit: bool) -> _Larger | None:
    if by_visit and design.panel.n_visits > limits.UNSTRUCTURED_VISITS:
        raise ModelError(f"there are more than {limits.UNSTRUCTURED_VISITS} visits.")
    # Subjects can depart from the family too, which their random parameters do not allow for.
    is_robust = fit.asked.cov_type is None and design.panel.attended.max() > 1
    if is_robust and by_visit:
        omitted = design.attendance.sum(axis=1) - [len(family.terms) for family in design.families]
        _check_enough_subjects(design.groups.sizes, omitted)
    estimate, added = with_departures(fit, design, by_visit)
    if estimate is None:
        return None
    if is_robust:
        chosen = robust_if_possible(design, estimate, "subjects may depart from the curve")
    else:
        chosen = Chosen(type(fit.distribution)(estimate))
    if chosen.cautions and by_visit:
        raise ModelError(NO_ROBUST_TEST)
    return _Larger(chosen, added)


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
