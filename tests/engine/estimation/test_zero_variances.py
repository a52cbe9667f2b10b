"""A variance that is estimated as zero, and other edges of the covariance's parameters."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import agcm
from tests.helpers import ROOT, dental_model, load, quietly
from tests.whole_models import study

pytestmark = pytest.mark.filterwarnings("ignore::agcm.AGCMWarning")
PBKRTEST = (ROOT / "tests/reference/boundary.jsonl").read_text().splitlines()
LITTERS = {"subject": "id", "time": "week", "random": 0, "cluster": "litter"}


def litter_fit(data=None, **options):
    data = load("litters") if data is None else data
    return agcm.AGCM.from_formula("y ~ diet", data, **LITTERS).fit(**options)


def null_litters(rng, litters, pups=5, litter_sd=0.5, outcomes=1):
    """A diet for each litter, and outcomes on which it has no effect."""
    pup, week = np.divmod(np.arange(litters * pups * 4), 4)
    litter = pup // pups
    data = pd.DataFrame({"id": pup, "week": week, "litter": litter, "diet": litter % 2})
    Y = rng.normal(size=(len(data), outcomes)) + rng.normal(size=(litters * pups, outcomes))[pup]
    Y += litter_sd * rng.normal(size=(litters, outcomes))[litter]
    return data.assign(diet=np.where(data.diet, "a", "b"), y=Y[:, 0]), pd.DataFrame(Y)


@pytest.mark.parametrize("cov_type", [None, "kenward-roger", "conditional"])
def test_four_litters_have_two_degrees_of_freedom(cov_type):
    row = litter_fit(cov_type=cov_type).contrast("average").iloc[0]
    assert (row.df, row.pvalue) == pytest.approx((2, 0.0315), abs=1e-4)


def test_satterthwaite_drops_the_variance_as_lmertest_does():
    assert litter_fit(cov_type="satterthwaite").contrast("average").df.item() == pytest.approx(18)


@pytest.mark.parametrize("line", PBKRTEST, ids=lambda line: json.loads(line)["bars"])
def test_kenward_roger_on_the_boundary_is_pbkrtests(line):
    case = json.loads(line)
    data, keys = pd.DataFrame(case["data"]), {"subject": "id", "time": "week"}
    res = agcm.AGCM.from_formula("y ~ diet * week", data, **keys, **case["model"]).fit(
        cov_type="kenward-roger"
    )
    assert res.llf_reml == pytest.approx(case["llf_reml"], abs=1e-6)
    assert_allclose(res.bse, case["se"], rtol=1e-4)
    assert_allclose(res.df_denom, case["df"], rtol=1e-4)
    _, df_num, df_denom, _ = expected = case["equal_curves"]
    if df_denom < 1:  # pbkrtest gives a number there, and agcm none
        expected = [np.nan, df_num, np.nan, np.nan]
    assert_allclose(res.anova().loc["equal curves"], expected, rtol=1e-3)


@pytest.mark.parametrize("litters", [4, 6])
def test_a_null_screen_in_few_litters_discovers_nothing(litters):
    data, Y = null_litters(np.random.default_rng(litters), litters, outcomes=100)
    table = agcm.fit_many("y ~ diet", data, Y, **LITTERS).contrast("average")
    assert_allclose(table.df, litters - 2, rtol=1e-6)
    assert table.qvalue.min() > 0.05 and (table.pvalue < 0.05).mean() < 0.08


@pytest.mark.parametrize("alpha", [0.05, 0.2])
@pytest.mark.parametrize("method", ["reml", "ml"])
def test_a_standard_deviation_of_zero_has_the_profile_likelihoods_interval(method, alpha):
    data = load("litters")
    row = litter_fit(method=method).variance_components(alpha).iloc[0]
    assert (row.component, row.estimate, row.lower) == ("cluster", 0, 0)
    D = np.column_stack([(data.diet == d) * data.week**j for d in "ab" for j in (0, 1)])
    litter, pup = (np.equal.outer(*[data[unit].to_numpy()] * 2) for unit in ("litter", "id"))

    def deviance(log_sds, litter_sd):
        pup_variance, noise = np.exp(2 * log_sds)
        V = litter_sd**2 * litter + pup_variance * pup + noise * np.eye(len(D))
        W = np.linalg.inv(V)
        r = data.y.to_numpy() - D @ np.linalg.solve(D.T @ W @ D, D.T @ W @ data.y)
        restricted = np.linalg.slogdet(D.T @ W @ D)[1] if method == "reml" else 0
        return np.linalg.slogdet(V)[1] + r @ W @ r + restricted

    at_zero, at_limit = (optimize.minimize(deviance, [0, 0], sd).fun for sd in (0, row.upper))
    assert at_limit - at_zero == pytest.approx(stats.chi2.isf(alpha, 1), abs=1e-4)


def test_every_vanishing_standard_deviation_is_zero_with_an_interval():
    zeros = 0
    for seed in range(12):
        data = study(seed, 8, 4, 2, 0.1, 0, 0, 0)
        data["y"] = np.random.default_rng(seed).normal(size=len(data))
        options = {"random": ["1", "0 + w"], "cluster": "litter", "cluster_random": 1}
        res = agcm.AGCM.from_formula("y ~ group", data, **options).fit()
        table = res.variance_components().query("term.str.startswith('sd') and estimate < 1e-6")
        zeros += len(table)
        assert (table.estimate == 0).all() and (table.lower == 0).all()
        assert table.upper.between(0.05, 5).all()
    assert zeros > 10


def serial(name, cov_struct, **options):
    model = dental_model(load(name), variance="age", **options)
    return model.fit(cov_struct=cov_struct, nugget=True)


def test_a_range_that_goes_to_zero_ends_in_a_fit():
    assert serial("dental_missing", "exp", random=0).llf_reml >= -202.642


def test_random_effects_never_lower_the_likelihood_of_a_serial_model():
    assert serial("dental", "gau", random=0).llf_reml >= serial("dental", "gau").llf_reml


@pytest.mark.parametrize(
    ("seed", "shape", "fit", "options", "dropped"),
    [
        (157, (6, 4, 2, 0.1, 0.2), {"cov_struct": "ar1", "nugget": True}, {"random": 0}, "random"),
        (
            237,
            (14, 4, 2, 0, 0),
            {"cov_struct": "ar1h"},
            {"random": 0, "variance": "sex"},
            "variance",
        ),
    ],
)
def test_a_model_ends_no_lower_than_one_inside_it(seed, shape, fit, options, dropped):
    data = study(seed, *shape, 0, 0)
    full, inner = (
        agcm.AGCM.from_formula("y ~ group", data, **given).fit("reml", **fit).llf_reml
        for given in (options, options | {dropped: None})
    )
    assert full >= inner - 1e-6


def test_beside_a_nugget_a_correlation_stops_at_one():
    model = agcm.AGCM.from_formula("y ~ group", study(157, 6, 4, 2, 0.1, 0.2, 0, 0))
    res = model.fit("reml", cov_struct="ar1", nugget=True)
    assert "the correlation is perfect" in " ".join(str(res.summary()).split())
    assert res.variance_components().estimate[1] == pytest.approx(1)
    assert res.llf_reml == pytest.approx(model.fit("reml", cov_struct="cs").llf_reml)


def test_diagnose_keeps_its_size_in_litters():
    rng, pvalues = np.random.default_rng(0), []
    for _ in range(150):
        table = litter_fit(null_litters(rng, 6, 8, litter_sd=1.5)[0]).diagnose()
        pvalues.append(table.pvalue)
    assert table.test.tolist() == ["Shapiro-Wilk", "Kruskal-Wallis on distances"]
    assert (np.mean(np.less(pvalues, 0.05), axis=0) < 0.09).all()


def test_a_subjects_interval_has_the_degrees_of_freedom_of_its_own_error():
    rng, covered, widths = np.random.default_rng(0), [], []
    for _ in range(40):
        data = null_litters(rng, 4, litter_sd=0)[0]
        truth = 2 * rng.normal(size=4)[data.litter] + rng.normal(size=20)[data.id]
        data["y"] = truth + rng.normal(size=80)
        table = (
            litter_fit(data, cov_type="kenward-roger")
            .get_prediction(level="subject")
            .summary_frame()
        )
        covered.append((table.mean_ci_lower < truth) & (truth < table.mean_ci_upper))
        widths.append((table.mean_ci_upper - table["mean"]) / table.mean_se)
        assert ((table.obs_ci_upper - table["mean"]) / np.hypot(table.mean_se, 1)).max() < 2.7
    assert 1.96 < np.min(widths) < np.max(widths) < 2.2
    assert np.mean(covered) == pytest.approx(0.95, abs=0.025)


def test_an_unseen_litter_keeps_the_litters_few_degrees_of_freedom():
    data = load("litters")
    data["y"] += 9 * (data.litter % 3)
    with quietly():
        new = {"id": 99, "litter": 9, "diet": "a", "week": 1.5}
        row = litter_fit(data).get_prediction(new, level="cluster").summary_frame().iloc[0]
    assert (row.mean_ci_upper - row["mean"]) / row.mean_se == pytest.approx(4.3, abs=0.3)
