"""The curves among which each group chooses, and the scores of each combination.

Those are in closed form where two-stage applies, and otherwise come from refitting.
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, cast

import numpy as np
from pandas.api.types import is_list_like

from agcm.design.curves.basis import Polynomial, Profile, representative_times
from agcm.design.curves.custom import Custom
from agcm.design.mean.design import Design
from agcm.engine.covariance.fitted import Covariance
from agcm.engine.covariance.structure import Structure
from agcm.engine.estimation.estimate import FitSpec, aic_rmss, penalised, penalty
from agcm.engine.estimation.nested import NestedLikelihood
from agcm.engine.estimation.two_stage import (
    TwoStage,
    TwoStageEstimate,
    misfit_squares,
    second_stage,
)
from agcm.errors import AGCMError, ConvergenceError, ModelError, UnsupportedError
from agcm.fitting.defaults import check_enough_subjects, two_stage_obstacle
from agcm.fitting.estimators import Estimators
from agcm.fitting.selection import search
from agcm.fitting.selection.search import Choice
from agcm.support import limits
from agcm.support.linalg import Array
from agcm.support.wording import show

Candidates = list[list[Profile]]
# Chains of subsets cost 2 ** groups.
MOST_GROUPS_IN_A_CHAIN = 12


def read_candidates(design: Design, degrees: Any) -> Candidates:
    """Each group's profiles, smallest first. A custom one stays unless a dict names it."""
    if design.coding is None:
        raise ModelError(
            "A model from matrices has no degrees to choose.",
            "Build it with from_formula, or fit each Z and use agcm.compare.",
        )
    if not design.is_linear:
        raise ModelError(
            "A model with curve= has no degrees to choose.",
            "Rank its families with aic_table(curves=[...]) or select_curve().",
        )
    if design.has_time_in_formula:
        raise ModelError(
            "With time in the formula there are no degrees to choose.",
            "Leave time out of it, or fit each formula and use agcm.compare.",
        )
    groups = design.groups
    fixed = {g for g, profile in enumerate(design.group_profiles) if isinstance(profile, Custom)}
    if isinstance(degrees, Mapping):
        given = groups.by_position(degrees, "degrees")
        groups.refuse_omitted({*given, *fixed}, "degrees")
    else:
        searched = set(range(len(groups))) - fixed or range(len(groups))
        given = dict.fromkeys(searched, list(degrees) if is_list_like(degrees) else degrees)
    return [
        _profiles(design, g, given[g]) if g in given else [design.group_profiles[g]]
        for g in range(len(groups))
    ]


def smallest_first(profiles: Iterable[Profile]) -> list[Profile]:
    return sorted(profiles, key=lambda profile: (profile.size, not profile.continuous))


def _profiles(design: Design, g: int, degrees: Any) -> list[Profile]:
    owner = f"group {show(design.groups.keys[g])}"
    if degrees is None:
        highest = min(3, int(design.attendance[g].sum()) - 1)
        degrees = range(min(1, highest), highest + 1)
    listed = degrees if is_list_like(degrees) else [degrees]
    profiles = list(dict.fromkeys(design.family.of_degree(degree, owner) for degree in listed))
    if not profiles:
        raise ModelError(f"degrees gives {owner} no candidate.", "Pass a list such as [1, 2, 3].")
    for profile in profiles:
        design.check_support(g, profile)
    return smallest_first(profiles)


def chosen_design(design: Design, candidates: Candidates, chosen: Any) -> Design:
    return design.with_group_profiles(
        [profiles[i] for profiles, i in zip(candidates, chosen, strict=True)]
    )


class Scores:
    """Each candidate's coefficients, RMSS and ℓ, by fitting it: two-stage if it can be, else ML."""

    # Up to this many candidates are all evaluated, even when only the best few are wanted.
    most_listed = 300

    def __init__(
        self, design: Design, y: Array, candidates: Candidates, spec: FitSpec, strict: bool = False
    ) -> None:
        """If ``strict``, a candidate that cannot be fitted is an error, and otherwise NaN."""
        self.design, self.candidates, self.spec = design, candidates, spec
        self.failures: list[AGCMError] = []
        self._y, self._strict = y, strict
        self._known: dict[Choice, tuple[float, float, float]] = {}
        self._near: Covariance | None = None

    def table(self, choices: Array) -> dict[str, Array]:
        size, rmss, llf = self._scores(choices)
        n = self.design.panel.n_subjects
        variation = self.design.variation
        designs = [self.design]
        if variation.random or variation.cluster_random:  # they may follow the groups' curves
            designs = [chosen_design(self.design, self.candidates, chosen) for chosen in choices]
        spec, strata = self.spec, self.design.strata(self.spec.cov_by_group)
        models = (replace(design.working, strata=strata) for design in designs)
        parameters = size + [Structure(m, spec.cov_struct, spec.nugget).size for m in models]
        return {
            "n_params": size.astype(int), "rmss": rmss,
            "aic_rmss": aic_rmss(rmss, n, size), "llf": llf,
            "aic": penalised("aic", llf, n, parameters),
            "bic": penalised("bic", llf, n, parameters),
        }  # fmt: skip

    def best(self, criterion: str, top: int) -> Array | None:
        """The best choices, if they can be found exactly without listing all."""
        return None

    def _scores(self, choices: Array) -> Array:
        from tqdm import tqdm

        alone = len(choices) == 1  # a step of the stepwise search, which has its own bar
        each = tqdm(choices.tolist(), "Fitting candidates", delay=2, leave=False, disable=alone)
        return np.array([self._fitted(tuple(chosen)) for chosen in each]).T

    def _fitted(self, chosen: Choice) -> tuple[float, float, float]:
        if chosen not in self._known:
            design = chosen_design(self.design, self.candidates, chosen)
            try:
                self._known[chosen] = (design.n_free, *self._fit(design))
            except (UnsupportedError, ConvergenceError) as failure:
                if self._strict:
                    raise
                self.failures.append(failure)
                self._known[chosen] = (design.n_free, np.nan, np.nan)
        return self._known[chosen]

    def _fit(self, design: Design) -> tuple[float, float]:
        estimators = Estimators(design)
        spec = replace(
            self.spec, method="ml" if two_stage_obstacle(estimators, self.spec) else "two-stage"
        )
        if self._strict and spec.method == "ml":
            check_enough_subjects(estimators, spec)
        estimate = estimators.fit(self._y, spec, self._near)
        self._near = estimate.covariance
        llf = estimate.llf_ml
        if llf is None:  # two-stage, with profiles that are not nested
            llf = estimators.fit(self._y, replace(estimate.spec, method="ml"), self._near).llf_ml
        return float(estimate.rmss), cast(float, llf)


