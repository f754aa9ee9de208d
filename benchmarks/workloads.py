"""One timed piece of work per process, for speed.py. Prints a line of JSON, as paper_way.R does.

As in R, times leave out starting the interpreter, loading the package and reading the file.
"""

import json
import os
import sys
from time import perf_counter
from typing import Any

import pandas as pd
from analyses import COX_MSM, PAPER_MSM, hers_fit, hiv_weights, paper_weights

import calmsm

ANALYSES = {
    "paper": lambda data: calmsm.fit_msm(PAPER_MSM, paper_weights(data)),
    "penalised": lambda data: calmsm.fit_msm(PAPER_MSM, paper_weights(data, penalty="auto")),
    "complete": lambda data: calmsm.fit_msm(PAPER_MSM, paper_weights(data, dropout=False)),
    "application": lambda data: hers_fit(data)[1],
    "survival": lambda data: calmsm.fit_msm(COX_MSM, hiv_weights(data)),
    "cox": lambda data: calmsm.fit_msm(COX_MSM, "w", data=data, id="id"),
}


def measure(analysis: str, path: str, replicates: int, cores: int) -> dict[str, Any]:
    data = pd.read_csv(path) if path.endswith(".csv") else pd.read_pickle(path)
    _ = calmsm.fit_weights, calmsm.fit_msm
    start, user = perf_counter(), os.times().user
    fit = ANALYSES[analysis](data)
    result = {"estimate": fit.params.tolist(), "se": fit.bse.tolist(), "rows": len(data)}
    result["fit_seconds"], start = perf_counter() - start, perf_counter()
    result["user_seconds"] = os.times().user - user
    if replicates:
        boot = fit.bootstrap(replicates, seed=1, n_jobs=cores, progress=False)
        result.update(bootstrap_seconds=perf_counter() - start, failures=boot.failures)
        result["se"] = boot.bse.tolist()
    return result


if __name__ == "__main__":
    print(json.dumps(measure(sys.argv[1], sys.argv[2], int(sys.argv[3]), int(sys.argv[4]))))
