"""Every table of many outcomes equals the single fits'."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.stats.multitest import multipletests

import agcm
from tests.helpers import ar1, load, quietly, random_study

DATA = random_study(np.random.default_rng(0), 24, 4, 2).assign(
    sex=lambda d: np.where(d.subject % 3, "f", "m")
)
BROKEN = ["constant", "empty", "singular", "text", "negative"]


def mixture():
    rng = np.random.default_rng(1)
    Y = pd.DataFrame(np.exp(DATA[["y"]].to_numpy() / 4 + rng.normal(0, 0.2, (96, 8))))
    Y.columns = ["a", "b", "c", "gap", "same gap", "gaps", "no subject", "no visit"]
    Y.loc[5, ["gap", "same gap"]] = np.nan
    Y["gaps"] = Y["gaps"].mask(rng.random(96) < 0.12)
    Y.loc[DATA.subject == 3, "no subject"] = Y.loc[DATA.visit == 1, "no visit"] = np.nan
    copied = Y.a.where(DATA.visit != 3, Y.a.shift())
    broken = [2.0, np.nan, copied, Y.a.astype(str).where(DATA.index != 7, "<5"), Y.a - 1.5]
    return Y.assign(**dict(zip(BROKEN, broken, strict=True))).sample(frac=1, axis=1, random_state=0)


MODELS = [
    ("group", {"degree": {"g00": 1, "g01": 2}}, {}),
    ("group + x + sex", {}, {"cov_type": "asymptotic"}),
    ("group + center(x) + w", {}, {"cov_struct": "ar1"}),
    ("group * time", {"random": 0}, {}),
    ("group", {"missing": "drop-subjects"}, {"cov_type": "robust"}),
]


@pytest.mark.parametrize(("right", "options", "fit"), MODELS)
def test_tables_equal_the_single_fits(right, options, fit):
    Y, formula = mixture(), f"np.log(v) ~ {right}"
    questions = [
        ("anova", {}), ("anova", {"typ": 3}), ("lack_of_fit", {}),
        ("estimate", {"margins": "observed"}),
        ("contrast", {"what": "change", "scale": "response", "alternative": "less"}),
    ]  # fmt: skip
    with quietly():
        many = pickle.loads(pickle.dumps(agcm.fit_many(formula, DATA, Y, **options, **fit)))
        assert (
            set(BROKEN) - {"singular"} <= set(many.failed.index) <= set(BROKEN) and len(many) == 13
        )
        models = {
            n: agcm.AGCM.from_formula(formula, DATA.assign(v=Y[n]), **options)
            for n in Y.drop(columns=many.failed.index)
        }
        singles = {name: model.fit(**fit) for name, model in models.items()}
        for member, arguments in questions:
            table = getattr(many, member)(**arguments)
            table = table.set_index("outcome") if "outcome" in table else table.reset_index(level=1)
            assert list(table.index.unique()) == list(Y)
            assert table.loc[many.failed.index, ["pvalue", "qvalue"]].isna().all().all()
            for name, res in singles.items():
                own = getattr(res, member)(**arguments)
                own = own.reset_index(drop=own.index.name is None).rename_axis(columns=None)
                actual = table.loc[[name]].drop(columns="qvalue").reset_index(drop=True)
                pd.testing.assert_frame_equal(actual, own, check_dtype=False, rtol=1e-6)
        for member in ("params", "bse", "pvalues"):
            assert_allclose(
                getattr(many, member).loc[list(singles)],
                [getattr(r, member) for r in singles.values()],
                1e-6,
            )
        assert_allclose(many["gaps"].bse, singles["gaps"].bse)
        for criterion in ("aic_rmss", "bic") if "time" not in right else ():
            best, structure = (
                many.best_degrees([0, 1, 2], criterion=criterion),
                fit.get("cov_struct", "auto"),
            )
            for name in ("a", "b", "c", "gaps"):
                table = models[name].aic_table([0, 1, 2], criterion=criterion, cov_struct=structure)
                assert tuple(best.loc[name]) == table.index[0]
            assert best.loc["empty"].isna().all()


def test_failures_and_warnings_come_once():
    with pytest.warns(agcm.AGCMWarning) as cautions:
        many = agcm.fit_many(
            "np.log(v) ~ group", DATA, mixture(), method="reml", degree=0, cov_struct="us"
        )
    texts = [caution.message.cause for caution in cautions]
    assert (
        sum("too small" in text for text in texts)
        == sum("have no fit" in text for text in texts)
        == 1
    )
    with quietly():
        many = agcm.fit_many("v ~ group", DATA, mixture())
    assert "singular" in many.failed["singular"] and "'<5'" in many.failed["text"]
    with pytest.raises(agcm.DataError, match="no variance"):
        many["constant"]
    assert [ax.get_title("left") for ax in many.plot(["a", "gap"]).axes] == ["a", "gap"]


def test_stacked_data_may_have_covariates_of_their_own():
    Y = mixture()[["a", "b", "gap", "gaps"]]
    frames = {
        name: DATA.assign(v=Y[name], code=name, x=DATA.x ** (1 + (name == "b"))) for name in Y
    }
    stacked = pd.concat(frames.values()).dropna().sample(frac=1, random_state=0)
    many = agcm.fit_many("v ~ group + x", stacked, "code", n_jobs=2)
    for name, frame in frames.items():
        assert_allclose(
            many.bse.loc[name], agcm.AGCM.from_formula("v ~ group + x", frame).fit().bse, 1e-6
        )


def test_outcomes_must_line_up_with_the_data():
    with pytest.raises(agcm.DataError, match="index of outcomes"):
        agcm.fit_many("v ~ group", DATA, mixture()[::-1])
    with pytest.raises(agcm.ModelError, match="Did you mean 'degree'"):
        agcm.fit_many("v ~ group", DATA, ["y"], degre=2)
    with pytest.raises(agcm.DataError, match="no column 'grup'"):
        agcm.fit_many("v ~ grup", DATA, ["y"])


def test_the_false_discovery_rate_holds():
    rng, shares, effect = np.random.default_rng(0), [], np.arange(2000) < 400
    for _ in range(10):
        Y = rng.multivariate_normal(np.zeros(4), ar1(4), (2000, 24)).reshape(2000, -1)
        Y += np.outer(effect, (DATA.group == "g01") * DATA.time * 0.7)
        table = (
            agcm.fit_many("v ~ group", DATA, pd.DataFrame(Y.T))
            .anova()
            .xs("parallel curves", level=1)
        )
        shares.append((~effect[table.qvalue < 0.05]).mean())
    assert_allclose(table.qvalue, multipletests(table.pvalue, method="fdr_bh")[1])
    assert 0.03 < np.mean(shares) < 0.05


@pytest.mark.parametrize("visit", ["visit", None])
@pytest.mark.parametrize("what", ["mean", "change"])
def test_qvalues_span_outcomes_whose_default_times_differ(visit, what):
    rng = np.random.default_rng(2)
    data = DATA.assign(time=DATA.time + rng.uniform(-0.2, 0.2, 96))
    Y = pd.DataFrame(rng.normal(size=(96, 6))).mask(rng.random((96, 6)) < 0.2)
    with quietly():
        table = agcm.fit_many("y ~ group", data, Y, visit=visit, cov_struct="cs").contrast(what)
    assert table.groupby("outcome")["time"].last().nunique() > 1
    for _, test in table.groupby(table.groupby("outcome").cumcount()):
        assert_allclose(test["qvalue"], multipletests(test["pvalue"], method="fdr_bh")[1])


@pytest.mark.parametrize("name", ["a", "z"])
def test_a_short_outcome_stops_no_question_wherever_it_sorts(name):
    last, full = DATA.time.max(), DATA.assign(test="m")
    short = DATA.query("time < @last and group == 'g00'").assign(test=name)
    with quietly():
        many = agcm.fit_many("y ~ group", pd.concat([short, full]), "test", degree="saturated")
        table = many.contrast(at=last).set_index("outcome")
        best = many.best_degrees({"g00": [1], "g01": [1, 2]})
        assert many.anova().index.names == ["outcome", many["m"].anova().index.name]
    assert_allclose(table.loc["m", "estimate"], many["m"].contrast(at=last)["estimate"])
    assert np.isnan(table.loc[name, "estimate"]) and best.loc["m"].notna().all()


def test_an_outcome_that_is_its_own_weight():
    Y = mixture()[["a", "b"]]
    with quietly():
        single = agcm.AGCM.from_formula("v ~ group", DATA.assign(v=Y.b), weights="v").fit()
        wide = agcm.fit_many("v ~ group", DATA, Y, weights="v")
        stacked = pd.concat(DATA.assign(v=Y[name], test=name) for name in Y)
        long = agcm.fit_many("v ~ group", stacked, "test", weights="v")
    assert_allclose([wide.params.loc["b"], long.params.loc["b"]], [single.params] * 2, rtol=1e-6)


def test_holm_on_incomplete_outcomes_equals_single_fits_and_collects_no_garbage(monkeypatch):
    Y = mixture()[["a", "gap", "gaps"]]
    asked = {"adjust": "holm", "family": "all", "at": DATA.time.unique()[:3]}
    with quietly():
        fits = [agcm.AGCM.from_formula("v ~ group", DATA.assign(v=Y[name])).fit() for name in Y]
        singly = pd.concat([res.contrast(**asked) for res in fits])
        many = agcm.fit_many("v ~ group", DATA, Y)
        monkeypatch.delattr("gc.collect")
        assert_allclose(many.contrast(**asked).pvalue, singly.pvalue, rtol=1e-6)


@pytest.mark.parametrize("what", ["change", "auc", "average"])
def test_a_span_over_other_visits_is_warned_of(what):
    with quietly():
        many = agcm.fit_many(
            "v ~ group", DATA, DATA[["y"]].assign(late=DATA.y.mask(DATA.visit == 0))
        )
    with pytest.warns(agcm.AGCMWarning, match=r"1 of 2 outcomes \('late'\).*other visits"):
        many.contrast(what)


@pytest.mark.parametrize("name", ["Age\n(years)", 'it\'s "age"', "a\\b", 7])
def test_columns_of_any_name_are_found(name):
    data = DATA.rename(columns={"time": name, "x": "x\t1"})
    many = agcm.fit_many("v ~ group + Q('x\\t1')", data, ["y"], time=name)
    assert_allclose(many.bse.iloc[0], agcm.AGCM.from_formula("y ~ group + x", DATA).fit().bse)


def test_a_list_among_the_outcomes_is_refused():
    with pytest.raises(agcm.ModelError, match="outcomes must be a list of columns"):
        agcm.fit_many("v ~ group", DATA, ["y", ["x", "w"]])


def test_warnings_that_begin_alike_keep_their_own_causes():
    Y = pd.DataFrame(np.random.default_rng(3).normal(size=(96, 2)), columns=["a", "b"])
    Y.loc[(DATA.time == DATA.time.max()) & (DATA.subject % 2 == 0), "a"] = np.nan
    Y.loc[(DATA.time == DATA.time.min()) & (DATA.subject % 2 == 1), "b"] = np.nan
    with pytest.warns(agcm.AGCMWarning) as cautions:
        agcm.fit_many("v ~ odd", DATA.assign(odd=DATA.subject % 2 == 1), Y, degree="saturated")
    first, second = (str(c.message) for c in cautions if "Nobody was seen" in str(c.message))
    assert "('a')" in first and "False" in first and "('b')" in second and "True" in second


def test_at_irregular_times_a_change_over_a_shorter_span_is_warned_of():
    data = load("dental")
    data = data.assign(age=data.age + np.random.default_rng(0).uniform(0, 0.2, len(data)))
    data = data.assign(
        short=data.distance.where(data.age < 13), gap=data.distance.where(data.index != 3)
    )
    with quietly():
        many = agcm.fit_many("y ~ group", data, ["distance", "short", "gap"], time="age", random=0)
    with pytest.warns(agcm.AGCMWarning, match=r"1 of 3 outcomes \('short'\): The change is over"):
        many.contrast("change")
