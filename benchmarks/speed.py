"""Time and peak memory of calmsm beside R, on the same data and cores, in one run.

    python benchmarks/speed.py [bootstrap] [fit] [visits] [cox] [other]

Needs Linux, two cores, 5 GB of memory, Rscript with the nleqslv package, and the git history. Each
measurement is a fresh process with one BLAS thread; timings are the median of three. All the
parts, the default, take about 15 minutes.
"""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
from long_follow_up import simulate_long
from report import publish

from calmsm import datasets

HERE = Path(__file__).parent
ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")
REPLICATES = 2500
# R starts no worker that is worth counting, so fewer replicates give its time for each.
REPLICATES_IN_R = 250
FIRST_RELEASE = "0480590"
# Starts the command from a small process, whose own peak memory a child would inherit.
METER = (
    "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True); "
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
)


def run(command: list[Any]) -> dict[str, Any]:
    words = [sys.executable, "-c", METER, *map(str, command)]
    output = subprocess.check_output(words, env={**os.environ, **ONE_THREAD}, text=True)
    line, peak = output.splitlines()[-2:]
    return {**json.loads(line), "gb": int(peak) * 1024 / 1e9}


def medians(*commands: list[Any], rounds: int = 3) -> list[dict[str, Any]]:
    """The commands take turns, so that a drift in the machine's speed falls on them alike."""
    summaries = []
    for results in zip(*([run(command) for command in commands] for _ in range(rounds))):
        timed = [key for key in results[0] if key.endswith("seconds") or key == "gb"]
        summaries.append({**results[0], **{k: median(r[k] for r in results) for k in timed}})
    return summaries


def ours(analysis: str, path: Path, replicates: int = 0, cores: int = 1) -> list[Any]:
    return [sys.executable, HERE / "workloads.py", analysis, path, replicates, cores]


def both(path: Path, replicates: int, cores: int, *others: list[Any]) -> list[dict[str, Any]]:
    in_r = ["Rscript", HERE / "paper_way.R", path, min(replicates, REPLICATES_IN_R), cores]
    theirs, mine, *rest = medians(in_r, ours("paper", path, replicates, cores), *others)
    np.testing.assert_allclose(mine["estimate"], theirs["estimate"], rtol=1e-6)
    if replicates:
        np.testing.assert_allclose(mine["se"], theirs["se"], rtol=0.2)
    return [theirs, mine, *rest]


def importing(statement: str) -> list[Any]:
    report = "print('{\"seconds\": %f}' % (time.perf_counter() - start))"
    return [
        sys.executable,
        "-c",
        f"import time; start = time.perf_counter(); {statement}; {report}",
    ]


def cost(result: dict[str, Any]) -> str:
    return f"{result['fit_seconds']:.2f} s, {result['gb']:.2f} GB"


def cohort_file(folder: Path, n: int) -> Path:
    path = folder / f"paper_{n}.csv"
    datasets.simulate_paper(n, dropout=True, seed=1).round(6).to_csv(path, index=False)
    return path


def bootstraps(folder: Path) -> Iterator[list[str]]:
    path = cohort_file(folder, 500)
    others = ours("penalised", path, REPLICATES), ours("paper", path, REPLICATES, 2)
    r, *mine = (1e3 * each["bootstrap_seconds"] for each in both(path, REPLICATES, 1, *others))
    r, (one, penalised, two) = r / REPLICATES_IN_R, np.divide(mine, REPLICATES)
    work = "A bootstrap replicate, 500 patients"
    yield [work, f"{r:.1f} ms", f"{one:.2f} ms", f"{r / one:.0f} times faster"]
    ratio = f"{penalised / one:.2f} times the time of an exact one"
    yield ['The same with ``penalty="auto"``', "", f"{penalised:.2f} ms", ratio]
    yield ["The same, exact, on two cores", "", f"{two:.2f} ms", f"{one / two:.2f} times one core"]


