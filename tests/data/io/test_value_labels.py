import pickle

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from numpy.testing import assert_allclose

import agcm
from tests.helpers import assert_same_fit, dental_model, load, words

DENTAL = load("dental")
DENTAL["dose"] = DENTAL["subject"].str[1:].astype(int).mod(3).map({0: 5, 1: 10, 2: 40})
VISITS = {8: "Visit 1", 10: "Visit 2", 12: "Visit 3", 14: "Visit 4"}
DOSES = {5: "low", 10: "medium", 40: "high"}


@pytest.fixture(params=["dta", "sav"])
def labelled(request, tmp_path):
    def labelled(data=DENTAL, **labels):
        path = tmp_path / f"d.{request.param}"
        coded = data.assign(group=data["group"].map({"boys": 1, "girls": 2}))
        labels = {"group": {1: "boys", 2: "girls"}} | labels
        getattr(pyreadstat, f"write_{request.param}")(coded, path, variable_value_labels=labels)
        return agcm.read_table(path)

    return labelled


def fit(data, formula="distance ~ group", **options):
    return dental_model(data, formula, **options).fit()


STEPS = {
    "nothing": lambda d: d,
    "filter": lambda d: d[d["group"].isin(["girls", "boys"])].query("age != 'Visit 9'").dropna(),
    "shuffle": lambda d: d.sample(frac=1, random_state=1).reset_index(drop=True),
    "merge": lambda d: d.merge(DENTAL[["subject"]].drop_duplicates().assign(x=1), on="subject"),
    "merge on it": lambda d: pd.DataFrame({"age": d["age"].unique(), "x": 1}).merge(d),
    "merge on its text": lambda d: d.merge(pd.DataFrame({"age": VISITS.values()}), how="left"),
    "concat": lambda d: pd.concat([d[:50], d[50:]]),
    "concat of parts": lambda d: pd.concat(part for _, part in d.groupby("age", observed=True)),
    "rename": lambda d: d.rename(columns=str.upper),
    "index": lambda d: d.set_index(["subject", "age"]),
    "index and back": lambda d: d.set_index(["subject", "age"]).reset_index(),
    "unused": lambda d: d.assign(age=d["age"].cat.remove_unused_categories()),
    "average": lambda d: d.groupby(["subject", "group", "age"], observed=True).mean().reset_index(),
    "pickle": lambda d: pickle.loads(pickle.dumps(d)),
}


@pytest.mark.parametrize("step", STEPS)
def test_times_are_the_stored_numbers_and_groups_the_labels(labelled, step):
    found, expected = fit(STEPS[step](labelled(age=VISITS))), fit(DENTAL)
    assert_same_fit(found, expected)
    assert found.params.index.tolist() == expected.params.index.tolist()


def test_a_labelled_time_can_be_asked_for_either_way(labelled):
    table = labelled(age=VISITS)
    found, expected = pickle.loads(pickle.dumps(fit(table))), fit(DENTAL)
    assert "stored numbers, such as 8 for 'Visit 1'" in words(found.summary())
    for at in (10, "Visit 2"):
        pd.testing.assert_frame_equal(found.estimate(at=at), expected.estimate(at=10))
    assert_allclose(found.predict(table[5:6]), expected.predict(DENTAL[5:6]))


def test_partly_labelled_times_and_responses(labelled):
    table = labelled(age={8: "baseline"}, distance={21: "typical"})
    assert table["age"][:2].tolist() == ["baseline", 10]
    for formula in ("distance ~ group", "np.log(distance) ~ group"):
        assert_same_fit(fit(table, formula), fit(DENTAL, formula))


@pytest.mark.parametrize("labels", [DOSES, {5: "low"}])
@pytest.mark.parametrize(
    "term",
    ["np.log(dose)", "I(dose * 2)", "center(dose)", "I(dose > 7)", "I(dose - dose.mean())"],
)
def test_arithmetic_uses_the_stored_numbers(labelled, labels, term):
    formula = f"distance ~ group + {term}"
    assert_same_fit(fit(labelled(dose=labels), formula), fit(DENTAL, formula))


@pytest.mark.parametrize("term", ["dose", "C(dose)", "I(dose == 'low')", "dose.isin(['high'])"])
def test_factors_use_the_labels(labelled, term):
    texts = DENTAL.assign(dose=pd.Categorical(DENTAL["dose"].map(DOSES), DOSES.values()))
    found, expected = (fit(d, f"distance ~ group + {term}") for d in (labelled(dose=DOSES), texts))
    pd.testing.assert_series_equal(found.params, expected.params)


def test_a_measurement_with_a_label_is_a_numeric_covariate(labelled):
    data = DENTAL.assign(x=np.sqrt(pd.factorize(DENTAL["subject"])[0]))
    formula = "distance ~ group + x"
    assert_same_fit(fit(labelled(data, x={0: "none"}), formula), fit(data, formula))


def test_values_that_share_a_label_stay_apart(labelled):
    table = labelled(dose={5: "low", 10: "low", 40: "high"})
    assert [text.replace(".0", "") for text in table["dose"].cat.categories] == [
        "low (5)",
        "low (10)",
        "high",
    ]


def test_a_labelled_code_among_measurements_warns(labelled):
    data = DENTAL.assign(distance=DENTAL["distance"].mask(DENTAL.index == 3, 999))
    table = labelled(data, distance={999: "refused"})
    with pytest.warns(agcm.AGCMWarning, match="999 for 'refused'"):
        dental_model(table)
    table["distance"] = table["distance"].cat.remove_categories(["refused"])
    assert_same_fit(fit(table), fit(DENTAL.drop(3)))


