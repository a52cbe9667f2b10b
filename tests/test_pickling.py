"""Another version refuses a pickle before it looks for any module that may have moved."""

import copy
import copyreg
import io
import pickle

import pytest

import agcm
from tests.helpers import dental_model, load

HELD = {
    "model": lambda res: res.model,
    "results": lambda res: res,
    "imputed": lambda res: res.impute(),
    "many": lambda res: agcm.fit_many("y ~ group", load("dental"), ["distance"], time="age"),
    "scenario": agcm.Scenario.from_results,
    "document": lambda res: res.summary(),
    "prediction": lambda res: res.get_prediction(),
    "multivariate test": lambda res: res.mv_test([[1, -1]], [[0, 1]]),
    "likelihood ratio": lambda res: res.compare_lr_test(res.model.fit(cov_struct="cs")),
    "block": lambda res: res.model.blocks[0],
}


class AfterAMove(pickle.Unpickler):
    def find_class(self, module, name):
        if module.startswith("agcm") and f"{module}.{name}" not in (
            "agcm.pickling.call",
            "agcm.pickling.check_version",
        ):
            raise ModuleNotFoundError(module)
        return super().find_class(module, name)


@pytest.mark.parametrize("name", HELD)
def test_only_the_version_that_wrote_a_pickle_loads_it(name, monkeypatch):
    held, version = HELD[name](dental_model().fit()), agcm.__version__
    written = pickle.dumps(held)
    for again in (pickle.loads(written), copy.copy(held), copy.deepcopy(held)):
        assert type(again) is type(held)
        if name == "prediction":
            assert again.summary_frame().equals(held.summary_frame())
        else:
            assert repr(again) == repr(held)
    monkeypatch.setattr(agcm, "__version__", "9.0.0")
    with pytest.raises(agcm.AGCMError, match=f"by agcm {version}, and this is agcm 9.0.0"):
        AfterAMove(io.BytesIO(written)).load()


def test_a_pickle_that_names_no_version_is_refused():
    class Unversioned:
        def __reduce__(self):
            return copyreg._reconstructor, (agcm.AGCM, object, None), vars(dental_model())

    with pytest.raises(agcm.AGCMError, match=r"by agcm 0\.2\.0 or earlier"):
        pickle.loads(pickle.dumps(Unversioned()))
