import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import sqrtm

import agcm
from tests.helpers import as_named, dense, dental_model, load, random_study

SLOPES = "group[boys]:age = group[girls]:age"


@pytest.mark.parametrize("method", ["two-stage", "reml"])
def test_two_visits_of_one_group_give_the_paired_t_test(method):
    data = load("dental").query("age in (8, 14)")
    res = dental_model(data, "distance ~ 1", degree="saturated").fit(method)
    paired = stats.ttest_rel(data.distance[data.age == 14], data.distance[data.age == 8])
    test = res.t_test("age[14] = age[8]")
    assert (test.tvalue.item(), test.pvalue, test.df_denom) == pytest.approx(
        (*paired, 26), rel=1e-8
    )
    assert res.estimate("change").pvalue.item() == pytest.approx(paired.pvalue, rel=1e-8)


@pytest.mark.parametrize("method", ["two-stage", "reml"])
def test_saturated_equal_curves_is_hotellings_test(method):
    wide = load("dental_wide").set_index(["group", "child"])
    gap = (wide.loc["boys"].mean() - wide.loc["girls"].mean()).to_numpy()
    pooled = (15 * wide.loc["boys"].cov() + 10 * wide.loc["girls"].cov()) / 25
    f = 16 * 11 / 27 * gap @ np.linalg.solve(pooled, gap) * 22 / (25 * 4)
    row = dental_model(degree="saturated").fit(method).anova().loc["equal curves"]
    assert_allclose(row, [f, 4, 22, stats.f.sf(f, 4, 22)], rtol=1e-7)


def test_rao_khatris_f_is_exact_for_one_row_or_column_of_a_block():
    res = agcm.AGCM.from_formula(
        "y ~ group", random_study(np.random.default_rng(0)), degree=2
    ).fit()
    for C, V in [([[1, -1, 0]], np.eye(3)), ([[1, -1, 0], [0, 1, -1]], [[0, 1, 0]])]:
        test, exact = res.f_test(np.kron(C, V)), res.mv_test(C, V).table.loc["Wilks' lambda"]
        assert (test.fvalue, test.df_denom) == pytest.approx((exact.fvalue, exact.df_denom))


def test_corollary_4_1_uses_symmetric_roots():
    res = dental_model(degree=2).fit()
    X, Z = res.model.blocks[0].X.to_numpy(), res.model.blocks[0].Z.to_numpy()
    C, V = np.array([[1.0, -1], [1, 2]]), np.array([[0, 1.0, 0], [0, 1, 3]])
    left = C @ np.linalg.inv(X.T @ X) @ C.T
    right = V @ np.linalg.inv(Z.T @ np.linalg.solve(res.sigma, Z)) @ V.T
    z = np.linalg.inv(sqrtm(left)) @ C @ res.theta.to_numpy() @ V.T @ np.linalg.inv(sqrtm(right))
    test = res.mv_test(C, V)
    assert_allclose(test.z, z, rtol=1e-7)
    assert test.pvalue_asymptotic == pytest.approx(stats.chi2.sf((z**2).sum(), 4))


def test_mv_test_needs_a_block_where_there_are_several_and_a_two_stage_fit():
    model = dental_model(degree={"girls": 1, "boys": 3})
    table = model.fit().mv_test([1], [0, 1], block="girls").table
    assert table["pvalue"].iloc[0] == pytest.approx(model.fit().pvalues["group[girls]:age"])
    with pytest.raises(agcm.ModelError, match="2 blocks"):
        model.fit().mv_test([1], [0, 1])
    with pytest.raises(agcm.ModelError, match="two-stage"):
        model.fit("reml").mv_test([1], [0, 1], "girls")


@pytest.mark.parametrize(
    "cov_type", ["rao-khatri", "kenward-roger", "satterthwaite", "asymptotic", "robust"]
)
def test_one_constraint_gives_the_same_test_in_every_form(cov_type):
    res = dental_model().fit(cov_type=cov_type)
    t, f, wald = (
        res.t_test(SLOPES),
        res.f_test(([[0, 1, 0, -1]], [0])),
        res.wald_test([0, 1, 0, -1]),
    )
    assert (f.fvalue, wald.statistic) == pytest.approx([t.tvalue.item() ** 2] * 2)
    assert f.pvalue == pytest.approx(t.pvalue)
    assert wald.pvalue == pytest.approx(stats.chi2.sf(f.fvalue, 1))
    assert "F test" in str(f) and "chi2" in str(wald) and "c0" in str(t)
    every = res.t_test(np.eye(4))
    assert_allclose(every.conf_int(), res.conf_int())
    assert_allclose(every.pvalue, res.pvalues)
    assert_allclose(every.summary_frame()["std err"], np.sqrt(np.diag(res.cov_params())))


