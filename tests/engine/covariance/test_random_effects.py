"""Random effects, clusters, variance models and weights, against dense matrices built here."""

from functools import cache
from itertools import accumulate

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import agcm
from agcm.engine.estimation.estimate import FitSpec
from agcm.engine.estimation.omission import Omissions
from agcm.engine.estimation.problem import Problem
from tests.engine.covariance.test_structures import differences
from tests.helpers import likelihood_of, quietly, random_study

NESTED = ["region", "site"]
# The study, the model's arguments and the fit's. A number is the jitter of the study's times.
CASES = {
    "line": (0, {"random": 1}, {}),
    "low rank": (0.3, {"random": 1}, {}),
    "low rank, blocks": (0.3, {"random": ["time", "0 + w"], "weights": "size"}, {}),
    "low rank, variance": (0.3, {"random": 1, "variance": "sex"}, {}),
    "low rank, by sex": (0.3, {"random": 0}, {"cov_by_group": "sex"}),
    "low rank, clusters": (0.3, {"random": 1, "cluster": "site", "cluster_random": "w"}, {}),
    "clusters": (0, {"random": 1, "cluster": "site", "cluster_random": 1}, {}),
    "clusters alone": (0.3, {"cluster": "site"}, {"cov_struct": "ind"}),
    "clusters, serial": (0, {"cluster": "site", "weights": "size"}, {"cov_struct": "ar1"}),
    "clusters, by sex": (0, {"cluster": "site", "random": 0}, {"cov_by_group": "sex"}),
    "clusters, us": (0, {"cluster": "site"}, {"cov_struct": "us"}),
    "clusters, us, weights": (0, {"cluster": "site", "weights": "size"}, {"cov_struct": "us"}),
    "clusters, us, times": (0.3, {"cluster": "site", "visit": "visit"}, {"cov_struct": "us"}),
    "variance, us": (0, {"variance": "w"}, {"cov_struct": "us"}),
    "variance, serial": (0.3, {"random": 0, "variance": "time"}, {"cov_struct": "exp"}),
    "nugget": (0.3, {"variance": "sex"}, {"cov_struct": "gau", "nugget": True}),
    "nested": (0, {"random": 0, "cluster": NESTED, "cluster_random": {"site": 1}}, {}),
    "nested, three levels": (0, {"cluster": [*NESTED, "pen"]}, {"cov_struct": "ar1"}),
    "low rank, nested": (0.3, {"random": 0, "cluster": NESTED, "cluster_random": "0 + w"}, {}),
    "nested, us": (0, {"cluster": NESTED, "weights": "size"}, {"cov_struct": "us"}),
    "low rank, one arm": (0, {"random": 0, "cluster": "team", "cluster_random": "0 + treated"}, {}),
    "replicates": ("wells", {"random": 1, "replicates": True}, {}),
    "replicates, us": ("wells", {"replicates": True}, {"cov_struct": "us"}),
    "replicates, ar1h": ("wells", {"replicates": True}, {"cov_struct": "ar1h"}),
    "replicates, cs": ("wells", {"replicates": True, "variance": "w"}, {"cov_struct": "cs"}),
    "replicates, weights": (
        "wells",
        {"random": "0 + w", "replicates": True, "weights": "size"},
        {},
    ),
    "replicates, nested": ("wells", {"replicates": True, "cluster": NESTED}, {"cov_struct": "ar1"}),
    "replicates, by sex": (
        "wells",
        {"replicates": True},
        {"cov_struct": "exp", "cov_by_group": "sex"},
    ),
    "replicates, irregular": ("irregular wells", {"replicates": True}, {"cov_struct": "exp"}),
    "independent replicates": ("wells", {"random": 1, "replicates": "independent"}, {}),
    "long": ("long", {}, {"cov_struct": "ar1"}),
    "long, line": ("long", {"random": 1}, {"cov_struct": "ar1"}),
    "long, by sex": ("long", {"random": 0}, {"cov_struct": "ar1", "cov_by_group": "sex"}),
    "long, variance": ("long", {"random": "w", "variance": "w"}, {"cov_struct": "exp"}),
    "long, clusters": (
        "long",
        {"random": 0, "cluster": "region", "weights": "size"},
        {"cov_struct": "ar1"},
    ),
    "low rank, long": ("long", {"random": "w"}, {}),
}
every_case = pytest.mark.parametrize("name", CASES)


