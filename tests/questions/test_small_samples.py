"""Degrees of freedom and critical values, against formulas written out in full."""

import warnings
from itertools import combinations_with_replacement

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import agcm
from tests.helpers import as_named, dental_model, load, quietly, random_study

AGES = [8, 10, 12, 14]


@pytest.fixture(scope="module")
def reml():
    """A fit with gaps, its Φ, Φ's derivatives in Σ's entries, and those entries' covariance."""
    data = load("dental_missing").dropna()
    res = dental_model(data).fit("reml", cov_type="satterthwaite")
    age, subject = data.age.to_numpy(), data.subject.to_numpy()
    D = np.column_stack([(data.group == g) * age**k for g in ("boys", "girls") for k in (0, 1)])
    visit, same = np.searchsorted(AGES, age), np.equal.outer(subject, subject)
    pairs = list(combinations_with_replacement(range(4), 2))
    cells = [np.outer(visit == a, visit == b) for a, b in pairs]
    dV = [1.0 * ((cell | cell.T) & same) for cell in cells]
    W = np.linalg.inv(res.sigma.to_numpy()[np.ix_(visit, visit)] * same)
    phi = np.linalg.inv(D.T @ W @ D)
    P = W - W @ D @ phi @ D.T @ W
    e = P @ data.distance.to_numpy()
    information = [[e @ A @ P @ B @ e - np.trace(P @ A @ P @ B) / 2 for A in dV] for B in dV]
    slopes = np.array([phi @ D.T @ W @ A @ W @ D @ phi for A in dV])
    return res, phi, slopes, pd.DataFrame(np.linalg.inv(information), pairs, pairs)


@pytest.mark.parametrize(
    "L", [[[1, 0, -1, 0], [0, 1, 0, -1]], [[0, 1, 0, 0], [0, 0, 0, 1]], np.eye(4)]
)
def test_satterthwaites_f_is_that_of_fai_and_cornelius(reml, L):
    (res, phi, slopes, w), L = reml, np.array(L, float)
    variances, vectors = np.linalg.eigh(L @ phi @ L.T)
    rows = vectors.T @ L
    gradients = np.einsum("ai,cij,aj->ac", rows, slopes, rows)
    nu = 2 * variances**2 / (gradients @ w.to_numpy() * gradients).sum(axis=1)
    mean = (nu / (nu - 2)).sum()
    df, f = 2 * mean / (mean - len(L)), np.mean((rows @ res.params.to_numpy()) ** 2 / variances)
    test = res.f_test(L)
    assert np.ptp(nu) > 0.01
    assert_allclose([test.df_denom, test.fvalue], [df, f], rtol=1e-6)
    assert test.pvalue == pytest.approx(stats.f.sf(f, len(L), df), rel=1e-4, abs=0)


def test_a_reml_prediction_has_the_degrees_of_freedom_of_its_variance(reml):
    res, _, _, w = reml
    frame = res.get_prediction({"group": "girls", "age": AGES}).summary_frame()
    variance = np.diag(res.sigma)
    df = 2 * variance**2 / np.diag(w)[[a == b for a, b in w.index]]
    margin = stats.t.ppf(0.975, df) * np.sqrt(variance + frame.mean_se**2)
    assert_allclose(frame.obs_ci_upper - frame["mean"], margin, rtol=1e-6)


def test_reml_prediction_and_forecast_from_complete_data_are_the_textbook_interval():
    data = load("dental")
    res, last = dental_model(degree="saturated").fit("reml"), data[data.age == 14]
    means = last.groupby("group").distance.transform("mean")
    se = np.sqrt(((last.distance - means) ** 2).sum() / 25 * (1 + 1 / 11))
    expected = stats.t.interval(0.95, 25, means.iloc[0], se)
    girl = {"subject": "new", "group": "girls", "age": [14], "distance": [np.nan]}
    frame = res.get_prediction(girl).summary_frame()
    assert_allclose(frame[["obs_ci_lower", "obs_ci_upper"]].iloc[0], expected, rtol=1e-6)
    assert_allclose(res.forecast(girl)[["lower", "upper"]].iloc[0], expected, rtol=1e-6)


@pytest.fixture(scope="module")
def two_blocks():
    """A line on ν = 23 and a cubic on ν = 25, and how their two slopes' weights correlate in S."""
    Y = load("dental").distance.to_numpy().reshape(27, 4)
    S = 10 * np.cov(Y[:11].T) + 15 * np.cov(Y[11:].T)
    Z = [np.vander(AGES, q, increasing=True) for q in (2, 4)]
    G = np.array(
        [np.linalg.solve(z.T @ np.linalg.solve(S, z), np.linalg.solve(S, z).T)[1] for z in Z]
    )
    C = G @ S @ G.T
    return dental_model(degree={"girls": 1, "boys": 3}).fit(), C[0, 1] ** 2 / (C[0, 0] * C[1, 1])


