"""CPU time of fit_curves beside R's survfit with robust errors, on 1,000,000 simulated rows.

    python benchmarks/curves.py [seconds that R may take for each case]

Needs Linux, and Rscript with the survival package. Each side fits two weighted curves, with a
standard error by patient at every time. Reading the data is not timed.
"""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import pandas as pd
from report import publish

from calmsm import fit_curves

HERE = Path(__file__).parent
ROWS = 1_000_000
CASES = [
    ("Kaplan-Meier, 1 row", "Surv(stop, status > 0) ~ arm", 1, 2),
    ("Kaplan-Meier, 1 row", "Surv(stop, status > 0) ~ arm", 1, 6),
    ("Kaplan-Meier, 10 rows", "Surv(start, stop, status > 0) ~ arm", 10, 2),
    ("Aalen-Johansen, 1 row", "Surv(stop, factor(status)) ~ arm", 1, 2),
]


def simulate(rows_each: int, decimals: int) -> pd.DataFrame:
    """Follow-up of 1 to 11 years, rounded to set the number of times, and cut into equal rows."""
    rng, patients = np.random.default_rng(1), ROWS // rows_each
    patient, visit = np.divmod(np.arange(ROWS), rows_each)
    length = rng.uniform(1, 11, patients)[patient] / rows_each
    status = rng.choice(3, patients, p=[0.5, 0.3, 0.2])[patient]
    return pd.DataFrame(
        {
            "id": patient,
            "arm": patient % 2,
            "start": (visit * length).round(decimals),
            "stop": ((visit + 1) * length).round(decimals),
            "status": status * (visit == rows_each - 1),
            "w": rng.lognormal(0, 0.5, ROWS).round(4),
        }
    )


def ours(formula: str, data: pd.DataFrame) -> tuple[float, float]:
    """The median of three runs, and the first curve's standard error at time 5."""
    spent = []
    for _ in range(3):
        begun = time.process_time()
        curves = fit_curves(formula, "w", data=data, id="id")
        curves.table()
        spent.append(time.process_time() - begun)
    return median(spent), curves.table(5)["se"][0]


def in_r(formula: str, data: pd.DataFrame, patience: int) -> dict[str, Any] | None:
    """None if R used up its CPU time. It has 15 seconds more, for reading the data."""
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder) / "rows.csv", index=False)
        limits = ["timeout", str(10 * patience), "prlimit", f"--cpu={patience + 15}"]
        command = [*limits, "Rscript", str(HERE / "curves.R"), str(path), formula]
        done = subprocess.run(command, capture_output=True, text=True, check=False)
    if done.returncode in (-9, 137):
        return None
    if done.returncode:
        raise RuntimeError(f"R stopped with status {done.returncode}: {done.stderr}")
    return dict(json.loads(done.stdout))


def main(patience: int) -> None:
    rows = []
    for name, formula, rows_each, decimals in CASES:
        data = simulate(rows_each, decimals)
        (seconds, se), theirs = ours(formula, data), in_r(formula, data, patience)
        if theirs:
            np.testing.assert_allclose(se, theirs["se"], rtol=1e-6)
        spent = f"{theirs['seconds']:.1f} s" if theirs else f"stopped after {patience} s"
        rows.append([name, f"{data['stop'].nunique():,}", spent, f"{seconds:.1f} s"])
    publish("curves", ["Curves and rows per patient", "Distinct times", "R", "calmsm"], rows)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 45)
