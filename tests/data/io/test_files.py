import sys
from contextlib import nullcontext
from itertools import product

import pandas as pd
import pytest

import agcm
from agcm.cli import main
from tests.helpers import assert_same_fit, dental_model, load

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
    "UTF-32": lambda d: csv(d).encode("utf-32"),
    "an end-of-file mark": lambda d: csv(d).encode() + b"\x1a" * 128,
    "old Mac line ends": lambda d: csv(d, lineterminator="\r").encode(),
    "a title": lambda d: ("Growth study, spring\n\n" + csv(d)).encode(),
    "a padded title": lambda d: ("Étude" + "," * (d.shape[1] - 1) + "\n" + csv(d)).encode(),
    "Excel's hint": lambda d: ("sep=;\n" + csv(d, sep=";")).encode(),
    "empty rows": lambda d: (csv(d).replace("\n", "\n\n") + ",,,\n").encode(),
    "empty columns": lambda d: "".join(f",{line},,\n" for line in csv(d).splitlines()).encode(),
    "padded cells": lambda d: csv(d).replace(",", " ,  ").encode(),
    "a repeated header": lambda d: (csv(d[:9]) + csv(d[9:])).encode(),
}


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


@pytest.mark.parametrize(
    ("encoding", "label", "shown"),
    [("cp1252", "Mädchen", "Mädchen"), ("mac_roman", "Mädchen", "MŠdchen"), ("cp1251", "да", "äà")],
)
def test_windows_1252_is_a_guess_that_shows_its_labels(read, encoding, label, shown):
    data = load("dental").replace("girls", label)
    with pytest.warns(agcm.AGCMWarning, match=f"1252, which gives '{shown}'\\. .*='{encoding}'"):
        assert read(csv(data).encode(encoding))["group"][0] == shown
    pd.testing.assert_frame_equal(read(csv(data).encode(encoding), encoding=encoding), data)


@pytest.mark.parametrize("repeats", [1, 30_000])
@pytest.mark.parametrize("order", [1, -1])
def test_a_file_in_two_encodings_shows_its_garbled_labels(read, order, repeats):
    western = "".join(f"Zoë {i},1\n" for i in range(9)).encode("cp1252")
    parts = [western, "Mädchen,2\n".encode() * repeats][::order]
    with pytest.warns(agcm.AGCMWarning, match="gives 'MÃ¤dchen', 'Zoë 0'.*retype"):
        read(b"id,y\n" + b"".join(parts))


@pytest.mark.parametrize("cells", [("TRUE", "FALSE"), ("true", "False"), (" True", '"FALSE"')])
def test_true_and_false_are_logical(read, cells):
    text = "id,flag\na,{0}\nb,{1}\nc,{0}\n".format(*cells)
    pd.testing.assert_series_equal(read(text)["flag"], pd.Series([True, False, True], name="flag"))
    expected = pd.Series([True, False, True, None, None], dtype="boolean", name="flag")
    pd.testing.assert_series_equal(read(text + "d,\ne,NA\n")["flag"], expected)


