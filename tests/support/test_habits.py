"""A habit from statsmodels gets an error that names agcm's way, and that way works."""

import copy
import inspect
import pickle

import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.genmod.cov_struct import Exchangeable

import agcm
from agcm.support.habits import OF_MODELS, OF_RESULTS
from tests.helpers import dental_model, load


@pytest.fixture(scope="module")
def res():
    return dental_model(random=0).fit()


@pytest.mark.parametrize(
    ("keyword", "pointer"),
    [
        ("groups", "subject="),
        ("re_formula", "random="),
        ("exog_re", "random="),
        ("vc_formula", "cluster="),
        ("subset", "Select the rows first"),
        ("family", "np.log"),
    ],
)
def test_a_keyword_of_a_model(keyword, pointer):
    calls = [
        lambda **given: dental_model(**given),
        lambda **given: agcm.AGCM.from_wide("y ~ group", load("dental_wide"), ["age8"], **given),
        lambda **given: agcm.fit_many("y ~ group", load("dental"), ["distance"], **given),
    ]
    for call in calls:
        with pytest.raises(TypeError, match=pointer) as caught:
            call(**{keyword: "subject"})
        assert "Did you mean" not in str(caught.value)


def test_a_keyword_inside_the_formula():
    with pytest.raises(agcm.ModelError, match="is subject="):
        dental_model(formula="distance ~ group, groups='subject'")


def test_an_option(res):
    with pytest.raises(agcm.ModelError, match="Use cov_type='robust'"):
        res.model.fit(cov_type="HC3")
    with pytest.raises(agcm.ModelError, match="Use cov_struct='cs'"):
        res.model.fit(cov_struct=Exchangeable())


def test_a_column_in_place_of_its_name():
    with pytest.raises(agcm.DataError, match="one column's name, not a Series"):
        dental_model(subject=load("dental").subject)


def test_a_keyword_in_the_wrong_call(res):
    with pytest.raises(TypeError, match="method='ml' for reml=False"):
        res.model.fit(reml=False)
    with pytest.raises(TypeError, match=r"AGCM\.from_formula"):
        res.model.fit(random=1)
    with pytest.raises(TypeError, match=r"Pass it to fit\(\)"):
        dental_model(cov_struct="ar1")
    with pytest.raises(TypeError, match="always a scalar"):
        res.wald_test("group[boys] = 0", scalar=True)
    with pytest.raises(TypeError, match="Choose from"):
        res.estimate(groups="boys")


@pytest.mark.parametrize(
    ("name", "pointer"),
    [
        ("save", "to_pickle"),
        ("load", "read_pickle"),
        ("wald_test_terms", r"anova\(typ=3\)"),
        ("fe_params", "Use params"),
        ("bse_fe", "Use bse"),
    ],
)
def test_an_attribute_of_results(res, name, pointer):
    with pytest.raises(AttributeError, match=pointer):
        getattr(res, name)


def test_a_pointer_is_no_attribute(res):
    for owner, names in [(res, OF_RESULTS), (res.model, OF_MODELS)]:
        assert not [name for name in names if hasattr(owner, name) or name in dir(owner)]
    with pytest.raises(AttributeError, match="object has no attribute 'parms'"):
        _ = res.parms


def test_a_property_keeps_its_own_error():
    with pytest.raises(agcm.ModelError, match="random"):
        _ = dental_model().fit().icc


def test_saving_and_copying_work(res, tmp_path):
    pd.to_pickle(res, tmp_path / "fit.pickle")
    for twin in (pd.read_pickle(tmp_path / "fit.pickle"), copy.copy(res), copy.deepcopy(res)):
        assert_allclose(twin.random_effects(), res.random_effects())
    assert_allclose(pickle.loads(pickle.dumps(res.random_effects))(), res.random_effects())


@pytest.mark.parametrize(
    "habit", [lambda effects: effects["G01"], lambda effects: effects.items(), list]
)
def test_random_effects_is_no_dict(res, habit):
    with pytest.raises(agcm.ModelError, match=r"res\.random_effects\(\)\.loc\[subject\]"):
        habit(res.random_effects)


def test_random_effects_keeps_its_help(res):
    assert list(inspect.signature(res.random_effects).parameters) == ["level"]
    assert "BLUPs" in res.random_effects.__doc__
    assert res.random_effects().loc["G01"].index.tolist() == ["Intercept"]


def test_the_constructor_takes_no_arrays():
    y, x = load("dental").distance, load("dental")[["age"]]
    for arguments, keywords in [((y, x), {}), ((y, x, x), {}), ((), {"endog": y, "groups": x})]:
        with pytest.raises(agcm.ModelError, match="from_formula"):
            agcm.AGCM(*arguments, **keywords)


def test_a_repr_shows_the_random_effects(res):
    assert "reml, random=0, cov_struct='ind'" in repr(res)
    assert "random=" in repr(dental_model(formula="distance ~ group * age + (1 | subject)").fit())
    assert "cov_by_group=True" in repr(dental_model().fit(cov_by_group=True))
