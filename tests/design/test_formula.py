import numpy as np
import pytest
from numpy.testing import assert_allclose

import agcm
from tests.helpers import assert_same_fit, chick_model, dental_model, fev_model, load, oxboys_model


def pigs(formula, **options):
    return agcm.AGCM.from_formula(formula, load("dietox"), subject="Pig", time="Time", **options)


def test_keywords_inside_the_formula_work_as_arguments_do():
    model = agcm.AGCM.from_formula(
        "distance ~ group, degree={'girls':1,'boys':3}, time='age'", load("dental")
    )
    assert_same_fit(model.fit(), dental_model(degree={"girls": 1, "boys": 3}).fit())


@pytest.mark.parametrize(
    ("model", "names"),
    [
        (lambda: dental_model(formula="distance ~ 1", degree=2), ["Intercept", "age", "age^2"]),
        (
            lambda: dental_model(formula="distance ~ 0 + group", degree=0),
            ["group[boys]", "group[girls]"],
        ),
        (lambda: chick_model(degree="saturated"), ["Diet[1]:Time[0]", "Diet[4]:Time[21]"]),
        (fev_model, ["ARMCD[PBO]", "ARMCD[TRT]:VISITN", "SEX[T.Male]:VISITN"]),
        (lambda: fev_model("FEV1 ~ ARMCD * FEV1_BL"), ["ARMCD[PBO]:FEV1_BL:VISITN", "ARMCD[TRT]"]),
        (lambda: fev_model("FEV1 ~ ARMCD + C(RACE, Treatment('White'))"), ["RACE[T.Asian]"]),
        (lambda: fev_model("FEV1 ~ ARMCD + C(SEX, [[1], [-1]])"), ["SEX[custom0]"]),
        (lambda: dental_model(profile="np.log(age)"), ["group[boys]", "group[boys]:np.log(age)"]),
    ],
)
def test_coefficients_are_named_by_column_and_term(model, names):
    assert [name for name in model().exog_names if name in names] == names


def test_blocks_theta_and_fitted_values_agree():
    model = fev_model(degree={"PBO": 1, "TRT": 2}, missing="drop-subjects")
    res = model.fit()
    assert [list(block.Z) for block in model.blocks] == [
        ["Intercept", "VISITN"],
        ["Intercept", "VISITN", "VISITN^2"],
    ]
    assert res.theta["VISITN^2"].notna().tolist() == [False, True, False, False]
    mean = sum(b.X @ res.theta.loc[b.X.columns, b.Z.columns] @ b.Z.T for b in model.blocks)
    fitted = (
        load("fev").assign(f=res.fittedvalues).pivot(index="USUBJID", columns="VISITN", values="f")
    )
    assert_allclose(mean, fitted.loc[mean.index])


def test_the_group_is_the_term_that_degree_names_or_else_the_first_categorical():
    assert fev_model("FEV1 ~ FEV1_BL + SEX + ARMCD").groups == ["Female", "Male"]
    assert fev_model("FEV1 ~ SEX + ARMCD", degree={"PBO": 1, "TRT": 2}).groups == ["PBO", "TRT"]
    assert fev_model("FEV1 ~ SEX + ARMCD", group="ARMCD").fit().anova().index.name == "ARMCD"
    assert fev_model("FEV1 ~ FEV1_BL").groups == ["all"]
    assert dental_model(agcm.datasets.load_dental()).groups == ["girls", "boys"]


def test_factorial_groups_are_cells_and_span_the_crossed_model():
    cells = pigs("Weight ~ Evit * Cu", group="Evit:Cu")
    assert len(cells.groups) == 9 and cells.groups[1] == ("Evit000", "Cu035")
    assert_allclose(
        cells.fit().fittedvalues, pigs("Weight ~ Evit * Cu").fit().fittedvalues, rtol=1e-7
    )
    degree = dict.fromkeys(cells.groups, 1) | {cells.groups[1]: 2}
    res = pigs("Weight ~ Evit:Cu", degree=degree).fit(cov_struct="ar1", cov_by_group=True)
    assert "Evit[Evit000]:Cu[Cu035]:Time^2" in res.params
    assert res.contrast(at=12, reference=cells.groups[0])["group"].tolist() == cells.groups[1:]
    assert res.sigma.shape == (108, 12) and len(res.model.describe()) == 108
    assert_allclose(res.predict(load("dietox")), res.fittedvalues)


@pytest.mark.parametrize(
    "options",
    [
        {"degree": {"PBO": 1, "TRT": 3}},
        {"profile": "np.log(VISITN)"},
        {"degree": {"PBO": 1}, "profile": {"TRT": "np.log(VISITN)"}},
    ],
)
def test_centring_a_covariate_changes_no_fitted_value(options):
    plain, centred = (
        fev_model(f"FEV1 ~ ARMCD + {x}", **options).fit() for x in ("FEV1_BL", "center(FEV1_BL)")
    )
    assert_allclose(plain.fittedvalues, centred.fittedvalues, rtol=1e-7)


