"""Error rates of smooth curves, in studies that are drawn from real subjects."""

import warnings

import numpy as np
import pandas as pd
import resampling
from joblib import delayed
from matplotlib.figure import Figure
from nonlinear_rates import holds_zero
from relabelling import model_of, percentages, studies

import agcm

SUBJECTS = 30
# Of every so many studies, one has its simultaneous band drawn.
BANDED = 2


def _covered(values, times, dropout, reps):
    """The coverage of the visit means, and of a simultaneous band for a difference of zero."""
    rng, means, bands = np.random.default_rng(0), [], []
    truth, ax = np.tile(values.mean(axis=0), 2), Figure().subplots()
    for i in range(reps):
        study = resampling.draw(values, times, SUBJECTS, dropout, rng)
        res = model_of(study, degree="smooth").fit()
        table = res.estimate(at=times)
        means.append(((table["lower"] < truth) & (truth < table["upper"])).mean())
        if i % BANDED == 0:
            res.plot_contrast(simultaneous=True, ax=ax)
            bands.append(holds_zero(ax))
    return 100 * np.mean(means), 100 * np.mean(bands)


def resampled(name, reps):
    warnings.simplefilter("ignore", agcm.AGCMWarning)
    values, times = resampling.population(name)
    if len(times) < 4:
        return pd.DataFrame()
    complete, dropout = (_covered(values, times, lost, reps) for lost in (False, True))
    subject, visit = np.divmod(np.arange(values.size), len(times))
    data = pd.DataFrame({"subject": subject, "time": times[visit], "y": values.ravel()})
    splits = studies(data, min(16, len(values)), reps)
    rejected = percentages([model_of(s, degree="smooth").fit().anova()["pvalue"] for s in splits])
    row = {
        "Data": name,
        "Means": f"{complete[0]:.1f} / {dropout[0]:.1f}",
        "Band": f"{complete[1]:.0f} / {dropout[1]:.0f}",
        "Equal": f"{rejected['equal curves']:.1f}",
        "Parallel": f"{rejected['parallel curves']:.1f}",
    }
    return pd.DataFrame([row])


def height(age, adult, spurt_size, spurt_time, before, during):
    """Preece and Baines's model 1."""
    since = age - spurt_time
    return adult - 2 * (adult - spurt_size) / (np.exp(before * since) + np.exp(during * since))


def children(n, rng):
    adult, gain, time, before, during = rng.normal(
        [175, 12, 14, 0.11, 1.2], [6, 1.5, 0.9, 0.01, 0.12], (n, 5)
    ).T
    return np.array([adult, adult - gain, time, before, during])[..., None]


def known_truths(reps):
    """150 children, measured about yearly; and 30 subjects on a line."""
    warnings.simplefilter("ignore", agcm.AGCMWarning)
    rng, grid = np.random.default_rng(0), np.arange(10, 17, 0.01)
    velocity = np.gradient(height(grid, *children(20_000, rng)).mean(axis=0), grid)
    true_peak, truths = grid[velocity.argmax()], {"peak-slope": velocity.max()}
    truths["peak-time"] = true_peak
    errors, edfs, covered = [], [], []
    for _ in range(reps):
        ages = np.arange(6, 20) + rng.uniform(-0.4, 0.4, (150, 14))
        y = height(ages, *children(150, rng)) + rng.normal(0, 0.5, ages.shape)
        data = {"subject": np.arange(150).repeat(14), "time": ages.ravel(), "y": y.ravel()}
        res = agcm.AGCM.from_formula("y ~ 1", pd.DataFrame(data), degree="smooth").fit()
        peaks = {what: res.estimate(what, at=(9, 18)).iloc[0] for what in truths}
        errors.append(peaks["peak-time"]["estimate"] - true_peak)
        covered.append([p["lower"] < truths[what] < p["upper"] for what, p in peaks.items()])
        lines = agcm.Scenario({"a": [4, 2]}, range(8), 1 + np.eye(8)).sample(30, rng)
        edfs.append(agcm.AGCM.from_formula("y ~ 1", lines, degree="smooth").fit().edf.item())
    rows = {
        "Mean error of the age at peak velocity, in years": f"{np.mean(errors):.2f}",
        "Its median absolute error": f"{np.median(np.abs(errors)):.2f}",
        "Coverage of the peak velocity, and of its age": "{:.0%}, {:.0%}".format(
            *np.mean(covered, axis=0)
        ),
        "Median edf of a true line": f"{np.median(edfs):.2f}",
        "True lines whose edf is below 3": f"{np.mean(np.less(edfs, 3)):.0%}",
    }
    return pd.DataFrame({"What": list(rows), "Figure": list(rows.values())})


def tables(reps):
    reps = -(-reps * 4 // 10)
    return {
        "smooth": [delayed(resampled)(name, reps) for name in resampling.SETS],
        "smooth-truths": [delayed(known_truths)(reps)],
    }
