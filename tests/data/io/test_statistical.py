"""SAS, Stata and SPSS files."""

import datetime
import struct

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import agcm
from tests.helpers import load

pytestmark = pytest.mark.filterwarnings("error")

WRITERS = {
    "5.xpt": lambda *a, **k: pyreadstat.write_xport(*a, file_format_version=5, **k),
    "8.xpt": lambda *a, **k: pyreadstat.write_xport(*a, file_format_version=8, **k),
    "d.dta": pyreadstat.write_dta,
    "d.sav": pyreadstat.write_sav,
    "d.zsav": lambda *a, **k: pyreadstat.write_sav(*a, compress=True, **k),
    "d.por": pyreadstat.write_por,
}
DENTAL = load("dental").rename(columns=str.upper)
NOON = pd.Timestamp("2024-01-15 12:00")
DAYS = (NOON - pd.Timestamp("1960-01-01")).days
SPSS_SECONDS = (NOON.to_pydatetime() - datetime.datetime(1582, 10, 14)).total_seconds()


@pytest.fixture
def write(tmp_path):
    def write(data, name, **options):
        WRITERS[name](data, str(tmp_path / name), **options)
        return tmp_path / name

    return write


def sas7bdat(name, values, encoding=("utf-8", 20), display="", deleted=()):
    """A 32-bit file of one numeric column: a header, a page about the column, a page of rows."""

    def block(size, *fields):
        content = bytearray(size)
        for at, layout, *items in fields:
            struct.pack_into("<" + layout, content, at, *items)
        return content

    name, n = name.encode(encoding[0]), len(values)
    magic = bytes.fromhex("c2ea8160b31411cfbd92080009c7318c181f1011")
    header = block(
        1024, (12, "20s", magic), (37, "BxB", 1, ord("1")), (70, "B", encoding[1]),
        (196, "3i", 1024, 4096, 2), (216, "8s", b"9.0401M0"),
    )  # fmt: skip
    parts = [
        block(480, (0, "I", 0xF7F7F7F7), (20, "2i", 8, n), (28, "i", len(deleted)), (60, "i", n)),
        block(12, (0, "Ii", 0xF6F6F6F6, 1)),
        block(120, (0, "ih", -3, 108), (40, "32s32s", name, display.encode())),
        block(28, (0, "ih", -1, 16), (12, "3h", 0, 36, len(name))),
        block(32, (0, "ih", -4, 20), (12, "2ihB", 0, 8, 4, 1)),
        block(52, (0, "i", -1026), (34, "3h", 0, 68, len(display))),
    ]
    about, end = block(4096, (16, "3h", 0, len(parts), len(parts))), 4096
    for i, part in enumerate(parts):
        end -= len(part)
        about[end : end + len(part)] = part
        struct.pack_into("<2i", about, 24 + 12 * i, end, len(part))
    marks = np.packbits(np.isin(np.arange(n), deleted)).tobytes()
    kind = 0x180 if deleted else 0x100
    gap = 4096 - 24 - 8 * n - len(marks)
    rows = block(4096, (12, "i2h", gap, kind, n), (24, f"{n}d{gap}x{len(marks)}s", *values, marks))
    return bytes(header + about + rows)


@pytest.mark.parametrize("name", WRITERS)
def test_each_format_gives_the_same_frame(write, read, name):
    path = write(DENTAL, name)
    pd.testing.assert_frame_equal(agcm.read_table(path), DENTAL, check_dtype=False)
    pd.testing.assert_frame_equal(read(path.read_bytes(), "download"), DENTAL, check_dtype=False)


@pytest.mark.parametrize("width", [8, 16, 24, 40])
def test_a_mostly_blank_column_costs_no_row(write, width):
    data = DENTAL.assign(NOTE=["x" * width] + [""] * 107)
    pd.testing.assert_frame_equal(agcm.read_table(write(data, "5.xpt")), data, check_dtype=False)


