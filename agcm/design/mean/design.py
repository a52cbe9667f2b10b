"""The mean of a model: Y = Σ X_i Θ_i Z_i′, kept as columns of X, each with its profile.

Coefficients run column by column, and within a column through its profile's basis. Functions of
them are in *design coordinates*: X as it is, and each profile's well-conditioned basis.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar, NamedTuple, cast

import numpy as np
import pandas as pd
from scipy.linalg import null_space

from agcm.data.groups import Groups
from agcm.data.panel import Panel
from agcm.data.schedule import thinned
from agcm.design.curves.basis import AS_WRITTEN, SATURATED, Polynomial, Profile
from agcm.design.curves.maker import ProfileMaker
from agcm.design.curves.splines import FEWEST_TIMES, SMOOTH, Smooth
from agcm.design.formula.coding import Base, Coding
from agcm.design.formula.dependencies import at_times
from agcm.design.formula.transforms import Transform, transform_of
from agcm.design.mean.notation import Notation
from agcm.design.mean.x_columns import Column, base_key, rows_of_x, split_off_known
from agcm.design.regressors import CurveRegressors
from agcm.design.variation import Variation
from agcm.engine.covariance.moving import FittedValues
from agcm.engine.working import Clusters, DesignRows, Restrictions, Roughness, WorkingModel
from agcm.errors import ModelError
from agcm.pickling import Versioned
from agcm.support import limits
from agcm.support.linalg import (
    Array,
    block_diagonal,
    column_sizes,
    first_dependent,
    row_reduce,
    triangle,
)
from agcm.support.wording import listing, show


@dataclass(frozen=True, eq=False)
class Block(Versioned):
    """One term X_i Θ_i Z_i′ of a model: the columns of X that share a profile.

    Attributes
    ----------
    X : DataFrame
        A row for each subject; for each observation if one of its covariates varies in time.
    Z : DataFrame
        A row for each of the model's ``times``.
    """

    X: pd.DataFrame
    Z: pd.DataFrame


class MeanRows(NamedTuple):
    """Rows A of the long design matrix, with each one's group and time."""

    A: Array
    group: Array
    time: Array


