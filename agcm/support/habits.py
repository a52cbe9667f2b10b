"""What a user of statsmodels or R would try, and the errors that point to agcm's way."""

import functools
from collections.abc import Callable, Collection
from typing import TYPE_CHECKING, ClassVar, NoReturn, TypeVar, cast

from agcm.errors import AbsentError, KeywordError

_Method = TypeVar("_Method", bound=Callable[..., object])


def _by_name(pointers: dict[str, str]) -> dict[str, str]:
    return {name: pointer for names, pointer in pointers.items() for name in names.split()}


_RANDOM = (
    "Use random= in from_formula: random=0 gives each subject its own level, and random=1 its own "
    "level and slope."
)
_OF_MODEL = {
    "groups id": "What was measured repeatedly is subject=, as in subject='Rat'. The groups to "
    "compare go in the formula, as in 'weight ~ C(Diet)'.",
    "re_formula exog_re": _RANDOM,
    "vc_formula exog_vc": "For litters or sites that hold whole subjects, use cluster='Litter'. "
    "For a subject's effects that are independent, give a list: random=['1', '0 + age'].",
    "subset": "Select the rows first, and pass those as the data: data[data['age'] > 8].",
    "family link": "The response is taken as normal. For a skewed one, transform it in the "
    "formula: 'np.log(y) ~ group'.",
}
_OF_FIT = {
    "reml REML": "Use method='reml' for reml=True, and method='ml' for reml=False.",
    "start_params maxiter": "A fit finds its own starting values, and either converges or raises "
    "an error. Leave it out.",
    "cov_kwds": "cov_type='robust' needs no more: it goes by subject, or by the model's cluster=.",
    "degree profile curve random cluster variance weights": "It belongs to the model, so pass it "
    "to AGCM.from_formula.",
    "re_formula": _RANDOM,
}
# Under a keyword that only the functions in question have.
_KEYWORDS = {
    "subject": _by_name(_OF_MODEL),
    "cov_struct": _by_name(_OF_FIT),
    "time_origin": _by_name({"method cov_struct cov_type cov_by_group": "Pass it to fit()."}),
    "h": _by_name(
        {
            "scalar": "The statistic is always a scalar. Leave it out.",
            "use_f use_t": "Leave it out: f_test gives the F test, and wald_test the chi-squared.",
            "r_matrix": "Pass the constraints first, without a keyword.",
        }
    ),
}

_OPTIONS = {
    "cov_type": _by_name({"cluster hc0 hc1 hc2 hc3 bias_reduced": "robust"}),
    "cov_struct": {
        "exchangeable": "cs",
        "independence": "ind",
        "autoregressive": "ar1",
        "unstructured": "us",
    },
}

OF_RESULTS = _by_name(
    {
        "save": "Use pandas.to_pickle(res, path). The file holds the data too.",
        "load": "Use pandas.read_pickle(path), in the version of agcm that wrote it. A pickle can "
        "run code, so never load a stranger's.",
        "wald_test_terms": "Use anova(), or anova(typ=3) for a test of each term.",
        "t_test_pairwise": "Use contrast(adjust='tukey').",
        "compare_f_test compare_lm_test": "Use compare_lr_test(restricted), or f_test.",
        "fe_params coef": "Use params, which holds only the fixed effects.",
        "bse_fe": "Use bse, which is for the fixed effects only.",
        "bse_re vcomp scale": "Use variance_components(), which gives standard deviations, not "
        "variances.",
        "ranef": "Use random_effects().",
        "random_effects_cov": "For the uncertainty of subjects' own curves, use "
        "estimate(level='subject').",
        "converged": "A fit that does not converge raises ConvergenceError, so this one did.",
        "summary2": "Use summary(), or summary_frame() for the coefficients as numbers.",
        "get_influence outlier_test": "Use influence().",
        "get_robustcov_results": "Use model.fit(cov_type='robust').",
        "resid_pearson": "Use resid_normalized.",
        "fvalue f_pvalue": "Use anova().",
    }
)
OF_MODELS = _by_name(
    {
        "endog": "The response is the fit's fittedvalues + resid.",
        "exog": "Use blocks for the matrices, and exog_names for the coefficients' names.",
        "summary params predict": "That belongs to the results: res = model.fit().",
    }
)


def keyword_pointer(name: str, valid: Collection[str]) -> str:
    """What to use for a keyword that is not among a function's ``valid`` ones, if that is known."""
    pointers = (known.get(name) for mark, known in _KEYWORDS.items() if mark in valid)
    return next(filter(None, pointers), "")


def option_pointer(argument: str, value: object) -> str:
    """Our name for an option of statsmodels, given as text or an object, if we have one."""
    name = value if isinstance(value, str) else type(value).__name__
    ours = _OPTIONS.get(argument, {}).get(name.lower())
    return f"Use {argument}={ours!r}." if ours else ""


class Pointing:
    """A base for classes that lack the attributes in ``_pointers``, and say what to use."""

    _pointers: ClassVar[dict[str, str]] = {}

    if not TYPE_CHECKING:  # or a type checker would accept any attribute

        def __getattr__(self, name: str) -> object:
            if name in self._pointers:
                raise AbsentError(f"{type(self).__name__} has no {name!r}.", self._pointers[name])
            # Looking again raises Python's own error, or that of the property which failed.
            return object.__getattribute__(self, name)


class _BoundMethod:
    def __init__(self, method: Callable[..., object]) -> None:
        functools.update_wrapper(self, method)
        self._method = method
        self._advice = f"Call it for a DataFrame, as in res.{method.__name__}().loc[subject]."

    def __call__(self, *arguments: object, **keywords: object) -> object:
        return self._method(*arguments, **keywords)

    def __getitem__(self, key: object) -> NoReturn:
        raise KeywordError(f"{self._method.__name__} is a method, not a dict.", self._advice)

    def __getattr__(self, name: str) -> object:
        if name in ("keys", "values", "items", "get"):
            raise AbsentError(f"{self._method.__name__} is a method, not a dict.", self._advice)
        return getattr(self._method, name)

    def __reduce__(self) -> str | tuple[object, ...]:
        return self._method.__reduce__()

    def __repr__(self) -> str:
        return f"<method {self._method.__name__}. {self._advice}>"


class _Descriptor:
    def __init__(self, function: Callable[..., object]) -> None:
        self._function = function

    def __get__(self, instance: object, owner: type | None = None) -> Callable[..., object]:
        if instance is None:
            return self._function
        return _BoundMethod(self._function.__get__(instance, owner))


def not_a_dict(method: _Method) -> _Method:
    """For a method whose namesake in statsmodels is a dict by subject."""
    return cast(_Method, _Descriptor(method))
