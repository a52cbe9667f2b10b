"""A fit for each subject alone."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import curve_fit

import agcm
from agcm.engine.vcov.distribution import CoefDistribution
from agcm.questions.inference.unequal_means import anova_type_test
from tests.helpers import dental_model, load

pytestmark = pytest.mark.filterwarnings("ignore::agcm.AGCMWarning")
WELLS = load("wells").assign(arm=lambda d: np.where(d.well % 2, "a", "b"), w=lambda d: 1 + d.hour)


def logistic(t, asymptote, inflection, rate):
    return asymptote / (1 + np.exp(-rate * (t - inflection)))


def each(data=WELLS, n_jobs=None, **options):
    options = {"subject": "well", "time": "hour", "curve": "logistic"} | options
    return agcm.AGCM.from_formula("od ~ arm", data, **options).fit_each(n_jobs=n_jobs)


@pytest.mark.parametrize("weights", [None, "w"])
def test_each_fit_is_scipys_and_the_subjects_own_results(weights):
    many = pickle.loads(pickle.dumps(each(weights=weights)))
    for well, own in WELLS.groupby("well"):
        sigma = own.w**-0.5 if weights else None
        best, cov = curve_fit(logistic, own.hour, own.od, [1, 10, 0.4], sigma, xtol=1e-13)
        assert_allclose(many.params.loc[well], best, rtol=1e-5)
        assert_allclose(many.bse.loc[well], np.sqrt(cov.diagonal()), rtol=1e-4)
    for what in ("lag-time", "inflection - 2 / rate", "auc"):
        row = many.estimate(what).query("outcome == 3")
        assert row["group"].item() == "a"
        assert_allclose(row.iloc[:, -7:], many[3].estimate(what).iloc[:, -7:], rtol=1e-3)


def test_dead_and_short_wells_fail_and_stop_nothing():
    first = WELLS[WELLS.well == 0]
    odd = [
        first.assign(well=100, od=0.05 + 0.01 * np.sin(7 * first.hour)),
        first.assign(well=101, od=0.05 + 1e-3 * first.hour),
        first.assign(well=102, od=0.05),
        first.assign(well=103)[:3],
        first.assign(well=104, od=0.02 + logistic(first.hour, 0.04, 12, 0.5)),  # small, but grows
    ]
    many = each(pd.concat([WELLS, *odd], ignore_index=True))
    assert many.failed.to_dict() == dict.fromkeys([100, 101, 102], "It does not grow.") | {
        103: "It has too few values for a curve of 3 parameters."
    }
    assert_allclose(many.params[:30], each().params)
    assert many.estimate("rate").query("outcome == 100")["estimate"].isna().all()
    assert "It does not grow." in [
        text.get_text().replace("\n", " ") for text in many.plot().axes[0].texts
    ]


def test_groups_are_compared_in_their_subjects_own_answers():
    many = each()
    rates = many.params["rate"]
    expected = stats.ttest_ind(rates[::2], rates[1::2], equal_var=False)
    assert many.contrast("rate")["tvalue"].item() == pytest.approx(expected.statistic)
    assert many.contrast("rate")["pvalue"].item() == pytest.approx(expected.pvalue)
    assert many.anova().loc["rate", "pvalue"] == pytest.approx(expected.pvalue)


def test_a_group_of_one_leaves_the_others_their_own_variances():
    data = WELLS.assign(arm=WELLS.arm.mask(WELLS.well == 0, "c"))
    with pytest.warns(agcm.AGCMWarning, match="has one subject"):
        found = each(data).contrast("rate").iloc[0]
    expected = each(data[data.well > 0]).contrast("rate").iloc[0]
    assert_allclose(
        *(row[["estimate", "se", "df"]].astype(float) for row in (found, expected)), 1e-6
    )


def test_lines_and_workers():
    data = load("dental")
    lines = data.groupby("subject")[["age", "distance"]].apply(
        lambda d: np.polyfit(d.age, d.distance, 1)
    )
    assert_allclose(
        dental_model().fit_each().params.loc[lines.index], np.vstack(lines)[:, ::-1], atol=1e-9
    )
    assert each(n_jobs=2).params.equals(each().params)


@pytest.mark.parametrize("options", [{"curve": "sitar"}, {"variance": "fitted"}])
def test_what_subjects_share_is_refused(options):
    with pytest.raises(agcm.ModelError, match="only a subject's own curve"):
        each(**options)


def test_subjects_of_one_cluster_do_not_count_as_independent():
    data = WELLS.assign(tank=WELLS.well % 6)
    data["od"] *= 1 + 0.3 * np.sin(5 * data.tank)
    many = each(data, cluster="tank")
    tanks = many.params["asymptote"].groupby(many.params.index % 6).mean()
    expected, found = stats.ttest_ind(tanks[::2], tanks[1::2]), many.contrast("asymptote").iloc[0]
    assert_allclose(
        found[["tvalue", "df", "pvalue"]].astype(float), [expected[0], 4, expected[1]], 1e-5
    )
    assert_allclose(many.anova().loc["asymptote", "pvalue"], expected[1], 1e-5)


@pytest.mark.parametrize("log", ["np.log", "np.log10"])
@pytest.mark.parametrize("what", ["mean", "doubling-time", "peak-slope"])
def test_on_the_responses_scale_groups_are_compared_as_ratios(log, what):
    many = agcm.AGCM.from_formula(
        f"{log}(od) ~ arm",
        WELLS[WELLS.od > 0.05],
        subject="well",
        time="hour",
        curve="log(logistic)",
    ).fit_each()
    asked = {"what": what, "at": None if what == "peak-slope" else 10, "scale": "response"}
    own = many.estimate(**asked)
    means = np.log(own["estimate"]).groupby(own["group"]).mean()
    assert_allclose(many.contrast(**asked)["estimate"], np.exp(means["b"] - means["a"]))


@pytest.mark.parametrize("terms", ["x", "C(plate)", "C(plate) + x + arm:x"])
def test_a_comparison_is_the_ancova_of_the_subjects_answers(terms):
    data = WELLS.assign(x=np.sin(WELLS.well) + WELLS.well % 2, plate=WELLS.well // 7)
    data["od"] *= 1 + 0.2 * data.x + 0.1 * data.plate
    data.loc[data.plate == 0, "od"] = 0.05  # nothing grows on the reference plate
    options = {"subject": "well", "time": "hour", "curve": "logistic", "group": "arm"}
    many = agcm.AGCM.from_formula(f"od ~ arm + {terms}", data, **options).fit_each()
    wells = data.groupby("well").first()
    wells = wells.assign(y=many.params["asymptote"], x=wells.x - wells.x.mean()).dropna()
    expected = smf.ols(f"y ~ arm + {terms}", wells).fit(cov_type="HC2")
    found, test = many.contrast("asymptote").iloc[0], many.anova().loc["asymptote"]
    assert_allclose(found["estimate"], expected.params["arm[T.b]"])
    assert_allclose([found["se"], test["fvalue"]], [expected.bse["arm[T.b]"], found["tvalue"] ** 2])


def test_a_covariate_that_failures_confound_with_the_groups_is_refused():
    data = WELLS.assign(plate=np.where(WELLS.well < 4, 0, WELLS.well % 2))
    data.loc[data.well < 4, "od"] = 0.05
    model = agcm.AGCM.from_formula(
        "od ~ arm + I(plate)", data, subject="well", time="hour", curve="logistic"
    )
    with pytest.raises(agcm.ModelError, match="aliased"):
        model.fit_each().contrast("rate")


class Triplicates(CoefDistribution):
    def __init__(self, values):
        super().__init__(values.mean(axis=0), np.diag(values.var(axis=0, ddof=1) / 3), np.eye(24))

    def row_variances(self, L):
        return np.ones(len(L))  # two degrees of freedom


def test_many_triplicates_are_compared_with_power_and_at_their_level():
    rng, group = np.random.default_rng(0), np.arange(24).repeat(3)
    for sds, most in [(1, 0.06), (np.geomspace(1, 10, 24), 0.06), (np.r_[10, [1] * 23], 0.075)]:
        studies = sds * rng.normal(size=(2000, 3, 24))
        p = [anova_type_test(Triplicates(values), np.eye(24), 48)[3] for values in studies]
        assert np.mean(np.less(p, 0.05)) < most
    well, time = np.divmod(np.arange(72 * 4), 4)
    slopes = rng.normal(size=72) + 10 * (group == 0)
    y = slopes[well] * time + rng.normal(0, 0.1, len(time))
    data = pd.DataFrame({"subject": well, "time": time, "y": y}).assign(
        group=[f"g{g}" for g in group[well]]
    )
    pvalues = agcm.AGCM.from_formula("y ~ group", data).fit_each().anova()["pvalue"]
    assert pvalues["time"] < 0.005 < 0.05 < pvalues["Intercept"]
