"""What each covariate's row of anova() tests."""

import numpy as np
import pytest

import agcm
from tests.helpers import fev_model, random_study


@pytest.mark.parametrize("formula", ["FEV1 ~ ARMCD * RACE", "FEV1 ~ ARMCD + RACE + ARMCD:RACE"])
def test_an_interaction_leaves_out_the_main_effect(formula):
    model = fev_model(formula, degree="saturated", covariate_degree={"ARMCD:RACE": 0})
    table = model.fit().anova()
    row = table.loc["ARMCD:RACE"]
    assert row.fvalue == pytest.approx(0.0125, abs=1e-4)
    assert row.df_num == 2
    assert row.pvalue == pytest.approx(0.988, abs=1e-3)
    assert table.loc["RACE", "pvalue"] < 1e-9


def test_a_common_effect_of_a_number_does_not_move_its_interaction():
    data = random_study(np.random.default_rng(0), n=45)

    def table(effect):
        shifted = data.assign(y=data.y + effect * data.x)
        model = agcm.AGCM.from_formula(
            "y ~ group * x", shifted, degree=2, covariate_degree={"group:x": 0}
        )
        return model.fit().anova()

    weak, strong = table(0), table(10)
    assert weak.loc["group:x", "df_num"] == 2
    assert strong.loc["group:x", "fvalue"] == pytest.approx(weak.loc["group:x", "fvalue"], rel=1e-6)
    assert strong.loc["x", "fvalue"] > 50 * weak.loc["x", "fvalue"]


def test_type_three_tests_do_not_depend_on_the_intercept():
    tables = [
        fev_model(f"FEV1 ~ {start} + SEX + ARMCD * C(VISITN)", group="ARMCD")
        .fit("reml")
        .anova(typ=3)
        for start in "01"
    ]
    np.testing.assert_allclose(*tables, rtol=1e-6)
