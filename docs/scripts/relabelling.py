"""Split real subjects into two groups at random, and test. Every rejection is false."""

import warnings
from contextlib import suppress
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import agcm

DATA = Path(__file__).parents[2] / "data"
# The file, and its columns for subject, time, response and visit.
SETS = {
    "bcva": ("bcva", "USUBJID", "VISITN", "BCVA_CHG", None),
    "chickweight": ("chickweight", "Chick", "Time", "weight", None),
    "crossover": ("crossover", "subject", "period", "auc", None),
    "dental": ("dental", "subject", "age", "distance", None),
    "dental_missing": ("dental_missing", "subject", "age", "distance", None),
    "dietox": ("dietox", "Pig", "Time", "Weight", None),
    "far_subject": ("far_subject", "subject", "time", "y", None),
    "fev": ("fev", "USUBJID", "VISITN", "FEV1", None),
    "loblolly": ("loblolly", "Seed", "age", "height", None),
    "ovary": ("ovary", "Mare", "Time", "follicles", None),
    "oxboys": ("oxboys", "Subject", "age", "height", None),
    "oxboys, by visit": ("oxboys", "Subject", "age", "height", "Occasion"),
    "sitka": ("sitka", "tree", "Time", "size", None),
}
DEGREES = (1, 2, 3, "saturated")
FITS = {"default": {}, "Kenward–Roger": {"cov_type": "kenward-roger"}}


def read(file, subject, time, response, visit, folder=DATA):
    data = pd.read_csv(folder / f"{file}.csv").dropna(subset=response)
    columns = {"subject": pd.factorize(data[subject])[0], "time": data[time], "y": data[response]}
    return pd.DataFrame(columns | ({"visit": data[visit]} if visit else {}))


def cells():
    """12 and 24 subjects, or all that a data set has."""
    for name, source in SETS.items():
        data = read(*source)
        for n in sorted({min(size, data["subject"].nunique()) for size in (12, 24)}):
            yield from ((name, data, n, degree) for degree in DEGREES)


def pvalue(model, options):
    try:
        return model.fit(**options).anova()["pvalue"].get("parallel curves", np.nan)
    except agcm.AGCMError:
        return np.nan


def studies(data, n, splits):
    """Each with n of the subjects, in two groups at random."""
    warnings.simplefilter("ignore", agcm.AGCMWarning)
    rng = np.random.default_rng(n)
    for _ in range(splits):
        place = rng.permutation(data["subject"].nunique())[data["subject"]]
        yield data.assign(group=np.where(place % 2, "a", "b"))[place < n]


def model_of(study, **options):
    visit = "visit" if "visit" in study else None
    return agcm.AGCM.from_formula("y ~ group", study, visit=visit, **options)


def percentages(pvalues):
    """For each column, the percentage of rejections among the splits that had a test."""
    pvalues = pd.DataFrame(pvalues, dtype=float)
    return 100 * (pvalues < 0.05).astype(float).mask(pvalues.isna()).mean()


def relabel(name, data, n, degree, splits):
    """Each fit's percentage of rejections, and the default's of no test."""
    pvalues = pd.DataFrame(np.nan, range(splits), list(FITS))
    for split, study in enumerate(studies(data, n, splits)):
        with suppress(agcm.AGCMError):
            model = model_of(study, degree=degree)
            pvalues.iloc[split] = [pvalue(model, options) for options in FITS.values()]
    row = {"data": name, "subjects": n, "degree": degree, **percentages(pvalues)}
    return pd.DataFrame([row | {"no test": 100 * pvalues["default"].isna().mean()}])


def fitting(rates):
    """The cells in which most splits had a test."""
    return rates[rates["no test"] < 50]


def worst_cells(rates):
    def worst(cells):
        cell = cells.loc[cells["default"].idxmax()]
        return {
            "Data": cell["data"],
            "Cells": len(cells),
            "Default": f"{cell['default']:.1f}",
            "at": f"{cell['subjects']} subjects, degree {cell['degree']}",
            "Kenward–Roger": f"{cells['Kenward–Roger'].max():.1f}",
            "No test": f"{cells['no test'].mean():.1f}",
        }

    return pd.DataFrame([worst(cells) for _, cells in fitting(rates).groupby("data", sort=False)])


def headline(rates):
    cells = fitting(rates)
    default, other = cells["default"], cells["Kenward–Roger"]
    return (
        f"Over {len(cells)} cells, the default rejects at most {default.max():.1f}%, and at most "
        f"7.5% in {(default <= 7.5).sum()} of them. Kenward–Roger rejects up to "
        f"{other.max():.0f}%. In those cells {cells['no test'].mean():.1f}% of the splits have no "
        f"test. In {len(rates) - len(cells)} other cells most have none, because the visits do not "
        "allow that degree or the subjects are too few to test every visit."
    )


def draw(rates, path):
    figure, axes = plt.subplots(1, 2, figsize=(8, 4), sharey=True, layout="constrained")
    tested = fitting(rates)
    for ax, fit in zip(axes, FITS, strict=True):
        for degree, marker in zip(DEGREES, "os^D", strict=True):
            cell = tested[tested["degree"] == degree]
            rows = [list(SETS).index(name) for name in cell["data"]]
            ax.plot(cell[fit], rows, marker, alpha=0.7, markersize=5, label=str(degree))
        ax.axvline(5, color="0.35", linewidth=0.8, linestyle="--")
        ax.set(
            title=fit, xlabel="false rejections, %", xlim=(0, 5 + tested[list(FITS)].max().max())
        )
        ax.spines[["top", "right"]].set_visible(False)
    axes[0].set_yticks(range(len(SETS)), list(SETS))
    axes[0].invert_yaxis()
    axes[0].legend(title="degree", frameon=False)
    figure.savefig(path, dpi=110)
