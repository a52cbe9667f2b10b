"""Run every benchmark, and write the tables and the plot that docs/performance.rst shows.

The names of some of this module's functions, as arguments, run those alone.
"""

import os
import platform
import re
import shutil
import subprocess
import sys
import warnings
from importlib.metadata import version
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure
from tabulate import tabulate

from benchmarks import bulk, classes, cliffs, mixed, nonlinear, peers, reading, scale, smooths

OUTPUT = Path(__file__).parents[1] / "docs" / "measured"


def write(name, table):
    text = (
        table
        if isinstance(table, str)
        else tabulate(table, "keys", "rst", disable_numparse=True, showindex=False)
    )
    (OUTPUT / f"{name}.inc").write_text(text + "\n", encoding="utf-8")
    print(f"\n{name}\n{text}", flush=True)


def times(ratio):
    return f"{ratio:,.0f}" if ratio >= 10 else f"{ratio:.1f}"


def peer_tables():
    rows = pd.DataFrame([row for case in peers.CASES for row in peers.compare(case)])
    gave_up = rows["seconds"] >= peers.GLS_PATIENCE
    ratios = (rows["seconds"] / rows["agcm"]).map(times)
    rows["ratio"] = ratios.where(rows["finished"], ("> " + ratios).where(gave_up, "fails"))
    rows["errors"] = rows["errors"].map("{:.2%}".format)
    rows["gap"] = (rows["estimates"].map("{:.4f}".format) + " / " + rows["errors"]).where(
        rows["estimates"].notna(), "n/a"
    )

    def by_data(column):
        table = rows.pivot(index="data", columns="peer", values=column)
        return table.loc[rows["data"].unique(), rows["peer"].unique()]

    speed = by_data("ratio")
    speed.insert(0, "agcm, ms", (1000 * by_data("default")["GEE"]).map("{:.1f}".format))
    write("peers", speed.reset_index())
    write("agreement", by_data("gap").drop(columns="GEE").reset_index())


def pivot_table():
    rows = pd.DataFrame(scale.against_pivot()).set_index("case").map("{:.2f}".format).reset_index()
    write(
        "pivot",
        rows.set_axis(["5 million rows", "seconds", "time / pivot's", "memory / frame"], axis=1),
    )


def growth_table_and_plot():
    rows = pd.DataFrame(scale.growth())
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    axes, table = figure.subplots(1, 2), []
    colours = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9"]
    for (task, own), colour, marker in zip(
        rows.groupby("task", sort=False), colours, "os^DvP", strict=True
    ):
        axes[0].loglog(own["subjects"], own["seconds"], marker=marker, color=colour, label=task)
        axes[1].loglog(own["subjects"], own["bytes"] / 1e6, marker=marker, color=colour)
        steps = {
            name: own[c] / own[c].shift() for name, c in [("time", "seconds"), ("memory", "bytes")]
        }
        table.append(
            {"10 times the subjects": task} | {n: f"{s.max():.1f}" for n, s in steps.items()}
        )
    for ax, name in zip(axes, ["seconds", "peak memory, MB"], strict=True):
        ax.set(xlabel="subjects, with 10 visits each", ylabel=name)
    figure.legend(loc="outside right upper", frameon=False)
    figure.savefig(OUTPUT / "scaling.png", dpi=110)
    write("growth", table)


def mixed_tables():
    for name, rows in {
        "lmer": mixed.speed,
        "mixedlm": mixed.against_mixedlm,
        "maxima": mixed.maxima,
        "clusters": mixed.cluster_growth,
    }.items():
        write(name, list(rows()) or "R was not found.")


def curves_table():
    rows = [*nonlinear.against_nlme(), *nonlinear.sitar(), *nonlinear.each_well()]
    write("curves", [{"What": what, "Figure": figure} for what, figure in rows])


def smooths_table():
    write("smooths", [{"What": what, "Figure": figure} for what, figure in smooths.against_mgcv()])


def classes_table():
    write("classes", [{"What": what, "Figure": figure} for what, figure in classes.against_lmer()])


def bulk_table():
    rows = [*bulk.many_outcomes(), *bulk.hard_cases()]
    write("bulk", [{"What": what, "Ratio": times(ratio)} for what, ratio in rows])


def cliffs_table():
    rows = [*cliffs.long_series(), *cliffs.jackknife(), *cliffs.screens(), *cliffs.many_sites()]
    rows += [*cliffs.plates(), *cliffs.replicates()]
    write("cliffs", [{"What": what, "Ratio": times(ratio)} for what, ratio in rows])


def reading_table():
    rows = reading.against_read_csv()
    write("reading", [{"File": f, "Time": f"{t:.1f}", "Memory": f"{m:.1f}"} for f, t, m in rows])


def other_costs():
    summaries = sorted(peers.summary_cost(case) for case in peers.CASES)
    costs = {
        "``summary()`` on the public data, in fits": f"{summaries[0]:.1f} to {summaries[-1]:.1f}",
        "``summary()`` at 6 groups and 50 visits, seconds": times(scale.wide_summary()),
        "The best 10 of 5^40 degrees, in calls of ``fit()``": times(scale.search_cost()),
        "Complete-data replicates for the price of one fit": times(scale.replicate_gain()),
        "A replicate with dropout, in fits": f"{scale.dropout_replicate_share():.2f}",
        "``import agcm`` after pandas, scipy.stats and patsy": f"+{scale.import_share():.0%}",
    }
    write("costs", [{"What": what, "Cost": cost} for what, cost in costs.items()])


def machine():
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    software = [f"Python {platform.python_version()}"]
    software += [f"{name} {version(name)}" for name in ("numpy", "scipy", "pandas")]
    software += [f"{name} {version(name)}" for name in ("statsmodels", "mixedlm")]
    if shutil.which("Rscript"):
        script = (
            'for (p in c("base", "mmrm", "nlme", "lme4")) cat(p, format(packageVersion(p)), "\\n")'
        )
        found = subprocess.run(
            ["Rscript", "-e", script], capture_output=True, text=True, check=False
        )
        software += [line.strip().replace("base", "R") for line in found.stdout.splitlines()]
    processor = named[1] if named else platform.processor()
    write(
        "machine",
        f"{processor}, one of {os.cpu_count()} cores, {platform.system()}. {', '.join(software)}.",
    )


def main():
    warnings.simplefilter("ignore")
    warnings.showwarning = lambda *details: None  # statsmodels turns its own back on
    OUTPUT.mkdir(exist_ok=True)
    if not shutil.which("Rscript"):
        print("Rscript is not on the PATH, so mmrm and gls are skipped.")
    steps = [machine, peer_tables, mixed_tables, bulk_table, cliffs_table]
    steps += [pivot_table, curves_table, smooths_table, reading_table]
    steps += [classes_table, growth_table_and_plot, other_costs]
    for step in (step for step in steps if step.__name__ in sys.argv or len(sys.argv) == 1):
        step()
