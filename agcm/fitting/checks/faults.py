"""The checks that every fit gets, and the faults that they find. ``remedies`` answers them."""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

from agcm.design.grid.spans import omitted_dimensions
from agcm.errors import outcome
from agcm.fitting import defaults
from agcm.fitting.checks.lack_of_fit import LackOfFit, lack_of_fit, of_labelled_visits
from agcm.fitting.checks.misses import Misses
from agcm.fitting.checks.omitted_terms import omitted_random_terms
from agcm.fitting.checks.spread import unequal_spread
from agcm.fitting.fit import Fit
from agcm.fitting.projection import distance, projected
from agcm.support.linalg import Array

# Above this s, two-stage tests have clearly less power than those of least squares.
COSTLY_SHARE = 0.25
# What an unstructured Σ gains over least squares rests on the curves being exactly right, and a
# miss too small to be found at 5% can bring coverage down to 75%. So a bare fit lets it move the
# groups' average curve by at most this many of the largest group's standard errors. A lower limit
# would cost over three points of power where the curves are right.
MOST_MOVED = 0.75

MISSED_MEANS = "the curves do not follow the visit means"
MOVED_CURVES = "the curves lie far from those of least squares"
UNEQUAL_SPREAD = "the groups differ in spread"


class Faults(NamedTuple):
    """For each check that a fit fails, the reason as a clause. The others are empty."""

    curves: str = ""
    few_subjects: str = ""
    spread: str = ""
    terms: str = ""

    @property
    def in_words(self) -> str:
        return ", and ".join(filter(None, self))


class Checks:
    """The checks of one fit, or of a batch of closed forms.

    Attributes
    ----------
    visit_means
        The fit with a mean for each visit, if the check of the curves made one.
    """

    def __init__(self, fit: Fit) -> None:
        self._fit, self.visit_means, misses = fit, None, Misses(fit)
        self._curves = np.full(fit.coef.shape[:-1], "")
        if fit.regresses_on_omitted_terms and omitted_dimensions(fit.design).any():
            test = outcome(lack_of_fit, fit)
            is_missed = misses.distant(test).any(axis=(-2, -1))
            if isinstance(test, LackOfFit):
                is_missed = is_missed | test.is_found
                is_other = test.larger and test.fallback
                self.visit_means = of_labelled_visits(fit) if is_other else test.larger
            self._curves = np.where(self._has_moved_far(), MOVED_CURVES, self._curves)
            self._curves = np.where(is_missed, MISSED_MEANS, self._curves)
        self._spread = unequal_spread(fit, misses)

    def faults(self) -> Faults:
        """Of one fit."""
        fit, design = self._fit, self._fit.design
        spread = self._spread.in_words(design) if self._spread.ratio else ""
        omitted = (
            omitted_random_terms(design, fit.estimate) if fit.distribution.trusts_covariance else []
        )
        terms = ", and ".join(term.in_words(design) for term in omitted)
        return Faults(str(self._curves), self._few_subjects(), spread, terms)

    def by_faults(self) -> Iterator[tuple[Array, Faults]]:
        """Of a batch: the positions of the fits that have the same faults, and those faults."""
        has_spread, few = self._spread.ratio > 0, self._few_subjects()
        for curves, spread in product(("", MOVED_CURVES, MISSED_MEANS), ("", UNEQUAL_SPREAD)):
            rows = np.flatnonzero((self._curves == curves) & (has_spread == bool(spread)))
            if len(rows):
                yield rows, Faults(curves, few, spread)

    def _has_moved_far(self) -> Array | bool:
        """A precaution, and so no fault of a fit that the user named."""
        fit, larger = self._fit, self.visit_means
        if not (fit.is_bare and larger):
            return False
        unweighted = projected(fit.design, larger.design, larger.distribution)
        # The average curve's standard error is √share times that of the largest group's curve.
        share = fit.design.groups.sizes.max() / fit.design.panel.n_subjects
        return distance(fit, unweighted, of_average=True) * np.sqrt(share) > MOST_MOVED

    def _few_subjects(self) -> str:
        """Two-stage stays exact with few subjects, so this is no fault of a fit that names it."""
        fit = self._fit
        is_open = fit.is_bare and fit.estimate.spec.method == "two-stage"
        is_costly = is_open and defaults.spent_share(fit.design) > COSTLY_SHARE
        return f"there are {defaults.few_subjects(fit.design)}" if is_costly else ""
