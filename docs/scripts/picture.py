"""Draw docs/dental.png, the plot of the README's example."""

from pathlib import Path

import agcm

dental = agcm.datasets.load_dental()
model = agcm.AGCM.from_formula(
    "distance ~ group", dental, time="age", degree={"girls": 1, "boys": 3}
)
model.fit().plot().savefig(Path(__file__).parents[1] / "dental.png", dpi=90)
