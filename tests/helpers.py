"""Data, models and slow dense formulas that several test modules use."""

import re
import warnings
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import agcm
from agcm.fitting.estimators import Estimators

ROOT = Path(__file__).parents[1]
# For a test that names a fit which the defaults would avoid, and is about something else.
as_named = pytest.mark.filterwarnings(
    "ignore:.*((tend to be|may be much) too small|may be far off)"
)


def load(name):
    return pd.read_csv(ROOT / "data" / f"{name}.csv")


def dental_model(data=None, formula="distance ~ group", **options):
    data = load("dental") if data is None else data
    return agcm.AGCM.from_formula(formula, data, **{"time": "age"} | options)


def chick_model(data=None, formula="weight ~ C(Diet)", **options):
    data = load("chickweight") if data is None else data
    return agcm.AGCM.from_formula(formula, data, subject="Chick", time="Time", **options)


def fev_model(formula="FEV1 ~ ARMCD + FEV1_BL + SEX", data=None, **options):
    data = load("fev") if data is None else data
    return agcm.AGCM.from_formula(formula, data, subject="USUBJID", time="VISITN", **options)


def oxboys_model(**options):
    return agcm.AGCM.from_formula(
        "height ~ 1", load("oxboys"), subject="Subject", time="age", **{"degree": 2} | options
    )


def ar1(p, rho=0.6):
    return rho ** np.abs(np.subtract.outer(np.arange(p), np.arange(p)))


def random_study(rng, n=30, p=5, groups=3, gaps=0.0, dropout=0.0, jitter=0.0):
    """Long data with a subject's covariate x, a covariate w that varies, and curved means."""
    times = np.cumsum(rng.uniform(0.5, 1.5, p))
    sd = rng.uniform(0.7, 1.5, p)
    sigma = (0.3 + 0.7 * ar1(p, rng.uniform(0.2, 0.8))) * np.outer(sd, sd)
    subject, visit = np.divmod(np.arange(n * p), p)
    group = subject % groups
    data = pd.DataFrame({"subject": subject, "group": [f"g{g:02}" for g in group], "visit": visit})
    data["time"] = times[visit] + jitter * rng.uniform(-1, 1, n * p)
    data["x"], data["w"] = rng.normal(size=n)[subject], rng.normal(size=n * p)
    u = 2 * data["time"].to_numpy() / times[-1] - 1
    mean = (rng.normal(size=(groups, 3))[group] * u[:, None] ** np.arange(3)).sum(axis=1)
    data["y"] = mean + 0.5 * data["x"] + rng.multivariate_normal(np.zeros(p), sigma, n).ravel()
    last = np.where(rng.random(n) < dropout, rng.integers(0, p - 1, n), p)
    return data[(rng.random(n * p) >= gaps) & (visit <= last[subject])].reset_index(drop=True)


def dense(res, data):
    """For a ``random_study``: the long design matrix, y, each row's subject, and their covariance.

    Each column is made from the data as its coefficient's name says, such as group[g01]:time^2.
    """

    def factor(name):
        column, level = re.fullmatch(r"([^[]+)(?:\[(?:T\.)?(.*)\])?", name).groups()
        return data.eval(column.replace("^", "**")) if level is None else data[column] == level

    D = np.column_stack(
        [np.prod(list(map(factor, n.split(":"))), axis=0) for n in res.params.index]
    )
    subject, visit = pd.factorize(data.subject)[0], data.visit.to_numpy()
    V = res.sigma.to_numpy()[np.ix_(visit, visit)] * np.equal.outer(subject, subject)
    return D.astype(float), data.y.to_numpy(), subject, V


def assert_same_fit(a, b, rtol=1e-7):
    assert_allclose(a.params.to_numpy(), b.params.to_numpy(), rtol=rtol)
    assert_allclose(a.bse.to_numpy(), b.bse.to_numpy(), rtol=rtol)
    assert (a.nobs, a.n_subjects) == (b.nobs, b.n_subjects)


def words(summary):
    """A summary's text without its line breaks and padding."""
    return " ".join(str(summary).split())


@contextmanager
def quietly():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", agcm.AGCMWarning)
        yield


def fit_case(case, **options):
    """A case of tests/reference."""
    model = agcm.AGCM.from_formula(data=load(case["data"].removesuffix(".csv")), **case["model"])
    return model.fit(**case["fit"] | options)


def likelihood_of(model, spec):
    return Estimators(model._design).problem(spec).likelihood(model._source.y, spec)
