"""What a message about curves advises is accepted, is quiet, and gives the right number."""

import numpy as np
import pandas as pd
from cohorts import close
from remedies import advised

from calmsm import fit_curves

RANDOM = np.random.default_rng(1)
# Nobody is censored before time 5, so a risk is a proportion. Arm 0 has no event before time 1.
D = pd.DataFrame({"arm": np.arange(400) % 2, "age": RANDOM.uniform(30, 70, 400)})
D["time"] = (RANDOM.exponential(4, 400) + 1 - D["arm"]).clip(upper=5)
D["death"] = D["time"] < 5
CURVES = fit_curves("Surv(time, death) ~ arm", data=D)


def risks(time, by=D["arm"]):
    return (D["time"] <= time).groupby(by).mean().to_numpy()


def test_a_number_is_grouped_with_cut():
    advised(r"group a number with cut\(\)", fit_curves, "Surv(time, death) ~ age", data=D)
    curves = fit_curves("Surv(time, death) ~ cut(age, c(30, 50, 70))", data=D)
    close(curves.table(times=2)["risk"], risks(2, D["age"] > 50))


def test_an_earlier_time():
    advised("Ask for an earlier time", CURVES.table, times=6)
    close(CURVES.table(times=4)["risk"], risks(4))


def test_a_ratio_before_any_event():
    advised("a later time, or the difference", CURVES.contrast, "0", times=0.5, contrast="ratio")
    close(CURVES.contrast("0", times=3, contrast="ratio")["estimate"], risks(3)[1] / risks(3)[0])
    close(CURVES.contrast("0", times=0.5)["estimate"], risks(0.5)[1])


def test_times_are_shifted_for_a_restricted_mean():
    data = D.assign(time=D["time"] - 1)
    advised("Shift the times", fit_curves("Surv(time, death) ~ arm", data=data).restricted_mean, 3)
    shifted = fit_curves("Surv(time + 1, death) ~ arm", data=data)
    close(shifted.restricted_mean(4)["estimate"], D["time"].clip(upper=4).groupby(D["arm"]).mean())
