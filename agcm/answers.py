"""The questions that a fit and an imputation answer alike. It labels and delegates."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from agcm.data.labels import match_levels
from agcm.design.grid.classifiers import find_classifier, whole_groups
from agcm.design.grid.settings import each_setting
from agcm.design.mean.design import Design
from agcm.engine.vcov.distribution import CoefDistribution
from agcm.errors import ModelError, each_warning_once, held_warnings
from agcm.pickling import Versioned
from agcm.questions.inference.contrasts import COMPARING, Contrasts, TimeContrasts
from agcm.questions.inference.estimates import Estimates
from agcm.report.document import Document
from agcm.report.trial_table import Context, trial_table
from agcm.support.arguments import check_option, listed, spellchecked

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_SETTINGS = 1_000


def keywords(arguments: Mapping[str, Any], *others: str) -> dict[str, Any]:
    """A method's arguments, less ``self``, ``alpha`` and the ``others``."""
    return {
        name: value for name, value in arguments.items() if name not in ("self", "alpha", *others)
    }


class Questions(Versioned):
    """Estimates and contrasts, for one outcome or for many."""

    def _answer(self, kind: type[Estimates], alpha: float, asked: dict[str, Any]) -> pd.DataFrame:
        raise NotImplementedError

    @property
    def _time_name(self) -> Hashable:
        raise NotImplementedError

    def _answer_by_subject(self, alpha: float, asked: dict[str, Any]) -> pd.DataFrame:
        raise ModelError(
            "level='subject' needs the random effects of one fit.",
            "Ask the results of fit(), or one outcome's: many[name].estimate(level='subject').",
        )

    def _at_each_setting(
        self, kind: type[Estimates], alpha: float, asked: dict[str, Any]
    ) -> pd.DataFrame:
        """A set of rows for each combination of the covariates that are given several values."""
        compared, tables = [asked["of"], *listed(asked["by"])], []
        for covariates, varied in each_setting(asked["covariates"], compared, MOST_SETTINGS):
            if varied and asked.get("family") == "all":
                raise ModelError(
                    "family='all' does not apply to a list in covariates=, whose values stay apart."
                )
            tables.append(self._answer(kind, alpha, asked | {"covariates": covariates}))
            for name, value in varied.items():
                tables[-1][f"{name} (covariate)" if name in tables[-1] else name] = value
        return pd.concat(tables, ignore_index=True) if varied else tables[0]

    @spellchecked
    @each_warning_once()
    def estimate(
        self,
        what: str = "mean",
        at: Any = None,
        *,
        of: Any = None,
        by: Any = None,
        margins: str = "subjects",
        scale: str = "model",
        covariates: Mapping[str, Any] | None = None,
        wrt: Any = None,
        level: str = "population",
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """How high each group's curve is, how fast it grows, and when.

        Parameters
        ----------
        what : str
            "mean", "slope", "change", "average" or "auc"; "time-to", when the curve first reaches
            each value in ``at``; "peak-time" or "peak-slope", when and how fast it grows fastest;
            "lag-time", where the tangent there meets its first value; or "doubling-time". One of
            the last five that has no answer is NaN, with a warning.
            A saturated curve has no slope, and its area is by trapezoids. For a nonlinear curve,
            a parameter, or arithmetic such as "inflection - 2 / rate", gives a table without
            ``time``.
        at : time or list of times, optional
            By default the visits; for "change", "auc" and peaks, the first and the last. A change
            is from the first time to each later one. Labelled times may be given by their labels.
        of : factor, optional
            Whose levels go in the column ``group``; by default the groups. A number takes the
            values that ``covariates`` lists for it, or 0 and 1 if it has no others.
        by : factor or list of factors, optional
            One set of rows for each of their levels, in last columns of their own names.
        margins : {"subjects", "equal", "observed"}
            How the rest is averaged: over all subjects; as SAS's LS means, with the levels of
            factors equal; or with those in proportion to the rows used.
        scale : {"model", "response"}
            "response" undoes a logarithm or a root: for geometric means and ratios, with the same
            tests; or for the slope, area, peak or time-to of the curve in the response's units.
        covariates : dict, optional
            Values at which to fix covariates. A list gives rows for each, in a last column.
        wrt : column, optional
            With "slope", the slope in this numeric covariate in place of time.
        level : {"population", "average", "subject"}
            The first two differ only for a nonlinear curve: they are the curve of a typical
            subject, and the mean of all subjects' curves. "subject" gives each subject rows from
            its own predicted curve, in a column ``subject``.
        alpha : float
            0.05 gives 95% intervals.

        Returns
        -------
        DataFrame
            ``group`` and ``time``, then the columns of a table of estimates.

        Examples
        --------
        >>> import agcm
        >>> dental = agcm.datasets.load_dental()
        >>> res = agcm.AGCM.from_formula("distance ~ group", dental, time="age").fit()
        >>> res.estimate("change").iloc[:, :5].round(2)
           group  time  estimate    se    df
        0  girls  14.0      2.86  0.62  23.0
        1   boys  14.0      4.96  0.54  23.0
        """
        asked = keywords(locals())
        if check_option("level", level, ("population", "average", "subject")) == "subject":
            return self._answer_by_subject(alpha, keywords(asked, "level"))
        return self._at_each_setting(Estimates, alpha, asked)

    @spellchecked
    @each_warning_once()
    def contrast(
        self,
        what: str = "mean",
        at: Any = None,
        *,
        reference: Any = None,
        adjust: str | None = None,
        alternative: str = "two-sided",
        margin: Any = None,
        family: str = "time",
        of: Any = None,
        by: Any = None,
        margins: str = "subjects",
        scale: str = "model",
        covariates: Mapping[str, Any] | None = None,
        wrt: Any = None,
        level: str = "population",
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Differences between groups in what `estimate` gives.

        Parameters
        ----------
        what, at, of, by, margins, scale, covariates, wrt, alpha : optional
            As in `estimate`. With the time column as ``of``, times are compared in each group.
        reference : group, optional
            Subtract this group from each other one. By default all pairs, later minus earlier.
        adjust : str, optional
            "tukey", "dunnett" or a method of statsmodels' ``multipletests``. Intervals widen too,
            by Bonferroni for stepwise methods.
        alternative : {"two-sided", "greater", "less", "equivalence"}
            "greater" and "less" have one-sided intervals. "equivalence" is two one-sided tests,
            with a 1 − 2 ``alpha`` interval.
        margin : float or pair, optional
            What to test against, on the chosen scale; by default no difference. For equivalence,
            a pair, or one number that holds both ways.
        level : {"population", "average"}
            As in `estimate`.
        family : {"time", "all"}
            Adjust within each time and level of ``by``, or over all rows.

        Returns
        -------
        DataFrame
            ``group``, ``reference`` and ``time``, then the columns of a table of estimates.

        Examples
        --------
        >>> import agcm
        >>> dental = agcm.datasets.load_dental()
        >>> res = agcm.AGCM.from_formula("distance ~ group", dental, time="age").fit()
        >>> res.contrast("slope", at=11)[["group", "reference", "estimate", "pvalue"]].round(3)
          group reference  estimate  pvalue
        0  boys     girls      0.35   0.018
        """
        asked = keywords(locals())
        is_time = of is not None and match_levels([of], [self._time_name])[0] == 0
        return self._at_each_setting(TimeContrasts if is_time else Contrasts, alpha, asked)


class Answers(Questions):
    """A design, and a distribution of its coefficients."""

    @property
    def _design(self) -> Design:
        raise NotImplementedError

    @property
    def _time_name(self) -> Hashable:
        return self._design.panel.names.time

    @property
    def _distribution(self) -> CoefDistribution:
        raise NotImplementedError

    def _context(self) -> Context:
        raise NotImplementedError

    def _answer(self, kind: type[Estimates], alpha: float, asked: dict[str, Any]) -> pd.DataFrame:
        table = kind(self._design, **asked).table(self._distribution, alpha)
        self._qualify_intervals()
        return table

    def _qualify_intervals(self) -> None:
        """Warn of whatever the intervals leave out."""

    @spellchecked
    @each_warning_once()
    def table(
        self,
        at: Any = None,
        *,
        what: str = "mean",
        reference: Any = None,
        adjust: str | None = None,
        alternative: str = "two-sided",
        margin: Any = None,
        family: str = "time",
        of: Any = None,
        by: Any = None,
        margins: str = "subjects",
        scale: str = "model",
        covariates: Mapping[str, Any] | None = None,
        wrt: Any = None,
        alpha: float = 0.05,
    ) -> Document:
        """The table of a trial's report: n, the mean and the difference, by visit and group.

        Parameters
        ----------
        reference : group, optional
            By default the formula's, or else the first.
        at, what, of, by, margins, scale, covariates, wrt, alpha : optional
            As in `estimate`. ``margins="equal"`` gives LS means.
        adjust, alternative, margin, family : optional
            As in `contrast`.

        Returns
        -------
        Document
            With footnotes that name the model, and a fit's type III tests.

        Examples
        --------
        >>> import agcm
        >>> dental = agcm.datasets.load_dental()
        >>> res = agcm.AGCM.from_formula("distance ~ group", dental, time="age").fit()
        >>> res.table(at=14).tables[0]
          age  group   n     Mean (SE) Difference from girls (95% CI) p-value
        0  14  girls  11  24.09 (0.70)
        1       boys  16  27.42 (0.61)              3.32 (1.39, 5.26)  0.0017
        """
        asked, design = keywords(locals()), self._design
        factor = (
            whole_groups(design) if of is None else find_classifier(design, of, "of", covariates)
        )
        if reference is None:
            asked["reference"] = factor.levels[0] if factor.reference is None else factor.reference
        contrasts = Contrasts(design, **asked)
        with held_warnings():  # the contrasts have given them
            means = Estimates(design, **keywords(asked, *COMPARING))
        if what == "slope" and contrasts.transform:
            raise ModelError(
                "On that scale, slopes are compared by their growth factors, which a table of the "
                "slopes would not show.",
                "Use scale='model', or what='doubling-time'.",
            )
        self._qualify_intervals()
        return trial_table(means, contrasts, self._distribution, alpha, self._context())


@spellchecked
def plot_forest(table: pd.DataFrame, ax: Axes | None = None) -> Figure:
    """Draw each row of a table of estimates as a point with its interval.

    Parameters
    ----------
    table : DataFrame
        With the columns ``estimate``, ``lower`` and ``upper``. The others label the rows.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default a new figure.

    Returns
    -------
    matplotlib.figure.Figure
    """
    from agcm.report.forest import forest

    return forest(table, ax)
