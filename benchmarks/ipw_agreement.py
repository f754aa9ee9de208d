"""How far ipwtm's weights are from those of R's fitting functions. Needs Rscript."""

import subprocess
import tempfile
import warnings
from pathlib import Path

import pandas as pd

from calmsm.ipw import ipwtm

HERE = Path(__file__).parent
LONG = HERE.parent / "tests/data/ipw/long.csv"
CALL = {"numerator": "~ sex", "denominator": "~ sex + cd4.sqrt", "id": "id", "timevar": "day"}
EXPOSURES = {"binomial": "on", "gaussian": "dose", "survival": "lost"}


def ours(model: str, data: pd.DataFrame) -> pd.Series:
    family, *variant = model.split()
    options = {"corstr" if family == "gaussian" else "link": name for name in variant[:1]}
    options["type"] = "cens" if family == "survival" else "all"
    exposure = EXPOSURES.get(family, "level")
    return ipwtm(exposure, family, tstart="tstart", data=data, **CALL, **options).ipw_weights


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "weights.csv"
        subprocess.run(["Rscript", HERE / "ipw_agreement.R", LONG, path], check=True)
        theirs = pd.read_csv(path).drop(columns=["id", "day"])
    data = pd.read_csv(LONG).sort_values(["id", "day"], ignore_index=True)
    gaps: dict[str, dict[str, float]] = {}
    for column, weights in theirs.items():
        model, setting = str(column).split(":")
        gaps.setdefault(setting, {})[model] = (weights / ours(model, data) - 1).abs().max()
    print(pd.DataFrame(gaps).to_string(float_format="{:.1e}".format))
