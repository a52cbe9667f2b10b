"""AGCM, the model. It labels and delegates, and computes nothing."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from agcm.data.panel import describe
from agcm.data.table import Table
from agcm.design.curves.user_curve import Curve
from agcm.design.mean.design import Block, Design
from agcm.design.specify.matrices import design_from_matrices
from agcm.design.specify.options import OPTIONS, Curves, Effects, Options, read_spec
from agcm.design.specify.source import Source, read_long, read_wide
from agcm.engine.estimation.estimate import CovStruct, CovType, FitSpec, Method
from agcm.errors import KeywordError, ModelError, each_warning_once
from agcm.fitting.estimators import Estimators
from agcm.fitting.procedure import fit_model
from agcm.fitting.selection.curve_ranking import CurveRanking
from agcm.fitting.selection.ranking import Ranking
from agcm.latent import ClassResults
from agcm.many import ManyResults
from agcm.pickling import Versioned
from agcm.report import frames
from agcm.results import AGCMResults, Model
from agcm.studies.classes.class_model import ClassModel, Request
from agcm.studies.classes.class_report import class_table, fitted
from agcm.studies.classes.class_search import ClassSearch
from agcm.studies.screening.subject_tables import SubjectScreen
from agcm.support import limits
from agcm.support.arguments import (
    Seed,
    check_count,
    check_jobs,
    check_keywords,
    draw_seed,
    listed,
    spellchecked,
)
from agcm.support.habits import OF_MODELS, Pointing
from agcm.support.linalg import Array
from agcm.support.wording import text_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class _Default:
    """Marks a default argument, which a keyword inside the formula may replace."""


class _DefaultText(_Default, str):
    pass


class _DefaultNumber(_Default, int):
    pass


_SUBJECT, _TIME, _DROP, _AIC_RMSS = map(_DefaultText, ("subject", "time", "drop", "aic_rmss"))
_ZERO, _ONE = map(_DefaultNumber, (0, 1))

CandidateCurves = Sequence[str | Curve] | Mapping[Any, Sequence[str | Curve]] | None


@dataclass(frozen=True, eq=False, repr=False, init=False)
class AGCM(Model, Versioned, Pointing):
    r"""The additive growth curve model of Hu, Yan and You (2011).

    .. math:: Y = \sum_i X_i \Theta_i Z_i' + E

    Y has a row for each subject and a column for each visit. X_i says who follows the i-th
    profile, Z_i is that profile's basis in time, and the rows of E are independent with
    covariance Σ. Build a model with `from_formula`, `from_wide` or `from_matrices`. It cannot be
    changed afterwards.

    Examples
    --------
    >>> import agcm
    >>> dental = agcm.datasets.load_dental()
    >>> agcm.AGCM.from_formula("distance ~ group, degree={'girls': 1, 'boys': 3}", dental,
    ...                        time="age")
    <AGCM: distance ~ group; 27 subjects, 108 observations, 6 coefficients>
    """

    _pointers = OF_MODELS

    def __init__(
        self, _design: object = None, _source: object = None, *arrays: object, **keywords: object
    ) -> None:
        if not isinstance(_design, Design):
            raise KeywordError(
                "AGCM() takes no endog and exog.",
                "Build a model with AGCM.from_formula('y ~ group', data, subject='id', "
                "time='age'), AGCM.from_wide or AGCM.from_matrices(Y, X, Z).",
            )
        vars(self).update(_design=_design, _source=_source)

    @classmethod
    @spellchecked
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        subject: Any = _SUBJECT,
        time: Any = _TIME,
        degree: int | str | Mapping[Any, int | str] = _ONE,
        group: str | Literal[False] | None = None,
        profile: str | Mapping[Any, str] | None = None,
        covariate_degree: int | Mapping[str, int] | None = None,
        visit: Any = None,
        time_origin: Any = _ZERO,
        missing: str = _DROP,
        eval_env: Mapping[str, Any] | None = None,
        random: Effects | None = None,
        cluster: Any = None,
        cluster_random: Effects | Mapping[Any, Effects] = _ZERO,
        replicates: bool | Literal["independent"] = False,
        variance: str | None = None,
        weights: Any = None,
        common_baseline: bool = False,
        curve: Curves | None = None,
        acts_on: Mapping[str, str | Sequence[str]] | None = None,
    ) -> AGCM:
        """Build a model from long data, with a row for each subject and visit.

        Parameters
        ----------
        formula : str
            A patsy formula such as ``"y ~ arm + baseline"``. With the time column in it, it is the
            whole mean, as in R, and so it is with lme4's bars. Keywords with literal values may
            follow a comma: ``"y ~ arm, degree=2"``. A formula is Python code, so never take one
            from a stranger.
        data : DataFrame
            Or anything with ``to_pandas()``. The model keeps its own copy.
        subject : column, list of columns or False
            What identifies a subject. False makes each row its own, as with fish aged once.
        time : column
            Numbers, labels such as ``Week 4``, durations or dates.
        degree : int, "smooth", "saturated" or dict
            The degree of each group's polynomial. "smooth" is a spline that bends as much as the
            group's data ask, and "saturated" is a mean for each visit.
        group : str or False, optional
            The term that forms the groups; ``"a:b"`` makes one of each cell. By default, the term
            whose values are the keys of ``degree``; or else the first categorical term that is
            crossed with time; or else the first. False is for no groups, as in a crossover.
        profile : str or dict, optional
            Another basis than powers, such as ``"bs(age, df=4)"``. A constant is added.
        covariate_degree : int or dict, optional
            The degree of the covariates' effects in time. By default a subject's covariate gets
            the curve that all groups share, and one that varies in time gets one coefficient.
        visit : column, optional
            Visit labels for the covariance, where subjects' actual times differ.
        time_origin : float
            Powers are of time minus this, so intercepts are the values there.
        missing : {"drop", "drop-subjects", "raise"}
            Leave out incomplete rows, leave out incomplete subjects, or refuse missing values.
        eval_env : dict, optional
            Names that the formula may use besides columns, ``np`` and patsy's functions.
        random : int, str or list, optional
            Each subject's own curve: its degree (0 is an intercept), "profile" for every term of
            the largest group profile, or a patsy right side. A list gives independent blocks.
        cluster : column or list of columns, optional
            What holds whole subjects, such as a litter or site. Its subjects share random effects.
            A list gives nested levels, outermost first.
        cluster_random : int, str, list or dict
            Those effects, in the forms of ``random``; or a dict of them by level.
        replicates : bool or "independent"
            Allow several rows for a subject at one time. If True, they share that visit's residual
            and each adds a measurement error. If "independent", they share only random effects.
        variance : str, optional
            A patsy right side for the logarithm of the residual's standard deviation. "fitted"
            makes that deviation a power of the fitted value.
        weights : column, optional
            Positive numbers, by which each row's residual variance is divided.
        common_baseline : bool
            All groups share their mean at the first time, as in a randomised trial.
        curve : str, Curve or dict, optional
            A nonlinear curve in place of ``degree``: "logistic", "gompertz", "richards",
            "bertalanffy", "logistic4", "gompertz4", "exponential", "plateau", "laird", "baranyi",
            "preece-baines", "sitar", the logarithm of one as in "log(laird)", or a `Curve`. Then
            ``random`` and ``cluster_random`` name its parameters, as in ``"asymptote + rate"``. By
            default subjects differ in all but ``shape``, and ``[]`` is none.
        acts_on : dict, optional
            From a term to the parameters of ``curve`` that it changes; by default all.

        Returns
        -------
        AGCM

        Examples
        --------
        >>> import agcm
        >>> dental = agcm.datasets.load_dental()
        >>> agcm.AGCM.from_formula("distance ~ group", dental, time="age").exog_names
        ['group[girls]', 'group[girls]:age', 'group[boys]', 'group[boys]:age']
        """
        given = {name: value for name, value in locals().items() if not isinstance(value, _Default)}
        return cls(*read_long(formula, data, Options.among(given), eval_env))

    @classmethod
    def from_wide(
        cls, formula: str, data: Any, times: Sequence[Any] | Mapping[Any, Any], **options: Any
    ) -> AGCM:
        """Build a model from wide data, with a column for each time.

        The formula's left side and ``time`` are new names for the response and for time. Residuals
        and predictions are indexed by row and time.

        Parameters
        ----------
        formula : str
            As in `from_formula`.
        data : DataFrame
            A row for each subject.
        times : list or dict
            Columns whose names hold the time (``age8``), or a dict from column to time.
        options : optional
            The keywords of `from_formula`. Without ``subject``, a row is a subject.

        Returns
        -------
        AGCM

        Examples
        --------
        >>> import agcm
        >>> wide = agcm.read_table("data/dental_wide.csv")
        >>> ages = ["age8", "age10", "age12", "age14"]
        >>> agcm.AGCM.from_wide("distance ~ group", wide, ages, time="age").times
        array([ 8., 10., 12., 14.])
        """
        check_keywords("AGCM.from_wide", options, [*OPTIONS, "eval_env"])
        return cls(
            *read_wide(formula, data, times, Options.among(options), options.get("eval_env"))
        )

    @classmethod
    @spellchecked
    def from_matrices(cls, Y: Any, X: Any, Z: Any) -> AGCM:
        """Build a model in the paper's notation.

        Parameters
        ----------
        Y : array or DataFrame
            Subjects by visits, with NaN where a value is missing.
        X, Z : list of arrays or DataFrames
            Each block's X_i (subjects by columns) and Z_i (visits by terms). DataFrames lend
            their column names to the coefficients. Blocks that are not orthogonal need REML or ML.

        Returns
        -------
        AGCM

        Examples
        --------
        >>> import numpy as np, agcm
        >>> Y = agcm.datasets.load_dental()["distance"].to_numpy().reshape(27, 4)
        >>> girl = np.arange(27) < 11
        >>> Z = np.vander([8, 10, 12, 14], 3, increasing=True)
        >>> agcm.AGCM.from_matrices(Y, X=[girl, ~girl], Z=[Z[:, :2], Z]).exog_names
        ['x1:z1', 'x1:z2', 'x2:z1', 'x2:z2', 'x2:z3']
        """
        design, y = design_from_matrices(Y, X, Z)
        table = Table(pd.DataFrame(Y, copy=True))
        table.used.update(table.names)
        return cls(design, Source(table, y))

    @property
    def blocks(self) -> list[Block]:
        """The terms X_i Θ_i Z_i′, each with DataFrames ``X`` and ``Z``."""
        return self._design.labelled_blocks()

    @property
    def groups(self) -> list[Any]:
        """The groups, in the order of the coefficients."""
        return self._design.groups.keys.tolist()

    @property
    def times(self) -> Array:
        """The visits' times; for irregular data, nine evenly spaced points."""
        return np.array(self._design.panel.schedule.times)

    @property
    def degree(self) -> dict[Any, int | str]:
        """Each group's degree, "smooth", "saturated", its profile's text, or its curve's name."""
        profiles = self._design.group_profiles
        return {key: profile.degree for key, profile in zip(self.groups, profiles, strict=False)}

    @property
    def exog_names(self) -> list[str]:
        """The coefficients' names."""
        return list(self._design.names)

    @property
    def endog_names(self) -> str:
        """The response's name."""
        return self._design.response_name

    def describe(self) -> pd.DataFrame:
        """The response's ``count``, ``mean`` and ``std`` by group and visit.

        Returns
        -------
        DataFrame
            A row for each group and visit. Each replicate counts as a value.
        """
        groups = self._design.groups
        return describe(self._design.panel, self._source.y, groups.codes, groups.keys, groups.label)

    @spellchecked
    def plot(self, ax: Axes | None = None, *, scale: str = "model") -> Figure:
        """Draw each subject's path, or an even sample of 1,000 of them, and the groups' means.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure.
        scale : {"model", "response"}
            "response" undoes a transform, as in `AGCMResults.estimate`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from agcm.report import plots

        design, y = self._design, self._source.y
        tables = frames.paths(design, y), frames.means(design, y)
        subjects, means, titles = frames.rescaled(design, scale, "mean", False, *tables)
        return plots.paths(subjects, means, titles, ax)

    @spellchecked
    def fit(
        self,
        method: Method = "auto",
        *,
        cov_struct: CovStruct = "auto",
        cov_by_group: bool | str = False,
        cov_type: CovType | None = None,
        nugget: bool = False,
    ) -> AGCMResults[AGCM]:
        """Estimate the curves and the covariance.

        With no method, structure or type named, the fit follows the data. If its subjects are too
        few, its curves miss the means, or its covariance is plainly wrong, it changes to a fit
        whose intervals hold, and the summary says so. What is named is fitted as asked, with a
        warning.

        Parameters
        ----------
        method : {"auto", "two-stage", "ols", "reml", "ml", "nlme"}
            "two-stage" is the paper's estimator, for complete data, orthogonal blocks and an
            unstructured covariance. "ols" applies to the same models, and is the least-squares
            curve through the visit means. "auto" takes two-stage where it applies, and else REML.
            For a nonlinear curve, "reml" and "ml" use the Laplace likelihood, and "nlme" is the
            alternation of Lindstrom and Bates by ML, which gives that package's estimates.
        cov_struct : str
            One of us, ind, cs, csh, ar1, ar1h, toep, toeph, ad, adh, exp, gau and random_slope.
            "auto" is ind if the model has ``random``. Otherwise it is us where the subjects are
            enough for it, and else random_slope (cs below three visits), with a warning.
        cov_by_group : bool or column
            Give each group, or the subjects of each level of a column, a covariance of their own.
        cov_type : str, optional
            The standard errors. Two-stage: "rao-khatri" or "as-printed". ols: "rao-khatri". REML:
            "kenward-roger", "conditional" or "satterthwaite". ML: "satterthwaite". Any method:
            "asymptotic", "robust" or "empirical". By default the first for the method, unless its
            tests would reject too often: then "conditional" or "robust". The summary says which.
        nugget : bool
            Add independent measurement error to ar1, exp or gau.

        Returns
        -------
        AGCMResults

        Raises
        ------
        DataError, ModelError
            If the data cannot support the model.
        ConvergenceError
            If the likelihood's maximum does not exist or was not reached.

        Examples
        --------
        >>> import agcm
        >>> data = agcm.read_table("data/dental_missing.csv")
        >>> agcm.AGCM.from_formula("distance ~ group", data, time="age").fit(cov_struct="ar1")
        <AGCMResults: reml, cov_struct='ar1', cov_type='kenward-roger'; see summary()>
        """
        spec = read_spec(method, cov_struct, cov_by_group, cov_type, nugget)
        return AGCMResults(self, fit_model(Estimators(self._design), self._source.y, spec))

    @spellchecked
    @each_warning_once()
    def aic_table(
        self,
        degrees: Any = None,
        *,
        curves: CandidateCurves = None,
        criterion: str = _AIC_RMSS,
        top: int | None = None,
        cov_struct: CovStruct = "auto",
        cov_by_group: bool | str = False,
        nugget: bool = False,
    ) -> pd.DataFrame:
        """Rank the combinations of degrees, or of nonlinear curves, best first.

        Parameters
        ----------
        degrees : list, or dict of lists by group, optional
            The candidates; by default 1 to 3, or as high as the visits allow.
        curves : list, or dict of lists by group, optional
            The candidates for a model with ``curve``; by default logistic, Gompertz and Richards.
            All get the same random parameters.
        criterion : {"aic_rmss", "aic", "bic"}
            "aic_rmss" is the paper's, which ignores the correlation between visits. Curves are
            ranked by "aic" unless another is named.
        top : int, optional
            Return only this many, found without listing the rest.
        cov_struct, cov_by_group, nugget : optional
            As in `fit`. Candidates without a two-stage fit are fitted by ML.

        Returns
        -------
        DataFrame
            An index level for each group's degree, and the columns ``n_params``, ``rmss``,
            ``aic_rmss``, ``llf``, ``aic``, ``bic`` and ``delta``. A candidate that has no fit is
            NaN, with a column ``reason``.

        Examples
        --------
        >>> import agcm
        >>> dental = agcm.datasets.load_dental()
        >>> model = agcm.AGCM.from_formula("distance ~ group", dental, time="age")
        >>> model.aic_table([1, 2, 3], top=2)[["n_params", "aic_rmss"]].round(4)
                    n_params  aic_rmss
        girls boys
        1     1            4   90.4011
              2            5   92.2497
        """
        spec = read_spec("auto", cov_struct, cov_by_group, None, nugget)
        if curves is not None and degrees is not None:
            raise ModelError("Give degrees or curves, not both.", "agcm.compare ranks any fits.")
        is_default = degrees is None and self._design.notation.noun == "curve"
        if curves is not None or is_default:
            criterion = "aic" if isinstance(criterion, _Default) else criterion
            return self._ranking(CurveRanking, curves, criterion, spec).table(top)
        return self._ranking(Ranking, degrees, criterion, spec).table(top)

    def _ranking(self, kind: type[Ranking], offered: Any, criterion: str, spec: FitSpec) -> Ranking:
        return kind(Estimators(self._design), self._source.y, offered, criterion, spec)

    @spellchecked
    @each_warning_once()
    def select_degree(
        self,
        degrees: Any = None,
        *,
        criterion: str = "aic_rmss",
        tests: Literal["largest", "chosen"] = "largest",
        cov_struct: CovStruct = "auto",
        cov_by_group: bool | str = False,
        nugget: bool = False,
    ) -> AGCMResults[AGCM]:
        """Fit the best model of `aic_table`, and warn if it shows lack of fit.

        ``anova`` and the summary test the groups in the largest candidate, so that their p-values
        hold. Estimates are those of the chosen curves, with errors that allow for the search. Only
        the coefficients' own errors describe the chosen model as if there had been none.

        Parameters
        ----------
        degrees, criterion, cov_struct, cov_by_group, nugget : optional
            As in `aic_table`.
        tests : {"largest", "chosen"}
            "chosen" takes tests and intervals from the chosen model, as if there had been no
            search. Those tests can reject more than half of true hypotheses.

        Returns
        -------
        AGCMResults
            Its ``model.degree`` holds the choice.

        Examples
        --------
        >>> import agcm
        >>> dental = agcm.datasets.load_dental()
        >>> model = agcm.AGCM.from_formula("distance ~ group", dental, time="age")
        >>> model.select_degree().model.degree
        {'girls': 1, 'boys': 1}
        """
        spec = read_spec("auto", cov_struct, cov_by_group, None, nugget)
        fit = self._ranking(Ranking, degrees, criterion, spec).select(tests)
        return AGCMResults(AGCM(fit.design, self._source), fit)

    @spellchecked
    @each_warning_once()
    def select_curve(
        self,
        curves: CandidateCurves = None,
        criterion: str = "aic",
        *,
        cov_struct: CovStruct = "auto",
        cov_by_group: bool | str = False,
        nugget: bool = False,
    ) -> AGCMResults[AGCM]:
        """Fit the best nonlinear curves of `aic_table`, and warn if they show lack of fit.

        ``anova`` and the summary test the groups in the best candidate that gives them all one
        family, which is the results' ``largest``. Estimates have errors that allow for the search,
        and the coefficients' own describe the chosen model as if there had been none.

        Parameters
        ----------
        curves, criterion, cov_struct, cov_by_group, nugget : optional
            As in `aic_table`.

        Returns
        -------
        AGCMResults
            Its ``model.degree`` holds the choice.
        """
        spec = read_spec("auto", cov_struct, cov_by_group, None, nugget)
        fit = self._ranking(CurveRanking, curves, criterion, spec).select()
        return AGCMResults(AGCM(fit.design, self._source), fit)

    @spellchecked
    def fit_each(self, *, n_jobs: int | None = None) -> ManyResults:
        """Fit the model's curve to each subject alone, such as each well of a plate.

        Each fit is by least squares, with the model's weights. Random effects and ``acts_on`` play
        no part. Comparisons of the groups adjust for the covariates and allow for clusters. A
        subject that does not grow is in ``failed``, and stops nothing.

        Parameters
        ----------
        n_jobs : int, optional
            joblib's workers; -1 is every core.

        Returns
        -------
        ManyResults
            Its outcomes are the subjects.
        """
        return ManyResults(SubjectScreen(self._design, self._source.y, check_jobs(n_jobs)), AGCM)

    @spellchecked
    @each_warning_once()
    def fit_classes(
        self,
        classes: int,
        *,
        degree: int | Sequence[int] | Literal["select"] | None = None,
        membership: str | None = None,
        cov_struct: CovStruct = "auto",
        cov_by_class: bool | Literal["random"] = False,
        starts: int | None = None,
        rng: Seed = 0,
        n_jobs: int | None = None,
    ) -> ClassResults:
        """Find latent classes of subjects, each with a curve of its own, by maximum likelihood.

        The model must have no groups. Its curve is each class's own, and other terms are shared.

        Parameters
        ----------
        classes : int
            Their number, which `class_table` helps to choose.
        degree : list of int, int or "select", optional
            A degree for each class, in any order; or one for all; or each from 1 to 3 by BIC. By
            default all have the model's curve.
        membership : str, optional
            A patsy right side of subjects' covariates, for a multinomial logit of the class.
        cov_struct : str
            Within a class, as in `fit`. "auto" is ind if the model has ``random``, and otherwise
            random_slope. "ind" with no ``random`` is Nagin's model.
        cov_by_class : bool or "random"
            True gives each class all its own variances, and "random" a factor on its effects.
        starts : int, optional
            By default 20, and on to 200 until the best maximum has been reached three times.
        rng : int or numpy.random.Generator
            The seed of the starts.
        n_jobs : int, optional
            joblib's workers; -1 is every core. The result does not depend on it.

        Returns
        -------
        ClassResults

        Raises
        ------
        ConvergenceError
            If the data do not support so many classes.
        """
        request = Request(degree, membership, cov_struct, cov_by_class, starts, rng, n_jobs)
        searches = self._class_searches(request)
        return ClassResults(self, fitted(searches, searches[0].model.check_number(classes)))

    @spellchecked
    @each_warning_once()
    def class_table(
        self,
        classes: Iterable[int] = range(1, 5),
        *,
        degree: int | Literal["select"] | None = None,
        membership: str | None = None,
        cov_struct: CovStruct = "auto",
        cov_by_class: bool | Literal["random"] = False,
        starts: int | None = None,
        rng: Seed = 0,
        n_jobs: int | None = None,
        reps: int = 0,
    ) -> pd.DataFrame:
        """Compare numbers of latent classes with each other, and with models of one population.

        Parameters
        ----------
        classes : list of int
            The numbers to fit.
        degree, membership, cov_struct, cov_by_class, starts, rng, n_jobs : optional
            As in `fit_classes`.
        reps : int
            Samples for a bootstrap likelihood-ratio test against one class fewer, in ``pvalue``.

        Returns
        -------
        DataFrame
            ``llf``, ``n_params``, ``aic``, ``bic``, ``entropy``, the ``smallest`` share, the starts
            ``agreeing``, and the ``verdict``. The last rows are the rivals of one population.
        """
        request = Request(degree, membership, cov_struct, cov_by_class, starts, rng, n_jobs)
        searches = self._class_searches(request)
        if not (numbers := sorted(set(map(searches[0].model.check_number, listed(classes))))):
            raise ModelError("The list of numbers of classes is empty.")
        return class_table(searches, numbers, check_count("reps", reps, 0, limits.CLASS_STARTS))

    def _class_searches(self, request: Request) -> list[ClassSearch]:
        starts = request.starts
        starts = None if starts is None else check_count("starts", starts, 1, limits.CLASS_STARTS)
        models = ClassModel.candidates(self._design, self._source.y, request)
        seed, n_jobs = draw_seed(request.rng), check_jobs(request.n_jobs)
        return [ClassSearch(model, starts, seed, n_jobs) for model in models]

    def __repr__(self) -> str:
        design, panel = self._design, self._design.panel
        return (
            f"<AGCM: {text_of(design.coding.formula) if design.coding else 'from matrices'}; "
            f"{panel.n_subjects:,} subjects, {panel.nobs:,} observations, "
            f"{design.size:,} coefficients>"
        )
