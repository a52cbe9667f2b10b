import html
import re

import pytest

import agcm
from agcm.engine.estimation.problem import Problem
from tests.helpers import dental_model, fev_model, load, words

LABELS = ["<b>x</b>", "a_b & 50%", "$x$", "a|b", "007", "1e3", "_*[a](b)"]


@pytest.fixture(scope="module")
def labelled():
    data = load("dental")
    data["group"] = [LABELS[i // 4 % 7] for i in data.index]
    return dental_model(data).fit().summary()


def test_the_summary_says_what_it_shows():
    summary = dental_model(degree={"girls": 1, "boys": 3}, time_origin=8).fit().summary(alpha=0.1)
    for part in (
        "Method: two-stage", "Std. Errors: rao-khatri", "AIC (paper's, RMSS): 94.1817",
        "AIC (ML): 448.538", "Groups: group", "Time Origin: 8", "[0.05 0.95]",
        "group[girls]:age 0.4764 0.103 23 4.605 0.000 0.299 0.654", "Two-stage was chosen",
    ):  # fmt: skip
        assert part in words(summary)
    assert summary.tables[1].loc["group[girls]:age", "coef"] == "0.4764"
    assert repr(summary) == summary.as_text() and summary._repr_html_() == summary.as_html()


def test_a_reml_summary_labels_both_likelihoods():
    res = dental_model(load("dental_missing")).fit()
    assert f"Log-Likelihood (REML): {res.llf_reml:.3f}" in words(res.summary())
    assert f"AIC (ML): {res.aic:.3f}" in words(res.summary())


@pytest.mark.parametrize("scale", [1, -1e8, 1e-8, 1e120])
def test_text_fits_80_columns_and_keeps_long_names_whole(scale):
    data = load("fev").assign(FEV1=lambda d: d.FEV1 * scale)
    res = fev_model("FEV1 ~ ARMCD * RACE", data, degree=2).fit()
    text = str(res.summary())
    assert max(map(len, text.splitlines())) == 80
    assert all(name in text for name in res.params.index)
    shown = res.summary().tables[1]["coef"].astype(float)
    assert shown.tolist() == pytest.approx(res.params.tolist(), rel=0.05, abs=0)


def test_labels_stay_text_in_html(labelled):
    cells = [
        html.unescape(cell.strip())
        for cell in re.findall("<td[^>]*>([^<]*)</td>", labelled.as_html())
    ]
    assert set(LABELS) <= set(cells) and "<b>" not in labelled.as_html()


def test_labels_stay_text_in_markdown(labelled):
    from markdown_it import MarkdownIt

    rendered = MarkdownIt().enable("table").render(labelled.as_markdown())
    cells = [html.unescape(cell) for cell in re.findall("<td[^>]*>([^<]*)</td>", rendered)]
    assert set(LABELS) <= set(cells) and r"\$x\$" in labelled.as_markdown()


def test_labels_stay_text_in_latex(labelled):
    for text in (
        r"\textless{}b\textgreater{}x",
        r"a\_b \& 50\%",
        r"\$x\$",
        r"a\textbar{}b",
        " 007 ",
        " 1e3 ",
    ):
        assert text in labelled.as_latex()


def test_the_summary_survives_refits_that_fail(monkeypatch):
    def fail(*arguments):
        raise agcm.ConvergenceError("It did not converge.")

    res = dental_model(load("dental_missing")).fit()
    monkeypatch.setattr(Problem, "maximise", fail)
    text = words(res.summary())
    assert "AIC (ML): n/a" in text and "Lack of fit: not tested. It did not converge." in text
    with pytest.warns(agcm.AGCMWarning, match="need a fit by ML"):
        assert str(res.aic) == "nan"
    with pytest.raises(agcm.ConvergenceError):
        res.lack_of_fit()


@pytest.mark.parametrize(
    ("formula", "options", "in_r"),
    [
        ("weight ~ C(Diet)", {"degree": 2}, "weight ~ factor(Diet) * poly(Time, 2, raw=TRUE)."),
        ("np.log(weight) ~ C(Diet) * I(Time**2)", {}, "log(weight) ~ factor(Diet) * I(Time^2)."),
        ("weight ~ C(Diet) * day", {"time": "day"}, "weight ~ factor(Diet) * day."),
    ],
)
def test_the_mean_in_r_is_the_same_model_there(formula, options, in_r):
    data = (
        load("chickweight").query("Time % 6 == 0").assign(day=lambda d: "Day " + d.Time.astype(str))
    )
    res = agcm.AGCM.from_formula(formula, data, **{"subject": "Chick", "time": "Time"} | options)
    assert f"as R would write it: {in_r}" in words(res.fit(cov_struct="ind").summary())
