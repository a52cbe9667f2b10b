"""ManyResults, for many outcomes or for each subject alone. It labels and delegates."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from agcm.answers import Questions
from agcm.data.labels import match_levels
from agcm.design.mean.design import Design
from agcm.design.specify.source import Source
from agcm.errors import AGCMError, ModelError, each_warning_once, held_warnings
from agcm.fitting.fit import Fit
from agcm.questions.inference.estimates import Estimates
from agcm.results import AGCMResults, Model
from agcm.studies.screening.best_degrees import best_degrees
from agcm.studies.screening.stacking import Screen
from agcm.studies.screening.subject_tables import SubjectScreen
from agcm.support.arguments import Seed, draw_seed, listed, spellchecked
from agcm.support.wording import count, nearest, show

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class ManyResults(Questions):
    """What `fit_many` returns. ``many[name]`` is one outcome's `AGCMResults`.

    Its tables are those of the single fits, stacked under ``outcome``. A last column, ``qvalue``,
    adjusts each test over the outcomes by Benjamini and Hochberg's method, whereas ``adjust``
    works within each outcome. A failed outcome's rows are NaN.

    `AGCM.fit_each` returns one too, whose outcomes are the subjects. `estimate` then has each one's
    group beside it, and `contrast` and `anova` compare the groups in the subjects' own answers.
    """

    _screen: Screen | SubjectScreen
    _model: Callable[[Design, Source], Model]

    def __len__(self) -> int:
        return len(self._screen.names)

    def __iter__(self) -> Iterator[Any]:
        return iter(self._screen.names)

    def _position(self, name: object) -> int:
        names = self._screen.names
        (position,) = match_levels([name], names.tolist())
        if position < 0:
            raise ModelError(f"There is no outcome {show(name)}.", nearest(name, names))
        return position

    def __getitem__(self, name: Any) -> AGCMResults[Any]:
        screen, position = self._screen, self._position(name)
        if position in screen.failures:
            raise screen.failures[position]
        source, fit = screen.refit(position)
        return AGCMResults(self._model(fit.design, source), fit)

    @property
    def failed(self) -> pd.Series:
        """The reason for each outcome that has no fit."""
        failures = dict(sorted(self._screen.failures.items()))
        return pd.Series(
            map(str, failures.values()), self._screen.names[list(failures)], object, "reason"
        )

    @property
    def params(self) -> pd.DataFrame:
        """The coefficients, with a row for each outcome."""
        return self._screen.coefficients("estimate")

    @property
    def bse(self) -> pd.DataFrame:
        """Their standard errors."""
        return self._screen.coefficients("se")

    @property
    def pvalues(self) -> pd.DataFrame:
        """Their two-sided p-values, not adjusted."""
        return self._screen.coefficients("pvalue")

    @spellchecked
    @each_warning_once()
    def anova(self, typ: int | None = None) -> pd.DataFrame:
        """Each outcome's `AGCMResults.anova`.

        After ``fit_each`` it has a row for each parameter, which tests that the groups' means of
        the subjects' own values are equal, at average covariates. Without clusters, each group
        has its own variance.

        Parameters
        ----------
        typ : 3, optional
            For type III tests.

        Returns
        -------
        DataFrame
            Indexed by outcome and test.
        """
        return self._screen.anova(typ)

    def lack_of_fit(self) -> pd.DataFrame:
        """Each outcome's `AGCMResults.lack_of_fit`.

        Returns
        -------
        DataFrame
            Indexed by outcome and group.
        """
        return self._screen.lack_of_fit()

    @spellchecked
    def permutation_test(
        self, reps: int = 9999, rng: Seed = None, pairs: bool = False
    ) -> pd.DataFrame:
        """Each outcome's `AGCMResults.permutation_test`, from the same relabellings.

        Parameters
        ----------
        reps, rng, pairs : optional
            As there. No p-value is below 1 / ``reps``, so many outcomes need many relabellings.

        Returns
        -------
        DataFrame
            Indexed by outcome and test.
        """
        return self._screen.permutation_test(reps, draw_seed(rng), pairs)

    @property
    def _time_name(self) -> Hashable:
        return self._screen.design.panel.names.time

    def _answer(self, kind: type[Estimates], alpha: float, asked: dict[str, Any]) -> pd.DataFrame:
        return self._screen.estimates(kind, alpha, asked)

    @spellchecked
    def best_degrees(self, degrees: Any = None, *, criterion: str = "aic_rmss") -> pd.DataFrame:
        """Each outcome's best degree for each group. It changes no test.

        Parameters
        ----------
        degrees, criterion : optional
            As in `AGCM.aic_table`.

        Returns
        -------
        DataFrame
            A row for each outcome, and a column for each group.
        """
        if isinstance(self._screen, SubjectScreen):
            self._screen.refuse("search for degrees")
        return best_degrees(self._screen, degrees, criterion)

    @spellchecked
    @each_warning_once()
    def plot(self, outcomes: Any = None) -> Figure:
        """Draw a small panel for each of some outcomes, with its curves over the observed means.

        Parameters
        ----------
        outcomes : list, optional
            Up to 36 of their names, or 384 subjects after `AGCM.fit_each`. By default all. The
            panel of one that failed says why.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from agcm.report.plots import outcome_panels
        from agcm.report.subject_plots import own_fit_panels

        screen = self._screen
        names = list(screen.names) if outcomes is None else listed(outcomes)
        if isinstance(screen, SubjectScreen):
            by_group = np.argsort(screen.design.groups.codes, kind="stable").tolist()
            chosen = by_group if outcomes is None else list(map(self._position, names))
            curves = {i: screen.failures.get(i) or screen.fits[i].rows for i in chosen}
            return own_fit_panels(screen.design, screen.y, curves)

        def fit_of(name: Hashable) -> Fit | AGCMError:
            with held_warnings():  # fit_many has given them
                return screen.failures.get(self._position(name)) or self[name]._fit

        return outcome_panels(names, fit_of)

    def __repr__(self) -> str:
        outcomes, failed = count(len(self), self._screen.noun), len(self._screen.failures)
        return f"<ManyResults: {outcomes}, of which {failed:,} failed>"
