"""Reading in bulk gives what reading cell by cell gives, or gives up."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from agcm.data.text import UNSTATED
from agcm.errors import held_warnings
from agcm.io import bulk, files
from tests.helpers import ROOT, load, random_study
from tests.io.test_files import SAVED


def agree(content, decimal=None):
    """Whether the bulk reader took the file. If it did, the two readers must agree."""
    with held_warnings() as quick_warnings:
        quick = bulk.read_regular(content, decimal, UNSTATED)
    if quick is not None:
        with held_warnings() as careful_warnings:
            careful = files.read_cells(content, decimal, UNSTATED)
        pd.testing.assert_frame_equal(quick, careful, check_exact=True)
        assert list(map(str, quick_warnings)) == list(map(str, careful_warnings))
    return quick is not None


@pytest.mark.parametrize("path", sorted((ROOT / "data").glob("*.csv")), ids=lambda path: path.stem)
def test_clean_files_are_read_in_bulk(path):
    assert agree(path.read_bytes())


@pytest.mark.parametrize("way", SAVED)
def test_untidy_files_agree(way):
    taken = agree(SAVED[way](load("fev")))
    assert taken or way in ("empty rows", "a repeated header")


@pytest.mark.parametrize(
    "late",
    [
        *["007", "-01", " 01", "1.50", "+1.5", "15e-1", "1234567890123456", "inf", "1e999", "True"],
        *["n.d.", '"1,234"', '"1,5"', "1 000", "NULL", "Nan", " NA ", "４", "2.5", "", "3,4", '"3'],
    ],
)
@pytest.mark.parametrize("usual", ["1.5", "2", "1.234"])
def test_a_surprise_far_down_the_file(monkeypatch, usual, late):
    monkeypatch.setattr(bulk, "_BLOCK_BYTES", 4000)
    agree(("id,y\n" + f"a,{usual}\n" * 1500 + f"b,{late}\nc,3\n").encode())


@pytest.mark.parametrize(
    "line", ["id,x,y", " id ,x,y", ",,", "Total,1,2", "b,1", "b,1,2,3", "note"]
)
def test_an_irregular_line_is_left_to_the_careful_reader(line):
    assert not agree(("id,x,y\n" + "a,1,2\n" * 1500 + line).encode())


def test_a_large_clean_file_is_not_read_cell_by_cell(read, monkeypatch):
    text = random_study(np.random.default_rng(1), n=1000).to_csv(index=False)
    assert agree(text.encode())
    monkeypatch.delattr(files, "read_cells")
    assert read(text).shape == (5000, 7)


KINDS = [
    ["1", "2", "-3", "+4", "0", "10"],
    ["1.5", "2.25", "-0.5", "3", "1e3", "0.1", "1.", ".25"],
    ["1,5", "2,25", "-0,5", "3"],
    ["1.234", "2.000", "950"],
    ["1,234", "2,000", "950"],
    ["a", "b c", "Zoë", 'say "no"', "NA"],
    ["2024-01-15", "2024-02-01"],
    ["13/02/2024", "01/02/2024"],
    [""],
]
ODD = ["", "NA", ".", "nAn", "007", "1.50", " 2", "2 ", "\t", "inf", "1e 5", "1d2", "- 1", "-", "y"]


@st.composite
def texts(draw):
    delimiter, rows = draw(st.sampled_from(",;\t|")), draw(st.integers(1, 6))
    names = draw(st.sampled_from([["id", "x", "y"], ["", "x", "y"], ["id", "8", "10"]]))
    columns = []
    for _ in names:
        kind = draw(st.sampled_from(KINDS))
        early, late = st.sampled_from(kind), st.sampled_from(3 * kind + ODD + KINDS[1] + KINDS[4])
        cells = draw(st.lists(early, min_size=2, max_size=2)) * 110
        columns.append(cells * 5 + draw(st.lists(late, min_size=rows, max_size=rows)))
    always = draw(st.booleans())

    def written(cell):
        needs_quotes = always or delimiter in cell or '"' in cell
        return '"' + cell.replace('"', '""') + '"' if needs_quotes else cell

    lines = (delimiter.join(map(written, row)) for row in [names, *zip(*columns, strict=True)])
    return draw(st.sampled_from(["\n", "\r\n", "\r"])).join(lines)


@given(texts(), st.sampled_from([None, None, ".", ","]), st.sampled_from(["utf-8", "cp1252"]))
def test_the_two_readers_agree(text, decimal, encoding):
    agree(text.encode(encoding), decimal)


@pytest.mark.parametrize("late", ["", " a ", "NA", "007", "é", '"x,y"', "True"])
@pytest.mark.parametrize("usual", [("b", "a"), ("", ""), ("02", "01"), ("2024-02-01", "")])
def test_text_that_repeats_in_some_blocks_only(monkeypatch, usual, late):
    monkeypatch.setattr(bulk, "_BLOCK_BYTES", 2000)
    cells = [*usual * 900, late, *(f"s{i}" for i in range(600)), *usual * 900, late]
    assert agree(("y,label\n" + "".join(f"1,{cell}\n" for cell in cells)).encode())


@pytest.mark.parametrize("twin", [None, 0, 777, 4999])
def test_one_fraction_with_two_spellings_among_many_keeps_a_column_as_text(twin):
    cells = [f"{i}.5" for i in range(5000)] + ([] if twin is None else [f"{twin}.50"])
    content = "\n".join(["id,y", *(f"{cell},1" for cell in cells)]).encode()
    assert agree(content)
    assert (bulk.read_regular(content, None, UNSTATED)["id"].dtype == float) == (twin is None)
