"""The curves of each trade, their logarithms, and the questions that go with them."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import CubicSpline
from scipy.optimize import curve_fit

import agcm
from agcm import ModelError
from agcm.cli import _by_group
from tests.helpers import load, words

pytestmark = pytest.mark.filterwarnings("ignore::agcm.AGCMWarning")


def baranyi(t, asymptote, initial, rate, lag):
    """As Baranyi and Roberts wrote it."""
    adjusted = (
        t + np.log(np.exp(-rate * t) + np.exp(-rate * lag) - np.exp(-rate * (t + lag))) / rate
    )
    return initial * np.exp(rate * adjusted) / (1 + np.expm1(rate * adjusted) * initial / asymptote)


def preece_baines(t, adult, size, middle, before, during):
    z = t - middle
    return adult - 2 * (adult - size) / (np.exp(before * z) + np.exp(during * z))


FAMILIES = {
    "plateau": (lambda t, a, i, r: a + (i - a) * np.exp(-r * t), [5, 40, 0.2]),
    "laird": (lambda t, i, r, d: i * np.exp(r * (1 - np.exp(-d * t)) / d), [50, 0.3, 0.06]),
    "baranyi": (baranyi, [300, 4, 0.6, 4]),
    "preece-baines": (preece_baines, [175, 163, 14, 0.11, 1.2]),
    "bertalanffy": (lambda t, a, m, r: a * (1 - np.exp(-r * (t - m))), [400, -2, 0.2]),
}
TIME = np.linspace(0, 20, 60)


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize("left", ["y", "np.log(y)", "np.log10(y + 1)"])
def test_a_fit_is_scipys_in_any_units(name, left):
    function, truth = FAMILIES[name]
    y = function(TIME, *truth) * np.exp(np.random.default_rng(0).normal(0, 0.003, 60))

    def scaled(y):
        return eval(left, {"np": np, "y": y})

    def fit(data):
        curve = name if left == "y" else f"log({name})"
        return agcm.AGCM.from_formula(f"{left} ~ 1", data, subject=False, curve=curve).fit()

    best, cov = curve_fit(lambda t, *x: scaled(function(t, *x)), TIME, scaled(y), truth, xtol=1e-13)
    res = pickle.loads(pickle.dumps(fit(pd.DataFrame({"time": TIME, "y": y}))))
    assert_allclose((res.params - best) / res.bse, 0, atol=1e-3)
    assert_allclose(res.bse, np.sqrt(cov.diagonal()), rtol=1e-3)
    other = fit(pd.DataFrame({"time": 3600 * TIME, "y": y * (1 if "+" in left else 1e-6)}))
    assert_allclose(other.tvalues, res.tvalues, rtol=1e-3)


def test_lairds_curve_passes_through_the_exponential():
    data = pd.DataFrame({"time": TIME, "y": 50 * np.exp(0.1 * TIME + 0.01 * np.sin(40 * TIME))})
    laird, exponential = (
        agcm.AGCM.from_formula("np.log(y) ~ 1", data, subject=False, curve=f"log({name})").fit()
        for name in ("laird", "exponential")
    )
    assert abs(laird.tvalues["decay"]) < 2
    assert laird.compare_lr_test(exponential)[1] == pytest.approx(laird.pvalues["decay"], abs=0.03)
    line = np.polyfit(TIME, np.log(data.y), 1)
    assert_allclose(exponential.params, [np.exp(line[1]), line[0]])


def children(n=40, seed=0):
    """Those of group b have their spurt a year later."""
    rng, (subject, visit) = np.random.default_rng(seed), np.divmod(np.arange(12 * n), 12)
    size, timing, intensity = rng.normal(0, [5, 0.7, 0.1], (n, 3))[subject].T
    age, timing = 8 + visit + rng.uniform(0, 0.5, 12 * n), timing + subject % 2
    y = size + preece_baines(13 + (age - 13 - timing) * np.exp(intensity), 170, 158, 13, 0.11, 1.2)
    columns = {"subject": subject, "group": np.where(subject % 2, "b", "a"), "time": age}
    return pd.DataFrame(columns | {"y": y + rng.normal(0, 0.3, len(y)), "timing": timing})


def test_sitar_is_a_natural_spline_that_is_shifted_and_stretched():
    data = children()
    res = agcm.AGCM.from_formula("y ~ group", data, curve="sitar(df=6)").fit()
    assert list(res.anova().index) == ["equal curves", "size", "timing", "intensity"]
    assert list(res.cov_re) == ["size", "timing", "intensity"]
    later = data.groupby("group").timing.mean().diff().iloc[1]
    assert res.contrast("timing")["estimate"].item() == pytest.approx(later, abs=0.1)
    own = res.estimate("peak-time", level="subject")["estimate"]
    assert own.corr(data.groupby("subject").timing.first()) > 0.98
    # Group a's curve at the knots, on the spline's own clock, gives both groups' everywhere.
    ends = np.ptp(data.time) * np.array([-0.04, 0, 0, 0, 0, 0, 0.04])
    knots = np.quantile(data.time, np.linspace(0, 1, 7)) + ends - data.time.mean()
    a, b = (res.theta.iloc[g, :3].to_numpy() for g in (0, 1))
    at_knots = res.estimate(at=data.time.mean() + a[1] + knots / np.exp(a[2]))["estimate"][:7]
    spline = CubicSpline(knots, at_knots - a[0], bc_type="natural")
    expected = b[0] + spline((np.arange(11, 17) - data.time.mean() - b[1]) * np.exp(b[2]))
    assert_allclose(res.estimate(at=range(11, 17))["estimate"][6:], expected)


def test_bic_chooses_sitars_df():
    data = children(12).query("group == 'a'")
    fits = {
        curve: agcm.AGCM.from_formula("y ~ 1", data, curve=curve).fit("ml")
        for curve in ["sitar", *(f"sitar(df={df})" for df in range(4, 9))]
    }
    chosen = fits.pop("sitar")
    best = min(fits, key=lambda curve: fits[curve].bic)
    assert chosen.bic == pytest.approx(fits[best].bic) and best in words(chosen.summary())


def wells(formula="od ~ arm", **options):
    data = load("wells").assign(arm=lambda d: np.where(d.well % 2, "a", "b"))
    return agcm.AGCM.from_formula(formula, data, subject="well", time="hour", **options)


def test_arithmetic_on_parameters_has_the_delta_methods_error():
    res = wells(curve="logistic").fit()
    (_, inflection, rate), cov = res.theta.iloc[0], res.cov_params().to_numpy()[1:3, 1:3]
    gradient, found = np.array([1, 2 / rate**2]), res.estimate("inflection - 2 / rate")
    assert found["estimate"][0] == pytest.approx(inflection - 2 / rate)
    assert found["se"][0] == pytest.approx(np.sqrt(gradient @ cov @ gradient))
    assert_allclose(res.contrast("2 * rate")["pvalue"], res.contrast("rate")["pvalue"])
    own = res.estimate("rate", level="subject")["estimate"]
    assert_allclose(res.estimate("np.log(2) / rate", level="subject")["estimate"], np.log(2) / own)


def test_the_lag_is_where_the_steepest_tangent_meets_the_first_value():
    res = wells(curve="logistic").fit()
    by_hand = "inflection - (2 - 4 / (1 + exp(rate * inflection))) / rate"
    assert_allclose(res.estimate("lag-time").iloc[:, 1:4], res.estimate(by_hand).iloc[:, 1:4], 1e-3)


def test_a_peak_slope_at_an_end_is_the_slope_there():
    res = wells(degree=2, random=1).fit()
    end = 0 if res.params.iloc[2] < 0 else 24
    assert_allclose(
        res.estimate("peak-slope").iloc[:, 1:], res.estimate("slope", at=end).iloc[:, 2:]
    )
    assert res.estimate("peak-time")["estimate"].isna().all()


def test_rows_that_are_their_own_subjects_miss_no_visits(recwarn):
    data = load("sitka").drop(columns="tree")
    res = agcm.AGCM.from_formula("size ~ treat", data, subject=False, time="Time").fit()
    assert (res.n_subjects, res.cov_struct) == (len(data), "ind")
    assert "missing at random" not in words(res.summary()) and not recwarn.list
    assert list(res.simulate(0)) == list(data)


def test_a_plain_family_under_a_logarithm_names_the_other_form():
    res = wells("np.log(od + 1) ~ 1", curve="logistic").fit()
    assert "curve='log(logistic)'" in words(res.summary())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: wells(curve="log(logistic)"), "needs a logarithm"),
        (lambda: wells(curve="sitar(df=99)"), "from 2 to 20"),
        (lambda: wells(curve={"a": "sitar(df=4)", "b": "sitar(df=5)"}), "shared by all"),
        (lambda: wells(curve="sitar", random="s1"), "not a parameter"),
        (lambda: wells(curve="logistic").fit().estimate("rate / lag"), "'lag' is not a parameter"),
        (lambda: wells(curve="logistic").fit().estimate("rate.real"), "Cannot read"),
    ],
)
def test_what_makes_no_sense_is_refused(call, message):
    with pytest.raises(ModelError, match=message):
        call()


def test_a_model_of_a_logarithm_ranks_the_logarithms_of_the_usual_curves():
    data = load("wells").query("od > 0.05")
    model = agcm.AGCM.from_formula(
        "np.log(od) ~ 1",
        data,
        subject="well",
        time="hour",
        curve="log(logistic)",
        random="asymptote",
    )
    table = model.aic_table()
    assert set(table.index.get_level_values(0)) == {
        "log(logistic)",
        "log(gompertz)",
        "log(richards)",
    }
    assert_allclose(table.loc["log(logistic)", "llf"], model.fit("ml").llf, atol=1e-3)


def test_rows_that_stand_alone_leave_the_degrees_of_freedom_of_least_squares():
    data = load("wells")
    res = agcm.AGCM.from_formula("od ~ 1", data, subject=False, time="hour", curve="logistic").fit()
    assert res.df_resid == len(data) - 3


def test_the_command_line_takes_a_curve_with_an_argument():
    assert _by_group("curve", "sitar(df=5)") == "sitar(df=5)"
    assert _by_group("curve", "a=1=sitar(df=5), b (c)=laird") == {
        "a=1": "sitar(df=5)",
        "b (c)": "laird",
    }


def test_peak_slopes_at_different_ends_are_not_compared():
    data = load("dental").query("group == 'boys' or age < 14")
    res = agcm.AGCM.from_formula("distance ~ group", data, time="age", curve="exponential").fit()
    assert res.contrast("peak-slope")["estimate"].isna().all()
    assert_allclose(
        res.contrast("peak-slope", at=(8, 12))["estimate"], res.contrast("slope", at=12)["estimate"]
    )


@pytest.mark.parametrize(
    "curve", ["plateau", "log(laird)", "log(baranyi)", "preece-baines", "sitar(df=4)"]
)
def test_order_labels_and_units_change_no_comparison(curve):
    rng, data = np.random.default_rng(1), children(16).drop(columns="timing")
    name = curve.removeprefix("log(").removesuffix(")")
    if name in ("plateau", "laird", "baranyi"):
        (function, truth), data["time"] = FAMILIES[name], 1.7 * (data.time - 8)
        own = truth * np.exp(rng.normal(0, 0.08, (16, len(truth))))[data.subject]
        data["y"] = function(data.time, *own.T) * np.exp(rng.normal(0, 0.01, len(data)))
    other = data.sample(frac=1, random_state=0).assign(
        subject=lambda d: "id" + (99 - d.subject).astype(str),
        group=lambda d: d.group.map({"a": "z", "b": "c"}),
        time=lambda d: 12 * d.time,
        y=lambda d: d.y / 100,
    )
    left = "np.log(y)" if curve.startswith("log(") else "y"
    first, second = (
        agcm.AGCM.from_formula(f"{left} ~ group", each, curve=curve).fit().anova()
        for each in (data, other)
    )
    assert_allclose(second[["fvalue", "df_denom"]], first[["fvalue", "df_denom"]], 2e-3, 1e-4)
