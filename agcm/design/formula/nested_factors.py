"""Fixed factors whose levels exist only within those of others, as sites do within regions.

A factor is nested in those that accompany it in every term, if the data lack some of the
combinations. Where they have them all, the factors are crossed, and need nothing from here. It is
also nested in any of which it has one level at each of its own, as in ``site + region:time``.
"""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from itertools import permutations

import numpy as np

from agcm.data.columns import Labels
from agcm.data.labels import is_function_of
from agcm.design.formula.evaluator import Evaluator
from agcm.design.formula.parsing import Formula, Term, parse_right_side, summands
from agcm.errors import ModelError
from agcm.support.linalg import Array
from agcm.support.wording import show


@dataclass(frozen=True, eq=False)
class Nesting:
    """The nested factors and those that hold them, by code.

    Attributes
    ----------
    outer
        For each factor, those that it is nested in. The outermost come first, and have none.
    values
        Each subject's level of each.
    cells
        For each factor, its level in every combination that the nesting allows.
    """

    outer: dict[str, Term]
    values: dict[str, Labels]
    cells: dict[str, Array]

    def __len__(self) -> int:
        return len(next(iter(self.cells.values())))

    @property
    def inner(self) -> list[str]:
        return [code for code, outer in self.outer.items() if outer]

    def matching(self, levels: Mapping[str, int]) -> Array:
        """Which cells have these levels. Other factors than the nesting's are passed over."""
        tests = [self.cells[code] == levels[code] for code in self.cells if code in levels]
        return np.all([np.ones(len(self), bool), *tests], axis=0)

    def enclosing(self, codes: Iterable[str]) -> set[str]:
        return {outer for code in codes for outer in self.outer.get(code, ())}

    def identifies(self, known: Collection[str], code: str) -> bool:
        """Whether a level of ``code`` and the ``known`` factors tell which outer cell it is in."""
        whole = [*self.outer[code], code]
        given = [each for each in whole if each in known or each == code]
        return _count(self.cells[c] for c in given) == _count(self.cells[c] for c in whole)

    def shares(self, code: str, weights: Array | None = None) -> Array:
        """For each cell, the share that its level of a factor has within the outer factors' cell.

        That is a share of the subjects' ``weights``. Without those, all levels have the same.
        """
        whole = [*self.outer[code], code]
        units = {each: self.values[each].codes for each in whole}
        if weights is None:
            first = np.unique(_combined(units.values()), return_index=True)[1]
            units, weights = {c: codes[first] for c, codes in units.items()}, np.ones(len(first))

        def total(codes: Iterable[str]) -> Array:
            both = [np.concatenate([self.cells[each], units[each]]) for each in codes]
            key = _combined([np.zeros(len(self) + len(weights), int), *both])
            return np.bincount(key[len(self) :], weights)[key[: len(self)]]

        return total(whole) / total(whole[:-1])

    def kept_columns(self, code: str, outer_levels: Mapping[str, int], contrast: Array) -> set[int]:
        """Of a factor's ``contrast``, the columns that are not aliased within one outer cell.

        As in R, a column goes if those before it span it.
        """
        present = np.unique(self.cells[code][self.matching(outer_levels)])
        is_full = contrast.shape[0] == contrast.shape[1]
        spanned, kept = np.ones((len(present), 0 if is_full else 1)), set()
        for j in np.flatnonzero(contrast[present].any(axis=0)).tolist():
            wider = np.column_stack([spanned, contrast[present, j]])
            if np.linalg.matrix_rank(wider) == wider.shape[1]:
                spanned = wider
                kept.add(j)
        return kept


def _combined(columns: Iterable[Array]) -> Array:
    """A number from 0 for each distinct combination of the columns' codes."""
    columns = list(columns)
    key = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        key = np.unique(key * (int(column.max()) + 1) + column, return_inverse=True)[1]
    return key


def _count(columns: Iterable[Array]) -> int:
    return int(_combined(columns).max()) + 1


def _lies_within(inner: Labels, outer: Labels) -> bool:
    return 1 < len(outer.levels) < len(inner.levels) and is_function_of(outer, inner)


def subject_factors(
    evaluators: Mapping[str, Evaluator], varying: Collection[str]
) -> dict[str, Labels]:
    """The factors that can be nested, or hold others, with a level for each subject."""
    return {
        code: evaluator.value
        for code, evaluator in evaluators.items()
        if evaluator.factor.plain and isinstance(evaluator.value, Labels) and code not in varying
    }


