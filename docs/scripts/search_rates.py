"""The coverage of intervals after a search among families of curves, or among classes' degrees."""

import warnings
from contextlib import suppress

import numpy as np
import pandas as pd
from joblib import delayed

import agcm

# Richards' shape, which is 0 for Gompertz's curve and 1 for the logistic; and the last time.
TRUTHS = [(0.3, 9), (0.5, 12), (1, 9), (2, 12)]
SUBJECTS, VISITS = 12, 8


def richards(t, asymptote, inflection, rate, shape):
    return asymptote * (1 + shape * np.exp(-rate * (t - inflection))) ** (-1 / shape)


def _covers(table, truth):
    """An answer without an interval makes no false claim."""
    return ~((table["lower"] > truth) | (table["upper"] < truth)).to_numpy()


def _as_row(first, names, covered):
    rates = 100 * np.mean(covered, axis=0)
    cells = (f"{after:.0f} ({alone:.0f})" for after, alone in rates.T)
    return pd.DataFrame([first | dict(zip(names, cells, strict=True))])


def curves(shape, last, reps):
    warnings.simplefilter("ignore", agcm.AGCMWarning)
    rng, time = np.random.default_rng(0), np.tile(np.linspace(0, last, VISITS), SUBJECTS)
    subject, typical, covered = np.arange(SUBJECTS).repeat(VISITS), [100, 5, 0.6], []
    early, before, after = richards(np.array([2, 4.999, 5.001]), *typical, shape)
    truth = {"asymptote": 100, "peak-time": 5, "mean": early, "slope": (after - before) / 0.002}
    at = {"mean": 2, "slope": 5}
    for _ in range(reps):
        own = rng.normal(typical, [5, 0.25, 0.02], (SUBJECTS, 3))[subject].T
        y = richards(time, *own, shape) + rng.normal(0, 5, len(time))
        data = pd.DataFrame({"subject": subject, "time": time, "y": y})
        with suppress(agcm.AGCMError):
            res = agcm.AGCM.from_formula("y ~ 1", data, curve="logistic").select_curve()
            tables = [
                [fit.estimate(what, at.get(what)) for what in truth] for fit in (res, res.largest)
            ]
            covered.append([_covers(pd.concat(each), list(truth.values())) for each in tables])
    return _as_row({"Shape": str(shape), "Last time": str(last)}, truth, covered)


def classes(bend, reps):
    warnings.simplefilter("ignore", agcm.AGCMWarning)
    rng, (subject, time) = np.random.default_rng(0), np.divmod(np.arange(100 * 5), 5)
    is_first, covered = subject < 65, []
    truth = {"mean": [4 + 4 * bend, 4 + 4 * bend], "slope": [-4 * bend, 4 * bend]}
    for _ in range(reps):
        y = np.where(is_first, 4 + bend * (time - 2) ** 2, -4) + rng.normal(0, 1, len(time))
        data = pd.DataFrame(
            {"subject": subject, "time": time, "y": y + rng.normal(size=100)[subject]}
        )
        model = agcm.AGCM.from_formula("y ~ 1", data, random=0)
        res = model.fit_classes(2, degree="select", starts=2)
        degrees = res.summary().tables[1]["degree"].astype(int).tolist()
        fits = res, model.fit_classes(2, degree=degrees, starts=4)
        covered.append(
            [
                [_covers(fit.estimate(what, [0, 4])[:2], x).mean() for what, x in truth.items()]
                for fit in fits
            ]
        )
    return _as_row({"Curvature": str(bend)}, truth, covered)


def tables(reps):
    reps = -(-reps * 3 // 10)
    return {
        "curve-search": [delayed(curves)(*truth, reps) for truth in TRUTHS],
        "class-search": [delayed(classes)(bend, reps) for bend in (0, 0.06)],
    }