class ClosedForm(Scores):
    """The same scores from one first stage, where every candidate has a two-stage fit.

    For a batch of fits, ``table`` has their axes first.
    """

    most_listed = limits.AIC_TABLE_ROWS

    def __init__(self, design: Design, candidates: Candidates, fit: TwoStageEstimate) -> None:
        super().__init__(design, fit.y, candidates, fit.spec)
        columns = [design.columns[j] for block in fit.estimator.blocks for j in block.columns]
        self._owner = np.array([column.group for column in columns])
        self._widths = np.bincount(self._owner)
        self._sizes = [np.array([profile.size for profile in profiles]) for profiles in candidates]
        self._within = fit.S.trace(axis1=-2, axis2=-1)[..., None]
        schedule, T, losses = design.panel.schedule, fit.T, {}
        for profile in {profile for profiles in candidates for profile in profiles}:
            Z = profile.values(schedule.times)
            losses[profile] = misfit_squares(fit.B, second_stage(fit.B, T, Z), Z)
        self._losses = [
            np.stack([losses[p][..., self._owner == g].sum(axis=-1) for p in profiles], axis=-1)
            for g, profiles in enumerate(candidates)
        ]
        degree = max((p.size - 1 for p in losses if p.continuous), default=0)
        basis = Polynomial(degree, representative_times(schedule), design.family.origin, "")
        self._likelihood = NestedLikelihood(
            fit.B, fit.S, design.panel.n_subjects, basis.values(schedule.times)
        )

    def _scores(self, choices: Array) -> Array:
        sizes = np.column_stack(
            [by_candidate[choices[:, g]] for g, by_candidate in enumerate(self._sizes)]
        )
        rmss = self._within + sum(
            losses[..., choices[:, g]] for g, losses in enumerate(self._losses)
        )
        cells = rmss.size * len(self._owner) * self._likelihood.p
        parts = np.array_split(sizes, min(len(sizes), 1 + cells // limits.CHUNK_CELLS))
        deviance = np.concatenate(
            [self._likelihood.deviance(part[:, self._owner]) for part in parts], axis=-1
        )
        return np.array(np.broadcast_arrays(sizes @ self._widths, rmss, -deviance / 2))

    def best(self, criterion: str, top: int) -> Array | None:
        n = self.design.panel.n_subjects
        if criterion == "aic_rmss":
            sizes = [
                by_candidate * width
                for by_candidate, width in zip(self._sizes, self._widths, strict=True)
            ]
            return search.best_additive(
                self._losses,
                sizes,
                lambda loss, k: aic_rmss(self._within + loss, n, k),
                top,
            )
        if len(self.candidates) > MOST_GROUPS_IN_A_CHAIN:
            return None
        every = {profile for profiles in self.candidates for profile in profiles}
        ladder = smallest_first(every)
        edges = [*(profile.size for profile in ladder), self._likelihood.p]

        def cost(stopped: Array, level: int) -> Array:
            start, stop = edges[level : level + 2]
            charge = penalty(criterion, n) * (stop - start) * (~stopped @ self._widths)
            return charge + self._likelihood.cost(stopped[:, self._owner], start, stop)

        levels = [
            np.array([ladder.index(profile) for profile in profiles])
            for profiles in self.candidates
        ]
        return search.best_chain(levels, cost, top)


def has_closed_form(estimators: Estimators, candidates: Candidates, spec: FitSpec) -> bool:
    separable = all(c.group is not None and c.degree is None for c in estimators.design.columns)
    nested = not any(isinstance(profile, Custom) for profiles in candidates for profile in profiles)
    return separable and nested and not two_stage_obstacle(estimators, spec)


def make_scores(
    estimators: Estimators, y: Array, candidates: Candidates, spec: FitSpec, strict: bool
) -> Scores:
    if has_closed_form(estimators, candidates, spec):
        return ClosedForm(
            estimators.design, candidates, cast(TwoStage, estimators.two_stage).fit(y)
        )
    return Scores(estimators.design, y, candidates, spec, strict)
