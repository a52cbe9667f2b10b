"""Type III hypotheses: each term's columns under sum-to-zero coding, whatever coding was fitted.

A coefficient's column is a product of functions, one for each *axis*: the groups, each covariate
and time. A term's effect takes from each axis a contrast or the mean of its levels if it is a
factor, and its coefficient or its value at zero if it is a number. So the rows are Kronecker
products.
"""

from __future__ import annotations

from functools import reduce
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import null_space, orth

from agcm.data.columns import Labels
from agcm.formula.coding import Coding, term_label
from agcm.formula.parsing import Term
from agcm.grid.hypothesis import Hypothesis, joint_hypothesis, zero_hypothesis
from agcm.grid.reference import grouping_factors
from agcm.linalg import Array, independent_rows
from agcm.mean.design import Design
from agcm.mean.newdata import require_formula
from agcm.mean.x_columns import Column, group_weights
from agcm.profiles.basis import representative_times

TIME = "(time)"


class Axis(NamedTuple):
    """``values`` has a column for each coefficient.

    For a factor, its rows are the levels. For a number, they say which of its columns the
    coefficient has, after a first row that says it has none.
    """

    label: str
    values: Array
    is_factor: bool


class Effect(NamedTuple):
    """A term's rows on the reported coefficients. ``empty`` is their need of absent groups."""

    term: Term
    label: str
    rows: Array
    empty: Array

    def hypothesis(self, design: Design) -> Hypothesis:
        """Of the part that needs no missing group."""
        rows = null_space(self.empty.T, 1e-9).T @ self.rows if self.empty.any() else self.rows
        rows = rows * (np.abs(rows) > 1e-12)
        rows = rows[independent_rows(rows, 1e-9)]
        if len(rows) and not np.array_equal(design.to_raw, np.eye(design.size)):
            return joint_hypothesis(design, rows, np.zeros(len(rows)))
        return Hypothesis(rows, np.zeros(len(rows)), rows)


def effects(design: Design) -> list[Effect]:
    coding = require_formula(design, "a type III test")
    axes, grouping = _axes(design), {own.code: own for own in grouping_factors(design)}
    labels = {c: own.label for c, own in axes.items()} | {
        c: own.label for c, own in grouping.items()
    }
    terms = list(coding.written)
    if not terms:
        terms = [(), *coding.terms, (TIME,), *((*term, TIME) for term in coding.terms)]
    sizes = [len(own.levels) for own in grouping.values()]
    positions: Any = [own.of_groups for own in grouping.values()]
    cells: Any = np.ravel_multi_index(positions, sizes) if sizes else [0]
    table = np.zeros((int(np.prod(sizes)), design.size))
    table[cells] = group_weights(design.columns, len(design.groups))[:, design.column_of]
    covered: set[frozenset[str]] = {frozenset()}  # the constant, even after 0 +
    found = []
    for term in sorted(terms, key=len):
        factors = [code for code in term if code in grouping or axes[code].is_factor]
        numbers = frozenset(term).difference(factors)
        subsets = (
            numbers.union(s) for n in range(len(factors) + 1) for s in combinations(factors, n)
        )
        own, empty = [], []
        for subset in (subset for subset in subsets if subset not in covered):
            covered.add(subset)
            parts = [
                _over_levels(size, code in subset)
                for code, size in zip(grouping, sizes, strict=True)
            ]
            among: Array = reduce(np.kron, parts, np.ones((1, 1)))
            rest = reduce(
                _row_products, (_along(axis, code in subset) for code, axis in axes.items())
            )
            own.append(_row_products(among @ table, rest))
            empty.append(np.kron(np.delete(among, cells, axis=1), rest))
        if term and own and np.abs(np.vstack(own)).max(initial=0) > 1e-10:
            label = ":".join(labels[code] for code in term)
            found.append(Effect(term, label, np.vstack(own), np.vstack(empty)))
    return found


def _over_levels(size: int, contrast: bool) -> Array:
    return (np.eye(size) - 1 / size)[:-1] if contrast else np.full((1, size), 1 / size)


def _along(axis: Axis, in_term: bool) -> Array:
    if axis.is_factor:
        return _over_levels(len(axis.values), in_term) @ axis.values
    return axis.values[1:] if in_term else axis.values[:1]


def _row_products(A: Array, B: Array) -> Array:
    return (A[:, None] * B).reshape(-1, A.shape[1])


def _axes(design: Design) -> dict[str, Axis]:
    coding, axes = require_formula(design, "a type III test"), {TIME: _time_axis(design)}
    parts = [{part.code: part for part in (*c.base, *c.in_time)} for c in design.columns]
    for code in dict.fromkeys(code for own in parts for code in own):
        present = [own.get(code) for own in parts]
        example = next(part for part in present if part)
        if example.scores is None:
            places = np.array([part.column + 1 if part else 0 for part in present])
            values = np.eye(places.max() + 1)[:, places]
        else:
            ones = np.ones(len(example.scores))
            values = np.column_stack([part.scores if part else ones for part in present])  # type: ignore[misc]
        label = coding.evaluators[code].factor.label if code in coding.evaluators else code
        axes[code] = Axis(label, values[:, design.column_of], example.scores is not None)
    return axes


