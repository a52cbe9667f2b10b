"""The default for few subjects with complete data, and random effects that omit a term."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import agcm
from agcm import AGCMWarning
from agcm.errors import held_warnings
from agcm.fitting.checks.omitted_terms import _excess
from tests.helpers import load, words

RATS = load("bodyweight")
VISITS = np.arange(8.0)


def rats(data=RATS, **options):
    return agcm.AGCM.from_formula("weight ~ C(Diet)", data, subject="Rat", time="Time", **options)


def lines(n, seed=0):
    plan = agcm.Scenario({"a": [1, 1], "b": [1, 1]}, VISITS, 4 + np.eye(8))
    return plan.sample(n, seed)


def cautions(model, **options):
    with held_warnings() as given:
        model.fit(**options)
    return " ".join(map(str, given))


def test_complete_rats_fall_back_as_they_do_without_one_row():
    for data in (RATS, RATS.iloc[1:]):
        with pytest.warns(AGCMWarning, match="random_slope.*11 visits, but only 16 subjects"):
            res = rats(data).fit()
        assert_allclose(res.params, rats(data, random=1).fit().params, rtol=1e-6)
    with pytest.warns(AGCMWarning, match="random_slope"):
        assert rats(degree=2).fit().cov_type == "robust"


def test_the_papers_answers_stay_those_of_two_stage():
    with held_warnings():
        default, papers = rats().fit(), rats().fit("two-stage")
        assert rats().fit(cov_struct="us").method == "two-stage"
        assert rats().aic_table([1]).iloc[0]["aic_rmss"] == pytest.approx(papers.aic_rmss)
    question = [[1, -1, 0]], [[0, 1]]
    assert_frame_equal(default.mv_test(*question).table, papers.mv_test(*question).table)


def test_a_screen_falls_back_as_its_single_fits_do():
    with held_warnings():
        many = agcm.fit_many("y ~ C(Diet)", RATS, ["weight"], subject="Rat", time="Time")
        assert_allclose(many.bse.iloc[0], rats().fit().bse)


@pytest.mark.parametrize(("n", "method"), [(6, "reml"), (7, "ols"), (12, "ols"), (13, "two-stage")])
def test_the_limits_are_a_half_and_a_quarter(n, method):
    """s = 6 / (2n − 2)."""
    model = agcm.AGCM.from_formula("y ~ group", lines(n))
    with held_warnings() as given:
        assert model.fit().method == method
    assert bool(given) == (method == "reml")
    assert method == "reml" or not cautions(model, method="two-stage")


@pytest.mark.slow
def test_a_bare_fit_never_keeps_a_distant_curve_of_the_papers_estimator():
    found, lags = 0, np.abs(np.arange(11)[:, None] - np.arange(11))
    plan = agcm.Scenario({"a": [0, 1], "b": [0, 1]}, range(11), 0.8**lags)
    for seed in range(150):
        model = agcm.AGCM.from_formula("y ~ group", plan.sample(10, seed))
        with held_warnings():
            is_reported = "Distant curve" in model.fit("two-stage").summary().as_text()
        if is_reported:
            assert "may be far off" in cautions(model, method="two-stage")
            assert model.fit().method == "ols"
        found += is_reported
    assert found


def notes(model):
    with held_warnings():
        return words(model.fit().summary())


@pytest.mark.parametrize(
    ("random", "degree", "term"), [(0, 1, "slope"), (2, 3, "cubic term"), ("0 + Time", 1, "level")]
)
def test_random_effects_that_omit_a_term_get_robust_errors(random, degree, term):
    model = agcm.AGCM.from_formula(
        "weight ~ C(Diet)", load("chickweight"), subject="Chick", time="Time", degree=degree,
        random=random,
    )  # fmt: skip
    assert f"errors were chosen, because the subjects differ in the {term}" in notes(model)
    assert "differ in the" not in cautions(model) + cautions(model, cov_type="robust")
    warned = cautions(model, method="reml")
    assert f"differ in the {term}" in warned and "cov_type='robust'" in warned
    with held_warnings():
        assert_frame_equal(
            model.fit().summary_frame(), model.fit(cov_type="robust").summary_frame()
        )


def test_random_effects_that_suffice_seldom_get_robust_errors():
    models = (agcm.AGCM.from_formula("y ~ group", lines(12, s), random=0) for s in range(60))
    assert sum("differ in the" in cautions(model, method="reml") for model in models) <= 2


@pytest.mark.parametrize("unit", ["cluster", "subject"])
def test_slopes_are_laid_at_the_level_where_they_differ(unit):
    data = lines(60).assign(cluster=lambda data: data.subject.factorize()[0] // 5)
    codes = data[unit].factorize()[0]
    data["y"] += np.random.default_rng(1).normal(size=120)[codes] * data.time

    def blamed(random, cluster_random):
        options = {"random": random, "cluster": "cluster", "cluster_random": cluster_random}
        text = notes(agcm.AGCM.from_formula("y ~ group", data, **options))
        return [name for name in ("cluster", "subject") if f"the {name}s differ" in text]

    assert blamed(1, 0) == (["cluster"] if unit == "cluster" else [])
    assert blamed(0, 1) == (["subject"] if unit == "subject" else [])


def test_sites_that_differ_in_the_effect_of_treatment_get_robust_errors():
    data = lines(60).assign(site=lambda data: data.subject.factorize()[0] % 10)
    data["y"] += 4 * np.random.default_rng(0).normal(size=10)[data.site] * (data.group == "b")
    for cluster_random, is_omitted in [(0, True), ("group", False)]:
        options = {"random": 0, "cluster": "site", "cluster_random": cluster_random}
        text = notes(agcm.AGCM.from_formula("y ~ group", data, **options))
        assert ("clusters differ in the effect of group" in text) == is_omitted


@pytest.mark.parametrize(("spread", "is_found"), [(4.2, False), (4.8, True)])
def test_the_scores_allow_for_the_means_that_were_fitted(spread, is_found):
    """Twelve subjects in six groups leave six degrees of freedom, so χ² at 1% / 2 is 18.5."""
    information = np.ones(12)
    scores = np.sqrt(spread / 3) * (-1.0) ** np.arange(12)  # Σs² is 16.8 or 19.2
    products = np.zeros((12, 3, 3))
    products[:, 0, 0] = products[:, 1, 1] = information
    products[:, 1, 2] = products[:, 2, 1] = scores
    assert _excess(products, ["level", "slope"], 6) == ("slope" if is_found else None)
