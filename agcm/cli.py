"""The command line: fit a model to a file and print the summary."""

import argparse
import io
import os
import re
import sys
import warnings
from collections.abc import Sequence
from typing import Any, get_args

from agcm import __version__
from agcm.data.io.files import read_table
from agcm.engine.estimation.estimate import CovStruct, Method
from agcm.errors import AGCMError, AGCMWarning, ModelError, outcome
from agcm.model import AGCM
from agcm.support.wording import printable, show

_FILE_OPTIONS = ("decimal", "dayfirst", "yearfirst", "sheet", "encoding")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="agcm",
        description="Fit an additive growth curve model to long data, and print its summary.",
        epilog='Example: agcm dental.csv "distance ~ group" --time age --degree girls=1,boys=3',
    )
    add = parser.add_argument
    add("file", metavar="FILE", help="text, xlsx, SAS, Stata, SPSS or Parquet, in long form")
    add(
        "formula",
        metavar="FORMULA",
        help='such as "y ~ group + baseline", or with time in it, the whole mean',
    )
    add("--subject", metavar="COL", help="the column of subjects (default: subject)")
    add("--time", metavar="COL", help="the column of times (default: time)")
    add("--degree", help="2, smooth, saturated, or by group: girls=1,boys=3 (default: 1)")
    add("--curve", help="a nonlinear one instead: logistic, or by group: F=logistic,P=gompertz")
    add("--method", metavar="M", default="auto", help=", ".join(get_args(Method)))
    add("--cov-struct", metavar="S", default="auto", help=", ".join(get_args(CovStruct)))
    add("--aic-table", action="store_true", help="rank degrees 1 to 3, or three curves, instead")
    add("--classes", metavar="K", help="fit K latent classes instead; or 1-4 for their table")
    add(
        "--table",
        action="store_true",
        help="print a report's table of means and differences instead",
    )
    add(
        "--reference",
        metavar="GROUP",
        help="the group that the table subtracts (default: the first)",
    )
    add("--margins", help="the table's means: subjects (default), equal (LS means) or observed")
    add("--decimal", metavar="MARK", help="the file's decimal mark, . or , where it is ambiguous")
    either = argparse.BooleanOptionalAction
    add("--dayfirst", action=either, help="whether 01/02/2024 in the file is the first of February")
    add("--yearfirst", action=either, help="whether 24-01-15 in the file is in 2024")
    add("--sheet", metavar="NAME", help="the sheet to read, where a workbook has several")
    add("--encoding", metavar="NAME", help="the encoding of the file's text, such as shift_jis")
    add("--version", action="version", version=f"agcm {__version__}")
    return parser


def _by_group(flag: str, text: str) -> Any:
    def one(value: str) -> int | str:
        return int(value) if value.strip().isdecimal() else value.strip()

    sign = r"=(?![^()]*\))"  # not that of sitar(df=5)
    if not re.search(sign, text):
        return one(text)
    pairs = [re.split(sign, item) for item in text.split(",")]
    degrees = {"=".join(group).strip(): one(value) for *group, value in pairs}
    if "" in degrees or len(degrees) < len(pairs):
        raise ModelError(
            f"Cannot read --{flag} {show(text)}.", "Name each group once, as in girls=1,boys=3."
        )
    return degrees


def _run(arguments: argparse.Namespace) -> str:
    options = {"subject": arguments.subject, "time": arguments.time}
    for flag in ("degree", "curve"):
        if (text := getattr(arguments, flag)) is not None:
            options[flag] = _by_group(flag, text)
    given = {name: value for name, value in options.items() if value is not None}
    reading = {name: getattr(arguments, name) for name in _FILE_OPTIONS}
    model = AGCM.from_formula(arguments.formula, read_table(arguments.file, **reading), **given)
    asked = {
        name: value for name in ("reference", "margins") if (value := getattr(arguments, name))
    }
    if (asked and not arguments.table) or (arguments.table and arguments.aic_table):
        raise ModelError("--reference and --margins go with --table, and --aic-table does not.")
    if arguments.classes is not None:
        return _classes(model, arguments)
    if not arguments.aic_table:
        res = model.fit(arguments.method, cov_struct=arguments.cov_struct)
        return (res.table(**asked) if arguments.table else res.summary()).as_text()
    if arguments.method != "auto":
        raise ModelError(
            "--aic-table chooses its own method, two-stage or ML.", "Leave out --method."
        )
    table = model.aic_table(cov_struct=arguments.cov_struct)
    return printable(table.to_string(float_format="{:.4f}".format, sparsify=False))


def _classes(model: AGCM, arguments: argparse.Namespace) -> str:
    if arguments.table or arguments.aic_table or arguments.method not in ("auto", "ml"):
        raise ModelError("--classes fits by ML, and does not go with --table or --aic-table.")
    if not (found := re.fullmatch(r"(\d{1,3})(?:-(\d{1,3}))?", arguments.classes)):
        raise ModelError(f"Cannot read --classes {show(arguments.classes)}.", "Give 3, or 1-4.")
    if not found[2]:
        return model.fit_classes(int(found[1]), cov_struct=arguments.cov_struct).summary().as_text()
    numbers = range(int(found[1]), int(found[2]) + 1)
    table = model.class_table(numbers, cov_struct=arguments.cov_struct)
    return printable(table.to_string(float_format="{:.3f}".format, na_rep=""))


def _with_flags(message: str) -> str:
    """A message with the flags to type in place of read_table's keywords."""
    keyword = rf"({'|'.join(_FILE_OPTIONS)})=(True|False|'[^']*')"
    message = re.sub(rf"agcm\.read_table\(path, ({keyword})\)", r"\1", message)

    def flag(match: re.Match[str]) -> str:
        name, value = match.groups()
        return {"True": f"--{name}", "False": f"--no-{name}"}.get(value, f"--{name} {value}")

    return re.sub(keyword, flag, message)


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    with warnings.catch_warnings(record=True) as cautions:
        warnings.simplefilter("always", AGCMWarning)
        output = outcome(_run, arguments)
    for message in dict.fromkeys(str(caution.message) for caution in cautions):
        print(f"agcm: warning: {_with_flags(message)}", file=sys.stderr)
    if isinstance(output, AGCMError):
        message = re.sub(r"\b(subject|time)=\.\.\.", r"--\1.", str(output))
        print(f"agcm: error: {_with_flags(message)}", file=sys.stderr)
        return 2
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        print(output, flush=True)
    except BrokenPipeError:  # as under `| head`; Python would complain again when it exits
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return 0
