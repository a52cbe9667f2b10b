"""Every R function that a formula may call: each argument acts as in R, or is refused."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import agcm
from agcm.design.formula.r_calls import R_NAMES, SIGNATURES
from tests.helpers import ROOT, dental_model, load, quietly, words

DATA = pd.read_csv(ROOT / "tests/reference/formulas.csv").assign(
    w=lambda d: d["dry.w"], k=lambda d: (d.t + d.id) % 3 + 1, flag=lambda d: d.w > 1.5
)
IN_R = json.loads((ROOT / "tests/reference/calls.json").read_text())
REFUSED = {
    "log(base=3, w)",
    "log(w, b=3)",
    "round(digits=1, w)",
    "pmax(w, 1.5, na.rm=TRUE)",
    "pmin(w, 1.5, na.rm=TRUE)",
    "I(w / max(w, 9))",
    "I(x / sum(x))",
    "I(x - mean(x))",
    "ifelse(no=0, w > 1.5, x)",
    "ifelse(w > 1.5, T > 2, F)",
    "scale(scale=FALSE, x, 3)",
    "scale(w, cent=1)",
    "poly(t, raw=TRUE, 2)",
    "poly(t, 2, simple=TRUE)",
    "poly(t, 2, coefs=NULL)",
    "poly(t, w, degree=2)",
    "ns(w, df=4, knots=1.5)",
    "ns(w, 4, Bound=c(0, 9))",
    "bs(w, 4, Boundary.knots=c(9, -1))",
    "bs(w, 4, Boundary.knots=c(1.2, 1.8))",
    "bs(w, 4, Bound=c(0, 9))",
    "0 + ns(w, 3, NULL, TRUE)",
    "0 + ns(w, 3, intercept=TRUE)",
    "bs(w, 4, warn.outside=FALSE)",
    "factor(levels=c(2, 1, 3), k)",
    'factor(k, c(1, 2, 3), c("a", "b", "b"))',
    'factor(k, labels=c("a", "b", "b"))',
    "factor(k, exclude=NULL)",
    "factor(k, ordered=TRUE)",
    "factor(k, nmax=9)",
    "relevel(factor(k), 2)",
    "as.numeric(factor(k))",
    "as.numeric(x=factor(k))",
    "C(factor(k), contr.SAS)",
    "C(factor(k), contr=contr.sum)",
    "C(object=factor(k), contr.sum)",
    "C(factor(k), sum)",
    "C(factor(k), contr.poly, 1)",
    "C(factor(k), contr.poly, how.many=1)",
    "C(factor(k), contr.treatment, base=2)",
}


def fit(right, data=DATA, **options):
    return agcm.AGCM.from_formula(f"yield ~ {right}", data, time="t", **options).fit("ml")


@pytest.mark.parametrize("term", IN_R)
def test_a_term_has_rs_columns_or_is_refused(term):
    if term in REFUSED:
        with pytest.raises(agcm.ModelError):
            fit(f"{term} + (1 | id)")
    else:
        with quietly():
            res = fit(f"{term} + (1 | id)")
        assert_allclose(IN_R[term] @ res.params.to_numpy(), res.fittedvalues[::13], rtol=1e-6)


@pytest.mark.parametrize("name", R_NAMES)
def test_r_was_asked_about_every_function_and_argument(name):
    def in_r(word):
        return word.replace("boundary_", "Boundary.").replace("as_", "as.")

    calls = [term for term in IN_R if re.search(rf"\b{in_r(name)}\(", term) and term not in REFUSED]
    assert calls
    for argument in SIGNATURES.get(name, "").replace("*", "").split():
        assert any(f"{in_r(argument)}=" in call for call in calls), argument


@pytest.mark.parametrize("arguments", ["8, FALSE", "center=8, scale=F", "8, scale=1"])
@pytest.mark.parametrize("bar", ["", "+ (1 | subject)"])
def test_scale_centres_where_it_is_told(arguments, bar):
    res = dental_model(formula=f"distance ~ group * scale(age, {arguments}) {bar}").fit("reml")
    if bar:
        assert res.params["Intercept"] == pytest.approx(22.616, abs=5e-4)
    assert res.params["Intercept"] == pytest.approx(res.estimate(at=8).estimate[0])


def test_a_plain_scale_without_bars_stays_patsys():
    assert_allclose(
        fit("t + scale(x)", subject="id").params, fit("t + standardize(x)", subject="id").params
    )


@pytest.mark.parametrize("bar", ["", "+ (1 | id)"])
@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("ifelse(said, x, 0)", "'said' holds text, such as 'FALSE'"),
        ("np.where(sex, x, 0)", "holds text"),
        ("I(said.astype(bool))", "holds text"),
        ("I(np.logical_and(said, t > 2))", "holds text"),
        ('I(dose == "5")', "false in every row.* 'dose' has 1, "),
        ("I(arm != 1)", "true in every row"),
        ('I(flag == "TRUE")', "false in every row"),
        ("I(t > 99)", "false in every row"),
        ('I((arm == "b") | (arm == "B"))', "arm == 'B'.* is false"),
        ("I(x * dose.isin([7]))", "false in every row"),
        ("I((t > 4) & (t < 2))", "false in every row"),
    ],
)
def test_a_condition_that_cannot_be_meant_is_refused(term, message, bar):
    data = DATA.assign(said=DATA.flag.map({True: "TRUE", False: "FALSE"}))
    with pytest.raises(agcm.ModelError, match=message):
        fit(f"arm + {term} {bar}", data, subject="id")


def test_conditions_are_checked_in_profiles_and_random_effects_but_may_guard_a_response():
    for options in ({"profile": "age + I(age > 99)"}, {"random": "I(age > 99)"}):
        with pytest.raises(agcm.ModelError, match="false in every row"):
            dental_model(**options)
    guarded = dental_model(formula="ifelse(distance < 0, 0, distance) ~ group").fit()
    assert_allclose(guarded.params, dental_model().fit().params)


def test_a_logical_column_of_a_file_is_a_condition(tmp_path):
    DATA.assign(flag=DATA.flag.map({True: "TRUE", False: "FALSE"})).to_csv(tmp_path / "a.csv")
    res = fit("ifelse(flag, x, 0) + (1 | id)", agcm.read_table(tmp_path / "a.csv"))
    assert_allclose(res.params, fit("I(x * (w > 1.5)) + (1 | id)").params)


PIGS = load("dietox").assign(w0=lambda d: d.groupby("Pig").Weight.transform("first"))


def pigs(formula, data=PIGS):
    with quietly():  # the first weight less itself has no variance
        return agcm.AGCM.from_formula(formula, data, time="Time").fit()


@pytest.mark.parametrize(
    "right",
    [
        "Evit * Time + offset(w0) + (Time | Pig)",
        "offset(w0) + Evit * Time + (Time | Pig)",
        "offset(w0 / 2 + 1) + Evit * Time + (Time | Pig) + offset(object=w0 / 2 - 1)",
    ],
)
def test_an_offset_is_known_and_predictions_have_it(right):
    res, less = pigs(f"Weight ~ {right}"), pigs("I(Weight - w0) ~ Evit * Time + (Time | Pig)")
    assert res.llf_reml == pytest.approx(-2159.712, abs=1e-3)  # lmer's
    assert_allclose(res.fittedvalues, less.fittedvalues + PIGS.w0)
    assert_allclose(res.resid, PIGS.Weight - res.fittedvalues, atol=1e-9)
    new = PIGS.head(5).assign(w0=40.0, Weight=[40, 45, 50, np.nan, np.nan])
    for level in ("population", "subject"):
        ours, theirs = (r.get_prediction(new, level=level).summary_frame() for r in (res, less))
        assert_allclose(ours, theirs + 40 * (theirs.columns != "mean_se"), rtol=1e-6)
    assert_allclose(res.forecast(new), less.forecast(new).add([40, 0, 40, 40]), rtol=1e-6)
    with quietly():
        assert_allclose(res.simulate(1).Weight, less.simulate(1).iloc[:, -1] + PIGS.w0, rtol=1e-6)
    assert "predictions add it" in words(res.summary())


def test_each_of_many_outcomes_has_the_offset():
    data = load("dental").assign(z=lambda d: d.index % 3)
    many = agcm.fit_many("y ~ group + offset(z)", data, ["distance"], time="age")
    assert_allclose(many.params.iloc[0], dental_model(data, "I(distance - z) ~ group").fit().params)


@pytest.mark.parametrize("right", ["Evit * offset(w0)", "(Time + offset(w0))", "Time - offset(w0)"])
def test_an_offset_is_a_term_by_itself(right):
    with pytest.raises(agcm.ModelError, match=r"by itself|would be lost"):
        pigs(f"Weight ~ {right} + (1 | Pig)")


def test_a_binary_response_is_said_to_be_taken_as_normal():
    data = load("dental").assign(big=lambda d: 1 * (d.distance > 24))
    with pytest.warns(agcm.AGCMWarning, match="takes a response as normal"):
        dental_model(data, "big ~ group")
    with pytest.warns(agcm.AGCMWarning, match=r"\('big'\).* takes a response as normal"):
        agcm.fit_many("y ~ group", data, ["distance", "big"], time="age")
    with pytest.raises(agcm.ModelError, match="one response, as normal"):
        dental_model(data, "cbind(big, 1 - big) ~ group")


@pytest.mark.parametrize(
    ("right", "is_rs"),
    [
        ("t + (poly(t, 2) || id)", False),
        ("t + x:poly(t, 2) + (1 | id)", False),
        ("poly(t, 2) + (poly(t, 2) | id)", True),
    ],
)
def test_poly_is_claimed_for_r_only_where_its_centre_does_not_matter(right, is_rs):
    def summary(response):
        with quietly():
            return words(
                agcm.AGCM.from_formula(f"{response} ~ {right}", DATA, time="t").fit().summary()
            )

    claim = re.compile(r"as R would write it: [^.]*poly")
    assert claim.search(summary("yield"))
    assert bool(claim.search(summary("gappy"))) == is_rs


def test_an_empty_cell_of_a_factorial_loses_only_what_needs_it():
    data = DATA[(DATA.region != "west") | (DATA.sex == "m")]
    model = agcm.AGCM.from_formula(
        "yield ~ region * sex * t + (t | id)", data, time="t", group="region"
    )
    with pytest.warns(agcm.AGCMWarning, match=r"No row has region:sex = \('west', 'f'\)"):
        res = model.fit()
    assert res.llf_reml == pytest.approx(-503.27266, abs=1e-4)  # lmer's
    with pytest.raises(agcm.ModelError, match="pass group='region:sex'"):
        fit("region * sex", data, subject="id", group="region")
    with quietly():
        written, by_groups = (
            fit(right, data, subject="id", group="region:sex").estimate(at=3, of="region", by="sex")
            for right in ("region * sex * t", "region * sex")
        )
    assert written.estimate.isna().tolist() == [False, False, True, False, False, False]
    assert_allclose(written[["estimate", "se"]], by_groups[["estimate", "se"]], rtol=1e-5)


def test_a_copy_of_a_factor_is_no_empty_cell():
    with quietly(), pytest.raises(agcm.ModelError, match="aliased"):
        fit("arm * copy * t + (1 | id)", DATA.assign(copy=DATA.arm))


@pytest.mark.parametrize(
    "spelling", ["I(x-2):C(sex)", "sex:I(x - 2)", "factor(sex) : I(x-2)", "`sex`:I( x - 2 )"]
)
def test_every_argument_takes_the_same_spellings_of_a_term(spelling):
    def model(**options):
        return agcm.AGCM.from_formula(
            "yield ~ C(arm) + sex * I(x - 2)", DATA, time="t", subject="id", **options
        )

    assert len(model(covariate_degree={spelling: 0}).exog_names) == len(model().exog_names) - 1
    both = model(curve="exponential", acts_on={spelling: "rate", "C(arm)": "rate"})
    assert len(both.exog_names) == len(model(curve="exponential").exog_names) - 2
    res = model(group="factor(arm)").fit()
    assert len(res.estimate(at=1, of="C(sex)", by="factor(arm)")) == 4


def test_a_level_of_clusters_needs_an_effect():
    with pytest.raises(agcm.ModelError, match="each level needs an effect"):
        fit("arm", subject="id", cluster="block", cluster_random={"block": None})


def test_text_that_names_wells_is_no_number():
    data = DATA.assign(well=DATA.dose.map({1: "1E1", 2: "1E2", 3: "2E1"}))
    assert "well[T.1E2]" in fit("arm + well + (1 | id)", data, group="arm").params


def test_tukey_counts_only_the_levels_that_can_be_compared():
    data = PIGS[(PIGS.Time > 1) & ((PIGS.Evit != "Evit200") | (PIGS.Cu != "Cu175"))]
    model = agcm.AGCM.from_formula(
        "Weight ~ Evit * Cu * Time + (Time | Pig)", data, time="Time", group="Evit"
    )
    with quietly():
        table = model.fit(cov_type="satterthwaite").contrast(at=12, by="Cu", adjust="tukey")
    known = table[table.Cu == "Cu175"].pvalue.dropna()
    assert known.tolist() == pytest.approx([0.2907], abs=1e-4)  # emmeans's


def test_missed_visits_are_imputed_with_their_offset():
    data = load("dental_missing").dropna().assign(z=lambda d: d.groupby("subject").ngroup() % 4)
    ours, less = (
        dental_model(data, f"{formula}, degree='saturated'").fit().impute()
        for formula in ("distance ~ group + offset(z)", "I(distance - z) ~ group")
    )
    assert_allclose(ours.contrast().estimate, less.contrast().estimate)
    filled = ours.data
    assert filled.imputed.sum() == 9
    assert_allclose(filled.distance - filled.z, less.data["I(distance - z)"])


def test_an_offset_that_varies_is_unknown_at_a_missed_visit():
    data = load("dental_missing").dropna().assign(z=lambda d: d.index % 3)
    res = dental_model(data, "distance ~ group + offset(z)").fit()
    with pytest.raises(agcm.DataError, match="'z' is unknown at some visits"):
        res.impute()


def test_a_row_that_lacks_its_offset_is_not_lost_silently():
    data = load("dental").assign(z=lambda d: np.where(d.index == 5, np.nan, 1.0))
    with pytest.warns(agcm.AGCMWarning, match="1 row with a response left out, because 'z' is"):
        dental_model(data, "distance ~ group + offset(z)")


def test_a_column_that_is_blank_by_design_can_be_filled_in():
    data = load("dental").assign(dose=lambda d: (d.index // 4 % 3 + 0.5).where(d.group == "boys"))
    formula = 'distance ~ ifelse(group == "girls", 0, dose)'
    with quietly(), pytest.raises(agcm.ModelError, match=r"blank by design, as with fillna\(0\)"):
        dental_model(data, formula)
    assert dental_model(data.fillna(0), formula).fit().nobs == 108
