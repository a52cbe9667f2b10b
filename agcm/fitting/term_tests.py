"""The tests of ``anova``, each made in the fit in which it keeps its level."""

import numpy as np
import pandas as pd

from agcm.errors import AGCMError, held_warnings, warn
from agcm.fitting.fit import Fit
from agcm.fitting.unpenalised import unpenalised
from agcm.questions.inference.anova import CURVE_HYPOTHESES, anova_tests, index_name, read_anova
from agcm.questions.inference.tests import FTest, f_table, f_test


def term_tests(fit: Fit, typ: int | str | None) -> dict[str, FTest]:
    """Raises the error of the ``tested`` fit, if that has failed."""
    tested = fit.tested.fit
    if isinstance(tested, AGCMError):
        raise tested
    tests = anova_tests(tested.distribution, read_anova(tested.design, typ))
    of_time = CURVE_HYPOTHESES[2] if typ is None else str(fit.design.panel.names.time)
    if fit.design.roughness and of_time in tests:
        tests[of_time] = _in_largest_spline(fit, of_time, typ)
    return tests


def _in_largest_spline(fit: Fit, name: str, typ: int | str | None) -> FTest:
    design = unpenalised(fit.design, None)
    with held_warnings():  # the other tests have given them
        hypothesis = read_anova(design, typ)[name]
    largest = fit.in_spline(design)
    if isinstance(largest, AGCMError):
        warn(f"The test of {name!r} is NaN, because the largest spline has no fit. {largest.cause}")
        return FTest(np.nan, len(hypothesis.rows), np.nan, np.nan, np.nan)
    return f_test(largest.distribution, hypothesis)


def anova_table(fit: Fit, typ: int | str | None) -> pd.DataFrame:
    tested, role, _ = fit.tested
    if isinstance(tested, AGCMError):
        warn(
            f"The tests are NaN, because the {role} has no fit. {tested.cause}",
            "Use permutation_test(), or fit other curves.",
        )
        own = anova_tests(fit.distribution, read_anova(fit.design, typ))
        return _as_table(own, fit, typ) * np.nan
    table = _as_table(term_tests(fit, typ), fit, typ)
    return table.rename_axis(columns=f"in the {role}" if role else None)


def _as_table(tests: dict[str, FTest], fit: Fit, typ: int | str | None) -> pd.DataFrame:
    index = pd.Index(list(tests), name=index_name(fit.design, typ))
    return f_table([test.row() for test in tests.values()], index)
