"""After ``select_curve``, estimates are the chosen curves', with errors that allow for that."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import agcm

pytestmark = pytest.mark.filterwarnings("ignore::agcm.AGCMWarning")


def model(curve, seed=3, noise=6):
    """The truth lies between the logistic curve and Gompertz's, and is steepest at time 5."""
    rng, (subject, visit) = np.random.default_rng(seed), np.divmod(np.arange(16 * 8), 8)
    time, height = 1.7 * visit, rng.normal(100, 5, 16)[subject]
    y = height * (1 + 0.5 * np.exp(-0.6 * (time - 5))) ** -2 + rng.normal(0, noise, len(time))
    data = pd.DataFrame({"subject": subject, "time": time, "y": y, "arm": subject % 2})
    data["x"] = np.sin(subject)
    options = {"curve": curve, "random": "asymptote", "acts_on": {"x": "asymptote"}}
    return agcm.AGCM.from_formula("y ~ C(arm) + x", data, **options)


@cache
def fits():
    """The search's, that of its curves by name, and that of the family which contains them."""
    res = pickle.loads(pickle.dumps(model("logistic").select_curve()))
    assert "richards" not in res.model.degree.values()
    return res, model(res.model.degree).fit(), model("richards").fit()


QUESTIONS = {
    "means": lambda res: res.estimate(),
    "averages": lambda res: res.estimate(level="average", covariates={"x": 1}),
    "peak": lambda res: res.estimate("peak-time"),
    "parameter": lambda res: res.estimate("asymptote"),
    "arithmetic": lambda res: res.estimate("inflection - 2 / rate"),
    "contrast": lambda res: res.contrast("time-to", at=50),
    "times": lambda res: res.contrast("slope", at=[2, 5], of="time"),
    "subjects": lambda res: res.estimate("auc", level="subject"),
    "prediction": lambda res: (
        res.get_prediction().summary_frame().rename(columns={"mean": "estimate", "mean_se": "se"})
    ),
}


@pytest.mark.parametrize("name", QUESTIONS)
def test_an_error_is_the_largest_familys_and_the_distance_from_its_answer(name):
    found, chosen, largest = map(QUESTIONS[name], fits())
    assert_allclose(found["estimate"], chosen["estimate"], 1e-5, 1e-7)
    expected = np.hypot(largest["se"], chosen["estimate"] - largest["estimate"])
    assert_allclose(found["se"], expected, 1e-3)


def test_bands_have_the_same_errors_and_coefficients_do_not():
    res, chosen, _ = fits()
    assert_allclose(res.bse, chosen.bse, 1e-5)
    band = res.plot_contrast().axes[0].collections[0].get_paths()[0].vertices
    last = res.contrast(at=band[:, 0].max())
    ends = band[band[:, 0] == band[:, 0].max(), 1]
    assert_allclose([ends.min(), ends.max()], last[["lower", "upper"]].iloc[0])
    band = res.plot(along="x", at=5).axes[0].collections[0].get_paths()[0].vertices
    last = res.estimate(at=5, covariates={"x": band[:, 0].max()}, level="average")
    assert_allclose(band[band[:, 0] == band[:, 0].max(), 1].max(), last["upper"][0])


def test_a_family_that_the_data_rule_out_widens_nothing():
    built = model("logistic", noise=1)
    res = built.select_curve(["logistic", "bertalanffy"])
    assert_allclose(res.estimate()["se"], built.fit().estimate()["se"], 1e-5)


def test_equal_groups_that_get_different_families_are_not_called_different():
    built = model("logistic", seed=5, noise=3)
    res = built.select_curve(["logistic", "gompertz"])
    assert len(set(res.model.degree.values())) == 2
    named = model(res.model.degree, seed=5, noise=3).fit()
    assert named.contrast(at=0).pvalue.item() < 0.001 and res.contrast(at=0).pvalue.item() > 0.05


@pytest.mark.slow
def test_the_time_of_the_peak_is_covered():
    peaks = pd.concat(
        model("logistic", seed).select_curve().estimate("peak-time") for seed in range(15)
    )
    assert ((peaks["lower"] < 5) & (peaks["upper"] > 5)).mean() > 0.85
