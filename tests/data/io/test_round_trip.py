"""Drawn frames, written in each format, come back whole."""

import datetime

import pandas as pd
import pyreadstat
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import agcm

WORDS = ["girls", "boys", "Ann Lee", "Zoë", "G01", "G02", "x, y", 'say "no"']
TEXT = st.sampled_from(WORDS) | st.from_regex(r"[b-m][A-Za-z0-9 _-]{0,4}[p-z]", fullmatch=True)
KINDS = [
    TEXT,
    st.integers(-(10**6), 10**6),
    st.integers(-(10**5), 10**5).map(lambda n: n + 0.25),
    st.integers(0, 99).map("{:03}".format),
    st.dates(datetime.date(1950, 1, 1), datetime.date(2050, 1, 1)).map(pd.Timestamp),
]
NAMES = ["ID", "ARM", "SITE", "Y1", "Y2", "AGE", "NOTE"]


def text_file(**options):
    return lambda data, path: data.to_csv(path, index=False, **options)


WRITERS = {
    "commas.csv": text_file(),
    "semicolons.csv": text_file(sep=";", decimal=",", encoding="cp1252", quoting=1),
    "tabs.txt": text_file(sep="\t", encoding="utf-16", lineterminator="\r\n", quoting=2),
    "d.csv.gz": text_file(encoding="utf-8-sig"),
    "d.csv.zip": text_file(),
    "d.xlsx": lambda data, path: data.to_excel(path, index=False),
    "d.parquet": lambda data, path: data.to_parquet(path),
    "d.dta": pyreadstat.write_dta,
    "d.sav": pyreadstat.write_sav,
    "d.xpt": pyreadstat.write_xport,
}


@st.composite
def frames(draw, kinds, most_columns, most_rows):
    names = draw(st.lists(st.sampled_from(NAMES), min_size=1, max_size=most_columns, unique=True))
    rows, columns = draw(st.integers(1, most_rows)), {}
    for name in names:
        kind = draw(st.sampled_from(kinds))
        columns[name] = draw(st.lists(kind, min_size=rows, max_size=rows))
    data = pd.DataFrame(columns)
    # pyreadstat's writers take every date for nanoseconds.
    return data.astype(dict.fromkeys(data.select_dtypes("datetime"), "datetime64[ns]"))


SHAPES = {
    "mixed": frames(KINDS, 5, 15),
    "all text": frames([TEXT], 5, 15),
    "one column": frames(KINDS, 1, 15),
    "one row": frames(KINDS, 5, 1),
}


@pytest.mark.parametrize("shape", SHAPES)
@settings(max_examples=settings().max_examples // 4)
@given(st.data())
def test_frames_come_back_whole(tmp_path_factory, shape, draws):
    data = draws.draw(SHAPES[shape])
    for name, write in WRITERS.items():
        path = tmp_path_factory.getbasetemp() / name
        write(data, path)
        encoding = {"semicolons.csv": "cp1252"}.get(name)
        table = agcm.read_table(path, encoding=encoding)
        assert table.to_dict("list") == data.to_dict("list"), name