def test_visit_codes_under_labels_that_hold_the_times(labelled):
    data = DENTAL.assign(age=DENTAL["age"] // 2 - 3)
    table = labelled(data, age={code: f"Year {2 * code + 6}" for code in range(1, 5)})
    with pytest.warns(agcm.AGCMWarning, match="stored numbers, 1, 2, 3, 4, which are not spaced"):
        assert_same_fit(fit(table), fit(data))
    assert_same_fit(fit(table.assign(age=table["age"].map(str))), fit(DENTAL))


def test_encoded_numerals_are_the_numerals(tmp_path):
    DENTAL.assign(age=DENTAL["age"].astype(str).astype("category")).to_stata(tmp_path / "d.dta")
    assert_same_fit(fit(agcm.read_table(tmp_path / "d.dta")), fit(DENTAL))


def test_spss_labels_text_too(tmp_path):
    data = DENTAL.assign(group=DENTAL["group"].str[0], age=DENTAL["age"].astype(str))
    labels = {"group": {"b": "boys", "g": "girls"}, "age": {str(k): v for k, v in VISITS.items()}}
    pyreadstat.write_sav(data, tmp_path / "d.sav", variable_value_labels=labels)
    table = agcm.read_table(tmp_path / "d.sav")
    pd.testing.assert_series_equal(fit(table).params, fit(DENTAL).params)


CODED = DENTAL.assign(age=DENTAL["age"] // 2 - 3)
AGES = {1: "8", 2: "10", 3: "12", 4: "14"}


@pytest.mark.parametrize("label", ["unknown", "99"])
@pytest.mark.parametrize("code", [99, 5, 0, -9])
def test_the_label_of_a_missing_code_plays_no_part(tmp_path, code, label):
    data = pd.concat([CODED, CODED[:1].assign(age=code, distance=np.nan)])
    options = {"variable_value_labels": {"age": AGES | {code: label}}}
    pyreadstat.write_sav(data, tmp_path / "d.sav", missing_ranges={"age": [code]}, **options)
    assert_same_fit(fit(agcm.read_table(tmp_path / "d.sav").dropna()), fit(DENTAL))


def test_a_word_among_encoded_numerals_stops_their_use_as_numbers(labelled):
    table = labelled(
        CODED.assign(age=CODED["age"].mask(CODED.index == 3, 99)), age=AGES | {99: "unknown"}
    )
    with pytest.raises(agcm.ModelError, match="give only an order"):
        dental_model(table)
    table["age"] = table["age"].cat.remove_categories(["unknown"])
    assert_same_fit(fit(table.dropna()), fit(DENTAL.drop(3)))


@pytest.mark.parametrize(
    "labels",
    [{10: "8", 20: "10", 30: "12", 40: "14"}, {1: "Start", 2: "Week 2", 3: "Week 4", 4: "Week 8"}],
)
def test_other_codes_under_labels_that_hold_the_times_warn(labelled, labels):
    data = DENTAL.assign(age=DENTAL["age"].map(dict(zip(VISITS, labels, strict=True))))
    with pytest.warns(agcm.AGCMWarning, match="not spaced like its labels"):
        dental_model(labelled(data, age=labels))


def rated(labelled, points, code=None):
    data = DENTAL.assign(distance=np.random.default_rng(0).choice(points, len(DENTAL)))
    labels = {point: "rating " + "x" * (i + 1) for i, point in enumerate(points)}
    if code is not None:
        data.loc[[3, 50], "distance"], labels[code] = code, "Refused"
    return labelled(data, distance=labels), data


@pytest.mark.parametrize("code", [99, 9, 8, 50, 998, -1, -9])
@pytest.mark.parametrize("points", [[1, 2, 3, 4, 5], [0, 1, 2, 3, 4]])
def test_a_labelled_code_beside_a_rating_warns(labelled, points, code):
    table, data = rated(labelled, points, code)
    with pytest.warns(agcm.AGCMWarning, match=f"{code} for 'Refused'"):
        dental_model(table)
    table["distance"] = table["distance"].cat.remove_categories(["Refused"])
    assert_same_fit(fit(table), fit(data.drop([3, 50])))


@pytest.mark.parametrize(
    "points", [[1, 2, 3, 5], [-2, -1, 0, 1, 2], list(range(1, 10)), [0, 25, 50, 100]]
)
def test_a_rating_without_such_a_code_is_quiet(labelled, points):
    table, data = rated(labelled, points)
    assert_same_fit(fit(table), fit(data))


def scored(points):
    return DENTAL.assign(score=pd.factorize(DENTAL["subject"])[0] % points)


@pytest.mark.parametrize("formula", ["distance ~ group + score", "distance ~ score + group"])
def test_a_score_with_labels_at_its_ends_is_a_number(labelled, formula):
    table = labelled(scored(11), score={0: "none", 10: "worst"})
    assert_same_fit(fit(table, formula), fit(scored(11), formula))


def test_a_few_values_with_some_labels_are_categories_with_a_warning(labelled):
    table = labelled(scored(4), score={0: "none", 3: "worst"})
    with pytest.warns(agcm.AGCMWarning, match="labels for 2 of its 4 values"):
        found = fit(table, "distance ~ group + score")
    assert_allclose(found.llf, fit(table, "distance ~ group + C(score)").llf)