@dataclass(frozen=True, eq=False)
class Design:
    """A panel and the mean that is to be fitted to it.

    This mean is linear. Any other is a subclass that has its own ``linearise``.

    Attributes
    ----------
    X
        A row for each subject. Columns that vary in time are zero here, and are in ``varying``,
        which has a row for each observation.
    averages
        X's row for each group's curve: the covariates averaged over everyone.
    group_profiles
        Each group's profile; empty for a model from matrices that has no groups.
    coding
        How a formula made X, which new data need; None for a model from matrices.
    empty_combinations
        See ``Coding``. Without time in the formula, groups of several factors allow for them.
    """

    panel: Panel
    groups: Groups
    columns: tuple[Column, ...]
    profiles: tuple[Profile, ...]
    X: Array
    varying: Array
    averages: Array
    group_profiles: tuple[Profile, ...]
    maker: ProfileMaker
    notation: Notation
    coding: Coding | None = None
    notes: tuple[str, ...] = ()
    variation: Variation = field(default_factory=Variation)
    common_baseline: bool = False
    empty_combinations: Mapping[str, str] = field(default_factory=dict)

    is_linear: ClassVar[bool] = True

    @property
    def response_name(self) -> str:
        return self.coding.response.label if self.coding else "y"

    @property
    def transform(self) -> Transform | None:
        """That of the response, if it has one that agcm can undo."""
        return transform_of(self.coding.response) if self.coding else None

    @cached_property
    def cluster_levels(self) -> tuple[Clusters, ...]:
        """From the innermost out."""
        return self.variation.clusters(self.panel)

    @property
    def clusters(self) -> Clusters | None:
        """The outermost, which are independent of each other."""
        return self.cluster_levels[-1] if self.cluster_levels else None

    def strata(self, cov_by_group: bool | str) -> Groups | None:
        """The sets of subjects that each have their own covariance; None if all share one."""
        if not isinstance(cov_by_group, str):
            return self.groups if cov_by_group else None
        strata = self.variation.strata(cov_by_group, self.panel)
        same = strata.label == self.groups.label and np.array_equal(strata.codes, self.groups.codes)
        return self.groups if same else strata

    @cached_property
    def root_weights(self) -> Array | None:
        """The square root of each observation's weight."""
        weights = self.variation.weights
        return None if weights is None else np.sqrt(weights[self.panel.rows])

    @cached_property
    def offsets(self) -> Array:
        """Column j's coefficients are ``offsets[j]:offsets[j + 1]``."""
        return np.cumsum([0, *(profile.size for profile in self.profiles)])

    @property
    def size(self) -> int:
        return int(self.offsets[-1])

    @property
    def needs_alternation(self) -> bool:
        """Whether the working model depends on the estimates, so that a fit takes several."""
        return isinstance(self.variation.variance, FittedValues)

    @property
    def has_terms_in_time(self) -> bool:
        """Whether some profile changes with time."""
        return bool(np.ptp(self.visit_basis, axis=0).any())

    def linearise(
        self, rows: MeanRows, coef: Array, effects: Array | float = 0.0
    ) -> tuple[Array, Array, Array]:
        """The mean f of some rows, and its derivatives: D in the coefficients, J in the parameters.

        ``effects`` are added to each row's parameters. A linear mean is its own one parameter.
        """
        return rows.A @ coef + np.ravel(effects), rows.A, np.ones((len(rows.A), 1))

    def averaged(
        self, rows: MeanRows, coef: Array, quadrature: tuple[Array, Array] | None
    ) -> tuple[Array, Array]:
        """f and D, averaged over the random effects of a ``quadrature``, if there is one."""
        return self.linearise(rows, coef)[:2]

    def effects_on_parameters(self, model: WorkingModel, Z: Callable[[], Array]) -> Array:
        """By row, effect and parameter, what one unit of a fitted ``model``'s random effects adds.

        ``Z`` gives the effects' columns in those rows.
        """
        return Z()[..., None]

    def family_groups(self, x: Array) -> Array:
        """For each row of X, which may average several groups, a group that has its formula."""
        return np.zeros(len(x), int)

    @property
    def parameters(self) -> list[str]:
        """Those that can be asked for by name."""
        return []

    def parameter_rows(self, x: Array, names: Sequence[str]) -> Array:
        """For each row of X and each of these parameters, the row that gives its value."""
        return x[:, None, self.column_of] * np.equal.outer(names, self.terms)

    def typical_rows(self, group: int) -> Array:
        """The rows that give a group's parameters at average covariates."""
        return self.parameter_rows(self.averages[[group]], self.group_profiles[group].terms)[0]

    def has_parameter(self, name: str) -> Array:
        """For each group."""
        return np.array([name in profile.terms for profile in self.group_profiles])

    def with_pooled_tangents(
        self, y: Array, searched: Sequence[Profile]
    ) -> tuple[Design, Sequence[Profile]]:
        """A linear design for curves near the pooled one, and the same for those of a search."""
        return self, searched

    def equations(self) -> str:
        """The mean in words, if a formula cannot show it."""
        for profile in self.blocks:
            if isinstance(profile, Smooth):
                return (
                    f"A smooth curve is a natural cubic spline with {len(profile.knots)} knots, "
                    "and a penalty on its bending that REML chose. Its edf is its effective "
                    "number of terms, which is 2 for a line."
                )
        return ""

    def mean(self, coef: Array) -> Array:
        """For every observation, with effects of zero."""
        return self.rows.mean(coef)

    def own_rows(self) -> MeanRows:
        panel = self.panel
        A = self.rows.take(np.arange(panel.nobs))
        return MeanRows(A, self.group_of_rows, panel.time)

    def distinct_rows(self) -> Array:
        """Rows that are all zero for a column's coefficients only if it changes no curve."""
        times = self.panel.schedule.representative_times
        return self.basis(times) if self.is_smooth else self.visit_basis

    @cached_property
    def group_columns(self) -> list[int]:
        """The positions of the groups' indicators; empty if the groups are coded by contrasts."""
        return [j for j, column in enumerate(self.columns) if column.term is None]

    def bases_and_weights(self) -> tuple[list[Base], Array]:
        """Each column as a base of covariates times a weight for each group, or any copy of it."""
        copies = self.coding.copies_of_groups if self.coding else {}
        return split_off_known(self.columns, copies, len(self.groups))

    def x_if(self, rows: Array, group: int, times: Array | None = None) -> Array:
        """X in these observations of the formula's data, were they in this group at these times."""
        coding = cast(Coding, self.coding)
        setting = coding.graph.in_group(group) | ({} if times is None else at_times(times))
        values = coding.graph.values(coding.covariates, rows, setting)
        return rows_of_x(self.columns, values, np.full(len(rows), group))

    @cached_property
    def restrictions(self) -> Restrictions | None:
        return find_restrictions(self)

    @property
    def lost(self) -> Array | None:
        """As columns, the directions of the coefficients that empty cells leave inestimable."""
        return self.restrictions.lost if self.restrictions else None

    @property
    def has_empty_cells(self) -> bool:
        return self.lost is not None and self.lost.size > 0

    @property
    def n_free(self) -> int:
        """The number of coefficients that are estimated."""
        return len(self.restrictions.kept) if self.restrictions else self.size

    @cached_property
    def column_of(self) -> Array:
        return np.repeat(np.arange(len(self.columns)), np.diff(self.offsets))

    @cached_property
    def is_varying(self) -> Array:
        return np.array([column.varying for column in self.columns])

    @cached_property
    def blocks(self) -> dict[Profile, list[int]]:
        blocks: dict[Profile, list[int]] = {}
        for j, profile in enumerate(self.profiles):
            blocks.setdefault(profile, []).append(j)
        return blocks

    @cached_property
    def terms(self) -> Array:
        """Each coefficient's term in its profile."""
        return np.array([term for profile in self.profiles for term in profile.terms])

    @cached_property
    def names(self) -> list[str]:
        columns = (self.columns[j].name for j in self.column_of)
        return list(map(self.notation.coefficient_name, columns, self.terms.tolist()))

    @cached_property
    def to_raw(self) -> Array:
        """Maps design coordinates to the reported coefficients."""
        return block_diagonal([profile.to_raw for profile in self.profiles])

    def basis(
        self,
        time: Array,
        visit: Array | None = None,
        needed: Array | None = None,
        slopes: bool = False,
    ) -> Array:
        """Each coefficient's function of time, or its slope, along a new last axis.

        It is left at zero for columns of X that are not ``needed``, whose profile may not exist.
        """
        values = {profile: np.zeros((*time.shape, profile.size)) for profile in self.blocks}
        for profile, members in self.blocks.items():
            if needed is None or needed[members].any():
                values[profile] = profile.slopes(time) if slopes else profile.values(time, visit)
        return np.concatenate([values[profile] for profile in self.profiles], axis=-1)

    @cached_property
    def visit_basis(self) -> Array:
        times = self.panel.schedule.times
        return self.basis(times, np.arange(len(times)))

    @cached_property
    def rows(self) -> DesignRows:
        """The long design matrix."""
        panel, by_visit = self.panel, self.panel.schedule.common
        basis, term_of = self.visit_basis, np.arange(self.size)
        if not by_visit:  # each profile is held once, however many columns have it
            basis = np.hstack([profile.observed(panel) for profile in self.blocks])
            edges = np.cumsum([0, *(profile.size for profile in self.blocks)])
            first = dict(zip(self.blocks, edges, strict=False))
            term_of = np.concatenate([first[p] + np.arange(p.size) for p in self.profiles])
        x = self.X, self.varying, self.is_varying
        return DesignRows(panel, *x, basis, by_visit, self.column_of, term_of)

    @cached_property
    def working(self) -> WorkingModel:
        """The model as the engine takes it, with one covariance for all subjects."""
        variation = self.variation
        return WorkingModel(
            self.rows,
            self.names,
            self.groups,
            random=variation.random,
            cluster_levels=self.cluster_levels,
            variance=variation.variance,
            root_weights=self.root_weights,
            restrictions=self.restrictions,
            units=self.to_raw.diagonal(),
            lines=(CurveRegressors(self.maker.line),),
            labels={argument: variation.label(argument) for argument in variation.given},
            timeless=self._timeless_columns(),
            roughness=self.roughness,
        )

    @cached_property
    def roughness(self) -> Roughness | None:
        """Of the smooth curves, if there are any."""
        for profile, members in self.blocks.items():
            if isinstance(profile, Smooth):
                bends = np.arange(profile.size - len(profile.bending), profile.size)
                return Roughness(self.offsets[members, None] + bends, profile.bending)
        return None

    def _timeless_columns(self) -> tuple[Array, Array] | None:
        """``X`` and ``varying`` with time taken out of hand-made columns, as of written terms."""
        coding, panel = self.coding, self.panel
        if not (coding and coding.following_time and coding.graph.panel is panel):
            return None
        graph, rows = coding.graph, np.arange(panel.nobs)
        rows = rows if coding.has_varying_covariate else panel.starts[:-1]

        def x_at(time: Array) -> Array:
            values = graph.values(coding.covariates, rows, at_times(time[None]))
            return rows_of_x(self.columns, values, self.group_of_rows[rows])

        # With uneven weights, so that no function of time cancels out.
        x = sum(np.exp(i) * x_at(time) for i, time in enumerate(thinned(panel.schedule.times, 3)))
        bases = [[part.code for part in column.base] for column in self.columns]
        varies = np.array([any(map(graph.varies, graph.free(codes))) for codes in bases])
        return np.asarray(x)[np.isin(rows, panel.starts)][:, ~varies], np.asarray(x)[:, varies]

    @property
    def is_smooth(self) -> bool:
        """Whether every profile exists between the visits."""
        return all(profile.continuous for profile in self.blocks)

    def with_group_profiles(self, group_profiles: Sequence[Profile]) -> Design:
        """The same model with other group profiles, also for the terms that inherit them."""
        profiles = column_profiles(self.columns, group_profiles, self.maker)
        variation = self.variation.following(group_profiles)
        return replace(
            self, profiles=profiles, group_profiles=tuple(group_profiles), variation=variation
        )

    def restricted(self, keep: Array) -> Design:
        """The same coefficients on some of the observations. Estimands keep their averages."""
        panel, kept_subjects = self.panel.restricted(keep)
        groups = replace(self.groups, codes=self.groups.codes[kept_subjects])
        design = replace(
            self, panel=panel, groups=groups, X=self.X[kept_subjects], varying=self.varying[keep]
        )
        if self.coding and kept_subjects.all() and not self.coding.varying:
            graph = replace(self.coding.graph, panel=panel)  # whose rows weight some margins
            design = replace(design, coding=replace(self.coding, graph=graph))
        shared = ("offsets", "column_of", "is_varying", "blocks", "visit_basis", "names", "to_raw")
        vars(design).update({name: getattr(self, name) for name in shared})
        return design

    @cached_property
    def group_of_rows(self) -> Array:
        """Each observation's group."""
        return np.repeat(self.groups.codes, self.panel.lengths)

    @cached_property
    def attendance(self) -> Array:
        """Whether each group was seen on each of the schedule's ``occasions``."""
        panel, n = self.panel, len(self.panel.schedule.occasions)
        seen = np.zeros((len(self.groups), n), bool)
        seen[self.groups.codes[panel.attended == n]] = True  # it has a complete subject
        if not seen.all():
            seen[self.group_of_rows, panel.occasion] = True
        return seen

    @property
    def observed_ranges(self) -> tuple[Array, Array]:
        """The first and the last time at which each group was seen."""
        return self.panel.schedule.ranges(self.attendance)

    def check_support(self, group: int, profile: Profile) -> None:
        """Refuse a profile that cannot be estimated from the times at which a group was seen."""
        if isinstance(profile, Smooth):
            self._check_smoothness(group)
        if profile.degree in (SATURATED, AS_WRITTEN, SMOOTH) or self.attendance[group].all():
            return
        times = self.panel.schedule.occasions[self.attendance[group]]
        inestimable: int | None = len(times) if len(times) < profile.size else None
        if not isinstance(profile, Polynomial):
            inestimable = first_dependent(triangle(profile.values(times)))
        if inestimable is not None:
            name = self.notation.coefficient_name(
                self.groups.names[group], profile.terms[inestimable]
            )
            raise ModelError(
                f"Group {show(self.groups.keys[group])} was seen only at {self.panel.names.time} "
                f"= {listing(times, 12)}, so {name} cannot be estimated.",
                f"Give that group a degree of {min(len(times) - 1, limits.DEGREE)} or lower, or a "
                "profile with fewer terms.",
            )

    def _check_smoothness(self, group: int) -> None:
        times = np.unique(self.panel.time[self.group_of_rows == group])
        if len(times) < FEWEST_TIMES:
            raise ModelError(
                f"A smooth curve needs {FEWEST_TIMES} different times, and group "
                f"{show(self.groups.keys[group])} was seen only at {self.panel.names.time} = "
                f"{listing(times)}.",
                f"Give that group a degree of {len(times) - 1} or lower, in a dict of degrees.",
            )

    def labelled_blocks(self) -> list[Block]:
        self.notation.refuse("blocks")
        panel, blocks = self.panel, []
        times = pd.Index(panel.schedule.times, name=panel.names.time)
        for profile, members in self.blocks.items():
            x, index = self.X, panel.subject_index()
            if self.is_varying[members].any():
                x = self.rows.x_at(panel.subject, np.arange(panel.nobs)[:, None])[:, 0]
                index = panel.index[panel.rows]
            X = pd.DataFrame(x[:, members], index, [self.columns[j].name for j in members])
            Z = pd.DataFrame(profile.raw_values(panel.schedule.times), times, profile.labels)
            blocks.append(Block(X, Z))
        return blocks


