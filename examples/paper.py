"""Redo the six tables and two figures of Lember and Koloydenko's "Adjusted Viterbi Training".

    python examples/paper.py [--replicates 1000] [--output paper-output]

It needs the "examples" extra. The exit status is 1 if any cell misses the published figure.
"""

import argparse
import csv
import math
import sys
import time
from pathlib import Path

import numpy as np
from paper_figures import draw_all

from hmmvt import HMM
from hmmvt.analysis import Table, run_study
from hmmvt.corrections import ChainCorrection
from hmmvt.emissions import Gaussian

MEANS, WEIGHT = (-2.5, 0.0), 0.7
SAME_BOUNDARY = (-3.1229, 0.8771)
SAMPLE_SIZE = PUBLISHED_REPLICATES = 1000
COLUMNS = ("VT", "VA1", "VA2", "EM", "MLE")
# Each table's title, starting means, starting weight, and whether the weight is learned.
TABLES = {
    1: ("known weights, arbitrary start", (-1.0, 2.0), WEIGHT, False),
    2: ("known weights, true start", MEANS, WEIGHT, False),
    3: ("known weights, true boundary", SAME_BOUNDARY, WEIGHT, False),
    4: ("unknown weights, arbitrary start", (-1.0, 2.0), 0.5, True),
    5: ("unknown weights, true start", MEANS, WEIGHT, True),
    6: ("unknown weights, true boundary", SAME_BOUNDARY, WEIGHT, True),
}
MOST_STANDARD_ERRORS, MOST_STEPS = 4.0, 0.5


def mixture(means, weight):
    return HMM.mixture(Gaussian(means, [1.0, 1.0]), [weight, 1 - weight])


def means_settled(previous, current):
    return math.dist(current.emission.means[:, 0], previous.emission.means[:, 0]) < 0.001


def trainers():
    named = {}
    for table, (_, means, weight, learned) in TABLES.items():
        fixed = ["covars"] if learned else ["covars", "weights"]
        common = {"start": mixture(means, weight), "fixed": fixed, "stop": means_settled}
        columns = {
            # Where weights are learned, the paper's VT has the weight correction too.
            "VT": {"method": "va1", "correction": ChainCorrection()}
            if learned
            else {"method": "vt"},
            "VA1": {"method": "va1"},
            "VA2": {"method": "va2"},
            "EM": {"method": "em"},
            "MLE": {"method": "mle", "stop": None},
        }
        named.update({f"{table} {name}": {**common, **own} for name, own in columns.items()})
    return named


def measured(fits):
    """Give each of a table's rows, with a value for every sample."""
    means = np.c_[fits["means[0,0]"], fits["means[1,0]"]]
    return {
        "p": fits["transmat[0,0]"],
        "theta1": means[:, 0],
        "theta2": means[:, 1],
        "L1": np.linalg.norm(means - MEANS, 1, axis=1),
        "L2": np.linalg.norm(means - MEANS, 2, axis=1),
        "n": fits["steps"],
        "t": 1000 * fits["seconds"] / fits["steps"],
        "T": 1000 * fits["seconds"],
    }


def compared(study, replicates):
    """Set each cell beside the published one, with the gap and how large that may be."""
    lines = Path(__file__).with_name("paper_tables.csv").read_text().splitlines()
    ours = {
        row["trainer"]: measured(study.replicates.where(trainer=row["trainer"])) for row in study
    }
    cells = []
    for published in csv.DictReader(line for line in lines if not line.startswith("#")):
        table, row = int(published["table"]), published["row"]
        for column in COLUMNS:
            values = ours[f"{table} {column}"][row]
            mean, sd = float(values.mean()), float(values.std(ddof=1))
            paper, paper_sd = (float(published[name] or "nan") for name in (column, f"{column}_sd"))
            stderr = math.sqrt(sd**2 / replicates + paper_sd**2 / PUBLISHED_REPLICATES)
            allowed = MOST_STANDARD_ERRORS * stderr
            if row == "n":  # a reduced run cannot tell half a step from noise
                allowed = MOST_STEPS + allowed * (replicates < PUBLISHED_REPLICATES)
            judged = row not in ("t", "T") and not math.isnan(paper)
            cell = {"table": table, "row": row, "column": column, "mean": mean, "sd": sd}
            cell |= {"published": paper, "published_sd": paper_sd, "z": (mean - paper) / stderr}
            cells.append(cell | {"agrees": abs(mean - paper) <= allowed if judged else None})
    return Table(cells)


def shown(cells):
    """Lay out one table, with the published line under each of ours."""
    lines = []
    for row in dict.fromkeys(cells["row"].tolist()):
        digits = 2 if row in ("n", "t", "T") else 4
        ours, theirs = {"row": row, "from": "hmmvt"}, {"row": "", "from": "paper"}
        for cell in cells.where(row=row):
            mark = " *" if cell["agrees"] is False else ""
            ours[cell["column"]] = f"{cell['mean']:7.{digits}f} +/- {cell['sd']:.{digits}f}{mark}"
            text = f"{cell['published']:7.{digits}f} +/- {cell['published_sd']:.{digits}f}"
            theirs[cell["column"]] = "" if math.isnan(cell["published"]) else text
        lines += [ours, theirs]
    return Table(lines)


def summary(cells):
    rows = []
    for table in TABLES:
        judged = [cell for cell in cells.where(table=table) if cell["agrees"] is not None]
        steps = [abs(cell["mean"] - cell["published"]) for cell in judged if cell["row"] == "n"]
        rows.append(
            {
                "table": table,
                "cells": len(judged),
                "missed": sum(not cell["agrees"] for cell in judged),
                "largest gap (standard errors)": max(
                    abs(c["z"]) for c in judged if c["row"] != "n"
                ),
                "largest gap (steps)": max(steps),
            }
        )
    return Table(rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replicates", type=int, default=PUBLISHED_REPLICATES)
    parser.add_argument("--output", type=Path, default=Path("paper-output"), help="a folder")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, help="processes; by default one for each core")
    options = parser.parse_args()
    if options.replicates < 2:
        parser.error("--replicates must be at least 2")
    began = time.perf_counter()
    options.output.mkdir(parents=True, exist_ok=True)
    draw_all(mixture(MEANS, WEIGHT), options.output)
    study = run_study(
        mixture(MEANS, WEIGHT),
        trainers(),
        SAMPLE_SIZE,
        options.replicates,
        random_state=options.seed,
        n_jobs=options.jobs,
        progress=True,
    )
    cells = compared(study, options.replicates)
    print("Mean +/- standard deviation. n: steps; t, T: milliseconds a step and a fit; *: a miss.")
    for table, (title, *_) in TABLES.items():
        print(f"\nTable {table}: {title}\n{shown(cells.where(table=table))}")
    print(f"\n{summary(cells)}\n")
    with open(options.output / "tables.csv", "w", newline="") as file:
        writer = csv.DictWriter(file, cells.columns)
        writer.writeheader()
        writer.writerows(cells)
    n_fits, missed = len(study.replicates), len(cells.where(agrees=False))
    print(f"{study['converged'].sum()} of {n_fits} fits converged, and {missed} cells missed.")
    print(
        f"Wrote the tables and figures to {options.output}, in {time.perf_counter() - began:.0f} s."
    )
    return int(missed > 0)


if __name__ == "__main__":
    sys.exit(main())