def test_constraints_may_have_values_repeat_themselves_and_carry_labels():
    res = dental_model().fit()
    at_estimate = res.f_test((np.eye(4), res.params.to_numpy()))
    assert at_estimate.fvalue == pytest.approx(0, abs=1e-12)
    assert res.f_test(f"{SLOPES}, {SLOPES}").df_num == 1
    labelled = pd.Series({"group[girls]:age": -1, "group[boys]:age": 1})
    assert res.t_test(labelled).effect == pytest.approx(res.t_test(SLOPES).effect)
    with pytest.raises(agcm.ModelError, match="contradict"):
        res.f_test("group[boys] = 0, group[boys] = 1")


def test_an_unknown_coefficient_gets_the_nearest_name():
    with pytest.raises(
        agcm.ModelError, match=r"'group\[boy\]:age'.*Did you mean 'group\[boys\]:age'"
    ):
        dental_model().fit().t_test("group[girls]:age = group[boy]:age")


def test_equating_coefficients_of_different_profiles_warns():
    with pytest.warns(agcm.AGCMWarning, match="time_origin = 0 only"):
        dental_model(degree={"girls": 1, "boys": 3}).fit().t_test(SLOPES)


def test_a_hypothesis_on_powers_of_calendar_years_keeps_its_rank():
    def f(shift, h):
        data = load("sitka").assign(Time=lambda d: d.Time / 30 + shift)
        model = agcm.AGCM.from_formula("size ~ treat", data, subject="tree", time="Time", degree=4)
        return model.fit().f_test(h).fvalue

    for h in (np.kron([1, -1], np.eye(5)), np.kron([1, -1], np.eye(5)[1:]), np.eye(10)[3:5]):
        assert f(2000, h) == pytest.approx(f(0, h), rel=1e-7)


@as_named
@pytest.mark.parametrize("gaps", [0, 0.15])
def test_the_sandwich_equals_a_dense_one(gaps):
    data = random_study(np.random.default_rng(1), gaps=gaps)
    res = agcm.AGCM.from_formula("y ~ group + x", data).fit(cov_type="robust")
    D, y, subject, V = dense(res, data)
    T = np.linalg.inv(np.linalg.cholesky(V))
    D, r = T @ D, T @ (y - D @ res.params.to_numpy())
    bread = np.linalg.inv(D.T @ D)
    M = np.eye(len(y)) - D @ bread @ D.T
    own = [subject == i for i in range(res.n_subjects)]
    g = [np.linalg.solve(sqrtm(M[np.ix_(i, i)]), D[i] @ bread) for i in own]
    scores = np.array([r[i] @ gi for i, gi in zip(own, g, strict=True)])
    assert_allclose(res.cov_params(), scores.T @ scores, atol=1e-10)

    L = np.eye(len(bread))[[1, 3, 6]]
    standard = np.linalg.inv(np.linalg.cholesky(L @ bread @ L.T)) @ L
    G = np.array([M[:, i] @ gi @ standard.T for i, gi in zip(own, g, strict=True)])
    C = np.einsum("ina,jnb->ijab", G, G)
    eta = 12 / (np.einsum("ijaa,ijbb->", C, C) + np.einsum("ijab,ijba->", C, C))
    test = res.f_test(L)
    assert test.df_denom == pytest.approx(eta - 2)
    assert test.fvalue == pytest.approx((eta - 2) / eta * res.wald_test(L).statistic / 3)


def test_the_sandwich_refuses_a_group_of_one():
    data = load("dental")
    data.loc[data.subject == "B01", "group"] = "lone"
    with pytest.raises(agcm.ModelError, match="'B01' alone"):
        dental_model(data).fit(cov_type="robust")


def test_a_joint_test_with_too_few_subjects_is_nan_with_a_warning():
    data = random_study(np.random.default_rng(0), n=6, p=6, groups=2)
    res = agcm.AGCM.from_formula("y ~ group", data, degree="saturated").fit(
        cov_struct="cs", cov_type="robust"
    )
    with pytest.warns(agcm.AGCMWarning, match="too few subjects"):
        assert res.anova()["pvalue"].isna().all()