def test_a_covariate_that_varies_gets_one_coefficient_unless_named():
    with pytest.warns(agcm.AGCMWarning, match="covariate_degree=2 changes nothing"):
        assert fev_model("FEV1 ~ ARMCD + WEIGHT", covariate_degree=2).exog_names[4:] == ["WEIGHT"]
    named = fev_model("FEV1 ~ ARMCD + WEIGHT", covariate_degree={"WEIGHT": 1})
    assert named.exog_names[4:] == ["WEIGHT", "WEIGHT:VISITN"]


def test_time_origin_moves_the_intercept_only():
    res = dental_model(degree=2, time_origin=11).fit()
    assert res.params["group[boys]"] == pytest.approx(res.estimate(at=11)["estimate"][0])
    assert_allclose(res.fittedvalues, dental_model(degree=2).fit().fittedvalues)


def test_a_basis_that_holds_a_constant_gets_no_second_one():
    res = chick_model(profile="cr(Time, df=4)").fit(cov_struct="ind")
    assert res.df_model == 16
    centred = chick_model(profile="cr(Time, df=3, constraints='center')").fit(cov_struct="ind")
    assert_allclose(res.fittedvalues, centred.fittedvalues)


def test_visits_are_ordered_by_mean_time_not_as_text():
    names = dict(
        enumerate(["one", "two", "three", "four", "five", "six", "seven", "eight", "nine"], 1)
    )
    data = load("oxboys").assign(Occasion=lambda d: d.Occasion.map(names))
    model = agcm.AGCM.from_formula(
        "height ~ 1", data, subject="Subject", time="age", visit="Occasion", degree=2
    )
    res = model.fit(cov_struct="ar1")
    assert list(res.sigma.index) == list(names.values())
    assert_same_fit(res, oxboys_model(visit="Occasion").fit(cov_struct="ar1"))


def test_names_resolve_to_eval_env_and_never_to_the_caller():
    def half(x):
        return x / 2

    with pytest.raises(agcm.ModelError, match="eval_env"):
        dental_model(formula="half(distance) ~ group")
    res = dental_model(
        formula="I(half(distance) * k) ~ group", eval_env={"half": half, "k": 2}
    ).fit()
    assert_same_fit(res, dental_model().fit())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formula": "distance ~ group + age", "degree": 1}, "degree="),
        ({"formula": "distance ~ group, degree=2", "degree": 1}, "both inside the formula and"),
        ({"formula": "distance ~ group, degree=int('2')"}, "literal values"),
        ({"formula": "~ group"}, "one response"),
        ({"formula": "distance ~ (group"}, "Cannot read the formula"),
        ({"degree": {"girls": 1}}, "leaves out 'boys'"),
        ({"degree": 4}, "needs 5 visits"),
        ({"degree": 1.5}, "whole number"),
        ({"degree": 2, "profile": "np.log(age)"}, "Both degree and profile"),
        ({"profile": "np.log(distance)"}, "only the time column"),
        ({"group": "sex"}, "not a term"),
    ],
)
def test_ill_formed_models_are_explained(options, message):
    with pytest.raises(agcm.ModelError, match=message):
        dental_model(**options)


def test_the_papers_matrices_give_the_formulas_fit():
    model = dental_model(degree={"girls": 1, "boys": 3})
    Y = load("dental").pivot(index="subject", columns="age", values="distance")
    res = agcm.AGCM.from_matrices(
        Y, X=[b.X for b in model.blocks], Z=[b.Z for b in model.blocks]
    ).fit()
    assert res.model.exog_names == model.exog_names
    assert_same_fit(res, model.fit())
    assert_allclose(res.anova(), model.fit().anova())
    assert_allclose(res.lack_of_fit(), model.fit().lack_of_fit())
    assert res.simulate(0).shape == Y.shape and "two-stage" in str(res.summary())


@pytest.mark.parametrize(
    ("X", "Z", "message"),
    [
        ([np.ones(9)], [np.eye(3)] * 2, "X has 1 and Z has 2"),
        ([np.ones(8)], [np.eye(3)], "needs 9"),
        ([np.ones(9)], [np.ones((2, 3))], "transposed"),
        ([np.ones((9, 2))], [np.eye(3)], "aliased"),
        ([np.ones(9)], [np.ones((3, 2))], "combination"),
    ],
)
def test_ill_formed_matrices_are_explained(X, Z, message):
    with pytest.raises(agcm.AGCMError, match=message):
        agcm.AGCM.from_matrices(np.random.default_rng(0).normal(size=(9, 3)), X, Z)
