"""The table of candidate degrees, and the choice of the best."""

import math
from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd

from agcm.design.curves.basis import Profile
from agcm.engine.estimation.estimate import CovStruct, FitSpec
from agcm.engine.estimation.two_stage import TwoStage
from agcm.errors import AGCMError, ModelError, give, held_warnings, outcome, warn
from agcm.fitting.checks.exact_visits import find_exact_visits
from agcm.fitting.checks.lack_of_fit import LackOfFit, lack_of_fit
from agcm.fitting.defaults import choose_structure, implied
from agcm.fitting.estimators import Estimators
from agcm.fitting.fit import Fit, Search
from agcm.fitting.procedure import fit_model
from agcm.fitting.selection import search
from agcm.fitting.selection.allowance import by_embedding, with_nan_errors
from agcm.fitting.selection.scores import (
    Candidates,
    ClosedForm,
    Scores,
    has_closed_form,
    read_candidates,
    smallest_first,
)
from agcm.fitting.selection.search import Choice
from agcm.support import limits
from agcm.support.arguments import check_count, check_option
from agcm.support.linalg import Array
from agcm.support.wording import listing, show

CRITERIA = ("aic_rmss", "aic", "bic")


class Ranking:
    """A search among each group's candidate degrees, all fitted with one covariance structure."""

    noun = "degree"
    # What messages, and a table's heading, call the candidate that gives the tests.
    role = heading = "largest candidate"
    allowing = staticmethod(by_embedding)
    most_rows = limits.AIC_TABLE_ROWS
    # How many of the best candidates ``select`` compares with its choice by the likelihood's aic.
    runners_up = 100

    def __init__(
        self, estimators: Estimators, y: Array, offered: Any, criterion: str, spec: FitSpec
    ) -> None:
        self._estimators, self._design, self._y, self._spec = estimators, estimators.design, y, spec
        self._candidates = self._read(offered)
        self._criterion = check_option("criterion", criterion, CRITERIA)
        self._counts = list(map(len, self._candidates))

    def _read(self, offered: Any) -> Candidates:
        return read_candidates(self._design, offered)

    def _searched(self, wanted: int) -> tuple[Scores, Array]:
        """The scores, and choices that include the ``wanted`` best."""
        design, y, spec = self._design, self._y, implied(self._design, self._spec)

        def attempt(name: CovStruct) -> tuple[Scores, Array]:
            tried = replace(spec, cov_struct=name)
            if has_closed_form(self._estimators, self._candidates, tried):
                two_stage = cast(TwoStage, self._estimators.two_stage)
                closed_form = ClosedForm(design, self._candidates, two_stage.fit(y))
                return closed_form, self._choices(closed_form, wanted)
            strict = spec.cov_struct == "auto" and name == "us"
            scores = Scores(design, y, self._candidates, tried, strict)
            choices = self._choices(scores, wanted)
            scores.table(choices)  # which fits them, and so may call for another structure
            return scores, choices

        chosen = choose_structure(design, spec.cov_struct, attempt, find_exact_visits(design, y))
        give(*chosen.cautions)
        return chosen.result

    def _choices(self, scores: Scores, wanted: int) -> Array:
        from tqdm import tqdm

        total = math.prod(self._counts)
        if wanted < total and (exact := scores.best(self._criterion, wanted)) is not None:
            return exact
        if total <= max(wanted, scores.most_listed):
            return search.every_choice(self._counts)
        with tqdm(desc="Searching stepwise", unit=" fits", leave=False) as progress:

            def score(choice: Choice) -> float:
                progress.update()
                return scores.score(self._criterion, choice)

            seen = search.stepwise(self._counts, scores.starts(), score)
        warn(
            "There are too many candidates to fit them all, so the search was stepwise. It tried "
            f"{len(seen):,}, and may have missed the best.",
            f"To try them all, offer fewer in {self.noun}s=.",
        )
        return np.array(list(seen))

    def _ranked(self, top: int | None) -> tuple[Scores, Array, dict[str, Array]]:
        """With the choices and their columns, best first."""
        criterion, total = self._criterion, math.prod(self._counts)
        wanted = total if top is None else min(total, check_count("top", top))
        if wanted > self.most_rows:
            size = f"{wanted:,}" if wanted < 10**9 else f"10^{math.log10(wanted):.1f}"
            raise ModelError(
                f"The table would have {size} rows, and the limit is {self.most_rows:,}.",
                f"Pass top=10 for the best ten, or fewer {self.noun}s.",
            )
        scores, choices = self._searched(wanted)
        columns, failures = scores.table(choices), list(scores.failures.values())
        if failures and np.isnan(columns[criterion]).all():
            raise failures[0]
        if failures:
            warn(
                f"{len(failures)} of {len(choices)} candidates have no fit, and are NaN, so the "
                f"choice is among the rest. The first: {failures[0].cause}",
                "The column reason of aic_table() has each one's.",
            )
        order = np.argsort(columns[criterion], kind="stable")[:wanted]
        choices, columns = choices[order], {name: column[order] for name, column in columns.items()}
        columns["delta"] = columns[criterion] - columns[criterion][0]
        aic = np.nan_to_num(columns["aic"], nan=np.inf)
        if criterion == "aic_rmss" and aic[0] > aic.min() + 10:
            warn(
                "The paper's criterion ignores the correlation between visits, and its choice "
                f"trails ({self._in_words(tuple(choices[aic.argmin()]))}) by "
                f"{aic[0] - aic.min():.1f} in the likelihood's aic. So it may have chosen curves "
                "that fit the data much worse.",
                "Use criterion='aic'.",
                topic="the criteria disagree",
            )
        return scores, choices, columns

    def table(self, top: int | None) -> pd.DataFrame:
        scores, choices, columns = self._ranked(top)
        levels = [pd.Index([profile.degree for profile in each]) for each in self._candidates]
        names = self._design.groups.keys.tolist()
        index = pd.MultiIndex(levels, list(choices.T), names=names, verify_integrity=False)
        table = pd.DataFrame(columns, index if len(names) > 1 else index.get_level_values(0))
        failures = [scores.failures.get(tuple(each)) for each in choices] if scores.failures else []
        if any(failures):
            table["reason"] = [failure.cause if failure else "" for failure in failures]
        return table

    def select(self, tests: str = "largest") -> Fit:
        """The best candidate's fit, with the other candidate from which its tests come."""
        check_option("tests", tests, ("largest", "chosen"))
        scores, choices, _ = self._ranked(self.runners_up)

        def refit(choice: Choice) -> Fit:
            return fit_model(Estimators(scores.design_of(choice)), self._y, self._final(scores))

        fit = refit(best := tuple(choices[0]))
        self._warn_of_lack_of_fit(fit, best)
        if max(self._counts) == 1:
            return fit
        choice, failure = self._for_tests(scores, best)
        with held_warnings() as cautions:
            tested: Fit | AGCMError = fit if choice == best else outcome(refit, choice)
        if failure:
            tested = failure
        for caution in cautions if tests == "largest" else []:
            if str(caution) not in fit.cautions:
                warn(f"In the {self.role}, which gives the tests: {caution.cause}", caution.advice)
        wider, allowance = self._for_errors(scores, best), None
        if tests == "largest" and wider != best:
            with held_warnings():  # the errors show what is wrong with it
                other = tested if wider == choice else outcome(refit, wider)
            allowance = (
                self.allowing(fit, other) if isinstance(other, Fit) else with_nan_errors(fit, other)
            )
        words = self.role, self.heading, self._in_words(choice)
        found = Search(self._tried(), scores.design_of(choice), tested, *words, tests, allowance)
        return replace(fit, search=found)

    def _final(self, scores: Scores) -> FitSpec:
        """The arguments of the fit that is returned: the user's, so that it follows the data."""
        return self._spec

    def _tried(self) -> list[Profile]:
        return smallest_first(dict.fromkeys(p for profiles in self._candidates for p in profiles))

    def _for_tests(self, scores: Scores, best: Choice) -> tuple[Choice, AGCMError | None]:
        """The candidate that gives the tests, and why it has no fit, if that is known already."""
        return tuple(n - 1 for n in self._counts), None

    def _for_errors(self, scores: Scores, best: Choice) -> Choice:
        """The candidate that gives the errors of estimates."""
        return self._for_tests(scores, best)[0]

    def _freer_candidates(self, test: LackOfFit) -> str:
        other_criterion = "try criterion='aic', " if self._criterion == "aic_rmss" else ""
        saturated = "" if test.fallback else " or 'saturated'"
        return (
            f"Offer higher degrees{saturated} in degrees=, {other_criterion}or use degree='smooth'."
        )

    def _warn_of_lack_of_fit(self, fit: Fit, best: Choice) -> None:
        test, chosen = (
            outcome(lack_of_fit, fit),
            f"The chosen {self.noun}s ({self._in_words(best)})",
        )
        if isinstance(test, AGCMError):
            cause = f"{chosen} could not be tested for lack of fit. {test.cause}"
            warn(cause, "Check them with plot().")
        elif test.is_found:
            failing = listing(fit.design.groups.keys[test.groups][test.failing()])
            warn(
                f"{chosen} show lack of fit for {failing or 'the groups together'}, so they are "
                "only the nearest of the candidates to the means.",
                self._freer_candidates(test),
            )

    def _in_words(self, choice: Choice) -> str:
        pairs = zip(self._design.groups.keys, self._candidates, choice, strict=True)
        text = [f"{show(key)}: {show(profiles[i].degree)}" for key, profiles, i in pairs]
        return ", ".join(text[:6]) + (", ..." if len(text) > 6 else "")
