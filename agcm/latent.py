"""ClassResults, for latent classes. It labels and delegates."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import pandas as pd

from agcm.answers import Questions, keywords
from agcm.data.labels import match_levels
from agcm.errors import ModelError, each_warning_once
from agcm.fitted_results import Fitted
from agcm.fitting.fit import Fit
from agcm.questions.inference.contrasts import Contrasts
from agcm.questions.inference.estimates import Estimates
from agcm.questions.inference.tests import TTest
from agcm.report.bands import View, picture
from agcm.report.document import Document
from agcm.results import Model
from agcm.studies.classes import class_members, class_traits
from agcm.studies.classes.class_fit import LABEL, ClassFit
from agcm.studies.classes.class_report import summarise
from agcm.studies.classes.class_search import drawn_response
from agcm.studies.classes.class_verdict import OnePopulation, rivals_of, verdict
from agcm.support.arguments import Seed, check_alpha, check_rng, listed, spellchecked
from agcm.support.habits import Pointing

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class ClassResults(Questions, Fitted, Pointing):
    """What `AGCM.fit_classes` returns. The classes are its groups, numbered from 1, largest first.

    Its coefficients are each class's curve, the shared terms, and each later class's log odds
    against class 1. Their errors are from the observed information of all parameters.

    Attributes
    ----------
    model : AGCM
        The model of one population that was fitted.
    """

    model: Model
    _fit: ClassFit
    _pointers: ClassVar = {
        "anova": "Classes are made to differ, so a test that they do means nothing. See verdict."
    }

    @property
    def _coefficients(self) -> tuple[list[str], TTest]:
        return self._fit.reported[0], self._fit.coefficients

    @property
    def _of_subjects(self) -> Fit:
        return self._fit.fit

    @property
    def llf(self) -> float:
        """The log-likelihood."""
        return self._fit.llf

    @property
    def n_params(self) -> int:
        """The number of parameters, those of the covariance included."""
        return self._fit.n_parameters

    @property
    def aic(self) -> float:
        """−2 `llf` + 2 `n_params`."""
        return self._fit.criterion("aic")

    @property
    def bic(self) -> float:
        """As `aic`, with the logarithm of the number of subjects in place of 2."""
        return self._fit.criterion("bic")

    @property
    def shares(self) -> pd.Series:
        """Each class's share of the population. ``estimate("share")`` has their intervals."""
        return pd.Series(self._fit.shares, self._fit.groups.index(), name="share")

    @property
    def posterior(self) -> pd.DataFrame:
        """The probability that each subject is in each class."""
        subjects = self._fit.design.panel.subject_index()
        return pd.DataFrame(self._fit.posterior, subjects, self._fit.groups.index())

    @property
    def assigned(self) -> pd.Series:
        """Each subject's likeliest class."""
        return pd.Series(self._fit.groups.codes + 1, self.posterior.index, name=LABEL)

    @property
    def entropy(self) -> float:
        """The relative entropy: 1 if every subject's class is certain, and 0 if none is known."""
        return self._fit.entropy

    @cached_property
    def _rivals(self) -> list[OnePopulation]:
        return rivals_of(self._fit.model)

    @property
    def verdict(self) -> str:
        """Whether the classes are "distinct", "overlapping" or "one population"."""
        return verdict(self._fit, self._rivals)

    @spellchecked
    def summary(self, alpha: float = 0.05) -> Document:
        """The classes at a glance, with the verdict in words.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.

        Returns
        -------
        Document
        """
        return summarise(self._fit, self._rivals, check_alpha(alpha))

    @property
    def _time_name(self) -> Hashable:
        return self._fit.design.panel.names.time

    def _answer(self, kind: type[Estimates], alpha: float, asked: dict[str, Any]) -> pd.DataFrame:
        if kind is Estimates and str(asked["what"]) == "share":
            if any(asked[name] is not None for name in ("at", "of", "by", "covariates", "wrt")):
                raise ModelError("A class has one share, so what='share' takes only alpha.")
            shares = self._fit.share_columns(check_alpha(alpha))
            return pd.DataFrame({"group": self._fit.groups.keys.tolist()} | shares)
        if kind is Contrasts and len(self._fit) == 1 and asked["of"] is None:
            raise ModelError("There is one class, so nothing to contrast.", "Fit two or more.")
        if asked["of"] is not None and match_levels([asked["of"]], [LABEL, self._time_name])[0] < 0:
            by = [] if asked["by"] is None else listed(asked["by"])
            asked = asked | {"by": [LABEL, *(name for name in by if name != LABEL)]}
        return kind(self._fit.design, **asked).table(self._fit.distribution, alpha)

    def _answer_by_subject(self, alpha: float, asked: dict[str, Any]) -> pd.DataFrame:
        raise ModelError(
            "A subject's class is uncertain, so its own curve has no interval here.",
            "For the curve alone, use predict(level='subject').",
        )

    @spellchecked
    @each_warning_once()
    def predict(self, exog: Any = None, *, level: str = "population") -> pd.Series:
        """The curve of each row's class.

        Parameters
        ----------
        exog : DataFrame, optional
            By default the model's data. A row's class is that in a column ``class``, or else the
            one to which its subject is assigned.
        level : {"population", "subject"}
            "subject" adds the subject's random effects in its assigned class.

        Returns
        -------
        Series
        """
        table = None if exog is None else self.model._source.table_of(exog)
        return class_members.predict(self._fit, table, level)

    @spellchecked
    @each_warning_once()
    def classify(self, data: Any) -> pd.DataFrame:
        """`posterior` for new subjects, from however many visits they have had.

        Parameters
        ----------
        data : DataFrame
            With the columns that the model and its ``membership`` use.

        Returns
        -------
        DataFrame
        """
        return class_members.classify(self._fit, self.model._source.table_of(data))

    @spellchecked
    def describe(self, columns: Any, alpha: float = 0.05) -> pd.DataFrame:
        """Compare the classes in other columns, allowing for subjects who are wrongly assigned.

        Parameters
        ----------
        columns : column or list of columns
            Each has one value for a subject. Subjects without one are left out of its rows.
        alpha : float
            0.05 gives 95% intervals.

        Returns
        -------
        DataFrame
            For each ``column`` and class (``group``), the mean, or the proportion of each
            ``level``. ``pvalue`` tests that all classes are alike in that column.
        """
        return class_traits.describe(self._fit, columns, check_alpha(alpha))

    @spellchecked
    def simulate(self, rng: Seed = None) -> pd.DataFrame:
        """The model's data, with each subject's class and values drawn anew.

        Parameters
        ----------
        rng : int or numpy.random.Generator, optional
            The seed.

        Returns
        -------
        DataFrame
        """
        y = drawn_response(self._fit.model, self._fit.mixture, check_rng(rng))
        return self.model._source.with_response(self._fit.model.design, y)

    @spellchecked
    @each_warning_once()
    def plot(
        self,
        ax: Axes | None = None,
        *,
        what: str = "mean",
        alpha: float = 0.05,
        scale: str = "model",
        covariates: Mapping[str, Any] | None = None,
        simultaneous: bool = False,
    ) -> Figure:
        """Draw the classes' curves, over the means of the subjects who are assigned to each.

        Parameters
        ----------
        ax, what, alpha, scale, covariates, simultaneous : optional
            As in `AGCMResults.plot`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        view = View(**keywords(locals(), "ax"), alpha=alpha)
        from agcm.report import plots

        return plots.curves(picture(self._fit.fit, view), view, ax)

    def __repr__(self) -> str:
        shares = ", ".join(f"{share:.0%}" for share in self._fit.shares)
        return f"<ClassResults: classes of {shares}; see summary()>"
