"""Smooth curves, against mgcv and against dense formulas."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import CubicSpline
from scipy.linalg import block_diag

import agcm
from agcm.cli import main
from tests.helpers import ROOT, chick_model, dental_model, fit_case, load, random_study, words

pytestmark = pytest.mark.filterwarnings("ignore::agcm.AGCMWarning")
CASES = json.loads((ROOT / "tests/reference/growth.json").read_text())["smooths"]
SITKA = load("sitka")


def trees(formula="size ~ treat", data=SITKA, **options):
    options = {"degree": "smooth"} | options
    return agcm.AGCM.from_formula(formula, data, subject="tree", time="Time", **options)


@pytest.mark.parametrize("name", CASES)
def test_a_fit_is_gamms(name):
    res, expected = fit_case(CASES[name]), CASES[name]["expected"]
    table = res.estimate(at=expected["at"])
    assert_allclose(res.edf, expected["edf"], atol=1e-3)
    assert_allclose((table["estimate"] - expected["estimate"]) / expected["se"], 0, atol=1e-4)
    assert_allclose(table["se"], expected["se"], rtol=1e-4)


def test_the_curve_and_its_robust_errors_are_the_dense_formulas():
    """In the basis of the curve's values at the knots, at the λ that gives the fit's edf."""
    from scipy.optimize import brentq

    data = SITKA[SITKA.treat == "control"].sort_values(["tree", "Time"])
    res, knots = trees("size ~ 1", data).fit(), np.unique(data.Time).astype(float)
    grid = np.linspace(knots[0], knots[-1], 20_001)
    second = CubicSpline(knots, np.eye(5), bc_type="natural")((grid[1:] + grid[:-1]) / 2, 2)
    bending, W = second.T @ second, np.linalg.inv(res.sigma.to_numpy())
    Y, A = data["size"].to_numpy().reshape(-1, 5), 25 * W

    def excess(x):
        return np.trace(np.linalg.solve(A + np.exp(x) * bending, A)) - res.edf.item()

    S = np.exp(brentq(excess, -20, 20)) * bending
    Phi = np.linalg.inv(A + S)
    curve = Phi @ A @ Y.mean(axis=0)
    root = np.linalg.cholesky(W).T
    hat, vectors = np.linalg.eigh(root @ Phi @ root.T)
    scores = (Y - curve) @ root.T @ (vectors / np.sqrt(1 - hat)) @ vectors.T @ root
    table = res.estimate()
    assert_allclose(table["estimate"], curve, rtol=1e-7)
    assert_allclose(table["se"] ** 2, (Phi @ (scores.T @ scores + S) @ Phi).diagonal(), rtol=1e-5)
    V = block_diag(*[res.sigma.to_numpy()] * 25)
    r = (Y - curve).ravel()
    ml = -(np.linalg.slogdet(2 * np.pi * V)[1] + r @ np.linalg.solve(V, r)) / 2
    assert res.llf == pytest.approx(ml, abs=0.3)  # ML has a slightly smaller covariance
    assert res.aic == pytest.approx(-2 * res.llf + 2 * (res.edf.item() + 4))


def test_a_line_is_left_straight_and_has_the_lines_likelihood():
    smooth, line = (
        dental_model(
            load("dental").query("group == 'girls'"), "distance ~ 1", degree=d, random=0
        ).fit()
        for d in ("smooth", 1)
    )
    assert smooth.edf.item() == pytest.approx(2, abs=1e-4)
    assert smooth.llf_reml == pytest.approx(line.llf_reml, abs=1e-4)
    assert_allclose(smooth.estimate()["estimate"], line.estimate()["estimate"], rtol=1e-6)


def test_the_defaults_are_random_lines_with_robust_errors():
    res = trees().fit()
    assert (res.method, res.cov_struct, res.cov_type) == ("reml", "random_slope", "robust")
    assert trees(random=2).fit().cov_struct == "ind"
    text = words(res.summary())
    assert "edf" in text and "s(Time)" not in text and "without a penalty" in text


def test_other_curves_count_their_terms_and_covariates_get_lines():
    data = SITKA.assign(x=np.sin(SITKA.tree))
    res = trees("size ~ treat + x", data, degree={"control": 2, "ozone": "smooth"}).fit()
    assert res.edf["control"] == 3 and 2 < res.edf["ozone"] < 5
    assert [name for name in res.params.index if name.startswith("x")] == ["x", "x:Time"]


@pytest.mark.parametrize("options", [{"degree": "smooth"}, {"curve": "logistic"}])
def test_a_group_and_its_copy_that_ends_early_do_not_differ(options):
    pigs = load("dietox").assign(Weight=lambda d: d.Weight + 8 * np.sin(d.Time))
    copy = pigs[pigs.Time < 9].assign(Pig=lambda d: -d.Pig)
    data = pd.concat([pigs.assign(arm="a"), copy.assign(arm="b")], ignore_index=True)
    model = agcm.AGCM.from_formula("Weight ~ arm", data, subject="Pig", time="Time", **options)
    assert model.fit().anova().loc["equal curves", "pvalue"] > 0.1


def test_groups_are_tested_in_the_spline_of_their_pooled_smooth():
    data = load("chickweight").groupby("Chick").filter(lambda chick: len(chick) == 12)
    size = int(np.ceil(chick_model(data, "weight ~ 1", degree="smooth").fit().edf.item()))
    spline = chick_model(data, profile=f"ns(Time, df={min(size, 5) - 1})")
    expected = spline.fit(cov_struct="random_slope", cov_type="robust")
    res = chick_model(data, degree="smooth").fit()
    assert_allclose(res.anova(), expected.anova(), rtol=1e-5)
    assert_allclose(res.permutation_test(99, 0), expected.permutation_test(99, 0), rtol=1e-5)


def test_a_group_that_ends_early_is_still_fitted():
    data = random_study(np.random.default_rng(0), p=12, groups=2, jitter=0.2)
    data = data[(data.group == "g00") | (data.visit < 5)]
    res = agcm.AGCM.from_formula("y ~ group", data, degree="smooth").fit()
    assert np.isfinite(res.anova()["pvalue"]).all()
    assert (
        res.resid.std()
        < 1.2 * (data.y - data.groupby(["group", "visit"]).y.transform("mean")).std()
    )


def test_a_variance_that_follows_the_curve_settles_where_its_weights_would():
    res = chick_model(degree="smooth", random=1, variance="fitted").fit()
    data = load("chickweight").assign(own=res.predict(level="subject"))
    fixed = chick_model(data, degree="smooth", random=1, variance="np.log(own)").fit()
    assert_allclose(res.estimate()["estimate"], fixed.estimate()["estimate"], rtol=1e-4)


def test_many_outcomes_and_the_command_line_give_the_single_fit(capsys):
    data = SITKA.assign(other=SITKA["size"] ** 2)
    keys = {"subject": "tree", "time": "Time", "degree": "smooth"}
    many, single = agcm.fit_many("y ~ treat", data, ["size", "other"], **keys), trees().fit()
    assert_allclose(many.anova().loc["size"].iloc[:, :4], single.anova())
    assert_allclose(many.contrast(at=200)["se"].iloc[0], single.contrast(at=200)["se"])
    call = ["data/sitka.csv", "size ~ treat", "--subject", "tree", "--time", "Time"]
    assert main([*call, "--degree", "smooth"]) == 0
    assert capsys.readouterr().out.strip() == single.summary().as_text().strip()


def test_times_that_nearly_coincide_are_harmless():
    nudged = SITKA.assign(Time=SITKA.Time + 1e-6 * (SITKA.tree % 2))
    one, other = (trees(data=data).fit().estimate(at=[160, 250]) for data in (SITKA, nudged))
    pd.testing.assert_frame_equal(one, other, rtol=1e-3)


def spurts(seed, n=60):
    """The mean curve is steepest at 13, where its slope is 6 + 12 * 1.5 / 4."""
    rng = np.random.default_rng(seed)
    age = np.arange(8, 19) + rng.uniform(-0.4, 0.4, (n, 11))
    y = 6 * age + 12 / (1 + np.exp(-1.5 * (age - 13))) + rng.normal(0, 5, (n, 1))
    y += rng.normal(size=y.shape)
    return pd.DataFrame({"subject": np.arange(n).repeat(11), "time": age.ravel(), "y": y.ravel()})


def test_a_peak_has_an_interval_as_wide_as_its_scatter():
    fits = [agcm.AGCM.from_formula("y ~ 1", spurts(i), degree="smooth").fit() for i in range(25)]
    for what, truth in [("peak-time", 13), ("peak-slope", 10.5)]:
        table = pd.concat([res.estimate(what) for res in fits])
        assert ((table["lower"] < truth) & (truth < table["upper"])).sum() >= 22
        assert table["se"].mean() < 2.5 * np.sqrt(np.mean((table["estimate"] - truth) ** 2))


def test_the_error_of_a_peak_follows_the_units():
    data = spurts(0)
    years, months = (
        agcm.AGCM.from_formula("y ~ 1", each, degree="smooth").fit().estimate("peak-time")["se"]
        for each in (data, data.assign(time=12 * data.time, y=data.y / 100))
    )
    assert_allclose(months, 12 * years, rtol=1e-3)


def test_a_peak_that_may_be_at_an_end_has_no_interval():
    res = agcm.AGCM.from_formula("y ~ 1", spurts(0), degree="smooth").fit()
    peak = res.estimate("peak-time")["estimate"].item()
    with pytest.warns(agcm.AGCMWarning, match="no interval"):
        table = res.estimate("peak-time", at=(peak - 0.1, 16))
    assert np.isnan(table["lower"].item()) and table["estimate"].item() == pytest.approx(peak, 1e-4)


def test_groups_with_gaps_are_compared_under_a_common_baseline():
    gappy = SITKA.drop(SITKA.index[3::17])
    tied, free = (trees(data=gappy, common_baseline=tie).fit().anova() for tie in (True, False))
    assert tied.loc["equal curves", "df_num"] == free.loc["equal curves", "df_num"] - 1
    assert tied.loc["equal curves", "pvalue"] < 0.05


@pytest.mark.parametrize(("typ", "row"), [(None, "flat curves"), (3, "time")])
def test_whether_curves_are_flat_is_tested_in_a_spline_that_the_data_did_not_choose(typ, row):
    rng, (subject, time) = np.random.default_rng(0), np.divmod(np.arange(30 * 9), 9)
    data = pd.DataFrame({"subject": subject, "time": time})
    data["y"] = rng.normal(size=30)[subject] + rng.normal(size=len(time))
    res = agcm.AGCM.from_formula("y ~ 1", data, degree="smooth").fit()
    spline = agcm.AGCM.from_formula("y ~ 1", data, profile="ns(time, df=4)")
    expected = spline.fit(cov_struct="random_slope", cov_type="robust").anova()
    assert res.edf.item() < 3
    assert_allclose(res.anova(typ).loc[row], expected.loc["flat curves"], 1e-4)


def test_a_warning_says_why_flat_curves_have_no_test():
    rng, (subject, time) = np.random.default_rng(130), np.divmod(np.arange(4 * 5), 5)
    data = pd.DataFrame({"subject": subject, "time": time, "arm": np.where(subject % 2, "a", "b")})
    data["y"] = rng.normal(size=4)[subject] + rng.normal(size=len(time))
    res = agcm.AGCM.from_formula("y ~ arm", data[rng.random(20) > 0.25], degree="smooth").fit()
    with pytest.warns(agcm.AGCMWarning, match="'flat curves' is NaN, because the largest spline"):
        table = res.anova()
    assert np.isnan(table.loc["flat curves", "fvalue"])
    assert np.isfinite(table.loc["equal curves", "fvalue"])
