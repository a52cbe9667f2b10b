"""AGCMResults, a fitted model. It labels and delegates, and computes nothing."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import pandas as pd

from agcm.answers import Answers, keywords
from agcm.design.mean.design import Design
from agcm.design.mean.newdata import known_part
from agcm.design.specify.source import Source
from agcm.engine.vcov.distribution import CoefDistribution
from agcm.errors import AGCMError, ModelError, each_warning_once, outcome, warn
from agcm.fitted_results import Fitted
from agcm.fitting.checks import diagnostics
from agcm.fitting.checks.explained import intraclass_correlation, r_squared
from agcm.fitting.checks.lack_of_fit import IS_SLOW, LackOfFit, lack_of_fit
from agcm.fitting.fit import Fit
from agcm.fitting.permutation.statistic import (
    PermutationTest,
    check_request,
    warn_of_unequal_spread,
)
from agcm.fitting.prediction.effects import check_level, effects_of
from agcm.fitting.prediction.forecast import forecast
from agcm.fitting.prediction.intervals import Prediction, predict
from agcm.fitting.prediction.subject_curves import subject_table
from agcm.fitting.prediction.tangents import simulated_response
from agcm.fitting.selection.compare import (
    LikelihoodRatioTest,
    comparison_table,
    likelihood_ratio_test,
)
from agcm.fitting.term_tests import anova_table, term_tests
from agcm.imputed import ImputedResults
from agcm.questions.inference.estimates import AVERAGING, Estimates
from agcm.questions.inference.multivariate import MultivariateTest, mv_test
from agcm.questions.inference.tests import TTest, f_results, t_results, wald_results
from agcm.report import frames
from agcm.report.bands import View, picture
from agcm.report.descriptions import arguments_of, footnotes
from agcm.report.document import Document
from agcm.report.summary import summarise
from agcm.report.trial_table import Context
from agcm.report.verdicts import search_caveat
from agcm.studies.imputation.sensitivity import impute
from agcm.support.arguments import (
    Seed,
    check_rng,
    draw_seed,
    refuse_given,
    spellchecked,
)
from agcm.support.habits import OF_RESULTS, Pointing, not_a_dict

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """What results need of their model."""

    _design: Design
    _source: Source


_Model = TypeVar("_Model", bound=Model)


@dataclass(frozen=True, eq=False, repr=False)
class AGCMResults(Answers, Fitted, Pointing, Generic[_Model]):
    """What `AGCM.fit` returns, whatever the method.

    It cannot be changed, works in statsmodels' ``summary_col``, and can be pickled for another
    process with the same version of agcm. A pickle holds the data.

    Tables of estimates have the columns ``estimate``, ``se``, ``df``, ``lower``, ``upper``,
    ``tvalue`` and ``pvalue``. Tables of F tests have ``fvalue``, ``df_num``, ``df_denom`` and
    ``pvalue``.

    Attributes
    ----------
    model : AGCM
        The model that was fitted.

    Examples
    --------
    >>> import agcm
    >>> dental = agcm.datasets.load_dental()
    >>> res = agcm.AGCM.from_formula("distance ~ group", dental, time="age").fit()
    >>> res.params.round(3)
    group[girls]        17.425
    group[girls]:age     0.476
    group[boys]         15.842
    group[boys]:age      0.827
    dtype: float64
    """

    model: _Model
    _fit: Fit
    _pointers = OF_RESULTS

    @property
    def _coefficients(self) -> tuple[list[str], TTest]:
        return self._fit.design.names, self._fit.coefficients

    @property
    def _of_subjects(self) -> Fit:
        return self._fit

    @property
    def _design(self) -> Design:
        return self._fit.for_questions.design

    @property
    def _distribution(self) -> CoefDistribution:
        return self._fit.for_questions.distribution

    def _context(self) -> Context:
        tests = outcome(term_tests, self._fit, 3)  # not every model has type III tests
        return Context(
            [*footnotes(self._fit), search_caveat(self._fit)],
            {} if isinstance(tests, AGCMError) else tests,
        )

    def _qualify_intervals(self) -> None:
        search = self._fit.search
        if not search or vars(self).get("_has_warned"):
            return
        if search.allowance and search.allowance.failure:
            warn(
                "Standard errors are NaN. To allow for the search they need the largest candidate, "
                f"which has no fit. {search.allowance.failure.cause}",
                "Search among lower degrees, or simpler curves.",
            )
        elif (
            search.tests == "chosen" and search.design.group_profiles != self._design.group_profiles
        ):
            warn(
                "These intervals and p-values ignore the search that chose the curves, so they are "
                "too optimistic.",
                "For ones that hold, put the same question to res.largest.",
            )
        vars(self)["_has_warned"] = True

    def _answer_by_subject(self, alpha: float, asked: dict[str, Any]) -> pd.DataFrame:
        refuse_given(asked, AVERAGING, "level='subject'", "each subject has its own covariates")
        effects_of(self._fit, "subject")  # raises if there are none
        return subject_table(self._fit, self._effects, Estimates(self._fit.design, **asked), alpha)

    @property
    def largest(self) -> AGCMResults[_Model] | None:
        """After `AGCM.select_degree`, the results of its largest candidate; otherwise None.

        The data did not choose that model, so it gives the tests and the errors. After
        `AGCM.select_curve`, it is the best candidate whose groups share a family, and gives only
        the tests.
        """
        search = self._fit.search
        if search is None:
            return None
        if isinstance(search.largest, AGCMError):
            raise search.largest
        return AGCMResults(replace(self.model, _design=search.design), search.largest)

    @property
    def tvalues(self) -> pd.Series:
        """The coefficients over their standard errors."""
        return self._by_coefficient("tvalue")

    @property
    def df_denom(self) -> pd.Series:
        """The degrees of freedom of each coefficient's t test."""
        return self._by_coefficient("df")

    def cov_params(self) -> pd.DataFrame:
        """The covariance of the coefficients that `bse` comes from.

        Returns
        -------
        DataFrame
            By coefficient name, both ways.
        """
        return pd.DataFrame(self._fit.cov_params(), self._fit.design.names, self._fit.design.names)

    @property
    def theta(self) -> pd.DataFrame:
        """The Θ_i stacked: X's columns by profile terms, NaN where a block lacks the term."""
        return frames.theta(self._fit)

    @property
    def sigma(self) -> pd.DataFrame:
        """One subject's whole covariance by visit, at average covariates and weight 1.

        Under ``cov_by_group``, rows are indexed by group first.
        """
        return frames.by_visit(self._fit, self._fit.covariance.by_visit())

    @property
    def sigma_bse(self) -> pd.DataFrame:
        """The standard errors of `sigma`: Theorem 4.3's for two-stage, else the delta method's."""
        return frames.by_visit(self._fit, self._fit.estimate.sigma_bse())

    @property
    def cov_re(self) -> pd.DataFrame:
        """G, the covariance of a subject's random effects, by term."""
        return frames.effects_covariance(self._fit)

    @property
    def rsquared(self) -> pd.Series:
        """With random effects, Nakagawa and Schielzeth's ``marginal`` and ``conditional`` R²."""
        return r_squared(self._fit)

    @property
    def icc(self) -> float:
        """The random effects' share of the variance that the mean leaves."""
        return intraclass_correlation(self._fit)

    @not_a_dict
    @spellchecked
    def random_effects(self, level: str = "subject") -> pd.DataFrame:
        """The predicted random effects (BLUPs).

        Parameters
        ----------
        level : {"subject", "cluster"}, or a name in ``cluster``
            Whose. Among nested levels, "cluster" is the innermost.

        Returns
        -------
        DataFrame
            A row for each subject or cluster, and a column for each term.
        """
        effects_of(self._fit, check_level(self._fit, level))  # raises if there are none
        return self._effects.table(level)

    @property
    def fittedvalues(self) -> pd.Series:
        """The fitted mean, on the input's rows; NaN for rows not used."""
        design = self._fit.design
        offset = known_part(design, design.variation.table, design.panel.rows)
        return design.panel.to_input_order(self._fit.fitted + offset, "fitted")

    @property
    def resid(self) -> pd.Series:
        """The response less `fittedvalues`."""
        return self._fit.design.panel.to_input_order(self._fit.y - self._fit.fitted, "resid")

    @property
    def resid_normalized(self) -> pd.Series:
        """Residuals given the subject's earlier ones, standardised: uncorrelated if Σ is right."""
        values = self._fit.normalized_residuals
        return self._fit.design.panel.to_input_order(values, "resid_normalized")

    @property
    def nobs(self) -> int:
        """The number of observations used."""
        return self._fit.design.panel.nobs

    @property
    def n_subjects(self) -> int:
        """The number of subjects used."""
        return self._fit.design.panel.n_subjects

    @property
    def df_model(self) -> float:
        """The number of coefficients that are estimated."""
        return self._fit.n_terms

    @property
    def edf(self) -> pd.Series:
        """Each group's effective number of terms: 2 for a line, and 2 or more if it is smooth."""
        return pd.Series(
            self._fit.edf, self._fit.design.groups.index()[: len(self._fit.edf)], name="edf"
        )

    @property
    def df_resid(self) -> int:
        """The paper's r: subjects less the rank of X, or less the coefficients if seen once."""
        return self._fit.df_resid

    @property
    def method(self) -> str:
        """The estimator that ran: "two-stage", "ols", "reml", "ml" or "nlme"."""
        return self._fit.estimate.spec.method

    @property
    def cov_struct(self) -> str:
        """The covariance structure that was fitted."""
        return self._fit.covariance.structure.name

    @property
    def cov_type(self) -> str:
        """The type of standard errors."""
        return self._fit.distribution.name

    @property
    def rmss(self) -> float:
        """The paper's residual matrix sum of squares, over the observed values."""
        return self._fit.rmss

    @property
    def aic_rmss(self) -> float:
        """The paper's AIC, n ln(RMSS / n) + 2(coefficients + 1)."""
        return self._fit.aic_rmss

    @property
    def llf(self) -> float:
        """The log-likelihood of this model's ML fit. NaN, with a warning, where there is none."""
        return self._fit.llf

    @property
    def aic(self) -> float:
        """−2 `llf` + 2(coefficients + covariance parameters)."""
        return self._fit.criterion("aic", self.llf)

    @property
    def bic(self) -> float:
        """As `aic`, with ln(subjects) for each parameter."""
        return self._fit.criterion("bic", self.llf)

    @property
    def llf_reml(self) -> float:
        """The REML log-likelihood, as mmrm and SAS print it. NaN for other methods."""
        return self._fit.estimate.llf_reml

    @property
    def aic_reml(self) -> float:
        """−2 `llf_reml` + 2(covariance parameters). It compares covariances, never means."""
        return self._fit.aic_reml

    @spellchecked
    @each_warning_once()
    def summary(self, alpha: float = 0.05) -> Document:
        """The fit at a glance, with its verdicts, as text, HTML, LaTeX, Markdown or Word.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.

        Returns
        -------
        Document
            It shows itself as text, and in Jupyter as HTML.
        """
        return summarise(self._fit, self._lack_of_fit, alpha)

    @spellchecked
    def t_test(self, h: Any) -> Any:
        """Test each constraint on the coefficients by itself.

        Parameters
        ----------
        h : str, matrix or (matrix, values)
            Such as ``"group[boys]:age = group[girls]:age"``. Commas separate constraints.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        return t_results(self._fit.design, self._fit.distribution, h)

    @spellchecked
    def f_test(self, h: Any) -> Any:
        """Test constraints jointly, with the small-sample F of `cov_type`.

        Parameters
        ----------
        h : str, matrix or (matrix, values)
            The constraints, as in `t_test`.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            With ``fvalue``, ``df_num``, ``df_denom`` and ``pvalue``.

        Examples
        --------
        >>> import agcm
        >>> dental = agcm.datasets.load_dental()
        >>> res = agcm.AGCM.from_formula("distance ~ group", dental, time="age", degree=3).fit()
        >>> test = res.f_test("group[boys]:age^2 = 0, group[boys]:age^3 = 0")
        >>> test.df_denom, round(test.pvalue, 3)
        (24.0, 0.271)
        """
        return f_results(self._fit.design, self._fit.distribution, h)

    @spellchecked
    def wald_test(self, h: Any) -> Any:
        """Test constraints jointly, with the large-sample χ².

        Parameters
        ----------
        h : str, matrix or (matrix, values)
            The constraints, as in `t_test`.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            With ``statistic`` and ``pvalue``.
        """
        return wald_results(self._fit.design, self._fit.distribution, h)

    @spellchecked
    def mv_test(self, C: Any, V: Any, block: Any = None) -> MultivariateTest:
        """Test the paper's hypothesis C Θ_i V′ = 0 in the two-stage fit.

        Where a bare `AGCM.fit` chose another estimator for complete data, this still uses
        two-stage. After ``method="ols"`` it is Potthoff and Roy's test.

        Parameters
        ----------
        C, V : matrices
            With a column for each of the block's columns of X, and for each term of its profile.
        block : optional
            Where there are several blocks, a group in the one to test; after
            `AGCM.from_matrices`, its position, counting from 0.

        Returns
        -------
        MultivariateTest
            Corollary 4.1's large-sample test, and the four classical ones.
        """
        fit = self._fit
        robust = fit.asked.cov_type is not None and not fit.distribution.trusts_covariance
        return mv_test(fit.design, fit.papers_estimate(), C, V, block, robust)

    @spellchecked
    @each_warning_once()
    def anova(self, typ: int | None = None) -> pd.DataFrame:
        """F tests of equal curves, parallel curves, flat curves, and each covariate.

        After `AGCM.select_degree` they are those of `largest`, and the table's columns are labelled
        so. For nonlinear curves there are equal curves, if the groups share a family, and a row for
        each parameter that a term acts on. A test with less than one denominator degree of freedom
        is NaN.

        Parameters
        ----------
        typ : 3, optional
            Instead, SAS's type III test of each term, time and its interactions included.

        Returns
        -------
        DataFrame
            A table of F tests, without those that have nothing to test.

        Examples
        --------
        >>> import agcm
        >>> dental = agcm.datasets.load_dental()
        >>> res = agcm.AGCM.from_formula("distance ~ group", dental, time="age").fit()
        >>> res.anova().loc["parallel curves", "pvalue"].round(3).item()
        0.018
        """
        return anova_table(self._fit, typ)

    @cached_property
    def _permutation_test(self) -> PermutationTest:
        return PermutationTest.of(self._fit)

    @spellchecked
    @each_warning_once()
    def permutation_test(
        self, reps: int = 9999, rng: Seed = None, pairs: bool = False
    ) -> pd.DataFrame:
        """Test equal and parallel curves by relabelling the subjects.

        It is exact where the groups do not differ at all, whatever the distribution and however few
        the subjects. Groups that differ in both spread and size can make it reject too. Whole
        clusters are relabelled where each is in one group, and otherwise subjects within clusters.
        Labels stay within the levels of the subjects' other factors, if enough relabellings remain.
        After `AGCM.select_degree` it repeats the search for each relabelling.

        Parameters
        ----------
        reps : int
            The number of random relabellings. If no more than this exist, it tries them all.
        rng : int or numpy.random.Generator, optional
            The seed, or the source of the relabellings.
        pairs : bool
            Add each pair of groups, with p-values adjusted by Holm's method.

        Returns
        -------
        DataFrame
            ``statistic``, ``pvalue`` and ``relabellings``, for each hypothesis. After a search, the
            statistic is the smallest p-value among the candidate degrees.

        Examples
        --------
        >>> import agcm
        >>> dental = agcm.datasets.load_dental()
        >>> res = agcm.AGCM.from_formula("distance ~ group", dental, time="age").fit()
        >>> res.permutation_test(rng=1).round(3)
                         statistic  pvalue  relabellings
        group
        equal curves        12.874   0.002          9999
        parallel curves      5.828   0.028          9999
        """
        check_request(self._design, reps, pairs)
        table = self._permutation_test.table(reps, draw_seed(rng), pairs)
        warn_of_unequal_spread(self._fit)
        return table

    @cached_property
    def _lack_of_fit(self) -> LackOfFit | AGCMError:
        return outcome(lack_of_fit, self._fit, True)

    @each_warning_once()
    def lack_of_fit(self) -> pd.DataFrame:
        """An F test, for each group that is not saturated, that its profile can follow its means.

        Where times differ between subjects, or the visit means cannot be fitted, the test is of
        the next power of time, and the table's columns are labelled so.

        Returns
        -------
        DataFrame
            A table of F tests, by group.
        """
        test = self._lack_of_fit
        if isinstance(test, AGCMError) or IS_SLOW in test.fallback:
            test = lack_of_fit(self._fit)
        return test.table(self._fit.design)

    @spellchecked
    def predict(self, exog: Any = None, *, level: str = "population") -> pd.Series:
        """The mean for each row of ``exog``, which needs time and the formula's right side.

        Without ``exog``, `fittedvalues`. The scale is that of the formula's left side.

        Parameters
        ----------
        exog : DataFrame or dict, optional
            New rows; by default the model's own.
        level : {"population", "average", "cluster", "subject"}, or a name in ``cluster``
            "average" is as in `estimate`. The rest add the predicted effects of those units and of
            any that they lie in. An unseen unit's are zero.

        Returns
        -------
        Series
            On the index of ``exog``; NaN where a row lacks something that its mean needs.
        """
        if exog is None and str(level) == "population":
            return self.fittedvalues
        return self.get_prediction(exog, level=level).predicted_mean

    @spellchecked
    @each_warning_once()
    def get_prediction(self, exog: Any = None, *, level: str = "population") -> Prediction:
        """As `predict`, with intervals for the mean and a new subject in ``summary_frame()``.

        Parameters
        ----------
        exog : DataFrame or dict, optional
            New rows; by default the model's own.
        level : {"population", "average", "cluster", "subject"}, or a name in ``cluster``
            "average" is as in `estimate`. The rest add the predicted effects of those units and of
            any that they lie in. An unseen unit's are zero.

        Returns
        -------
        Prediction
        """
        table = None if exog is None else self.model._source.table_of(exog)
        return predict(self._fit, table, level, lambda: self._effects)

    @spellchecked
    @each_warning_once()
    def forecast(self, data: Any, alpha: float = 0.05) -> pd.DataFrame:
        """Predict each row whose response is missing, given that subject's observed rows.

        Parameters
        ----------
        data : DataFrame or dict
            Subjects' observed rows, and rows whose response is missing.
        alpha : float
            0.05 gives 95% intervals.

        Returns
        -------
        DataFrame
            ``mean``, ``se``, ``lower`` and ``upper``, on the index of those rows.

        Examples
        --------
        >>> import agcm
        >>> dental = agcm.datasets.load_dental()
        >>> res = agcm.AGCM.from_formula("distance ~ group", dental, time="age").fit()
        >>> girl = {"subject": "new", "group": "girls", "age": [8, 10, 14],
        ...         "distance": [24, 25, None]}
        >>> res.forecast(girl).round(1)
           mean   se  lower  upper
        2  26.5  1.7   23.0   29.9
        """
        return forecast(self._fit, self.model._source.table_of(data), alpha)

    @spellchecked
    def impute(
        self,
        strategy: str = "mar",
        *,
        reference: Any = None,
        delta: float | Mapping[Any, float] = 0,
        events: pd.DataFrame | None = None,
        inference: str = "jackknife",
        reps: int = 200,
        rng: Seed = None,
        n_jobs: int | None = 1,
    ) -> ImputedResults:
        """Impute the missed visits under an assumption about dropout, and analyse every subject.

        Parameters
        ----------
        strategy : {"mar", "jump-to-reference", "copy-reference", "copy-increments"}
            What a subject's mean is after its event.
        reference : group, optional
            The group that those strategies and ``delta`` refer to, and that contrasts subtract.
        delta : float or dict by group
            Added to values imputed from the event on. One number applies outside the reference
            group.
        events : DataFrame, optional
            Indexed by subject, with ``time``, the first visit affected, and perhaps ``strategy``.
            Other subjects then have no event. By default it follows each one's last observed visit.
        inference : {"jackknife", "rubin"}
            Conditional means with normal tests, or multiple imputation.
        reps : int
            The number of imputations for Rubin's rules.
        rng : int or numpy.random.Generator, optional
            Their seed. It gives the same answer for any ``n_jobs``.
        n_jobs : int
            joblib's workers for the refits; -1 is every core.

        Returns
        -------
        ImputedResults

        Examples
        --------
        >>> import agcm
        >>> data = agcm.read_table("data/dental_missing.csv")
        >>> res = agcm.AGCM.from_formula("distance ~ group", data, time="age").fit()
        >>> res.impute("jump-to-reference", reference="girls")
        <ImputedResults: 9 values, jackknife; see summary()>
        """
        arguments = (strategy, reference, delta, events, inference, reps, rng, n_jobs)
        return ImputedResults(impute(self._fit, *arguments))

    def influence(self) -> pd.DataFrame:
        """For each subject, or each cluster, how unusual it is and how much it moves the fit.

        ``mahalanobis`` is the squared distance of its residuals, and ``pvalue`` the χ² tail of
        that. ``cooks_d`` is Cook's distance, with Σ held fixed.

        Returns
        -------
        DataFrame
            A row for each cluster if the model has any, and otherwise for each subject.
        """
        return diagnostics.influence_table(self._fit)

    def diagnose(self) -> pd.DataFrame:
        """Tests of normality, and of one covariance for all groups.

        Returns
        -------
        DataFrame
            ``test``, ``statistic``, ``df`` and ``pvalue``, for each assumption.
        """
        return diagnostics.diagnose_table(self._fit)

    @spellchecked
    def compare_lr_test(self, restricted: AGCMResults, method: str = "ml") -> LikelihoodRatioTest:
        """The likelihood-ratio test of a nested model.

        Parameters
        ----------
        restricted : AGCMResults
            A fit to the same rows, whose mean and covariance are special cases of this one's.
        method : {"ml", "reml"}
            "reml" compares covariances, where the means are the same.

        Returns
        -------
        named tuple
            ``statistic``, ``pvalue`` and ``df``.
        """
        return likelihood_ratio_test(self._fit, fit_of(restricted, "compare_lr_test"), method)

    @spellchecked
    def simulate(self, rng: Seed = None) -> pd.DataFrame:
        """The model's data, with the response drawn from the fit; NaN in rows not used.

        A logarithm on the formula's left side is undone. For another transform the draws go in a
        new column, named as that left side, with a warning.

        Parameters
        ----------
        rng : int or numpy.random.Generator, optional
            The seed, or the source of the draws.

        Returns
        -------
        DataFrame
            In the layout of the model's input.
        """
        fit = self._fit
        y = simulated_response(fit, check_rng(rng))
        return self.model._source.with_response(fit.design, y)

    @spellchecked
    @each_warning_once()
    def plot(
        self,
        ax: Axes | None = None,
        *,
        what: str = "mean",
        alpha: float = 0.05,
        scale: str = "model",
        of: Any = None,
        by: Any = None,
        margins: str = "subjects",
        covariates: Mapping[str, Any] | None = None,
        wrt: Any = None,
        along: Any = None,
        at: Any = None,
        simultaneous: bool = False,
    ) -> Figure:
        """Draw the curves, with confidence bands, over the observed means.

        Where three bands or more would overlap (five, for slopes), each group gets a panel, unless
        ``ax`` is given. A nonlinear curve is drawn as the mean of the subjects' curves, with the
        typical subject's dashed where the two differ.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure.
        what : {"mean", "slope"}
            "slope" draws the velocity curves.
        alpha : float
            0.05 gives 95% intervals.
        scale : {"model", "response"}
            "response" undoes a transform, as in `estimate`.
        of, by, margins, covariates, wrt : optional
            As in `estimate`. A list in ``covariates`` draws a curve for each value, and ``by`` a
            panel for each level.
        along : column, optional
            A numeric covariate to put on the horizontal axis, over its range or over a pair in
            ``covariates``. Where a slope's band leaves out zero is the Johnson–Neyman region.
        at : time, optional
            The time of a plot ``along`` a covariate.
        simultaneous : bool
            Widen each band so that it holds along the whole axis at once.

        Returns
        -------
        matplotlib.figure.Figure
        """
        view = View(**keywords(locals(), "ax"), alpha=alpha)
        from agcm.report import plots

        return plots.curves(picture(self._fit, view), view, ax)

    @spellchecked
    @each_warning_once()
    def plot_contrast(
        self,
        what: str = "mean",
        *,
        reference: Any = None,
        alpha: float = 0.05,
        ax: Axes | None = None,
        scale: str = "model",
        simultaneous: bool = False,
        of: Any = None,
        by: Any = None,
        margins: str = "subjects",
        covariates: Mapping[str, Any] | None = None,
        wrt: Any = None,
        along: Any = None,
        at: Any = None,
    ) -> Figure:
        """Draw each group's "mean" or "slope" less that of ``reference``, by default the first.

        Where five bands or more would overlap, each gets a panel, unless ``ax`` is given.

        Parameters
        ----------
        what : {"mean", "slope"}
            The quantity.
        reference : group, optional
            The group to subtract.
        scale : {"model", "response"}
            "response" undoes a transform, as in `contrast`.
        alpha : float
            0.05 gives 95% intervals.
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure.
        simultaneous : bool
            Widen each band so that it holds at all times at once. The groups then differ wherever
            it leaves out zero.
        of, by, margins, covariates, wrt, along, at : optional
            As in `plot`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        view = View(**keywords(locals(), "ax"), alpha=alpha, is_contrast=True)
        from agcm.report import plots

        return plots.differences(picture(self._fit, view), view, ax)

    def plot_diagnostics(self) -> Figure:
        """Draw residuals by time and fitted value, a Q-Q plot, and subjects' distances.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from agcm.report import check_plots

        titles = frames.titles(self._fit.design)
        return check_plots.diagnostics(
            frames.residuals(self._fit), frames.distances(self._fit), titles
        )

    def plot_covariance(self) -> Figure:
        """Draw the fitted variances and correlations beside the empirical ones.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from agcm.report import check_plots

        return check_plots.covariance(
            frames.covariances(self._fit), frames.titles(self._fit.design)
        )

    def __repr__(self) -> str:
        return f"<AGCMResults: {self.method}, {arguments_of(self._fit)}; see summary()>"