def find_nesting(
    terms: Collection[Term], values: dict[str, Labels], group_term: Term
) -> Nesting | None:
    """The factors of ``group_term`` count as nested only where the formula writes them so."""

    def accompanies(companion: str, code: str) -> bool:
        return all(companion in term for term in terms if code in term)

    def holds(outer: str, inner: str) -> bool:
        if _lies_within(values[inner], values[outer]):
            return inner not in group_term or accompanies(outer, inner)
        return accompanies(outer, inner) and not accompanies(inner, outer)

    nested = {}
    for code, value in values.items():
        if outer := tuple(other for other in values if other != code and holds(other, code)):
            codes = [values[other].codes for other in outer]
            if _count(codes) < _count([*codes, value.codes]) < _count(codes) * len(value.levels):
                nested[code] = outer
    if not nested:
        return None
    roots = {code: () for outer in nested.values() for code in outer if code not in nested}
    ordered: dict[str, Term] = {**roots, **dict(sorted(nested.items(), key=lambda n: len(n[1])))}
    cells = _allowed_cells(ordered, values)
    return Nesting(ordered, {code: values[code] for code in ordered}, cells) if cells else None


def _allowed_cells(outer: dict[str, Term], values: dict[str, Labels]) -> dict[str, Array]:
    """Each cell is divided by the next factor's levels in it. Empty if some cell has none."""
    cells: list[dict[str, int]] = [{}]
    for code, enclosing in outer.items():
        inside: dict[tuple[int, ...], list[int]] = {}
        seen = np.unique([values[each].codes for each in (*enclosing, code)], axis=1)
        for *key, level in seen.T.tolist():
            inside.setdefault(tuple(key), []).append(level)
        keys = [tuple(cell.get(each, -1) for each in enclosing) for cell in cells]
        if not set(keys) <= set(inside):
            return {}
        pairs = zip(cells, keys, strict=True)
        cells = [cell | {code: level} for cell, key in pairs for level in inside[key]]
    return {code: np.array([cell[code] for cell in cells]) for code in outer}


def refuse_nested_as_crossed(
    formula: Formula, values: dict[str, Labels], labels: Mapping[str, str], group_term: Term
) -> None:
    """Refuse ``region + site``, where the sites' effects already hold the regions'."""
    terms = set(map(frozenset, formula.terms))
    pairs = [
        (outer, inner)
        for outer, inner in permutations(values, 2)
        if not {outer, inner} <= set(group_term) and _lies_within(values[inner], values[outer])
    ]
    for outer, inner in pairs:
        if any(
            term - {inner} | {outer} in terms for term in terms if term & {outer, inner} == {inner}
        ):
            raise ModelError(
                f"{show(labels[inner])} is nested in {show(labels[outer])}: each {labels[inner]} "
                f"has one {labels[outer]}, so their effects are aliased.",
                f"Write {_as_nested(formula, pairs, values)!r}, or leave out {labels[outer]}.",
            )


def _as_nested(formula: Formula, pairs: list[tuple[str, str]], values: dict[str, Labels]) -> str:
    """The formula with the ``pairs`` nested. What does not involve them stays as written."""
    involved = {code for pair in pairs for code in pair}
    written = {text: parse_right_side(text)[0] for text in summands(formula.fixed)}
    kept = [text for text, terms in written.items() if all(map(involved.isdisjoint, terms))]
    covered = {term for text in kept for term in written[text]}
    chains: list[tuple[Term, Term]] = []
    for term in (term for term in formula.terms if term not in covered):
        chain = involved.intersection(term) | {outer for outer, inner in pairs if inner in term}
        ordered = sorted(chain, key=lambda code: (len(values[code].levels), code))
        chains.append((tuple(ordered), tuple(code for code in term if code not in involved)))
    for chain_of, rest in dict.fromkeys(chains):
        if not chain_of or not any(
            r == rest and c != chain_of and c[: len(chain_of)] == chain_of for c, r in chains
        ):
            text = "/".join(chain_of)
            text = f"({text})" if rest and len(chain_of) > 1 else text
            kept.append(":".join(filter(None, [text, *rest])))
    right = " + ".join([*kept, *map(str, formula.bars)])
    lacks_minus = not formula.has_intercept and parse_right_side(" + ".join(kept))[1]
    return f"{formula.response} ~ {right}{' - 1' if lacks_minus else ''}"
