import subprocess
import sys

import pytest

from agcm.cli import main
from tests.helpers import dental_model, load

DENTAL = ["data/dental.csv", "distance ~ group", "--time", "age"]


def test_prints_the_summary():
    command = [sys.executable, "-m", "agcm", *DENTAL, "--degree", "girls=1,boys=3"]
    printed = subprocess.run(command, capture_output=True, text=True, check=True)
    assert printed.stdout == f"{dental_model(degree={'girls': 1, 'boys': 3}).fit().summary()}\n"
    assert printed.stderr == ""


def test_prints_the_aic_table(capsys):
    assert main([*DENTAL, "--aic-table"]) == 0
    assert capsys.readouterr().out.splitlines()[2].split()[:5] == [
        "1",
        "1",
        "4",
        "530.4131",
        "90.4011",
    ]


def test_reads_a_spreadsheets_csv_and_passes_options_on(tmp_path, capsys):
    load("dental").rename(columns=str.title).to_csv(
        tmp_path / "d.csv", sep=";", decimal=",", index=False
    )
    assert (
        main(
            [
                str(tmp_path / "d.csv"),
                *DENTAL[1:],
                "--degree",
                "saturated",
                "--method",
                "ml",
                "--cov-struct",
                "cs",
            ]
        )
        == 0
    )
    expected = dental_model(degree="saturated").fit("ml", cov_struct="cs").summary()
    # The formula for R has the columns as the file spells them.
    text = str(expected).replace("distance ~ group * factor(age)", "Distance ~ Group * factor(Age)")
    assert capsys.readouterr().out == f"{text}\n"


def test_warnings_go_to_standard_error(capsys):
    assert main(["data/orange.csv", "circumference ~ 1", "--subject", "Tree", "--time", "age"]) == 0
    assert capsys.readouterr().err.startswith("agcm: warning: Using cov_struct='random_slope'")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["nowhere.csv", "y ~ g"], "Cannot open"),
        (DENTAL[:2], "no column 'time'"),
        ([*DENTAL, "--degree", "two"], "whole number"),
        ([*DENTAL, "--degree", "girls=1,3"], "girls=1,boys=3"),
        ([*DENTAL, "--method", "reml", "--aic-table"], "Leave out --method"),
        ([*DENTAL, "--cov-struct", "ar"], "Did you mean 'ar1'"),
    ],
)
def test_a_mistake_gets_one_message_and_status_2(capsys, arguments, message):
    assert main(arguments) == 2
    out, err = capsys.readouterr()
    assert out == "" and err.count("\n") == 1 and message in err


def test_a_missing_column_is_answered_with_the_flag_to_type(capsys):
    assert main(["data/dental.csv", "distance ~ group"]) == 2
    assert "Name the right one with --time." in capsys.readouterr().err


def test_the_encoding_can_be_named(tmp_path, capsys):
    data = load("dental").assign(note="女子、")
    data.to_csv(tmp_path / "d.csv", index=False, encoding="shift_jis")
    command = [str(tmp_path / "d.csv"), *DENTAL[1:]]
    assert main(command) == 2
    assert "--encoding 'shift_jis'" in capsys.readouterr().err
    assert main([*command, "--encoding", "shift_jis"]) == 0
    assert "girls" in capsys.readouterr().out


def test_a_warning_is_printed_before_the_error_that_it_may_explain(tmp_path, capsys):
    (tmp_path / "a.csv").write_bytes("subject,größe,time\n1,2,3\n1,2,4\n".encode("cp1252"))
    assert main([str(tmp_path / "a.csv"), "y ~ 1"]) == 2
    assert [line.split(":")[1] for line in capsys.readouterr().err.splitlines()] == [
        " warning",
        " error",
    ]
