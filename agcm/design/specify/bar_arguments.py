"""lme4's bars as the arguments for subjects, clusters, their random effects and replicates."""

from collections.abc import Collection, Hashable, Iterable, Sequence
from dataclasses import replace
from itertools import combinations, pairwise

import numpy as np

from agcm.data.keys import read_subjects
from agcm.data.labels import first_of_each_label, keys_with_several
from agcm.data.table import Table, name_rows
from agcm.design.formula.bars import Bar
from agcm.design.formula.factors import is_condition
from agcm.design.formula.parsing import Formula, parse_formula, parse_right_side
from agcm.design.specify.options import Options
from agcm.errors import DataError, ModelError, warn
from agcm.support.arguments import parts_of
from agcm.support.linalg import Array
from agcm.support.wording import show

# The columns that identify the units of one level.
Columns = tuple[str, ...]
SET_BY_BARS = (
    "curve",
    "random",
    "cluster",
    "cluster_random",
    "degree",
    "profile",
    "covariate_degree",
)


def without_logical_bars(formula: Formula, table: Table) -> Formula:
    """``(a | b)`` is a logical or if b is a column of True and False, and a is too, or a test."""
    logical = [
        bar
        for bar in formula.bars
        if not bar.independent and is_condition(bar.units, table) and is_condition(bar.terms, table)
    ]
    if not logical:
        return formula
    return replace(parse_formula(formula.text, logical), keywords=formula.keywords)


def with_bars(options: Options, bars: tuple[Bar, ...], table: Table) -> Options:
    """Unless they are named, the subjects are the most numerous units, leaving time aside.

    An intercept for each subject and time means replicates. All other levels must hold whole
    subjects, and become ``cluster``, outermost first.
    """
    for name in SET_BY_BARS:
        if getattr(options, name) is not None:
            raise ModelError(
                f"The formula has {bars[0]}, so it is the whole model, and {name}= does not apply.",
                f"Leave out {name}=, or the bars.",
            )
    blocks: dict[Columns, list[str]] = {}
    for bar in bars:
        for level in bar.levels:
            blocks.setdefault(level, []).extend(_blocks(bar))
    timeless = {level: _without_time(level, blocks, options, table) or level for level in blocks}
    subject = options.subject
    if subject is None:
        innermost = max(timeless.values(), key=lambda key: (_codes(table, key).max(), len(key)))
        subject = list(innermost) if len(innermost) > 1 else innermost[0]
    subjects = _codes(table, parts_of(subject))
    for level, rest in timeless.items():
        if rest != level and blocks[level] == ["1"] and _are_same(_codes(table, rest), subjects):
            options = _with_replicates(options, level)
            del blocks[level]
    random, by_level = _sort_levels(blocks, subjects, table)
    if not random and isinstance(subject, list | tuple):
        _warn_of_restarting_ids(subject, by_level, table)
    options = replace(options, subject=subject, random=_as_argument(random) if random else None)
    effects = {":".join(level): _as_argument(by_level[level]) for level in reversed(by_level)}
    if len(effects) == 1:
        ((name, form),) = effects.items()
        return replace(options, cluster=name, cluster_random=form)
    return replace(options, cluster=list(effects), cluster_random=effects) if effects else options


def _with_replicates(options: Options, level: Columns) -> Options:
    if options.replicates is not None:
        raise ModelError(
            f"The formula's (1 | {':'.join(level)}) already means replicates=True.",
            "Leave out replicates=, or that bar.",
        )
    return replace(options, replicates=True)


def _warn_of_restarting_ids(
    subject: Sequence[Hashable], levels: Iterable[Columns], table: Table
) -> None:
    """Subjects are named from the outside in, so a bar on inner columns alone is suspect."""
    inner, whole = set(map(table.find, subject[1:])), ":".join(map(str, subject))
    for level in levels:
        if set(map(table.find, level)) <= inner:
            name = ":".join(level)
            warn(
                f"The bar for {name} joins all subjects with the same {name} into one cluster, and "
                f"gives the subjects no effects of their own. Standard errors can then be far off.",
                f"If {name} restarts in each {subject[0]}, write {whole} after the bar. If not, "
                f"list {name} first in subject=.",
            )


