"""Formulas that could be read as something other than what their writer meant."""

import pickle
import re

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose

import agcm
from tests.helpers import assert_same_fit, chick_model, dental_model, fev_model, load, random_study


@pytest.mark.parametrize("left", ["FEV1 - FEV1_BL", "FEV1 / FEV1_BL"])
def test_arithmetic_on_the_left_side_needs_protection(left):
    with pytest.raises(agcm.ModelError, match=re.escape(f"I({left})")):
        fev_model(f"{left} ~ ARMCD")
    data = load("fev")
    by_hand = fev_model("y ~ ARMCD", data.assign(y=data.eval(left)))
    assert_same_fit(fev_model(f"I({left}) ~ ARMCD").fit(), by_hand.fit())


@pytest.mark.parametrize(
    ("profile", "advice"),
    [("age + age**2", "I(age**2)"), ("age + I(age**2) + age**3", "I(age**3)")],
)
def test_a_power_that_patsy_would_drop_from_a_profile_is_refused(profile, advice):
    with pytest.raises(agcm.ModelError, match=re.escape(advice)):
        dental_model(profile=profile)


@pytest.mark.parametrize("term", ["FEV1_BL**2", "FEV1_BL:FEV1_BL", "FEV1_BL*FEV1_BL"])
def test_a_power_that_patsy_would_drop_from_the_covariates_is_refused(term):
    with pytest.raises(agcm.ModelError, match=r"I\(FEV1_BL"):
        fev_model(f"FEV1 ~ ARMCD + FEV1_BL + {term}")


@pytest.mark.parametrize("profile", ["C(age)", "0 + C(age)"])
def test_categorical_time_is_the_saturated_profile(profile):
    res, data = dental_model(profile=profile).fit(), load("dental")
    assert_allclose(res.fittedvalues, data.groupby(["group", "age"]).distance.transform("mean"))
    assert_allclose(res.estimate().se, dental_model(degree="saturated").fit().estimate().se)


def against_treatment(level="TRT"):
    return fev_model(f"FEV1 ~ C(ARMCD, Treatment(reference={level!r}))", degree="saturated")


@pytest.mark.parametrize(("level", "sign"), [("TRT", -1), ("PBO", 1)])
def test_the_reference_in_a_formula_is_that_of_contrasts(level, sign):
    row = against_treatment(level).fit().contrast(at=4)
    assert row.reference.item() == level
    assert row.estimate.item() == pytest.approx(sign * 4.968, abs=1e-3)


def test_a_misspelt_reference_is_refused():
    with pytest.raises(agcm.AGCMError, match=r"'TRX'.*TRT"):
        against_treatment("TRX")


def test_a_fit_with_a_reference_can_be_pickled():
    res = against_treatment().fit()
    copy = pickle.loads(pickle.dumps(res))
    assert copy.contrast().equals(res.contrast())
    assert_allclose(copy.predict(load("fev")), res.predict(load("fev")))


def study_with(name, values):
    data = random_study(np.random.default_rng(0), n=60, groups=2)
    return data.assign(**{name: np.resize(values, 60)[data.subject // 2]})


@pytest.mark.parametrize("name", ["SITEID", "place"])
def test_site_codes_in_text_warn_as_a_bare_term(name):
    data = study_with(name, [str(code) for code in [*range(701, 715), 900]])
    with pytest.warns(agcm.AGCMWarning, match=rf"C\({name}\)"):
        agcm.AGCM.from_formula(f"y ~ group + {name}", data).fit()
    agcm.AGCM.from_formula(f"y ~ group + C({name})", data).fit()


@pytest.mark.filterwarnings("error::agcm.AGCMWarning")
@pytest.mark.parametrize("formula", ["y ~ group + k", "y ~ k + group"])
@pytest.mark.parametrize(
    "values", [[0, 1], [0, 0, 1, 1, 2, 3], [1] * 8 + [2] * 4 + [3, 3, 5]], ids=str
)
def test_dummies_and_counts_are_not_taken_for_codes(formula, values):
    assert "k" in agcm.AGCM.from_formula(formula, study_with("k", values)).fit().anova().index


@pytest.mark.parametrize(("column", "written"), [("TREATMENT", "Treatment"), ("DIFF", "Diff")])
def test_a_column_is_found_though_patsy_has_a_coding_of_that_name(column, written):
    data = load("dental").rename(columns={"group": column})
    assert_same_fit(dental_model(data, f"distance ~ {written}").fit(), dental_model().fit())


@pytest.mark.parametrize("cov_struct", ["auto", "cs"])
def test_a_covariance_by_group_warns_without_groups(cov_struct):
    model = dental_model(formula="distance ~ 1")
    with pytest.warns(agcm.AGCMWarning, match="cov_by_group=True changes nothing"):
        model.fit(cov_struct=cov_struct, cov_by_group=True)


@pytest.mark.parametrize(
    "profile", ["age + np.maximum(age - 10, 0)", "bs(age, knots=[10], degree=1)"]
)
def test_a_slope_at_a_knot_warns(profile):
    res = dental_model(profile=profile).fit()
    for ask in (res.estimate, res.contrast):
        with pytest.warns(agcm.AGCMWarning, match="slope"):
            ask("slope", at=10)
    assert_allclose(
        res.estimate("slope", at=9).estimate, res.estimate("change", (8, 10)).estimate / 2
    )


def test_an_array_without_dimensions_serves_as_a_number():
    env = {"k": np.array(10.0)}
    assert_same_fit(
        dental_model(profile="age + np.maximum(age - k, 0)", eval_env=env).fit(),
        dental_model(profile="age + np.maximum(age - 10, 0)").fit(),
    )
    scaled = dental_model(formula="I(distance * k) ~ group", eval_env=env).fit()
    assert_allclose(scaled.params, 10 * dental_model().fit().params)


def test_a_coding_keeps_a_categoricals_order():
    dental = agcm.datasets.load_dental()
    res = dental_model(dental, "distance ~ C(group, Treatment(0))").fit()
    assert res.contrast(at=14)[["group", "reference"]].to_numpy().tolist() == [["boys", "girls"]]
    doses = ["placebo", "low", "mid", "high"]
    chicks = load("chickweight")
    chicks["dose"] = pd.Categorical.from_codes(chicks.Diet - 1, doses)
    model = chick_model(chicks, "weight ~ C(Chick % 2) + C(dose, Poly)", degree=0)
    X = patsy.dmatrix("C(Chick % 2) + C(dose, Poly)", chicks)
    expected = np.linalg.lstsq(X, chicks.weight, rcond=None)[0][2:]
    assert_allclose(model.fit(cov_struct="ind").params.iloc[2:], expected)
