"""The columns of X: the groups, and the covariates as patsy codes them.

Every column is a *base*, made from covariates alone, times a weight that depends on the group
alone. A group's indicator is the constant base with weight 1 in that group; a shared covariate
has weight 1 in all, unless it is crossed with a factor of the groups. So X for any group is known
once the bases are, which is what averaging a group's curve over everyone's covariates needs.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from agcm.data.columns import Labels, Values
from agcm.design.curves.basis import Degree
from agcm.design.curves.maker import check_degree
from agcm.design.formula.coding import Base, Coding, base_values, code_terms
from agcm.design.formula.parsing import Term
from agcm.design.formula.spellings import match_terms
from agcm.errors import ModelError, warn
from agcm.support import limits
from agcm.support.linalg import Array
from agcm.support.wording import nearest, show


@dataclass(frozen=True, eq=False)
class Column:
    """A column of X.

    Attributes
    ----------
    term
        The covariate term that it codes; None for a group's indicator.
    group
        The group that it belongs to; None if it is shared.
    base, weights
        The product of its covariates; and for a shared column, any weight that each group gives it.
    varying
        Whether a covariate in it varies within subjects.
    degree
        The degree of its profile; None if it inherits the groups' profiles.
    factors
        The factors of its term, other than those that form the groups.
    in_time
        Where time is in the formula, the parts that make its profile.
    """

    name: str
    term: str | None
    group: int | None
    base: Base = ()
    weights: Array | None = None
    varying: bool = False
    degree: Degree | None = None
    factors: frozenset[str] = frozenset()
    in_time: Base = ()

    def weight(self, group: Array) -> Array | float:
        if self.group is not None:
            return group == self.group
        return 1.0 if self.weights is None else self.weights[group]


def base_key(base: Base) -> frozenset[tuple[str, int, bytes]]:
    """A hashable key that is the same for equal bases."""
    return frozenset(
        (p.code, p.column, b"" if p.scores is None else p.scores.tobytes()) for p in base
    )


def split_off_groups(parts: Base, group_parts: Mapping[str, Values]) -> tuple[Base, Array | None]:
    """The parts that do not form the groups, and each group's product of those that do."""
    of_groups = tuple(part for part in parts if part.code in group_parts)
    weights = np.asarray(base_values(of_groups, group_parts)) if of_groups else None
    return tuple(part for part in parts if part.code not in group_parts), weights


def group_weights(columns: tuple[Column, ...], n_groups: int) -> Array:
    """Each column's weight, with a row for each group."""
    every = np.arange(n_groups)
    return np.column_stack([column.weight(every) * np.ones(n_groups) for column in columns])


def split_off_known(
    columns: tuple[Column, ...], known: Mapping[str, Values], n_groups: int
) -> tuple[list[Base], Array]:
    """The columns' bases and ``group_weights``, with the ``known`` factors moved to the weights.

    Those are constant within each group, and have a value for each.
    """
    bases, weights = [], group_weights(columns, n_groups)
    for j, column in enumerate(columns):
        base, of_known = split_off_groups(column.base, known)
        bases.append(base)
        weights[:, j] *= 1 if of_known is None else of_known
    return bases, weights


def panel_bases(
    columns: tuple[Column, ...],
    values: Mapping[str, Values],
    varying: frozenset[str],
    lengths: Array,
) -> list[Array | float]:
    """Each column's base: by observation if it varies in time, and otherwise by subject."""
    by_row = dict(values)
    if varying:
        subject = np.repeat(np.arange(len(lengths)), lengths)
        by_row |= {code: value[subject] for code, value in values.items() if code not in varying}
    made: dict[int, Array | float] = {}
    for column in columns:
        if id(column.base) not in made:
            made[id(column.base)] = base_values(column.base, by_row if column.varying else values)
    return [made[id(column.base)] for column in columns]


def rows_of_x(columns: tuple[Column, ...], values: Mapping[str, Values], group: Array) -> Array:
    """For rows in which the factors have these values, and which are in these groups."""
    x = np.empty((len(group), len(columns)))
    for j, column in enumerate(columns):
        x[:, j] = base_values(column.base, values) * column.weight(group)
    return x


def at_average_covariates(
    columns: tuple[Column, ...], bases: list[Array | float], n_groups: int
) -> Array:
    """For each group, its row of X at the mean of each base over everyone."""
    averages, every = np.empty((n_groups, len(columns))), np.arange(n_groups)
    for j, (column, base) in enumerate(zip(columns, bases, strict=True)):
        mean = base.mean() if isinstance(base, np.ndarray) else base
        averages[:, j] = column.weight(every) * mean
    return averages


