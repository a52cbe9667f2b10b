import json

import numpy as np
import pandas as pd
import pytest
from numpy.polynomial import Polynomial
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats.multitest import multipletests

import agcm
from tests.helpers import ROOT, chick_model, dental_model, fev_model, load, random_study

EMMEANS = json.loads((ROOT / "tests/reference/multiplicity.json").read_text())
ESTIMATE_COLUMNS = ["estimate", "se", "df", "lower", "upper", "tvalue", "pvalue"]


@pytest.fixture(scope="module")
def chicks():
    return chick_model(degree="saturated").fit()


def test_each_question_is_that_function_of_the_polynomial():
    res = dental_model(degree={"girls": 1, "boys": 3}).fit()
    curve = Polynomial(res.theta.loc["group[boys]"])
    expected = {
        ("mean", 9.5): curve(9.5),
        ("slope", 9.5): curve.deriv()(9.5),
        ("change", (9, 13)): curve(13) - curve(9),
        ("auc", (9, 13)): curve.integ(lbnd=9)(13),
        ("auc", None): curve.integ(lbnd=8)(14),
    }
    for (what, at), value in expected.items():
        table = res.estimate(what, at)
        assert list(table.columns) == ["group", "time", *ESTIMATE_COLUMNS]
        assert table["estimate"][0] == pytest.approx(value, rel=1e-9)
        assert res.contrast(what, at)["estimate"].item() == pytest.approx(
            table["estimate"][1] - value
        )


def test_a_custom_profile_has_slopes_and_areas():
    res = dental_model(profile="np.log(age)").fit()
    a, b = res.theta.loc["group[boys]"]
    assert_allclose(res.estimate("slope")["estimate"][:4], b / res.model.times, rtol=1e-8)
    area = 6 * a + b * (14 * np.log(14) - 8 * np.log(8) - 6)
    assert res.estimate("auc")["estimate"][0] == pytest.approx(area, rel=1e-10)


def test_a_spline_that_spans_the_cubics_answers_as_they_do():
    spline, cubic = chick_model(profile="bs(Time, df=3)").fit(), chick_model(degree=3).fit()
    for what in ("mean", "slope", "change", "auc"):
        columns = ["estimate", "se", "df"]
        assert_allclose(spline.contrast(what)[columns], cubic.contrast(what)[columns], rtol=1e-6)
    assert_allclose(spline.anova(), cubic.anova(), rtol=1e-6)


def test_a_saturated_curve_exists_at_the_visits_only():
    res = dental_model(degree="saturated").fit()
    means = res.model.describe()["mean"]
    assert_allclose(res.estimate()["estimate"], means)
    assert res.estimate("auc")["estimate"][0] == pytest.approx(means["boys"] @ [1, 2, 2, 1])
    with pytest.raises(agcm.ModelError, match="no slope"):
        res.estimate("slope")
    with pytest.raises(agcm.ModelError, match="only at the visits"):
        res.estimate(at=9)


def test_covariates_are_averaged_over_subjects_unless_fixed():
    res, data = fev_model("FEV1 ~ ARMCD * FEV1_BL + SEX").fit(), load("fev").dropna()
    everyone = data.drop_duplicates("USUBJID").assign(ARMCD="TRT", VISITN=3)
    assert res.estimate(at=3)["estimate"][1] == pytest.approx(res.predict(everyone).mean())
    fixed = res.estimate(at=3, covariates={"FEV1_BL": 50})["estimate"][1]
    assert fixed == pytest.approx(res.predict(everyone.assign(FEV1_BL=50)).mean())
    with pytest.raises(agcm.ModelError, match="Did you mean 'FEV1_BL'"):
        res.estimate(covariates={"FEV_BL": 50})


def test_contrasts_are_later_minus_earlier_or_against_a_reference(chicks):
    def pairs(**options):
        return chicks.contrast(at=21, **options)[["group", "reference"]].to_numpy().tolist()

    assert pairs() == [[2, 1], [3, 1], [4, 1], [3, 2], [4, 2], [4, 3]]
    assert pairs(reference="3") == [[1, 3], [2, 3], [4, 3]]


