import sys

import pandas as pd
import pytest

import agcm
from tests.helpers import load

NAMES = ["dental", "dental_wide", "chickweight"]


def csv(data, **options):
    return data.to_csv(index=False, **{"lineterminator": "\n"} | options)


SAVED = {
    "semicolons and decimal commas": lambda d: csv(d, sep=";", decimal=",").encode(),
    "quoted decimal commas": lambda d: csv(d, decimal=",").encode(),
    "tabs": lambda d: csv(d, sep="\t").encode(),
    "all quoted": lambda d: csv(d, quoting=1).encode(),
    "UTF-8 with a mark": lambda d: csv(d).encode("utf-8-sig"),
    "UTF-16": lambda d: csv(d, sep="\t", lineterminator="\r\n").encode("utf-16"),
    "UTF-16 without a mark": lambda d: csv(d).encode("utf-16-be"),
    "old Mac line ends": lambda d: csv(d, lineterminator="\r").encode(),
    "a title": lambda d: ("Growth study, spring\n\n" + csv(d)).encode(),
    "a padded title": lambda d: ("Étude" + "," * (d.shape[1] - 1) + "\n" + csv(d)).encode("cp1252"),
    "Excel's hint": lambda d: ("sep=;\n" + csv(d, sep=";")).encode(),
    "empty rows": lambda d: (csv(d).replace("\n", "\n\n") + ",,,\n").encode(),
    "empty columns": lambda d: "".join(f",{line},,\n" for line in csv(d).splitlines()).encode(),
    "padded cells": lambda d: csv(d).replace(",", " ,  ").encode(),
    "a repeated header": lambda d: (csv(d[:9]) + csv(d[9:])).encode(),
}


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "data.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return agcm.read_table(path, **options)

    return read


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("way", SAVED)
def test_text_files_give_the_same_frame(read, name, way):
    pd.testing.assert_frame_equal(read(SAVED[way](load(name))), load(name))


@pytest.mark.parametrize("name", NAMES)
def test_xlsx_and_stata_files_give_the_same_frame(tmp_path, name):
    load(name).to_excel(tmp_path / "data.xlsx", index=False, startrow=2, startcol=1)
    load(name).to_stata(tmp_path / "data.dta", write_index=False)
    for file in tmp_path.iterdir():
        pd.testing.assert_frame_equal(agcm.read_table(file), load(name), check_dtype=False)


def test_a_sas_transport_file(tmp_path):
    def header(kind, numbers="0" * 30):
        return f"HEADER RECORD*******{kind:8}HEADER RECORD!!!!!!!{numbers}  ".encode()

    def padded(content):
        return content + b" " * (-len(content) % 80)

    def variable(kind, position, name):
        sizes = b"".join(n.to_bytes(2, "big") for n in (kind, 0, 8, position + 1))
        return (
            sizes
            + f"{name:56}".encode()
            + bytes(8)
            + b" " * 8
            + bytes(4)
            + (8 * position).to_bytes(4, "big")
            + bytes(52)
        )

    stamp = "01JAN20:00:00:00"
    lines = [
        header("LIBRARY"), f"SAS     SAS     SASLIB  {'9.4':40}{stamp}".encode(), stamp.encode(),
        header("MEMBER", "0" * 17 + "16" + "0" * 8 + "140"), header("DSCRPTR"),
        f"SAS     DATA    SASDATA {'9.4':40}{stamp}".encode(), stamp.encode(),
        header("NAMESTR", "0" * 9 + "2" + "0" * 20), variable(2, 0, "ID") + variable(1, 1, "Y"),
        header("OBS"), b"007     \x41\x18" + bytes(6) + b"7       " + bytes(8),
    ]  # fmt: skip
    (tmp_path / "data.xpt").write_bytes(b"".join(map(padded, lines)))
    assert agcm.read_table(tmp_path / "data.xpt").to_dict("list") == {
        "ID": ["007", "7"],
        "Y": [1.5, 0],
    }


