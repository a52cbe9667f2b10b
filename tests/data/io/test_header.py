"""The first row is the header, unless it plainly is a title."""

import io

import pandas as pd
import pytest

import agcm
from tests.helpers import load

ARMS = load("dental")[["subject", "group"]].drop_duplicates(ignore_index=True)
TITLES = ["", "Subjects\n", "Subjects,\n,\n", "Subjects, spring\n\n", "Study:,A\nSite:,B\n\n"]


@pytest.mark.parametrize("title", TITLES)
def test_a_table_of_text_keeps_every_row(read, title):
    pd.testing.assert_frame_equal(read(title + ARMS.to_csv(index=False)), ARMS)


def test_a_sheet_of_text_keeps_every_row(read):
    buffer = io.BytesIO()
    ARMS.to_excel(buffer, index=False)
    pd.testing.assert_frame_equal(read(buffer.getvalue()), ARMS)


@pytest.mark.parametrize(
    "text",
    [
        "name,score\nAnn,absent\nBob,3\nCy,4\nDi,absent\n",
        "name,x,y,z\nAnn,ND,BLQ,.\nBob,1,2,a\nCy,3,4,b\n",
        "name,arm\nAnn,low\nBob,high\n12,none\nCy,sham\nDi,top\n",
        "first,last\n\nAnn,Lee\nBob,Ray\n",
        "first,last,\nAnn,Lee,late\nBob,Ray,\nCy,Fox,\n",
        "id,x,y\nG01,ND,BLQ\nG02,1,2\nG03,3,4\n",
        "id\npilot\n2\n3\n",
        ",y\nAnn,3\nBob,4\n",
        "id,8,10\nAnn,3,4\nBob,4,5\n",
        "level,label\nlow,a\nhigh,b\naverage,c\n",
        "name\nAnn\nname\nLee;Ray\nBob\nCy\n",
    ],
)
def test_rows_of_words_below_the_header_are_data(read, text):
    pd.testing.assert_frame_equal(read(text), pd.read_csv(io.StringIO(text)))


@pytest.mark.parametrize(
    "title", ["Growth, spring\n", "Study,Growth\n", "Study:,A\nN:,27\n\n", "# a, b, c, d\n"]
)
@pytest.mark.parametrize("columns", [3, 4])
def test_titles_nearly_as_wide_as_the_table(read, title, columns):
    data = load("dental").iloc[:, :columns]
    pd.testing.assert_frame_equal(read(title + data.to_csv(index=False)), data)


@pytest.mark.parametrize(
    ("text", "line"),
    [
        ("A,B,C\nid,x,y\na,1,2\nb,3,4\n", 2),
        ("a,b,,\nAnn,Lee,x,y\nBob,Ray,u,v\nCy,Fox,s,t\n", 2),
        ("G01,girls\nG02,girls\nG03,boys\n", 1),
    ],
)
def test_a_header_that_could_be_data_warns(read, text, line):
    with pytest.warns(agcm.AGCMWarning, match=f"Line {line} .* is taken for the column names"):
        assert len(read(text)) == 2


@pytest.mark.parametrize(
    ("text", "line"),
    [
        (",Weight\nSubject,Town\nAnn,Oslo\nBob,Oslo\nCy,Bern\n", 2),
        ("Study:,Growth\nN:,27\nId,Arm\nG01,F\nG02,F\nG03,M\n", 3),
        ("# on y, z\nID,8\nG01,21.6\nG02,24.8\nG03,22.8\n", 2),
    ],
)
def test_a_header_that_could_be_a_title_warns(read, text, line):
    with pytest.warns(agcm.AGCMWarning, match=f"and line {line} .* the first could be a title"):
        assert len(read(text)) == text.count("\n") - 1


@pytest.mark.parametrize("title", ["Study,Growth\n", "Study,Growth\nSite,Rome\n"])
def test_a_title_as_wide_as_the_table_warns(read, title):
    data = load("dental")[["group", "distance"]]
    with pytest.warns(agcm.AGCMWarning, match="is taken for the column names"):
        pd.testing.assert_frame_equal(read(title + data.to_csv(index=False)), data)


@pytest.mark.parametrize("title", ["Study,Growth\n", "Study,Growth,\nSite,Rome,\n", "# a, b\n"])
@pytest.mark.parametrize("name", ["group", "girls"])
def test_a_narrower_title_above_plain_names_is_quiet(read, title, name):
    data = ARMS.assign(site="Oslo").rename(columns={"group": name})
    pd.testing.assert_frame_equal(read(title + data.to_csv(index=False)), data)


