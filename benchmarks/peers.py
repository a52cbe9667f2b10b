"""agcm beside mmrm, gls, MixedLM and GEE on the public data sets.

Each is timed from a DataFrame in memory to p-values. The peers are handed the design's columns
ready made, with time scaled, while agcm starts from its formula.
"""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf

import agcm
from benchmarks.clock import seconds
from benchmarks.rscript import rscript

HERE = Path(__file__).parent
GLS_PATIENCE = 20


@dataclass
class Case:
    name: str
    formula: str
    subject: str
    time: str
    options: dict = field(default_factory=dict)
    cov_struct: str = "us"

    def __post_init__(self):
        self.data = pd.read_csv(HERE.parent / "data" / f"{self.name}.csv")

    def model(self):
        keys = {"subject": self.subject, "time": self.time}
        return agcm.AGCM.from_formula(self.formula, self.data, **keys, **self.options)

    def timed(self, **options):
        return seconds(lambda: self.model().fit(**options).pvalues), self.model().fit(**options)

    def for_peers(self):
        """The long design, with each column scaled, and those scales."""
        model = self.model()
        rows = self.data.dropna(subset=model.endog_names)
        D = pd.DataFrame(index=rows.index)
        for block in model.blocks:
            for name, x in block.X.loc[rows[self.subject]].items():
                for power in range(block.Z.shape[1]):
                    term = "" if power == 0 else block.Z.columns[power]
                    label = term if name == "Intercept" and term else f"{name}:{term}".rstrip(":")
                    D[label] = x.to_numpy() * rows[self.time] ** power
        D = D[model.exog_names]
        scales = D.abs().max().to_numpy()
        frame = (D / scales).set_axis([f"x{j}" for j in range(len(scales))], axis=1)
        time, visit = rows[self.time], rows[self.options.get("visit", self.time)]
        return frame.assign(
            id=rows[self.subject], visit=visit.rank(method="dense").astype(int),
            u=(time - time.mean()) / time.std(), y=rows[model.endog_names],
        ), scales  # fmt: skip


CASES = [
    Case("dental", "distance ~ group", "subject", "age", {"degree": {"girls": 1, "boys": 3}}),
    Case("dental_missing", "distance ~ group", "subject", "age"),
    Case("orange", "circumference ~ 1", "Tree", "age", cov_struct="cs"),
    Case("oxboys", "height ~ 1", "Subject", "age", {"degree": 2, "visit": "Occasion"}),
    Case("sitka", "size ~ treat", "tree", "Time", {"degree": 2}),
    Case("chickweight", "weight ~ C(Diet)", "Chick", "Time", {"degree": 2}),
    Case("dietox", "Weight ~ Evit + Cu", "Pig", "Time", {"degree": 2}),
    Case("fev", "FEV1 ~ ARMCD + FEV1_BL + SEX", "USUBJID", "VISITN"),
    Case(
        "bcva", "BCVA_CHG ~ ARMCD + BCVA_BL", "USUBJID", "VISITN",
        {"degree": {"CTL": 1, "TRT": 2}, "covariate_degree": 0},
    ),
]  # fmt: skip


def in_r(frame, cov_struct):
    """Each R peer's seconds, then its estimates and standard errors unless it failed."""
    lines = rscript("peers.R", frame, cov_struct, GLS_PATIENCE)
    return {name: (float(time), np.array(rest, float)) for name, time, *rest in lines}


def in_statsmodels(frame):
    mean = "y ~ 0 + " + " + ".join(frame.filter(regex="^x"))
    fits = {
        "MixedLM": lambda: smf.mixedlm(mean, frame, groups="id", re_formula="~u").fit(),
        "GEE": lambda: smf.gee(mean, "id", frame, cov_struct=sm.cov_struct.Exchangeable()).fit(),
    }
    k, results = frame.filter(regex="^x").shape[1], {}
    for name, fit in fits.items():
        res = fit()
        results[name] = (
            seconds(lambda fit=fit: fit().pvalues),
            np.append(res.params[:k], res.bse[:k]),
        )
    return results


def compare(case):
    """A row for each peer: its time, agcm's on the same model, and how far their answers differ."""
    frame, scales = case.for_peers()
    same = {"method": "reml", "cov_struct": case.cov_struct}
    ours = {
        "mmrm": same | {"cov_type": "satterthwaite"},
        "mmrm KR": same,
        "gls": same | {"cov_type": "satterthwaite"},
        "MixedLM": {"cov_struct": "random_slope", "cov_type": "satterthwaite"},
        "GEE": {},
    }
    default = case.timed()[0]
    for peer, (time, answer) in (in_r(frame, case.cov_struct) | in_statsmodels(frame)).items():
        own, res = case.timed(**ours[peer])
        row = {"data": case.name, "peer": peer, "seconds": time, "agcm": own, "default": default}
        if len(answer) and peer != "GEE":
            params, bse = answer.reshape(2, -1) / scales
            row["estimates"] = np.abs((params - res.params) / res.bse).max()
            row["errors"] = np.abs(bse / res.bse - 1).max()
        yield row | {"finished": len(answer) > 0}


def summary_cost(case):
    """summary() as text, in units of building the model and fitting it."""
    return seconds(lambda res: str(res.summary()), lambda: case.model().fit()) / case.timed()[0]
