"""Every message that names a call is provoked, and its advice is taken."""

import ast
import re

import pytest

from tests.advice import of_classes, of_curves, of_data, of_fits, of_models, of_questions
from tests.helpers import ROOT

CASES = [*of_data.CASES, *of_models.CASES, *of_fits.CASES, *of_questions.CASES]
CASES += [*of_classes.CASES, *of_curves.CASES]
# Text that looks like such a message, and is a label, a cause, or the command's help.
NO_ADVICE = (
    "The number of settings in covariates=",
    "nugget=True",
    "so it has no blocks X and Z",
    "sd ratio(",
    "log sd slope(",
    "left out (missing='drop-subjects')",
    "has only one value, so it changes nothing",
    "was chosen because cov_type=",
    "Example: agcm",
    "or with time in it, the whole mean",
    "or by group: ",
    "style=",
    "for a natural spline s",
)

KINDS = re.compile(r"warn|\w+Error|AGCMWarning")
CALL = re.compile(r"\w[=(]|~|\w \| \w|\b(agcm|AGCM|res)\.\w|\w:\w")
EXAMPLE = re.compile(rf"(as in|such as) \S*({CALL.pattern}| ~)")
PROSE = re.compile(r"[a-z]{2,},? [a-z]{2,}|^\w+='?\w+'?$")


def texts(node):
    """The strings under a node, with … for each value that is filled in."""
    match node:
        case ast.Expr(ast.Constant()) | ast.FunctionDef("__repr__"):
            return
        case ast.Constant(str(text)):
            yield node.lineno, text
        case ast.JoinedStr(parts):
            yield (
                node.lineno,
                "".join(p.value if isinstance(p, ast.Constant) else "…" for p in parts),
            )
        case _:
            for child in ast.iter_child_nodes(node):
                yield from texts(child)


def advice_in(node):
    """For each text that names a call: its line, and the pieces that its message must hold."""
    match node:
        case ast.Call(ast.Name(kind), [cause, *advice]) if KINDS.fullmatch(kind):
            causes = [text for _, text in texts(cause)]
            known = causes if isinstance(cause, ast.Constant | ast.JoinedStr) else []
            found = [each for part in advice[:1] for each in texts(part) if CALL.search(each[1])]
            yield from ((line, [*known, text]) for line, text in found)
            if not found and any(EXAMPLE.search(text) for text in known):
                yield node.lineno, known
        case ast.Constant() | ast.JoinedStr():
            for line, text in texts(node):
                if CALL.search(text) and PROSE.search(text):
                    yield line, [text]
        case ast.Expr(ast.Constant()) | ast.FunctionDef("__repr__"):
            return
        case _:
            for child in ast.iter_child_nodes(node):
                yield from advice_in(child)


def advice_in_source():
    return {
        (f"{path.relative_to(ROOT)}:{line}", "…".join(pieces))
        for path in (ROOT / "agcm").rglob("*.py")
        for line, pieces in advice_in(ast.parse(path.read_text(encoding="utf-8")))
    }


def is_in(template, message):
    position = 0
    for piece in template.split("…"):
        position = message.find(piece.strip(), position)
        if position < 0:
            return False
    return True


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.complaint)
def test_the_advice_runs_and_cures_the_complaint(case):
    case.check()


def test_every_message_that_names_a_call_has_a_case():
    messages = [case.message() for case in CASES]
    lacking = sorted(
        (place, text)
        for place, text in advice_in_source()
        if not any(is_in(text, message) for message in messages)
    )
    assert [each for each in lacking if not any(text in each[1] for text in NO_ADVICE)] == []
    assert [text for text in NO_ADVICE if not any(text in each[1] for each in lacking)] == []
