"""fit_many and ManyResults, for many outcomes of one design. They label and delegate."""

from __future__ import annotations

import inspect
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from agcm.answers import Questions
from agcm.data.labels import match_levels
from agcm.design.specify.options import OPTIONS, Options, read_spec
from agcm.errors import AGCMError, ModelError, each_warning_once, held_warnings
from agcm.fitting.estimators import Estimators
from agcm.fitting.fit import Fit
from agcm.fitting.procedure import fit_model
from agcm.model import AGCM
from agcm.questions.inference.estimands import Estimates
from agcm.results import AGCMResults
from agcm.studies.screening.best_degrees import best_degrees
from agcm.studies.screening.outcomes import read_outcomes
from agcm.studies.screening.stacking import Screen
from agcm.support.arguments import Seed, check_jobs, check_keywords, draw_seed, listed, spellchecked
from agcm.support.wording import nearest, show

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def fit_many(
    formula: str, data: Any, outcomes: Any, *, n_jobs: int | None = 1, **options: Any
) -> ManyResults:
    """Fit one model to each of many outcomes.

    Parameters
    ----------
    formula : str
        As in `AGCM.from_formula`. The name on its left side stands for each outcome in turn.
    data : DataFrame
        Long data.
    outcomes : list of columns, DataFrame or column
        A frame has the data's index, and a column for each outcome. One column's name labels the
        outcomes in stacked data, and the left side is then the column of values.
    n_jobs : int
        joblib's workers, for outcomes that are fitted one by one; -1 is every core.
    options : optional
        The keywords of `AGCM.from_formula` and of `AGCM.fit`.

    Returns
    -------
    ManyResults

    Examples
    --------
    >>> import agcm
    >>> pigs = agcm.read_table("data/dietox.csv")
    >>> agcm.fit_many("y ~ Evit", pigs, ["Weight", "Feed"], subject="Pig", time="Time",
    ...               degree="saturated")
    <ManyResults: 2 outcomes, of which 0 failed>
    """
    of_fit = inspect.signature(read_spec).parameters
    check_keywords("fit_many", options, [*OPTIONS, *of_fit, "eval_env", "n_jobs"])
    spec = read_spec(**{name: value for name, value in options.items() if name in of_fit})
    model = Options.among(options)
    read = read_outcomes(formula, data, outcomes, model, options.get("eval_env"), spec.cov_by_group)
    return ManyResults(Screen(*read, spec, check_jobs(n_jobs)))


@dataclass(frozen=True, eq=False, repr=False)
class ManyResults(Questions):
    """What `fit_many` returns. ``many[name]`` is one outcome's `AGCMResults`.

    Its tables are those of the single fits, stacked under ``outcome``. A last column, ``qvalue``,
    adjusts each test over the outcomes by Benjamini and Hochberg's method, whereas ``adjust``
    works within each outcome. A failed outcome's rows are NaN.
    """

    _screen: Screen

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

    def __getitem__(self, name: Any) -> AGCMResults[AGCM]:
        screen, position = self._screen, self._position(name)
        if position in screen.failures:
            raise screen.failures[position]
        outcome_set = next(
            outcome_set for outcome_set in screen.outcome_sets if position in outcome_set.positions
        )
        design, source = outcome_set.read(
            outcome_set.values[np.argmax(outcome_set.positions == position)]
        )
        return AGCMResults(
            AGCM(design, source), fit_model(Estimators(design), source.y, screen.spec)
        )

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
    def anova(self, typ: int | None = None) -> pd.DataFrame:
        """Each outcome's `AGCMResults.anova`.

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
        return best_degrees(self._screen, degrees, criterion)

    @spellchecked
    @each_warning_once()
    def plot(self, outcomes: Any) -> Figure:
        """Draw a small panel for each of some outcomes, with its curves over the observed means.

        Parameters
        ----------
        outcomes : list
            Up to 36 of their names. The panel of one that failed says why.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from agcm.report.plots import outcome_panels

        names = listed(outcomes)
        failures = self._screen.failures

        def fit_of(name: Hashable) -> Fit | AGCMError:
            with held_warnings():  # fit_many has given them
                return failures.get(self._position(name)) or self[name]._fit

        return outcome_panels(names, fit_of)

    def __repr__(self) -> str:
        return (
            f"<ManyResults: {len(self):,} outcomes, of which {len(self._screen.failures):,} failed>"
        )
