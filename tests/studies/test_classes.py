"""Latent classes, against lcmm and against dense formulas."""

import json
import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import agcm
from agcm import AGCMWarning, ConvergenceError, DataError, ModelError
from agcm.cli import main
from tests.helpers import ROOT, load, random_study, words

pytestmark = pytest.mark.filterwarnings("ignore::agcm.AGCMWarning")
CASES = json.loads((ROOT / "tests/reference/growth.json").read_text())["classes"]


def study(gap=6.0, n=90, seed=0, **gaps):
    """A third of the subjects are in a class that lies higher and rises faster."""
    data = random_study(np.random.default_rng(seed), n=n, groups=1, **gaps)
    is_other = data.subject % 3 == 0
    return data.assign(
        y=data.y + gap * is_other * (1 + data.time / 5), z=is_other + np.sin(data.subject)
    )


DATA = study(gaps=0.1, jitter=0.2)


def model(formula="y ~ 1", data=DATA, **options):
    return agcm.AGCM.from_formula(formula, data, **{"random": 0} | options)


@cache
def two():
    return model("y ~ w").fit_classes(2, membership="z", starts=4)


def check_against_lcmm(name, seed):
    case, expected = CASES[name], CASES[name]["expected"]
    built = agcm.AGCM.from_formula(data=load("pbc"), **case["model"])
    res = built.fit_classes(**case["fit"], rng=seed)
    assert res.n_params == expected["n_params"]
    assert res.llf > expected["llf"] - 0.01
    if res.llf < expected["llf"] + 0.01:
        params, bse = pd.Series(expected["params"]), pd.Series(expected["bse"])
        assert_allclose((res.params[params.index] - params) / bse, 0, atol=2e-3)
        assert_allclose(res.bse[bse.index], bse, rtol=2e-3)
        assert res.assigned.value_counts().tolist() == expected["assigned"]


@pytest.mark.parametrize("name", CASES)
def test_a_fit_is_lcmms_or_better(name):
    check_against_lcmm(name, 0)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_so_it_is_from_other_seeds(name):
    for seed in range(1, 10):
        check_against_lcmm(name, seed)


def test_the_likelihood_posterior_and_errors_are_the_dense_ones():
    res = two()

    def joint(x):
        rows = []
        for _, own in DATA.groupby("subject"):
            sigma = x[7] ** 2 + x[8] ** 2 * np.eye(len(own))
            logit = x[5] + x[6] * own.z.iloc[0]
            residuals = [own.y - a - b * own.time - x[4] * own.w for a, b in (x[:2], x[2:4])]
            densities = stats.multivariate_normal(cov=sigma).logpdf(np.array(residuals))
            rows.append(densities + special.log_expit([-logit, logit]))
        return np.array(rows)

    x = np.r_[res.params, res.variance_components().estimate]
    assert special.logsumexp(joint(x), axis=1).sum() == pytest.approx(res.llf)
    assert_allclose(res.posterior, special.softmax(joint(x), axis=1), atol=1e-9)
    assert res.bic == pytest.approx(-2 * res.llf + 9 * np.log(90))
    # Along any column of the covariance, ℓ falls by half the squared number of standard errors.
    cov = res._fit.reported[1]
    for j in (1, 4, 6):
        step = cov.to_design @ cov.cov @ cov.to_design[j] / res.bse.iloc[j]
        moved = [x + 0.05 * sign * np.r_[step, 0, 0] for sign in (1, -1)]
        fall = 2 * res.llf - sum(special.logsumexp(joint(each), axis=1).sum() for each in moved)
        assert fall / 0.05**2 == pytest.approx(1, rel=0.02)


@pytest.mark.parametrize(
    "options",
    [
        {"cov_by_class": True, "membership": "z"},
        {"cov_by_class": "random", "degree": [1, 2]},
        {"cov_struct": "exp"},
    ],
)
def test_order_units_and_workers_change_nothing(options):
    def fit(data, **more):
        return model("y ~ x", data).fit_classes(2, starts=6, **options, **more)

    res = fit(DATA)
    moved = DATA.sample(frac=1, random_state=0)
    other = fit(moved.assign(y=1e4 * moved.y - 7, time=365 * moved.time + 2000, x=moved.x + 50))
    assert other.llf + len(DATA) * np.log(1e4) == pytest.approx(res.llf)
    assert_allclose(other.posterior, res.posterior, atol=1e-6)
    assert_allclose(other.estimate()["se"] / 1e4, res.estimate()["se"], rtol=1e-4)
    assert other.verdict == res.verdict == "distinct"


def test_workers_change_no_digit():
    one, other = (model().fit_classes(2, starts=10, n_jobs=n).params for n in (None, 2))
    assert one.equals(other)


def test_one_class_is_the_ml_fit():
    built = model("y ~ x", DATA.assign(size=1 + DATA.visit), weights="size", variance="w")
    res, expected = built.fit_classes(1), built.fit("ml")
    assert res.llf == pytest.approx(expected.llf)
    assert_allclose(res.params, expected.params, rtol=1e-5)


