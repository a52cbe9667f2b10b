from collections import Counter

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import agcm
from agcm.engine.estimation import optimiser
from agcm.support import limits
from tests.helpers import (
    ar1,
    as_named,
    assert_same_fit,
    chick_model,
    dense,
    dental_model,
    load,
    oxboys_model,
    quietly,
    random_study,
)


@pytest.mark.parametrize("method", ["ml", "reml"])
@pytest.mark.parametrize(
    ("cov_struct", "jitter"), [("us", 0), ("us", 0.2), ("toeph", 0), ("exp", 0)]
)
@as_named
def test_the_compressed_likelihood_equals_a_dense_one(method, cov_struct, jitter):
    data = random_study(np.random.default_rng(2), n=150, p=4, gaps=0.1, dropout=0.2, jitter=jitter)
    degree = {"g00": 1, "g01": 2, "g02": 0}
    model = agcm.AGCM.from_formula("y ~ group + x + w", data, degree=degree, visit="visit")
    res = model.fit(method, cov_struct=cov_struct, cov_type="asymptotic")
    D, y, _, V = dense(res, data)
    information = D.T @ np.linalg.solve(V, D)
    beta = np.linalg.solve(information, D.T @ np.linalg.solve(V, y))
    r = y - D @ beta
    deviance = np.linalg.slogdet(V)[1] + r @ np.linalg.solve(V, r) + len(y) * np.log(2 * np.pi)
    if method == "reml":
        deviance += np.linalg.slogdet(information)[1] - len(beta) * np.log(2 * np.pi)
    assert_allclose(res.params, beta, rtol=1e-8)
    assert_allclose(res.cov_params(), np.linalg.inv(information), atol=1e-10)
    assert (res.llf if method == "ml" else res.llf_reml) == pytest.approx(-deviance / 2, abs=1e-8)


@as_named
def test_work_cut_into_small_chunks_gives_the_same_fit(monkeypatch):
    data = random_study(np.random.default_rng(3), n=120, gaps=0.2)

    def figures():
        res = agcm.AGCM.from_formula("y ~ group + w", data).fit()
        robust = res.model.fit(cov_type="robust")
        return np.concatenate(
            [res.bse, res.df_denom, robust.anova().fvalue, res.influence().cooks_d]
        )

    whole = figures()
    monkeypatch.setattr(limits, "CHUNK_CELLS", 700)
    assert_allclose(figures(), whole, rtol=1e-7)


def test_many_visits_are_batched_by_length_and_give_the_same_fit(monkeypatch):
    model = agcm.AGCM.from_formula(
        "y ~ group + w", random_study(np.random.default_rng(4), n=900, p=8, gaps=0.3)
    )
    aligned = model.fit(cov_struct="adh")
    monkeypatch.setattr(limits, "UNSTRUCTURED_VISITS", 3)
    assert_same_fit(model.fit(cov_struct="adh"), aligned)


def test_blocks_that_are_not_orthogonal_are_fitted_by_likelihood():
    Y = load("dental")["distance"].to_numpy().reshape(27, 4)
    boy, Z = np.arange(27) >= 11, np.vander([8, 10, 12, 14], 3, increasing=True)
    extended = agcm.AGCM.from_matrices(
        Y, [np.column_stack([~boy, boy]), boy], [Z[:, :2], Z[:, 2:]]
    ).fit()
    assert extended.method == "reml"
    assert_same_fit(
        extended,
        dental_model(agcm.datasets.load_dental(), degree={"girls": 1, "boys": 2}).fit("reml"),
    )


def test_reml_on_complete_saturated_data_is_the_sample_covariance_with_wishart_errors():
    model = dental_model(degree="saturated")
    res, S = model.fit("reml"), model.fit("two-stage").sigma.to_numpy()
    assert_allclose(res.sigma, S, rtol=1e-9)
    assert_allclose(res.sigma_bse, np.sqrt((S**2 + np.outer(S.diagonal(), S.diagonal())) / 25))


def test_cov_by_group_equals_fitting_the_groups_apart():
    data = load("dental_missing")
    res = dental_model(data).fit(cov_by_group=True)
    for group, rows in data.groupby("group"):
        alone = dental_model(rows, "distance ~ 1").fit()
        assert_allclose(res.sigma.loc[group], alone.sigma, rtol=1e-6)
        assert_allclose(res.sigma_bse.loc[group], alone.sigma_bse, rtol=1e-6)
        assert res.bse[f"group[{group}]:age"] == pytest.approx(alone.bse["age"])


def test_aic_and_bic_come_from_ml_and_count_every_parameter():
    model = dental_model(load("dental_missing"))
    res, llf = model.fit(cov_struct="ar1"), model.fit("ml", cov_struct="ar1").llf
    assert (res.llf, res.aic, res.bic) == pytest.approx(
        (llf, -2 * llf + 12, -2 * llf + 6 * np.log(27))
    )
    assert res.aic_reml == pytest.approx(-2 * res.llf_reml + 4)