@pytest.mark.parametrize(
    ("text", "corrected"),
    [
        ("Study,Growth\nname,score\nBob,3\nCy,4\n", "name,score\nBob,3\nCy,4\n"),
        ("name,score\nAnn,absent\nBob,3\nCy,4\n", "name,score\nAnn,NA\nBob,3\nCy,4\n"),
        ("#id,y\nAnn,absent\nBob,3\nCy,4\n", "#id,y\nAnn,NA\nBob,3\nCy,4\n"),
        ("Study,2024,\nName,8,10\nAnn,3,4\nBob,4,5\n", "Name,t8,t10\nAnn,3,4\nBob,4,5\n"),
        ("id,y,\nAnn,absent,ill\nBob,3,ok\nCy,4,late\n", "id,y,note\nAnn,NA,ill\nBob,3,ok\n"),
        (
            "first,last,\nAnn,Lee,late\nBob,Ray,ill\n",
            "first,last,note\nAnn,Lee,late\nBob,Ray,ill\n",
        ),
    ],
)
def test_of_two_possible_headers_the_later_is_taken_with_a_warning(read, text, corrected):
    with pytest.warns(agcm.AGCMWarning, match="Line 2 .* leaves out 1 row above") as caught:
        pd.testing.assert_frame_equal(read(text), pd.read_csv(io.StringIO(text), header=1))
    assert len(caught) == 1
    pd.testing.assert_frame_equal(read(corrected), pd.read_csv(io.StringIO(corrected)))


@pytest.mark.parametrize("names", ["ID,Time,Y", "ID,Time,Y,Z", "ID,Time,Y,Z,W"])
def test_a_table_above_the_table_is_counted(read, names):
    upper = "id,t,y\n" + "".join(f"{name},{t},2.5\n" for name in "abcd" for t in (1, 2))
    lower = "".join(f"e{f',{t}' * names.count(',')}\n" for t in range(12))
    with pytest.warns(agcm.AGCMWarning, match="Line 11 .* leaves out 9 rows .* one table"):
        read(f"{upper}\n{names}\n{lower}")


@pytest.mark.parametrize(
    ("text", "line"),
    [
        ("id,weight,,,\nA,1,2,3,4\nB,2,3,4,5\nC,3,4,5,6\n", 2),
        ("A,1,2\nB,2,3\nC,4,5\n", 1),
        ("A,1,2\nB,2,3\n", 1),
        ("Ann,210,220,230\nBob,21,22,23\nCy,22,23,25\n", 1),
        ("Ann,2,3\nBob,21.5,22.5\nCy,22.5,23.5\n", 1),
        ("Ann,absent,2,3\nBob,20,21,22\nCy,21,22,23\n", 1),
        ("pilot,25,21\nG01,21,22\nG02,22,23\n", 1),
        ("Ann,NA\nBob,21\nCy,22\n", 1),
        ("A,11,12\nB,12.5,13\nC,13,14\n", 1),
        ("Ann;21,5;NA;25\nRobert;22;23;24,5\nCy;24;25;26\n", 1),
    ],
)
def test_a_subject_taken_for_the_header_warns(read, text, line):
    with pytest.warns(agcm.AGCMWarning, match=f"Line {line} .* could be a row of data"):
        read(text)


@pytest.mark.parametrize("title", ["", "Weights\n", "N,27\nYear,2024\n\n"])
@pytest.mark.parametrize(
    "text",
    [
        "name,8,10,12\nAnn,21,20,22\nBob,22,23,25\n",
        "Name,Sex,8,10\nAnn,F,21,20\nBob,M,22,23\n",
        "ID,SEX,8,10\n1,F,21,20\n2,M,22,23\n",
        "rat,1,2,3\nA,2,3,4\nB,3,4,5\n",
        "ID,1,2,3\nP1,2,3,4\nP2,3,4,5\n",
    ],
)
def test_times_as_names_are_quiet(read, title, text):
    pd.testing.assert_frame_equal(read(title + text), pd.read_csv(io.StringIO(text)))


def with_line(data, line, position):
    lines = data.to_csv(index=False).splitlines()
    return "\n".join([*lines[:position], line, *lines[position:]]) + "\n"