def test_every_spelling_gives_one_answer():
    data = DATA.assign(square=DATA.time**2)
    spellings = [
        model("y ~ w", degree=2),
        model("y ~ time + I(time**2) + w + (1 | subject)", random=None),
        model("y ~ time + square + w", data),
    ]
    first, *others = (each.fit_classes(2, starts=4) for each in spellings)
    for other in others:
        for what in ("mean", "slope"):
            assert_allclose(
                other.estimate(what).iloc[:, 2:4], first.estimate(what).iloc[:, 2:4], 1e-5
            )
    assert list(others[1].params.index[:3]) == ["class[1]", "class[1]:time", "class[1]:square"]


def test_questions_and_predictions_follow_the_coefficients():
    res, p = two(), two().params
    assert res.contrast("slope", at=2)["estimate"].item() == pytest.approx(p.iloc[3] - p.iloc[1])
    heights = res.estimate(at=2, covariates={"w": 1})["estimate"]
    rows = {"class": [1, 2], "time": [2, 2], "w": [1, 1]}
    assert_allclose(
        [heights, res.predict(rows)],
        2 * [p.iloc[[0, 2]].values + 2 * p.iloc[[1, 3]].values + p["w"]],
    )
    sds, resid = res.variance_components().estimate.to_numpy(), DATA.y - res.predict()
    by_subject = resid.groupby(DATA.subject)
    blup = by_subject.transform("sum") / (by_subject.transform("size") + (sds[1] / sds[0]) ** 2)
    assert_allclose(res.predict(DATA, level="subject"), res.predict(DATA) + blup)
    time, drawn = res.plot().axes[0].lines[0].get_data()
    assert_allclose(drawn, res.estimate(at=time)["estimate"][: len(time)])
    assert len(res.plot_subjects([0, 1]).axes) == 2


def test_new_subjects_are_classified_from_what_they_have():
    res = pickle.loads(pickle.dumps(two()))
    assert_allclose(res.classify(DATA[::-1]), res.posterior, atol=1e-10)
    unseen = res.classify({"subject": "new", "time": 2, "y": np.nan, "w": 0, "z": 1})
    assert unseen.loc["new", 2] == pytest.approx(special.expit(res.params.iloc[-2:].sum()))


def test_with_certain_classes_describe_gives_their_plain_means():
    data = study(gap=30).assign(kind=lambda d: np.where(d.x > 0, "high", "low"))
    res = model(data=data).fit_classes(2, starts=4)
    by_class = data.groupby("subject").first().groupby(res.assigned)
    table = res.describe(["z", "kind"])
    assert_allclose(
        table.query("column == 'z'")[["estimate", "se"]], by_class.z.agg(["mean", "sem"])
    )
    assert_allclose(
        table.query("level == 'high'").estimate, by_class.x.agg(lambda x: (x > 0).mean())
    )
    assert_allclose(res.estimate("share")["se"], np.sqrt(2 / 9 / 90), rtol=1e-5)


def tidy(gap, n):
    """As ``study``, but just as ``model`` has it."""
    rng, (subject, time) = np.random.default_rng(0), np.divmod(np.arange(4 * n), 4)
    is_other = subject % 3 == 0
    y = gap * is_other * time + rng.normal(size=n)[subject] + rng.normal(size=4 * n)
    columns = {"subject": subject, "time": time, "y": y, "z": is_other + np.sin(subject)}
    return pd.DataFrame(columns)


def test_describe_undoes_the_blur_of_wrong_assignments():
    data = tidy(gap=1, n=3000)
    res = model(data=data).fit_classes(2, starts=2)
    table, z = res.describe("z", alpha=0.01), data.groupby("subject").z.first()
    assert ((table.lower < [0, 1]) & (table.upper > [0, 1])).all()
    assert z[res.assigned == 2].mean() < table.lower[1]


def one_population(n=200):
    rng, (subject, time) = np.random.default_rng(0), np.divmod(np.arange(5 * n), 5)
    level, slope = rng.normal(size=(2, n))[:, subject]
    y = level + slope * time / 2 + rng.normal(0, 0.5, 5 * n)
    return pd.DataFrame({"subject": subject, "time": time, "y": y})


@pytest.mark.parametrize(("random", "cov_struct"), [(0, "auto"), (None, "cs"), (None, "ind")])
def test_slopes_that_the_fit_leaves_out_are_no_classes(random, cov_struct):
    res = model(data=one_population(), random=random).fit_classes(
        2, cov_struct=cov_struct, starts=2
    )
    assert res.verdict == "one population"


def test_a_rating_scale_makes_no_distinct_classes():
    ratings = one_population().assign(y=lambda d: (d.y + 3).round().clip(1, 5))
    assert model(data=ratings, random=1).fit_classes(2, starts=4).verdict != "distinct"


