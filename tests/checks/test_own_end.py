"""Terms that read their row's own end, in a cohort whose treatment has no effect."""

import numpy as np
import pandas as pd
import pytest
from cohorts import close
from remedies import advised

import calmsm
from calmsm import fit_msm
from checks.known_effects import KEYS, said

TOLD = "depends on when the row ends"
COX = "Surv(start, stop, death)"


def people():
    random = np.random.default_rng(1)
    ends = random.exponential(5, 800)
    lost = random.uniform(1, 12, 800).clip(max=4)
    columns = {"id": range(800), "art": random.integers(2, size=800), "death": ends < lost}
    return pd.DataFrame(columns).assign(stop=np.minimum(ends, lost), age=random.normal(50, 9, 800))


def split(data):
    rows = calmsm.split_followup(data, id="id", stop="stop", every=1, events="death")
    return rows.assign(
        days=365 * (rows["stop"] - rows["start"]),
        product=rows["art"] * np.log(rows["stop"]),
        by_visit=rows["art"] * rows["visit"],
    )


PEOPLE = people()
ROWS = split(PEOPLE)
WHOLE = split(PEOPLE.assign(stop=np.ceil(PEOPLE["stop"])))
SLIPS = [
    "art:log(stop)",
    "I(art * stop)",
    "product",
    "days",
    "I(stop - start)",
    "art:ns(stop, 2)",
    "I(age + stop)",
]


def heard(left, term, data=ROWS, **options):
    return said(fit_msm, f"{left} ~ art + {term}", data=data, **KEYS, **options)


@pytest.mark.parametrize("term", [*SLIPS, "offset(log(days))", "art:I(stop > 1.5)"])
def test_a_cox_model_is_told(term):
    advised(TOLD, fit_msm, f"{COX} ~ art + {term}", data=ROWS, **KEYS)


@pytest.mark.parametrize("term", SLIPS)
def test_a_pooled_model_is_told(term):
    assert TOLD in heard("death", f"{term} + offset(log(days))", family="poisson")


@pytest.mark.parametrize(
    "term",
    [
        "art:log(start + 1)",
        "art:visit",
        "by_visit",
        "art:I(stop > 2)",
        "I(age + ceiling(stop))",
        "art:lag(stop, fill=0)",
        "age",
    ],
)
def test_what_is_known_at_the_start_is_quiet(term):
    assert not heard(COX, term)
    assert not heard("death", f"{term} + offset(log(days))", family="poisson")


def test_rows_that_end_together_are_quiet():
    assert not heard(COX, "art:log(stop)", WHOLE)
    assert not heard("death", "art:log(stop)", WHOLE, family="binomial")


def test_order_labels_and_units_change_nothing():
    data = ROWS.sample(frac=1, random_state=1)
    data = data.assign(id="p" + data["id"].astype(str), start=data["start"] * 1e3 + 7)
    data["stop"] = data["stop"] * 1e3 + 7
    assert TOLD in heard(COX, "art:log(stop)", data)
    assert not heard(COX, "art:log(start)", data)


def test_the_remedies_find_no_effect():
    with pytest.warns(calmsm.AdjustmentWarning, match=f"{TOLD}.*split_followup"):
        wrong = fit_msm("Surv(stop, death) ~ art + art:log(stop)", data=PEOPLE)
    assert wrong.pvalues.max() < 1e-6
    for time in ("log(start + 1)", "visit"):
        assert fit_msm(f"{COX} ~ art + art:{time}", data=ROWS, **KEYS).pvalues.min() > 0.05
    rates = fit_msm("death ~ art + offset(log(days))", data=ROWS, **KEYS, family="poisson")
    totals = ROWS.groupby("art")[["death", "days"]].sum()
    close(np.exp(rates.params.cumsum()), totals["death"] / totals["days"])


def test_a_date_of_entry_is_no_end():
    data = PEOPLE.assign(left=PEOPLE["age"] + PEOPLE["stop"])
    for left in ("Surv(left - age, death)", "Surv(age, left, death)"):
        assert not said(fit_msm, f"{left} ~ art + age", data=data)
        advised(TOLD, fit_msm, f"{left} ~ art + I(left - age)", data=data)


def test_clones_that_enter_at_different_visits():
    options = {"strategies": {"on": 1, "off": 0}, "trials": "every", "eligible": "visit < 2"}
    data = ROWS.assign(art=np.random.default_rng(2).integers(2, size=len(ROWS)))
    trial = calmsm.emulate_trial(data, **KEYS, **options, denominator="art ~ age", event="death")
    formula = "Surv(start - first(start), stop - first(start), death) ~ trial + strategy + "
    assert TOLD in said(fit_msm, formula + "I(age * stop)", trial)
    assert TOLD not in said(fit_msm, formula + "strategy:I(stop - first(start) > 1)", trial)
    assert not said(fit_msm, formula + "strategy:followup", trial)
