"""Summaries and warnings say what they mean, once, and their advice works."""

import warnings
from itertools import pairwise

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import agcm
from agcm.report.conclusion import conclusion
from tests.helpers import as_named, chick_model, dental_model, load, quietly, words


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def warnings_of(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call()
    assert all(each.filename == __file__ for each in caught)
    return [str(each.message) for each in caught]


def soybeans(formula="weight ~ Variety", data=None, **options):
    data = load("soybean") if data is None else data
    keys = {"subject": "Plot", "time": "Time", "curve": "logistic", "random": "asymptote"}
    return agcm.AGCM.from_formula(formula, data, **keys | options)


def test_the_conclusion_is_in_words():
    res = dental_model().fit()
    equal, parallel = res.anova().pvalue.iloc[:2]
    opening = (
        f"Results Conclusion: the groups' curves differ (p = {equal:.3f}); the groups grow at "
        f"different rates (p = {parallel:.3f}). Two-stage was chosen"
    )
    assert opening in words(res.summary())
    for text in (res.summary().as_html(), res.summary().as_latex(), res.summary().as_markdown()):
        assert text.index("Conclusion") < text.index("was chosen") < text.index("Observations")
    assert "Conclusion" not in words(dental_model(formula="distance ~ 1").fit().summary())


def test_a_difference_that_was_not_found_is_not_denied():
    data = load("dental").query("subject not in ['B09', 'B13']")
    text = words(dental_model(data, "np.log(distance) ~ group").fit().summary())
    assert "no difference was found in their rates of growth, on the log scale" in text
    assert "may still exist" in text


def test_the_conclusion_follows_the_tests_that_allow_for_a_search():
    res = dental_model().select_degree()
    p = res.anova().pvalue["parallel curves"]
    assert f"no difference was found in their rates of growth (p = {p:.3f})" in words(res.summary())


def test_the_conclusion_names_a_curves_parameters():
    text = words(soybeans(variance="fitted").fit().summary())
    assert "the groups differ in asymptote (p < 0.001); no difference was found in infl" in text
    assert "lmerTest" not in text


@as_named
def test_a_conclusion_from_curves_that_do_not_fit_is_in_doubt_unless_the_fit_allows_for_that():
    named, bare = (words(chick_model().fit(method).summary()) for method in ("reml", "auto"))
    assert "Conclusion, in doubt because of the checks" in named
    assert "Conclusion: " in bare and "for the nearest curve of this kind" in bare


def test_the_largest_candidate_is_named_in_words():
    assert "(degree 3 for every group)" in words(dental_model().select_degree().summary())


def test_unequal_spread_is_relative_to_the_model_of_the_variance():
    data = load("dental")
    boys = data.group == "boys"
    data.loc[boys, "distance"] += np.random.default_rng(0).normal(0, 8, boys.sum())
    with quietly():
        model = dental_model(data, variance="age")
        pooled, apart = (model.fit(cov_struct="cs", cov_by_group=by) for by in (False, True))
    assert "after allowing for variance='age'" in words(pooled.summary())
    assert "Unequal" not in words(apart.summary())


def test_a_tipping_plot_says_if_nothing_tips():
    with quietly():
        imputed = dental_model(load("dental_missing")).fit().impute("mar", reference="girls")
        assert imputed.plot_tipping().axes[0].get_title("left").endswith("no tipping point")


def test_a_notebook_may_size_each_column_to_its_text():
    html = dental_model().fit().summary().as_html()
    assert html.count("table-layout: auto") == html.count("<table") > 0


def test_without_a_test_there_is_no_finding():
    assert "cannot tell" in conclusion(dental_model()._design, {"equal curves": np.nan}, False)


def test_a_note_shows_how_labels_became_times():
    data = load("dental").assign(age=lambda d: "Month " + d.age.astype(str))
    assert "age is read as the number in each label: 'Month 14' is 14." in words(
        dental_model(data).fit().summary()
    )


@pytest.mark.parametrize(
    ("cause", "clause"),
    [("The fit failed.", "the fit failed"), ("REML failed.", "REML failed"), ("A b.", "a b")],
)
def test_a_cause_inside_a_sentence_has_no_capital(cause, clause):
    assert agcm.ModelError(cause).clause == clause


def test_a_fallback_says_what_it_assumes():
    rats = load("bodyweight")
    model = agcm.AGCM.from_formula("weight ~ C(Diet)", rats, subject="Rat", time="Time")
    (text,) = warnings_of(model.fit)
    assert "each subject has its own level and slope" in text and "plot_covariance()" in text


def test_a_boundary_says_what_still_holds():
    data = load("dental")
    data["distance"] -= data.groupby("subject").distance.transform("mean")
    model = dental_model(data, random=0)
    assert not warnings_of(model.fit)
    text = " ".join(str(model.fit(cov_type="robust").summary()).split())
    assert "tests can still be used" in text and "cov_type='robust'" not in text
    with quietly():
        assert model.fit(cov_type="robust").bse.gt(0).all()
        assert model.fit().variance_components().estimate[0] == 0


@pytest.mark.parametrize("column", ["Time", "age in days"])
def test_the_advice_for_lack_of_fit_lessens_it(column):
    data = load("chickweight").rename(columns={"Time": column})

    def fit(**options):
        keys = {"subject": "Chick", "time": column, "random": 1}
        model = agcm.AGCM.from_formula("weight ~ C(Diet)", data, **keys, **options)
        with quietly():
            return model.fit(cov_type="robust")

    lines = fit(degree=1)
    assert "degree='smooth'" in words(lines.summary())
    assert fit(degree="smooth").aic < lines.aic - 50


@pytest.fixture(scope="module")
def pairs():
    """Twelve groups of two, whose robust intervals have one degree of freedom."""
    data = load("dental").head(96).assign(pair=lambda d: d.index // 8)
    data["distance"] += np.random.default_rng(0).normal(0, 0.1, 96)
    with quietly():
        return dental_model(data, "distance ~ C(pair)", random=0).fit(cov_type="robust")


@pytest.mark.parametrize(
    "call",
    [
        lambda res: res.plot(),
        lambda res: res.plot(what="slope"),
        lambda res: res.lack_of_fit(),
        lambda res: res.table(),
    ],
)
def test_a_call_gives_a_warning_once_and_the_next_call_gives_it_again(pairs, call):
    texts = warnings_of(lambda: call(pairs))
    assert len(texts) == len(set(texts)) and "less than 2 degrees of freedom" in " ".join(texts)
    assert warnings_of(lambda: call(pairs)) == texts


def test_a_plot_of_many_outcomes_does_not_repeat_the_fits_warnings():
    rats = load("bodyweight").assign(twice=lambda d: 2 * d.weight)
    with pytest.warns(agcm.AGCMWarning, match="random_slope"):
        many = agcm.fit_many("y ~ C(Diet)", rats, ["weight", "twice"], subject="Rat", time="Time")
    assert warnings_of(lambda: many.plot(["weight", "twice"])) == []


def test_advice_on_a_column_that_follows_time_suits_a_nonlinear_curve():
    data = load("orange").assign(late=lambda d: 1.0 * (d.age > 1100))
    keys = {"subject": "Tree", "time": "age", "acts_on": {"late": "asymptote"}}
    with quietly():
        res = soybeans("circumference ~ late", data, **keys).fit()
    with pytest.raises(agcm.ModelError, match="leave the column out") as caught:
        res.plot(what="slope")
    assert "profile=" not in str(caught.value)


@pytest.mark.parametrize("profile", ["np.sqrt(age - 8)", "age + np.maximum(age - 10, 0)"])
def test_slopes_are_drawn_although_a_time_has_none(profile):
    res = dental_model(profile=profile).fit()
    time, slope = res.plot(what="slope").axes[0].lines[0].get_data()
    np.testing.assert_allclose(slope, res.estimate("slope", at=time).estimate[: len(time)])
    assert time[0] < 8.1 and time[-1] > 13.9


def test_the_labels_of_uneven_visits_do_not_touch():
    days = dict(
        zip(range(0, 20, 2), [141, 168, 176, 185, 196, 211, 225, 243, 263, 303], strict=True)
    )
    data = load("chickweight").query("Time < 20").assign(Time=lambda d: d.Time.map(days))
    model = chick_model(data)
    with quietly():
        figures = [model.plot(), model.fit(cov_struct="cs").plot_diagnostics()]
    for figure in figures:
        figure.draw_without_rendering()
        boxes = [label.get_window_extent() for label in figure.axes[0].get_xticklabels()]
        assert len(boxes) > 5 and all(a.x1 < b.x0 for a, b in pairwise(boxes))


def test_many_overlapping_bands_get_a_panel_each(pairs):
    with quietly():
        assert len(pairs.plot(what="slope").axes) == 12
        titles = [ax.get_title("left") for ax in pairs.plot_contrast().axes]
    assert titles == [f"pair = {g}" for g in range(1, 12)]


def test_a_subjects_number_comes_with_its_column():
    with quietly():
        figure = chick_model(random=1).fit().plot_subjects([21])
    assert figure.axes[0].get_title("left") == "Chick 21 (Diet 2)"


def test_replicates_are_averaged_in_paths_and_means():
    data = load("dental")
    first = data[data.subject == "G01"]
    extra = [first.assign(distance=first.distance + gap) for gap in (-3, 9)]
    model = dental_model(pd.concat([data, *extra]), replicates=True)
    ax = model.plot().axes[0]
    averaged = data.assign(distance=data.distance + 2 * (data.subject == "G01"))
    paths = sorted(tuple(path[:, 1]) for path in ax.collections[0].get_segments())
    np.testing.assert_allclose(paths, sorted(averaged.groupby("subject").distance.agg(tuple)))
    girls = averaged[averaged.group == "girls"].groupby("age").distance.mean()
    np.testing.assert_allclose(ax.lines[model.groups.index("girls")].get_ydata(), girls)
