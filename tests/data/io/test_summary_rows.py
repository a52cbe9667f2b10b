"""Rows of totals and means are not subjects, and labels that resemble them stay."""

import io

import pandas as pd
import pytest

import agcm
from tests.helpers import load

WIDE, LONG = load("dental_wide"), load("dental")
NAMED = WIDE.assign(child=[f"{'Ab' if i < 26 else 'Ed'}{chr(97 + i % 26)}" for i in range(27)])


def csv(data):
    return data.to_csv(index=False, lineterminator="\n")


def with_summaries(data, labels):
    """With a row for each label under each group. The labels fill the first two columns."""
    numbers = ",22.5" * (data.shape[1] - 2)
    text = csv(data[:0])
    for group, part in data.groupby("group", sort=False):
        text += csv(part).partition("\n")[2]
        text += "".join(f"{label.format(group)}{numbers}\n" for label in labels)
    return text


@pytest.mark.parametrize("data", [WIDE, NAMED], ids=["numbered", "named"])
@pytest.mark.parametrize(
    "labels",
    [
        ["{},Mean", "{},SD"],
        ["{},Average"],
        ["Mean,", "S.D.,", "n,"],
        [",mean:", ",Std. Dev.", ",SEM"],
        ["{} Total,"],
        ["Mean ({}),", "SD ({}),"],
        [",N", ",Median", ",Min", ",Max"],
        ["{},Subtotal"],
    ],
)
def test_summaries_under_each_group_are_left_out(read, data, labels):
    message = f"left out: {2 * len(labels)} rows, starting with line 13 "
    with pytest.warns(agcm.AGCMWarning, match=message):
        pd.testing.assert_frame_equal(read(with_summaries(data, labels)), data)


def test_the_means_of_long_data_are_left_out(read):
    with pytest.warns(agcm.AGCMWarning, match="left out: 8 rows"):
        pd.testing.assert_frame_equal(read(with_summaries(LONG, ["Mean,{}"] * 4)), LONG)


@pytest.mark.parametrize(
    "end",
    [
        "Total,202,599,625,665,704",
        "Mean,,22,23,25,26\nSD,,2,2,3,3",
        "boys,Mean,22,23,25,26",
        "Grand Total,202,599,625,665,704",
    ],
)
def test_closing_totals_are_not_a_subject(read, end):
    with pytest.warns(agcm.AGCMWarning, match="starting with line 29 "):
        pd.testing.assert_frame_equal(read(csv(WIDE) + end), WIDE)


def test_a_workbooks_summaries_are_left_out(read):
    rows = pd.read_csv(io.StringIO(with_summaries(WIDE, ["{},Mean", "{},SD"])))
    rows.to_excel(buffer := io.BytesIO(), index=False)
    with pytest.warns(agcm.AGCMWarning, match="left out: 4 rows"):
        pd.testing.assert_frame_equal(read(buffer.getvalue()), WIDE)


@pytest.mark.parametrize(
    "labels",
    [
        ["AB", "CD", "SD"],
        ["low", "average", "average"],
        ["low", "average", "high"],
        ["low", "high", "average"] * 9,
        ["min", "max", "mean"] * 9,
        ["partial", "total"] * 9,
        ["Albumin", "Urea", "Sodium", "Total protein"] * 2,
        ["Meaney 1", "Sumner 2", "Total3", "Tom 4"],
    ],
)
@pytest.mark.parametrize("order", [["label", "y"], ["y", "label"]])
def test_labels_that_only_resemble_totals_stay(read, labels, order):
    data = pd.DataFrame({"label": labels, "y": range(len(labels))})[order]
    pd.testing.assert_frame_equal(read(csv(data)), data)


def test_a_note_that_speaks_of_a_mean_stays(read):
    data = LONG.assign(note=[None, "mean of 2 readings", "at 10:00", "total fast"] * 27)
    pd.testing.assert_frame_equal(read(csv(data)), data)


@pytest.mark.parametrize(
    "labels", [["Rex", "Max", "Bo", "SD", "Max"], ["P", "P", "N", "N", "N"], ["Rex", "Bo", "Max"]]
)
def test_subjects_named_like_spreads_stay_above_a_total(read, labels):
    data = pd.DataFrame({"label": labels, "y": range(len(labels))})
    with pytest.warns(agcm.AGCMWarning, match="left out: 1 row,"):
        pd.testing.assert_frame_equal(read(csv(data) + "Total,10\n"), data)
