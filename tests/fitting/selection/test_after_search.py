"""After select_degree, tests are the largest candidate's, and intervals allow for the search."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import agcm
from agcm import AGCMWarning, ModelError
from agcm.errors import held_warnings
from agcm.fitting.selection.allowance import with_nan_errors
from tests.helpers import ar1, load


def dental(name="dental", **options):
    return agcm.AGCM.from_formula("distance ~ group", load(name), time="age", **options)


@pytest.mark.parametrize("name", ["dental", "dental_missing"])
@pytest.mark.parametrize("typ", [None, 3])
def test_anova_is_that_of_the_largest_candidate(name, typ):
    res, cubic = dental(name).select_degree(), dental(name, degree=3).fit()
    assert res.model.degree != res.largest.model.degree == {"girls": 3, "boys": 3}
    assert_frame_equal(res.anova(typ), cubic.anova(typ), check_names=False)
    assert res.anova(typ).columns.name == "in the largest candidate"
    assert_frame_equal(pickle.loads(pickle.dumps(res)).largest.contrast(), cubic.contrast())


def test_the_summary_and_the_table_test_in_the_largest_candidate_and_say_so():
    res = dental().select_degree()
    assert res.summary().tables[3].iloc[:, 1:].equals(res.largest.summary().tables[3].iloc[:, 1:])
    assert "(largest candidate)" in res.summary().as_text()
    with held_warnings():
        assert res.table().tables[1].equals(res.largest.table().tables[1])
        assert "largest candidate" in " ".join(res.table().as_text().split())


def test_chosen_tests_ignore_the_search():
    assert_frame_equal(dental().select_degree(tests="chosen").anova(), dental().fit().anova())
    with pytest.raises(ModelError, match="tests='best' is not an option"):
        dental().select_degree(tests="best")


@pytest.mark.parametrize("first", ["estimate", "contrast", "table"])
def test_on_request_intervals_are_the_chosen_models_and_warn_once(first):
    res = dental().select_degree(tests="chosen")
    with pytest.warns(AGCMWarning, match=r"ignore the search.*res\.largest"):
        getattr(res, first)()
    assert_frame_equal(res.estimate(), dental().fit().estimate())
    assert_frame_equal(res.contrast(), dental().fit().contrast())


def assert_allowed_for(found, chosen, largest, value="estimate", se="se"):
    assert_allclose(found[value], chosen[value], rtol=1e-9)
    assert_allclose(found[se], np.hypot(largest[se], chosen[value] - largest[value]), rtol=1e-6)
    if "df" in found:
        assert_allclose(found["df"], largest["df"], rtol=1e-6)


SEARCHES = {
    "two-stage": ("dental", {}, [1, 2, 3]),
    "gaps": ("dental_missing", {}, [1, 2]),
    "a common baseline": ("dental", {"common_baseline": True}, [1, 3]),
    "random lines": ("dental", {"random": 1}, [1, 2]),
    "saturated": ("dental", {}, [1, "saturated"]),
}


@pytest.mark.parametrize("case", SEARCHES)
def test_an_error_is_the_largest_candidates_and_the_distance_from_it(case):
    name, options, degrees = SEARCHES[case]
    with held_warnings():
        res = dental(name, **options).select_degree(degrees, criterion="bic")
        fits = [res, res.model.fit(), res.largest]
    assert res.model.degree != res.largest.model.degree
    assert_frame_equal(res.summary_frame(), fits[1].summary_frame())
    assert_allowed_for(*(each.estimate() for each in fits))
    assert_allowed_for(*(each.contrast("change") for each in fits))
    assert_allowed_for(
        *(each.get_prediction().summary_frame().dropna() for each in fits), "mean", "mean_se"
    )
    girl = {"subject": "new", "group": "girls", "age": [8, 10, 14], "distance": [24, 25, None]}
    assert_allowed_for(*(each.forecast(girl) for each in fits), "mean")
    band = res.plot().axes[0].collections[0].get_paths()[0].vertices
    at_14 = res.estimate(at=14).iloc[0]
    assert_allclose(np.unique(band[band[:, 0] == 14, 1]), [at_14.lower, at_14.upper])


def test_each_subjects_answers_allow_for_the_search_too():
    with held_warnings():
        res = dental(random=0).select_degree([1, 2], criterion="bic")
    fits = [res, res.model.fit(), res.largest]
    assert_allowed_for(*(each.estimate("slope", level="subject") for each in fits))
    predictions = (each.get_prediction(level="subject").summary_frame() for each in fits)
    assert_allowed_for(*predictions, "mean", "mean_se")


def test_a_chosen_line_keeps_its_slope_and_area_beside_a_saturated_candidate():
    res, lines = dental().select_degree([1, "saturated"]), dental().fit()
    for what, at in [("slope", 9), ("auc", (8, 13)), ("mean", 11)]:
        found, own = res.estimate(what, at), lines.estimate(what, at)
        assert_allclose(found.estimate, own.estimate, rtol=1e-7)
        assert (found.se > 0.9 * own.se).all()


def test_a_chosen_line_has_no_peak():
    with pytest.warns(AGCMWarning, match="peak-time is NaN"):
        assert dental().select_degree().estimate("peak-time").estimate.isna().all()


def test_errors_are_withheld_where_the_largest_candidate_has_no_fit():
    fit = dental().select_degree()._fit
    failure = agcm.ConvergenceError("No maximum.")
    search = replace(fit.search, largest=failure, allowance=with_nan_errors(fit, failure))
    res = agcm.AGCMResults(dental(), replace(fit, search=search))
    with pytest.warns(AGCMWarning, match="Standard errors are NaN.* No maximum"):
        table = res.estimate()
    assert_allclose(table.estimate, dental().fit().estimate().estimate)
    assert table[["se", "lower", "upper", "pvalue"]].isna().all(axis=None)


@pytest.mark.slow
def test_intervals_cover_after_a_search_in_the_papers_design():
    times, curves = [-1, -0.5, 0.5, 1], {"a": [4, 2], "b": [3, 2, 1, -1]}
    plan, rng = agcm.Scenario(curves, times, ar1(4, 0.2)), np.random.default_rng(0)
    truth = np.concatenate([np.polynomial.polynomial.polyval(times, c) for c in curves.values()])
    with held_warnings():
        models = (agcm.AGCM.from_formula("y ~ group", plan.sample(10, rng)) for _ in range(300))
        tables = [model.select_degree().estimate() for model in models]
    assert np.mean([(t.lower < truth) & (truth < t.upper) for t in tables], axis=0).min() > 0.9


def test_without_a_search_there_is_no_largest_candidate():
    assert dental().fit().largest is None
    assert dental().select_degree([2]).largest is None
    assert dental().select_degree().largest.largest is None
