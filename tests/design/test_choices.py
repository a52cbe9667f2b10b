"""Where agcm must choose what was meant, it goes by structure, and says what it chose."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import agcm
from tests.helpers import (
    assert_same_fit,
    chick_model,
    dental_model,
    fev_model,
    load,
    quietly,
    random_study,
    words,
)


def trial(formula, data=None, **options):
    data = load("fev") if data is None else data
    return agcm.AGCM.from_formula(formula, data, subject="USUBJID", time="AVISIT", **options)


@pytest.mark.parametrize(
    "right",
    ["SEX + ARMCD * AVISIT", "RACE + SEX + AVISIT + AVISIT:ARMCD + FEV1_BL * AVISIT"],
)
def test_the_groups_are_the_factor_that_is_crossed_with_time(right):
    res = trial(f"FEV1 ~ {right}").fit()
    assert res.model.groups == ["PBO", "TRT"]
    assert res.contrast().equals(trial(f"FEV1 ~ {right}", group="ARMCD").fit().contrast())
    assert "those of ARMCD, the first factor that is crossed with time" in words(res.summary())


def test_a_visit_label_counts_as_time():
    assert fev_model("FEV1 ~ SEX + ARMCD * AVISIT", degree=0).groups == ["PBO", "TRT"]


def test_among_several_crossed_factors_the_first_is_taken_with_a_warning():
    formula = "FEV1 ~ RACE + SEX * AVISIT + ARMCD * AVISIT"
    with pytest.warns(agcm.AGCMWarning, match="those of SEX.*group='ARMCD'"):
        assert trial(formula).groups == ["Female", "Male"]
    assert trial(formula, group="SEX").groups == ["Female", "Male"]


def test_a_crossed_term_that_cannot_be_the_groups_is_named():
    data = load("fev").assign(treated=lambda d: 1 * (d.ARMCD == "TRT"))
    with pytest.warns(agcm.AGCMWarning, match="those of SEX.*group='treated'"):
        trial("FEV1 ~ SEX + treated * AVISIT", data)
    data.loc[1, "ARMCD"] = "PBO"
    with pytest.warns(agcm.AGCMWarning, match="those of SEX.*group='ARMCD'"):
        trial("FEV1 ~ SEX + ARMCD * AVISIT", data)


def test_a_choice_by_position_stands_in_the_summary_and_the_table():
    res = fev_model("FEV1 ~ SEX + ARMCD", degree="saturated").fit()
    for document in (res.summary(), res.table()):
        assert "of SEX, the first factor. For other groups, pass group='ARMCD'" in words(document)
    assert "The groups are" not in words(fev_model(group="ARMCD").fit().table())


def pigs(right, weeks=(1, 2, 6, 12), shift=0.0, **options):
    data = load("dietox").query("Time in @weeks")
    data = data.assign(Time=data.Time + shift * np.random.default_rng(0).random(len(data)))
    data = data.assign(wave=np.sin(data.Time / 3), hinge=np.maximum(data.Time - 6, 0))
    return agcm.AGCM.from_formula(f"Weight ~ {right}", data, subject="Pig", time="Time", **options)


@pytest.mark.parametrize("right", ["Evit * Time + wave", "Evit + wave"])
def test_an_area_under_a_column_that_follows_time_is_said_to_be_approximate(right):
    res, exact = (
        pigs(r).fit("reml", cov_struct="cs") for r in (right, "Evit * Time + np.sin(Time / 3)")
    )
    with pytest.warns(agcm.AGCMWarning, match=r"'wave'.*straight lines.*np.sin\(time\)"):
        res.contrast("auc")
    assert_allclose(res.estimate().estimate, exact.estimate().estimate)


def test_a_mean_between_the_observed_times_is_said_to_be_approximate():
    res = pigs("Evit * Time + wave", shift=0.3).fit(cov_struct="cs")
    with pytest.warns(agcm.AGCMWarning, match="'wave'.*straight lines"):
        res.estimate(at=9)


def test_the_advice_on_a_slope_is_to_write_the_term():
    res = pigs("Evit * Time + wave").fit("reml", cov_struct="cs")
    with pytest.raises(agcm.ModelError, match="write the term in the formula") as refusal:
        res.estimate("slope")
    assert "covariates=" not in str(refusal.value)
    with pytest.warns(agcm.AGCMWarning, match="not the slope of the fitted curves"):
        res.estimate("slope", covariates={"wave": 0})


@pytest.mark.parametrize("term", ["dose", "np.log1p(dose)", "C(phase)", "group:dose"])
@pytest.mark.parametrize("dropout", [0, 0.4])
def test_holding_a_covariate_that_time_largely_explains_warns(term, dropout):
    data = random_study(np.random.default_rng(0), n=60, dropout=dropout)
    data["dose"], data["phase"] = np.array([0.0, 0, 10, 20, 20])[data.visit], data.visit > 2
    data.loc[data.index[data.visit == 4][0], ["dose", "phase"]] = 19.9, False
    res = agcm.AGCM.from_formula(f"y ~ group + w + {term}", data).fit(cov_struct="cs")
    name = "phase" if "phase" in term else "dose"
    for question in (lambda: res.estimate("change"), res.contrast, res.anova, res.table):
        with pytest.warns(agcm.AGCMWarning, match=rf"Time largely explains '{name}', but"):
            question()
    assert len(res.estimate("change", covariates={name: True})) == 3


def test_a_hinge_column_in_the_mean_and_in_random_lets_subjects_bend(recwarn):
    model = pigs("Evit * Time + hinge", range(13), 0.3, random="Time + hinge")
    model.fit(cov_type="kenward-roger")
    assert not [caution for caution in recwarn if "too small" in str(caution.message)]
    with pytest.warns(agcm.AGCMWarning, match="too small"):
        pigs("Evit * Time + hinge", range(13), 0.3, random="Time").fit(cov_type="kenward-roger")


@pytest.mark.parametrize("profile", ["ns (Time, df=3)", "ns(Time,df=3)", "I( ns\t(Time, df=3) )"])
def test_spaces_do_not_change_a_spline(profile):
    res = chick_model(profile=profile).fit(cov_struct="ar1")
    assert res.llf_reml == pytest.approx(-2139.51, abs=0.005)


@pytest.mark.parametrize(
    "term", ["I('VIS4' == AVISIT)", "AVISIT.isin(('VIS4',))", 'I(AVISIT.eq("VIS4"))']
)
def test_a_comparison_with_a_label_is_read_however_it_is_written(term):
    one, two = (trial(f"FEV1 ~ ARMCD + {t}") for t in (term, "I(AVISIT == 'VIS4')"))
    assert_same_fit(one.fit(cov_struct="cs"), two.fit(cov_struct="cs"))


@pytest.mark.parametrize("left", ["np.log(1.0 + distance)", "I(np.log(I(distance + 1)))"])
def test_a_transform_is_undone_however_it_is_written(left):
    one, two = (dental_model(formula=f"{y} ~ group").fit() for y in (left, "np.log1p(distance)"))
    assert_allclose(*(res.estimate(scale="response").estimate for res in (one, two)))


def test_a_bar_between_conditions_is_no_grouping():
    with quietly():
        res = dental_model(random="I((age < 9) | (age > 13))").fit()
    assert len(res.cov_re) == 2


@pytest.mark.parametrize("name", ["site", "z"])
def test_codes_are_known_by_their_values_and_not_by_their_name(name):
    data = random_study(np.random.default_rng(0), n=60)
    with pytest.warns(agcm.AGCMWarning, match=rf"C\({name}\)"):
        agcm.AGCM.from_formula(
            f"y ~ group + {name}", data.assign(**{name: 701 + data.subject // 4})
        )
    ages = np.random.default_rng(0).integers(20, 35, 60)[data.subject]
    assert agcm.AGCM.from_formula(f"y ~ group + {name}", data.assign(**{name: ages})).groups


@pytest.mark.parametrize(
    ("in_r", "in_python"),
    [
        ("poly(age, 2)", "age + I(age**2)"),
        ("age + I(age^2)", "age + I(age ** 2)"),
        ("age + pmax(age - 10, 0)", "age + np.maximum(age - 10, 0)"),
    ],
)
def test_a_profile_takes_rs_words(in_r, in_python):
    fits = [dental_model(profile=profile).fit() for profile in (in_r, in_python)]
    assert_allclose(fits[0].fittedvalues, fits[1].fittedvalues)


@pytest.mark.parametrize("jitter", [0.3, 0.0])
def test_rounding_merges_visits_but_not_observations(jitter):
    data = random_study(np.random.default_rng(0), jitter=jitter)
    close = pd.concat([data, data.iloc[[2]].assign(time=data.time[2] * (1 + 1e-8))])
    if not jitter:
        with pytest.raises(agcm.DataError, match="duplicate rows"):
            agcm.AGCM.from_formula("y ~ group", close)
        return
    res = agcm.AGCM.from_formula("y ~ group", close, random=0).fit(cov_type="robust")
    assert res.nobs == len(data) + 1
    assert len(res.forecast(close.assign(y=close.y.mask(close.visit == 4)))) == 30
    with pytest.raises(agcm.DataError, match="duplicate rows"):
        agcm.AGCM.from_formula("y ~ group", pd.concat([data, data.iloc[[2]]]))


@pytest.mark.parametrize("at", [True, [8, np.True_]])
def test_a_truth_value_is_no_time(at):
    with pytest.raises(agcm.DataError, match="at must be a time"):
        dental_model().fit().estimate(at=at)


def test_extrapolation_lists_each_groups_own_times():
    data = load("dental").query("age < 14 or group == 'boys'")
    with pytest.warns(agcm.AGCMWarning, match="age = 15 for group 'boys'.* 13, 15 for group 'gi"):
        dental_model(data).fit(cov_struct="cs").estimate(at=[9, 13, 15])


@pytest.mark.parametrize("name", ["bodyweight", "chickweight"])
def test_percentages_of_the_first_weight_fall_back(name):
    data = load(name).rename(columns={"Rat": "Chick"})
    data["weight"] = 100 * data.weight / data.groupby("Chick").weight.transform("first")
    with pytest.warns(agcm.AGCMWarning, match="random_slope.*has no variance. Leave it out"):
        res = chick_model(data).fit()
    assert_same_fit(res, quiet_fit(data, cov_struct="random_slope", cov_type="robust"))
    with pytest.raises(agcm.DataError, match="has no variance"):
        chick_model(data, degree="saturated").fit()
    with quietly():
        many = agcm.fit_many("y ~ C(Diet)", data, ["weight"], subject="Chick", time="Time")
    assert_allclose(many.bse.iloc[0], res.bse)


def quiet_fit(data, **options):
    with quietly():
        return chick_model(data).fit(**options)
