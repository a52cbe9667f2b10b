"""How often latent classes are called distinct, and whether their intervals and test hold."""

import warnings
from contextlib import suppress

import numpy as np
import pandas as pd
from joblib import delayed
from scipy import special

import agcm

SUBJECTS, TIMES = 200, np.arange(5.0)
# The standard deviations of subjects' levels and slopes, and of their errors.
LEVEL, SLOPE, ERROR = 1.0, 0.3, 0.5
BOOTSTRAP_SAMPLES = 19


def values(rng, draw=None, n=SUBJECTS):
    """One population about a rising line. ``draw`` gives its standardised effects."""
    level, slope = (draw or rng.standard_normal)((2, n, 1))
    return 0.3 * TIMES + LEVEL * level + SLOPE * slope * TIMES + rng.normal(0, ERROR, (n, 5))


def apart(rng, share, distance):
    """Two classes whose lines differ by this many of the subjects' SDs, in level and slope."""
    is_other = rng.random((SUBJECTS, 1)) < share
    return values(rng) + is_other * distance * (LEVEL + SLOPE * TIMES) / np.sqrt(2)


TRUTHS = {
    "One normal population": values,
    "One, lognormal": lambda rng: np.exp(values(rng) / 2),
    "One, with a floor": lambda rng: np.maximum(values(rng), 0),
    "One, t on 5 df": lambda rng: values(rng) / np.sqrt(rng.chisquare(5, (SUBJECTS, 1)) / 5),
    "One, with gamma(2) random effects": lambda rng: values(
        rng, lambda shape: (rng.gamma(2, size=shape) - 2) / np.sqrt(2)
    ),
    "Two equal classes, 3 SD apart": lambda rng: apart(rng, 0.5, 3.0),
    "A fifth, 4 SD from the rest": lambda rng: apart(rng, 0.2, 4.0),
}


def model_of(Y, **columns):
    subject = np.arange(len(Y)).repeat(len(TIMES))
    data = {"subject": subject, "time": np.tile(TIMES, len(Y)), "y": Y.ravel()}
    data |= {name: x[subject] for name, x in columns.items()}
    return agcm.AGCM.from_formula("y ~ 1", pd.DataFrame(data), random=1)


def verdicts(truth, reps):
    warnings.simplefilter("ignore", agcm.AGCMWarning)
    rng, found = np.random.default_rng(0), []
    for _ in range(reps):
        table = model_of(TRUTHS[truth](rng)).class_table([1, 2])
        found.append((table["bic"][2] < table["bic"][1], table["verdict"][2]))
    prefers, verdict = map(np.array, zip(*found, strict=True))
    shares = {"BIC prefers classes": prefers}
    shares |= {name.capitalize(): verdict == name for name in ("overlapping", "distinct")}
    return pd.DataFrame(
        [{"Truth": truth} | {k: f"{100 * x.mean():.1f}" for k, x in shares.items()}]
    )


def coverage(reps):
    """About 30% are in a second class, 4 SD away, who differ in x and in z."""
    warnings.simplefilter("ignore", agcm.AGCMWarning)
    rng, covered, gap = np.random.default_rng(0), [], 4 * (LEVEL + SLOPE * TIMES) / np.sqrt(2)
    share = special.expit(-1 + special.ndtri(np.arange(0.0005, 1, 0.001))).mean()
    for _ in range(reps):
        x = rng.standard_normal(SUBJECTS)
        is_other = rng.random(SUBJECTS) < special.expit(-1 + x)
        z = is_other + rng.standard_normal(SUBJECTS)
        with suppress(agcm.AGCMError):
            model = model_of(values(rng) + np.outer(is_other, gap), x=x, z=z)
            res = model.fit_classes(2, membership="x")
            tables = {
                "Curves": (res.estimate(), np.r_[0.3 * TIMES, 0.3 * TIMES + gap]),
                "Shares": (res.estimate("share"), [1 - share, share]),
                "Membership": (res.summary_frame().iloc[-2:], [-1, 1]),
                "``describe``": (res.describe("z"), [0, 1]),
            }
            covered.append(
                {k: ((t.lower < x) & (t.upper > x)).mean() for k, (t, x) in tables.items()}
            )
    return pd.DataFrame([(100 * pd.DataFrame(covered).mean()).map("{:.1f}".format)])


def bootstrap(reps):
    warnings.simplefilter("ignore", agcm.AGCMWarning)
    rng, options = np.random.default_rng(0), {"starts": 4, "reps": BOOTSTRAP_SAMPLES}
    tables = (model_of(values(rng, n=100)).class_table([2], rng=i, **options) for i in range(reps))
    rejected = np.mean([table["pvalue"][2] <= 0.05 for table in tables])
    return pd.DataFrame([{"Studies": reps, "Rejected at 5%": f"{100 * rejected:.1f}"}])


def tables(reps):
    half = -(-reps // 2)
    return {
        "classes": [delayed(verdicts)(truth, half) for truth in TRUTHS],
        "classes-coverage": [delayed(coverage)(half)],
        "classes-bootstrap": [delayed(bootstrap)(-(-reps * 3 // 10))],
    }
