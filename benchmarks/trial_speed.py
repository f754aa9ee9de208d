"""Time sequential per-protocol trials, from the frame to the risk curves, beside pySEQTarget.

Usage: python benchmarks/trial_speed.py PEER_PYTHON, where PEER_PYTHON is the interpreter of an
environment with pySEQTarget. Each job runs in a process of its own, on one thread. Times are CPU
seconds without imports or reading the file; memory is the process's peak.
"""

import contextlib
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from report import publish

VISITS = 20
# Patients, and each job's replicates.
SIZES = {"fit": 50_000, "replicate": 5_000}
# By default pySEQTarget holds its weights fixed in a replicate, so it is also timed refitting them.
PEER, REFITTING = "pySEQTarget", "pySEQTarget, weights refitted"
REPLICATES = {PEER: 3, REFITTING: 3, "calmsm, pooled logistic": 48, "calmsm, Kaplan-Meier": 48}
# pySEQTarget's default terms.
HAZARD = "event ~ strategy * followup + I(followup^2) + trial + I(trial^2) + v"
TREATMENT = "a ~ lag(a, fill=0) * (x + v + visit + I(visit^2))"
CENSORING = "dropout ~ x + v + visit + I(visit^2)"
THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "POLARS_MAX_THREADS")


def cohort(n):
    """A treatment that starts and stops, with a confounder that it lowers."""
    random = np.random.default_rng(1)

    def happens(eta):
        return (random.random(n) < 1 / (1 + np.exp(-eta))).astype(int)

    v, x, a = random.normal(size=n), np.zeros(n), np.zeros(n, dtype=int)
    present, frames = np.ones(n, dtype=bool), []
    for visit in range(VISITS):
        x = 0.6 * x - 0.4 * a + 0.2 * v + random.normal(0, 0.8, n)
        a = happens(-1.8 + 3.8 * a + 0.5 * x + 0.2 * v)
        event = happens(-3.8 + 0.5 * x + 0.3 * v - 0.5 * a)
        dropout = happens(-3.8 + 0.3 * x) * (1 - event) * (visit < VISITS - 1)
        row = {"visit": visit, "x": x, "v": v, "a": a, "event": event, "dropout": dropout}
        frames.append(pd.DataFrame({"id": np.arange(n), **row})[present])
        present = present & (event + dropout == 0)
    data = pd.concat(frames).sort_values(["id", "visit"], ignore_index=True)
    return data.assign(eligible=(data.groupby("id")["a"].cumsum() == data["a"]).astype(int))


def peer_job(path, refits):
    import polars
    import pySEQTarget

    data = polars.read_csv(path)

    def run(replicates):
        options = pySEQTarget.SEQopts(
            weighted=True,
            weight_preexpansion=not refits,
            km_curves=True,
            cense_colname="dropout",
            bootstrap_nboot=replicates,
            bootstrap_sample=1.0,
            seed=1,
        )
        columns = "id", "visit", "eligible", "a", "event", ["x"], ["v"]
        model = pySEQTarget.SEQuential(data, *columns, method="censoring", parameters=options)
        model.expand()
        if replicates:
            model.bootstrap()
        model.fit()
        model.survival()

    return run


def own_job(path, is_pooled):
    from calmsm import emulate_trial, fit_msm

    data, strategies = pd.read_csv(path), {"always": 1, "never": 0}

    def run(replicates):
        trial = emulate_trial(
            data,
            id="id",
            time="visit",
            event="event",
            eligible="eligible",
            trials="every",
            strategies=strategies,
            denominator=TREATMENT,
            censoring=CENSORING,
        )
        fit = fit_msm(HAZARD, trial, family="binomial") if is_pooled else trial.curves()
        if replicates:
            fit = fit.bootstrap(replicates, seed=1, progress=False)
        if is_pooled:
            return fit.predict_regimes({name: {"strategy": name} for name in strategies})
        return fit.table()

    return run


def measure(job, task, path):
    """A replicate's time is what the replicates add to the fit, over their number."""
    run = peer_job(path, job == REFITTING) if PEER in job else own_job(path, "pooled" in job)

    def seconds(replicates):
        start = time.process_time()
        with contextlib.redirect_stdout(sys.stderr):
            run(replicates)
        return time.process_time() - start

    taken = seconds(0)
    if task == "replicate":
        taken = (seconds(REPLICATES[job]) - seconds(0)) / REPLICATES[job]
    print(json.dumps([taken, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20]))


def run_job(peer_python, job, task, path):
    command = [peer_python if PEER in job else sys.executable, __file__, job, task, str(path)]
    environment = {**os.environ, **dict.fromkeys(THREADS, "1")}
    done = subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout)


def main(peer_python):
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        paths = {task: Path(folder) / f"{task}.csv" for task in SIZES}
        for task, patients in SIZES.items():
            cohort(patients).to_csv(paths[task], index=False)
        for job in REPLICATES:
            fit = [] if job == REFITTING else run_job(peer_python, job, "fit", paths["fit"])
            replicate = run_job(peer_python, job, "replicate", paths["replicate"])[0]
            rows.append([job, *([f"{value:.2f}" for value in fit] or ["", ""]), f"{replicate:.3f}"])
    publish("trial_speed", ["job", "fit (s)", "memory (GB)", "replicate (s)"], rows)


if __name__ == "__main__":
    main(sys.argv[1]) if len(sys.argv) == 2 else measure(*sys.argv[1:])