def test_one_row_across_blocks_takes_the_smallest_degrees_of_freedom(two_blocks):
    res, rho2 = two_blocks
    assert list(res.df_denom[["group[girls]:age", "group[boys]:age"]]) == [23, 25]
    a, b = (res.bse[["group[girls]:age", "group[boys]:age"]] * [100, 1]) ** 2
    df = 23 * (a + b) ** 2 / (a**2 + b**2 + 2 * a * b * rho2)
    with pytest.warns(agcm.AGCMWarning, match="belong to different profiles"):
        test = res.f_test("100 * group[girls]:age + group[boys]:age = 0")
    assert test.df_denom == pytest.approx(df)


def test_a_joint_test_across_blocks_takes_the_smallest_degrees_of_freedom(two_blocks):
    """Kenward and Roger (1997), Section 4, for two rows whose variances are each χ² on 23."""
    res, rho2 = two_blocks
    A1, A2, rank = 4 * (1 + rho2) / 23, 4 / 23, 2
    B = (A1 + 6 * A2) / (2 * rank)
    g = ((rank + 1) * A1 - (rank + 4) * A2) / ((rank + 2) * A2)
    c1, c2, c3 = np.array([g, rank - g, rank + 2 - g]) / (3 * rank + 2 * (1 - g))
    E = 1 / (1 - A2 / rank)
    V = 2 / rank * (1 + c1 * B) / ((1 - c2 * B) ** 2 * (1 - c3 * B))
    m = 4 + (rank + 2) / (rank * V / (2 * E**2) - 1)
    wald = (res.tvalues[["group[girls]:age", "group[boys]:age"]] ** 2).sum()
    test = res.f_test("group[girls]:age = 0, group[boys]:age = 0")
    assert_allclose([test.df_denom, test.fvalue], [m, m / (E * (m - 2)) * wald / rank], rtol=1e-6)


@pytest.mark.parametrize("adjust", ["sidak", "s"])
@pytest.mark.parametrize(("reference", "size", "alpha"), [(None, 6, 0.05), ("g00", 3, 0.2)])
def test_sidak_intervals_hold_for_the_whole_family(adjust, reference, size, alpha):
    data = random_study(np.random.default_rng(0), n=24, groups=4)
    res = agcm.AGCM.from_formula("y ~ group", data, degree="saturated").fit()
    table = res.contrast(reference=reference, adjust=adjust, alpha=alpha)
    margin = stats.t.isf((1 - (1 - alpha) ** (1 / size)) / 2, 20) * table.se
    assert_allclose(table.upper - table.estimate, margin)
    assert_allclose(table.estimate - table.lower, margin)
    assert_allclose(table.pvalue, 1 - (1 - 2 * stats.t.sf(table.tvalue.abs(), 20)) ** size, 1e-6)


@pytest.mark.parametrize(
    "ask",
    [
        pytest.param(lambda res: res.pvalues, id="pvalues"),
        pytest.param(lambda res: res.conf_int(), id="conf_int"),
        pytest.param(lambda res: res.summary(), id="summary"),
        pytest.param(lambda res: res.estimate(), id="estimate"),
        pytest.param(lambda res: res.anova(), id="anova"),
        pytest.param(lambda res: res.t_test("group[g00] = 0"), id="t_test"),
        pytest.param(lambda res: res.f_test("group[g00] = 0"), id="f_test"),
    ],
)
def test_any_test_on_one_degree_of_freedom_warns(ask):
    data = random_study(np.random.default_rng(0), n=3, p=4, groups=2).rename(
        columns={"time": "age"}
    )
    with quietly():
        res = dental_model(data, "y ~ group", degree=0).fit(cov_struct="cs")
    with pytest.warns(agcm.AGCMWarning, match="less than 2 degrees of freedom"):
        ask(res)


@pytest.mark.parametrize("cov_type", ["robust", "asymptotic"])
@as_named
def test_lack_of_fit_uses_the_type_of_a_two_stage_fit(cov_type):
    data = load("dental")
    data["distance"] *= np.where(data.group == "girls", 1, 2)
    table = dental_model(data).fit("two-stage", cov_type=cov_type).lack_of_fit()
    cubic = dental_model(data, degree=3).fit("two-stage", cov_type=cov_type)
    for group in ("girls", "boys"):
        test = cubic.f_test(f"group[{group}]:age^2 = 0, group[{group}]:age^3 = 0")
        assert table.loc[group, "pvalue"] == pytest.approx(test.pvalue)
    exact = dental_model(data).fit("two-stage").lack_of_fit()
    assert not np.allclose(table.pvalue, exact.pvalue, rtol=1e-3)


@pytest.mark.parametrize("n", [8, 9, 10])
@pytest.mark.parametrize("method", ["two-stage", "reml"])
def test_influence_among_few_subjects_is_a_number_or_a_warning(n, method):
    data = random_study(np.random.default_rng(n), n=n, p=6, groups=2)
    with quietly():
        res = agcm.AGCM.from_formula("y ~ group", data).fit(method)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        cooks = res.influence().cooks_d
    assert cooks.isna().any() == any("cooks_d is NaN" in str(w.message) for w in caught)


def test_influence_names_a_subject_that_a_coefficient_depends_on():
    data = load("dental")
    res = dental_model(data[(data.group == "boys") | (data.subject == "G01")]).fit()
    with pytest.warns(agcm.AGCMWarning, match="cooks_d is NaN for 'G01'"):
        cooks = res.influence().cooks_d
    assert list(cooks.index[cooks.isna()]) == ["G01"]
