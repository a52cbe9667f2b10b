"""Hypotheses about the terms of a formula, whatever coding was fitted.

They are SAS's type III: each term's columns under sum-to-zero coding. A coefficient's column is a
product of functions, one for each *axis*: the groups, each covariate and time. A term's effect
takes from each axis a contrast or the mean of its levels if it is a factor, and its coefficient or
its value at zero if it is a number. So the rows are Kronecker products. Nested factors share one
axis, on which sites are compared or averaged within regions, as in emmeans' ``joint_tests``.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import reduce
from itertools import combinations
from typing import NamedTuple, cast

import numpy as np
from scipy.linalg import null_space, orth

from agcm.data.columns import Labels
from agcm.design.formula.coding import TIME, Coding
from agcm.design.formula.nested_factors import Nesting
from agcm.design.formula.parsing import Term
from agcm.design.grid.classifiers import grouping_factors
from agcm.design.mean.design import Design
from agcm.design.mean.newdata import require_formula
from agcm.design.mean.products import Products
from agcm.design.mean.x_columns import Column, group_weights
from agcm.questions.inference.hypothesis import Hypothesis, joint_hypothesis, zero_hypothesis
from agcm.support.linalg import Array, independent_rows


class Axis(NamedTuple):
    """Time or a covariate. ``values`` has a column for each coefficient.

    For a factor, the rows are its levels. For a number, row 0 marks the coefficients that do not
    involve it, and row j + 1 those that involve its column j.
    """

    label: str
    values: Array
    is_factor: bool


class Effect(NamedTuple):
    """A term's rows on the reported coefficients.

    ``empty`` has each row's weights on the combinations of grouping factors that have no subjects.
    """

    term: Term
    label: str
    rows: Array
    empty: Array

    def hypothesis(self, design: Design) -> Hypothesis:
        """That the effect is zero, as far as that can be tested without the empty combinations."""
        rows = null_space(self.empty.T, 1e-9).T @ self.rows if self.empty.any() else self.rows
        rows = rows * (np.abs(rows) > 1e-12)
        rows = rows[independent_rows(rows, 1e-9)]
        if len(rows) and not np.array_equal(design.to_raw, np.eye(design.size)):
            return joint_hypothesis(design, rows, np.zeros(len(rows)))
        return Hypothesis(rows, np.zeros(len(rows)), rows)


def effects(design: Design, over_time: bool = True) -> list[Effect]:
    """Unless ``over_time`` is true, a formula without time has only the terms that it names."""
    coding = require_formula(design, "a type III test")
    products = Products(coding)
    design = replace(design, columns=tuple(map(products.column, design.columns)))
    axes, terms = _axes(design, coding), list(map(products.term, coding.all_terms))
    if not over_time:
        terms = [term for term in terms if TIME not in term]
    elif (TIME,) in terms:
        axes = {TIME: _time_axis(design)} | axes
    layout = _Layout(design, coding, axes)
    others = [item for item in axes.items() if item[0] not in layout.cells]
    labels = {code: each.label for code, each in (axes | layout.grouping).items()}
    written = _written_labels(coding.all_terms, products, coding, labels)
    covered: set[frozenset[str]] = {frozenset()}  # the constant, even after 0 +
    found = []
    for term in sorted(terms, key=len):
        factors = [code for code in term if code in layout.cells or axes[code].is_factor]
        factors += sorted(coding.nesting.enclosing(term) - set(term)) if coding.nesting else []
        numbers, sizes = frozenset(term).difference(factors), range(len(factors) + 1)
        subsets = (numbers.union(s) for n in sizes for s in combinations(factors, n))
        rows, empty = [], []
        for subset in (s for s in subsets if s not in covered and layout.has_effect(s)):
            covered.add(subset)
            among = layout.contrasts(subset)
            along = (_along(axis, code in subset) for code, axis in others)
            rest = reduce(_row_products, along, np.ones((1, design.size)))
            rows.append(_row_products(among @ layout.weights, rest))
            empty.append(np.kron(among[:, layout.is_empty], rest))
        if term and rows and np.abs(stacked := np.vstack(rows)).max(initial=0) > 1e-10:
            label = written[frozenset(term)]
            # A contrast of equal weights leaves rounding, which must not count as a constraint.
            found.append(Effect(term, label, stacked * (np.abs(stacked) > 1e-12), np.vstack(empty)))
    return found


def _written_labels(
    terms: Sequence[Term], products: Products, coding: Coding, labels: Mapping[str, str]
) -> dict[frozenset[str], str]:
    """For each term as ``products`` has it, the user's own name, unless several share the term."""
    alike: dict[frozenset[str], list[Term]] = {}
    for term in terms:
        alike.setdefault(frozenset(products.term(term)), []).append(term)

    def label(code: str) -> str:
        return labels.get(code) or (coding.label(code) if code in coding.evaluators else code)

    def name(term: Term, *others: Term) -> str:
        is_own = not (others or any(map(coding.reads_groups, term)))
        return ":".join(map(label, term if is_own else products.term(term)))

    return {key: name(*same) for key, same in alike.items()}