def many_visits(folder: Path) -> Iterator[list[str]]:
    for analysis, dropout in (("complete", False), ("paper", True)):
        paths = {visits: folder / f"{visits}.pickle" for visits in (10, 100, 1000)}
        for visits, path in paths.items():
            simulate_long(2000, visits, dropout).to_pickle(path)
        results = medians(*(ours(analysis, path) for path in paths.values()))
        for visits, fewer, mine in zip(list(paths)[1:], results, results[1:]):
            work = f"2,000 patients, {visits:,} visits, with{'out' * (not dropout)} dropout"
            ratio = f"{mine['fit_seconds'] / fewer['fit_seconds']:.1f} times the time and "
            ratio += f"{mine['gb'] / fewer['gb']:.1f} times the memory of {visits // 10} visits"
            yield [f"{work} ({mine['rows']:,} rows)", "", cost(mine), ratio]


def cox_replicates(folder: Path) -> Iterator[list[str]]:
    data, path = datasets.simulate_hiv(2000, visits=100, seed=1), folder / "cohort.pickle"
    data.to_pickle(path)
    archive = subprocess.check_output(["git", "archive", FIRST_RELEASE, "calmsm"], cwd=HERE.parent)
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    command = ours("survival", path, REPLICATES, 2)
    first, mine = medians(["env", f"PYTHONPATH={folder}", *command], command, rounds=1)
    np.testing.assert_allclose(mine["se"], first["se"], rtol=1e-6)
    work = f"2,500 Cox replicates, 2,000 patients, 100 visits ({mine['rows']:,} rows), two cores"
    ratio = f"{mine['bootstrap_seconds'] / first['bootstrap_seconds']:.2f} of version 0.1's time"
    yield [work, "", f"{mine['bootstrap_seconds']:.1f} s", ratio]


def large_fits(folder: Path) -> Iterator[list[str]]:
    million = ours("paper", cohort_file(folder, 1_000_000))
    r, mine, large = both(cohort_file(folder, 100_000), 0, 1, million)
    ratio = f"{r['fit_seconds'] / mine['fit_seconds']:.1f} times faster"
    ratio += f", {mine['gb'] / r['gb']:.2f} of the memory"
    yield [f"One fit, 100,000 patients ({mine['rows']:,} rows)", cost(r), cost(mine), ratio]
    ratio = f"{large['fit_seconds'] / mine['fit_seconds']:.1f} times the time "
    ratio += f"({large['user_seconds'] / mine['user_seconds']:.1f} outside the kernel) and "
    ratio += f"{large['gb'] / mine['gb']:.1f} times the memory of 100,000"
    yield [f"One fit, 1,000,000 patients ({large['rows']:,} rows)", "", cost(large), ratio]


def other_work(folder: Path) -> Iterator[list[str]]:
    statements = ("import calmsm", "from calmsm import fit_weights, fit_msm")
    base, *timed = medians(*map(importing, ("import pandas, formulaic", *statements)), rounds=7)
    for statement, mine in zip(statements, timed):
        others = f"pandas and formulaic take {base['seconds']:.2f} s"
        yield [f"``{statement}``", "", f"{mine['seconds']:.2f} s", others]
    path = folder / "cohort.pickle"
    datasets.simulate_hers(seed=1).to_pickle(path)
    (mine,) = medians(ours("application", path, REPLICATES, 2))
    boot = f"2,500 replicates on two cores: {mine['bootstrap_seconds']:.1f} s"
    work = f"610 patients, 5 visits, 84 restrictions ({mine['rows']:,} rows)"
    yield [work, "", cost(mine), f"{boot}, {mine['failures']} failed"]
    data = datasets.simulate_hiv(136_000, seed=1)
    data.to_pickle(path)
    yield [
        f"Calibrated weights and Cox MSM, {len(data):,} rows",
        "",
        cost(*medians(ours("survival", path))),
        "",
    ]
    random = np.random.default_rng(1)
    data["stop"] = data["stop"] - data["death"] * random.random(len(data))
    data.assign(w=random.lognormal(0, 0.5, len(data))).to_pickle(path)
    work = f"Cox MSM alone on those rows, {data['death'].sum():,} distinct event times"
    yield [work, "", cost(*medians(ours("cox", path))), ""]


if __name__ == "__main__":
    parts = {
        "bootstrap": bootstraps,
        "fit": large_fits,
        "visits": many_visits,
        "cox": cox_replicates,
        "other": other_work,
    }
    for part in sys.argv[1:] or parts:
        with tempfile.TemporaryDirectory() as name:
            rows = list(parts[part](Path(name)))
        publish(f"speed_{part}", ["Work", "R", "calmsm", "Comparison"], rows)
