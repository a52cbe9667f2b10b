"""permutation_test, against loops over dense formulas, and on every kind of design."""

import pickle
from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import agcm
from agcm import AGCMWarning, ModelError
from agcm.errors import held_warnings
from agcm.fitting.permutation.blind_fit import BlindFit
from tests.helpers import load

HYPOTHESES = ["equal curves", "parallel curves"]


def study(sizes, seed=0, gaps=0.0, p=5):
    rng, n = np.random.default_rng(seed), sum(sizes)
    subject, time = np.divmod(np.arange(n * p), p)
    group = np.repeat(np.arange(len(sizes)), sizes)[subject]
    y = rng.normal(size=n)[subject] + time * (0.3 * group + 0.2 * rng.normal(size=n)[subject])
    data = pd.DataFrame({"subject": subject, "time": time, "group": np.array(list("abc"))[group]})
    data = data.assign(y=y + rng.normal(size=n * p), x=rng.normal(size=n)[subject])
    return data[(rng.random(n * p) >= gaps) | (time == 0)]


def fit(data, formula="y ~ group", **options):
    with held_warnings():
        return agcm.AGCM.from_formula(formula, data, **options).fit(cov_struct="ar1")


def dense_scores(res, data, degree, parallel, covariates=()):
    """u and M by subject. Only the blind fit's Σ is taken from agcm."""
    (sigma,) = BlindFit(res._design, res._fit.estimate.y).covariance.by_visit()
    subjects = [rows for _, rows in data.groupby("subject")]
    W = [np.linalg.inv(sigma[np.ix_(rows.time, rows.time)]) for rows in subjects]
    Z = [np.vander(rows.time, degree + 1) for rows in subjects]
    D = [
        np.hstack([np.eye(len(sigma))[rows.time], *(rows[[x]].to_numpy() * z for x in covariates)])
        for rows, z in zip(subjects, Z, strict=True)
    ]
    normal = sum(d.T @ w @ np.c_[d, s.y] for d, w, s in zip(D, W, subjects, strict=True))
    beta = np.linalg.solve(normal[:, :-1], normal[:, -1])
    if parallel:
        W = [w - np.outer(w.sum(0), w.sum(0)) / w.sum() for w in W]
        Z = [z[:, :-1] for z in Z]
    u = np.array([z.T @ w @ (s.y - d @ beta) for z, w, s, d in zip(Z, W, subjects, D, strict=True)])
    return u, np.array([z.T @ w @ z for z, w in zip(Z, W, strict=True)])


def statistic(u, M, labels):
    def explained(members):
        return u[members].sum(0) @ np.linalg.pinv(M[members].sum(0)) @ u[members].sum(0)

    return sum(explained(labels == g) for g in set(labels)) - explained(labels == labels)


def every_labelling(labels):
    found = (np.array(each) for each in product(np.unique(labels), repeat=len(labels)))
    return [each for each in found if sorted(each) == sorted(labels)]


@pytest.mark.parametrize(
    ("sizes", "gaps", "covariates"), [((5, 4), 0, ()), ((4, 5), 0.2, ("x",)), ((2, 3, 2), 0.1, ())]
)
def test_the_enumerated_pvalue_is_that_of_a_loop_over_all_relabellings(sizes, gaps, covariates):
    data = study(sizes, gaps=gaps)
    res = fit(data, " + ".join(["y ~ group", *covariates]), degree=2)
    table, labels = res.permutation_test(), np.repeat(range(len(sizes)), sizes)
    assert list(table.index) == HYPOTHESES
    assert list(table.columns) == ["statistic", "pvalue", "relabellings"]
    for parallel, row in enumerate(table.itertuples()):
        u, M = dense_scores(res, data, 2, parallel, covariates)
        every = np.array([statistic(u, M, each) for each in every_labelling(labels)])
        assert row.statistic == pytest.approx(statistic(u, M, labels), rel=1e-8)
        assert row.pvalue == pytest.approx(np.mean(every >= row.statistic - 1e-7))
        assert row.relabellings == len(every)


def test_random_relabellings_approach_all_of_them_and_follow_the_seed():
    res = fit(study((8, 8), seed=3))
    every, some = res.permutation_test(reps=12_870), res.permutation_test(rng=1)
    assert every["relabellings"].tolist() == [12_870] * 2
    assert some["relabellings"].tolist() == [9_999] * 2
    assert_allclose(some["pvalue"], every["pvalue"], atol=0.015)
    assert_allclose(some["pvalue"], some["pvalue"].round(4))
    assert some.equals(pickle.loads(pickle.dumps(res)).permutation_test(rng=1))


