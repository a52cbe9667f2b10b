import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.colors import to_hex
from numpy.testing import assert_allclose

import agcm
from tests.helpers import chick_model, dental_model, load, oxboys_model, quietly, random_study


def every_plot(res):
    contrast = [res.plot_contrast()] if len(res.model.groups) > 1 else []
    return [res.model.plot(), res.plot(), res.plot_diagnostics(), res.plot_covariance(), *contrast]


def band_at(band, time):
    corners = band.get_paths()[0].vertices
    return np.unique(corners[corners[:, 0] == time, 1])


def test_model_plot_draws_every_path_and_the_means():
    model, data = dental_model(), load("dental")
    (ax,) = model.plot().axes
    drawn = sorted(tuple(path[:, 1]) for path in ax.collections[0].get_segments())
    assert drawn == sorted(map(tuple, data["distance"].to_numpy().reshape(27, 4)))
    assert_allclose(
        np.concatenate([line.get_ydata() for line in ax.lines]), model.describe()["mean"]
    )
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("age", "distance")


def test_curves_and_bands_are_the_estimates_over_the_observed_means():
    res, ax = chick_model(degree=2).fit(), plt.subplots()[1]
    assert res.plot(ax=ax, alpha=0.1) is ax.figure
    for g, diet in enumerate(res.model.groups):
        curve, means = ax.lines[g], ax.collections[4 + g]
        table = res.estimate(at=curve.get_xdata(), alpha=0.1).query(f"group == {diet}")
        assert_allclose(curve.get_ydata(), table["estimate"])
        assert_allclose(band_at(ax.collections[g], 21), table[["lower", "upper"]].iloc[-1])
        observed = res.model.describe().loc[diet]
        assert_allclose(means.get_offsets()[:, 1], observed["mean"])
        assert (np.sign(np.diff(means.get_sizes())) == np.sign(np.diff(observed["count"]))).all()
        assert to_hex(curve.get_color()) == to_hex(means.get_facecolor()[0])


@pytest.mark.parametrize("what", ["mean", "slope"])
def test_differences_are_the_contrasts_in_their_groups_colours(what):
    res = chick_model(degree=2).fit()
    (ax,) = res.plot_contrast(what, reference=2).axes
    table = res.contrast(what, at=21, reference=2)
    assert_allclose([line.get_ydata()[-1] for line in ax.lines[:3]], table["estimate"])
    assert_allclose([band_at(band, 21) for band in ax.collections], table[["lower", "upper"]])
    assert ax.lines[1].get_color() == res.plot(ax=plt.subplots()[1]).axes[0].lines[2].get_color()


def test_diagnostics_draw_the_residuals_and_name_the_outliers():
    res = dental_model().fit()
    by_time, by_fitted, normal, subjects = res.plot_diagnostics().axes
    assert_allclose(np.sort(by_time.collections[0].get_offsets()[:, 1]), np.sort(res.resid))
    assert_allclose(
        np.sort(by_fitted.collections[0].get_offsets()[:, 0]), np.sort(res.fittedvalues)
    )
    assert_allclose(normal.lines[0].get_ydata(), np.sort(res.resid_normalized))
    assert [text.get_text() for text in subjects.texts] == ["B09", "B13"]


def test_covariance_plot_draws_fitted_beside_empirical():
    res, pooled = dental_model().fit(cov_struct="ar1"), dental_model().fit().sigma.to_numpy()
    variances, fitted, empirical, _ = res.plot_covariance().axes
    assert_allclose(variances.lines[0].get_ydata(), np.diag(res.sigma))
    assert_allclose(variances.lines[1].get_ydata(), pooled.diagonal(), rtol=0.02)
    assert_allclose(fitted.images[0].get_array(), res.sigma / res.sigma.iloc[0, 0])
    sd = np.sqrt(pooled.diagonal())
    assert_allclose(empirical.images[0].get_array(), pooled / np.outer(sd, sd), atol=0.02)


def study(**options):
    return agcm.AGCM.from_formula("y ~ group", random_study(np.random.default_rng(0), **options))


