"""After select_degree, tests come from the largest candidate, and intervals are warned of."""

import pickle

import pytest
from pandas.testing import assert_frame_equal

import agcm
from agcm import AGCMWarning, ModelError
from agcm.errors import held_warnings
from tests.helpers import load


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
def test_intervals_are_the_chosen_curves_and_warn_once(first):
    res = dental().select_degree()
    with pytest.warns(AGCMWarning, match=r"ignore the search.*res\.largest"):
        getattr(res, first)()
    assert_frame_equal(res.estimate(), dental().fit().estimate())
    assert_frame_equal(res.contrast(), dental().fit().contrast())


def test_without_a_search_there_is_no_largest_candidate():
    assert dental().fit().largest is None
    assert dental().select_degree([2]).largest is None
    assert dental().select_degree().largest.largest is None