def _sort_levels(
    blocks: dict[Columns, list[str]], subjects: Array, table: Table
) -> tuple[list[str], dict[Columns, list[str]]]:
    """The subjects' blocks, and each level's from the innermost out. Equal levels become one."""
    codes = {level: _codes(table, level) for level in blocks}

    def depth(level: Columns) -> tuple[int, int]:
        """How many levels lie within it. Of two that are alike, the one with blanks is inside."""
        inside = sum(not _straddling(other, codes[level]).any() for other in codes.values())
        return inside, int(np.count_nonzero(codes[level] >= 0))

    def are_one_level(one: Columns, other: Columns) -> bool:
        has_same_blanks = np.array_equal(codes[one] < 0, codes[other] < 0)
        return has_same_blanks and _are_same(codes[one], codes[other])

    random: list[str] = []
    by_level: dict[Columns, list[str]] = {}
    for level in sorted(blocks, key=depth):
        _check_nested(subjects, codes[level], "subject", level, table)
        if _are_same(codes[level], subjects) and (codes[level][subjects >= 0] >= 0).all():
            random += blocks[level]
        else:
            first = next((other for other in by_level if are_one_level(other, level)), level)
            by_level.setdefault(first, []).extend(blocks[level])
    for inner, outer in pairwise(by_level):
        _check_nested(codes[inner], codes[outer], ":".join(inner), outer, table)
    return random, by_level


def _codes(table: Table, columns: Sequence[Hashable]) -> Array:
    return read_subjects(table, list(columns)).codes


def _without_time(
    level: Columns, levels: Collection[Columns], options: Options, table: Table
) -> Columns:
    """Without the time column, or one that labels the times within the other columns' units."""
    times = table.matches("time" if options.time is None else options.time)
    named = {*times, *(() if options.visit is None else table.matches(options.visit))}
    rest = tuple(name for name in level if table.find(name) not in named)
    if rest != level or len(level) == 1 or not times or options.replicates == "independent":
        return rest
    units = _codes(table, level)
    # At irregular times an ID labels the times within a visit too, so another bar's units go first.
    choices = sorted(combinations(level, len(level) - 1), key=lambda outer: outer not in levels)
    for outer in choices:
        by_time = _codes(table, [*outer, times[0]])
        if _are_same(units, by_time) and not _are_same(units, _codes(table, outer)):
            return outer
    return level


def _blocks(bar: Bar) -> list[str]:
    if not bar.independent:
        return [bar.terms]
    terms, has_constant = parse_right_side(bar.terms)
    slopes = [f"0 + {':'.join(term)}" for term in terms]
    return ["1", *slopes] if has_constant else slopes


def _as_argument(blocks: list[str]) -> str | list[str]:
    return blocks if len(blocks) > 1 else blocks[0]


def _straddling(inner: Array, outer: Array) -> Array:
    """The rows of the inner units that lie in more than one outer unit."""
    return (outer >= 0) & np.isin(inner, keys_with_several(outer, inner))


def _are_same(one: Array, other: Array) -> bool:
    """Whether they make the same units of the rows in which neither is blank."""
    return not (_straddling(one, other).any() or _straddling(other, one).any())


def _check_nested(
    inner: Array, outer: Array, inner_name: str, level: Columns, table: Table
) -> None:
    crossing = _straddling(inner, outer)
    if crossing.any():
        rows = first_of_each_label(outer, inner == inner[crossing][0])
        where = name_rows(table.frame.index, rows)
        raise DataError(
            f"{show(':'.join(level))} differs within one {inner_name}, in {where}. agcm has no "
            "crossed random effects, and none for units inside a subject but its visits.",
            "If IDs restart in each cluster, nest them, as in (1 | site/id). For a factor within "
            "subjects, write (side | id) in place of (1 | id) + (1 | id:side).",
        )
