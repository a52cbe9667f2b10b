"""The hypothesis that a covariate term has no effect, whatever the coding of the other terms.

A term that is part of a larger one is tested as in SAS's type III: at equal weights over the
groups and over the levels of the other factors, with the other numeric covariates at zero.
"""

from __future__ import annotations

from functools import reduce

import numpy as np
from scipy.linalg import orth

from agcm.data.columns import Labels
from agcm.formula.coding import Coding, term_label
from agcm.formula.parsing import Term
from agcm.linalg import Array
from agcm.mean.design import Design
from agcm.mean.hypothesis import Hypothesis, zero_hypothesis
from agcm.mean.profiles import representative_times
from agcm.mean.x_columns import Column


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
