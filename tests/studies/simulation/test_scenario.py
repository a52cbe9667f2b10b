import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import agcm
from agcm.engine.estimation.estimate import FitSpec
from agcm.engine.estimation.two_stage import TwoStage
from agcm.fitting.defaults import first_fit
from agcm.fitting.estimators import Estimators
from agcm.studies.simulation.replicates import Analysis, PaperAIC, PValue
from agcm.support import limits
from tests.helpers import ar1, chick_model, dental_model, load, quietly

TIMES = [-1, -0.5, 0.5, 1]


def scenario(drug=(4, 2.5), dropout=0.0):
    return agcm.Scenario({"placebo": [4, 2], "drug": drug}, TIMES, ar1(4, 0.5), dropout)


def test_a_sample_has_the_curves_covariance_and_dropout_that_were_asked_for():
    data = scenario((3, 2, 1, -1), dropout=0.3).sample(20_000, rng=1)
    assert list(data.columns) == ["subject", "group", "time", "y"]
    res = agcm.AGCM.from_formula("y ~ group", data, degree={"placebo": 1, "drug": 3}).fit()
    assert np.abs((res.params - [4, 2, 3, 2, 1, -1]) / res.bse).max() < 3.5
    assert_allclose(res.sigma, ar1(4, 0.5), atol=0.03)
    assert_allclose(data.groupby("time").size() / 40_000, 0.7 ** np.linspace(0, 1, 4), atol=0.01)


def test_power_agrees_with_the_noncentral_f():
    sizes, gap = np.array([8, 20, 40]), 0.5 * np.array(TIMES)
    table = scenario().power("equal curves", sizes, reps=20_000, degree="saturated", rng=1)
    df, shift = 2 * sizes - 5, sizes / 2 * (gap @ np.linalg.solve(ar1(4, 0.5), gap))
    exact = stats.ncf.sf(stats.f.isf(0.05, 4, df), 4, df, shift)
    assert list(table.columns) == ["n", "power", "se", "failed"]
    assert (np.abs(table["power"] - exact) < 3.5 * table["se"]).all()


@pytest.mark.parametrize(
    "hypothesis", ["equal curves", "parallel curves", "group[drug]:time^2 = 0"]
)
def test_rao_khatri_keeps_its_size_at_10_subjects_a_group(hypothesis):
    assert (
        0.03 < scenario((4, 2, 0, 0)).power(hypothesis, 10, reps=20_000, rng=2)["power"][0] < 0.065
    )


@pytest.mark.filterwarnings("ignore::agcm.AGCMWarning")
def test_kenward_roger_keeps_its_size_at_10_subjects_a_group():
    table = scenario((4, 2), dropout=0.2).power("equal curves", 10, reps=1500, rng=3)
    assert 0.03 < table["power"][0] < 0.065


@pytest.mark.parametrize("dropout", [0, 0.3, 0.8])
@pytest.mark.parametrize(
    ("measure", "publicly"),
    [
        (PValue("equal curves", 0.05), lambda res: res.anova()["pvalue"].iloc[0]),
        (
            PValue("group[drug]:time = 2", 0.05),
            lambda res: res.f_test("group[drug]:time = 2").pvalue,
        ),
        (PaperAIC(), lambda res: res.aic_rmss),
    ],
)
def test_a_prepared_analysis_gives_what_fits_from_the_formula_give(measure, publicly, dropout):
    population, degree = scenario((3, 2), dropout=dropout)._population, {"placebo": 1, "drug": 2}
    sizes = population.sizes(9)
    design, Y = (
        population.design(sizes, degree),
        population.draw(sizes, 12, np.random.default_rng(0)),
    )
    analysis = Analysis(
        population, sizes, degree, measure, Estimators(design), measure.prepare(design)
    )
    for position, study in enumerate(Y):
        with quietly():
            try:
                model = agcm.AGCM.from_formula(
                    "y ~ group", population.frame(study, sizes), degree=degree
                )
                # The paper's AIC takes no remedy, as in aic_table.
                res = (
                    first_fit(Estimators(model._design), model._source.y, FitSpec()).result
                    if type(measure) is PaperAIC
                    else model.fit()
                )
            except agcm.AGCMError as error:
                with pytest.raises(type(error)):
                    analysis.of_study(study)
                continue
            expected = publicly(res)
        assert analysis.of_study(study)[0] == pytest.approx(expected, abs=1e-3, nan_ok=True)
        if not dropout:
            assert analysis.of_complete_studies(Y)[position] == pytest.approx(expected, rel=1e-8)


def test_memory_is_bounded_by_chunks(monkeypatch):
    sizes, fit = [], TwoStage.fit
    monkeypatch.setattr(
        TwoStage, "fit", lambda self, Y, method: sizes.append(Y.size) or fit(self, Y, method)
    )
    scenario().power("equal curves", 500, reps=2000, rng=0)
    assert max(sizes) <= limits.CHUNK_CELLS < sum(sizes)


