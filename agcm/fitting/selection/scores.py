"""The curves among which each group chooses, and the scores of each combination.

Those are in closed form where two-stage applies, and otherwise come from refitting.
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, cast

import numpy as np

from agcm.design.curves.basis import Polynomial, Profile
from agcm.design.curves.custom import Custom
from agcm.design.mean.design import Design
from agcm.engine.covariance.fitted import Covariance
from agcm.engine.estimation.estimate import FitSpec, Method, aic_rmss, penalised, penalty
from agcm.engine.estimation.nested import NestedLikelihood
from agcm.engine.estimation.two_stage import (
    TwoStageEstimate,
    misfit_squares,
    second_stage,
)
from agcm.errors import (
    AGCMError,
    AliasedError,
    ConvergenceError,
    ModelError,
    UnsupportedError,
    outcome,
)
from agcm.fitting.defaults import check_enough_subjects
from agcm.fitting.estimators import Estimators
from agcm.fitting.selection import search
from agcm.fitting.selection.search import Choice
from agcm.support import limits
from agcm.support.arguments import listed
from agcm.support.linalg import Array
from agcm.support.wording import show

Candidates = list[list[Profile]]
# Chains of subsets cost 2 ** groups.
MOST_GROUPS_IN_A_CHAIN = 12


def read_candidates(design: Design, degrees: Any) -> Candidates:
    """Each group's profiles, smallest first. A custom one stays unless a dict names it."""
    design.notation.refuse("degree")
    groups, own = design.groups, design.group_profiles
    fixed = [g for g, profile in enumerate(own) if isinstance(profile, Custom)]
    if not isinstance(degrees, Mapping):
        degrees = None if degrees is None else listed(degrees)
        fixed = fixed if len(fixed) < len(groups) else []
    given = groups.each(degrees, "degrees", fixed)
    return [_profiles(design, g, given[g]) if g in given else [own[g]] for g in range(len(groups))]


def smallest_first(profiles: Iterable[Profile]) -> list[Profile]:
    return sorted(profiles, key=lambda profile: (profile.size, not profile.continuous))


def _profiles(design: Design, g: int, degrees: Any) -> list[Profile]:
    owner = f"group {show(design.groups.keys[g])} in a search"
    if degrees is None:
        highest = min(3, int(design.attendance[g].sum()) - 1)
        degrees = range(min(1, highest), highest + 1)
    profiles = list(dict.fromkeys(design.maker.of_degree(each, owner) for each in listed(degrees)))
    if not profiles:
        raise ModelError(f"degrees gives {owner} no candidate.", "Pass a list such as [1, 2, 3].")
    for profile in profiles:
        design.check_support(g, profile)
    return smallest_first(profiles)


class Scores:
    """Each candidate's coefficients, RMSS and ℓ, by fitting it: two-stage if it can be, else ML."""

    # Up to this many candidates are all evaluated, even when only the best few are wanted.
    most_listed = 300

    def __init__(
        self, design: Design, y: Array, candidates: Candidates, spec: FitSpec, strict: bool = False
    ) -> None:
        """If ``strict``, a candidate that cannot be fitted is an error, and otherwise NaN."""
        self.design, self.candidates, self.spec = design, candidates, spec
        self.failures: dict[Choice, AGCMError] = {}
        self._y, self._strict = y, strict
        self._known: dict[Choice, tuple[float, ...]] = {}
        self._near: Covariance | None = None

    def design_of(self, choice: Choice) -> Design:
        pairs = zip(self.candidates, choice, strict=True)
        return self.design.with_group_profiles([profiles[i] for profiles, i in pairs])

    def table(self, choices: Array) -> dict[str, Array]:
        size, rmss, llf, of_covariance = self._scores(choices)
        n = self.design.panel.n_subjects
        return {
            "n_params": size.astype(int), "rmss": rmss,
            "aic_rmss": aic_rmss(rmss, n, size), "llf": llf,
            "aic": penalised("aic", llf, n, size + of_covariance),
            "bic": penalised("bic", llf, n, size + of_covariance),
        }  # fmt: skip

    def score(self, criterion: str, choice: Choice) -> float:
        return float(self.table(np.array([choice]))[criterion][0])

    def best(self, criterion: str, top: int) -> Array | None:
        """The best choices, if they can be found exactly without listing all."""
        return None

    def starts(self) -> list[Choice]:
        """For a stepwise search: the choices in which the groups are alike."""
        counts = list(map(len, self.candidates))
        return [tuple(min(level, n - 1) for n in counts) for level in range(max(counts))]

    def _scores(self, choices: Array) -> Array:
        """By choice, the number of coefficients, RMSS, ℓ, and that of covariance parameters."""
        from tqdm import tqdm

        alone = len(choices) == 1  # a step of the stepwise search, which has its own bar
        each = tqdm(choices.tolist(), "Fitting candidates", delay=2, leave=False, disable=alone)
        return np.array([self._fitted(tuple(choice)) for choice in each]).T

    def _fitted(self, choice: Choice) -> tuple[float, ...]:
        if choice not in self._known:
            design = self.design_of(choice)
            scores = outcome(self._fit, design)
            if isinstance(scores, AGCMError):
                if self._is_fatal(scores):
                    raise scores
                self.failures[choice], scores = scores, (np.nan,) * 3
            self._known[choice] = (design.n_free, *scores)
        return self._known[choice]

    def _is_fatal(self, failure: AGCMError) -> bool:
        is_of_covariance = isinstance(failure, UnsupportedError | ConvergenceError)
        return self._strict if is_of_covariance else not isinstance(failure, AliasedError)

    def _fit(self, design: Design) -> tuple[float, ...]:
        estimators = Estimators(design)
        method: Method = "ml" if estimators.two_stage_obstacle(self.spec) else "two-stage"
        spec = replace(self.spec, method=method)
        if self._strict and method == "ml":
            check_enough_subjects(estimators, spec)
        estimate = estimators.fit(self._y, spec, self._near)
        self._near, llf = estimate.covariance, estimate.llf_ml
        if llf is None:  # two-stage, with profiles that are not nested
            llf = estimators.fit(self._y, replace(estimate.spec, method="ml"), self._near).llf_ml
        return float(estimate.rmss), cast(float, llf), estimate.structure.size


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
        basis = Polynomial(degree, schedule.representative_times, design.maker.origin, "")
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
        parts = limits.chunks(sizes, rmss.size * len(self._owner) * self._likelihood.p)
        deviance = np.concatenate(
            [self._likelihood.deviance(part[:, self._owner]) for part in parts], axis=-1
        )
        p = self._likelihood.p
        scores = sizes @ self._widths, rmss, -deviance / 2, p * (p + 1) // 2
        return np.array(np.broadcast_arrays(*scores))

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
    return separable and nested and not estimators.two_stage_obstacle(spec)
