"""Sites within regions as fixed effects, against lmerTest and emmeans (reference/nested.R)."""

import json
import pickle
import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import agcm
from tests.helpers import ROOT, as_named, quietly, words

pytestmark = as_named
R = json.loads((ROOT / "tests/reference/nested.json").read_text())
DATA = pd.DataFrame(R["data"])
CASES = {case["formula"]: case for case in R["cases"]}
# Each of R's models, with every choice of groups, and with its time left to degree=.
WITHOUT_TIME = {
    "y ~ arm * time + x + region/site": ("y ~ arm + x + region/site", {"covariate_degree": 0}),
    "y ~ (arm + region/site) * time": ("y ~ arm + region/site", {}),
}


def spellings():
    for formula, case in CASES.items():
        for group in ("arm", "region", f"region:{case['inner']}", False):
            yield formula, formula, group, ()
        fixed = formula.removesuffix(" + (1 | id)").replace("number", "site")
        if fixed in WITHOUT_TIME:
            short, options = WITHOUT_TIME[fixed]
            for group in (
                ["arm"] if options else ["arm", "region", f"region:{case['inner']}", False]
            ):
                short = short.replace("site", case["inner"])
                yield formula, short, group, (("random", 0), *options.items())


every_spelling = pytest.mark.parametrize(("name", "formula", "group", "options"), list(spellings()))


@cache
def fit(formula, group="arm", options=()):
    model = agcm.AGCM.from_formula(
        formula, DATA, subject="id", time="time", group=group, **dict(options)
    )
    return model.fit("reml", cov_type="satterthwaite")


def assert_rows(table, expected, columns=("estimate", "se", "df")):
    expected = pd.DataFrame(expected).dropna(subset="estimate")
    for column in columns:
        assert_allclose(table[column], expected[column], rtol=1e-4, atol=1e-5, err_msg=column)


@every_spelling
def test_the_fit_is_lmers(name, formula, group, options):
    res, case = fit(formula, group, options), CASES[name]
    assert res.llf_reml == pytest.approx(case["llf_reml"], abs=1e-6)
    assert_allclose(res.fittedvalues, case["fitted"], atol=1e-5)
    assert_allclose(res.predict(DATA.tail(50)), case["fitted"][-50:], atol=1e-5)
    if formula == name:
        assert_allclose(np.sort(res.params), sorted(case["params"].values()), atol=1e-5)


@every_spelling
def test_equal_margins_are_emmeans(name, formula, group, options):
    res, case = fit(formula, group, options), CASES[name]
    asked, inner = {"at": 2, "margins": "equal"}, case["inner"]
    assert_rows(res.estimate(of="arm", **asked), case["arm"])
    assert_rows(res.estimate(of="region", **asked), case["region"])
    assert_rows(res.estimate(of="arm", by="region", **asked), case["arm_by_region"])
    sites = res.estimate(of=inner, by="region", **asked)
    assert_rows(sites, case["site"])
    assert sites["group"].tolist() == [row[inner] for row in case["site"]]
    tested = ("estimate", "se", "df", "pvalue")
    pairs = res.contrast(of=inner, by="region", adjust="tukey", **asked)
    assert_rows(pairs, case["site_pairs"], tested)
    assert_rows(res.contrast(of="region", adjust="tukey", **asked), case["region_pairs"], tested)


@every_spelling
def test_type_three_tests_are_emmeans_joint_tests(name, formula, group, options):
    table = fit(formula, group, options).anova(3)
    found = {frozenset(term.split(":")): row for term, row in table.iterrows()}
    assert len(found) == len(CASES[name]["tests"])
    for expected in CASES[name]["tests"]:
        row = found[frozenset(expected["term"].split(":"))]
        assert row["df_num"] == expected["df_num"]
        assert row["fvalue"] == pytest.approx(expected["fvalue"], abs=1e-3)  # as R rounds it


@every_spelling
@pytest.mark.parametrize("margins", ["subjects", "observed"])
def test_other_margins_average_a_region_over_its_own_sites(name, formula, group, options, margins):
    res, inner = fit(formula, group, options), CASES[name]["inner"]
    units = (DATA.drop_duplicates("id") if margins == "subjects" else DATA).assign(time=2)

    def region_mean(region, **fixed):
        sites = units.loc[units["region"] == region, inner].value_counts(normalize=True)
        rows = units.assign(region=region, **fixed)
        return sum(w * res.predict(rows.assign(**{inner: s})).mean() for s, w in sites.items())

    regions, asked = sorted(set(DATA["region"])), {"at": 2, "margins": margins}
    expected = [region_mean(region) for region in regions]
    assert_allclose(res.estimate(of="region", **asked)["estimate"], expected)
    expected = [region_mean(region, arm=arm) for region in regions for arm in "ab"]
    assert_allclose(res.estimate(of="arm", by="region", **asked)["estimate"], expected)
    if group == "arm":
        north = res.estimate(covariates={"region": "north"}, **asked)
        assert_allclose(north["estimate"], expected[2:4])
    expected = [res.predict(units.assign(arm=arm)).mean() for arm in "ab"]
    assert_allclose(res.estimate(of="arm", **asked)["estimate"], expected)