def test_the_same_seed_gives_the_same_answer_on_any_workers(capsys):
    from distributed import Client

    def study(**options):
        return scenario(dropout=0.2).aic_study({"a": 1, "b": 2}, 25, reps=60, rng=5, **options)

    alone = study()
    assert "n = 25" in capsys.readouterr().err
    pd.testing.assert_frame_equal(study(n_jobs=2), alone)
    cluster = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "dashboard_address": None,
        "host": "127.0.0.1",
    }
    with Client(**cluster), joblib.parallel_config("dask"):
        pd.testing.assert_frame_equal(study(n_jobs=-1), alone)


def test_failed_replicates_are_counted_and_explained():
    with pytest.warns(agcm.AGCMWarning) as cautions:
        table = scenario((3, 2, 1, -1), dropout=0.7).power("equal curves", 3, reps=40, rng=0)
    assert 0 < table["failed"][0] < 40
    assert f"{table['failed'][0]} of 40 replicates failed" in str(cautions[0].message)
    assert "fell back" in str(cautions[1].message)


def test_the_additive_model_wins_the_papers_study():
    models = {"under": 1, "over": 3, "additive": {"placebo": 1, "drug": 3}}
    table = scenario((3, 2, -3, 2)).aic_study(models, n=[10, 50], reps=4000, rng=1)
    assert list(table.columns) == ["n", "model", "aic_rmss", "se", "chosen"]
    aic = table.pivot(index="n", columns="model", values="aic_rmss")
    assert (aic["over"] - aic["additive"]).between(3.4, 4).all() and (
        aic["under"] > aic["over"]
    ).all()
    assert_allclose(table.groupby("n")["chosen"].sum(), 1)


def test_a_pilot_becomes_a_scenario():
    res = dental_model(degree={"girls": 1, "boys": 2}, time_origin=8).fit()
    plan = agcm.Scenario.from_results(res)
    assert_allclose(
        plan.curves["boys"], dental_model(degree={"girls": 1, "boys": 2}).fit().params[:3]
    )
    assert_allclose(plan.sigma, res.sigma)
    chicks = chick_model(degree="saturated").fit()
    plan = agcm.Scenario.from_results(chicks)
    last = load("chickweight").groupby("Chick").Time.max()
    assert_allclose(plan.dropout, [(last < time).mean() for time in plan.times])
    assert plan.curves[3][21] == pytest.approx(chicks.params["Diet[3]:Time[21]"])


def test_simulate_draws_from_the_fit_on_the_inputs_rows():
    data = load("dental").sample(frac=1, random_state=0)
    data.loc[5, "distance"] = np.nan
    res, rng = dental_model(data, "np.log(distance) ~ group").fit(), np.random.default_rng(0)
    pd.testing.assert_frame_equal(
        res.simulate(1).drop(columns="distance"), data.drop(columns="distance")
    )
    pd.testing.assert_frame_equal(res.simulate(1), res.simulate(1))
    draws = pd.DataFrame([np.log(res.simulate(rng)["distance"]) for _ in range(2000)])
    assert_allclose(draws.mean(), res.fittedvalues, atol=0.01)
    assert_allclose(draws[[0, 1, 2, 3]].cov(), res.sigma, atol=0.001)


def test_draws_of_another_transform_go_in_a_column_that_the_formula_reads():
    formula = "np.sqrt(distance) ~ group"
    with pytest.warns(agcm.AGCMWarning, match="new column"):
        data = dental_model(formula=formula).fit().simulate(0)
    res = dental_model(data, formula).fit()
    assert_allclose(res.fittedvalues + res.resid, data["np.sqrt(distance)"])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: agcm.Scenario([1, 2], TIMES, np.eye(4)), "curves must be a dict"),
        (lambda: agcm.Scenario({"a": [1]}, [2, 1], np.eye(2)), "times must increase"),
        (lambda: agcm.Scenario({"a": [1]}, TIMES, np.eye(3)), "4 x 4"),
        (lambda: agcm.Scenario({"a": [1]}, TIMES, np.ones((4, 4))), "positive definite"),
        (lambda: scenario(dropout=20), "share of subjects"),
        (lambda: scenario().sample(0), "n must be"),
        (lambda: scenario().sample(5, rng="x"), "rng must be"),
        (lambda: scenario().power("equal curve", 10), "Did you mean 'equal curves'"),
        (lambda: scenario().power("parallel curves", 10, degree=0), "nothing to test"),
        (lambda: scenario().aic_study([1, 2], 10), "models must be a dict"),
    ],
)
def test_bad_plans_are_explained(call, message):
    with pytest.raises(agcm.ModelError, match=message):
        call()
