import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import agcm
from agcm.fitting.estimators import Estimators
from tests.helpers import ar1, as_named, chick_model, dental_model, fev_model, load, oxboys_model


def random_blocks(seed):
    rng = np.random.default_rng(seed)
    n, p, k = rng.integers(25, 40), rng.integers(3, 7), rng.integers(1, 4)
    Q = np.split(np.linalg.qr(rng.normal(size=(n, 2 * k)))[0], k, axis=1)
    X = [basis @ rng.normal(size=(2, rng.integers(1, 3))) for basis in Q]
    Z = [rng.normal(size=(p, rng.integers(1, p + 1))) for _ in X]
    return rng.multivariate_normal(np.ones(p), ar1(p), n), X, Z


def first_stage_sigma(Y, X):
    X = np.hstack(X)
    E = Y - X @ np.linalg.lstsq(X, Y, rcond=None)[0]
    return E.T @ E / (len(Y) - X.shape[1])


@pytest.mark.parametrize("seed", range(20))
@as_named
def test_equals_dense_kronecker_gls(seed):
    Y, X, Z = random_blocks(seed)
    res = agcm.AGCM.from_matrices(Y, X, Z).fit("two-stage", cov_type="asymptotic")
    sigma = first_stage_sigma(Y, X)
    D = np.hstack([np.kron(x, z) for x, z in zip(X, Z, strict=True)])
    W = np.kron(np.eye(len(Y)), np.linalg.inv(sigma))
    cov = np.linalg.inv(D.T @ W @ D)
    beta = cov @ D.T @ W @ Y.ravel()
    assert_allclose(res.sigma, sigma, rtol=1e-10)
    assert_allclose(res.params, beta, rtol=1e-7)
    assert_allclose(res.cov_params(), cov, atol=1e-9 * np.abs(cov).max())
    assert_allclose(res.fittedvalues, D @ beta, atol=1e-8)
    assert res.rmss == pytest.approx(((Y.ravel() - D @ beta) ** 2).sum())


@pytest.mark.parametrize("seed", range(5))
@as_named
def test_theorem_2_1_holds_as_printed(seed):
    Y, X, Z = random_blocks(seed)
    model, W = agcm.AGCM.from_matrices(Y, X, Z), np.linalg.inv(first_stage_sigma(Y, X))
    fit, mean = Estimators(model._design).two_stage.fit(Y.ravel()), 0
    for i, (x, z) in enumerate(zip(X, Z, strict=True)):
        assert_allclose(fit.H(i), W @ z @ np.linalg.solve(z.T @ W @ z, z.T), atol=1e-9)
        mean += x @ np.linalg.pinv(x) @ Y @ fit.H(i)
    assert_allclose(model.fit("two-stage").fittedvalues, mean.ravel(), atol=1e-9)


def test_one_block_is_potthoff_and_roys_model():
    model = dental_model()
    (block,) = model.blocks
    X, Z = block.X.to_numpy(), block.Z.to_numpy()
    Y = load("dental").pivot(index="subject", columns="age", values="distance").loc[block.X.index]
    W = np.linalg.inv(first_stage_sigma(Y.to_numpy(), [X]))
    expected = np.linalg.solve(X.T @ X, X.T @ Y.to_numpy()) @ W @ Z @ np.linalg.inv(Z.T @ W @ Z)
    assert_allclose(model.fit().theta, expected, rtol=1e-10)


def test_a_batch_equals_its_members():
    Y, X, Z = random_blocks(3)
    plan = Estimators(agcm.AGCM.from_matrices(Y, X, Z)._design).two_stage
    batch = np.random.default_rng(0).normal(size=(2, 3, Y.size))
    fits = plan.fit(batch)
    for index in np.ndindex(2, 3):
        assert_allclose(fits.coef[index], plan.fit(batch[index]).coef)
        assert fits.rmss[index] == pytest.approx(plan.fit(batch[index]).rmss)


def test_as_printed_follows_theorem_4_2_to_the_letter_and_warns():
    Y, X, Z = random_blocks(1)
    with pytest.warns(agcm.AGCMWarning, match="misprint"):
        res = agcm.AGCM.from_matrices(Y, X, Z).fit(cov_type="as-printed")
    n, sigma = len(Y), first_stage_sigma(Y, X)
    blocks = [
        np.kron(x.T @ x / n, np.linalg.inv(z.T @ sigma @ z)) for x, z in zip(X, Z, strict=True)
    ]
    assert_allclose(res.cov_params(), block_diag(*blocks) / n, atol=1e-10)


@as_named
@pytest.mark.parametrize("degree", [1, {"girls": 0, "boys": 2}, {"girls": "saturated", "boys": 1}])
def test_the_closed_form_likelihood_equals_newtons(degree):
    model = dental_model(degree=degree)
    assert model.fit("two-stage").llf == pytest.approx(model.fit("ml").llf, abs=1e-8)


def test_profiles_that_are_not_nested_get_their_likelihood_from_ml():
    model = dental_model(degree={"girls": 1}, profile={"boys": "np.log(age)"})
    assert model.fit("two-stage").llf == pytest.approx(model.fit("ml").llf, abs=1e-8)


@pytest.mark.parametrize(
    ("model", "options", "cause"),
    [
        (chick_model, {}, "incomplete.*5 of 50"),
        (lambda: oxboys_model(visit="Occasion"), {}, "different times"),
        (lambda: fev_model("FEV1 ~ ARMCD + WEIGHT", missing="drop-subjects"), {}, "WEIGHT"),
        (lambda: fev_model(missing="drop-subjects", covariate_degree=0), {}, "not orthogonal"),
        (dental_model, {"cov_struct": "ar1"}, "unstructured"),
        (dental_model, {"cov_by_group": True}, "cov_by_group"),
    ],
)
def test_refusals_name_the_cause_and_auto_gives_it_as_its_reason(model, options, cause):
    with pytest.raises(agcm.AGCMError, match=f"{cause}.*method='reml'"):
        model().fit("two-stage", **options)
    res = model().fit(**{"cov_struct": "cs"} | options)
    assert res.method == "reml"
    assert "REML was chosen because" in str(res.summary())


def test_few_degrees_of_freedom_warn():
    data = load("dental").query("subject in ['G01','G02','G03','G04','B01','B02','B03','B04']")
    with pytest.warns(agcm.AGCMWarning, match="only 4 degrees of freedom"):
        dental_model(data).fit("two-stage")


def test_a_visit_that_copies_another_is_named():
    data = load("dental")
    data.loc[data.age == 12, "distance"] = data.loc[data.age == 10, "distance"].to_numpy() + 1
    with pytest.raises(agcm.ModelError, match="age = 12 is an exact combination"):
        dental_model(data).fit("two-stage")
