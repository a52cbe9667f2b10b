"""fit_many, for many outcomes of one design."""

import inspect
from typing import Any

from agcm.design.specify.options import OPTIONS, Options, read_spec
from agcm.many import ManyResults
from agcm.model import AGCM
from agcm.studies.screening.outcomes import read_outcomes
from agcm.studies.screening.stacking import Screen
from agcm.support.arguments import check_jobs, check_keywords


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
    return ManyResults(Screen(*read, spec, check_jobs(n_jobs)), AGCM)