def test_deleted_rows_stay_deleted(read):
    table = read(sas7bdat("y", range(10), deleted=[1, 8]), "d.sas7bdat")
    assert table["y"].tolist() == [0, 2, 3, 4, 5, 6, 7, 9]


@pytest.mark.parametrize(
    ("name", "encoding"),
    [("体重", ("gb18030", 125)), ("вес", ("cp1251", 61)), ("µg", ("utf-8", 20))],
)
def test_the_declared_encoding_is_used(read, name, encoding):
    assert read(sas7bdat(name, [1.5], encoding), "d.sas7bdat").to_dict("list") == {name: [1.5]}


@pytest.mark.parametrize(
    ("name", "options"), [("5.xpt", {}), ("d.dta", {"version": 10}), ("d.dta", {"version": 13})]
)
def test_files_that_declare_no_encoding(write, read, name, options):
    content = write(pd.DataFrame({"ID": ["abcde"], "Y": [1.0]}), name, **options).read_bytes()
    assert read(content.replace(b"abcde", "Zoës".encode()), name)["ID"].tolist() == ["Zoës"]
    with pytest.warns(agcm.AGCMWarning, match="Windows-1252, which gives 'Zoë’s'"):
        table = read(content.replace(b"abcde", "Zoë’s".encode("cp1252")), name)
    assert table["ID"].tolist() == ["Zoë’s"]


@pytest.mark.parametrize("name", ["d.dta", "d.sav"])
@pytest.mark.parametrize(
    ("text", "encoding"),
    [("Zoë", "mac_roman"), ("Łoś", "mac_latin2"), ("вес", "mac_cyrillic"), ("Zoë", "latin_1")],
)
def test_any_encoding_applies_to_names_cells_and_labels(write, read, name, text, encoding):
    data = pd.DataFrame({"id": ["qqq"], "qqq": [1.0]})
    content = write(data, name, variable_value_labels={"qqq": {1: "qqq"}}).read_bytes()
    table = read(content.replace(b"qqq", text.encode(encoding)), name, encoding=encoding)
    assert table.to_dict("list") == {"id": [text], text: [text]}


def test_a_date_in_a_sas7bdat(read):
    assert read(sas7bdat("t", [DAYS], display="YYMMDD"), "d.sas7bdat")["t"][0] == NOON.normalize()


@pytest.mark.parametrize(
    ("name", "display", "stored", "expected"),
    [
        *[
            (name, display, DAYS, NOON.normalize())
            for name in ("5.xpt", "8.xpt")
            for display in ("DATE9.", "DATE11.", "YYMMDD10.", "DDMMYYP10.", "E8601DA10.", "MONYY7.")
        ],
        *[
            ("8.xpt", display, DAYS, NOON.normalize())
            for display in ("YYQZ6.", "DEUDFDD10.", "FRADFWDX20.", "NLDATEYQ16.")
        ],
        ("8.xpt", "ESPDFDT20.", (DAYS + 0.5) * 86400, NOON),
        ("8.xpt", "DOLLAR12.2", DAYS, DAYS),
        ("8.xpt", "8.2", DAYS, DAYS),
        ("8.xpt", "DATETIME20.", (DAYS + 0.5) * 86400, NOON),
        ("8.xpt", "E8601DT19.", (DAYS + 0.5) * 86400, NOON),
        ("8.xpt", "TIME8.", 36 * 3600, pd.Timedelta(hours=36)),
        ("8.xpt", "BEST12.", DAYS, DAYS),
        ("d.dta", "%tdCCYY-NN-DD", DAYS, NOON.normalize()),
        ("d.dta", "%tc", (DAYS + 0.5) * 86400e3, NOON),
        ("d.dta", "%tw", 64 * 52 + 2, NOON.normalize()),
        ("d.dta", "%tm", 64 * 12 + 1, pd.Timestamp("2024-02-01")),
        ("d.dta", "%tq", -1, pd.Timestamp("1959-10-01")),
        ("d.dta", "%ty", 2024, pd.Timestamp("2024-01-01")),
        ("d.sav", "DATETIME20", SPSS_SECONDS, NOON),
        ("d.sav", "EDATE10", SPSS_SECONDS - 43200, NOON.normalize()),
        ("d.sav", "TIME8", 36 * 3600, pd.Timedelta(hours=36)),
    ],
)
def test_dates_and_durations(write, name, display, stored, expected):
    data = pd.DataFrame({"T": [stored, np.nan], "Y": 1.0})
    table = agcm.read_table(write(data, name, variable_format={"T": display}))
    assert table["T"][0] == expected and pd.isna(table["T"][1])