@pytest.mark.parametrize("cells", [["TRUE", "FALSE", "unsure"], ["T", "F", "F"], ["TRUE", "0"]])
def test_other_labels_are_not_logical(read, cells):
    assert read(csv(pd.DataFrame({"y": 1.5, "flag": cells})))["flag"].tolist() == cells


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
        ("id age y\na 8 1.5\nb 8 2.5\n", "no table"),
        ("G01,8,21.5\nG02,8,20.0\n", "looks like data"),
        ("id,y\nG01,1,5\nG02,2,7\n", "Line 2 has 3 cells"),
        ('id,y\na,1\nb,"2', "Line 3 .*never closed"),
        ('id,arm\na,x\nb,"\nc,"\nd,y\n', "Line 3 .*never closed"),
        ('id,y,note\na,1,"two\nlines"\n\nb,2,x,y\nc,3,z\n', "Line 5 has 4 cells"),
        ("id,y\na,1\nb,2,5\nc,3\n", "Line 3 has 3 cells"),
        ('id,y\na,1\n"b,2\nc,3\n', "quotation mark"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\x81", "not text"),
        (b"PK\x03\x04 damaged", "not a readable zip"),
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


def test_without_the_xlsx_reader_the_extra_is_named(tmp_path, monkeypatch):
    load("dental").to_excel(tmp_path / "data.xlsx")
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(agcm.DataError, match="openpyxl, which is agcm's 'xlsx' extra"):
        agcm.read_table(tmp_path / "data.xlsx")


def test_full_width_digits_are_digits(read):
    assert read("id,y\n１,2.5\n1,3.5\n2,４.5").to_numpy().tolist() == [[1, 2.5], [1, 3.5], [2, 4.5]]


def dated(*dates):
    return "id,t\n" + "".join(f"a,{date}\n" for date in dates)


@pytest.mark.parametrize("mark", "-/.")
def test_a_short_year_could_come_first(read, mark):
    text = dated("24-01-15", "24-02-15", "24-03-14").replace("-", mark)
    with pytest.raises(agcm.DataError, match=r"ambiguous.*dayfirst=True.*yearfirst=True"):
        read(text)
    in_2024 = pd.to_datetime(["2024-01-15", "2024-02-15", "2024-03-14"]).tolist()
    on_the_24th = pd.to_datetime(["2015-01-24", "2015-02-24", "2014-03-24"]).tolist()
    assert read(text, yearfirst=True)["t"].tolist() == in_2024
    assert read(text, dayfirst=False)["t"].tolist() == in_2024
    assert read(text, dayfirst=True)["t"].tolist() == on_the_24th
    assert read(text, yearfirst=False)["t"].tolist() == on_the_24th


@pytest.mark.parametrize(
    ("dates", "first"),
    [
        (["99-01-15", "99-02-15"], "1999-01-15"),
        (["15/01/99", "15/02/99"], "1999-01-15"),
        (["01/15/24", "02/15/24"], "2024-01-15"),
        (["15.1.24", "5.2.24"], "2024-01-15"),
        (["15-Jan-24", "15-Feb-24"], "2024-01-15"),
        (["15/1/2024 8:30", "5/2/2024 9:00"], "2024-01-15 08:30"),
    ],
)
def test_dates_with_one_reading_need_no_keyword(read, dates, first):
    assert read(dated(*dates))["t"][0] == pd.Timestamp(first)


@pytest.mark.parametrize(
    ("form", "options"),
    [
        ("%d/%m/%y", {"dayfirst": True}),
        ("%m/%d/%y", {}),
        ("%y-%m-%d", {"yearfirst": True}),
        ("%d-%b-%y", {}),
        ("%d%b%y %H:%M", {}),
        ("%y-%b-%d", {}),
    ],
)
def test_short_years_follow_the_fixed_rule_of_strptime(read, form, options):
    dates = [pd.Timestamp(year, 3, 15) for year in range(1969, 2069)]
    table = read(dated(*(date.strftime(form) for date in dates)), **options)
    assert table["t"].tolist() == dates


@pytest.mark.parametrize("day", ["2024-01-15", "15/01/2024", "15 Jan 24"])
@pytest.mark.parametrize(
    ("clock", "utc"),
    [
        ("10:00 UTC+02:00", "08:00"),
        ("10:00 UTC +02:00", "08:00"),
        ("10:00:00 GMT+0200 (CEST)", "08:00"),
        ("10:00 CEST+02:00", "08:00"),
        ("10:00+02:00", "08:00"),
        ("10:00 UTC−5", "15:00"),
        ("10:00 PM GMT+5:30", "16:30"),
        ("10:00 PM +02:00", "20:00"),
        ("10:00PM+02:00", "20:00"),
        ("10:00 UTC", "10:00"),
    ],
)
def test_an_offset_from_utc_keeps_its_sign(read, day, clock, utc):
    assert read(dated(f"{day} {clock}"))["t"][0] == pd.Timestamp(f"2024-01-15 {utc}")


def test_yearfirst_applies_to_named_months(read):
    assert read(dated("24-Jan-15"), yearfirst=True)["t"][0] == pd.Timestamp("2024-01-15")


def test_ambiguous_dates_in_a_frame_name_the_conversion():
    data = load("dental")
    data["age"] = data["age"].map(lambda age: f"24-01-{age + 6}")
    with pytest.raises(agcm.DataError, match=r"ambiguous.*pd\.to_datetime"):
        dental_model(data)


def test_the_command_line_settles_dates_with_a_flag(tmp_path, capsys):
    data = load("dental")
    data.assign(age=data["age"].map("24-01-{:02}".format)).to_csv(tmp_path / "d.csv", index=False)
    command = [str(tmp_path / "d.csv"), "distance ~ group", "--time", "age"]
    assert main(command) == 2
    assert "with --dayfirst or --yearfirst." in capsys.readouterr().err
    assert main([*command, "--yearfirst"]) == 0
    assert "days since 2024-01-08" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("id,y\na,1\n", {"sheet": "one"}, "sheet='one' has no effect"),
        ("id,y\na,1.5\n", {"decimal": ","}, "'1.5' that do not fit decimal=','"),
        (dated("01/15/2024"), {"dayfirst": True}, "do not fit dayfirst=True"),
        (dated("15/01/2024"), {"dayfirst": False}, "do not fit dayfirst=False"),
        (dated("01/15/24"), {"yearfirst": True}, "do not fit yearfirst=True"),
    ],
)
def test_a_keyword_that_cannot_be_followed_warns(read, text, options, message):
    with pytest.warns(agcm.AGCMWarning, match=message):
        read(text, **options)