def _time_axis(design: Design) -> Axis:
    """The visits if any curve exists only there, and otherwise the profiles' terms by name."""
    name, times = str(design.panel.names.time), design.panel.schedule.times
    if design.is_written:
        return Axis(name, np.ones((1, design.size)), True)
    if not all(profile.continuous for profile in design.blocks):
        return Axis(
            name, np.hstack([profile.raw_values(times) for profile in design.profiles]), True
        )
    terms = np.array([term for profile in design.profiles for term in profile.terms])
    return Axis(name, 1.0 * (np.array(list(dict.fromkeys(["", *terms])))[:, None] == terms), False)


def term_hypotheses(design: Design) -> dict[str, Hypothesis]:
    """By term, in the order of the coefficients."""
    coding, hypotheses = design.coding, {}
    labels = np.array([column.term for column in design.columns], object)
    for label, first in {c.term: c for c in design.columns if c.term is not None}.items():
        written = _written_terms(coding, first) if coding else []
        if coding and (len(written) > 1 or _is_marginal(coding, written[0])):
            for term in written:
                effect = _effect(design, coding, term)
                if len(effect):
                    own = first.group is None or set(term) >= set(coding.group_term)
                    hypotheses[label if own else term_label(term, coding)] = _at_all_times(
                        design, effect
                    )
        else:
            rows = np.eye(design.size)[(labels == label)[design.column_of]]
            hypotheses[label] = zero_hypothesis(rows, independent=True)
    return hypotheses


def _written_terms(coding: Coding, column: Column) -> list[Term]:
    """The formula's terms that a column codes. One crossed with the groups absorbs its margins."""
    alike = [t for t in coding.terms if set(t).difference(coding.group_term) == column.factors]
    if column.group is not None:
        return sorted(alike, key=len)
    return [term for term in alike if term_label(term, coding) == column.term][:1]


def _is_marginal(coding: Coding, term: Term) -> bool:
    """Whether a larger term holds this one, and a factor besides."""
    return any(
        set(term) < set(other)
        and all(
            code in coding.group_term or isinstance(coding.evaluators[code].value, Labels)
            for code in set(other) - set(term)
        )
        for other in coding.terms
    )


def _effect(design: Design, coding: Coding, term: Term) -> Array:
    """Weights on the columns of X that give each of a term's effects."""
    factors = [code for code in term if code not in coding.group_term]
    among_groups, every = _group_contrasts(design, coding, term), np.arange(len(design.groups))
    own = [column for column in design.columns if column.factors == set(factors)]
    effects = {}
    for j, column in enumerate(design.columns):
        if column.factors >= set(factors):
            others = [part for part in column.base if part.code not in factors]
            weight = np.prod([0.0 if p.scores is None else p.scores.mean() for p in others])
            pieces = [_levels(coding, code, column, own) for code in factors]
            start = weight * among_groups @ (column.weight(every) * np.ones(len(every)))
            effects[j] = reduce(np.kron, pieces, start)
    effect = np.zeros((len(next(iter(effects.values()))), len(design.columns)))
    effect[:, list(effects)] = np.column_stack(list(effects.values()))
    return effect * (np.abs(effect) > 1e-12)


def _levels(coding: Coding, code: str, column: Column, own: list[Column]) -> Array:
    """A column's value at each level of a factor, centred unless ``own`` columns code them all."""
    value = coding.evaluators[code].value
    part = next((part for part in column.base if part.code == code), None)
    if not isinstance(value, Labels):
        return np.eye(value.shape[1])[part.column if part else 0]
    scores = np.ones(len(value.levels)) if part is None or part.scores is None else part.scores
    used = {
        p.scores.tobytes() for c in own for p in c.base if p.code == code and p.scores is not None
    }
    return scores - scores.mean() * (len(used) < len(scores))


def _group_contrasts(design: Design, coding: Coding, term: Term) -> Array:
    """What the term's grouping factors span over the groups, less what its margins do."""
    grouping, keys = coding.group_term, design.groups.keys

    def span(other: Term) -> Array:
        places = [i for i, code in enumerate(grouping) if code in other]
        cells = [tuple((key if len(grouping) > 1 else (key,))[i] for i in places) for key in keys]
        return np.array([[own == cell for cell in dict.fromkeys(cells)] for own in cells], float)

    rest, own = set(term).difference(grouping), span(term)
    margins = [
        span(other)
        for other in coding.terms
        if set(other).difference(grouping) == rest and not set(other) >= set(term)
    ]
    if margins:
        basis = orth(np.hstack(margins))
        own = own - basis @ (basis.T @ own)
    return own.T if np.abs(own).max() > 1e-9 else own.T[:0]


def _at_all_times(design: Design, effect: Array) -> Hypothesis:
    schedule = design.panel.schedule
    smooth = all(profile.continuous for profile in design.profiles)
    basis = design.basis(representative_times(schedule)) if smooth else design.visit_basis
    return zero_hypothesis((effect[:, None, design.column_of] * basis).reshape(-1, design.size))
