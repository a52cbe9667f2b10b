"""Which rows form a visit, and in what order the visits come."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import agcm
from tests.helpers import assert_same_fit, dental_model, load, words


@pytest.mark.parametrize("order", [np.arange(108)[::-1], np.random.default_rng(0).permutation(108)])
def test_visit_labels_give_the_same_fit_in_any_order_of_rows(order):
    data = load("dental").assign(label=lambda d: "at " + d.age.astype(str))
    res = dental_model(data.iloc[order], visit="label").fit()
    assert res.n_subjects == 27
    assert res.params["group[boys]:age"] == pytest.approx(0.8268, abs=1e-4)
    assert_allclose(res.resid.sort_index(), dental_model().fit().resid)


@pytest.mark.parametrize("labels", ["numbers", "shuffled text"])
def test_visits_come_in_the_order_in_which_subjects_had_them(labels):
    """The mares' late scans have mean times out of order. The values are nlme's."""
    data = load("ovary")
    if labels == "shuffled text":
        data = data.assign(scan="scan " + data.scan.astype(str)).sample(frac=1, random_state=0)
    res = agcm.AGCM.from_formula(
        "follicles ~ 1", data, subject="Mare", time="Time", visit="scan",
        profile="np.sin(2*np.pi*Time) + np.cos(2*np.pi*Time)",
    ).fit(cov_struct="ar1")  # fmt: skip
    scans = [int(str(label).split()[-1]) for label in res.sigma.index]
    assert scans == list(range(1, len(scans) + 1))
    assert res.params.filter(like="sin").item() == pytest.approx(-2.7747, abs=1e-4)
    assert res.llf_reml == pytest.approx(-780.727, abs=1e-3)


def test_lags_count_a_visit_that_has_rows_but_no_values():
    data = load("dental")
    res = dental_model(data.assign(distance=data.distance.mask(data.age == 10))).fit(
        cov_struct="ar1"
    )
    assert "Lags count the visits age = 8, 10, 12, 14" in words(res.summary())
    assert "Those at 10 have rows but no values" in words(res.summary())
    rho = res.sigma / res.sigma.loc[8, 8]
    assert rho.loc[8, 12] == pytest.approx(rho.loc[12, 14] ** 2)


def test_lags_skip_a_visit_that_has_no_rows():
    res = dental_model(load("dental").query("age != 10")).fit(cov_struct="ar1")
    assert "Lags count the visits age = 8, 12, 14" in words(res.summary())
    assert res.sigma.loc[8, 12] == pytest.approx(res.sigma.loc[12, 14])


@pytest.mark.parametrize("cov_struct", ["exp", "random_slope"])
def test_a_covariance_in_time_warns_if_an_array_gives_no_times(cov_struct):
    Y, ages = load("dental").distance.to_numpy().reshape(27, 4), [8, 10, 12, 14]
    X, Z = [np.ones((27, 1))], [np.vander(ages, 2, increasing=True)]
    with pytest.warns(agcm.AGCMWarning, match=r"are assumed.*pd.DataFrame\(Y, columns=times\)"):
        agcm.AGCM.from_matrices(Y, X, Z).fit(cov_struct=cov_struct)
    agcm.AGCM.from_matrices(Y, X, Z).fit(cov_struct="cs")
    res = agcm.AGCM.from_matrices(pd.DataFrame(Y, columns=ages), X, Z).fit(cov_struct=cov_struct)
    assert_same_fit(res, dental_model(formula="distance ~ 1").fit(cov_struct=cov_struct), 1e-6)


def two_constant_visits():
    data = load("dental")
    return data.assign(distance=data.distance.mask(data.age <= 10, 0))


@pytest.mark.parametrize("cov_struct", ["auto", "us", "ar1h"])
def test_every_visit_without_variance_is_named(cov_struct):
    with pytest.raises(agcm.DataError, match="age = 8, 10 has no variance"):
        dental_model(two_constant_visits()).fit(cov_struct=cov_struct)


@pytest.mark.parametrize("cov_struct", ["cs", "ar1"])
def test_a_shared_variance_fits_visits_without_variance_and_warns(cov_struct):
    data = two_constant_visits()
    with pytest.warns(agcm.AGCMWarning, match="age = 8, 10 has no variance.*too small"):
        res = dental_model(data, degree="saturated").fit(cov_struct=cov_struct)
    means = data.groupby(["group", "age"]).distance.transform("mean")
    assert_allclose(res.fittedvalues, means, atol=1e-9)


@pytest.mark.parametrize("jitter", [0, 0.5])
def test_subjects_measured_once_are_independent_by_default(jitter):
    data = load("dental").assign(subject=np.arange(108))
    data["age"] = data.age + np.random.default_rng(0).uniform(-jitter, jitter, 108)
    with pytest.warns(agcm.AGCMWarning, match="'ind', because each subject was measured only once"):
        res = dental_model(data, "distance ~ 1").fit()
    line, cov = np.polyfit(data.age, data.distance, 1, cov=True)
    assert res.cov_struct == "ind"
    assert_allclose(res.params, line[::-1])
    assert_allclose(res.bse, np.sqrt(cov.diagonal())[::-1], rtol=1e-6)


def test_late_visits_with_early_mean_times_reverse_no_change_and_no_plan():
    entries = enumerate(np.linspace(60, 80, 40))
    rows = [(i, wave, age + wave) for i, age in entries for wave in range(4 if age < 70 else 2)]
    data = pd.DataFrame(rows, columns=["subject", "wave", "age"])
    data["y"] = data.age + np.random.default_rng(0).normal(size=len(data))
    res = agcm.AGCM.from_formula("y ~ 1", data, time="age", visit="wave").fit()
    with pytest.warns(agcm.AGCMWarning, match="runs from 66.87.* to 71"):
        change = res.estimate("change")["estimate"][0]
    assert change == pytest.approx(res.params["age"] * np.ptp(res.model.times))
    with pytest.warns(agcm.AGCMWarning, match="2 visits of a typical one"):
        plan = agcm.Scenario.from_results(res)
    assert np.allclose(plan.sigma, res.sigma.iloc[:2, :2])


def test_an_order_that_runs_against_the_labels_numbers_is_warned_of():
    data, labels = load("dental"), ["day-21", "day-14", "day-7", "day-1"]
    data = data.assign(age=pd.Categorical.from_codes(data.age // 2 - 4, labels, ordered=True))
    with pytest.warns(agcm.AGCMWarning, match="'day-1' comes first"):
        dental_model(data)


@pytest.mark.parametrize("times", [2, 3, 4])
def test_subjects_who_are_seen_once_by_design_are_complete(times):
    data = pd.DataFrame(
        {"subject": range(24), "time": np.arange(24) % times, "y": np.sin(range(24))}
    )
    model = agcm.AGCM.from_formula("y ~ 1", data, missing="drop-subjects")
    assert model.describe()["count"].sum() == 24