def test_keywords_that_contradict_each_other(read):
    with pytest.raises(agcm.ModelError, match="contradict"):
        read(dated("24-01-15"), dayfirst=True, yearfirst=True)


@pytest.mark.parametrize("sep", ",;\t")
@pytest.mark.parametrize("end", ["\n", "\r\n"])
@pytest.mark.parametrize("rows", [[5], [107], range(108)], ids=["one", "last", "all"])
@pytest.mark.parametrize(
    "note", ["late,\nby bus;\nwith a cold, too", 'said "no"\n\n1,2,3,4,5\nend', "two\nlines\n"]
)
def test_a_quoted_note_of_several_lines(read, note, rows, end, sep):
    data = load("dental").assign(note="fine")
    data.loc[list(rows), "note"] = note
    table = read(csv(data, sep=sep).replace("\n", end))
    pd.testing.assert_frame_equal(table, data.assign(note=data["note"].str.strip()))


@pytest.mark.parametrize(
    "text",
    [
        'id,y,note\na,1,"late\nb,2,fine\nc,3,"ill, at home"\n',
        'id,y,note\na,1,"late\nb,2,"ill"\nc,3,fine\n',
        'id,y,note\na,1,late\nb,2,"\nc,3,"\nd,4,fine\n',
        'id,y,note\na,1,"late\nb,2,fine\nc,3,fine',
    ],
)
def test_a_stray_quotation_mark_swallows_no_rows(read, text):
    with pytest.raises(agcm.DataError, match=r"Line [23] .*never closed"):
        read(text)


@pytest.fixture
def with_na(read):
    data = load("dental")
    number = data["subject"].str[1:].astype(int)
    return read(csv(data.assign(site=(number % 3).map({0: "north", 1: "south"})), na_rep="NA"))


@pytest.mark.parametrize("formula", ["site", "group + site", "group + C(site)"])
def test_na_among_labels_warns_where_it_is_used(with_na, formula):
    with pytest.warns(agcm.AGCMWarning, match="Column 'site' has 'NA' in 36 rows") as caught:
        dental_model(with_na, f"distance ~ {formula}")
    assert len(caught) == 1


