import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import agcm
from tests.helpers import ar1, as_named, chick_model, dental_model, fev_model, load, oxboys_model


@pytest.mark.parametrize("profile", [None, "bs(VISITN, df=3)"])
def test_one_row_or_one_group_equals_its_part_of_a_full_prediction(profile):
    data = load("fev").dropna()
    res = fev_model(
        "FEV1 ~ ARMCD + center(FEV1_BL) + SEX + bs(WEIGHT, df=4)", data, profile=profile
    ).fit()
    full = res.get_prediction(data).summary_frame()
    assert list(full) == [
        "mean",
        "mean_se",
        "mean_ci_lower",
        "mean_ci_upper",
        "obs_ci_lower",
        "obs_ci_upper",
    ]
    assert_allclose(full["mean"], res.fittedvalues)
    assert_allclose(full, res.get_prediction().summary_frame())
    for part in (data.iloc[[7]], data[data.ARMCD == "TRT"].iloc[::-1]):
        pd.testing.assert_frame_equal(
            res.get_prediction(part).summary_frame(), full.loc[part.index]
        )
    assert res.predict(data.iloc[7]).item() == pytest.approx(full["mean"].iloc[7])


def test_a_new_time_is_on_the_curve_and_beyond_the_data_warns():
    res = dental_model().fit()
    row = res.get_prediction({"group": "girls", "age": 9}).summary_frame().iloc[0]
    assert_allclose(
        row[:4], res.estimate(at=9).loc[1, ["estimate", "se", "lower", "upper"]].astype(float)
    )
    with pytest.warns(agcm.AGCMWarning, match="Extrapolating to age = 16"):
        assert res.predict({"group": "boys", "age": 16}).item() == pytest.approx(
            res.params[:2] @ [1, 16]
        )


def test_an_unseen_group_or_a_spline_beyond_its_knots_is_an_error():
    with pytest.raises(agcm.DataError, match="'men', which the model has not seen"):
        dental_model().fit().predict({"group": "men", "age": 9})
    with pytest.raises(agcm.ModelError, match="cannot be extrapolated"):
        dental_model(profile="bs(age, df=3)").fit().predict({"group": "boys", "age": 16})


def test_a_term_that_would_take_a_new_mean_from_new_rows_is_refused():
    res = fev_model("FEV1 ~ ARMCD + np.tanh(FEV1_BL - FEV1_BL.mean())").fit()
    with pytest.raises(agcm.ModelError, match=r"center\(\)"):
        res.predict(load("fev").head(3))


def test_a_term_that_has_a_recipe_keeps_the_models_mean_in_new_rows():
    res = fev_model("FEV1 ~ ARMCD + I(FEV1_BL - FEV1_BL.mean())").fit()
    used = res.fittedvalues.dropna().head(3)
    assert_allclose(res.predict(load("fev").loc[used.index]), used)


def test_new_rows_are_tidied_as_the_models_were():
    data = load("dental").assign(age=lambda d: "Year " + d.age.astype(str))
    res = dental_model(data).fit()
    new = pd.DataFrame(
        {"Group ": [" Girls", None], "AGE": ["year 10", "Year 12"]}, ["a", "a"]
    ).convert_dtypes()
    with pytest.warns(agcm.AGCMWarning, match="'group' is missing"):
        assert_allclose(res.predict(new), [res.fittedvalues[1], np.nan])


def test_a_forecast_is_the_conditional_mean():
    data = load("dental_missing").merge(load("dental")[["subject", "group", "age"]], how="right")
    res = dental_model(data).fit()
    table, sigma, mean = res.forecast(data.iloc[::-1]), res.sigma.to_numpy(), res.predict(data)
    assert list(table.columns) == ["mean", "se", "lower", "upper"]
    assert list(table.index) == list(data.index[data.distance.isna()][::-1])
    weights = np.linalg.solve(sigma[np.ix_([0, 2, 3], [0, 2, 3])], sigma[[0, 2, 3], 1])
    known = np.sqrt(sigma[1, 1] - weights @ sigma[[0, 2, 3], 1])
    for i, row in table.iterrows():
        assert row["mean"] == pytest.approx(mean[i] + weights @ res.resid[[i - 1, i + 1, i + 2]])
        assert known < row["se"] < 1.3 * known


def test_without_a_past_a_forecast_is_a_prediction():
    res, new = chick_model(degree=2).fit(), {"Chick": 99, "Diet": 2, "Time": 21, "weight": np.nan}
    expected = res.get_prediction(new).summary_frame()[["mean", "obs_ci_lower", "obs_ci_upper"]]
    assert_allclose(res.forecast(new)[["mean", "lower", "upper"]], expected)


@as_named
def test_forecasts_between_visits_need_a_covariance_in_time():
    new = {"Subject": 0, "age": [-1, 0.11, 0.4], "height": [140, 148, None]}
    table = oxboys_model().fit(cov_struct="random_slope").forecast(new)
    assert 148 < table["lower"].item() < table["upper"].item() < 153
    with pytest.raises(agcm.ModelError, match="random_slope"):
        oxboys_model(visit="Occasion").fit(cov_struct="ar1").forecast(new)


@pytest.mark.parametrize("dropout", [0, 0.3])
@pytest.mark.slow
def test_intervals_cover_95_percent_at_100_subjects(dropout):
    settings = {"curves": {"a": [4, 2], "b": [3, 1, 0.5]}, "times": range(5), "sigma": ar1(5, 0.7)}
    rng, covered = np.random.default_rng(1), []
    for _ in range(100):
        data = agcm.Scenario(**settings, dropout=dropout).sample(50, rng)
        res = agcm.AGCM.from_formula("y ~ group", data, degree={"a": 1, "b": 2}).fit()
        new = agcm.Scenario(**settings).sample(25, rng)
        predicted = res.get_prediction(new).summary_frame()
        forecast = res.forecast(new.assign(y=new.y.where(new.time < 3)))
        covered.append([
            new.y.between(predicted.obs_ci_lower, predicted.obs_ci_upper).mean(),
            new.y[forecast.index].between(forecast.lower, forecast.upper).mean(),
        ])  # fmt: skip
    assert_allclose(np.mean(covered, axis=0), 0.95, atol=0.01)


@pytest.mark.parametrize("cov_struct", ["us", "ar1h"])
def test_a_long_past_gives_each_forecast_what_it_would_get_alone(cov_struct):
    data = agcm.Scenario({"a": [0, 1], "b": [0, 1]}, range(55), ar1(55)).sample(40, 0)
    res = agcm.AGCM.from_formula("y ~ group", data).fit(cov_struct=cov_struct)
    new = (
        data[data.subject < 3]
        .assign(y=lambda d: d.y.where(d.time < 50))
        .sample(frac=1, random_state=0)
    )
    table, known = res.forecast(new), new.dropna().index
    for row in table.index[:3]:
        assert_allclose(res.forecast(new.loc[[*known, row]]).loc[row], table.loc[row])
    assert res.get_prediction().summary_frame().notna().all().all()