@pytest.mark.parametrize("inner", ["site", "number"])
@pytest.mark.parametrize("options", [(), (("random", 0),)])
def test_anova_tests_regions_and_sites_at_all_times(inner, options):
    long = f"y ~ (arm + region/{inner}) * time + (1 | id)"
    res = fit(f"y ~ arm + region/{inner}" if options else long, "arm", options)
    table, reference = res.anova(), fit(long)
    rows = pd.DataFrame(np.eye(len(reference.params)), reference.params.index)
    of_sites = reference.f_test(rows[rows.index.str.contains(inner)].to_numpy())
    assert table.loc[f"region:{inner}", "df_num"] == 12
    assert table.loc[f"region:{inner}", "fvalue"] == pytest.approx(of_sites.fvalue, rel=1e-6)
    # The regions' means over their sites, as rows on the coefficients of the long formula.
    sites = DATA.drop_duplicates(["region", inner]).assign(arm="a")
    gaps = []
    for time in (0, 1):
        X = pd.DataFrame({n: column(n, sites.assign(time=time)) for n in rows.index})
        gaps.append(X.groupby(sites["region"]).mean().diff().iloc[1:].to_numpy())
    of_regions = reference.f_test(np.vstack(gaps))
    assert table.loc["region", "df_num"] == 6
    assert table.loc["region", "fvalue"] == pytest.approx(of_regions.fvalue, rel=1e-6)


def column(name, data):
    """The design's column for a coefficient such as region[east]:site[T.s4]:time."""
    product = pd.Series(1.0, data.index)
    for part in [] if name == "Intercept" else name.split(":"):
        factor, _, level = part.rstrip("]").partition("[")
        product *= data[factor] == level.removeprefix("T.") if level else data[factor]
    return product


UNIQUE, RESTARTED = (f"y ~ arm * time + x + region/{s} + (1 | id)" for s in ("site", "number"))


@pytest.mark.parametrize("group", ["arm", "region"])
def test_a_unique_label_brings_its_region(group):
    res, expected = fit(UNIQUE, group), pd.DataFrame(CASES[UNIQUE]["site"]).sort_values("site")
    assert_rows(res.estimate(at=2, of="site", margins="equal"), expected)
    assert len(res.contrast(at=2, of="site")) == 45
    at_site = res.estimate(at=2, of="arm", covariates={"site": "s9", "x": 0})
    rows = pd.DataFrame({"arm": ["a", "b"], "region": "north", "site": "s9", "x": 0, "time": 2})
    assert_allclose(at_site["estimate"], res.predict(rows))


def test_tables_and_summaries_show_only_the_sites_that_exist():
    res = fit(RESTARTED)
    table = res.table(at=2, of="number", by="region").tables[0]
    counts = DATA.query("time == 2").groupby(["region", "number"]).size()
    assert table["n"].tolist() == list(map(str, counts))
    assert "number is nested in region" in words(res.summary())
    assert "number is nested in region" in words(res.table(of="region"))
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(res)).anova(3), res.anova(3))


@pytest.mark.parametrize(
    ("formula", "ask", "message"),
    [
        (RESTARTED, lambda r: r.estimate(of="number"), "labels recur.*Add 'region' to by="),
        (RESTARTED, lambda r: r.estimate(covariates={"number": "n1"}), "labels recur"),
        (UNIQUE, lambda r: r.contrast(of="region", by="site"), "side by side at one site"),
        (UNIQUE, lambda r: r.estimate(of="region", covariates={"site": "s1"}), "side by side"),
        (UNIQUE, lambda r: r.estimate(covariates={"site": "s1", "region": "east"}), "No subject"),
        (UNIQUE, lambda r: r.table(of="site", by="region"), "has no 's0' to compare"),
        (UNIQUE, lambda r: r.contrast(of="site", covariates={"region": "west"}), "no two levels"),
        (UNIQUE, lambda r: r.predict(DATA.assign(region="east")), "no site 's2' in region 'east'"),
        (RESTARTED, lambda r: r.predict(DATA.assign(number="n3")), "number 'n3' in region 'north'"),
    ],
)
def test_a_question_without_an_answer_is_refused(formula, ask, message):
    with pytest.raises(agcm.AGCMError, match=message):
        ask(fit(formula))