def column_profiles(
    columns: Sequence[Column], group_profiles: Sequence[Profile], maker: ProfileMaker
) -> tuple[Profile, ...]:
    def profile_of(column: Column) -> Profile:
        if column.degree is not None:
            return maker.of_degree(column.degree, f"the covariate {show(column.term)}")
        if column.term is None and column.group is not None:
            return group_profiles[column.group]
        # Beside a smooth curve, a covariate's effect is a line.
        lent = [
            maker.of_degree(1, "covariates") if isinstance(p, Smooth) else p for p in group_profiles
        ]
        return _shared_profile(lent, maker) if column.group is None else lent[column.group]

    profiles = tuple(map(profile_of, columns))
    limits.check_coefficients(sum(profile.size for profile in profiles))
    return profiles


def _shared_profile(group_profiles: Sequence[Profile], maker: ProfileMaker) -> Profile:
    """The largest profile inside all the groups', so that centring a covariate changes nothing."""
    limiting = {p for p in group_profiles if p.degree != SATURATED} or set(group_profiles)
    if len(limiting) == 1 or all(isinstance(profile, Polynomial) for profile in limiting):
        return min(limiting, key=lambda profile: profile.size)
    return maker.of_degree(0, "covariates")


def find_restrictions(design: Design) -> Restrictions | None:
    """The constraints on the coefficients from a common baseline and from empty cells, if any."""
    has_gaps = _has_empty_visits(design) or bool(design.empty_combinations)
    if not (design.common_baseline or has_gaps):
        return None
    ties = _baseline_ties(design) if design.common_baseline else np.zeros((0, design.size))
    lost = _inestimable_directions(design, ties) if has_gaps else np.zeros((design.size, 0))
    # Eliminate the later groups' constants first, so that the rest mean what they would in R.
    is_later = np.arange(design.size) > design.offsets[design.column_of]
    order = np.lexsort((-np.arange(design.size), is_later))
    dropped = _eliminate(lost.T, np.arange(design.size)[::-1])[1]
    reduced, pivots = _eliminate(np.vstack([np.eye(design.size)[dropped], ties]), order)
    if not pivots:
        return None
    basis, kept = np.eye(design.size), np.delete(np.arange(design.size), pivots)
    basis[pivots] = -reduced * (np.abs(reduced) > 1e-13)
    return Restrictions(basis[:, kept], kept, lost)