def test_na_as_a_subject_warns(read):
    table = read(csv(load("dental")).replace("G03", "NA"))
    with pytest.warns(agcm.AGCMWarning, match="Column 'subject' has 'NA' in 4 rows"):
        dental_model(table)


def test_na_among_labels_is_quiet_if_unused_or_named(with_na):
    assert_same_fit(dental_model(with_na).fit(), dental_model().fit())
    dental_model(with_na, "distance ~ site", degree={"north": 1, "south": 1, "NA": 2})
    dental_model(with_na.replace({"site": {"NA": "None"}}), "distance ~ site")


def test_a_file_of_many_chunks_keeps_its_rows_and_line_numbers(read):
    data = pd.DataFrame({"id": range(40_000), "note": ["two\nlines", "late"] * 20_000, "y": 1.5})
    pd.testing.assert_frame_equal(read(csv(data)), data)
    with pytest.raises(agcm.DataError, match="Line 60002 has 4 cells"):
        read(csv(data) + "1,late,1,5\n")


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16", "utf-16-le"])
@pytest.mark.parametrize("name", ["A", "Zoë"])
@pytest.mark.parametrize("rest", ["", "C,3\n" * 500, "C,3\n" * 500 + "\0" * 999], ids=len)
@pytest.mark.filterwarnings("ignore:.*taken for Windows-1252")
def test_a_nul_character_is_named_with_its_line(read, encoding, name, rest):
    with pytest.raises(agcm.DataError, match=r"Line 3 is damaged .*NUL"):
        read(f"id,y\n{name},1\nB\0,2\n{rest}".encode(encoding))


@pytest.mark.parametrize(
    ("encoding", "label"),
    [
        *product(["utf-8", "utf-16-le", "utf-16-be"], ["x", "≥65", "€", "−", "女孩", "µg/m²"]),
        *product(["cp1252"], ["€", "™", "é", "Zoë", "µg/m²"]),
    ],
)
@pytest.mark.parametrize(
    "text",
    ["{}\n1\n2\n3\n", "BMI,y\n{},1\n", "y,id\n" + "21.5,3\n" * 5_000 + "1,{}"],
    ids=["name", "early", "last"],
)
def test_the_encoding_is_found_from_a_single_label(read, encoding, label, text):
    with pytest.warns(agcm.AGCMWarning, match=label) if encoding == "cp1252" else nullcontext():
        table = read(text.format(label).encode(encoding))
    assert label in [*table.columns, *table.iloc[-1]]


@pytest.mark.parametrize("name", NAMES)
def test_another_encoding_has_to_be_named(read, name):
    data = load(name).assign(note="女子、")
    with pytest.raises(agcm.DataError, match="encoding="):
        read(csv(data).encode("shift_jis"))
    pd.testing.assert_frame_equal(read(csv(data).encode("shift_jis"), encoding="shift_jis"), data)


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("start", ["", "\n", "≥65\n", "Étude\n", "体重一览\n"])
def test_utf_16_needs_no_mark(read, encoding, start):
    table = read((start + csv(load("dental"))).encode(encoding))
    pd.testing.assert_frame_equal(table, load("dental"))


@pytest.mark.parametrize(
    ("encoding", "message"),
    [
        ("utf-9", "not the name"),
        ("hex", "not the name"),
        (8, "not the name"),
        ("ascii", "in ascii"),
    ],
)
def test_a_wrong_encoding_is_an_error(read, encoding, message):
    with pytest.raises(agcm.DataError, match=message):
        read("id,y\nZoë,1\n", encoding=encoding)


def test_short_lines_are_read_unless_their_cells_have_shifted(read):
    data = load("dental").assign(note=["late", None, None] * 36)
    text = csv(data).replace(",\n", "\n")
    pd.testing.assert_frame_equal(read(text), data)
    with pytest.raises(agcm.DataError, match="Line 3 has 3 cells"):
        read(text.replace("G01,girls,10", "G01,10"))


