"""The working model: a linear mixed model as plain arrays, which is all that the engine sees.

For observation t of subject i in cluster c, with weight w,

    y = D β + Z b_i + U a_c + e / √w        ln SD(e) = F γ + a constant

Clusters may lie within larger ones, each level with a U and effects of its own.

It knows no formula. To fit other columns or weights, as an outer iteration would, use
``dataclasses.replace``: preparing the new model costs one pass over the data.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from agcm.data.groups import Groups
from agcm.data.panel import Panel
from agcm.support import limits
from agcm.support.linalg import Array, times, triangle

# Some observations, by position or by a mask, or all of them.
Among = Array | slice
EVERY = slice(None)


@dataclass(frozen=True, eq=False)
class DesignRows:
    """The long design matrix D. Each of its columns is a column of X times a function of time.

    Attributes
    ----------
    X, varying, is_varying
        X has a row for each subject. Its columns that vary in time are zero there, and are in
        ``varying``, which has a row for each observation.
    basis, by_visit
        The functions of time, with a row for each observation. A fit is far faster if they are
        ``by_visit``, with a row for each visit.
    column_of, term_of
        For each coefficient, its column of X and its column of ``basis``.
    """

    panel: Panel
    X: Array
    varying: Array
    is_varying: Array
    basis: Array
    by_visit: bool
    column_of: Array
    term_of: Array

    @classmethod
    def from_matrix(cls, panel: Panel, D: Array) -> DesignRows:
        """Any D, with a row for each observation."""
        X, varying, terms = np.ones((panel.n_subjects, 1)), D[:, :0], np.arange(D.shape[1])
        return cls(panel, X, varying, np.array([False]), D, False, 0 * terms, terms)

    def x_at(self, subjects: Array, rows: Array) -> Array:
        """X for the observations ``rows``, whose last axis runs within each of ``subjects``."""
        x = self.X.take(subjects, axis=0)[..., None, :]
        if self.varying.size:
            x = np.repeat(x, rows.shape[-1], axis=-2)
            x[..., self.is_varying] = self.varying[rows]
        return x

    def of_subjects(self, subjects: Array, rows: Array) -> Array:
        """D for the observations ``rows``, laid out as for ``x_at``."""
        if self.by_visit:
            D = self.basis[:, self.term_of].take(self.panel.visit[rows], axis=0)
        else:
            D = self.basis.take(rows, axis=0)[..., self.term_of]
        D *= self.x_at(subjects, rows)[..., self.column_of]
        return D

    def take(self, rows: Array) -> Array:
        """D for a list of observations."""
        return self.of_subjects(self.panel.subject[rows], rows[:, None])[:, 0]

    def _chunks(self) -> Iterator[Array]:
        n, size = self.panel.nobs, len(self.column_of)
        step = max(size, limits.CHUNK_CELLS // size)
        return (self.take(np.arange(i, min(i + step, n))) for i in range(0, n, step))

    def mean(self, coef: Array) -> Array:
        """D β, for every observation. β may carry leading batch axes."""
        if self.by_visit and self.panel.complete and not self.varying.size:
            weighted = self.X[:, self.column_of] * coef[..., None, :]
            return times(weighted, self.basis[:, self.term_of].T).reshape(*coef.shape[:-1], -1)
        return np.concatenate([coef @ D.T for D in self._chunks()], axis=-1)

    def factor(self) -> Array:
        """R in the QR factorisation of D."""
        R = np.zeros((0, len(self.column_of)))
        for D in self._chunks():
            R = triangle(np.vstack([R, D]))
        return R


class Regressors:
    """The columns on which random effects act, or on which the residual's spread depends.

    They are (T − ``centre``) @ ``to_raw``, where T has the columns of the reported ``terms``.

    Attributes
    ----------
    covariates
        What they depend on besides time.
    is_smooth
        Whether they are functions of time alone, which exist between the visits.
    is_label
        For each term, whether it stands for a category.
    """

    def __init__(self, terms: list[str], values: Array, panel: Panel) -> None:
        """``values`` has a row for each observation."""
        self.terms, self.to_raw, self.centre = terms, np.eye(len(terms)), np.zeros(len(terms))
        self.covariates, self.is_smooth, self.is_label = terms, False, [False] * len(terms)
        self._panel, self._by_input_row = panel, np.zeros((len(panel.index), len(terms)))
        self._by_input_row[panel.rows] = values

    def observed(self, panel: Panel) -> Array:
        """A row for each observation of the model's panel, or of a part of it."""
        return self._by_input_row[panel.rows]

    def at(self, time: Array, visit: Array, among: Among = EVERY) -> Array:
        """At these times, with the covariates averaged ``among`` some observations."""
        return np.tile(self.observed(self._panel)[among].mean(axis=0), (len(time), 1))

    def is_constant(self, among: Array) -> bool:
        """Whether the covariates are the same in these observations."""
        return not np.ptp(self.observed(self._panel)[among], axis=0).any()


