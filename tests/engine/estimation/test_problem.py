"""A prepared problem gives what a new model would, and its batches what single fits would."""

from typing import get_args

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import agcm
from agcm.engine.estimation.estimate import CovType, FitSpec
from agcm.engine.estimation.problem import Problem
from agcm.engine.vcov.registry import COV_TYPES
from agcm.fitting.estimators import Estimators
from agcm.questions.inference.contrasts import Contrasts
from tests.helpers import as_named, random_study

DATA = random_study(np.random.default_rng(0), n=45, gaps=0.1)


def model_of(data):
    return agcm.AGCM.from_formula("y ~ group + x + w", data, degree=2)


def coefficients(estimate):
    return model_of(DATA)._design.to_raw @ estimate.to_design @ estimate.coef


@as_named
@pytest.mark.parametrize("name", ["us", "ar1h", "random_slope"])
def test_weights_responses_and_starts(name):
    rng, model, spec = np.random.default_rng(1), model_of(DATA), FitSpec("reml", name)
    problem, y = Problem(model._design.working), DATA.y.to_numpy() + rng.normal(size=len(DATA))
    start = problem.maximise(model._source.y, spec).covariance
    weights = rng.integers(0, 3, 45)
    copies = [DATA.assign(y=y)[weights[DATA.subject] > j] for j in range(2)]
    sample = pd.concat(copy.assign(subject=copy.subject + 100 * j) for j, copy in enumerate(copies))
    expected = model_of(sample).fit("reml", cov_struct=name)
    for initial in (None, start):
        estimate = problem.maximise(y, spec, weights, initial)
        assert_allclose(coefficients(estimate), expected.params, rtol=1e-6)
        assert estimate.llf_reml == pytest.approx(expected.llf_reml, abs=1e-8)


def test_a_response_with_gaps_is_fitted_on_the_other_rows():
    lost = (DATA.subject == 7) | (np.arange(len(DATA)) % 11 == 0)
    problem, y = Estimators(model_of(DATA)._design).observed_in(DATA.y.mask(lost).to_numpy())
    estimate = problem.fit(y, FitSpec("reml", "us"))
    assert_allclose(coefficients(estimate), model_of(DATA[~lost]).fit().params, rtol=1e-7)


@pytest.mark.parametrize("name", ["rao-khatri", "asymptotic"])
@pytest.mark.parametrize("adjust", [None, "dunnett", "holm"])
@as_named
def test_contrasts_take_batch_axes(name, adjust):
    data = random_study(np.random.default_rng(0))
    y = np.random.default_rng(1).normal(size=(2, 3, len(data)))
    options = {"degree": {"g00": 1, "g01": 2, "g02": 2}}
    design = agcm.AGCM.from_formula("y ~ group", data, **options)._design
    batch = COV_TYPES[name](Estimators(design).fit(y, FitSpec("two-stage", "us")))
    table = Contrasts(design, reference="g00", adjust=adjust).table(batch, 0.05)
    models = [
        agcm.AGCM.from_formula("y ~ group", data.assign(y=response), **options)
        for response in y.reshape(6, -1)
    ]
    singly = [m.fit(cov_type=name).contrast(reference="g00", adjust=adjust) for m in models]
    pd.testing.assert_frame_equal(table, pd.concat(singly, ignore_index=True), rtol=1e-8)


def test_the_annotations_name_every_type():
    assert set(get_args(CovType)) == set(COV_TYPES)
