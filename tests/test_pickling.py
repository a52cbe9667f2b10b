"""Another version refuses a pickle before it looks for any module that may have moved."""

import copy
import io
import pickle

import pandas as pd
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


@pytest.mark.parametrize("form", ["long", "wide"])
def test_a_pickle_holds_no_column_that_was_not_used(form):
    data = load("dental" if form == "long" else "dental_wide")
    data = data.assign(name="Private Person", site=pd.factorize(data.iloc[:, 0])[0] % 2)
    data.attrs["about"] = "Private Person"
    if form == "long":
        model = dental_model(data, variance="group", random=0)
        many = agcm.fit_many("y ~ group", data, ["distance"], time="age", eval_env={"d": data})
        assert b"Private" not in pickle.dumps(many)
    else:
        times = dict(zip(data.columns[2:6], [8, 10, 12, 14], strict=True))
        model = agcm.AGCM.from_wide("distance ~ group", data, times)
    res = model.fit("reml") if form == "long" else model.fit(cov_struct="cs", cov_by_group="site")
    held = [model, res, res.get_prediction(data), res.impute()]
    assert "name" in held[-1].data and "name" in res.simulate(1)
    assert b"Private" not in pickle.dumps(held)
    _, again, prediction, imputed = pickle.loads(pickle.dumps(held))
    assert str(again.summary()) == str(res.summary())
    assert prediction.summary_frame().equals(held[2].summary_frame())
    assert imputed.data.equals(held[3].data[imputed.data.columns])
    assert again.simulate(1).equals(res.simulate(1)[again.simulate(1).columns])