@cache
def study(kind):
    rng, jitter = np.random.default_rng(2), {"irregular wells": 0.3}.get(kind, kind)
    n, p = (10, 26) if kind == "long" else (26, 5) if "wells" in str(kind) else (48, 5)
    jitter = 0 if isinstance(jitter, str) else jitter
    data = random_study(rng, n, p, 2, gaps=0.1, dropout=0.2, jitter=jitter)
    data = data.assign(site=data.subject % 9, size=rng.uniform(0.5, 3, len(data)))
    data["sex"] = np.where(data.subject // 2 % 2, "f", "m")
    Z = np.column_stack([np.ones(len(data)), data.time / 2 * (5 / p) ** 2, data.w])
    for unit in (data.subject, data.site):
        data["y"] += (Z * rng.normal(size=(48, 3))[unit]).sum(axis=1) * 0.7
    data = data.assign(region=data.site // 2, pen=data.site + 9 * (data.subject // 18 % 2))
    data["y"] += 2 * np.sin(2 * data.region) + 0.5 * np.cos(data.pen)
    data["treated"] = 1 * (data.group == "g01")
    data["team"] = data.site.where(data.treated == 1)
    if "wells" in str(kind):
        data = data.loc[data.index.repeat(rng.integers(1, 4, len(data)))].reset_index(drop=True)
        data["size"] *= rng.uniform(50, 150, len(data))
        data["w"] += rng.normal(size=len(data)) * 0.2
        data["y"] += rng.normal(size=len(data)) * 0.5
    return data


@cache
def fitted(name, cov_type="kenward-roger", method="reml"):
    jitter, options, fit = CASES[name]
    with quietly():
        model = agcm.AGCM.from_formula("y ~ group + w", study(jitter), **options)
        return model.fit(method, **fit, cov_type=cov_type)


@cache
def components_of(name):
    return fitted(name).variance_components()


def design(data):
    groups = pd.get_dummies(data.group).to_numpy(float)
    lines = [groups[:, [g]] * np.column_stack([data.time**0, data.time]) for g in range(2)]
    return np.column_stack([*lines, data.w])


def levels(name):
    return np.atleast_1d(CASES[name][1].get("cluster", [])).tolist()


def parts(name, values):
    """The covariance of each level, outermost first, and of the residual, from their components."""
    data, (_, options, fit) = study(CASES[name][0]).assign(Intercept=1.0), CASES[name]
    same = {
        unit: np.equal.outer(*[data[unit].to_numpy()] * 2) for unit in [*levels(name), "subject"]
    }

    def effects(reported):
        terms = [term[3:-1] for term in reported if term.startswith("sd(")]
        Z = data[terms].to_numpy() * [reported[f"sd({term})"] for term in terms]
        R = np.array([[reported.get(f"cor({a}, {b})", 0) for b in terms] for a in terms])
        return Z @ (R + R.T + np.eye(len(terms))) @ Z.T if terms else 0

    def residual(suffix, others):
        reported = others[f"residual{suffix}"]
        lag, gap = (np.abs(np.subtract.outer(*[data[c].to_numpy()] * 2)) for c in ("visit", "time"))
        if fit.get("cov_struct") == "us":
            R = np.eye(5)
            R[np.triu_indices(5, 1)] = R.T[np.triu_indices(5, 1)] = list(reported.values())[5:]
            sd = np.array(list(reported.values())[:5])
            sigma = (R * np.outer(sd, sd))[np.ix_(data.visit, data.visit)]
        elif fit.get("cov_struct") == "ar1h":
            sd = np.array(list(reported.values())[:5])[data.visit]
            sigma = np.outer(sd, sd) * reported["cor"] ** lag
        elif "range" in reported:
            power = 1 + (fit["cov_struct"] == "gau")
            sigma = reported["sd"] ** 2 * np.exp(-((gap / reported["range"]) ** power))
        elif options.get("replicates") == "independent":
            sigma = reported["sd"] ** 2 * np.eye(len(data))
        else:
            lag = lag > 0 if fit.get("cov_struct") == "cs" else lag
            sigma = reported["sd"] ** 2 * reported.get("cor", 0) ** lag
        sigma = sigma + others.get("nugget", {"sd": 0})["sd"] ** 2 * (lag == 0)
        scale = data["size"].to_numpy() ** (-0.5 * ("weights" in options))
        if error := others.get(f"replicate{suffix}"):  # weights then act on this alone
            sigma, scale = sigma + np.diag(error["sd"] * scale) ** 2, np.ones(len(data))
        for term, value in others.get("variance", {}).items():
            column = term[term.index("(") + 1 : -1]
            scale *= value ** (data.sex == "m") if "ratio" in term else np.exp(value * data[column])
        return sigma * np.outer(scale, scale)

    found = {}
    for (component, term, *_), value in zip(components_of(name).to_numpy(), values, strict=True):
        found.setdefault(component, {})[term] = value
    strata = (
        {f"[{s}]": data.sex == s for s in "fm"} if fit.get("cov_by_group") else {"": data.w < 99}
    )
    subject = noise = 0
    for suffix, members in strata.items():
        inside = same["subject"] * np.outer(members, members)
        subject = subject + inside * effects(found.get(f"subject{suffix}", {}))
        noise = noise + inside * residual(suffix, found)
    shared = [
        same[c] * effects(found.get("cluster") or found[f"cluster[{c}]"]) for c in levels(name)
    ]
    return *shared, subject, noise


@cache
def dense(name):
    data, values = study(CASES[name][0]), components_of(name).estimate.to_numpy()
    D, W = design(data), np.linalg.inv(sum(parts(name, values)))
    return data, values, D, W, np.linalg.inv(D.T @ W @ D)


@every_case
@pytest.mark.parametrize("method", ["ml", "reml"])
def test_gradient_and_hessian_match_finite_differences(name, method):
    model, fit = fitted(name).model, {"cov_struct": "ind"} | CASES[name][2]
    likelihood = likelihood_of(model, FitSpec(method, **fit))
    assert likelihood.structure.is_low_rank == (name.startswith("low") or "alone" in name)
    assert likelihood.structure.is_serial == name.startswith("long")
    params = likelihood.structure.start(likelihood.moments)
    params += 0.003 * np.random.default_rng(0).normal(size=len(params))
    expansion = likelihood.at(params).expansion
    gradient = differences(lambda t: likelihood.at(t).value, params, 1e-6)
    hessian = differences(lambda t: likelihood.at(t).expansion.gradient, params, 1e-6)
    assert_allclose(expansion.gradient, gradient, atol=1e-6 * np.abs(gradient).max())
    assert_allclose(expansion.hessian, hessian, atol=1e-6 * np.abs(hessian).max())


@every_case
def test_likelihood_coefficients_and_subjects_means_equal_dense_ones(name):
    res, (data, values, D, W, phi) = fitted(name), dense(name)
    coef = phi @ D.T @ W @ data.y
    r = data.y.to_numpy() - D @ coef
    deviance = r @ W @ r - np.linalg.slogdet(W)[1] - np.linalg.slogdet(phi)[1]
    assert -2 * res.llf_reml == pytest.approx(deviance + (len(D) - 5) * np.log(2 * np.pi), abs=1e-7)
    assert_allclose(res.params, coef, rtol=1e-7)
    cumulative = accumulate(parts(name, values)[:-1])
    plain = fitted(name, "satterthwaite")
    for level, C in zip([*levels(name), "subject"], cumulative, strict=True):
        if np.any(C):
            table = plain.get_prediction(data, level=level).summary_frame()
            assert_allclose(table["mean"], D @ coef + C @ W @ r, atol=1e-8)
            left = D - C @ W @ D
            assert_allclose(
                table.mean_se**2, (C - C @ W @ C + left @ phi @ left.T).diagonal(), 1e-6
            )
            assert_allclose(plain.predict(level=level), table["mean"])


@every_case
def test_kenward_roger_and_components_errors_equal_dense_ones(name):
    res, (data, values, D, W, phi) = fitted(name), dense(name)
    components = components_of(name)
    if components.se.isna().any():
        assert "boundary" in str(res.summary())
        return
    S, M = differences(lambda v: sum(parts(name, v)), values), W - W @ D @ phi @ D.T @ W

    def gradient(v):
        W = np.linalg.inv(sum(parts(name, v)))
        M = W - W @ D @ np.linalg.solve(D.T @ W @ D, D.T @ W)
        excess = M - np.outer(M @ data.y, M @ data.y)
        return differences(lambda v: (sum(parts(name, v)) * excess).sum() / 2, v)

    if len(values) < 8:
        w = np.linalg.inv(differences(gradient, values, 1e-4))
        assert_allclose(w.diagonal(), components.se**2, 2e-3)
        bias = np.einsum("ab,aik,bil->kl", w, S @ (W @ D), M @ (S @ (W @ D)))
        assert_allclose(res.bse**2 - phi.diagonal(), 2 * (phi @ bias @ phi).diagonal(), rtol=2e-3)
        changes = (W @ D @ phi * (S @ (W @ D @ phi))).sum(axis=1)
        assert_allclose(
            res.df_denom, 2 * phi.diagonal() ** 2 / (changes * (w @ changes)).sum(0), 2e-3
        )
    assert (components.lower < components.estimate).all()


@every_case
@pytest.mark.parametrize("cov_type", ["robust", "empirical"])
def test_sandwiches_and_influence_go_by_the_largest_unit(name, cov_type):
    res, (data, _, D, W, phi) = fitted(name, cov_type), dense(name)
    unit, r = data[[*levels(name), "subject"][0]].fillna(100 + data.subject), res.resid.to_numpy()
    scores, distances = [], []
    for rows in (np.flatnonzero(unit == key) for key in np.unique(unit)):
        T = np.linalg.cholesky(W[np.ix_(rows, rows)]).T
        values, vectors = np.linalg.eigh(np.eye(len(rows)) - T @ D[rows] @ phi @ D[rows].T @ T.T)
        inflation = vectors * values ** (-0.5 * (cov_type == "robust")) @ vectors.T
        scores.append(phi @ D[rows].T @ T.T @ inflation @ T @ r[rows])
        distances.append(((T @ r[rows]) ** 2).sum())
    assert_allclose(res.bse, np.linalg.norm(scores, axis=0), rtol=1e-6)
    assert_allclose(res.influence().mahalanobis, distances, rtol=1e-6)


@every_case
def test_forecasts_condition_on_the_subjects_past(name):
    res, (data, values, *_) = fitted(name), dense(name)
    rows = np.flatnonzero(data.subject == data.groupby("subject").size().idxmax())
    V, r = sum(parts(name, values))[np.ix_(rows, rows)], res.resid.to_numpy()[rows]
    new = data.iloc[rows].assign(y=lambda d: d.y.where(d.index < d.index[-1]))
    pull = np.linalg.solve(V[:-1, :-1], V[:-1, -1])
    table = res.forecast(new)
    assert table["mean"].item() == pytest.approx(res.fittedvalues.iloc[rows[-1]] + pull @ r[:-1])
    assert 1 < table.se.item() ** 2 / (V[-1, -1] - pull @ V[:-1, -1]) < 1.5
    z = np.linalg.solve(np.linalg.cholesky(V), r)
    assert_allclose(res.resid_normalized.iloc[rows], z, atol=1e-8)


@pytest.mark.parametrize(
    "name",
    ["clusters, serial", "low rank, clusters", "low rank, blocks", "nested", "replicates, weights"],
)
def test_simulated_responses_have_the_fitted_covariance(name):
    res, (_, _, _, W, _) = fitted(name), dense(name)
    draws = np.array([res.simulate(seed).y - res.fittedvalues for seed in range(150)])
    assert np.mean((draws @ W * draws).sum(axis=1)) / len(W) == pytest.approx(1, abs=0.03)
    assert np.mean(draws.sum(axis=1) ** 2) / np.linalg.inv(W).sum() == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize("name", ["line", "replicates, us", "variance, us", "long, line"])
def test_leaving_a_subject_out_gives_the_fit_to_the_others(name):
    (kind, options, fit), full = CASES[name], fitted(name)._fit.estimate
    omissions = Omissions(Problem(full.model), full)
    for subject in (0, 3):
        rough, data = omissions.without(subject), study(kind).query(f"subject != {subject}")
        with quietly():
            exact = agcm.AGCM.from_formula("y ~ group + w", data, **options).fit("reml", **fit)
        params = fitted(name)._design.to_raw @ rough.to_design @ rough.coef
        assert (np.abs(params - exact.params) < 0.003 * exact.bse).all()
        assert rough.llf_reml == pytest.approx(exact.llf_reml, abs=1e-4)


def test_a_weight_of_two_is_the_subject_twice_in_a_long_series():
    full, data = fitted("long, line")._fit.estimate, study("long")
    weights = np.where(np.arange(data.subject.nunique()) < 3, 2.0, 1.0)
    weighted = Problem(full.model).maximise(full.y, full.spec, weights)
    copies = data[data.subject < 3].assign(subject=lambda d: d.subject + 100)
    with quietly():
        model = agcm.AGCM.from_formula("y ~ group + w", pd.concat([data, copies]), random=1)
        twice = model.fit(cov_struct="ar1")._fit.estimate
    assert_allclose(weighted.covariance.by_visit(), twice.covariance.by_visit(), 1e-6)
    assert_allclose(weighted.quantities_bse(), twice.quantities_bse(), 1e-4)
