"""of, by, margins, scale, alternatives, families and type III tests."""

import json

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import agcm
from tests.helpers import ROOT, chick_model, dental_model, fev_model, load, quietly

FEV = load("fev").dropna()


@pytest.fixture(scope="module")
def crossed():
    return fev_model("FEV1 ~ ARMCD * SEX + ARMCD * RACE + np.log(FEV1_BL)", FEV).fit()


@pytest.mark.parametrize("margins", ["subjects", "observed", "equal"])
@pytest.mark.parametrize(
    ("of", "by"), [("SEX", []), ("RACE", ["ARMCD"]), ("ARMCD", ["SEX", "RACE"])]
)
def test_a_cells_mean_is_an_average_of_predictions(crossed, margins, of, by):
    people = FEV.drop_duplicates("USUBJID" if margins == "subjects" else None)
    if margins == "equal":
        people = FEV.drop_duplicates(["ARMCD", "SEX", "RACE"])
    if margins != "subjects":
        people = people.assign(FEV1_BL=FEV.FEV1_BL.mean())
    table = crossed.estimate(at=3, of=of, by=by, margins=margins)
    assert list(table.columns[9:]) == by
    for _, row in table.iterrows():
        cell = people.assign(VISITN=3, **{of: row["group"]}, **row[by])
        assert row["estimate"] == pytest.approx(crossed.predict(cell).mean())


def test_which_factor_forms_the_groups_changes_no_answer():
    fits = [
        fev_model("FEV1 ~ ARMCD * SEX", group=group).fit()
        for group in ("ARMCD", "SEX", "ARMCD:SEX")
    ]
    for margins in ("subjects", "equal", "observed"):
        first, *others = (res.contrast(of="SEX", margins=margins).iloc[:, 2:] for res in fits)
        assert_allclose(others, [first] * 2, rtol=1e-6)
    first, *others = (res.anova(typ=3).sort_index() for res in fits)
    assert_allclose(others, [first] * 2, rtol=1e-6)


def test_a_missing_combination_has_no_mean():
    data = FEV.query("ARMCD == 'PBO' or RACE != 'White'")
    res = fev_model("FEV1 ~ ARMCD * RACE", data, group="ARMCD:RACE", degree=0).fit()
    with pytest.warns(agcm.AGCMWarning, match="no data"):
        assert list(res.estimate(at=1, of="ARMCD", margins="equal").estimate.isna()) == [
            False,
            True,
        ]
    with quietly():
        assert res.anova(typ=3).dropna().df_num.to_dict() == {"ARMCD:RACE": 1}


@pytest.mark.parametrize(
    "right", ["{0} * {1} * VISITN", "{0} + {0}:VISITN", "{0} + {0}:{1} + VISITN * FEV1_BL"]
)
def test_type_three_is_statsmodels_under_sum_coding(right):
    res = fev_model("FEV1 ~ " + right.format("ARMCD", "RACE"), FEV, group="ARMCD").fit(
        cov_struct="ind"
    )
    ols = smf.ols("FEV1 ~ " + right.format("C(ARMCD, Sum)", "C(RACE, Sum)"), FEV).fit()
    expected = sm.stats.anova_lm(ols, typ=3).iloc[1:-1]
    expected.index = expected.index.str.replace(r"C\((\w+), Sum\)", r"\1", regex=True)
    assert_allclose(
        res.anova(typ=3).loc[expected.index, ["fvalue", "df_num"]], expected[["F", "df"]]
    )


def test_changes_and_averages_over_several_times(crossed):
    means = crossed.estimate().estimate.to_numpy().reshape(2, 4)
    changes = crossed.estimate("change", [1, 3, 4])
    assert_allclose(changes.estimate, (means[:, 2:] - means[:, :1]).ravel())
    assert list(changes.time) == [3, 4, 3, 4]
    assert_allclose(crossed.estimate("average").estimate, means.mean(axis=1))


@pytest.mark.parametrize("log", ["np.log", "np.log2", "np.log10"])
def test_ratios_and_their_margins_do_not_depend_on_the_logarithm(log):
    res, natural = (dental_model(formula=f"{f}(distance) ~ group").fit() for f in (log, "np.log"))
    table = res.contrast(scale="response", alternative="equivalence", margin=1.25)
    plain = natural.contrast(alternative="equivalence", margin=(-np.log(1.25), np.log(1.25)))
    assert_allclose(
        table[["estimate", "lower", "upper"]],
        np.exp(natural.contrast(alpha=0.1).iloc[:, [3, 6, 7]]),
    )
    assert_allclose(table[["se", "pvalue"]], np.c_[plain.se * table.estimate, plain.pvalue])


@pytest.mark.parametrize(("alternative", "end"), [("greater", "lower"), ("less", "upper")])
@pytest.mark.parametrize("adjust", [None, "dunnett", "tukey", "sidak"])
def test_a_test_against_the_end_of_its_interval_has_p_of_alpha(alternative, end, adjust):
    res, options = (
        chick_model(degree="saturated").fit(),
        {"alternative": alternative, "adjust": adjust},
    )
    row = res.contrast(at=21, reference=1, **options).iloc[0]
    assert np.isinf(row[["lower", "upper"]].drop(end).item())
    assert res.contrast(at=21, reference=1, margin=row[end], **options).pvalue[0] == pytest.approx(
        0.05
    )


ONE_SIDED = json.loads((ROOT / "tests/reference/families.json").read_text())


@pytest.mark.parametrize("case", ONE_SIDED, ids=lambda case: str(case["arguments"]))
def test_one_sided_and_pooled_families_match_emmeans(case):
    table = chick_model(degree="saturated").fit().contrast(**case["arguments"])
    table = table.sort_values(["time", "reference", "group"])
    assert_allclose(table.pvalue, case["pvalue"], rtol=0.02, atol=1e-3)
    end = "upper" if case["arguments"].get("alternative") == "less" else "lower"
    assert_allclose(abs(table[end] - table.estimate) / table.se, case["critical"], rtol=0.01)


@pytest.mark.parametrize(
    ("formula", "call", "message"),
    [
        ("distance ~ group", {"scale": "response"}, "need a logarithm"),
        ("np.sqrt(distance) ~ group", {"scale": "response"}, "need a logarithm"),
        ("I(1 / distance) ~ group", {"scale": "response", "what": "auc"}, "cannot undo"),
        ("np.log(distance) ~ group", {"scale": "response", "margin": -1}, "is a ratio"),
        ("distance ~ group * C(age)", {"what": "slope"}, "no slope"),
        ("distance ~ group", {"alternative": "equivalence"}, "needs a number or a pair"),
        ("distance ~ group", {"family": "all"}, "needs an adjustment"),
        ("distance ~ group", {"by": "group"}, "cannot be compared and be in by"),
        ("distance ~ group", {"by": "age"}, "Choose times with at="),
        ("distance ~ group", {"at": np.linspace(8, 14, 600_000)}, "the limits are"),
    ],
)
def test_a_question_without_an_answer_is_refused(formula, call, message):
    with pytest.raises(agcm.ModelError, match=message):
        dental_model(formula=formula).fit().contrast(**call)


def test_an_adjustment_of_one_comparison_warns_and_of_all_rows_does_not():
    res = dental_model().fit()
    with pytest.warns(agcm.AGCMWarning, match="family='all'"):
        res.contrast(adjust="holm")
    assert_allclose(
        res.contrast(adjust="bonferroni", family="all").pvalue, 4 * res.contrast().pvalue
    )
