"""What an error or a warning advises can be done, and does better."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import agcm
from tests.helpers import load, quietly, words

DENTAL = load("dental")
NOISE = np.random.default_rng(0).normal(size=(4, len(DENTAL)))
EYES = pd.concat(
    [
        DENTAL.assign(eye=eye, distance=DENTAL.distance + level[DENTAL.index // 4] + error)
        for eye, level, error in zip("LR", NOISE[:2], NOISE[2:], strict=True)
    ],
    ignore_index=True,
)


def model(right, data=DENTAL, **options):
    return agcm.AGCM.from_formula(f"distance ~ {right}", data, time="age", **options)


def test_fits_with_other_subjects_compare_once_they_have_the_same():
    with quietly():
        full = model("age + (1 | subject/eye)", EYES).fit()
        pooled = model("age + (1 | subject)", EYES, replicates="independent").fit()
        with pytest.raises(agcm.ModelError, match=r"subject=\['subject', 'eye'\]"):
            full.compare_lr_test(pooled)
        advised = model("age + (1 | subject)", EYES, subject=["subject", "eye"]).fit()
        assert full.compare_lr_test(advised).statistic == pytest.approx(2 * (full.llf - pooled.llf))


def test_a_curved_mean_in_few_clusters_is_not_sent_to_robust_errors():
    data = load("oxboys").assign(site=lambda d: d.Subject % 3)
    data["height"] += 9 * data.site

    def fit(terms):
        formula = f"height ~ poly(age, 2) + ({terms} | Subject) + (1 | site)"
        return agcm.AGCM.from_formula(formula, data, time="age").fit()

    with pytest.warns(agcm.AGCMWarning, match="too few clusters.* add that term to the random"):
        fit("age")
    assert "too small" not in words(fit("poly(age, 2)").summary())


@pytest.mark.parametrize("shift", [0, 0.01])
@pytest.mark.parametrize("units", ["subject:visit", "visit:subject"])
def test_a_bar_on_the_visits_labels_means_replicates(units, shift):
    data = EYES.assign(visit="V" + EYES.age.astype(str), age=EYES.age + shift * (EYES.index % 108))
    with quietly():
        by_label, by_time = (
            model(f"age + (1 | subject) + (1 | {each})", data).fit()
            for each in (units, "subject:age")
        )
    assert by_label.llf_reml == pytest.approx(by_time.llf_reml)


def test_a_nonlinear_curve_takes_subjects_in_clusters_of_their_own():
    soy = load("soybean").assign(field=lambda d: d.Plot.str[:4].where(d.Variety == "P"))
    options = {"subject": "Plot", "time": "Time", "curve": "logistic", "cluster": "field"}
    with pytest.warns(agcm.AGCMWarning, match="give each one a label of its own"):
        agcm.AGCM.from_formula("weight ~ 1", soy, **options)
    labelled = soy.assign(field=soy.field.fillna(soy.Plot))
    assert (
        agcm.AGCM.from_formula("weight ~ 1", labelled, **options).describe()["count"].sum() == 412
    )


def test_a_forecast_between_visits_names_a_structure_that_suits_random_effects():
    rows = {"subject": "new", "age": [8, 9], "distance": [22, None]}
    lines = model("age + (1 | subject)")
    with quietly():
        with pytest.raises(agcm.ModelError, match=r"fit with cov_struct='exp'\.$"):
            lines.fit(cov_struct="ar1").forecast(rows)
        assert lines.fit(cov_struct="exp").forecast(rows).notna().all(axis=None)


def test_time_does_not_explain_a_subjects_constant():
    data = DENTAL.assign(z=NOISE[0], x=3 + NOISE[1][DENTAL.index // 4] / 7).drop(index=[3, 9, 50])
    assert len(model("group + age + I(z / x) + (1 | subject)", data).fit().contrast(at=8)) == 1


@pytest.mark.parametrize("left", ["body.wt", "log(body.wt)"])
def test_many_outcomes_take_a_name_with_a_dot(left):
    data = DENTAL.assign(part="jaw", **{"body.wt": DENTAL.distance})
    many = agcm.fit_many(f"{left} ~ group", data, "part", time="age")
    one = agcm.AGCM.from_formula(f"{left} ~ group", data, time="age").fit()
    assert_allclose(many.params.iloc[0], one.params)


def test_plots_harvested_once_have_no_permutation_test_of_parallel_curves():
    data = DENTAL.assign(subject=DENTAL.index)
    with quietly():
        res = model("group", data).fit()
    with pytest.warns(agcm.AGCMWarning, match="no permutation test of parallel curves"):
        assert res.permutation_test(reps=99, rng=0).index.tolist() == ["equal curves"]


def test_a_variance_may_follow_a_column_named_profile():
    named = model("age", DENTAL.assign(profile=DENTAL.group), variance="profile")
    expected = model("age", variance="group").fit(cov_struct="cs").llf
    assert named.fit(cov_struct="cs").llf == pytest.approx(expected)


def test_with_bars_a_formula_of_visits_gets_no_line_and_no_warning_of_one():
    data = DENTAL.assign(visit="V" + DENTAL.age.astype(str))
    assert len(model("visit + (1 | subject)", data, visit="visit").exog_names) == 4
