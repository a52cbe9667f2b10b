"""Frames as people have them: the same fit as the tidy form, or an error that names the cause."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import agcm
from tests.helpers import assert_same_fit, chick_model, dental_model, load, words

START = pd.Timestamp("2020-03-01")


@pytest.fixture
def data():
    return load("dental")


@pytest.fixture(scope="module")
def tidy():
    return dental_model().fit()


def changed(data, column, rows, value):
    data = data.astype({column: object if isinstance(value, str) else data[column].dtype})
    data.loc[rows, column] = value
    return data


def test_results_follow_shuffled_rows_with_a_duplicated_index(data, tidy):
    shuffled = data.sample(frac=1, random_state=0)
    expected = tidy.resid[shuffled.index].to_numpy()
    shuffled.index = ["a", "b"] * 54
    res = dental_model(shuffled).fit()
    assert_same_fit(res, tidy)
    assert res.resid.index.equals(shuffled.index)
    assert_allclose(res.resid, expected)
    assert_allclose(res.predict(shuffled), shuffled["distance"] - expected)


SAME = {
    "object": lambda d: d.astype(object),
    "text": lambda d: d.astype(str),
    "arrow text": lambda d: d.astype("string[pyarrow]"),
    "nullable": lambda d: d.convert_dtypes(),
    "arrow": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "all categories": lambda d: d.astype("category"),
    "text categories": lambda d: d.astype(str).astype("category"),
    "unused level": lambda d: d.astype({"group": pd.CategoricalDtype(["x", "boys", "girls"])}),
    "small numbers": lambda d: d.astype({"age": "uint8", "distance": "float32"}),
    "boolean": lambda d: d.assign(group=(d.group == "girls").astype("boolean")),
    "polars": pl.from_pandas,
    "in the index": lambda d: d.set_index(["subject", "age"]),
    "padded names": lambda d: d.rename(columns=lambda name: f" {name.upper()} "),
    "padded labels": lambda d: d.assign(group=d.group.where(d.index % 3 > 0, d.group + " ")),
    "merged cells": lambda d: d.assign(group=d.group.where(d.age == 8)),
    "case within subjects": lambda d: d.assign(group=d.group.where(d.age > 8, d.group.str.title())),
    "weeks": lambda d: d.assign(age="Week " + d.age.astype(str)),
    "visit codes": lambda d: d.assign(age="VIS" + d.age.astype(str)),
    "durations": lambda d: d.assign(age=pd.to_timedelta(d.age, unit="D")),
    "rounding": lambda d: d.assign(age=d.age + (0.1 + 0.2 - 0.3) * 64 * (d.index % 3)),
}


@pytest.mark.parametrize("form", SAME)
def test_other_forms_give_the_same_fit(data, tidy, form):
    given = SAME[form](data)
    res = dental_model(given).fit()
    assert_same_fit(res, tidy)
    assert_allclose(res.predict(given), tidy.fittedvalues)
    assert given.equals(SAME[form](load("dental")))


def test_later_changes_to_the_frame_do_not_reach_the_model(data, tidy):
    y = data["distance"].to_numpy().copy()
    frame = pd.DataFrame(dict(data) | {"distance": y}, copy=False)
    model = dental_model(frame)
    y[:] = 0
    frame.loc[:, "age"] = 1
    assert_same_fit(model.fit(), tidy)


def test_dates_are_days_since_the_earliest_and_the_summary_says_so(data):
    dates = data.assign(age=START + pd.to_timedelta(data.age - 8, unit="D"))
    res = dental_model(dates).fit()
    assert_same_fit(res, dental_model(time_origin=8).fit())
    assert "days since 2020-03-01" in words(res.summary())
    assert_allclose(res.predict(dates[dates.age > START]), res.fittedvalues[dates.age > START])
    assert res.estimate(at="2020-03-03")["time"].tolist() == [2, 2]


@pytest.mark.parametrize("stray", ["n.d.", "<5"])
def test_a_stray_word_among_numbers_is_shown(data, stray):
    with pytest.raises(agcm.DataError, match=f"'distance'.*'{stray}' in row 7"):
        dental_model(changed(data, "distance", 7, stray))
    with pytest.raises(agcm.DataError, match=f"'x'.*'{stray}' in row 7"):
        dental_model(changed(data.assign(x=data.index // 4), "x", 7, stray), "distance ~ group + x")


def test_times_without_a_number_ask_for_a_numeric_column(data):
    names = {8: "baseline", 10: "early", 12: "late", 14: "end"}
    with pytest.raises(agcm.DataError, match=r"'baseline'.*numeric column"):
        dental_model(data.assign(age=data.age.map(names)))


@pytest.mark.parametrize("convert", [pd.DataFrame.copy, pd.DataFrame.convert_dtypes])
def test_a_missing_response_is_the_same_as_an_absent_row(data, convert):
    gone = [1, 9, 12, 13, 14, 15]
    res = dental_model(convert(changed(data, "distance", gone, np.nan))).fit()
    assert_same_fit(res, dental_model(data.drop(gone)).fit())
    assert (res.nobs, res.n_subjects) == (102, 26)
    assert list(res.resid.index[res.resid.isna()]) == gone
    assert "6 rows left out: distance is missing. 1 subject not used." in words(res.summary())


def test_the_other_policies_for_missing_values(data):
    gappy = changed(data, "distance", 1, np.nan)
    res = dental_model(gappy, missing="drop-subjects").fit()
    assert_same_fit(res, dental_model(data[4:]).fit())
    assert "3 rows of 1 incomplete subject left out" in words(res.summary())
    with pytest.raises(agcm.DataError, match="'distance' is missing in row 1"):
        dental_model(gappy, missing="raise")


@pytest.mark.parametrize("column", ["subject", "age", "x"])
def test_a_row_that_lacks_a_key_or_covariate_is_left_out_with_a_warning(data, column):
    data = data.assign(x=data.index // 4 % 5 + 0.5).convert_dtypes()
    formula = "distance ~ group + center(x)"
    with pytest.warns(agcm.AGCMWarning, match=f"'{column}' is missing in row 6"):
        res = dental_model(changed(data, column, 6, pd.NA), formula).fit()
    assert_same_fit(res, dental_model(data.drop(6), formula).fit())


def test_a_visit_that_nobody_attended_keeps_its_place_in_the_lags(data):
    gap = changed(data, "distance", data.age == 12, np.nan)
    sigma = dental_model(gap).fit(cov_struct="ar1").sigma
    assert sigma.loc[10, 14] / sigma.loc[8, 8] == pytest.approx(
        (sigma.loc[8, 10] / sigma.loc[8, 8]) ** 2
    )
    assert_same_fit(dental_model(gap).fit(), dental_model(gap.dropna()).fit())
    assert list(dental_model(gap).fit().sigma.index) == [8, 10, 14]


def test_the_same_subject_and_time_twice_shows_the_rows(data):
    with pytest.raises(agcm.DataError, match=r"'G02' has duplicate rows at age = 10: rows 5, 108"):
        dental_model(pd.concat([data, data[5:6]], ignore_index=True))


def test_ids_that_restart_in_each_group_are_never_merged(data, tidy):
    data["id"] = data.pop("subject").str[1:].astype(int)
    with pytest.raises(agcm.DataError, match=r"subject=\['group', 'id'\]"):
        dental_model(data, subject="id")
    res = dental_model(data, subject=["group", "id"]).fit()
    assert_same_fit(res, tidy)
    assert res.influence()["mahalanobis"].idxmax() == ("boys", 9)


def test_labels_that_differ_in_case_are_merged_only_on_evidence(data, tidy):
    data = changed(data, "group", data.subject.isin(["G01", "G02"]), "Girls")
    assert_same_fit(dental_model(data, degree={"girls": 1, "boys": 1}).fit(), tidy)
    with pytest.warns(agcm.AGCMWarning, match="differ only in case"):
        assert dental_model(data).groups == ["Girls", "boys", "girls"]
    assert len(dental_model(data, degree={"girls": 1, "Girls": 1, "boys": 1}).groups) == 3


def test_groups_coded_as_numbers_stay_numeric_with_a_warning():
    with pytest.warns(agcm.AGCMWarning, match=r"C\(Diet\)"):
        assert chick_model(formula="weight ~ Diet").exog_names == [
            "Intercept",
            "Time",
            "Diet",
            "Diet:Time",
        ]
    assert chick_model(formula="weight ~ Diet", degree=dict.fromkeys("1234", 1)).groups == [
        1,
        2,
        3,
        4,
    ]


@pytest.mark.parametrize("name", ["my col", "µg", "class", "C", "size", "组"])
def test_awkward_column_names_work_in_every_role(data, tidy, name):
    term = f'Q("{name}")' if " " in name else name
    assert_same_fit(dental_model(data.rename(columns={"subject": name}), subject=name).fit(), tidy)
    assert_same_fit(dental_model(data.assign(**{name: data.age}), visit=name).fit(), tidy)
    assert (
        dental_model(data.rename(columns={"age": name}), time=name).exog_names[1]
        == f"group[boys]:{name}"
    )
    assert (
        dental_model(data.rename(columns={"distance": name}), f"{term} ~ group").endog_names == name
    )
    for formula in (f"distance ~ {term}", f'distance ~ C(Q("{name}"))'):
        assert (
            dental_model(data.rename(columns={"group": name}), formula).exog_names[0]
            == f"{name}[boys]"
        )


@pytest.mark.parametrize(
    ("options", "right"),
    [
        ({"formula": "distance ~ gruop"}, "group"),
        ({"formula": "distnace ~ group"}, "distance"),
        ({"time": "ages"}, "age"),
        ({"degree": {"girl": 1, "boys": 1}}, "girls"),
        ({"degre": 2}, "degree"),
        ({"formula": "distance ~ group, degre=2"}, "degree"),
        ({"missing": "dorp"}, "drop"),
    ],
)
def test_a_misspelling_gets_the_nearest_name(options, right):
    with pytest.raises(agcm.AGCMError, match=f"Did you mean '{right}'"):
        dental_model(**options)


@pytest.mark.parametrize(
    ("column", "value", "formula"),
    [
        ("distance", np.inf, "distance ~ group"),
        ("age", -np.inf, "distance ~ group"),
        ("distance", 0, "np.log(distance) ~ group"),
    ],
)
def test_infinite_values_are_refused_with_their_rows(data, column, value, formula):
    with pytest.raises(agcm.DataError, match=r"infinite.* in rows 3, 8"):
        dental_model(changed(data.astype({"age": float}), column, [3, 8], value), formula)


def test_a_degree_that_a_groups_visits_cannot_support_names_the_term(data):
    with pytest.raises(agcm.ModelError, match=r"'girls'.*group\[girls\]:age\^2"):
        dental_model(data[(data.group == "boys") | (data.age < 12)], degree=2)


def test_a_covariate_aliased_with_the_group_names_both(data):
    with pytest.raises(agcm.ModelError, match=r"'dose' is aliased with 'group\[boys\]'"):
        dental_model(data.assign(dose=2.5 * (data.group == "boys")), "distance ~ group + dose")


def test_a_visit_with_no_variance_is_named(data):
    with pytest.raises(agcm.DataError, match=r"age = 8 has no variance.*Leave it out"):
        dental_model(changed(data, "distance", data.age == 8, 0.0)).fit()


def test_a_covariate_equal_to_the_first_response_is_named():
    pigs, options = load("dietox"), {"subject": "Pig", "time": "Time"}
    with pytest.raises(
        agcm.DataError, match=r"Time = 1 follows exactly from 'Start'.*Leave it out"
    ):
        agcm.AGCM.from_formula("Weight ~ Cu + Start", pigs, **options).fit()
    assert (
        agcm.AGCM.from_formula("Weight ~ Cu + Start", pigs[pigs.Time != 1], **options).fit().nobs
        == 789
    )


def test_a_group_of_one_subject_fits_on_the_pooled_covariance(data):
    res = dental_model(changed(data, "group", data.subject == "B01", "lone")).fit()
    assert_allclose(res.sigma, dental_model(data[data.subject != "B01"]).fit().sigma)
    assert res.bse["group[lone]:age"] > res.bse["group[boys]:age"]


def test_fewer_subjects_than_visits():
    model = agcm.AGCM.from_formula("circumference ~ 1", load("orange"), subject="Tree", time="age")
    with pytest.warns(agcm.AGCMWarning) as cautions:
        res = model.fit()
    assert "too few subjects" in str(cautions[0].message)
    assert res.cov_struct == "random_slope" and (res.df_denom > 0).all()
    with pytest.raises(agcm.DataError, match="at least 8 subjects"):
        model.fit("two-stage")


@pytest.mark.parametrize("name", ["dental", "dental_missing"])
@pytest.mark.parametrize(
    ("scale", "shift", "year"), [(1e8, 0, 0), (1e-8, 0, 0), (1, 1e8, 0), (1, 0, 2000)]
)
def test_units_do_not_change_the_answers(name, scale, shift, year):
    data, degree = load(name), {"girls": 1, "boys": 3}
    moved = data.assign(distance=data.distance * scale + shift, age=data.age + year)
    a, b = dental_model(moved, degree=degree).fit(), dental_model(data, degree=degree).fit()
    assert_allclose(a.anova(), b.anova(), rtol=1e-6)
    assert_allclose(a.lack_of_fit(), b.lack_of_fit(), rtol=1e-5)
    for what in ("mean", "slope", "auc"):
        assert_allclose(
            a.contrast(what)[["estimate", "se"]] / scale,
            b.contrast(what)[["estimate", "se"]],
            rtol=1e-6,
        )


def test_describe_counts_by_group_and_visit():
    data = load("dental_missing")
    expected = data.groupby(["group", "age"])["distance"].agg(["count", "mean", "std"])
    pd.testing.assert_frame_equal(dental_model(data).describe(), expected, check_index_type=False)


def test_times_denser_than_rounding_do_not_chain_into_one_visit():
    subject, visit = np.divmod(np.arange(3000), 3)
    time = 100.0 * (1 + visit) + 1e-5 * subject
    y = np.random.default_rng(0).normal(size=3000)
    data = pd.DataFrame({"subject": subject, "time": time, "y": y})
    res = agcm.AGCM.from_formula("y ~ 1", data).fit(cov_struct="ind")
    assert len(res.model.times) == 9
    assert_allclose(res.params, np.polyfit(time, y, 1)[::-1], rtol=1e-9)
