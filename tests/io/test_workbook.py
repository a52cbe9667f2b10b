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
