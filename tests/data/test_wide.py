import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import agcm
from tests.helpers import assert_same_fit, dental_model, load

AGES = ["age8", "age10", "age12", "age14"]


def wide_model(data=None, formula="distance ~ group", times=AGES, **options):
    data = load("dental_wide") if data is None else data
    return agcm.AGCM.from_wide(formula, data, times, time="age", **options)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"times": sorted(AGES)},
        {"times": dict(zip(AGES, [8, 10, 12, 14], strict=True))},
        {"subject": ["group", "child"]},
        {"data": load("dental_wide").astype(str).set_axis([0] * 27)},
        {"data": load("dental_wide").convert_dtypes().iloc[::-1]},
        {"data": load("dental_wide").assign(subject=lambda d: d.child)},
        {
            "data": load("dental_wide").set_axis(["group", "id", 8, 10, 12, 14], axis=1),
            "times": [8, 10, 12, 14],
        },
    ],
)
def test_wide_data_give_the_long_fit(options):
    res = wide_model(**options).fit()
    assert_same_fit(res, dental_model().fit())
    assert res.model.exog_names == dental_model().exog_names


def test_a_transform_a_gap_and_keywords_in_the_formula():
    wide = load("dental_wide")
    wide.loc[0, "age10"] = np.nan
    formula = "np.log(distance) ~ group, degree={'girls': 1, 'boys': 2}"
    assert_same_fit(
        wide_model(wide, formula).fit(), dental_model(load("dental").drop(1), formula).fit()
    )


def test_results_are_indexed_by_row_and_time_and_new_data_may_be_wide():
    wide = load("dental_wide")
    res = wide_model().fit()
    assert_allclose((res.fittedvalues + res.resid).unstack(), wide[AGES])
    assert_allclose(res.predict(wide), res.fittedvalues)
    assert res.predict({"group": "girls", "age": 8}).item() == pytest.approx(res.fittedvalues[0, 8])
    assert list(res.forecast(wide[3:5].assign(age14=np.nan)).index) == [(3, 14), (4, 14)]
    pd.testing.assert_frame_equal(res.simulate(0).drop(columns=AGES), wide.drop(columns=AGES))
    assert not res.simulate(0)[AGES].equals(wide[AGES])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"subject": "child"}, r"subject=\['group', 'child'\]"),
        ({"times": ["age8", "age1O"]}, "Did you mean"),
        ({"times": ["age8", "child"]}, "as a dict"),
        ({"times": {"age8": 1, "age10": 1}}, "a different time"),
        ({"data": load("dental_wide").astype(str).replace("24.5", "n.d.")}, "'n.d.'"),
    ],
)
def test_unclear_wide_data_are_refused(options, message):
    with pytest.raises(agcm.DataError, match=message):
        wide_model(**options)


def with_one_boy_labelled(label):
    wide = load("dental_wide").replace({"group": {"boys": "gar\u00e7ons"}})
    wide.loc[26, "group"] = label
    return wide


@pytest.mark.parametrize("label", ["garc\u0327ons", "gar\u00e7ons\u200b"])
def test_labels_that_look_the_same_are_one_group(label):
    degree = {"girls": 1, "garc\u0327ons": 1}
    for options in ({}, {"degree": degree}):
        model = agcm.AGCM.from_wide("y ~ group", with_one_boy_labelled(label), AGES, **options)
        assert model.groups == ["gar\u00e7ons", "girls"]


@pytest.mark.parametrize("label", ["gar\u00e7ons.", "\uff47ar\u00e7ons"])
def test_labels_that_look_alike_are_not_split_silently(label):
    with pytest.warns(agcm.AGCMWarning, match="kept apart"):
        assert len(agcm.AGCM.from_wide("y ~ group", with_one_boy_labelled(label), AGES).groups) == 3


def test_a_spreadsheet_error_is_no_label():
    with pytest.raises(agcm.DataError, match="'group' has the spreadsheet error #REF!"):
        agcm.AGCM.from_wide("y ~ group", with_one_boy_labelled("#REF!"), AGES)