def test_describe_finds_nothing_where_there_is_nothing():
    data = one_population().assign(y=lambda d: d.y + 15 * (d.subject < 10), same=1.0)
    data = data.assign(case=data.subject > 180, late=data.subject.where(data.subject > 9))
    case, same, late = map(
        model(data=data, random=1).fit_classes(2, starts=4).describe, data.columns[[4, 3, 5]]
    )
    assert case.pvalue[0] > 0.2
    assert case.upper[1 if len(case) == 2 else 3] == pytest.approx(
        0.2775, abs=1e-3
    )  # Wilson's 0/10
    assert same.pvalue.isna().all() and late.pvalue.isna().all()
    assert late.estimate.isna().tolist() == [False, True]


def test_degrees_are_selected_by_class():
    data = study().assign(y=lambda d: 0.2 * d.w + np.sin(d.subject))
    data["y"] += np.where(data.subject % 3, data.time, 9 + (data.time - 3) ** 2)
    res = model(data=data).fit_classes(2, degree="select", starts=4)
    assert res.summary().tables[1]["degree"].tolist() == ["1", "2"]
    largest = model(data=data).fit_classes(2, degree=3, starts=4)
    for what in ("mean", "slope"):  # the errors allow for the search
        found, wider = res.contrast(what), largest.contrast(what)
        assert_allclose(found.se, np.hypot(wider.se, found.estimate - wider.estimate), 1e-3)


def test_selected_degrees_are_those_that_covariates_take():
    data = study().assign(y=lambda d: 0.2 * d.w + np.sin(d.subject) + d.x * (d.time - 2) ** 2)
    data["y"] += np.where(data.subject % 3, 1, -1) * (9 + (data.time - 3) ** 2)
    built = model("y ~ x", data)
    res, named = (built.fit_classes(2, degree=each, starts=4) for each in ("select", 2))
    assert_allclose(res.params, named.params, 1e-4, 1e-6)


def test_the_table_has_each_fit_and_a_skewed_population_is_called_one():
    rng, data = np.random.default_rng(0), study(n=150)
    data["y"] = np.exp(rng.normal(size=150)[data.subject] + 0.4 * rng.normal(size=len(data)))
    built = model(data=data, random=None)
    table = built.class_table([1, 2], cov_struct="ind", starts=4)
    assert list(table.index) == [1, 2, "1, random lines", "1, random lines, transformed"]
    assert table.bic[2] < table.bic[1] and set(table.verdict) == {"one population"}
    assert table.llf[2] == pytest.approx(built.fit_classes(2, cov_struct="ind", starts=4).llf)
    logs = model("np.log(y) ~ 1", data, random=1).fit().llf - np.log(data.y).sum()
    assert table.llf.iloc[-1] > logs
    in_cents = model(data=data.assign(y=100 * data.y), random=None).class_table(
        [1], cov_struct="ind"
    )
    assert in_cents.llf.iloc[-1] + len(data) * np.log(100) == pytest.approx(table.llf.iloc[-1])


def test_the_bootstrap_finds_a_second_class_only_where_there_is_one():
    one, two = (
        model(data=data, random=1).class_table([2], starts=2, reps=9).pvalue[2]
        for data in (one_population(90), tidy(3, 90))
    )
    assert two == 0.1 < one


def test_simulated_data_give_back_the_classes():
    res = two()
    again = model("y ~ w", res.simulate(0)).fit_classes(2, membership="z", starts=4)
    assert ((again.params - res.params).abs() < 3.5 * res.bse).all()


def test_a_spike_is_never_the_fit():
    data = study().assign(y=lambda d: d.y.where(d.subject % 3 > 0, 20.0))
    with pytest.raises(ConvergenceError, match="variance collapsed"):
        model(data=data).fit_classes(2, cov_by_class=True, starts=4)
    with pytest.warns(AGCMWarning, match="The row for 2 classes is NaN"):
        table = model(data=data).class_table([1, 2], cov_by_class=True, starts=4)
    assert table.verdict[2] == "no fit"


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: model().fit_classes(19), ModelError, "at least 95 subjects"),
        (lambda: model().fit_classes(0), ModelError, "whole number"),
        (lambda: model().fit_classes(3, degree=[1, 2]), ModelError, "one for each class"),
        (lambda: model().fit_classes(2, membership="w"), DataError, "changes within subject"),
        (lambda: model().fit_classes(2, membership="y"), ModelError, "uses the response"),
        (lambda: model(degree="smooth").fit_classes(2), ModelError, "smooth curve"),
        (lambda: model(data=DATA.eval("c = subject % 9"), cluster="c").fit_classes(2), ModelError,
         "clusters"),
        (lambda: two().anova(), ModelError, "made to differ"),
        (lambda: two().predict({"time": 1, "w": 0, "class": 3}), DataError, "no such class"),
    ],
)  # fmt: skip
def test_what_makes_no_sense_is_refused(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_the_summary_and_the_command_line_give_the_verdict(capsys, tmp_path):
    assert "Verdict: distinct. BIC prefers these classes" in words(two().summary())
    DATA.to_csv(tmp_path / "study.csv")
    for classes, expected in {"2": "Verdict: distinct", "1-2": ", transformed"}.items():
        assert main([str(tmp_path / "study.csv"), "y ~ 1, random=0", "--classes", classes]) == 0
        assert expected in capsys.readouterr().out
