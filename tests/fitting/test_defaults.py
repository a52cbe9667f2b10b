"""Conditional standard errors, and the rules that choose a structure and a type."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.regression.linear_model import OLS

import agcm
from agcm.engine.vcov.asymptotic import Asymptotic
from agcm.engine.vcov.conditional import Conditional
from agcm.engine.vcov.registry import COV_TYPES
from tests.helpers import (
    as_named,
    chick_model,
    dense,
    dental_model,
    load,
    quietly,
    random_study,
    words,
)


def study(n, p=6, seed=0, **options):
    """Two groups, with one value missing."""
    return random_study(np.random.default_rng(seed), n, p, 2, **options).iloc[:-1]


def flat(data):
    """Without the groups' curves, so that any model's mean is right."""
    return data.assign(y=data.y - data.groupby(["group", "visit"]).y.transform("mean"))


def model_of(data, degree=1, formula="y ~ group"):
    return agcm.AGCM.from_formula(formula, data, degree=degree)


@pytest.mark.parametrize("degree", [0, 1, 2, "saturated"])
@pytest.mark.parametrize("formula", ["y ~ group", "y ~ group + x"])
@as_named
def test_on_complete_data_conditional_is_rao_khatri(formula, degree):
    model = model_of(random_study(np.random.default_rng(1), 21), degree, formula)
    exact, general = model.fit("two-stage"), model.fit(cov_type="conditional")
    assert (exact.cov_type, general.method) == ("rao-khatri", "reml")
    assert_allclose(general.summary_frame(), exact.summary_frame(), rtol=1e-6)
    assert_allclose(general.anova(), exact.anova(), rtol=1e-6)


@pytest.mark.parametrize("residue", [0, 1e-9, 1e-6])
def test_a_variance_of_zero_counts_the_same_however_near_the_search_came(residue):
    data = study(20, gaps=0.1)
    data = data.assign(y=data.y - 0.9 * data.groupby("subject").y.transform("mean"))
    options = {"cov_struct": "ar1", "cov_type": "conditional"}
    with quietly():
        fit = agcm.AGCM.from_formula("y ~ group", data, random=0).fit(**options)._fit
    found = fit.estimate
    params = np.append(found.deviance.params[:-1], residue)
    near = Conditional(replace(found, deviance=found.deviance.likelihood.at(params)))
    assert found.has_zero_variance
    assert_allclose(*map(np.linalg.eigvalsh, [near.cov, fit.distribution.cov]), rtol=1e-6)


def test_with_gaps_it_equals_the_dense_formula():
    data = study(18, 4, gaps=0.1)
    res = model_of(data).fit(cov_type="conditional")
    D, y, subject, V = dense(res, data)
    W, visit = np.linalg.inv(V), data.visit.to_numpy()
    D = D @ (root := np.linalg.cholesky(np.linalg.inv(D.T @ W @ D)))
    M, same = W - W @ D @ D.T @ W, np.equal.outer(subject, subject)
    halves = [np.outer(visit == s, visit == t) for s, t in zip(*np.tril_indices(4), strict=True)]
    S = np.array([(half | half.T) * same for half in halves], float)
    expected = np.einsum("aij,bji->ab", M @ S, M @ S) / 2
    observed = (S @ M @ y) @ M @ (S @ M @ y).T - expected
    A = np.einsum("ab,aik,bil->kl", np.linalg.inv(expected), S @ W @ D, M @ S @ W @ D)
    u, (values, vectors) = S @ M @ y @ W @ D, np.linalg.eigh(np.eye(4) - A)
    half = root @ (vectors / np.sqrt(values)) @ vectors.T
    cov = half @ (np.eye(4) + u.T @ np.linalg.solve(observed, u)) @ half.T
    assert_allclose(res.cov_params(), cov, rtol=1e-6)


@pytest.mark.parametrize(
    ("n", "degree", "structure", "kind", "reason"),
    [
        (44, 1, "us", "kenward-roger", "as in R"),  # s = 4 / 41.8
        (42, 1, "us", "conditional", "For R's numbers, use method='reml'"),
        (11, 1, "us", "conditional", "6 visits, but only 11 subjects"),
        (10, 1, "random_slope", "kenward-roger", "too few subjects"),  # s = 4 / 7.8
        (10, "saturated", "us", "kenward-roger", "as in R"),
        (7, 2, "random_slope", "robust", "only an intercept and a slope"),
        (
            7,
            {"g00": 1, "g01": "saturated"},
            "random_slope",
            "robust",
            "For lmerTest's numbers",
        ),
    ],
)
def test_the_choice_follows_the_share_of_degrees_of_freedom(n, degree, structure, kind, reason):
    with quietly():
        res = model_of(flat(study(n)), degree).fit()
        assert reason in words(res.summary())
    assert (res.cov_struct, res.cov_type) == (structure, kind)


def test_each_stratum_must_have_enough_subjects():
    model = model_of(flat(study(60)))
    assert model.fit().cov_type == "kenward-roger"
    assert model.fit(cov_by_group=True).cov_type == "conditional"


def test_a_mean_made_of_covariates_that_follow_time_omits_nothing():
    res = model_of(study(20), 0, "y ~ group * C(visit)").fit()
    assert (res.cov_struct, res.cov_type) == ("us", "kenward-roger")


@pytest.mark.parametrize(
    ("n", "degree", "options", "fitted", "advice"),
    [
        (20, 1, {"method": "reml"}, "us kenward-roger", "cov_type='conditional'"),
        (20, 1, {"cov_struct": "us"}, "us kenward-roger", "cov_type='conditional'"),
        (20, 1, {"cov_type": "robust"}, "us robust", "cov_type='conditional'"),
        (10, 1, {"cov_type": "conditional"}, "us conditional", "cov_struct='random_slope'"),
        (20, 2, {"cov_struct": "random_slope"}, "random_slope kenward-roger", "'robust'"),
    ],
)
def test_a_named_choice_is_kept_and_a_warning_names_the_better(n, degree, options, fitted, advice):
    with pytest.warns(agcm.AGCMWarning) as cautions:
        res = model_of(study(n), degree).fit(**options)
    assert f"{res.cov_struct} {res.cov_type}" == fitted
    assert any(advice in caution.message.advice for caution in cautions)


def test_conditional_is_refused_when_nothing_is_left_to_test_with():
    data = random_study(np.random.default_rng(0), 26, 24, 2)
    with pytest.raises(agcm.ModelError, match="uses up the degrees of freedom"):
        model_of(data, 0).fit(cov_struct="us", cov_type="conditional")


def test_a_group_of_one_keeps_kenward_roger_with_a_warning():
    data = study(6).assign(group=lambda d: np.where(d.subject == 0, "lone", "rest"))
    with pytest.warns(agcm.AGCMWarning) as cautions:
        assert model_of(data, 2).fit().cov_type == "kenward-roger"
    assert any("much too small" in caution.message.cause for caution in cautions)


def test_lack_of_fit_of_random_lines_is_robust_and_tests_a_power_if_it_must():
    with quietly():
        table = model_of(study(30)).fit(cov_struct="random_slope").lack_of_fit()
        robust = model_of(study(30)).fit(cov_struct="random_slope", cov_type="robust")
        few = model_of(study(8)).fit()
        assert_allclose(table, robust.lack_of_fit())
        assert list(few.lack_of_fit().df_num) == [1, 1]
        assert "too few for a robust test of every visit" in words(few.summary())


def test_a_test_of_too_many_constraints_says_what_to_test_instead():
    with quietly():
        res = model_of(study(6), "saturated").fit()
    with pytest.warns(agcm.AGCMWarning) as cautions:
        assert np.isnan(res.anova().loc["equal curves", "pvalue"])
    assert any("contrast('auc')" in caution.message.advice for caution in cautions)


def test_searches_follow_the_same_rules():
    model = model_of(study(10))
    with pytest.warns(agcm.AGCMWarning, match="Using cov_struct='random_slope'"):
        table = model.aic_table(criterion="aic")
    with quietly():
        assert_allclose(table, model.aic_table(criterion="aic", cov_struct="random_slope"))
        best = model.select_degree([2, 3])
        assert_allclose(best.bse, model_of(study(10), best.model.degree).fit().bse)


def test_a_chosen_fit_says_that_it_ignores_the_search():
    text = words(dental_model().select_degree(tests="chosen").summary())
    assert "Test in the largest candidate (degree 3 for every group)" in text
    assert "search" not in words(dental_model().fit().summary())


@pytest.mark.slow
def test_relabelled_chicks_differ_about_one_time_in_twenty():
    chicks, rng, pvalues = load("chickweight"), np.random.default_rng(0), []
    with quietly():
        for _ in range(300):
            place = rng.permutation(50)[chicks.Chick - 1]
            model = chick_model(chicks.assign(Diet=place % 2)[place < 18], degree=2)
            pvalues.append(model.fit().anova().loc["parallel curves", "pvalue"])
    assert np.mean(np.less(pvalues, 0.05)) < 0.09


def test_an_additive_formula_omits_all_but_the_groups_level():
    data = flat(random_study(np.random.default_rng(4), 20, 6, 2))
    data["y"] += (data.group == "g01") * (1 + 0.002 * data.visit**2)
    res = agcm.AGCM.from_formula("y ~ group + C(time)", data).fit()
    assert res.cov_type == "conditional"
    # The exact test: an ANCOVA of one visit on the five changes from it.
    Y = data.pivot(index="subject", columns="visit", values="y").to_numpy()
    X = np.c_[np.ones(20), data.groupby("subject").group.first() == "g01", Y[:, 1:] - Y[:, :1]]
    exact = OLS(Y[:, 0], X.astype(float)).fit()
    found = res.contrast().iloc[0]
    assert_allclose(
        [found.estimate, found.se, found.df], [exact.params[1], exact.bse[1], 13], rtol=1e-6
    )


def test_one_subject_at_a_visit_leaves_the_other_visits_robust():
    data = study(10, 12)
    stray = data.head(1).assign(time=data.time.max() + 1)
    model = model_of(pd.concat([data, stray], ignore_index=True), "saturated")
    with pytest.warns(agcm.AGCMWarning) as cautions:
        res = model.fit()
    assert any("some means rest on one subject" in str(own.message) for own in cautions)
    # That value has a mean to itself, so the others' analysis is the one without it.
    with quietly():
        without, times = model_of(data, "saturated").fit(), np.unique(data.time)
        assert (res.cov_type, without.cov_type) == ("robust", "robust")
        assert_allclose(*(own.contrast(at=times).iloc[:, 3:] for own in (res, without)), rtol=1e-5)
        named = model.fit(cov_struct="random_slope", cov_type="asymptotic")
        alone = [own.estimate(at=times[-1] + 1).se[0] for own in (res, named)]
    assert alone[0] == pytest.approx(alone[1], rel=0.3)


def test_a_new_cov_type_needs_one_class(monkeypatch):
    class Between(Asymptotic):
        name, title, is_known = "between", "subjects less the rank of X", False

        def __init__(self, estimate):
            super().__init__(estimate)
            self.df = estimate.model.panel.n_subjects - estimate.model.rank

        def row_variances(self, L):
            return np.full(L.shape[:-1], 2 / self.df)

        def f_reference(self, L, stated):
            return np.array(1.0), np.array(self.df)

    monkeypatch.setitem(COV_TYPES, "between", Between)
    assert dental_model().fit(cov_type="between").anova()["df_denom"].tolist() == [25] * 3
