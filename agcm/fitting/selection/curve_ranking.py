"""The table of candidate families of curves, and the choice of the best."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from agcm.design.curves.families import Family
from agcm.design.mean.curve_design import CurveDesign
from agcm.design.mean.design import Design
from agcm.design.specify.curve_arguments import FamilyReader, usual_random
from agcm.engine.estimation.estimate import FitSpec
from agcm.errors import AGCMError, ConvergenceError, ModelError, held_warnings, outcome, warn
from agcm.fitting.curve_defaults import random_choices, settled
from agcm.fitting.estimators import Estimators
from agcm.fitting.exact_visits import find_exact_visits
from agcm.fitting.fit import Fit, Search
from agcm.fitting.procedure import first_fit, fit_model
from agcm.fitting.selection import search
from agcm.fitting.selection.ranking import (
    CRITERIA,
    describe,
    give_new_warnings,
    warn_of_lack_of_fit,
)
from agcm.support.arguments import check_count, check_option
from agcm.support.linalg import Array
from agcm.support.wording import listing, show

DEFAULT_CURVES = ("logistic", "gompertz", "richards")
COLUMNS = ["n_params", "rmss", "aic_rmss", "llf", "aic", "bic"]
# With more combinations than this, a search for the best few is stepwise.
MOST_LISTED = 30
MOST_FITS = 1_000


def curve_design(design: Design) -> CurveDesign:
    if not isinstance(design, CurveDesign):
        raise ModelError(
            "A search among curves needs a model that has one.",
            "Build it with curve='logistic' in place of any degree, terms in time or bars. To set "
            "a curve against a degree, use agcm.compare.",
        )
    return design


class CurveRanking:
    """Candidates fitted by ML, all with the same random parameters and covariance structure."""

    def __init__(
        self, design: CurveDesign, y: Array, curves: object, criterion: str, spec: FitSpec
    ) -> None:
        self.criterion, self._y = check_option("criterion", criterion, CRITERIA), y
        self.candidates = _read_candidates(design, curves)
        every = list(dict.fromkeys(family for each in self.candidates for family in each))
        self.families, self.fits = every, dict[search.Choice, Fit | AGCMError]()
        # The candidates in which all groups have one family.
        self.alike = [
            tuple(each.index(family) for each in self.candidates)
            for family in every
            if all(family in each for each in self.candidates)
        ]
        design = _with_shared_random(design, every)
        trials = self.alike or [(0,) * len(self.candidates)]
        choices = list(random_choices(design, spec))
        for self.design in choices:
            self.spec, self.fits = settled(self.design, spec), {}
            if self.spec.cov_struct == "auto":  # the same for all, so no unstructured one
                irregular = design.panel.schedule.irregular
                self.spec = replace(self.spec, cov_struct="exp" if irregular else "ar1")
            if 2 * sum(np.isfinite(self.score(choice)) for choice in trials) >= len(trials):
                break
        if self.design is not choices[0]:
            warn(
                f"All candidates have {self.design.variation.label('random')}, because most did "
                f"not converge with {design.variation.label('random')}. The ranking may differ "
                "from that of fits in which subjects differ in more.",
                "Fit the best curves one by one, and rank the fits with agcm.compare.",
            )

    def design_of(self, choice: search.Choice) -> CurveDesign:
        families = [each[i] for each, i in zip(self.candidates, choice, strict=True)]
        return replace(self.design.with_group_profiles(families), is_random_given=True)

    def _fit(self, choice: search.Choice) -> Fit:
        spec = replace(self.spec, method="ml", cov_type="asymptotic")
        design = self.design_of(choice)
        with held_warnings():  # the fit of the chosen one will give them
            exact = find_exact_visits(design, self._y)
            return first_fit(Estimators(design), self._y, spec, exact).result

    def row(self, choice: search.Choice) -> dict[str, float]:
        if choice not in self.fits:
            self.fits[choice] = outcome(self._fit, choice)
        fit = self.fits[choice]
        if isinstance(fit, AGCMError):
            return dict.fromkeys(COLUMNS, np.nan)
        values = [fit.design.size, fit.rmss, fit.aic_rmss, fit.llf]
        values += [fit.criterion(name, fit.llf) for name in ("aic", "bic")]
        return dict(zip(COLUMNS, values, strict=True))

    def score(self, choice: search.Choice) -> float:
        return self.row(choice)[self.criterion]

    def best_first(self, top: int | None) -> list[search.Choice]:
        from tqdm import tqdm

        counts = list(map(len, self.candidates))
        total = math.prod(counts)
        wanted = total if top is None else min(total, check_count("top", top))
        if wanted > MOST_FITS:
            raise ModelError(
                f"The table would take 10^{math.log10(wanted):.1f} fits, and the limit is "
                f"{MOST_FITS:,}.",
                "Pass top=10 for the best ten, or fewer curves.",
            )
        is_listed = total <= max(wanted, MOST_LISTED)
        with tqdm(None, "Fitting curves", total if is_listed else None, False, delay=2) as progress:

            def score(choice: search.Choice) -> float:
                progress.update()
                return self.score(choice)

            if is_listed:
                for choice in search.every_choice(counts).tolist():
                    score(tuple(choice))
            else:
                search.stepwise(counts, self.alike or [(0,) * len(counts)], score)
                warn(
                    "There are too many candidates to fit them all, so the search was stepwise. "
                    f"It tried {len(self.fits):,}, and may have missed the best.",
                    "To try them all, offer fewer in curves=.",
                )
        failures = [fit for fit in self.fits.values() if isinstance(fit, AGCMError)]
        if len(failures) == len(self.fits):
            raise failures[0]
        if failures:
            warn(
                f"{len(failures)} of {len(self.fits)} candidates have no fit, and are NaN, so the "
                f"choice is among the rest. The first: {failures[0].cause}",
                "The column reason of aic_table() has each one's.",
            )
        choices = sorted(self.fits)
        return [choices[i] for i in np.argsort(list(map(self.score, choices)), kind="stable")][
            :wanted
        ]


def _read_candidates(design: CurveDesign, curves: object) -> list[list[Family]]:
    groups, read = design.groups, FamilyReader(design)
    given = dict.fromkeys(range(len(groups)), DEFAULT_CURVES if curves is None else curves)
    if isinstance(curves, Mapping):
        given = groups.by_position(curves, "curves")
        groups.refuse_omitted(given, "curves")
    elif is_list_like(curves):
        given = dict.fromkeys(given, tuple(curves))  # type: ignore[arg-type]
    candidates = []
    for g in range(len(groups)):
        listed = given[g] if is_list_like(given[g]) else [given[g]]
        families = list(dict.fromkeys(map(read, listed)))  # type: ignore[call-overload]
        if not families or len({family.name for family in families}) < len(families):
            raise ModelError(
                f"curves must give group {show(groups.keys[g])} one or more, with different names.",
                "Pass a list such as ['logistic', 'gompertz'].",
            )
        for family in families:
            design.check_support(g, family)
        candidates.append(families)
    return candidates


def _with_shared_random(design: CurveDesign, families: list[Family]) -> CurveDesign:
    if not design.is_random_given:
        usual, shared = design.variation.random[0].terms, usual_random(families)
        design = design.with_random([shared])
        if len(shared) < len(usual):
            warn(
                f"All candidates have {design.variation.label('random')}, because they share no "
                "other parameter. Subjects may well differ in more, and then every fit is poor.",
                "Fit each curve by itself, and rank the fits with agcm.compare.",
            )
    blocks = (*design.variation.random, *design.variation.cluster_random)
    for name in (term for block in blocks for term in block.terms):
        if lacking := [family.name for family in families if name not in family.terms]:
            raise ModelError(
                f"All candidates have the same random parameters, and {listing(lacking)} has no "
                f"{show(name)}.",
                "Leave that curve out, or name other parameters in random=.",
            )
    return design


def curve_table(ranking: CurveRanking, top: int | None) -> pd.DataFrame:
    choices = ranking.best_first(top)
    levels = [[family.name for family in each] for each in ranking.candidates]
    names = ranking.design.groups.keys.tolist()
    index = pd.MultiIndex(levels, list(np.transpose(choices)), names=names, verify_integrity=False)
    table = pd.DataFrame(
        map(ranking.row, choices), index if len(names) > 1 else index.get_level_values(0)
    )
    table["delta"] = table[ranking.criterion] - table[ranking.criterion].min()
    fits = [ranking.fits[choice] for choice in choices]
    if any(isinstance(fit, AGCMError) for fit in fits):
        return table.assign(
            reason=[fit.cause if isinstance(fit, AGCMError) else "" for fit in fits]
        )
    return table.astype({"n_params": int})


def select_curve(ranking: CurveRanking, y: Array) -> Fit:
    """The best candidate, whose tests come from the best in which all groups have one family."""

    def refit(choice: search.Choice) -> Fit:
        return fit_model(Estimators(ranking.design_of(choice)), y, ranking.spec)

    def label(choice: search.Choice) -> str:
        return describe(ranking.design, ranking.candidates, choice)

    best = ranking.best_first(1)[0]
    fit = refit(best)
    warn_of_lack_of_fit(
        fit, f"curves ({label(best)})", "Offer other curves, or use a spline profile."
    )
    if max(map(len, ranking.candidates)) == 1:
        return fit
    tested: Fit | AGCMError = ConvergenceError("No family could be fitted to all groups.")
    shared = min(
        (choice for choice in ranking.alike if np.isfinite(ranking.score(choice))),
        key=ranking.score,
        default=best,
    )
    role = "best candidate with one family"
    if shared in ranking.alike:
        with held_warnings() as cautions:
            tested = fit if shared == best else outcome(refit, shared)
        give_new_warnings(fit, cautions, role)
    found = Search(
        [*ranking.families], ranking.design_of(shared), tested, role, label(shared), "largest"
    )
    return replace(fit, search=found)
