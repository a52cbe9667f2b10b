"""The figures of candidate models: in closed form where two-stage applies, else by refitting."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from pandas.api.types import is_list_like

from agcm import limits
from agcm.design.design import Design
from agcm.design.profiles import Custom, Polynomial, Profile, representative_times
from agcm.errors import AGCMError, ConvergenceError, ModelError, UnsupportedError
from agcm.estimation import choice, criteria
from agcm.estimation.estimate import Covariance
from agcm.estimation.maximum import maximise
from agcm.estimation.nested import NestedLikelihood
from agcm.estimation.structures import STRUCTURES
from agcm.estimation.two_stage import Plan, TwoStage, misfit_squares, second_stage, try_plan
from agcm.linalg import Array, whitener
from agcm.selection import search
from agcm.selection.search import Choice
from agcm.wording import show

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


def _smallest_first(profiles: Iterable[Profile]) -> list[Profile]:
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
    return _smallest_first(profiles)


def chosen_design(design: Design, candidates: Candidates, chosen: Any) -> Design:
    return design.with_group_profiles([own[i] for own, i in zip(candidates, chosen, strict=True)])


class Figures:
    """Each candidate's coefficients, RMSS and ℓ, by fitting it: two-stage if it can be, else ML."""

    # Up to this many candidates are all evaluated, even when only the best few are wanted.
    most_listed = 300

    def __init__(self, design: Design, candidates: Candidates, cov_struct: str) -> None:
        self.design, self.candidates = design, candidates
        self.cov_struct = "us" if cov_struct == "auto" else cov_struct
        self.failures: list[AGCMError] = []
        self._may_fall_back = cov_struct == "auto"
        self._known: dict[Choice, tuple[float, float, float]] = {}
        self._near: Covariance | None = None

    def table(self, choices: Array) -> dict[str, Array]:
        size, rmss, llf = self._figures(choices)
        n = self.design.panel.n_subjects
        parameters = size + STRUCTURES[self.cov_struct](self.design.panel.schedule).size
        return {
            "n_params": size.astype(int), "rmss": rmss,
            "aic_rmss": criteria.aic_rmss(rmss, n, size), "llf": llf,
            "aic": criteria.penalised("aic", llf, n, parameters),
            "bic": criteria.penalised("bic", llf, n, parameters),
        }  # fmt: skip

    def best(self, criterion: str, top: int) -> Array | None:
        """The best choices, if they can be found exactly without listing all."""
        return None

    def _figures(self, choices: Array) -> Array:
        from tqdm import tqdm

        alone = len(choices) == 1  # a step of the stepwise search, which has its own bar
        each = tqdm(choices.tolist(), "Fitting candidates", delay=2, leave=False, disable=alone)
        return np.array([self._fitted(tuple(chosen)) for chosen in each]).T

    def _fitted(self, chosen: Choice) -> tuple[float, float, float]:
        if chosen not in self._known:
            design = chosen_design(self.design, self.candidates, chosen)
            try:
                self._known[chosen] = (design.size, *self._fit(design))
            except (UnsupportedError, ConvergenceError) as failure:
                if self._may_fall_back:
                    raise
                self.failures.append(failure)
                self._known[chosen] = (design.size, np.nan, np.nan)
        return self._known[chosen]

    def _fit(self, design: Design) -> tuple[float, float]:
        plan = try_plan(design) if self.cov_struct == "us" else None
        fit: Any = plan.fit(plan.Y) if isinstance(plan, Plan) else None
        fit = fit or maximise(design, self.cov_struct, False, False, self._near)
        self._near = fit.covariance
        return choice.residual_squares(design, fit), choice.ml_log_likelihood(design, fit)


class ClosedForm(Figures):
    """The same figures from one first stage, where every candidate has a two-stage fit."""

    most_listed = limits.AIC_TABLE_ROWS

    def __init__(self, design: Design, candidates: Candidates, fit: TwoStage) -> None:
        super().__init__(design, candidates, "us")
        columns = [design.columns[j] for block in fit.plan.blocks for j in block.columns]
        self._owner = np.array([column.group for column in columns])
        self._widths = np.bincount(self._owner)
        self._sizes = [np.array([profile.size for profile in own]) for own in candidates]
        self._within = fit.S.trace()
        schedule, T, losses = design.panel.schedule, whitener(fit.S), {}
        for profile in {profile for own in candidates for profile in own}:
            Z = profile.values(schedule.times)
            losses[profile] = np.bincount(
                self._owner, misfit_squares(fit.B, second_stage(fit.B, T, Z), Z)
            )
        self._losses = [np.array([losses[p][g] for p in own]) for g, own in enumerate(candidates)]
        degree = max((p.size - 1 for p in losses if p.continuous), default=0)
        basis = Polynomial(degree, representative_times(schedule), design.family.origin, "")
        self._likelihood = NestedLikelihood(fit, basis.values(schedule.times))

    def _figures(self, choices: Array) -> Array:
        sizes = np.column_stack([own[choices[:, g]] for g, own in enumerate(self._sizes)])
        rmss = self._within + sum(own[choices[:, g]] for g, own in enumerate(self._losses))
        cells = len(choices) * len(self._owner) * self._likelihood.p
        parts = np.array_split(sizes, min(len(sizes), 1 + cells // limits.CHUNK_CELLS))
        deviance = np.concatenate(
            [self._likelihood.deviance(part[:, self._owner]) for part in parts]
        )
        return np.array([sizes @ self._widths, rmss, -deviance / 2])

    def best(self, criterion: str, top: int) -> Array | None:
        n = self.design.panel.n_subjects
        if criterion == "aic_rmss":
            sizes = [own * width for own, width in zip(self._sizes, self._widths, strict=True)]
            return search.best_additive(
                self._losses,
                sizes,
                lambda loss, k: criteria.aic_rmss(self._within + loss, n, k),
                top,
            )
        if len(self.candidates) > MOST_GROUPS_IN_A_CHAIN:
            return None
        every = {profile for own in self.candidates for profile in own}
        ladder = _smallest_first(every)
        edges = [*(profile.size for profile in ladder), self._likelihood.p]

        def cost(stopped: Array, level: int) -> Array:
            start, stop = edges[level : level + 2]
            charge = criteria.penalty(criterion, n) * (stop - start) * (~stopped @ self._widths)
            return charge + self._likelihood.cost(stopped[:, self._owner], start, stop)

        levels = [np.array([ladder.index(profile) for profile in own]) for own in self.candidates]
        return search.best_chain(levels, cost, top)


def make_figures(design: Design, candidates: Candidates, cov_struct: str) -> Figures:
    separable = all(c.group is not None and c.degree is None for c in design.columns)
    nested = not any(isinstance(profile, Custom) for own in candidates for profile in own)
    if separable and nested and cov_struct in ("auto", "us"):
        plan = try_plan(design)
        if isinstance(plan, Plan):
            return ClosedForm(design, candidates, plan.fit(plan.Y))
    return Figures(design, candidates, cov_struct)