DENTAL, WIDE = load("dental"), load("dental_wide")
CURVE = DENTAL[["age", "distance"]]


@pytest.mark.parametrize("title", ["", "Growth\n", "# made by Ann\n\n"])
@pytest.mark.parametrize(
    ("data", "line"),
    [
        *[(DENTAL, line) for line in [",,h,AU", ",,-,-", "-,-,Jahre,Zoll", ",,,mm", "NA,NA,y,mm"]],
        *[(DENTAL, line) for line in ["ID,text,years,mm", ",,0,7", ",,7,0", ",,Day 0,Day 7"]],
        *[(CURVE, line) for line in ["h,AU", "(h),[AU]", "days,g", "min,OD600", "wk,mg/dL", ",mm"]],
        *[(WIDE, line) for line in [",,mm,mm,mm,mm", ",,8,10,12,14", "group,child,8,10,12,14"]],
        (load("chickweight"), ",,days,g"),
    ],
)
def test_a_row_of_units_or_times_under_the_names_is_left_out(read, title, data, line):
    number = title.count("\n") + 2
    with pytest.warns(agcm.AGCMWarning, match=f"Line {number} .* is left out") as caught:
        pd.testing.assert_frame_equal(read(title + with_line(data, line, 1)), data)
    assert len(caught) == 1


def test_joined_files_repeat_their_units(read):
    text = with_line(DENTAL[:8], ",,y,mm", 1) + with_line(DENTAL[8:], ",,y,mm", 1)
    with pytest.warns(agcm.AGCMWarning, match="Line 2 .* is left out"):
        pd.testing.assert_frame_equal(read(text), DENTAL)


def test_a_row_taken_for_units_is_data_at_the_end(read):
    with pytest.warns(agcm.AGCMWarning, match="move it to the end"):
        read(with_line(DENTAL, ",,8,21", 1))
    assert len(read(with_line(DENTAL, ",,8,21", 200))) == 109


@pytest.mark.parametrize(
    ("data", "line"),
    [
        *[(DENTAL, line) for line in [",girls,8,21", "G01,,8,21", "G01,girls,,", "G01,girls,-,-"]],
        (DENTAL, "G01,girls,ND,ND"),
        (WIDE, "girls,,21,22,23,24"),
        (load("bodyweight"), ",1,1,1"),
    ],
)
def test_a_first_row_with_gaps_is_data(read, data, line):
    assert len(read(with_line(data, line, 1))) == len(data) + 1


@pytest.mark.parametrize("data", [DENTAL, CURVE, load("chickweight")])
@pytest.mark.parametrize("line", ["Plate,1,Temp,37", "Plate,A,Run,2", "Plate,1,Run,1", "Plate,1"])
@pytest.mark.filterwarnings("ignore:Line 2 .* is taken for the column names")
def test_settings_above_the_names_are_a_title(read, data, line):
    pd.testing.assert_frame_equal(read(with_line(data, line, 0)), data)


@pytest.mark.parametrize(
    ("text", "line"),
    [
        ("Plate,1,Temp,37\nid,0,7,14\nG01,2,3,4\nG02,3,4,5\n", 2),
        ("Filter,450,600,620\n" + DENTAL.to_csv(index=False), 2),
        ("User,Ann,Lab,Rome\nPlate,1,Temp,37\n" + DENTAL.to_csv(index=False), 3),
        ("id,a,b,c\n,0,7,14\n1,2,3,4\n2,3,4,5\n", 2),
        ("id,a,b,c\nDay,0,7,14\nG01,2,3,4\nG02,3,4,5\n", 2),
        ("id,arm,a,b\nTime (h),,0,7\nG01,x,3,4\nG02,x,4,5\n", 2),
    ],
)
def test_a_row_that_could_hold_the_names_is_named(read, text, line):
    with pytest.warns(agcm.AGCMWarning, match=f"and line {line} .* for data"):
        read(text)


def test_unknown_units_in_every_column_are_named(read):
    with pytest.warns(agcm.AGCMWarning, match=r"Line 2 \('Jahre', 'Zoll'\) .* or units"):
        read(with_line(CURVE, "Jahre,Zoll", 1))


def test_names_that_are_split_over_two_rows_are_refused(read):
    text = with_line(WIDE, ",,8,10,12,14", 1).replace("age8,age10,age12,age14", "distance,,,")
    with pytest.raises(agcm.DataError, match=r"Line 2 \('8', .* does not name every column"):
        read(text)