def test_after_a_search_the_statistic_is_the_smallest_pvalue_of_the_candidates():
    data = study((5, 5), seed=2)
    with held_warnings():
        res = agcm.AGCM.from_formula("y ~ group", data).select_degree([1, 2, 3])
    labellings = every_labelling(np.repeat([0, 1], 5))
    by_degree = []
    for degree in (1, 2, 3):
        u, M = dense_scores(res.largest, data, degree, parallel=False)
        T = np.array([statistic(u, M, each) for each in labellings])
        by_degree.append((T[:, None] - 1e-7 <= T).mean(axis=1))
    smallest, row = np.min(by_degree, axis=0), res.permutation_test().loc["equal curves"]
    assert row["statistic"] == pytest.approx(smallest[0])
    assert row["pvalue"] == pytest.approx(np.mean(smallest <= smallest[0]))


def test_whole_clusters_are_relabelled_where_each_is_in_one_group():
    data = study((8, 8)).assign(litter=lambda data: data.subject // 2)
    res = fit(data, cluster="litter")
    u, M = dense_scores(res, data, 1, parallel=False)
    every = [statistic(u, M, each.repeat(2)) for each in every_labelling(np.repeat([0, 1], 4))]
    row = res.permutation_test().loc["equal curves"]
    assert row["relabellings"] == 70
    assert row["pvalue"] == pytest.approx(np.mean(np.array(every) >= every[0] - 1e-7))


def test_subjects_are_relabelled_within_clusters_that_hold_several_groups():
    data = study((7, 7)).assign(litter=lambda data: data.subject % 7)
    res = fit(data, cluster="litter")
    u, M = dense_scores(res, data, 1, parallel=False)
    swaps = [np.array(each) for each in product([0, 1], repeat=7)]
    every = np.array([statistic(u, M, np.r_[swap, 1 - swap]) for swap in swaps])
    row = res.permutation_test().loc["equal curves"]
    assert row["relabellings"] == 2**7
    assert row["pvalue"] == pytest.approx(np.mean(every >= every[0] - 1e-7))


def test_pairs_are_relabelled_alone_and_adjusted_by_holm():
    from statsmodels.stats.multitest import multipletests

    data = study((4, 4, 4), seed=1)
    res, labels = fit(data), np.repeat([0, 1, 2], 4)
    u, M = dense_scores(res, data, 1, parallel=False)
    raw = []
    for pair in combinations(range(3), 2):
        keep = np.isin(labels, pair)
        every = np.array([statistic(u[keep], M[keep], e) for e in every_labelling(labels[keep])])
        raw.append(np.mean(every >= every[0] - 1e-7))
    with pytest.warns(AGCMWarning, match="no adjusted p-value of a pair can be below 0.086"):
        table = res.permutation_test(rng=0, pairs=True)
    names = [f"equal curves: {pair}" for pair in ("b - a", "c - a", "c - b")]
    assert_allclose(table.loc[names, "pvalue"], multipletests(raw, method="holm")[1])
    assert table.iloc[:2].equals(res.permutation_test(rng=0))


def test_every_way_to_write_a_mean_gives_one_test():
    data = study((6, 6), gaps=0.1).assign(visit=lambda data: "v" + data.time.astype(str))
    ways = [fit(data, degree="saturated"), fit(data, "y ~ group * C(time)")]
    ways += [fit(data, "y ~ group * visit + time - time", degree=0)]
    for res in ways[1:]:
        assert_allclose(res.permutation_test(), ways[0].permutation_test(), rtol=1e-6)


def test_rats_whose_diets_are_far_apart_differ():
    res = fit(load("bodyweight"), "weight ~ C(Diet)", subject="Rat", time="Time")
    with held_warnings():
        assert res.permutation_test(rng=0).loc["equal curves", "pvalue"] < 0.001


def test_flat_curves_have_no_row_for_parallel_ones():
    assert list(fit(study((5, 5)), degree=0).permutation_test().index) == ["equal curves"]


def test_many_outcomes_have_the_tests_of_their_single_fits():
    data = study((9, 9))
    data = data.assign(z=data.y.mask(data.index % 11 == 3) ** 2, blank=np.nan)
    with held_warnings():
        many = agcm.fit_many("v ~ group", data, ["y", "z", "blank"])
        table = many.permutation_test(999, rng=5)
        for name in ("y", "z"):
            assert_allclose(table.loc[name].iloc[:, :3], many[name].permutation_test(999, rng=5))
    assert table.loc["blank"].isna().all(axis=None)
    assert table.columns[-1] == "qvalue"


def test_it_refuses_where_there_is_nothing_to_relabel():
    with pytest.raises(ModelError, match="no groups to compare"):
        fit(study((5, 5)), "y ~ 1").permutation_test()
    with pytest.raises(ModelError, match="nothing to relabel"):
        fit(study((1, 1))).permutation_test()
    with pytest.raises(ModelError, match="reps must be"):
        fit(study((5, 5))).permutation_test(0)
    with pytest.warns(AGCMWarning, match="no p-value can be below 0.1,"):
        fit(study((3, 3))).permutation_test()


def test_unequal_spreads_in_groups_of_unequal_size_are_warned_of():
    data = study((6, 30))
    data = data.assign(y=np.where(data.group == "a", 6 * data.y, data.y))
    with pytest.warns(AGCMWarning, match="differ in size and in spread"):
        fit(data).permutation_test(99)


def test_a_summary_without_an_f_test_shows_the_permutation_test():
    data = study((4, 4), p=9)
    with held_warnings():
        res = agcm.AGCM.from_formula("y ~ group", data, degree="saturated").fit()
        assert res.anova()["pvalue"][HYPOTHESES].isna().all()
    (table,) = [table for table in res.summary().tables if "relabellings" in table.columns]
    assert table["p-value"].tolist() == [f"{p:.3f}" for p in res.permutation_test()["pvalue"]]


@pytest.mark.parametrize("options", [{}, {"visit": "visit"}])
def test_groups_that_are_measured_on_days_of_their_own_still_differ(options):
    data = study((8, 8)).assign(visit=lambda data: data.time)
    later = data.group == "b"
    data = data.assign(time=data.time + 0.01 * later, y=data.y + 20 * later)
    assert fit(data, **options).permutation_test(rng=0).loc["equal curves", "pvalue"] < 0.001


def test_a_covariate_that_tells_the_groups_apart_is_warned_of():
    data = study((15, 15))
    fit(data, "y ~ group + x").permutation_test(99)
    with pytest.warns(AGCMWarning, match="tell the groups largely apart"):
        fit(data.assign(x=data.x + 3 * (data.group == "b")), "y ~ group + x").permutation_test(99)


def test_subjects_that_clusters_keep_from_being_relabelled_are_named():
    data = study((8, 8, 8))
    data = data.assign(litter=np.where(data.group == "c", data.subject // 2, data.subject % 4))
    with pytest.raises(ModelError, match="Group 'c' cannot be relabelled"):
        fit(data, cluster="litter").permutation_test()
    with pytest.warns(AGCMWarning, match="8 of 24 subjects take no part"):
        fit(data.replace({"group": {"c": "b"}}), cluster="litter").permutation_test(99)


def blocked(rng, n_blocks=8):
    subject, time = np.divmod(np.arange(n_blocks * 2 * 5), 5)
    level, slope = 3 * rng.normal(size=(2, n_blocks))[:, subject // 2]
    y = level + slope * time + rng.normal(size=2 * n_blocks)[subject] + rng.normal(size=len(time))
    columns = {"group": np.array(["a", "b"])[subject % 2], "block": subject // 2}
    return pd.DataFrame({"subject": subject, "time": time, "y": y} | columns)


def test_labels_stay_within_blocks_and_the_test_keeps_its_size():
    rng = np.random.default_rng(0)
    tables = [fit(blocked(rng), "y ~ group + C(block)").permutation_test() for _ in range(80)]
    assert (tables[0].relabellings == 2**8).all()
    assert (np.mean([table.pvalue <= 0.05 for table in tables], axis=0) < 0.1).all()


@pytest.mark.parametrize(
    ("n_pairs", "term", "relabellings"),
    [
        (4, "C(block)", 2**4),  # few, but blocks can never be ignored
        (4, "C(block % 2)", 70),  # 36 would be too few
        (6, "C(block % 2)", 20**2),
        (6, "I(1.0 * (block % 2))", 20**2),
        (6, "C(block % 2) + C(block // 2)", 2**6),
        (8, "C(block % 2) + C(block // 4)", 6**4),
    ],
)
def test_labels_stay_within_other_factors_while_enough_remain(n_pairs, term, relabellings):
    res = fit(blocked(np.random.default_rng(0), n_pairs), f"y ~ group + {term}")
    with held_warnings():
        assert res.permutation_test().relabellings.iloc[0] == relabellings


def test_levels_that_are_far_apart_give_the_smallest_pvalue():
    subject, time = np.divmod(np.arange(40), 5)
    data = pd.DataFrame(
        {"subject": subject, "time": time, "group": np.where(subject < 4, "a", "b")}
    )
    for seed in range(30):
        data["y"] = 50 * (subject >= 4) + np.random.default_rng(seed).normal(size=40)
        assert fit(data, degree=0).permutation_test().pvalue.iloc[0] == pytest.approx(2 / 70)