@pytest.mark.parametrize(
    ("source", "options", "tolerance"),
    [
        ("tukey", {"adjust": "tukey"}, 1e-3),
        ("exact", {"adjust": "dunnett", "reference": 1}, 1e-3),
        ("mvt", {"adjust": "dunnett", "reference": 1}, 1e-2),  # Monte Carlo, on whole df
    ],
)
def test_tukey_and_dunnett_match_r(chicks, source, options, tolerance):
    keys = ["group", "reference", "time"]
    expected = pd.DataFrame(EMMEANS[source]).set_index(keys)
    table = chicks.contrast(at=[10, 21], **options).set_index(keys).loc[expected.index]
    for end in ("lower", "upper"):
        assert ((table[end] - expected[end]) / expected["se"]).abs().max() < tolerance
    assert_allclose(table["pvalue"], expected["pvalue"], atol=tolerance)


def test_tukey_and_dunnett_match_scipy_at_one_visit():
    data = random_study(np.random.default_rng(3), n=23, groups=5)
    res = agcm.AGCM.from_formula("y ~ group", data, degree="saturated").fit()
    samples = [own.to_numpy() for _, own in data[data.visit == 0].groupby("group")["y"]]
    tukey, table = stats.tukey_hsd(*samples), res.contrast(at=data.time[0], adjust="tukey")
    later = np.triu_indices(5, 1)[::-1]
    assert_allclose(table["pvalue"], tukey.pvalue[later], atol=1e-7)
    assert_allclose(table["lower"], tukey.confidence_interval().low[later], atol=1e-6)
    dunnett = stats.dunnett(*samples[1:], control=samples[0], random_state=1)
    table = res.contrast(at=data.time[0], adjust="dunnett", reference="g00")
    assert_allclose(table["pvalue"], dunnett.pvalue, atol=1e-3)  # SciPy's is by Monte Carlo


@pytest.mark.parametrize("adjust", ["bonferroni", "holm", "fdr_bh"])
def test_statsmodels_adjustments_apply_within_each_time(chicks, adjust):
    plain, table = chicks.contrast(), chicks.contrast(adjust=adjust)
    expected = plain.groupby("time")["pvalue"].transform(
        lambda p: multipletests(p, method=adjust)[1]
    )
    assert_allclose(table["pvalue"], expected)
    assert_allclose(table["lower"], chicks.contrast(alpha=0.05 / 6)["lower"])


def test_a_contrast_that_is_zero_by_construction_spoils_no_other():
    res = chick_model(degree={1: 0, 2: 0, 3: 1, 4: 1}).fit(cov_struct="ar1")
    table = res.contrast("slope", at=10, adjust="fdr_bh")
    assert table["pvalue"].isna().tolist() == [True] + [False] * 5
    assert table.loc[0, ["estimate", "se"]].tolist() == [0, 0]


def test_anova_tests_the_coefficients_that_each_row_is_about():
    res = fev_model("FEV1 ~ ARMCD + RACE").fit()
    table, names = res.anova(), res.params.index
    assert list(table.index) == ["equal curves", "parallel curves", "flat curves", "RACE"]
    hypotheses = {
        "parallel curves": "ARMCD[TRT]:VISITN = ARMCD[PBO]:VISITN",
        "RACE": np.eye(len(names))[names.str.startswith("RACE")],
    }
    for row, h in hypotheses.items():
        assert table.loc[row, "fvalue"] == pytest.approx(res.f_test(h).fvalue)


def test_anova_leaves_out_rows_with_nothing_to_test():
    assert list(dental_model(formula="distance ~ 1").fit().anova().index) == ["flat curves"]
    assert list(dental_model(degree=0).fit().anova().index) == ["equal curves"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"what": "slop"}, "Did you mean 'slope'"),
        ({"what": "change", "at": 9}, "two different times"),
        ({"reference": "boy"}, "Did you mean 'boys'"),
        ({"adjust": "dunnett"}, "reference="),
        ({"adjust": "tuky"}, "Did you mean 'tukey'"),
        ({"alpha": 95}, "between 0 and 1"),
    ],
)
def test_bad_questions_are_explained(options, message):
    with pytest.raises(agcm.ModelError, match=message):
        dental_model().fit().contrast(**options)
