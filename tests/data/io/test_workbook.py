import io
import re
import zipfile

import openpyxl
import pandas as pd
import pytest

import agcm
from tests.helpers import assert_same_fit, dental_model, load, words

pytestmark = pytest.mark.filterwarnings("error")


def workbook(data, age_format="General"):
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    for row in [list(data.columns), *data.to_numpy().tolist()]:
        book.active.append(row)
    for cell in book.active["C"][1:]:
        cell.number_format = age_format
    book.save(buffer)
    return buffer.getvalue()


@pytest.mark.parametrize("shown", ["[h]:mm:ss", "h:mm:ss", "hh:mm", "[mm]:ss", "d hh:mm"])
@pytest.mark.parametrize("days_a_year", [1 / 24, 1 / 4, 5], ids=["hours", "past a day", "weeks"])
def test_durations_are_days(read, shown, days_a_year):
    data = load("dental")
    data["age"] = (data["age"] - 8) * days_a_year
    table = read(workbook(data, shown))
    assert table["age"].dtype.kind == "m"
    fit = dental_model(table).fit()
    assert_same_fit(fit, dental_model(data).fit())
    assert "age is in days" in words(fit.summary())


def test_missing_and_typed_durations(read):
    data = load("dental")[:4].assign(age=[0.5, "NA", "36:00:00", None])
    hours = read(workbook(data, "[h]:mm:ss"))["age"] / pd.Timedelta(hours=1)
    assert hours.fillna(-1).tolist() == [12, -1, 36, -1]


def test_a_word_among_durations_is_shown(read):
    data = load("dental").astype({"age": object})
    data.loc[3, "age"] = "late"
    with pytest.raises(agcm.DataError, match="'late'"):
        dental_model(read(workbook(data, "[h]:mm:ss")))


def test_a_date_shown_as_its_time_stays_a_date(read):
    table = read(workbook(load("dental")[:2].assign(age=[45306.5, 45307.5]), "h:mm"))
    assert table["age"][0] == pd.Timestamp("2024-01-15 12:00")


def test_durations_saved_as_text_are_days(read):
    data = load("dental")
    table = read(data.assign(age=(3 * data["age"]).map("{}:00:00".format)).to_csv(index=False))
    assert_same_fit(dental_model(table).fit(), dental_model(data.assign(age=data["age"] / 8)).fit())


def test_trimmings_that_openpyxl_does_not_know_give_no_warning(read):
    validation = b'<extLst><ext uri="{CCE6A557-97BC-4b89-ADB6-D9C93CAAB3DF}"/></extLst>'
    name = b'<definedNames><definedName name="x" localSheetId="9">A1</definedName></definedNames>'
    changes = {
        rb"</worksheet>": validation + b"</worksheet>",
        rb"<cellStyles.*</cellStyles>": b"",
        rb"<definedNames ?/>": name,
        rb'<dimension ref="[^"]*"': b'<dimension ref="A1"',
    }
    buffer = io.BytesIO()
    source = zipfile.ZipFile(io.BytesIO(workbook(load("dental"))))
    with source, zipfile.ZipFile(buffer, "w") as target:
        for member in source.namelist():
            part = source.read(member)
            for old, new in changes.items():
                part = re.sub(old, new, part)
            target.writestr(member, part)
    with pytest.warns(UserWarning) as caught:
        openpyxl.load_workbook(buffer)
    assert len(caught) == 3
    pd.testing.assert_frame_equal(read(buffer.getvalue()), load("dental"))


def test_formulas_without_saved_values_warn(read):
    data = load("dental")[:3].assign(distance=[21, "=D2+1", 22])
    with pytest.warns(agcm.AGCMWarning, match="formulas in 'D3' of sheet 'Sheet' have no saved"):
        assert read(workbook(data))["distance"].isna().tolist() == [False, True, False]


def with_formula(cell):
    """A workbook whose cell D3 is a formula, as a program has saved it."""
    buffer = io.BytesIO()
    source = zipfile.ZipFile(io.BytesIO(workbook(load("dental")[:3])))
    with source, zipfile.ZipFile(buffer, "w") as target:
        for member in source.namelist():
            target.writestr(member, re.sub(rb'<c r="D3".*?</c>', cell, source.read(member)))
    return buffer.getvalue()


def test_formulas_give_their_saved_values(read):
    assert read(with_formula(b'<c r="D3"><f>D2+1</f><v>22</v></c>'))["distance"][1] == 22
    assert pd.isna(read(with_formula(b'<c r="D3" t="str"><f>""</f><v></v></c>'))["distance"][1])
    broken = with_formula(b'<c r="D3" t="e"><f>1/0</f><v>#DIV/0!</v></c>')
    assert read(broken)["distance"][1] == "#DIV/0!"
    with pytest.warns(agcm.AGCMWarning, match="all have the value 0"):
        read(with_formula(b'<c r="D3"><f>D2+1</f><v>0</v></c>'))