@pytest.mark.parametrize(
    ("formula", "nested"),
    [
        ("y ~ arm + region + site", "y ~ arm + region/site"),
        ("y ~ site + region", "y ~ region/site"),
        ("y ~ region * site + x", "y ~ x + region/site"),
        ("y ~ arm*time + region + site + (1 | id)", "y ~ arm * time + region/site + (1 | id)"),
        ("y ~ (region + site) * time", "y ~ region/site + time + (region/site):time"),
        ("y ~ 0 + C(site) + C(region) + time", "y ~ 0 + time + C(region)/C(site)"),
    ],
)
def test_a_sum_of_nested_factors_names_the_formula_that_fits(formula, nested):
    options = {"subject": "id", "time": "time", "group": False if "0 +" in formula else None}
    with quietly(), pytest.raises(agcm.ModelError, match="'site' is nested in 'region'") as error:
        agcm.AGCM.from_formula(formula, DATA, **options)
    assert f"Write {nested!r}" in str(error.value)
    res = agcm.AGCM.from_formula(nested, DATA, **options).fit(cov_struct="ind")
    assert res.estimate(at=0, of="site")["estimate"].nunique() == 10


def test_three_levels_average_in_turn():
    data = DATA.assign(ward=np.where(DATA["site"].isin(["s0", "s9"]), DATA["id"] % 3, 0))
    data["ward"] = data["site"] + "w" + data["ward"].astype(str)
    res = agcm.AGCM.from_formula("y ~ region/site/ward", data, subject="id", time="time").fit(
        cov_struct="cs"
    )
    wards = data.drop_duplicates("ward").assign(time=1)
    by_site = res.predict(wards).groupby([wards["region"], wards["site"]]).mean()
    found = res.estimate(at=1, margins="equal")["estimate"]
    assert_allclose(found, by_site.groupby("region").mean())
    terms = ["region", "region:site", "region:site:ward"]
    assert res.anova(3).loc[terms, "df_num"].tolist() == [3, 6, 4]


def test_a_site_needs_its_regions_term():
    with pytest.raises(agcm.ModelError, match="Write region/site"):
        fit("y ~ arm * time + region:site + (1 | id)")


@pytest.mark.parametrize("group", [None, "arm", "site"])
@pytest.mark.parametrize(
    ("written", "unwritten"),
    [
        ("region/site + region:time", "site + region:time"),
        ("region/site + region:time", "0 + site + region:time"),
        ("region + region:time + region:site:time", "region + site:time"),
        ("region * time + region:site:x", "region * time + site:x"),
    ],
)
def test_a_region_averages_its_own_sites_however_they_are_written(written, unwritten, group):
    group = "region" if group == "site" and "site:x" in unwritten else group
    expected, res = (
        fit(f"y ~ {f} + arm + (1 | id)", g) for f, g in [(written, "arm"), (unwritten, group)]
    )
    assert res.llf == pytest.approx(expected.llf)
    for margins in ("subjects", "equal"):
        asked = {"of": "region", "margins": margins, "at": 2}
        found, wanted = (each.contrast(**asked)[["estimate", "se"]] for each in (res, expected))
        assert_allclose(found, wanted, 1e-5)


@pytest.mark.parametrize("group", ["arm", "site", False])
@pytest.mark.parametrize("codes", [[0, 1], [2, 1]])
def test_a_dummy_averages_its_own_sites_as_the_factor_does(group, codes):
    is_first = DATA.region.eq(DATA.region.min()).to_numpy()
    data = DATA.assign(half=np.where(is_first, "a", "b"), dummy=np.where(is_first, *codes))
    factor, dummy = (
        agcm.AGCM.from_formula(
            f"y ~ site + arm + time + {name}:time + (1 | id)", data, time="time", group=group
        ).fit("reml", cov_type="satterthwaite")
        for name in ("half", "dummy")
    )
    for margins in ("subjects", "equal"):
        expected = factor.contrast(of="half", at=2, margins=margins)
        with warnings.catch_warnings():
            warnings.simplefilter("error", agcm.AGCMWarning)
            found = dummy.contrast(of="dummy", at=2, margins=margins, covariates={"dummy": codes})
        assert_allclose(found[["estimate", "se"]], expected[["estimate", "se"]], 1e-5)


def test_a_nested_factor_that_stands_alone_is_tested_among_all_its_levels():
    res = fit("y ~ site + region:time + (1 | id)", "region")
    expected = res.f_test(np.eye(len(res.params))[res.params.index.str.startswith("site")])
    assert_allclose(
        res.anova(3).loc["site", ["fvalue", "df_num"]], [expected.fvalue, expected.df_num]
    )