@pytest.mark.parametrize(
    "fit",
    [
        lambda: oxboys_model().fit(),
        lambda: chick_model(degree="saturated").fit(cov_struct="ar1h", cov_by_group=True),
        lambda: study(jitter=0.3, gaps=0.3).fit(),
        lambda: study(n=20_000, groups=12, dropout=0.2).fit(),
    ],
)
def test_every_plot_renders_with_few_points_and_changes_no_setting(fit):
    with quietly():
        res = fit()
    plt.figure()  # settles the backend, which is a setting too
    settings = matplotlib.rcParams.copy()
    for figure in every_plot(res):
        figure.canvas.draw()
        assert all(
            len(c.get_offsets()) <= 5000 and len(c.get_paths()) <= 1100
            for ax in figure.axes
            for c in ax.collections
        )
    assert matplotlib.rcParams == settings
    (ax,) = res.plot(ax=plt.subplots()[1]).axes
    assert len({to_hex(line.get_color()) for line in ax.lines}) == len(res.model.groups)


def test_labels_stay_text():
    names = {"girls": r"$\x$", "boys": "_b"}
    data = load("dental").replace(names | {"B09": r"$\y$"}).rename(columns={"age": r"$\t$"})
    figures = every_plot(dental_model(data, time=r"$\t$").fit())
    for figure in figures:
        figure.canvas.draw()  # as mathematics, these labels would raise
    assert {text.get_text() for text in figures[1].axes[0].get_legend().get_texts()} == set(
        names.values()
    )


def test_means_pool_visits_that_are_a_few_days_apart():
    expected = load("oxboys").groupby("Occasion")[["age", "height"]].mean()
    assert_allclose(oxboys_model().plot().axes[0].lines[0].get_xydata(), expected)


def test_a_means_marker_shows_how_many_subjects_it_holds():
    data = load("dental").query("age < 14 or subject in ['B01', 'B02', 'G01', 'G02']")
    (ax,) = dental_model(data).fit(cov_struct="cs").plot().axes
    sizes = next(points for points in ax.collections if len(points.get_offsets()) == 4).get_sizes()
    assert list(sizes / sizes[0]) == [1, 1, 1, 2 / 16] and "2 to 16" in ax.get_title("left")


def test_tangled_bands_get_a_panel_each():
    assert len(chick_model(degree=2).fit().plot().axes) == 4
    assert len(dental_model().fit().plot().axes) == 1


@pytest.mark.parametrize("transform", ["log", "log1p", "sqrt"])
def test_axes_have_the_responses_own_units_and_the_visits_labels(transform):
    fev = load("fev")
    res = agcm.AGCM.from_formula(
        f"np.{transform}(FEV1) ~ ARMCD", fev, subject="USUBJID", time="AVISIT"
    ).fit()
    figure = res.plot()
    figure.canvas.draw()
    (ax,) = figure.axes
    assert [label.get_text() for label in ax.get_xticklabels()] == ["VIS1", "VIS2", "VIS3", "VIS4"]
    values = [float(label.get_text()) for label in ax.get_yticklabels()]
    assert ax.get_ylabel().startswith("FEV1 (") and all(value.is_integer() for value in values)
    assert np.allclose(getattr(np, transform)(values), ax.get_yticks())
    drawn = res.plot(scale="response").axes[0].lines[0].get_ydata()
    assert drawn[0] == pytest.approx(res.estimate(scale="response").estimate[0])


def test_fitted_variances_mix_the_weights_as_the_empirical_ones_do():
    data = random_study(np.random.default_rng(0), 40, 4, 2, gaps=0.1)
    data = data.assign(size=1 + 7 * (np.arange(len(data)) % 3))
    res = agcm.AGCM.from_formula("y ~ group", data, weights="size", random=0).fit(cov_type="robust")
    between, within = res.variance_components().estimate ** 2
    expected = (between + within / data["size"]).groupby(data.visit).mean()
    assert_allclose(res.plot_covariance().axes[0].lines[0].get_ydata(), expected)


def test_the_panel_of_a_failed_outcome_says_why():
    with quietly():
        data = load("dental").assign(lost=np.nan)
        many = agcm.fit_many("y ~ group", data, ["distance", "lost"], time="age")
    drawn, failed = many.plot(["distance", "lost"]).axes
    assert len(drawn.lines) == 2 and not failed.lines and failed.get_title("left") == "lost"
    reason = " ".join(failed.texts[0].get_text().split())
    assert reason.startswith("No fit. No row") and reason[8:] in many.failed["lost"]
    assert many.plot("lost").axes[0].texts[0].get_text() == failed.texts[0].get_text()
    with pytest.raises(agcm.ModelError, match="There is no outcome 'last'"):
        many.plot(["last"])
