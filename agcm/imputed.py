"""ImputedResults, a sensitivity analysis. It labels and delegates, and computes nothing."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from agcm.answers import Answers
from agcm.design.mean.design import Design
from agcm.engine.vcov.distribution import CoefDistribution
from agcm.errors import each_warning_once
from agcm.report import frames
from agcm.report.document import Document
from agcm.report.trial_table import Context
from agcm.studies.imputation import description
from agcm.studies.imputation.sensitivity import Imputation, Tipping
from agcm.support.arguments import spellchecked

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class ImputedResults(Answers):
    """What `AGCMResults.impute` returns: an ANCOVA at each visit of the completed data."""

    _imputation: Imputation

    @property
    def _design(self) -> Design:
        return self._imputation.design

    @property
    def _distribution(self) -> CoefDistribution:
        return self._imputation.distribution

    def _context(self) -> Context:
        return Context(description.notes(self._imputation), {}, ~self._imputation.imputed.ravel())

    @property
    def data(self) -> pd.DataFrame:
        """The completed long data, with ``imputed``, and under Rubin's rules ``imputation``."""
        return self._imputation.data()

    @spellchecked
    @each_warning_once()
    def summary(self, alpha: float = 0.05) -> Document:
        """Who was imputed, under which assumptions, and how the groups then differ.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.

        Returns
        -------
        Document
        """
        imputation = self._imputation
        blocks = self.table(alpha=alpha)._blocks if len(imputation.design.groups) > 1 else []
        notes = [*description.notes(imputation), description.WHY_THEY_DIFFER]
        title = f"Sensitivity of {imputation.design.response_name} to dropout"
        return Document(title, [description.counts(imputation), *blocks], [], notes)

    @spellchecked
    @each_warning_once()
    def tipping_point(self, at: object = None, alpha: float = 0.05) -> pd.Series:
        """For each group, the delta nearest zero at which its contrast's p-value crosses ``alpha``.

        That delta replaces the one that the group was given. The other groups keep theirs.

        Parameters
        ----------
        at : time, optional
            By default the last visit.
        alpha : float
            The level of the two-sided test against the reference group.

        Returns
        -------
        Series
            NaN, with a warning, where no delta changes the conclusion.
        """
        return Tipping(self._imputation, at, alpha).points()

    @spellchecked
    @each_warning_once()
    def plot_tipping(
        self, at: object = None, alpha: float = 0.05, *, ax: Axes | None = None
    ) -> Figure:
        """Draw each contrast and its interval against delta, and mark the tipping point.

        Parameters
        ----------
        at, alpha : optional
            As in `tipping_point`.
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from agcm.report import plots

        tipping = Tipping(self._imputation, at, alpha)
        points, contrasts = tipping.points().to_numpy(), tipping.contrasts
        where = contrasts.bases[0], contrasts.time_labels[0], frames.titles(self._design)
        return plots.tipping(tipping.curves(points), points, *where, alpha, ax)

    def __repr__(self) -> str:
        n, inference = self._imputation.imputed.sum(), self._imputation.inference
        return f"<ImputedResults: {n:,} values, {inference}; see summary()>"