@pytest.mark.parametrize("state", ["hidden", "veryHidden"])
def test_a_hidden_sheet_is_read_only_by_name(read, state):
    buffer = io.BytesIO()
    with pd.ExcelWriter(buffer, engine="openpyxl") as book:
        load("dental").to_excel(book, sheet_name="data", index=False)
        load("orange").to_excel(book, sheet_name="lists", index=False)
        book.sheets["lists"].sheet_state = state
    pd.testing.assert_frame_equal(read(buffer.getvalue()), load("dental"))
    pd.testing.assert_frame_equal(read(buffer.getvalue(), sheet="lists"), load("orange"))


def test_truth_values_and_ones_keep_their_types(read):
    data = load("dental")[:2].assign(age=[1, 0], done=[True, False])
    pd.testing.assert_frame_equal(read(workbook(data))[["age", "done"]], data[["age", "done"]])


def test_truth_values_beside_a_blank_are_logical(read):
    data = load("dental")[:3].assign(done=[True, None, False])
    pd.testing.assert_series_equal(read(workbook(data))["done"], data["done"].astype("boolean"))


def merged(content, *ranges):
    book, buffer = openpyxl.load_workbook(io.BytesIO(content)), io.BytesIO()
    for cells in ranges:
        book.active.merge_cells(cells)
    book.save(buffer)
    return buffer.getvalue()


@pytest.mark.parametrize("start", [0, 3])
def test_cells_merged_down_a_column_fill_their_rows(read, start):
    data, buffer = load("dietox"), io.BytesIO()
    by_pig = data.set_index(["Evit", "Cu", "Litter", "Pig", "Start", "Time"])
    by_pig.to_excel(buffer, startrow=start, startcol=start, merge_cells=True)
    assert len(openpyxl.load_workbook(buffer).active.merged_cells.ranges) > 72
    pd.testing.assert_frame_equal(read(buffer.getvalue())[data.columns], data)


def test_merging_fills_nothing_else(read):
    data = load("dental")[:4].assign(note=["a", float("nan"), float("nan"), "b"])
    table = read(merged(workbook(data), "E3:E4", "E5:E9", "C2:D2", "H2:H3"))
    data.loc[0, "distance"] = None
    pd.testing.assert_frame_equal(table, data)


@pytest.mark.parametrize("second", [[None, None, "years", "mm"], [None, None, 8, 10]])
def test_names_merged_down_beside_a_second_row(read, second):
    data = load("dental")
    rows = pd.DataFrame([second, *data.to_numpy()], columns=data.columns, dtype=object)
    with pytest.warns(agcm.AGCMWarning, match="Line 2 .* is left out"):
        pd.testing.assert_frame_equal(read(merged(workbook(rows), "A1:A2", "B1:B2")), data)


def with_built_in_format(number, ages):
    buffer = io.BytesIO()
    source = zipfile.ZipFile(io.BytesIO(workbook(load("dental")[:2].assign(age=ages), "0.00")))
    with source, zipfile.ZipFile(buffer, "w") as target:
        for member in source.namelist():
            part = source.read(member).replace(b'numFmtId="2"', b'numFmtId="%d"' % number)
            target.writestr(member, part)
    return buffer.getvalue()


@pytest.mark.parametrize("number", [*range(27, 37), *range(50, 59), *range(71, 82)])
def test_east_asian_and_thai_formats_are_dates(read, number):
    table = read(with_built_in_format(number, [45000, 45001.5]))
    assert table["age"].tolist() == [pd.Timestamp("2023-03-15"), pd.Timestamp("2023-03-16 12:00")]


@pytest.mark.parametrize("number", [32, 33])
def test_east_asian_times_are_durations(read, number):
    table = read(with_built_in_format(number, [0.5, 1.5]))
    assert (table["age"] / pd.Timedelta(hours=1)).tolist() == [12, 36]


def test_a_table_only_on_a_hidden_sheet_is_named(read):
    book, buffer = openpyxl.load_workbook(io.BytesIO(workbook(load("dental")))), io.BytesIO()
    book.active = book.create_sheet("cover")
    book["Sheet"].sheet_state = "hidden"
    book.save(buffer)
    with pytest.raises(agcm.DataError, match=r"hidden sheet.*sheet='Sheet'"):
        read(buffer.getvalue())
