"""Nested clusters, subjects without a cluster, and replicates, as a user meets them."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.stats.anova import AnovaRM

import agcm
from agcm import AGCMWarning, DataError, ModelError
from agcm.engine.estimation.modes import Modes
from tests.helpers import load, quietly

pytestmark = pytest.mark.filterwarnings("ignore::agcm.AGCMWarning")
PLOTS, WELLS = load("split_plot"), load("subsamples")
PLOT = ["block", "water", "variety"]


def plots(formula="height ~ water * variety", data=PLOTS, **options):
    options = {"subject": PLOT, "random": 1, "cluster": ["block", "water"]} | options
    return agcm.AGCM.from_formula(formula, data, time="week", **options)


def wells(formula="y ~ arm", data=WELLS, **options):
    return agcm.AGCM.from_formula(formula, data, subject="id", time="day", **options)


def test_nested_levels_have_several_spellings():
    res, named = plots().fit(), PLOTS.assign(main=PLOTS.block.astype(str) + PLOTS.water)
    bars = "height ~ water * variety * week + (1 | block) + (1 | main) + (week | main:variety)"
    for other in (
        plots(cluster=["block", "block:water"], cluster_random={"block": 0}),
        plots(data=named, cluster=["block", "main"]),
        agcm.AGCM.from_formula(bars, named, time="week"),
    ):
        assert_allclose(other.fit().predict(level="subject"), res.predict(level="subject"), 1e-6)
    components = ["cluster[block]", "cluster[block:water]", "subject"]
    assert res.variance_components().component.tolist()[:3] == components


def test_each_levels_effects_add_up_to_its_predictions():
    res = pickle.loads(pickle.dumps(plots().fit()))
    block, main = (res.random_effects(level)["Intercept"] for level in ("block", "cluster"))
    expected = res.fittedvalues + PLOTS.block.map(block)
    assert_allclose(res.predict(PLOTS, level="block"), expected)
    expected += main[pd.MultiIndex.from_frame(PLOTS[["block", "water"]])].to_numpy()
    assert_allclose(res.predict(PLOTS, level="water"), expected)
    with pytest.warns(AGCMWarning, match="has not seen the cluster"):
        unseen = res.predict(PLOTS.assign(block=99), level="cluster")
    assert_allclose(unseen[res.fittedvalues.notna()], res.fittedvalues.dropna())


def test_labels_are_permuted_within_the_level_outside_them():
    res, blocks = plots(group="water").fit(), PLOTS.block.nunique()
    assert (res.permutation_test().relabellings == 2**blocks).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cluster": ["block:water", "block"]}, "outermost level first"),
        ({"cluster": []}, "empty list"),
        ({"cluster_random": {"blok": 1}}, "block"),
        ({"replicates": "yes"}, "True, False or 'independent'"),
    ],
)
def test_bad_levels_are_refused(options, message):
    with pytest.raises(ModelError, match=message):
        plots(**options)


def test_a_covariance_without_a_level_is_nested_in_one_with_it():
    full, reduced = plots().fit(), plots(cluster="block").fit()
    test = full.compare_lr_test(reduced, method="reml")
    assert test.statistic == pytest.approx(2 * (full.llf_reml - reduced.llf_reml), abs=1e-6)
    with pytest.raises(ModelError):
        plots(cluster="block").fit().compare_lr_test(plots(cluster="block:water").fit(), "reml")


def one_arm_in_groups():
    treated = 1 * (WELLS.arm == "b")
    data = WELLS.assign(treated=treated, team=(WELLS.id // 2 % 4).where(treated == 1))
    return data.assign(y=data.y + 2 * data.team.fillna(0)).drop_duplicates(["id", "day"])


def test_subjects_need_no_cluster_where_their_terms_are_zero():
    data = one_arm_in_groups()
    res = wells(data=data, random=1, cluster="team", cluster_random="0 + treated").fit()
    bars = "y ~ arm * day + (day | id) + (0 + treated | team)"
    for other in (wells(bars, data), wells(bars, data.fillna({"team": 9}))):
        assert_allclose(other.fit().contrast("slope").se, res.contrast("slope").se, 1e-5)
    assert res.nobs == len(data) and len(res.random_effects("cluster")) == 4
    assert_allclose(res.predict(data, level="subject"), res.predict(level="subject"))
    with pytest.raises(ModelError, match="no cluster"):
        res.permutation_test()
    with pytest.warns(AGCMWarning, match="'team' is missing.*cluster_random='0 \\+ treated'"):
        wells("y ~ 1", data, random=1, cluster="team")


def test_a_bar_by_visit_means_replicates():
    res = wells("y ~ arm * day + (day | id) + (1 | id:day)").fit()
    assert res.llf_reml == pytest.approx(wells(random=1, replicates=True).fit().llf_reml)
    test = res.compare_lr_test(wells(random=1, replicates="independent").fit(), "reml")
    assert test.statistic == pytest.approx(2 * (341.981077223 - 316.98809799), abs=1e-4)


@pytest.mark.parametrize("cov_struct", ["us", "cs", "toep"])
def test_equally_many_replicates_give_the_tests_of_their_means(cov_struct):
    """These families hold any measurement error, so the means lose nothing."""
    dental = load("dental")
    noise = 0.3 * np.sin(np.arange(len(dental)))
    twice = pd.concat([dental.assign(distance=dental.distance + sign * noise) for sign in (1, -1)])
    res, means = (
        agcm.AGCM.from_formula("distance ~ group", data, time="age", replicates=replicates).fit(
            "reml", cov_struct=cov_struct
        )
        for data, replicates in [(twice, True), (dental, False)]
    )
    error = res.variance_components().set_index("component").estimate["replicate"]
    assert error == pytest.approx(np.sqrt(2 * np.mean(noise**2)), rel=0.01)
    assert_allclose(res.anova(), means.anova(), rtol=1e-5)


@pytest.mark.parametrize("cov_struct", ["us", "cs", "ar1", "ind"])
def test_visits_without_a_residual_are_a_boundary_and_no_impossible_correlation(cov_struct):
    rng = np.random.default_rng(3)
    data = WELLS.assign(y=rng.normal(size=99)[WELLS.id] + rng.normal(size=len(WELLS)))
    data["y"] -= 0.5 * (
        data.groupby(["id", "day"]).y.transform("mean") - data.groupby("id").y.transform("mean")
    )
    model = wells(data=data, replicates=True, random=0 if cov_struct == "ind" else None)
    res = model.fit("reml", cov_struct=cov_struct)
    table = res.variance_components()
    assert "boundary" in str(res.summary())
    assert (table.estimate[table.term.str.startswith("cor")].abs() <= 1 + 1e-9).all()


def test_the_advice_on_a_second_factor_gives_the_repeated_measures_anova():
    rng = np.random.default_rng(0)
    data = pd.MultiIndex.from_product(
        [range(10), ["l", "r"], range(4)], names=["id", "side", "day"]
    )
    data = data.to_frame(index=False)
    side = 1 * (data.side == "r")
    effects = rng.normal(size=(3, 10, 4))
    data["y"] = effects[0, data.id, 0] + effects[1, data.id, side] + effects[2, data.id, data.day]
    data["y"] += side * data.day + 0.6 * rng.normal(size=len(data))
    with pytest.raises(DataError, match="replicates=True") as refusal:
        wells("y ~ 1", data)
    formula = refusal.value.advice.split("their times, '")[1].split("'")[0]
    expected = AnovaRM(data.assign(unit=data.id), "y", "unit", ["side", "day"]).fit().anova_table
    assert_allclose(wells(formula, data).fit().anova(3).iloc[:, :3], expected.iloc[:, :3], 1e-5)


def test_replicates_meet_the_other_features():
    res = wells(random=1, replicates=True).fit()
    assert "visits have no value" not in str(res.summary())
    many = agcm.fit_many(
        "v ~ arm", WELLS, ["y"], subject="id", time="day", random=1, replicates=True
    )
    assert_allclose(many.bse.iloc[0], res.bse, 1e-6)
    assert res.simulate(0).y.nunique() == len(WELLS)
    with pytest.raises(ModelError, match="no number of replicates"):
        res.impute()
    with pytest.raises(ModelError, match="share none"):
        wells(replicates="independent").fit(cov_struct="ar1")
    with pytest.warns(AGCMWarning, match="changes nothing"):
        single = wells(data=WELLS.drop_duplicates(["id", "day"]), replicates=True)
    with quietly():
        assert "replicate" not in set(single.fit(cov_struct="cs").variance_components().component)


def test_wide_data_may_have_two_columns_for_one_time():
    pairs = WELLS.groupby(["id", "day"]).head(2)
    wide = pairs.assign(
        well=pairs.day.astype(str) + "_" + pairs.groupby(["id", "day"]).cumcount().astype(str)
    )
    wide = wide.pivot(index=["id", "arm"], columns="well", values="y").reset_index()
    times = {name: float(name.split("_")[0]) for name in wide.columns[2:]}
    res = agcm.AGCM.from_wide("y ~ arm", wide, times, random=1, replicates=True).fit()
    assert res.llf_reml == pytest.approx(
        wells(data=pairs, random=1, replicates=True).fit().llf_reml
    )


def test_a_nonlinear_curve_takes_nested_levels_and_replicates(monkeypatch):
    """With every parameter linear, the Laplace likelihood is the linear model's."""
    line = agcm.Curve(lambda t, a, b: a + b * t, start={"a": 10, "b": 1})
    again = PLOTS.iloc[::2].assign(height=lambda d: d.height + 0.3 * np.sin(d.index))
    options = {"data": pd.concat([PLOTS, again], ignore_index=True), "replicates": True}
    curved = plots("height ~ water", curve=line, random="a + b", **options).fit(
        cov_type="kenward-roger"
    )
    linear = plots("height ~ water", **options).fit()
    assert_allclose(curved.params, linear.params, 1e-6)
    assert_allclose(curved.bse, linear.bse, 1e-4)
    assert curved.llf_reml == pytest.approx(linear.llf_reml)
    # A curve's errors leave out what only rescales the effects, which matters a little here.
    monkeypatch.setattr(Modes, "without_rescaling", lambda modes: modes.tangent.D)
    plain = curved.model.fit(cov_type="kenward-roger")
    assert_allclose(plain.summary_frame(), linear.summary_frame(), 1e-4, 1e-9)
    for level in ("block", "cluster", "subject"):
        assert_allclose(curved.predict(level=level), linear.predict(level=level), 1e-6)