def _has_empty_visits(design: Design) -> bool:
    return not (design.is_smooth or design.attendance.all())


def _eliminate(rows: Array, order: Array) -> tuple[Array, list[int]]:
    rows = rows[rows.any(axis=1)]
    return row_reduce(rows / np.abs(rows).max(axis=1, keepdims=True), order, 1e-7)


def _by_base(bases: Sequence[Base], x: Array) -> Array:
    """Split each row of X into one for each base, so as to cover any values of the covariates."""
    keys = list(map(base_key, bases))
    masks = np.array([[key == distinct for key in keys] for distinct in dict.fromkeys(keys)])
    return (x[:, None] * masks).reshape(-1, len(keys))


def _baseline_ties(design: Design) -> Array:
    """Rows that are zero when any subject would have one mean at the first visit in every group."""
    coding = cast(Coding, design.coding)
    panel = coding.graph.panel
    # A covariate that is zero for everyone at the first visit, such as a dose, is left free.
    rows = np.flatnonzero(panel.visit == 0) if coding.has_varying_covariate else panel.starts[:-1]
    first = panel.schedule.times[:1]
    x, ties = design.x_if(rows, 0, first), []
    for group in range(1, len(design.groups)):
        gaps = design.x_if(rows, group, first) - x
        scale = column_sizes(gaps)
        reduced = row_reduce(triangle(gaps / scale), range(len(scale)), 1e-9)[0]
        ties.append(reduced * (np.abs(reduced) > 1e-9) * scale)
    return np.vstack(ties)[:, design.column_of] * design.visit_basis[0]


def _inestimable_directions(design: Design, ties: Array) -> Array:
    """The null space of the design, if empty cells account for all of it; otherwise no columns."""
    R = triangle(np.vstack([ties, design.rows.factor()]))
    scale = column_sizes(R)
    lost = null_space(R / scale, 1e-11)
    lost = lost * (np.abs(lost) > 1e-10) / scale[:, None]
    bases, weights = design.bases_and_weights()
    empty = [
        _by_base(bases, weights[[g]])[:, design.column_of] * design.visit_basis[visit]
        for g, visit in np.argwhere(~design.attendance)
        if _has_empty_visits(design)
    ]
    # Of the coefficients that R would drop, those of an interaction that lacks a combination.
    dropped = _eliminate(lost.T, np.arange(design.size)[::-1])[1]
    terms = [design.columns[design.column_of[i]].term for i in dropped]
    lacking = [
        i for i, term in zip(dropped, terms, strict=True) if term in design.empty_combinations
    ]
    empty.append(np.eye(design.size)[lacking])
    explained = lost.size and np.linalg.matrix_rank(np.vstack(empty) @ lost) == lost.shape[1]
    return lost if explained else lost[:, :0]
