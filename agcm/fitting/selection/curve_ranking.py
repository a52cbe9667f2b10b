"""The table of candidate families of curves, and the choice of the best."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np

from agcm.design.curves.basis import Profile
from agcm.design.curves.families import Family, Logarithm
from agcm.design.mean.curve_design import CurveDesign
from agcm.design.mean.design import Design
from agcm.design.specify.curve_arguments import family_reader, usual_random
from agcm.engine.estimation.estimate import FitSpec
from agcm.errors import AGCMError, ConvergenceError, ModelError, held_warnings, warn
from agcm.fitting.checks.exact_visits import find_exact_visits
from agcm.fitting.checks.lack_of_fit import LackOfFit
from agcm.fitting.defaults import first_fit, random_choices
from agcm.fitting.estimators import Estimators
from agcm.fitting.selection.allowance import by_rival
from agcm.fitting.selection.ranking import Ranking
from agcm.fitting.selection.scores import Candidates, Scores
from agcm.fitting.selection.search import Choice
from agcm.fitting.structures import simple_structures
from agcm.support.arguments import listed
from agcm.support.linalg import Array
from agcm.support.wording import listing, show

DEFAULT_CURVES = ("logistic", "gompertz", "richards")
# A family that trails the chosen one by this much in aic has a twentieth of its weight.
PLAUSIBLE = 6


class _CurveScores(Scores):
    """Of fits by ML. Any failure leaves a candidate without a score."""

    most_listed = 30

    def alike(self) -> list[Choice]:
        """The choices in which all groups have one family."""
        shared = (f for f in self.candidates[0] if all(f in each for each in self.candidates))
        return [tuple(each.index(family) for each in self.candidates) for family in shared]

    def starts(self) -> list[Choice]:
        return self.alike() or [(0,) * len(self.candidates)]

    def _is_fatal(self, failure: AGCMError) -> bool:
        return False

    def _fit(self, design: Design) -> tuple[float, ...]:
        spec = replace(self.spec, method="ml", cov_type="asymptotic")
        with held_warnings():  # the fit of the chosen one will give them
            exact = find_exact_visits(design, self._y)
            fit = first_fit(Estimators(design), self._y, spec, exact).result
            # SITAR may have chosen another number of terms than the design's.
            return fit.rmss, fit.llf, fit.n_parameters - design.n_free


class CurveRanking(Ranking):
    """All candidates have the same random parameters. One family for all gives the tests."""

    noun, role, heading = "curve", "best candidate with one family", "in one family"
    allowing = staticmethod(by_rival)
    most_rows, runners_up = 1_000, 1  # each row is a slow fit

    def _read(self, offered: Any) -> Candidates:
        self._design.notation.refuse("curve")
        design, read, candidates = self._design, family_reader(self._design), []
        if offered is None:
            is_log = all(isinstance(family, Logarithm) for family in design.group_profiles)
            offered = [f"log({name})" if is_log else name for name in DEFAULT_CURVES]
        if not isinstance(offered, Mapping):
            offered = listed(offered)
        for g, curves in design.groups.each(offered, "curves").items():
            families: list[Profile] = list(dict.fromkeys(map(read, listed(curves))))
            if not families or len({family.degree for family in families}) < len(families):
                raise ModelError(
                    f"curves must give group {show(design.groups.keys[g])} one or more, with "
                    "different names.",
                    "Pass a list such as ['logistic', 'gompertz'].",
                )
            for family in families:
                design.check_support(g, family)
            candidates.append(families)
        return candidates

    def _searched(self, wanted: int) -> tuple[Scores, Array]:
        """With the most random parameters under which half of the search's ``starts`` converge."""
        families = cast(list[Family], self._tried())
        design, tried = _with_shared_random(cast(CurveDesign, self._design), families), []
        for candidate, spec in random_choices(design, self._spec):
            if spec.cov_struct == "auto":  # us might fail for some, and all must have the same
                spec = replace(spec, cov_struct=simple_structures(design).fallback)
            settled = replace(candidate, is_random_given=True)
            tried.append(scores := _CurveScores(settled, self._y, self._candidates, spec))
            if np.isfinite(scores.table(np.array(scores.starts()))["llf"]).mean() >= 0.5:
                break
        if len(tried) > 1:
            warn(
                f"All candidates have {candidate.variation.label('random')}, because most did "
                f"not converge with {design.variation.label('random')}. The ranking may differ "
                "from that of fits in which subjects differ in more.",
                "Fit the best curves one by one, and rank the fits with agcm.compare.",
            )
        return scores, self._choices(scores, wanted)

    def _final(self, scores: Scores) -> FitSpec:
        return scores.spec

    def _tried(self) -> list[Profile]:
        return list(dict.fromkeys(family for each in self._candidates for family in each))

    def _for_tests(self, scores: Scores, best: Choice) -> tuple[Choice, AGCMError | None]:
        score = partial(scores.score, self._criterion)
        if alike := [
            each for each in cast(_CurveScores, scores).alike() if np.isfinite(score(each))
        ]:
            return min(alike, key=score), None
        return best, ConvergenceError("No family could be fitted to all groups.")

    def _for_errors(self, scores: Scores, best: Choice) -> Choice:
        """Each group's plausible family with the most parameters; not its chosen one, in a tie.

        That of any other group is plausible too. Where the truth lies between two families, equal
        groups can each clearly prefer another, and would seem to differ.
        """
        chosen = [families[i] for families, i in zip(self._candidates, best, strict=True)]

        def of_group(g: int) -> int:
            families = self._candidates[g]
            aic = [
                scores.score("aic", (*best[:g], i, *best[g + 1 :])) for i in range(len(families))
            ]
            limits = [
                np.inf if family in chosen else aic[best[g]] + PLAUSIBLE for family in families
            ]
            plausible = np.flatnonzero(np.less(aic, limits)).tolist() or [best[g]]
            return int(min(plausible, key=lambda i: (-families[i].size, i == best[g], aic[i])))

        return tuple(map(of_group, range(len(best))))

    def _freer_candidates(self, test: LackOfFit) -> str:
        return "Offer other curves, or use degree='smooth' in place of curve=."


def _with_shared_random(design: CurveDesign, families: list[Family]) -> CurveDesign:
    if not design.is_random_given:
        usual, shared = design.variation.random[0].terms, usual_random(families)
        design = design.with_random([shared])
        if len(shared) < len(usual) and design.can_tell_subjects_apart:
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