class _Layout:
    """The factors that are not axes of their own: those of the groups, and any nested ones.

    Attributes
    ----------
    cells
        For each factor, its level in every combination of them.
    weights, is_empty
        For each combination, what these factors contribute to each coefficient's column; and
        whether it belongs to no group.
    """

    def __init__(self, design: Design, coding: Coding, axes: dict[str, Axis]) -> None:
        self._nesting = nesting = coding.nesting
        self.grouping = {factor.code: factor for factor in grouping_factors(design)}
        nested = nesting.cells if nesting else {}
        self._sizes = {c: len(f.levels) for c, f in self.grouping.items() if c not in nested}
        shape = [*self._sizes.values(), len(nesting) if nesting else 1]
        *crossed, inner = np.indices(shape).reshape(len(shape), -1)
        self.cells = dict(zip(self._sizes, crossed, strict=True))
        self.cells |= {code: levels[inner] for code, levels in nested.items()}
        parts = [cast(Array, factor.of_groups) for factor in self.grouping.values()]
        group_of = {tuple(part[g] for part in parts): g for g in range(len(design.groups))}
        keys = (tuple(self.cells[code][i] for code in self.grouping) for i in range(len(inner)))
        group = np.array([group_of.get(key, -1) for key in keys])
        self.is_empty = group < 0
        self.weights = group_weights(design.columns, len(design.groups))[:, design.column_of][group]
        self.weights[self.is_empty] = 0
        for code in (code for code in nested if code not in self.grouping):
            self.weights *= axes[code].values[self.cells[code]]

    def has_effect(self, subset: frozenset[str]) -> bool:
        """Sites have effects only within regions."""
        return not self._nesting or self._nesting.enclosing(subset) <= subset

    def contrasts(self, subset: frozenset[str]) -> Array:
        """Over the cells: contrasts of the factors in ``subset``, and the mean of the others."""
        crossed = (_over_levels(size, code in subset) for code, size in self._sizes.items())
        nested = _nested_contrasts(self._nesting, subset) if self._nesting else np.ones((1, 1))
        return reduce(np.kron, [*crossed, nested])


def _nested_contrasts(nesting: Nesting, subset: frozenset[str]) -> Array:
    """A factor is contrasted or averaged within each cell of those that hold it."""
    rows, enclosing = np.ones((1, len(nesting))), nesting.enclosing(subset)
    for code, levels in nesting.cells.items():
        over_levels = nesting.shares(code)[None]
        if code in subset:
            is_level = levels == np.unique(levels)[:, None]
            outer = np.column_stack([0 * levels, *(nesting.cells[c] for c in nesting.outer[code])])
            cell = np.unique(outer, axis=0, return_inverse=True)[1].ravel()
            is_beside = np.array([np.isin(cell, cell[here]) for here in is_level])
            over_levels = is_level if code in enclosing else is_level - is_beside * over_levels
        rows = _row_products(rows, over_levels)
        rows = rows[rows.any(axis=1)]
    return rows[independent_rows(rows, 1e-9)]


def _over_levels(size: int, contrast: bool) -> Array:
    return (np.eye(size) - 1 / size)[:-1] if contrast else np.full((1, size), 1 / size)


def _along(axis: Axis, in_term: bool) -> Array:
    if axis.is_factor:
        return _over_levels(len(axis.values), in_term) @ axis.values
    return axis.values[1:] if in_term else axis.values[:1]


def _row_products(A: Array, B: Array) -> Array:
    return (A[:, None] * B).reshape(-1, B.shape[1])


def _axes(design: Design, coding: Coding) -> dict[str, Axis]:
    axes = {}
    parts = [{part.code: part for part in (*c.base, *c.in_time)} for c in design.columns]
    for code in dict.fromkeys(code for by_code in parts for code in by_code):
        present = [by_code.get(code) for by_code in parts]
        example = next(part for part in present if part)
        if example.scores is None:
            places = np.array([part.column + 1 if part else 0 for part in present])
            values = np.eye(places.max() + 1)[:, places]
        else:
            ones = np.ones(len(example.scores))
            values = np.column_stack([cast(Array, p.scores) if p else ones for p in present])
        label = coding.label(code) if code in coding.evaluators else code
        axes[code] = Axis(label, values[:, design.column_of], example.scores is not None)
    return axes


def _time_axis(design: Design) -> Axis:
    """The visits if any curve exists only there, and otherwise the profiles' terms by name."""
    name, times = str(design.panel.names.time), design.panel.schedule.times
    if not design.is_smooth:
        values = np.hstack([profile.raw_values(times) for profile in design.profiles])
        return Axis(name, values, True)
    distinct = list(dict.fromkeys(["", *design.terms]))
    return Axis(name, 1.0 * np.equal.outer(distinct, design.terms), False)


