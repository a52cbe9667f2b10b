import numpy as np
import pytest
from numpy.testing import assert_allclose

import agcm
from agcm.fitting.selection.scores import Scores
from tests.helpers import as_named, chick_model, dental_model, load, quietly, random_study

# Table 2 of Hu, Yan and You (2011): girls' degree by boys'.
TABLE_2 = [[90.4011, 92.2497, 94.1817], [92.4009, 94.2495, 96.1815], [94.3972, 96.2458, 98.1777]]


def test_the_papers_table_2():
    table = dental_model(agcm.datasets.load_dental()).aic_table(degrees=[1, 2, 3])
    assert list(table.columns) == ["n_params", "rmss", "aic_rmss", "llf", "aic", "bic", "delta"]
    assert table.index.names == ["girls", "boys"] and table.index[0] == (1, 1)
    assert table["aic_rmss"].round(4).unstack().to_numpy().tolist() == TABLE_2


@as_named
@pytest.mark.parametrize(
    ("formula", "gaps", "cov_struct"),
    [
        ("y ~ group", 0, "auto"),
        ("y ~ group * x", 0, "auto"),
        ("y ~ group + x", 0, "auto"),
        ("y ~ group", 0.1, "ar1"),
    ],
)
def test_every_row_equals_its_own_fit(formula, gaps, cov_struct):
    data = random_study(np.random.default_rng(0), groups=2, gaps=gaps)
    model = agcm.AGCM.from_formula(formula, data)
    table = model.aic_table([0, 2, "saturated"], criterion="bic", cov_struct=cov_struct)
    assert len(table) == 9 and table["bic"].is_monotonic_increasing
    for degrees, row in table.iterrows():
        own = agcm.AGCM.from_formula(
            formula, data, degree=dict(zip(model.groups, degrees, strict=True))
        )
        res = own.fit(cov_struct=cov_struct.replace("auto", "us"))
        res = res if res.method == "two-stage" else own.fit("ml", cov_struct=cov_struct)
        assert_allclose(
            row[:6], [res.df_model, res.rmss, res.aic_rmss, res.llf, res.aic, res.bic], rtol=1e-7
        )


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("criterion", ["aic_rmss", "aic", "bic"])
def test_the_fast_searches_equal_brute_force(seed, criterion):
    rng = np.random.default_rng(seed)
    data = random_study(rng, n=60, groups=rng.integers(2, 6))
    model = agcm.AGCM.from_formula("y ~ group * x" if seed % 2 else "y ~ group", data)
    degrees = {g: rng.choice(5, rng.integers(2, 5), replace=False).tolist() for g in model.groups}
    with quietly():
        best, every = (model.aic_table(degrees, criterion=criterion, top=k) for k in (3, None))
    assert list(best.index) == list(every.index[:3])
    assert_allclose(best, every[:3], atol=1e-8)


def test_the_best_of_5_to_the_40_cannot_be_improved_one_group_at_a_time():
    model = agcm.AGCM.from_formula("y ~ group", random_study(np.random.default_rng(0), 400, 6, 40))
    with quietly():
        table = model.aic_table(range(5), top=10)
        best = dict(zip(model.groups, table.index[0], strict=True))
        rivals = [model.aic_table(best | {g: range(5)})["aic_rmss"] for g in model.groups]
    runner_up = min(rival.iloc[1] for rival in rivals)
    assert min(rival.iloc[0] for rival in rivals) == pytest.approx(table["aic_rmss"].iloc[0])
    assert table["aic_rmss"].iloc[1] <= runner_up + 1e-9


def test_too_many_likelihood_fits_are_searched_stepwise_with_a_warning(monkeypatch, capsys):
    model = dental_model(load("dental_missing"))
    expected = model.aic_table(criterion="aic").index[0]
    monkeypatch.setattr(Scores, "most_listed", 4)
    with pytest.warns(agcm.AGCMWarning, match="stepwise"):
        assert model.aic_table(criterion="aic", top=2).index[0] == expected
    assert "Searching stepwise" in capsys.readouterr().err


def test_select_degree_returns_the_best_fitted():
    res = dental_model(degree=3).select_degree()
    assert res.model.degree == {"boys": 1, "girls": 1}
    assert round(res.aic_rmss, 4) == TABLE_2[0][0]
    assert_allclose(res.predict(load("dental")), res.fittedvalues)


def test_a_poor_choice_is_warned_of():
    with pytest.warns(agcm.AGCMWarning) as cautions:
        chick_model(missing="drop-subjects").select_degree()
    text = " ".join(str(caution.message) for caution in cautions)
    assert "show lack of fit" in text and "criterion='aic'" in text


def test_all_candidates_share_one_fallback():
    model = agcm.AGCM.from_formula("circumference ~ 1", load("orange"), subject="Tree", time="age")
    with pytest.warns(agcm.AGCMWarning, match="random_slope"):
        table = model.aic_table(criterion="aic")
    assert_allclose(table, model.aic_table(criterion="aic", cov_struct="random_slope"))


@as_named
def test_a_candidates_likelihood_is_that_of_its_own_fit_where_there_are_two_maxima():
    table = chick_model().aic_table({1: [1, 2], 2: [2], 3: [2], 4: [2, 3]}, criterion="aic")
    for degrees, llf in table["llf"].items():
        model = chick_model(degree=dict(enumerate(degrees, 1)))
        assert model.fit("ml").llf == pytest.approx(llf, abs=1e-6)
        assert model.fit("reml").llf == pytest.approx(llf, abs=1e-6)