def make_columns(
    coding: Coding, group_parts: dict[str, Labels], degree: object
) -> tuple[Column, ...]:
    """The columns that each group has to itself, group by group, and then the shared ones.

    ``group_parts`` has each group's level of the factors that form the groups.
    """
    groups = coding.graph.groups
    values = {code: factor.value for code, factor in coding.factors.items()} | group_parts
    own, shared = _split_terms(coding, values)
    degrees = _covariate_degrees(degree, own[1:], shared, coding, groups.label)

    def column(term: Term, name: str, parts: Base) -> Column:
        """With its parts sorted into those of time, of the groups, and the rest."""
        in_time = tuple(part for part in parts if part.code in coding.time_factors)
        timeless = tuple(part for part in parts if part.code not in coding.time_factors)
        base, weights = split_off_groups(timeless, group_parts)
        varying = not coding.varying.isdisjoint(term)
        default = degrees.get(()) if term in shared else None
        own_degree = degrees.get(term, 0 if varying else default)
        factors = frozenset(term).difference(group_parts, coding.time_factors)
        return Column(
            name, coding.label(*term), None, base, weights, varying, own_degree, factors, in_time
        )

    def crossed_columns(g: int) -> list[Column]:
        levels = {code: int(part.codes[g]) for code, part in group_parts.items()}
        return [column(*c) for c in code_terms(own[1:], [()], values, coding, within=levels)]

    if coding.nesting:  # a region has columns for its own sites only
        by_group = [crossed_columns(g) for g in range(len(groups))]
    else:
        by_group = [crossed_columns(0)] * len(groups)
    size = len(groups) + sum(map(len, by_group))
    limits.check_coefficients(size, f" for the groups of {groups.label}")
    columns = []
    for g, name in enumerate(groups.names if own else ()):
        columns.append(Column(name, None, g))
        columns += [
            replace(c, name=f"{name}:{c.name}", term=f"{groups.label}:{c.term}", group=g)
            for c in by_group[g]
        ]
    # The groups' own columns span those terms crossed with any of the factors that form the groups.
    cells = [tuple(code for code in term if code in coding.group_term) for term in shared]
    spanned = [cell + rest for cell in [(), *cells] for rest in own]
    coded = code_terms(shared, spanned, values, coding, as_written=not own)
    limits.check_coefficients(len(coded))
    return (*columns, *(column(*each) for each in coded))


def _split_terms(coding: Coding, values: Mapping[str, Values]) -> tuple[list[Term], list[Term]]:
    """The terms that each group has to itself, and the shared terms that those do not span.

    The former start with (), the group's curve. A formula that is the whole mean has none of them:
    it codes the groups as it does any factor, and its terms take patsy's order.
    """
    if coding.is_whole_mean:
        return [], _in_patsys_order(coding.all_terms, values)
    terms, group_term = coding.terms, coding.group_term
    rests = {term: tuple(code for code in term if code not in group_term) for term in terms}
    own = [(), *(r for t, r in rests.items() if r and group_term and set(group_term) <= set(t))]
    absorbed = set(map(frozenset, own))
    return own, [term for term, rest in rests.items() if frozenset(rest) not in absorbed]


def _in_patsys_order(terms: Sequence[Term], values: Mapping[str, Values]) -> list[Term]:
    def numbers(term: Term) -> frozenset[str]:
        return frozenset(code for code in term if not isinstance(values[code], Labels))

    buckets = list(dict.fromkeys([frozenset(), *map(numbers, terms)]))
    return sorted(terms, key=lambda term: (buckets.index(numbers(term)), len(term)))


def _covariate_degrees(
    degree: object, crossed: list[Term], shared: list[Term], coding: Coding, group_label: str
) -> dict[Term, Degree]:
    """``covariate_degree`` by term. The key () stands for all shared subject-level covariates."""
    if degree is None:
        return {}
    if not isinstance(degree, Mapping):
        checked = check_degree(degree, "the covariates")
        if not any(coding.varying.isdisjoint(term) for term in shared):
            warn(
                f"covariate_degree={show(degree)} changes nothing: it is for covariates that all "
                "groups share and that are constant within a subject, and the formula has none.",
                "For any other term, give a dict by term.",
            )
        return {(): checked}
    labels = {coding.label(*term): term for term in (*crossed, *shared)}
    labels |= {f"{group_label}:{coding.label(*term)}": term for term in crossed}
    spellings = labels | {":".join(term): term for term in (*crossed, *shared)}
    degrees: dict[Term, Degree] = {}
    for key, position in zip(degree, match_terms(degree, spellings), strict=True):
        if position < 0:
            raise ModelError(
                f"covariate_degree names {show(key)}, which is not a covariate in the formula.",
                nearest(key, labels),
            )
        owner = f"the covariate {show(key)}"
        term, checked = list(spellings.values())[position], check_degree(degree[key], owner)
        if degrees.setdefault(term, checked) != checked:
            raise ModelError(
                f"covariate_degree gives {coding.label(*term)} two degrees. A covariate that "
                "is crossed with the groups has one curve in each, of one degree.",
                "Keep one.",
            )
    return degrees