def test_a_reml_type_of_standard_error_selects_reml():
    assert dental_model().fit(cov_type="satterthwaite").method == "reml"
    with pytest.raises(agcm.ModelError, match="goes with method='reml'"):
        dental_model().fit("ml", cov_type="kenward-roger")


def test_irregular_times_fall_back_and_report_on_nine_points():
    with pytest.warns(agcm.AGCMWarning, match=r"random_slope.*irregular"):
        res = agcm.AGCM.from_formula(
            "y ~ group", random_study(np.random.default_rng(0), jitter=0.2)
        ).fit()
    assert res.sigma.shape == (9, 9) and len(res.estimate()) == 27
    with pytest.raises(agcm.ModelError, match="visit="):
        res.model.fit(cov_struct="ar1")


def unbounded():
    """Three subjects attended all three visits, too few to keep Σ from becoming singular."""
    rng = np.random.default_rng(5)
    Y = rng.multivariate_normal(np.zeros(3), ar1(3), 12)
    Y[np.arange(3, 12), np.arange(9) % 3] = np.nan
    Y[:3, 2] = Y[:3, 0] + Y[:3, 1]
    return agcm.AGCM.from_wide(
        "y ~ 1", pd.DataFrame(Y, columns=["t0", "t1", "t2"]), ["t0", "t1", "t2"], degree=2
    )


def test_an_unbounded_likelihood_is_an_error_or_under_auto_a_fallback():
    with pytest.raises(agcm.ConvergenceError, match=r"unbounded.*random_slope"):
        unbounded().fit(cov_struct="us")
    with pytest.warns(agcm.AGCMWarning) as cautions:
        assert unbounded().fit().cov_struct == "random_slope"
    assert "unbounded" in str(cautions[0].message)


def test_a_search_that_runs_out_of_steps_gives_no_numbers(monkeypatch):
    monkeypatch.setattr(optimiser, "MAX_ITERATIONS", 1)
    with pytest.raises(agcm.ConvergenceError, match="did not converge"):
        oxboys_model().fit(cov_struct="exp")


@pytest.mark.parametrize(
    ("name", "formula", "subject", "time"),
    [
        ("bcva", "BCVA_CHG ~ ARMCD + BCVA_BL + RACE", "USUBJID", "VISITN"),
        ("chickweight", "weight ~ C(Diet)", "Chick", "Time"),
        ("dental_missing", "distance ~ group", "subject", "age"),
        ("dietox", "Weight ~ Evit * Cu", "Pig", "Time"),
        ("fev", "FEV1 ~ ARMCD + FEV1_BL + SEX + RACE", "USUBJID", "AVISIT"),
        ("orange", "circumference ~ 1", "Tree", "age"),
        ("oxboys", "height ~ 1", "Subject", "age"),
        ("sitka", "size ~ treat", "tree", "Time"),
    ],
)
def test_every_public_data_set_fits_with_the_defaults(name, formula, subject, time):
    with quietly():
        res = agcm.AGCM.from_formula(formula, load(name), subject=subject, time=time).fit()
    assert (res.bse > 0).all() and (res.df_denom > 0).all() and np.isfinite(res.aic)
    assert res.anova()["pvalue"].between(0, 1).all()
    assert "Lack of fit: not tested" not in str(res.summary())


@pytest.mark.slow
def test_500_small_designs_give_sound_numbers_or_one_of_our_errors():
    outcomes = Counter()
    for seed in range(500):
        rng = np.random.default_rng(seed)
        data = random_study(
            rng, n=rng.integers(10, 41), p=rng.integers(3, 11), groups=rng.integers(1, 4),
            gaps=rng.uniform(0, 0.25), dropout=rng.uniform(0, 0.4),
        )  # fmt: skip
        try:
            with quietly():
                res = agcm.AGCM.from_formula(
                    "y ~ group", data, degree=int(rng.integers(1, 3))
                ).fit()
        except agcm.AGCMError as error:
            outcomes[type(error).__name__] += 1
            continue
        figures = np.concatenate([res.bse, res.df_denom])
        assert np.isfinite(figures).all() and (figures > 0).all(), seed
        outcomes[res.cov_struct] += 1
    print(outcomes)
    assert outcomes["us"] + outcomes["random_slope"] >= 490


@as_named
def test_the_higher_of_two_maxima_is_found(monkeypatch):
    model = chick_model(degree={1: 3, 2: 1, 3: 3, 4: 3})
    with pytest.warns(agcm.AGCMWarning, match="several maxima"):
        best = model.fit("ml").llf
    monkeypatch.setattr(optimiser, "RIDGE", np.inf)
    monkeypatch.setattr(optimiser, "LACK_OF_FIT", np.inf)
    assert best - model.fit("ml").llf == pytest.approx(0.282, abs=1e-3)
