"""The engine fits arrays, with no formula, and takes other columns and weights between fits."""

from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from agcm.data.groups import one_group
from agcm.data.keys import KeyNames, read_keys
from agcm.data.panel import build_panel
from agcm.data.table import Table
from agcm.engine.estimation.estimate import FitSpec
from agcm.engine.estimation.problem import Problem
from agcm.engine.vcov.kenward_roger import KenwardRoger
from agcm.engine.working import DesignRows, Regressors, WorkingModel
from tests.helpers import load

PIGS = load("dietox").sort_values(["Pig", "Time"])
TIME, Y, ONES = PIGS.Time.to_numpy(float), PIGS.Weight.to_numpy(), np.ones(len(PIGS))
DOSED, SPEC = 1.0 * (PIGS.Evit == "Evit100"), FitSpec("reml", "ind")


def working_model(D, Z):
    keys = read_keys(Table(PIGS), KeyNames(["Pig"], "Time"))
    panel = build_panel(keys, np.isnan(Y), "y", {}, "raise", {})
    rows, random = DesignRows.from_matrix(panel, D), Regressors(["a", "b"], Z, panel)
    return WorkingModel(rows, ["p", "q", "r"], one_group(panel.n_subjects), random=(random,))


def assert_is_statsmodels(estimate, D, Z, weights=ONES):
    """Weights are a rescaling of every row, which changes the likelihood by their logarithms."""
    root = np.sqrt(weights)
    model = sm.MixedLM(root * Y, root[:, None] * D, PIGS.Pig, root[:, None] * Z)
    expected = model.fit(method="nm", maxiter=2000)
    assert_allclose(estimate.to_design @ estimate.coef, expected.fe_params, rtol=1e-4)
    assert estimate.llf_reml == pytest.approx(expected.llf + np.log(root).sum(), abs=1e-4)


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning")
def test_a_mixed_model_from_arrays_is_fitted_and_refitted():
    D, Z = np.column_stack([ONES, TIME, DOSED]), np.column_stack([ONES, TIME])
    model = working_model(D, Z)
    first = Problem(model).maximise(Y, SPEC)
    assert_is_statsmodels(first, D, Z)
    assert np.isfinite(KenwardRoger(first).cov).all()

    D = np.column_stack([ONES, np.sqrt(TIME), TIME * DOSED])
    swapped = replace(model, rows=DesignRows.from_matrix(model.panel, D))
    assert_is_statsmodels(Problem(swapped).maximise(Y, SPEC, start=first.covariance), D, Z)

    Z, weights = np.column_stack([ONES, TIME**1.5]), 1 / np.sqrt(TIME)
    random = (Regressors(["a", "b"], Z, model.panel),)
    weighted = replace(swapped, random=random, root_weights=np.sqrt(weights))
    refit = Problem(weighted).maximise(Y, SPEC, start=first.covariance)
    assert_is_statsmodels(refit, D, Z, weights)
