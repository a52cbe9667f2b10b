"""A mean that is not linear in its coefficients.

An observation has the parameters φ = A β + its subject's and cluster's effects, and the mean
f(t, φ), where f is its group's family. A is the long design matrix of a Design whose profiles are
``Parameters``. With J the derivatives of f, the mean's derivatives in β are D = J A.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import ClassVar, cast

import numpy as np

from agcm.design.curves.basis import Profile
from agcm.design.curves.catalogue import built_in_families
from agcm.design.curves.families import Derivatives, Family, Parameters
from agcm.design.curves.starts import group_starts, least_squares_start
from agcm.design.mean.design import Design, MeanRows
from agcm.design.mean.x_columns import Column
from agcm.design.regressors import ParameterEffects
from agcm.engine.working import WorkingModel
from agcm.errors import ModelError
from agcm.support import limits
from agcm.support.linalg import Array, distinct_rows
from agcm.support.wording import listing, show

# The column of the parameters that all groups share. It is no group's indicator, and no covariate.
COMMON = Column("Intercept", "", None)
# The parameters in which units differ, in blocks that are independent of each other.
NameBlocks = Sequence[Sequence[str]]


@dataclass(frozen=True, eq=False)
class CurveDesign(Design):
    """``group_profiles`` are the groups' families.

    Attributes
    ----------
    acts_on
        By term, the parameters that it changes, unless it changes them all.
    is_random_given
        Whether the user said in which parameters subjects differ.
    """

    acts_on: Mapping[str, Sequence[str]] = field(default_factory=dict)
    is_random_given: bool = False

    is_linear: ClassVar[bool] = False

    @classmethod
    def of(cls, design: Design, acts_on: Mapping[str, Sequence[str]], given: bool) -> CurveDesign:
        """With the columns of an ordinary design, and as yet no families."""
        parts = {each.name: getattr(design, each.name) for each in fields(Design)}
        return cls(**parts, acts_on=acts_on, is_random_given=given)

    @property
    def needs_alternation(self) -> bool:
        return True

    @property
    def has_terms_in_time(self) -> bool:
        return True

    @property
    def families(self) -> tuple[Family, ...]:
        return cast(tuple[Family, ...], self.group_profiles)

    @cached_property
    def parameters(self) -> list[str]:
        """Those of any family."""
        return list(dict.fromkeys(term for family in self.families for term in family.terms))

    @property
    def own_parameters(self) -> list[str]:
        """Those in which groups and subjects can differ."""
        return [name for name in self.parameters if name not in self.families[0].shared]

    @cached_property
    def to_parameters(self) -> Array:
        """For each coefficient, a row that has a 1 for the parameter to which it adds."""
        return 1.0 * (np.array(self.terms)[:, None] == np.array(self.parameters))

    @cached_property
    def is_level(self) -> Array:
        """For each coefficient, whether it is a group's or a common one, and no covariate's."""
        return np.array([not column.term for column in self.columns])[self.column_of]

    @property
    def can_tell_subjects_apart(self) -> bool:
        """Whether subjects' curves can be told from their errors, and from their groups' curves."""
        return self.panel.attended.max() > 1 and self.panel.n_subjects > self.working.rank

    def distinct_rows(self) -> Array:
        return self.to_parameters.T

    def with_group_profiles(self, group_profiles: Sequence[Profile]) -> CurveDesign:
        """With these families. Parameters on which the groups do not act get a common column."""
        every = list(dict.fromkeys(term for family in group_profiles for term in family.terms))
        n = len(self.columns) - (self.columns[-1].term == COMMON.term)
        if len(set(group_profiles)) > 1 and any(cast(Family, f).shared for f in group_profiles):
            raise ModelError(
                "SITAR's spline is shared by all groups, so no group can have another curve.",
                "Give them one curve, and rank the fits with agcm.compare.",
            )
        columns, X, averages = list(self.columns[:n]), self.X[:, :n], self.averages[:, :n]
        usual = [term for term in every if term not in cast(Family, group_profiles[0]).shared]
        of_groups, terms = self.acts_on.get(self.groups.label, usual), []
        for column in columns:
            changed = self.acts_on.get(column.term or self.groups.label, usual)
            if column.group is not None and not set(changed) & set(every) <= set(of_groups):
                raise ModelError(
                    f"{show(column.term)} would let the groups differ in more than "
                    f"{listing(of_groups, 9)}, and by how much would depend on how it is coded.",
                    f"Add {show(column.term)}: {' + '.join(of_groups)!r} to acts_on, or do not "
                    "cross it with the groups.",
                )
            present = every if column.group is None else group_profiles[column.group].terms
            terms.append([term for term in present if term in changed])
            if not terms[-1]:
                raise ModelError(
                    f"acts_on leaves {show(column.name)} no parameter to change: its curve has "
                    f"only {listing(present, 9)}."
                )
        common = [term for term in every if term not in of_groups]
        if common:
            columns, terms = [*columns, COMMON], [*terms, common]
            X, averages = (np.column_stack([M, np.ones(len(M))]) for M in (X, averages))
        limits.check_coefficients(sum(map(len, terms)))
        made = {tuple(names): Parameters("parameters", names) for names in terms}
        return replace(
            self,
            columns=tuple(columns),
            profiles=tuple(made[tuple(names)] for names in terms),
            X=X,
            averages=averages,
            group_profiles=tuple(group_profiles),
        )

    def with_random(self, blocks: NameBlocks) -> CurveDesign:
        random = tuple(ParameterEffects(list(names), self.panel) for names in blocks)
        text = [" + ".join(names) for names in blocks]
        given = self.variation.given | {"random": text[0] if len(text) == 1 else text}
        return replace(self, variation=replace(self.variation, random=random, given=given))

    def check_support(self, group: int, profile: Profile) -> None:
        changed = self.acts_on.get(self.groups.label, cast(Family, profile).own_terms)
        needed = sum(term in changed for term in profile.terms)
        panel = self.panel
        times = np.unique(panel.time[self.group_of_rows == group])
        if len(times) < max(needed, 2) or len(panel.schedule.distinct) < profile.size:
            raise ModelError(
                f"Group {show(self.groups.keys[group])} was seen only at {panel.names.time} = "
                f"{listing(times, 12)}, too few times for the {profile.size} parameters of a "
                f"{profile.degree} curve.",
                "Use a curve with fewer parameters, or a degree.",
            )

    def positions(self, names: Sequence[str]) -> Array:
        return np.array([self.parameters.index(name) for name in names], int)

    def linearise(
        self, rows: MeanRows, coef: Array, effects: Array | float = 0.0
    ) -> tuple[Array, Array, Array]:
        """J is zero for a parameter that a group's family lacks."""
        parameters = rows.A @ (coef[:, None] * self.to_parameters) + effects
        f, J = self._evaluate(rows.group, rows.time, parameters)
        return f, rows.A * J[:, self.to_parameters.argmax(axis=1)], J

    def _evaluate(self, group: Array, time: Array, parameters: Array) -> tuple[Array, Array]:
        distinct = list(dict.fromkeys(self.families))
        with np.errstate(all="ignore"):
            if len(distinct) == 1:
                return distinct[0].evaluate(time, parameters)
            f, J = np.empty(len(time)), np.zeros(parameters.shape)
            family_of = np.array([distinct.index(family) for family in self.families])[group]
            for code in np.unique(family_of):
                own = np.flatnonzero(family_of == code)
                cells = np.ix_(own, self.positions(distinct[code].terms))
                f[own], J[cells] = distinct[code].evaluate(time[own], parameters[cells])
        return f, J

    def averaged(
        self, rows: MeanRows, coef: Array, quadrature: tuple[Array, Array] | None
    ) -> tuple[Array, Array]:
        if quadrature is None:
            return super().averaged(rows, coef, None)
        (nodes, weights), parameters = quadrature, rows.A @ (coef[:, None] * self.to_parameters)
        first, same = distinct_rows(np.column_stack([rows.group, rows.time, parameters]))
        means = []
        for own in limits.chunks(first, len(first) * nodes.size):
            # Node by node, so that a user's function gets all times with one set of parameters.
            group, time = (np.tile(each[own], len(nodes)) for each in (rows.group, rows.time))
            f, J = self._evaluate(
                group, time, (nodes[:, None] + parameters[own]).reshape(len(time), -1)
            )
            both = np.column_stack([f, J]).reshape(len(nodes), len(own), -1)
            means.append(np.einsum("tn,ntp->tp", weights[rows.group[own]], both))
        both = np.vstack(means)[same]
        return both[:, 0], rows.A * both[:, 1 + self.to_parameters.argmax(axis=1)]

    def effects_on_parameters(self, model: WorkingModel, Z: object = None) -> Array:
        """The same in every row."""
        blocks = (cast(ParameterEffects, block).to_parameters for block in model.effects)
        return model.effects_unit * np.vstack([np.zeros((0, len(self.parameters))), *blocks])[None]

    def family_groups(self, x: Array) -> Array:
        present = np.nan_to_num(x[:, self.group_columns]) != 0
        for members in present:
            if len({self.families[g] for g in np.flatnonzero(members)}) > 1:
                raise ModelError(
                    f"The groups of {self.groups.label} have different families of curves, so "
                    "their parameters cannot be averaged.",
                    f"Add by={self.groups.label!r}, or give them one family.",
                )
        return present.argmax(axis=1)

    def mean(self, coef: Array) -> Array:
        return self.linearise(self.own_rows(), coef)[0]

    def with_pooled_tangents(
        self, y: Array, searched: Sequence[Profile]
    ) -> tuple[Design, Sequence[Profile]]:
        families = cast(list[Family], list(dict.fromkeys([*searched, *self.families])))
        pooled = {family: least_squares_start(family, self.panel.time, y) for family in families}
        changed = self.acts_on.get(self.groups.label)
        of_groups = {f: Derivatives(f, pooled[f], changed or f.own_terms) for f in families}
        # After a search, covariates act through the first candidate, which no label has chosen.
        first = families[0]
        of_columns = {p: Derivatives(first, pooled[first], p.terms) for p in self.profiles}
        profiles = tuple(of_columns[profile] for profile in self.profiles)
        linear = replace(self, profiles=profiles, group_profiles=tuple(of_groups.values()))
        return linear, [of_groups[cast(Family, family)] for family in searched]

    def equations(self) -> str:
        families = dict.fromkeys(self.families)
        note = " ".join(f"The {family.name} curve is {family.equation}." for family in families)
        note += f" Here t is {self.panel.names.time}."
        if len(families) > 1:
            note += " A rate or an inflection means something else in each, and does not compare."
        plain = [family.name for family in families if family.name in built_in_families(0.0)]
        if plain and self.transform and self.transform.name.startswith("log"):
            note += (
                " It describes the logarithm. For a curve of the response itself, with errors that "
                f"multiply, use curve='log({plain[0]})'."
            )
        if any(column.term for column in self.columns):
            note += (
                " The groups' coefficients are for covariates at zero, or at their first level; "
                f"for their average, use estimate({self.parameters[0]!r})."
            )
        if self.variation.random or self.clusters:
            note += (
                " A group's coefficients give the curve of its typical subject, whose random "
                "effects are zero. For the mean of its subjects' curves, ask for level='average'."
            )
        return note

    def start(self, y: Array, pooled: bool) -> Array:
        """Coefficients that give each group the curve of its own means, or of everyone's."""
        time, families = self.panel.time, self.families
        if families[0].shared and not pooled:  # the pooled curve would blur the groups' spurts
            group = self.group_of_rows  # the largest, with a tie settled by values and not labels
            rows = group == np.lexsort((np.bincount(group, y), np.bincount(group)))[-1]
            targets = [least_squares_start(families[0], time[rows], y[rows])] * len(families)
        elif pooled:
            targets = [least_squares_start(family, time, y) for family in families]
        else:
            targets = group_starts(families, self.group_of_rows, time, y)
        typical = np.vstack([self.typical_rows(g) for g in range(len(families))])
        coef = np.zeros(self.size)
        for parameter in self.to_parameters.T:  # one at a time, because their units differ
            free = self.is_level & (parameter > 0)
            coef[free] = np.linalg.lstsq(typical[:, free], np.hstack(targets), None)[0]
        return coef