# Random effects, in blocks that are independent of each other.
Blocks = tuple[Regressors, ...]


@dataclass(frozen=True, eq=False, kw_only=True)
class Clusters(Groups):
    """One level of clusters, whose subjects share the effects in ``random``.

    The first ``n_named`` are those that the data's ``columns`` name. Each of the rest holds one
    subject, or one inner cluster, that has none at this level.
    """

    random: Blocks
    columns: tuple[Hashable, ...]
    n_named: int


class Restrictions(NamedTuple):
    """The coefficients are ``basis`` times the free ones, whose positions are ``kept``.

    The data say nothing about the directions that are the columns of ``lost``.
    """

    basis: Array
    kept: Array
    lost: Array


class Roughness(NamedTuple):
    """A row of ``positions`` has the coefficients of one smooth curve's bends.

    The sum of their squares, each times its ``bending``, is penalised.
    """

    positions: Array
    bending: Array


@dataclass(frozen=True, eq=False)
class WorkingModel:
    """D is ``rows``, Z ``random``, U is in ``cluster_levels``, and F is ``variance``.

    Attributes
    ----------
    names, units
        Each coefficient's name, and the factor that scales it to the reported one.
    groups
        The groups that are compared, which only warnings and restarts need.
    cluster_levels
        From the innermost clusters to the outermost.
    strata
        The sets of subjects that have covariance parameters of their own.
    root_weights
        The square root of each observation's weight.
    lines
        The random effects of ``cov_struct="random_slope"``.
    labels
        How messages name the parts of the covariance, such as {"random": "random=1"}.
    timeless
        Where columns of X have a function of time in them: the subjects' columns and the
        observations' without it. They give ``rank``, so that it is that of the written terms.
    """

    rows: DesignRows
    names: list[str]
    groups: Groups
    random: Blocks = ()
    cluster_levels: tuple[Clusters, ...] = ()
    variance: Regressors | None = None
    strata: Groups | None = None
    root_weights: Array | None = None
    restrictions: Restrictions | None = None
    units: Array | float = 1.0
    lines: Blocks = ()
    labels: Mapping[str, str] = field(default_factory=dict)
    timeless: tuple[Array, Array] | None = None
    roughness: Roughness | None = None

    @property
    def panel(self) -> Panel:
        return self.rows.panel

    @property
    def clusters(self) -> Clusters | None:
        """The outermost clusters, which are independent of each other."""
        return self.cluster_levels[-1] if self.cluster_levels else None

    @property
    def effects(self) -> Blocks:
        """The subjects' random effects, and then each level's."""
        return self.random + tuple(block for level in self.cluster_levels for block in level.random)

    @property
    def size(self) -> int:
        """The number of coefficients."""
        return len(self.names)

    @property
    def effects_unit(self) -> float:
        """The factor on the random effects' columns that undoes the weights' typical size."""
        return 1.0 if self.root_weights is None else float(1 / self.root_weights.mean())

    def with_independent_errors(self) -> WorkingModel:
        """The mean's columns alone, as for ordinary least squares."""
        return WorkingModel(self.rows, self.names, self.groups, roughness=self.roughness)

    def with_effects(self, changed: Callable[[Regressors], Regressors]) -> WorkingModel:
        """With each block of random effects changed, at every level."""
        levels = (replace(c, random=tuple(map(changed, c.random))) for c in self.cluster_levels)
        return replace(self, random=tuple(map(changed, self.random)), cluster_levels=tuple(levels))

    @cached_property
    def rank(self) -> int:
        """The rank of X. A column that is repeated, for several functions of time, counts once."""
        return self.rank_among(EVERY)

    def rank_among(self, subjects: Among) -> int:
        X = self.timeless[0] if self.timeless else self.rows.X
        return _rank(X[subjects]) + self.varying_rank

    @cached_property
    def varying_rank(self) -> int:
        return _rank(self.timeless[1] if self.timeless else self.rows.varying)


def _rank(X: Array) -> int:
    X = X[:, X.any(axis=0)]
    return int(np.linalg.matrix_rank(X / np.abs(X).max(axis=0))) if X.size else 0


def is_unknown(rows: Array, lost: Array | None) -> Array:
    """Which rows, in design coordinates, the data cannot estimate."""
    if lost is None or not lost.size:
        return np.isnan(rows[:, 0])
    return ~(np.abs(rows @ lost) <= 1e-8 * (np.abs(rows) @ np.abs(lost))).all(axis=1)
