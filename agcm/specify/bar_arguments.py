"""lme4's bars as the arguments ``subject``, ``random``, ``cluster`` and ``cluster_random``."""

from dataclasses import replace

import numpy as np

from agcm.data.keys import read_subjects
from agcm.data.table import Table, name_rows
from agcm.errors import DataError, ModelError
from agcm.formula.bars import Bar
from agcm.formula.factors import logical_columns
from agcm.formula.parsing import Formula, parse_formula, parse_right_side
from agcm.linalg import Array
from agcm.specify.options import Options
from agcm.wording import listing, show

Level = tuple[str, ...]
SET_BY_BARS = (
    "random",
    "cluster",
    "cluster_random",
    "degree",
    "profile",
    "covariate_degree",
    "curve",
)


def without_logical_bars(formula: Formula, table: Table) -> Formula:
    """Between two columns of True and False, ``(a | b)`` is a logical or."""
    columns = logical_columns(table, [name for bar in formula.bars for name in bar[:2]])
    logical = [bar for bar in formula.bars if bar.units in columns and not bar.independent]
    logical = [
        bar for bar in logical if bar.terms in columns or any(c in bar.terms for c in "<>=|&")
    ]
    if not logical:
        return formula
    return replace(parse_formula(formula.text, logical), keywords=formula.keywords)


def with_bars(options: Options, bars: tuple[Bar, ...], table: Table) -> Options:
    for name in SET_BY_BARS:
        if getattr(options, name) is not None:
            raise ModelError(
                f"The formula has {bars[0]}, so it is the whole model, and {name}= does not apply.",
                f"Leave out {name}=, or the bars.",
            )
    subject = options.subject
    blocks: dict[Level, list[str]] = {}
    for bar in bars:
        for level in bar.levels:
            blocks.setdefault(level, []).extend(_blocks(bar))
    codes = {level: read_subjects(table, list(level)).codes for level in blocks}
    innermost = max(blocks, key=lambda level: (codes[level].max(), len(level)))
    if subject is None:
        subject = list(innermost) if len(innermost) > 1 else innermost[0]
    subjects = read_subjects(table, subject if isinstance(subject, list) else [subject]).codes
    for level in blocks:
        _check_nested(subjects, codes[level], level, table)
    of_subjects = [level for level in blocks if not _straddling(codes[level], subjects).any()]
    outer = [level for level in blocks if level not in of_subjects]
    if len(outer) > 1 or any(len(level) > 1 for level in outer):
        raise ModelError(
            f"The bars have the clusters {listing([':'.join(level) for level in outer])} round the "
            "subjects, and agcm takes one level of clusters, named by one column.",
            "Make the outer levels fixed terms, and give the clusters a column.",
        )
    random = [block for level in of_subjects for block in blocks[level]]
    options = replace(options, subject=subject, random=_as_argument(random))
    if not outer:
        return options
    return replace(options, cluster=outer[0][0], cluster_random=_as_argument(blocks[outer[0]]))


def _blocks(bar: Bar) -> list[str]:
    if not bar.independent:
        return [bar.terms]
    terms, has_constant = parse_right_side(bar.terms)
    slopes = [f"0 + {':'.join(term)}" for term in terms]
    return ["1", *slopes] if has_constant else slopes


def _as_argument(blocks: list[str]) -> str | list[str] | None:
    return blocks if len(blocks) > 1 else next(iter(blocks), None)


def _straddling(inner: Array, outer: Array) -> Array:
    """The rows of the inner units that lie in more than one outer unit."""
    known = (inner >= 0) & (outer >= 0)
    units, counts = np.unique(
        np.unique([inner[known], outer[known]], axis=1)[0], return_counts=True
    )
    return known & np.isin(inner, units[counts > 1])


def _check_nested(subjects: Array, units: Array, level: Level, table: Table) -> None:
    crossing = _straddling(subjects, units)
    if crossing.any():
        rows = np.flatnonzero(crossing & (subjects == subjects[crossing][0]))
        rows = rows[np.sort(np.unique(units[rows], return_index=True)[1])]
        where = name_rows(table.frame.index, rows)
        raise DataError(
            f"{show(':'.join(level))} differs within one subject, in {where}. agcm has no crossed "
            "random effects, and none for units inside a subject.",
            "If IDs restart in each cluster, nest them, as in (1 | site/id).",
        )