def test_new_measurements_on_short_lines_are_no_sign_of_a_shift(read):
    data = pd.DataFrame({"id": "a", "y": range(300), "note": ["late", *[None] * 9] * 30})
    pd.testing.assert_frame_equal(read(csv(data).replace(",\n", "\n")), data)


@pytest.mark.parametrize("ids", [["1.1", "1.10"], ["9007199254740993", "9007199254740992"]])
def test_ids_that_would_be_one_number_stay_text(read, ids):
    assert read(f"id,y\n{ids[0]},1\n{ids[1]},2\n,3\n")["id"].tolist()[:2] == ids


@pytest.mark.parametrize(
    ("text", "cell", "number", "mark"),
    [
        ("id;y\n1.1;1,512\n1.2;1,234\n2.1;2,250\n", "1,512", "1512", "."),
        ("id\ty\n1.1\t1,512\n1.2\t1,234\n", "1,512", "1512", "."),
        ("id;y\n1.1;1.512\n1.2;1.234\n", "1.512", "1.512", "."),
        ('teeth,y\n"1,2",1.512\n"1,3",1.234\n', "1.512", "1512", ","),
        ("id;y\nA;1,512\nB;1.234\nC;2,25\nD;0,987\n", "1.234", "1234", ","),
        ('id,y\nA,1.512\nB,"1,234"\nC,2.25\n', "1,234", "1234", "."),
    ],
)
def test_a_separator_that_its_column_does_not_explain_warns(read, text, cell, number, mark):
    message = f"'y' has '{cell}', .*ambiguous.* read as {number}\\. .*decimal='{mark}'"
    with pytest.warns(agcm.AGCMWarning, match=message):
        table = read(text)
    assert float(number) in table["y"].tolist()
    pd.testing.assert_frame_equal(read(text, decimal=mark), table)


@pytest.mark.parametrize(
    "text", ["x;y\n1,5;1,512\n2;2,250\n", "x,y\n1.5,1.512\n2,2.250\n", "x;y\n1;1.512\n2;2.25\n"]
)
def test_three_decimals_with_the_expected_mark_are_quiet(read, text):
    assert read(text)["y"].tolist() == [1.512, 2.25]


@pytest.mark.parametrize("word", ["None", "none"])
def test_none_among_numbers_warns(read, word):
    with pytest.warns(agcm.AGCMWarning, match=f"'dose' has '{word}'.* missing.* Write 0"):
        table = read(f"dose,y\n{word},1\n10,2\n20,3\n")
    assert table["dose"].isna().tolist() == [True, False, False]


def test_none_among_labels_or_dates_is_quiet(read):
    table = read("dose,t\nNone,2024-01-15\nlow,None\n")
    assert table["dose"].tolist() == ["None", "low"]
    assert table["t"].isna().tolist() == [False, True]


def test_wells_that_would_be_one_number_stay_apart(read):
    data = load("dental")
    wells = ["1E1", "1E2", "2E1", "10E1", *(f"{plate}E3" for plate in range(1, 24))]
    data["subject"] = data["subject"].map(dict(zip(data["subject"].unique(), wells, strict=True)))
    table = read(csv(data))
    pd.testing.assert_frame_equal(table, data)
    assert dental_model(table).fit().llf == pytest.approx(dental_model().fit().llf)


@pytest.mark.parametrize("ids", [["1E1", "1E2", "2E1"], ["3e4", "12e10"], ["1E1", "10", "11"]])
def test_ids_that_look_like_powers_of_ten_stay_text(read, ids):
    table = read(csv(pd.DataFrame({"id": [*ids, None], "y": 1.5})))
    assert table["id"].dropna().tolist() == ids


@pytest.mark.parametrize("cells", [["0", "1E4"], ["1E3", "2.5E3"], ["1E+03", "1E-03"]])
def test_powers_of_ten_are_numbers(read, cells):
    assert read("id,y\na,{}\nb,{}\n".format(*cells))["y"].tolist() == list(map(float, cells))