def fit_of(results: object, caller: str) -> Fit:
    if not isinstance(results, AGCMResults):
        raise ModelError(f"{caller} needs what model.fit() returns, not {type(results).__name__}.")
    return results._fit


def compare(results: Mapping[Any, AGCMResults]) -> pd.DataFrame:
    """Compare fits to the same rows by their ML likelihoods, best first.

    Parameters
    ----------
    results : dict
        From a name to a fit, by any method.

    Returns
    -------
    DataFrame
        ``n_params`` (coefficients), ``llf``, ``aic``, ``bic``, and ``delta`` in ``aic``.

    Examples
    --------
    >>> import agcm
    >>> dental = agcm.datasets.load_dental()
    >>> model = agcm.AGCM.from_formula("distance ~ group", dental, time="age")
    >>> agcm.compare({name: model.fit(cov_struct=name) for name in ["us", "cs"]}).round(1)
           n_params    llf    aic    bic  delta
    model
    cs            4 -214.3  440.6  448.4    0.0
    us            4 -209.7  447.5  465.6    6.8
    """
    if not isinstance(results, Mapping) or not results:
        raise ModelError("compare needs a dict of fits, such as {'linear': res1, 'cubic': res2}.")
    return comparison_table({name: fit_of(res, "compare") for name, res in results.items()})
