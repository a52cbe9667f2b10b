"""The package's shape: its public names, its layers, and what importing it loads."""

import ast
import inspect
import re
import subprocess
import sys
from graphlib import TopologicalSorter

import pytest

import agcm
from tests.helpers import ROOT

# Each imports only from its own line and those above it.
LAYERS = [
    "support errors pickling",
    "data",
    "engine",
    "design",
    "questions",
    "fitting",
    "report",
    "studies",
    """answers fitted_results imputed results latent many model screens scenario datasets cli
    __init__ __main__""",
]
LAYER_OF = {name: i for i, names in enumerate(LAYERS) for name in names.split()}
HOMES = {"patsy": "design/formula", "tabulate": "report", "docx": "report", "matplotlib": "report"}
PUBLIC = {
    agcm.AGCM: """from_formula from_wide from_matrices blocks groups times degree exog_names
        endog_names describe plot fit aic_table select_degree select_curve fit_classes
        class_table fit_each""",
    agcm.AGCMResults: """params bse tvalues pvalues df_denom conf_int cov_params summary_frame theta
        sigma sigma_bse fittedvalues resid resid_normalized nobs n_subjects df_model df_resid method
        cov_struct cov_type model rmss aic_rmss llf aic bic llf_reml aic_reml summary t_test f_test
        wald_test mv_test anova lack_of_fit estimate contrast predict get_prediction forecast
        influence diagnose compare_lr_test simulate plot plot_contrast plot_diagnostics
        plot_covariance variance_components cov_re random_effects plot_subjects table impute
        largest permutation_test rsquared icc edf""",
    agcm.Scenario: """curves times sigma dropout common_baseline from_results sample power
        aic_study sample_size""",
    agcm.ManyResults: """anova estimate contrast lack_of_fit params bse pvalues failed best_degrees
        plot permutation_test""",
    agcm.ClassResults: """params bse pvalues conf_int summary_frame llf aic bic n_params model
        variance_components shares posterior assigned entropy verdict summary estimate contrast plot
        plot_subjects predict simulate classify describe""",
    agcm.ImputedResults: "estimate contrast table summary data tipping_point plot_tipping",
}


def imports(node):
    """The modules that code imports when it runs."""
    if isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        yield from (f"{node.module}.{alias.name}" for alias in node.names)
    elif not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
        for child in ast.iter_child_nodes(node):
            yield from imports(child)


def test_imports_point_up_the_layers():
    for path in (ROOT / "agcm").rglob("*.py"):
        place = path.relative_to(ROOT / "agcm").with_suffix("")
        for name in imports(ast.parse(path.read_text(encoding="utf-8"))):
            package, inner, *_ = [*name.split("."), ""]
            assert place.is_relative_to(HOMES.get(package, "")), f"{path} imports {name}"
            assert (place.parts[0], package) != ("engine", "pandas"), f"{path} imports {name}"
            if package == "agcm" and inner != "__version__":
                assert LAYER_OF[inner] <= LAYER_OF[place.parts[0]], f"{path} imports {name}"


@pytest.mark.parametrize(
    ("question", "pattern"),
    [
        ("is the mean linear", r"\.is_linear\b|isinstance\(.*CurveDesign"),
        ("are times common", r"\.(common|irregular)\b"),
        ("which syntax was used", r"\.(is_whole_mean|implies_time)\b|\bif .*has_bars"),
    ],
)
def test_few_places_ask_what_a_contract_answers(question, pattern):
    places = [
        f"{path.name}: {line.strip()}"
        for path in (ROOT / "agcm").rglob("*.py")
        for line in path.read_text(encoding="utf-8").splitlines()
        if re.search(pattern, line)
    ]
    assert 0 < len(places) <= 15, f"{question}? {places}"


def module_imports():
    """For each module of agcm, those of agcm that it imports, even for annotations alone."""
    paths = {
        ".".join(p.relative_to(ROOT).with_suffix("").parts): p for p in ROOT.glob("agcm/**/*.py")
    }
    graph = {}
    for module, path in paths.items():
        nodes = ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        names = [n for node in nodes if isinstance(node, ast.ImportFrom) for n in imports(node)]
        graph[module] = {part for name in names for part in (name, name.rpartition(".")[0])} & set(
            paths
        )
    return graph


def test_there_is_no_import_cycle():
    graph = module_imports()
    assert len(list(TopologicalSorter(graph).static_order())) == len(graph)


@pytest.mark.parametrize("kind", PUBLIC)
def test_the_public_members_are_the_promised_ones(kind):
    members = {*dir(kind), *kind.__dataclass_fields__}
    assert {name for name in members if not name.startswith("_")} == set(PUBLIC[kind].split())


def test_errors_have_the_promised_bases():
    assert all(
        issubclass(e, agcm.AGCMError)
        for e in (agcm.DataError, agcm.ModelError, agcm.ConvergenceError)
    )
    assert issubclass(agcm.DataError, ValueError) and issubclass(agcm.ModelError, ValueError)


def test_slow_modules_wait_until_they_are_used():
    script = "import sys, agcm; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True
    ).stdout.split()
    assert "agcm" in loaded
    assert not {"matplotlib", "statsmodels", "joblib", "tqdm", "tabulate", "scipy.stats"} & set(
        loaded
    )


def test_no_two_modules_share_a_name():
    names = [path.stem for path in (ROOT / "agcm").rglob("[!_]*.py")]
    assert len(names) == len(set(names))


def public_functions():
    res = agcm.AGCM.from_formula("distance ~ group", agcm.datasets.load_dental(), time="age").fit()
    found = [getattr(agcm, name) for name in agcm.__all__]
    for kind in (*PUBLIC, type(res.summary()), type(res.get_prediction())):
        found += [getattr(kind, name) for name in dir(kind) if not name.startswith("_")]
    return [member for member in found if inspect.isroutine(member)]


@pytest.mark.parametrize("function", public_functions(), ids=lambda function: function.__qualname__)
def test_a_docstring_lists_every_parameter_and_what_is_returned(function):
    text = inspect.getdoc(function)
    listed = {
        name for line in re.findall(r"^([\w, ]+) : ", text, re.M) for name in line.split(", ")
    }
    assert set(inspect.signature(function).parameters) - {"self"} <= listed
    assert "Returns\n-------" in text
