"""gzip, zip and Parquet."""

import gzip
import io
import sys
import tracemalloc
import zipfile

import pandas as pd
import pyarrow.parquet
import pytest

import agcm
from agcm.data.io import archives
from tests.helpers import load

DENTAL = load("dental")


def saved(kind):
    buffer = io.BytesIO()
    write = {"csv": "to_csv", "xlsx": "to_excel", "dta": "to_stata", "parquet": "to_parquet"}[kind]
    getattr(DENTAL, write)(buffer, **{"write_index" if kind == "dta" else "index": False})
    return buffer.getvalue()


def zipped(members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


@pytest.mark.parametrize("kind", ["csv", "xlsx", "dta", "parquet"])
def test_every_format_is_read_bare_or_packed_whatever_its_name(read, kind):
    content = saved(kind)
    litter = {"study/": b"", "__MACOSX/study/._d": b"x", "study/.DS_Store": b"x"}
    for name, packed in {
        "download": content,
        f"d.{kind}.gz": gzip.compress(content),
        "d.zip": zipped({f"study/d.{kind}": content} | litter),
    }.items():
        pd.testing.assert_frame_equal(read(packed, name), DENTAL, check_dtype=False)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("d.zip", zipped({"a.csv": "", "b.csv": ""}), "several files: 'a.csv', 'b.csv'"),
        ("d.zip", zipped({}), "holds no file"),
        ("d.zip", zipped({"d.gz": gzip.compress(b"")}), "another archive"),
        ("d.zip", zipped({"d.csv": saved("csv")})[:-40], "not a readable zip"),
        ("d.ods", zipped({"mimetype": "", "content.xml": ""}), "OpenDocument"),
        ("d.gz", gzip.compress(saved("csv"))[:-40], "not a readable gzip"),
        ("d.xlsx", saved("xlsx")[:-40], "not a readable xlsx"),
        ("d.parquet", saved("parquet")[:-40], "not a readable Parquet"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_containers_that_cannot_be_read_say_why(read, name, content, message):
    with pytest.raises(agcm.DataError, match=message):
        read(content, name)


def test_the_unpacked_size_is_limited(read, monkeypatch):
    monkeypatch.setattr(archives, "UNPACKED_BYTES", 1000)
    for content in (gzip.compress(saved("csv")), zipped({"d.csv": saved("csv")}), saved("xlsx")):
        with pytest.raises(agcm.DataError, match="more than the limit of 1,000 bytes"):
            read(content)


def test_without_the_parquet_reader_the_extra_is_named(read, monkeypatch):
    content = saved("parquet")
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    with pytest.raises(agcm.DataError, match="pyarrow, which is agcm's 'parquet' extra"):
        read(content)


def test_keywords_for_a_file_with_types_of_its_own(read):
    content = pd.DataFrame({"id": ["007"], "t": ["01/02/2024"]}).to_parquet()
    assert read(content, dayfirst=True).iloc[0].tolist() == ["007", pd.Timestamp("2024-02-01")]
    for name, value in {"decimal": ",", "dayfirst": True, "yearfirst": True, "sheet": "a"}.items():
        with pytest.warns(agcm.AGCMWarning, match=f"{name}={value!r} has no effect"):
            read(saved("parquet"), **{name: value})
    with pytest.warns(agcm.AGCMWarning, match="encoding='utf-8' has no effect"):
        read(saved("xlsx"), encoding="utf-8")


@pytest.mark.parametrize(
    ("first", "kind"), [(2**60, "int64"), (-(2**60), "int64"), (2**63, "uint64")]
)
def test_long_integer_ids_stay_apart_beside_a_null(read, first, kind):
    ids, buffer = [*range(first, first + 27), None], io.BytesIO()
    columns = {"id": pyarrow.array(ids, kind), "visit": [*range(27), None]}
    pyarrow.parquet.write_table(pyarrow.table(columns), buffer)
    table = read(buffer.getvalue())
    assert table["id"].tolist() == [*ids[:-1], pd.NA]
    assert table["visit"].dtype == float


@pytest.mark.parametrize("empty", [b"," * 99 + b"\n", b",\n", b"\n", b","], ids=range(4))
def test_empty_cells_cost_memory_in_proportion(read, empty):
    content = saved("csv") + empty * (500_000 // len(empty))
    tracemalloc.start()
    try:
        table = read(gzip.compress(content))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    pd.testing.assert_frame_equal(table, DENTAL)
    assert peak < 50 * len(content)


def test_a_vast_and_nearly_empty_table_is_refused(read):
    with pytest.raises(agcm.DataError, match="5,000 columns but is nearly empty"):
        read(",".join(f"y{j}" for j in range(5000)) + "\n" + "a,1\n" * 5000)
