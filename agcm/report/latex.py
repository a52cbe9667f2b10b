"""LaTeX that needs no package, and fits the page of the standard article class."""

import math
import re
import unicodedata
from collections.abc import Sequence

import numpy as np

# In \footnotesize, at 10, 11 and 12 points alike. Widths are in ems.
LINE_WIDTH, COLUMN_GAP, LINES_OF_A_PAGE = 38.5, 0.8, 42
NARROWEST_COLUMN = 3.0

_MATHEMATICS = r"""
    α \alpha β \beta γ \gamma δ \delta ε \varepsilon ϵ \epsilon ζ \zeta η \eta θ \theta ϑ \vartheta
    ι \iota κ \kappa λ \lambda μ \mu ν \nu ξ \xi ο o π \pi ρ \rho σ \sigma ς \varsigma τ \tau
    υ \upsilon φ \varphi ϕ \phi χ \chi ψ \psi ω \omega Γ \Gamma Δ \Delta ∆ \Delta Θ \Theta
    Λ \Lambda Ξ \Xi Π \Pi Σ \Sigma Υ \Upsilon Φ \Phi Ψ \Psi Ω \Omega ≤ \leq ≦ \leq ⩽ \leq ≥ \geq
    ≧ \geq ⩾ \geq ≠ \neq ≈ \approx ∼ \sim ≡ \equiv ≪ \ll ≫ \gg − - ∓ \mp ⋅ \cdot ∙ \cdot ∗ \ast
    ∞ \infty √ \surd ∑ \Sigma ∂ \partial ∈ \in ∅ \emptyset ⊗ \otimes ↔ \leftrightarrow
    ⇒ \Rightarrow ′ {}' ″ {}'' ℓ \ell
""".split()  # noqa: SIM905
_COMMANDS = {
    **{character: f"\\{character}" for character in "&%$#_{}"},
    "\\": r"\textbackslash{}", "^": r"\^{}", "~": r"\textasciitilde{}", "|": r"\textbar{}",
    "<": r"\textless{}", ">": r"\textgreater{}", "`": r"\textasciigrave{}",
    **dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧ", "ABEZHIKMNOPTX", strict=True)),
    **{
        character: f"\\ensuremath{{{command}}}"
        for character, command in zip(_MATHEMATICS[::2], _MATHEMATICS[1::2], strict=True)
    },
}  # fmt: skip
_SCRIPTS = {"<super>": r"\textsuperscript", "<sub>": r"\textsubscript"}


def _character(character: str) -> str:
    """Forms such as ₂, ⅓, Ⅳ and a thin space are spelt with their plain equivalents."""
    plain = unicodedata.normalize("NFKC", character).replace("⁄", "/")
    if character in _COMMANDS or any(map(unicodedata.combining, plain)):
        return _COMMANDS.get(character, character)
    text = "".join(_COMMANDS.get(part, part) for part in plain)
    form = unicodedata.decomposition(character).partition(" ")[0]
    if form == "<fraction>":  # or 1½ would read 11/2
        return rf"\ensuremath{{\frac{{{text.replace('/', '}{')}}}}}"
    return f"{_SCRIPTS[form]}{{{text}}}" if form in _SCRIPTS else text


def _width(text: str) -> float:
    """A generous estimate, for Computer Modern."""
    return sum(
        0.3 if c in " .,:;'[]|il" else 0.4 if c in "-()fjrst" else 0.5 if c.isdigit()
        else 1.0 if c in "MWm%" or not c.isascii() else 0.56 if c.islower() and c != "w" else 0.8
        for c in text
    )  # fmt: skip


def escape(text: str, room: float = 25) -> str:
    """A word that is wider than ``room`` may break after : or _, or failing that anywhere."""
    words = []
    for word in unicodedata.normalize("NFC", text).split(" "):
        parts = re.split("(?<=[:_])", word) if _width(word) > room else [word]
        pieces = [piece for part in parts for piece in (part if _width(part) > room else [part])]
        words.append(r"\allowbreak{}".join("".join(map(_character, piece)) for piece in pieces))
    text = re.sub("-(?=-)", "-{}", " ".join(words))
    # A preceding \\ would read a leading [ or * as its option.
    return "{}" + text if text.startswith(("[", "*")) else text


def _column_widths(rows: list[list[str]], first_number: int) -> list[float]:
    """Narrow the widest columns until the table fits, but never enough to break a number."""
    columns = list(zip(*rows, strict=True))
    natural = np.array([max(map(_width, column)) for column in columns])
    least = np.full(len(columns), NARROWEST_COLUMN)
    for j in range(first_number, len(columns)):
        least[j] = max(least[j], *map(_width, " ".join(columns[j][1:]).split(" ")))
    for most in np.arange(LINE_WIDTH, 0, -0.1):
        widths = np.minimum(natural, np.maximum(least, most))
        if widths.sum() + COLUMN_GAP * len(columns) <= LINE_WIDTH:
            break
    return list(widths)


def _cell(text: str, width: float, side: str) -> str:
    if _width(text) <= width:
        return escape(text, width)
    ragged = r"\raggedright" if side == "left" else r"\raggedleft"
    return rf"\parbox[t]{{{width:.1f}em}}{{{ragged} {escape(text, width)}\strut}}"


def _height(text: str, width: float) -> int:
    """The number of lines, allowing for wrapped lines being only partly full."""
    return 1 if _width(text) <= width else math.ceil(1.3 * _width(text) / width)


def tabulars(rows: list[list[str]], alignment: list[str], has_header: bool) -> list[str]:
    """One tabular for each page that the table needs, with the header repeated."""
    widths = _column_widths(rows, alignment.count("left") if has_header else len(alignment))
    lines = [" & ".join(map(_cell, row, widths, alignment)) + r" \\" for row in rows]
    top = [rf"\begin{{tabular}}{{{''.join(side[0] for side in alignment)}}}", r"\hline"]
    if has_header:
        top += [lines[0], r"\hline"]
    heights = [max(map(_height, row, widths)) for row in rows]
    room, used = LINES_OF_A_PAGE - heights[0], 0
    pages: list[list[str]] = [[]]
    for line, height in zip(lines[has_header:], heights[has_header:], strict=True):
        if used and used + height > room:
            pages, used = [*pages, []], 0
        pages[-1].append(line)
        used += height
    return ["\n ".join([*top, *page, r"\hline"]) + "\n\\end{tabular}" for page in pages]


def fragment(title: str, lead: Sequence[str], tables: list[str], notes: list[str]) -> str:
    size = rf"\footnotesize\setlength{{\tabcolsep}}{{{COLUMN_GAP / 2}em}}"
    opening = [rf"{{\raggedright {escape(text)}\par}}" for text in lead]
    body = "\n\n\\medskip\n".join([f"\\textbf{{{escape(title)}}}\\par{size}", *opening, *tables])
    paragraphs = "\n\n".join(map(escape, notes))
    return (
        f"\\begin{{center}}\n{body}\n\\end{{center}}\n\n"
        f"\\begin{{flushleft}}\\footnotesize\n{paragraphs}\n\\end{{flushleft}}"
    )