def test_a_curves_errors_are_robust_where_its_clusters_lack_a_parameter():
    line = agcm.Curve(lambda t, a, b: a + b * t, start={"a": 10, "b": 1})
    options = {"curve": line, "cluster": "block:water"}
    assert plots("height ~ variety", random="a + b", **options).fit().cov_type == "robust"
    whole = plots("height ~ variety", random="a + b", cluster_random="a + b", **options)
    assert whole.fit().cov_type == "kenward-roger"


def test_copied_rows_are_no_replicates():
    single = WELLS.drop_duplicates(["id", "day"])
    with pytest.raises(DataError, match="identical"):
        wells(data=pd.concat([single, single]), replicates=True)


def test_a_bar_on_ids_that_restart_is_warned_of():
    formula, keys = "height ~ week + (1 | {})", {"data": PLOTS, "subject": PLOT, "time": "week"}
    with pytest.warns(AGCMWarning, match="write block:water:variety after the bar"):
        agcm.AGCM.from_formula(formula.format("variety"), **keys)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        agcm.AGCM.from_formula(formula.format("block"), **keys)


def test_with_bars_a_spline_of_a_subjects_covariate_takes_its_knots_from_the_rows():
    data = WELLS.drop_duplicates(["id", "day"]).query("id < 9 or day < 2").assign(x=lambda d: d.id)
    knots = data.x.quantile([1 / 3, 2 / 3]).tolist()
    res, given = (
        wells(f"y ~ day + ns(x, {k}) + (1 | id)", data).fit() for k in (3, f"knots={knots}")
    )
    assert_allclose(res.fittedvalues, given.fittedvalues)


def test_bars_nest_by_their_units_however_large_the_ones_with_blanks_are():
    data = WELLS.drop_duplicates(["id", "day"]).assign(
        site=lambda d: d.id.where(d.id > 10, 0), treated=lambda d: 1 * (d.id <= 10)
    )
    data["team"] = (data.id % 2).where(data.treated == 1)
    bars = wells("y ~ day + (1 | id) + (1 | site) + (0 + treated | team)", data)
    keywords = {"cluster": ["site", "team"], "cluster_random": {"team": "0 + treated"}}
    expected = wells("y ~ day", data, random=0, **keywords).fit()
    assert bars.fit().llf_reml == pytest.approx(expected.llf_reml)


def test_a_bar_that_is_blank_for_some_subjects_is_not_the_subjects_own():
    data = WELLS.drop_duplicates(["id", "day"]).assign(coach=lambda d: d.id.where(d.id > 8))
    with pytest.warns(AGCMWarning, match="'coach' is missing"):
        model = wells("y ~ day + (1 | id) + (0 + day | coach)", data)
    assert model.fit().n_subjects == 8