def test_missing_marks_count_only_among_numbers(read):
    table = read("id,region,y\n007,NA,1.5\n7,EU,NA\n8,EU,.\n9,NA,\n")
    assert table["id"].tolist() == ["007", "7", "8", "9"]
    assert table["region"].tolist() == ["NA", "EU", "EU", "NA"]
    assert table["y"].isna().tolist() == [False, True, True, True]


def test_windows_1252_keeps_its_letters(read):
    assert read("id;µg\nZoë;1,5\n".encode("cp1252")).to_dict("list") == {"id": ["Zoë"], "µg": [1.5]}


def test_thousands_separators_are_read_only_where_they_are_clear(read):
    assert read('id,y\na,"1,234.5"\nb,"2,000"\n')["y"].tolist() == [1234.5, 2000]
    assert read("id;y\na;1.234,5\nb;2.000\n")["y"].tolist() == [1234.5, 2000]
    for text in ('id,y\na,"1,234"\nb,950\n', "id;y\na;1.234\nb;950\n"):
        with pytest.raises(agcm.DataError, match=r"ambiguous.*thousands"):
            read(text)
    assert read("id;y\na;1.234\nb;950\n", decimal=",")["y"].tolist() == [1234, 950]


def test_dates_are_read_only_where_they_are_clear(read):
    assert read("id,t\na,01/02/2024\nb,13/02/2024\n")["t"][0] == pd.Timestamp("2024-02-01")
    text = "id,t\na,01/02/2024\nb,03/02/2024\n"
    with pytest.raises(agcm.DataError, match=r"ambiguous.*dayfirst"):
        read(text)
    assert read(text, dayfirst=False)["t"][0] == pd.Timestamp("2024-01-02")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no table"),
        ("id,y\n", "no table"),
        ("1,2\n3,4\n5,6\n", "looks like data"),
        ("id,y,y\na,1,2\n", "Two columns are named 'y'"),
        ("id,y\na,1\nb,2,5\nc,3\n", "Line 3 has 3 cells"),
        ('id,y\na,1\n"b,2\nc,3\n', "quotation mark"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\x81", "not text"),
        (b"PK\x03\x04 damaged", "not a readable xlsx"),
    ],
)
def test_damaged_files_name_the_cause(read, content, message):
    with pytest.raises(agcm.DataError, match=message):
        read(content)


def test_a_workbook_with_several_tables_asks_which(tmp_path):
    with pd.ExcelWriter(tmp_path / "data.xlsx") as book:
        for name in NAMES:
            load(name).to_excel(book, sheet_name=name, index=False)
    with pytest.raises(agcm.DataError, match="sheet='dental'"):
        agcm.read_table(tmp_path / "data.xlsx")
    assert len(agcm.read_table(tmp_path / "data.xlsx", sheet="chickweight")) == 578


def test_without_the_xlsx_reader_the_extra_is_named(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(agcm.DataError, match="openpyxl, which is agcm's 'xlsx' extra"):
        read(b"PK\x03\x04")


@pytest.mark.parametrize("end", ["Total,202,599,625,665,704", "Mean,,22,23,25,26\nSD,,2,2,3,3"])
def test_closing_totals_are_not_a_subject(read, end):
    with pytest.warns(agcm.AGCMWarning, match="from line 29 on hold totals"):
        pd.testing.assert_frame_equal(read(csv(load("dental_wide")) + end), load("dental_wide"))


@pytest.mark.parametrize("labels", [["AB", "CD", "SD"], ["low", "average", "average"]])
def test_labels_that_only_resemble_totals_stay(read, labels):
    data = pd.DataFrame({"label": labels, "y": [1, 2, 3]})
    assert read(csv(data))["label"].tolist() == labels


def test_full_width_digits_are_digits(read):
    assert read("id,y\n１,2.5\n1,3.5\n2,４.5").to_numpy().tolist() == [[1, 2.5], [1, 3.5], [2, 4.5]]
