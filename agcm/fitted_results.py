"""What the results of one fit have, whether its groups are known or latent."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd

from agcm.errors import each_warning_once
from agcm.fitting.fit import Fit
from agcm.fitting.prediction.effects import PredictedEffects
from agcm.questions.inference.tests import TTest, warn_of_few_df
from agcm.report import frames
from agcm.support.arguments import spellchecked

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Fitted:
    @property
    def _coefficients(self) -> tuple[list[str], TTest]:
        """Their names and their tests."""
        raise NotImplementedError

    @property
    def _of_subjects(self) -> Fit:
        """The fit that has the covariance, and each subject in a group."""
        raise NotImplementedError

    def _by_coefficient(self, column: str) -> pd.Series:
        names, test = self._coefficients
        return pd.Series(getattr(test, column), names, copy=True)

    @property
    def params(self) -> pd.Series:
        """The coefficients, in the data's own units of time."""
        return self._by_coefficient("estimate")

    @property
    def bse(self) -> pd.Series:
        """Their standard errors."""
        return self._by_coefficient("se")

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values for a coefficient of zero."""
        warn_of_few_df(self._coefficients[1].df)
        return self._by_coefficient("pvalue")

    @spellchecked
    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The coefficients as a table of estimates.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.

        Returns
        -------
        DataFrame
            A row for each coefficient.
        """
        names, test = self._coefficients
        return pd.DataFrame(test.columns(alpha), names)

    @spellchecked
    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Confidence intervals for the coefficients, in columns 0 and 1.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.

        Returns
        -------
        DataFrame
            The lower and upper ends.
        """
        return self.summary_frame(alpha)[["lower", "upper"]].set_axis([0, 1], axis=1)

    @spellchecked
    def variance_components(self, alpha: float = 0.05) -> pd.DataFrame:
        """The covariance's standard deviations, correlations and ranges, in the data's units.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals. They are Wald's, on the scale of logarithms or Fisher's z. A
            standard deviation of zero has the profile likelihood's. Any other parameter on a
            boundary has NaN.

        Returns
        -------
        DataFrame
            ``component``, ``term``, ``estimate``, ``se``, ``lower`` and ``upper``.

        Examples
        --------
        >>> import agcm
        >>> dental = agcm.datasets.load_dental()
        >>> res = agcm.AGCM.from_formula("distance ~ group", dental, time="age", random=0).fit()
        >>> res.variance_components().round(2)
          component           term  estimate    se  lower  upper
        0   subject  sd(Intercept)      1.82  0.30   1.32   2.50
        1  residual             sd      1.39  0.11   1.19   1.62
        """
        return frames.variance_components(self._of_subjects, alpha)

    @cached_property
    def _effects(self) -> PredictedEffects:
        return PredictedEffects(self._of_subjects)

    @spellchecked
    @each_warning_once()
    def plot_subjects(self, subjects: Any = None, *, scale: str = "model") -> Figure:
        """Draw small panels, each with a subject's data, its own curve and its group's curve.

        Parameters
        ----------
        subjects : list, optional
            Up to 60 of them; by default 12, spread over the groups.
        scale : {"model", "response"}
            "response" undoes a transform, as in `estimate`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from agcm.report.subject_plots import subject_panels

        return subject_panels(self._of_subjects, subjects, scale, lambda: self._effects)
