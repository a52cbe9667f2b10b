"""A column that copies the groups answers every question as the groups' own column does."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import agcm
from tests.helpers import quietly, words


def trial():
    """Three arms, of which two are active, with half of each leaving after week 2."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame([(i, t) for i in range(48) for t in range(6)], columns=["id", "t"])
    data["arm"] = np.array(["control", "high", "low"])[data.id % 3]
    data["sex"] = np.where(data.id // 6 % 2, "m", "f")
    data["flag"] = data.arm != "control"
    data["treated"], data["male"] = 1 * data.flag, 1 * (data.sex == "m")
    data["post"], data["z"] = np.maximum(data.t - 2, 0), rng.normal(size=len(data))
    data["x"], level, slope = rng.normal([[5], [0], [0]], [[1], [2], [0.3]], (3, 48))[:, data.id]
    y = level + (1 + slope) * data.t + 2 * data.treated * data.post + rng.normal(size=len(data))
    return data.assign(y=y.mask((data.t > 2) & (data.id // 3 % 2 == 0)))


DATA = trial()
OF_ARM = 'as.numeric(arm != "control")'
HINGE = "pmax(t - 2, 0)"
# Each term, and the same one written with the groups' own column.
SPELLINGS = [
    (f"treated:{HINGE}", f"{OF_ARM}:{HINGE}"),
    (f"I(2 * treated):{HINGE}", f"{OF_ARM}:{HINGE}"),
    (f"as.numeric(flag):{HINGE}", f"{OF_ARM}:{HINGE}"),
    ("treated:post", f"{OF_ARM}:post"),
    ("I(treated * post)", f"{OF_ARM}:post"),
    ("I(t^2) + flag:I(t^2)", f"I(t^2) + {OF_ARM}:I(t^2)"),
    ("treated:x", f"{OF_ARM}:x"),
    ("I(treated * x)", f"{OF_ARM}:x"),
    ("I(treated * z)", f"{OF_ARM}:z"),
    ("I((treated - treated.mean()) * z)", f"I({OF_ARM} - 2 / 3):z"),
]
QUESTIONS = {
    "means": lambda res: res.estimate()[["estimate", "se", "df"]],
    "LS means": lambda res: res.estimate(margins="equal")[["estimate", "se"]],
    "changes": lambda res: res.contrast("change")[["estimate", "se"]],
    "anova": lambda res: res.anova().loc[["equal curves", "parallel curves"]],
    "lack of fit": lambda res: res.lack_of_fit(),
    "permutation": lambda res: res.permutation_test(reps=99, rng=0),
    "imputation": lambda res: res.impute(
        "jump-to-reference", reference="control", inference="rubin", reps=2, rng=0
    ).data["y"],
}


def fit(term, data=DATA):
    formula = f"y ~ arm * t + {term} + (t | id)"
    return agcm.AGCM.from_formula(formula, data, time="t").fit(cov_type="robust")


@pytest.mark.parametrize(("copied", "direct"), SPELLINGS)
@pytest.mark.parametrize("question", QUESTIONS)
def test_a_copy_of_the_groups_follows_them(copied, direct, question):
    with quietly():
        one, other = pickle.loads(pickle.dumps(fit(copied))), fit(direct)
        assert_allclose(QUESTIONS[question](one), QUESTIONS[question](other), 1e-5, 1e-7)


@pytest.mark.parametrize("term", ["treated:post", "I(treated * post)", f"treated:{HINGE}"])
def test_jumping_to_the_reference_takes_the_treatment_away(term):
    def after_jumping(term):
        return fit(term).impute("jump-to-reference", reference="control").contrast(at=5)

    columns = ["estimate", "se"]
    assert_allclose(after_jumping(term)[columns], after_jumping(f"{OF_ARM}:post")[columns], 1e-5)


@pytest.mark.parametrize("curve", [{"degree": 1}, {"degree": "saturated"}])
def test_each_groups_curve_is_its_prediction_where_time_is_not_in_the_formula(curve):
    term = "treated:post" if curve["degree"] == 1 else "treated:z"
    with quietly():
        res = agcm.AGCM.from_formula(
            f"y ~ arm + {term}", DATA, subject="id", time="t", **curve
        ).fit()
    rows = DATA.query("id < 3 and t == 5").assign(z=DATA.z[DATA.y.notna()].mean())
    assert_allclose(res.estimate(at=5).estimate, res.predict(rows))


def test_the_summary_says_so_and_covariates_overrule_it():
    res = fit("treated:post")
    assert "treated = 0 for control, 1 for high, 1 for low (by arm)" in words(res.summary())
    rows = DATA.query("id < 3 and t == 5").assign(treated=0)
    with pytest.warns(agcm.AGCMWarning, match="'treated' is used as given"):
        assert_allclose(res.estimate(at=5, covariates={"treated": 0}).estimate, res.predict(rows))


def test_a_copy_of_another_factor_follows_the_levels_that_are_compared():
    res = fit("sex + male:post")
    assert_allclose(
        res.contrast(of="sex", at=5).estimate, res.params["sex[T.m]"] + 3 * res.params["male:post"]
    )


@pytest.mark.parametrize("term", ["treated:post", "I(treated * post)", "post + flag:post"])
def test_a_copy_with_a_slip_warns(term):
    slipped = DATA.assign(flag=DATA.flag & (DATA.id != 4), treated=DATA.treated * (DATA.id != 4))
    res = fit(term, slipped)
    with pytest.warns(agcm.AGCMWarning, match="arm largely explains '(treated|flag)'"):
        res.contrast(at=5)
    res.contrast(at=5, covariates={"flag": True} if "flag" in term else {"treated": 1})


@pytest.mark.parametrize("dose", [DATA.treated * DATA.x, DATA.treated + DATA.id.isin([0, 3])])
def test_jumping_to_the_reference_warns_of_a_dose_that_stays(dose):
    res = fit("dose:post", DATA.assign(dose=dose))
    with pytest.warns(agcm.AGCMWarning, match="explain 'dose', .* keep their own"):
        res.impute("jump-to-reference", reference="control")
    res.impute("mar", reference="control")


@pytest.mark.parametrize("term", ["product", "product:t", "I(product * post)"])
def test_a_product_of_an_arms_dummy_and_a_column_outside_the_formula_warns(term):
    with quietly():
        res = fit(term, DATA.assign(product=DATA.treated * DATA.x))
    with pytest.warns(agcm.AGCMWarning, match="arm largely explains 'product'"):
        res.contrast(at=5)
    assert "held at their averages: product" in words(res.summary())


def test_doses_that_scatter_round_their_arms_warn():
    with quietly():
        res = fit("dose:post", DATA.assign(dose=10 * (1 + DATA.id % 3) + DATA.x / 10))
    with pytest.warns(agcm.AGCMWarning, match="arm largely explains 'dose'"):
        res.contrast(at=5)


def test_a_permutation_test_is_blind_to_a_column_that_follows_time_in_one_arm():
    data = DATA.assign(product=DATA.treated * DATA.post)
    with quietly():
        one, other = (
            fit(term, data).permutation_test(reps=99, rng=0)
            for term in ("I(x * product)", f"{OF_ARM}:x:post")
        )
    assert_allclose(one, other, 1e-5)


def test_fixing_a_function_of_time_warns_beside_by_too():
    with pytest.warns(agcm.AGCMWarning, match="covariates= fixes 'post'"):
        fit("sex + post").estimate("change", covariates={"post": 1}, by="sex")


def test_a_small_group_of_one_sex_does_not_warn():
    data = DATA.query("arm != 'low' or id in (2, 5)")
    assert set(data.query("arm == 'low'").sex) == {"f"}
    with quietly():
        res = agcm.AGCM.from_formula("y ~ arm + sex", data, subject="id", time="t").fit()
    assert len(res.contrast(at=5)) == 3


def test_a_copy_follows_a_factor_that_covariates_fix():
    res = fit("sex + male:post")
    by_sex = res.estimate(at=5, by="sex").query("sex == 'm'")
    assert_allclose(res.estimate(at=5, covariates={"sex": "m"}).estimate, by_sex.estimate)


@pytest.mark.parametrize("group", [False, "sequence"])
def test_a_copy_follows_the_treatment_of_a_crossover(group):
    data = DATA.dropna().assign(sequence=lambda d: d.sex, test=lambda d: (d.t + d.male) % 2)
    data["drug"] = np.where(data.test, "T", "R")
    formula = "y ~ sequence + t + drug + test:t + (1 | id)"
    with quietly():
        res = agcm.AGCM.from_formula(formula, data, time="t", group=group).fit()
    expected = res.params["drug[T.T]"] + 4 * res.params["test:t"]
    assert_allclose(res.contrast(of="drug", at=4).estimate, expected)


def test_a_factor_that_holds_the_groups_averages_its_own_and_so_does_a_dummy():
    res = fit("post + flag:post")
    control, high, low = res.estimate(at=5).estimate
    assert_allclose(res.contrast(of="flag", at=5).estimate, (high + low) / 2 - control)
    assert len(res.estimate(at=5, covariates={"flag": False})) == 3
    dummy = fit("post + treated:post")
    assert_allclose(dummy.contrast(of="treated", at=5).estimate, (high + low) / 2 - control)
    with pytest.warns(agcm.AGCMWarning, match="write C.treated."):
        dummy.contrast(of="treated", at=5, covariates={"treated": [0, 0.5]})


def tied(term):
    model = agcm.AGCM.from_formula(
        f"y ~ arm * t + x + x:t + {term} + (t | id)", DATA, time="t", common_baseline=True
    )
    return model.fit()


def test_a_common_baseline_ties_a_copy_too():
    with quietly():
        copied, direct = (tied(f"{arm}:x + {arm}:x:t") for arm in ("treated", OF_ARM))
        assert_allclose(copied.contrast(at=0).estimate, 0, atol=1e-10)
    assert copied.llf == pytest.approx(direct.llf)


def test_a_common_baseline_ties_a_product_inside_a_term():
    with quietly():
        assert_allclose(tied("I(treated * x)").contrast(at=0).estimate, 0, atol=1e-10)


@pytest.mark.parametrize("arm", ["control", "high", "low"])
def test_an_interaction_with_one_arm_of_three_has_its_coefficients_test(arm):
    res = fit(f'x + as.numeric(arm == "{arm}"):x')
    assert_allclose(res.anova().loc["arm:x", ["fvalue", "df_num"]], [res.tvalues.iloc[-1] ** 2, 1])


@pytest.mark.parametrize("sites", [2, 4, 8])
def test_a_permutation_test_warns_where_fixed_sites_tell_the_groups(sites):
    data = DATA.assign(site=DATA.arm + (DATA.id // 6 % sites).astype(str))
    with quietly():
        res = agcm.AGCM.from_formula("y ~ t * (arm/site) + (1 | id)", data, time="t").fit()
    with pytest.warns(agcm.AGCMWarning, match="tell the groups largely apart"):
        res.permutation_test(reps=99, rng=0)
