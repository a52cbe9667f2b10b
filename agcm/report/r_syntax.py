"""A patsy formula as R would write it, decided from its syntax tree and never from its text."""

import ast

from agcm.formula.syntax import is_call


def in_r_syntax(formula: str) -> str:
    """With ``factor(x)`` for ``C(x)``, ``^`` for ``**`` and ``log`` for ``np.log``.

    The user's spacing, column names and quoted text stay as they are.
    """
    # Python has no binary : and no line breaks. Substitutes of one character keep the positions.
    as_python = formula.replace(":", "@").replace("\n", " ")
    try:
        tree = ast.parse(f"({as_python})", mode="eval")
    except (SyntaxError, ValueError, RecursionError):
        # It has a ~, or a column's name that is not Python, so translate the parts one by one.
        for operator in "~+:*":
            if operator in formula:
                return operator.join(map(in_r_syntax, formula.split(operator)))
        return formula
    code = f"({formula})".encode()  # the tree's positions count bytes
    edits = [edit for node in ast.walk(tree) if (edit := _edit(node, code))]
    for start, replaced, replacement in sorted(edits, reverse=True):
        code = code[:start] + replacement + code[start + len(replaced) :]
    return code.decode()[1:-1]


def _edit(node: ast.AST, code: bytes) -> tuple[int, bytes, bytes] | None:
    """Where R spells this node differently: the position, Python's spelling, and R's."""
    match node:
        case ast.BinOp(op=ast.Pow(), left=left):
            return code.index(b"**", left.end_col_offset), b"**", b"^"
        case ast.Attribute(value=ast.Name(id="np"), col_offset=start):
            return start, code[start : code.index(b".", start) + 1], b""
        case ast.Call(args=[column], keywords=[], col_offset=start) if is_call(node, "C"):
            if not any(isinstance(part, ast.Call) for part in ast.walk(column)):
                return start, b"C", b"factor"
    return None
