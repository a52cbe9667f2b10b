"""Whether one covariance structure is a special case of another, worked out from their parts."""

from typing import Literal

import numpy as np

from agcm.data.groups import Groups
from agcm.engine.covariance.correlation import CompoundSymmetry, Correlation, Independent
from agcm.engine.covariance.moving import MovingRegressors
from agcm.engine.covariance.random_effects import RandomEffects
from agcm.engine.covariance.structure import Structure
from agcm.engine.working import Regressors
from agcm.support.linalg import Array, spans

Nesting = Literal["inside", "edge"] | None


def nesting(inner: Structure, outer: Structure, rows: Array) -> Nesting:
    """Whether ``inner`` lies "inside" ``outer``, on its "edge" (boundary), or neither (None).

    ``rows`` has the position in inner's panel of each of outer's observations.
    """
    pair = _Pair(inner, outer, rows)
    if not (pair.same_weights() and pair.strata_nest() and pair.variances_nest()):
        return None
    parts = [*pair.clusters(), pair.replicates(), pair.subjects()]
    if None in parts:
        return None
    return "edge" if "edge" in parts else "inside"


class _Pair:
    def __init__(self, inner: Structure, outer: Structure, rows: Array) -> None:
        self.inner, self.outer, self.rows = inner, outer, rows

    def _divides(self, coarse: Groups, fine: Groups) -> bool:
        """Whether each of outer's groups ``fine`` lies within one of inner's groups ``coarse``."""
        fine_codes = fine.codes[self.outer.panel.subject]
        coarse_codes = coarse.codes[self.inner.panel.subject][self.rows]
        return np.unique([fine_codes, coarse_codes], axis=1).shape[1] == len(fine)

    def same_weights(self) -> bool:
        """Whether they are equal up to a constant factor."""
        outer, inner = self.outer.model.root_weights, self.inner.model.root_weights
        ratio = np.divide(1 if outer is None else outer, 1 if inner is None else inner[self.rows])
        return bool(np.ptp(ratio) <= 1e-9 * np.max(ratio))

    def strata_nest(self) -> bool:
        if self.inner.strata is None or self.outer.strata is None:
            return self.inner.n_strata == 1
        return self._divides(self.inner.strata, self.outer.strata)

    def variances_nest(self) -> bool:
        """Whether outer's model for the log standard deviation contains inner's."""
        inner, outer = self.inner, self.outer
        if inner.heterogeneous and outer.heterogeneous and not inner.variance:
            return True
        narrow, wide = _log_sd_design(inner)[self.rows], _log_sd_design(outer)
        strata = outer.observation_strata
        return all(spans(wide[strata == s], narrow[strata == s]) for s in set(strata))

    def clusters(self) -> list[Nesting]:
        """For each level of clusters that either has."""
        unmatched = self.inner.cluster_levels
        units = dict(zip(unmatched, self.inner.model.cluster_levels, strict=True))
        found = []
        for level, wide in zip(
            self.outer.cluster_levels, self.outer.model.cluster_levels, strict=True
        ):
            same = [
                narrow
                for narrow in unmatched
                if len(narrow) == len(level) and self._divides(units[narrow], wide)
            ]
            found.append(self._effects(same[0].effects if same else None, level.effects))
            unmatched = [narrow for narrow in unmatched if narrow not in same]
        return [*found, None] if unmatched else found

    def replicates(self) -> Nesting:
        """Independent replicates are those whose visits have a residual of zero."""
        inner, outer = self.inner, self.outer
        if inner.shares_visits == outer.shares_visits:
            return "inside"
        return "edge" if inner.has_independent_errors else None

    def _effects(self, inner: RandomEffects | None, outer: RandomEffects | None) -> Nesting:
        if inner is None:
            return "edge" if outer else "inside"
        if outer is None:
            return None
        if not all(
            any(self._holds(wide, block) for wide in outer.blocks) for block in inner.blocks
        ):
            return None
        return "inside" if len(inner.terms) == len(outer.terms) else "edge"

    def _holds(self, wide: Regressors, narrow: Regressors) -> bool:
        """The effects on a curve's parameters have other columns in each fit, so names decide."""
        if isinstance(narrow, MovingRegressors):
            return set(narrow.terms) <= set(wide.terms)
        return spans(wide.observed(self.outer.panel), narrow.observed(self.inner.panel)[self.rows])

    def subjects(self) -> Nesting:
        inner, outer = self.inner, self.outer
        if outer.correlation is None:
            by_visit = not (inner.random and inner.is_individual)
            return "inside" if by_visit and self._same_axis() else None
        if inner.correlation is None or inner.nugget > outer.nugget:
            return None
        family, wider = type(inner.correlation), type(outer.correlation)
        effects = self._effects(inner.random, outer.random)
        plain = not (inner.heterogeneous or inner.variance or inner.model.root_weights is not None)
        # A random intercept is compound symmetry with a correlation that is not negative.
        if plain and family is Independent and not outer.random and _is_intercept(inner):
            family, effects = CompoundSymmetry, "inside"
        if family is CompoundSymmetry and not _contains(wider, family):
            one = np.ones((len(self.rows), 1))
            blocks = outer.random.blocks if outer.random else ()
            has_intercept = any(spans(block.observed(outer.panel), one) for block in blocks)
            return "edge" if plain and has_intercept and not inner.random else None
        contained = family is Independent or (_contains(wider, family) and self._same_axis())
        if not (effects and contained):
            return None
        at_zero = family is Independent and not outer.correlation.reaches_zero
        return "edge" if at_zero or inner.nugget < outer.nugget else effects

    def _same_axis(self) -> bool:
        """Whether outer has the same times or visits as inner, as far as inner depends on them."""
        inner, outer = self.inner, self.outer
        in_time = inner.correlation is not None and inner.correlation.uses == "times"
        if in_time and not outer.needs_visits:
            correlation = np.corrcoef(outer.panel.time, inner.panel.time[self.rows])[0, 1]
            return bool(abs(correlation) > 1 - 1e-12)
        if not (inner.needs_times or inner.needs_visits):
            return True
        same_visits = np.array_equal(outer.panel.visit, inner.panel.visit[self.rows])
        return same_visits and (
            not in_time or inner.panel.is_constant_within_visits(inner.panel.time)
        )


def _contains(outer: type[Correlation], inner: type[Correlation]) -> bool:
    return outer is inner or any(_contains(outer, wider) for wider in inner.within)


def _is_intercept(structure: Structure) -> bool:
    return structure.random is not None and structure.random.terms == ["Intercept"]


def _log_sd_design(structure: Structure) -> Array:
    panel = structure.panel
    base = np.eye(panel.n_visits)[panel.visit] if structure.heterogeneous else np.ones(panel.nobs)
    return np.column_stack([base, structure.observations.scales])