def covariate_hypotheses(design: Design) -> dict[str, Hypothesis]:
    """For each covariate term, that it has no effect at any time.

    If time is in the formula, that joins the type III rows of every term that crosses it with time.
    Otherwise it is that the term's coefficients are zero, unless it is crossed with the groups or
    with another factor, in which case its effect is averaged over those.
    """
    coding, found = design.coding, {}
    has_nested_covariate = (
        coding and coding.nesting and not coding.nesting.outer.keys() <= set(coding.group_term)
    )
    products = Products(coding) if coding else None
    if (
        coding
        and products
        and (has_nested_covariate or coding.is_whole_mean or products.changes_terms)
    ):
        return _joined_over_time(design, coding, products)
    labels = np.array([column.term for column in design.columns], object)
    for label, column in {c.term: c for c in design.columns if c.term}.items():
        terms = _terms_coded_by(column, coding) if coding else []
        if not (coding and (len(terms) > 1 or _is_inside_another(terms[0], coding))):
            coefficients = np.eye(design.size)[(labels == label)[design.column_of]]
            found[label] = zero_hypothesis(coefficients, independent=True)
            continue
        for term in terms:
            if len(stated := _at_all_times(design, coding, term)):
                is_whole = column.group is None or set(term) >= set(coding.group_term)
                found[label if is_whole else coding.label(*term)] = zero_hypothesis(stated)
    return found


def _joined_over_time(design: Design, coding: Coding, products: Products) -> dict[str, Hypothesis]:
    in_time = products.in_time if coding.is_whole_mean else set()
    at_all_times = np.ones((1, design.size)) if coding.is_whole_mean else design.distinct_rows()
    timeless = [tuple(code for code in term if code not in in_time) for term in coding.terms]
    labels = _written_labels(list(dict.fromkeys(timeless)), products, coding, {})
    rows: dict[frozenset[str], list[Array]] = {key - in_time: [] for key in labels}
    for effect in effects(design, over_time=False):
        rows.setdefault(frozenset(effect.term) - in_time, []).append(effect.rows)
    found = {}
    for key, stacked in rows.items():
        if stacked and not key <= set(coding.group_term):
            label = labels.get(key) or next(
                text for k, text in labels.items() if k - in_time == key
            )
            found[label] = zero_hypothesis(_row_products(np.vstack(stacked), at_all_times))
    return found


def _terms_coded_by(column: Column, coding: Coding) -> list[Term]:
    """The terms that a column codes. One crossed with the groups codes lower-order terms too."""
    alike = [t for t in coding.terms if set(t).difference(coding.group_term) == column.factors]
    if column.group is not None:
        return sorted(alike, key=len)
    return [term for term in alike if coding.label(*term) == column.term][:1]


def _is_inside_another(term: Term, coding: Coding) -> bool:
    """Whether a larger term is this one crossed with factors."""
    categories = {code for code, f in coding.evaluators.items() if isinstance(f.value, Labels)}
    factors = {*term, *categories, *coding.group_term}
    return any(set(term) < set(other) <= factors for other in coding.terms)


def _at_all_times(design: Design, coding: Coding, term: Term) -> Array:
    """Rows for a term's effect at every time, where each group has separate coefficients."""
    weights = group_weights(design.columns, len(design.groups))[:, design.column_of]
    rows = _group_contrasts(design, coding, term) @ weights
    codes_term = np.array([c.factors == set(term) - set(coding.group_term) for c in design.columns])
    for code, axis in _axes(design, coding).items():
        along = _along(axis, code in term)
        if axis.is_factor and code in term:  # its levels are centred, unless the term codes all
            coded = np.unique(axis.values[:, codes_term[design.column_of]], axis=1)
            is_full = (np.ptp(coded, axis=0) > 0).sum() == len(coded)
            along = axis.values if is_full else axis.values - axis.values.mean(axis=0)
        rows = _row_products(rows, along)
    return _row_products(rows * (np.abs(rows) > 1e-12), design.distinct_rows())


def _group_contrasts(design: Design, coding: Coding, term: Term) -> Array:
    """The term's contrasts among groups, orthogonal to other terms with the same covariates."""

    def span(other: Term) -> Array:
        levels = [cast(Array, f.of_groups) for f in grouping_factors(design) if f.code in other]
        cells = np.column_stack([np.zeros(len(design.groups)), *levels])
        return 1.0 * (cells[:, None] == np.unique(cells, axis=0)).all(axis=-1)

    covariates, contrasts = set(term).difference(coding.group_term), span(term)
    others = [
        span(other)
        for other in coding.terms
        if set(other).difference(coding.group_term) == covariates and not set(other) >= set(term)
    ]
    if others:
        basis = orth(np.hstack(others))
        contrasts = contrasts - basis @ (basis.T @ contrasts)
    return contrasts.T if np.abs(contrasts).max() > 1e-9 else contrasts.T[:0]
