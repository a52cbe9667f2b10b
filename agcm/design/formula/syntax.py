"""What the code of a term does, read from its syntax tree and never from its text."""

import ast

_NUMERIC_FUNCTIONS = frozenset(
    [
        "abs",
        "bs",
        "cc",
        "center",
        "cr",
        "ns",
        "poly",
        "pow",
        "r_round",
        "r_scale",
        "scale",
        "standardize",
        "te",
    ]
)
_NUMERIC_METHODS = frozenset(
    ["abs", "between", "clip", "isin", "max", "mean", "median", "min", "pow", "round", "std"]
)


def names_in_arithmetic(code: ast.AST) -> set[str]:
    """The names that the code uses as numbers: operands and numerical functions' arguments.

    ``dose`` is a number in ``np.log(dose)`` and in ``dose > 2``, but not in ``dose == "high"``.
    This matters only for a column with value labels, which can be read as numbers or as text.
    """
    names: set[str] = set()
    for node in ast.walk(code):
        operands = _operands(node)
        if not any(map(_is_text, operands)):
            names.update(operand.id for operand in operands if isinstance(operand, ast.Name))
    return names


def _operands(node: ast.AST) -> list[ast.expr]:
    match node:
        case ast.BinOp(left=left, right=right):
            return [left, right]
        case ast.UnaryOp(operand=operand):
            return [operand]
        case ast.Compare(left=left, comparators=others):
            return [left, *others]
        case ast.Call(func=ast.Name(id=name), args=arguments) if name in _NUMERIC_FUNCTIONS:
            return arguments
        case ast.Call(func=ast.Attribute(value=ast.Name(id="np")), args=arguments):
            return arguments
        case ast.Call(func=ast.Attribute(value=ast.Name() as owner, attr=name), args=arguments):
            if name in _NUMERIC_METHODS:
                return [owner, *arguments]
            if name == "astype" and any(map(_is_number_type, arguments)):
                return [owner]
    return []


def _is_text(node: ast.expr) -> bool:
    if isinstance(node, ast.List | ast.Tuple | ast.Set):
        return any(map(_is_text, node.elts))
    if isinstance(node, ast.BinOp):
        return _is_text(node.left) or _is_text(node.right)
    return isinstance(node, ast.Constant) and isinstance(node.value, str)


def _is_number_type(node: ast.expr) -> bool:
    """As in ``float``, ``"int64"`` or ``np.float32``."""
    match node:
        case ast.Name(id=name) | ast.Attribute(attr=name) | ast.Constant(value=str(name)):
            return name.lower().startswith(("int", "uint", "float"))
    return False


def compares_with_text(code: ast.AST) -> bool:
    """As in ``visit == "Week 4"``, either way round, or ``visit.isin(("Week 4", "Week 8"))``."""
    return any(_is_text(operand) for node in ast.walk(code) for operand in _compared(node))


def _compared(node: ast.AST) -> list[ast.expr]:
    match node:
        case ast.Compare(left=left, ops=[ast.Eq() | ast.NotEq()], comparators=[right]):
            return [left, right]
        case ast.Call(func=ast.Attribute(attr="isin" | "eq" | "ne"), args=args, keywords=keywords):
            return [*args, *(keyword.value for keyword in keywords)]
    return []


def is_call(node: ast.AST, function: str) -> bool:
    return isinstance(node, ast.Call) and getattr(node.func, "id", None) == function


def uses_operator(code: ast.AST, operator: type[ast.operator]) -> bool:
    return any(isinstance(node, operator) for node in ast.walk(code))