@pytest.mark.parametrize("name", ["5.xpt", "8.xpt"])
def test_two_data_sets_in_one_transport_file(write, read, name):
    first = write(DENTAL, name, table_name="GROWTH").read_bytes()
    second = write(DENTAL[:5], name, table_name="DM").read_bytes()
    with pytest.raises(agcm.DataError, match=r"holds 2 data sets \('GROWTH', 'DM'\)"):
        read(first + second[240:], name)


@pytest.mark.parametrize("name", WRITERS)
def test_a_file_cut_short_is_an_error(write, read, name):
    with pytest.raises(agcm.DataError, match=r"cut short|not a readable"):
        read(write(DENTAL, name).read_bytes()[:-250], name)


@pytest.mark.parametrize("name", [*WRITERS, "d.sas7bdat"])
@pytest.mark.parametrize("content", [b"", b"id,y\na,1\n"])
def test_a_file_that_is_not_what_its_name_says(read, name, content):
    with pytest.raises(agcm.DataError, match="not a readable"):
        read(content, name)


def test_spss_missing_values_are_missing(write):
    path = write(pd.DataFrame({"y": [1.0, 999]}), "d.sav", missing_ranges={"y": [999]})
    assert agcm.read_table(path)["y"].isna().tolist() == [False, True]


@pytest.mark.parametrize("version", [114, 117, 118, 119])
def test_stata_files_read_as_in_pandas(tmp_path, version):
    data = pd.DataFrame(
        {
            "id": ["Zoë", "", " b"],
            "small": np.array([1, 2, 3], np.int8),
            "gap": pd.array([1, None, 3], "Int16"),
            "single": np.array([0.1, np.nan, 0.3], np.float32),
            "arm": pd.Categorical(["b", "a", None], ["b", "a", "unused"]),
        }
    )
    data.to_stata(tmp_path / "d.dta", write_index=False, version=version)
    table = agcm.read_table(tmp_path / "d.dta", encoding="latin-1" if version < 118 else None)
    expected = pd.read_stata(tmp_path / "d.dta")
    pd.testing.assert_frame_equal(table.drop(columns="arm"), expected.drop(columns="arm"))
    assert table["arm"].cat.categories.tolist() == ["b", "a"] and table["arm"].cat.ordered
    assert table["arm"].cat.codes.tolist() == expected["arm"].cat.codes.tolist()


@pytest.mark.parametrize(("name", "display"), [("8.xpt", "JDATEYMD."), ("d.dta", "%tbcal")])
def test_an_unknown_format_warns(write, name, display):
    path = write(pd.DataFrame({"T": [1.0 * DAYS]}), name, variable_format={"T": display})
    with pytest.warns(agcm.AGCMWarning, match="'T' is left as its stored numbers"):
        assert agcm.read_table(path)["T"][0] == DAYS


@pytest.mark.parametrize(("text", "encoding"), [("вес", "cp1251"), ("体重", "shift_jis")])
def test_the_encoding_of_a_transport_file_can_be_named(write, read, text, encoding):
    content = write(pd.DataFrame({"ID": ["abcde"], "Y": [1.0]}), "5.xpt").read_bytes()
    content = content.replace(b"abcde", text.encode(encoding).ljust(5))
    assert read(content, "d.xpt", encoding=encoding)["ID"].tolist() == [text]
