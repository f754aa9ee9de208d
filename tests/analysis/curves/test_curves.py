"""Curves against R, and against a plain implementation and its numerical derivatives."""

import json

import numpy as np
import pandas as pd
import pytest
from cohorts import DATA, DEATH, close, read

import calmsm
from calmsm import fit_curves

ANSWERS = json.loads((DATA / "survival/answers.json").read_text())
COMPETING = "Surv(start, stop, factor(status)) ~ arm"


def switching(seed, patients=30, growth=1.0):
    """Late entry, gaps, ties, two causes, and weights and arms that change within a patient."""
    rng, rows = np.random.default_rng(seed), []
    for patient in range(patients):
        start = rng.choice([0, 0, 0, 1, 3])
        while start < 12:
            stop, status = start + rng.integers(1, 4), rng.choice(3, p=[0.8, 0.12, 0.08])
            weight = rng.uniform(0.3, 3) * growth**start
            rows.append((patient, patient % 7, start, stop, status, rng.choice(["a", "b"]), weight))
            start = 99 if status else stop + (rng.random() < 0.1)
    return pd.DataFrame(rows, columns=["id", "site", "start", "stop", "status", "arm", "w"])


def by_definition(data, weights, arm, last):
    """The survival and the two risks, at times 0 to `last`."""
    start, stop, status, arms = (data[c].to_numpy() for c in ("start", "stop", "status", "arm"))
    states = [np.array([1.0, 0, 0])]
    for time in range(1, last + 1):
        present = weights * ((arms == arm) & (start < time) & (time <= stop))
        hazards = [present[(stop == time) & (status == k)].sum() / present.sum() for k in (1, 2)]
        states.append(states[-1] + states[-1][0] * np.array([-sum(hazards), *hazards]))
    return np.array(states).T


def with_errors(statistic, data, unit):
    """Derivatives by a complex step, which loses no digits."""
    weights, units = data["w"].to_numpy(), data[unit].to_numpy()
    slopes = [statistic(weights * (1 + 1e-30j * (units == u))).imag for u in np.unique(units)]
    return statistic(weights).ravel(), np.linalg.norm(np.array(slopes) * 1e30, axis=0).ravel()


@pytest.mark.parametrize("case", ANSWERS["curves"], ids=lambda case: case["formula"])
def test_risks_and_errors_are_those_of_r(case):
    curves = calmsm.fit_curves(case["formula"], "w", data=read(f"survival/{case['data']}"), id="id")
    table = curves.table(ANSWERS["times"])
    close(table["risk"], case["estimate"], 1e-9)
    close(table["se"], case["se"], 1e-8)


@pytest.mark.parametrize("event", ["status > 0", "factor(status)"])
def test_restricted_means_are_those_of_r(event):
    curves = calmsm.fit_curves(f"Surv(time, {event}) ~ a", "w", data=read("survival/people.csv"))
    expected = ANSWERS["restricted_mean"]
    table = curves.restricted_mean(expected["horizon"])
    close(table[["estimate", "se"]].T, [expected["estimate"], expected["se"]], 1e-8)


@pytest.mark.filterwarnings("ignore:The weights are dominated")
@pytest.mark.parametrize(("unit", "growth"), [("id", 1.0), ("site", 1.0), ("id", 6.0), ("id", 0.2)])
def test_errors_are_the_derivatives_in_each_units_weight(unit, growth):
    data, times = switching(1, growth=growth), range(10)
    curves = calmsm.fit_curves(f"{COMPETING} + cluster({unit})", "w", data=data, id="id")

    def states(weights):
        return np.array([by_definition(data, weights, arm, 9) for arm in "ab"])

    def means(weights):
        return states(weights)[:, 0] @ np.array([1] * 8 + [0.5, 0])

    checks = [
        (curves.table(times).rename(columns={"risk": "estimate"}), lambda w: states(w)[:, 1:]),
        (curves.contrast("a", times), lambda w: np.diff(states(w)[:, 1:], axis=0)),
        (curves.contrast("b", 9, "ratio"), lambda w: np.divide(*states(w)[:, 1:, 9])),
        (curves.restricted_mean(8.5), means),
        (curves.restricted_mean(8.5, "a"), lambda w: np.diff(means(w))),
        (curves.restricted_mean(8.5, "b", "ratio"), lambda w: np.divide(*means(w))),
    ]
    for table, statistic in checks:
        close(table[["estimate", "se"]].T, with_errors(statistic, data, unit), 1e-6, 1e-9)


def test_a_vast_weight_leaves_no_rounding_behind():
    data = switching(1)
    data.loc[data.query("start == 0 and stop == 2 and status == 0").index[0], "w"] = 1e14
    with pytest.warns(calmsm.ExtremeWeightsWarning):
        table = calmsm.fit_curves(COMPETING, "w", data=data, id="id").table(9)

    def risks(weights):
        return np.array([by_definition(data, weights, arm, 9)[1:, 9] for arm in "ab"])

    close(table[["risk", "se"]].T, with_errors(risks, data, "id"))


def test_kaplan_meier_contrasts_allow_for_shared_patients():
    data = switching(2)
    curves = calmsm.fit_curves("Surv(start, stop, status > 0) ~ arm", "w", data=data, id="id")

    def difference(weights):
        return by_definition(data, weights, "a", 9)[0] - by_definition(data, weights, "b", 9)[0]

    table = curves.contrast("a", range(10))
    close(table[["estimate", "se"]].T, with_errors(difference, data, "id"), 1e-9, 1e-12)
    assert table.attrs["direction"] == "each group minus 'a'"


def test_limits_and_weights_at_risk_are_those_of_r():
    expected = read("survival/survfit.csv")
    for (name, formula, conf_type), rows in expected.groupby(["data", "formula", "conf_type"]):
        data = read(f"survival/{name}")
        curves = calmsm.fit_curves(formula, "w", data=data, id="id", conf_type=conf_type)
        # With competing events, this version of R does not weight its numbers at risk.
        counted = "unweighted" if "factor" in formula else "weighted"
        table = curves.table(rows["time"].unique(), at_risk=counted)
        columns = ["at_risk", "risk", "se", "lower", "upper"]
        close(table[columns], rows[columns], 1e-8)


def test_the_default_table_by_hand():
    data = {"start": [0, 0, 0, 2, 0], "stop": [1, 2, 3, 4, 4], "status": [1, 0, 2, 1, 0]}
    table = calmsm.fit_curves(
        "Surv(start, stop, factor(status)) ~ 1", data={**data, "id": range(5)}, id="id"
    ).table()
    assert " ".join(table) == "group event time at_risk risk survival se lower upper"
    assert table["group"].tolist() == ["all"] * 10
    assert table["event"].tolist() == ["1"] * 5 + ["2"] * 5
    assert table["time"].tolist() == [0, 1, 2, 3, 4] * 2
    assert table["at_risk"].tolist() == [4, 4, 3, 3, 2] * 2
    close(table["risk"], [0, 0.25, 0.25, 0.25, 0.5, 0, 0, 0, 0.25, 0.25])
    close(table["survival"], [1, 0.75, 0.75, 0.5, 0.25] * 2)


def test_row_order_units_labels_and_cuts_change_nothing():
    data, columns = switching(3), ["risk", "se", "lower", "upper"]
    expected = calmsm.fit_curves(COMPETING, "w", data=data, id="id").table(range(10))
    middle = (data["start"] + data["stop"]) / 2
    other = pd.concat([data.assign(stop=middle, status=0), data.assign(start=middle)])
    other = other.sample(frac=1, random_state=1).eval("start = start * 0.1\nstop = stop / 10")
    other = other.assign(w=other["w"] * 1e-170, id="p" + (100 - other["id"]).astype(str))
    table = calmsm.fit_curves(COMPETING, "w", data=other, id="id").table(np.arange(10) * 0.7 / 7)
    close(table[columns], expected[columns], 1e-9)
    assert table["at_risk"].equals(expected["at_risk"])


def test_several_terms_make_a_group_of_each_combination():
    data = read("survival/people.csv")
    table = calmsm.fit_curves("Surv(time, status > 0) ~ a + strata(site)", "w", data=data).table(9)
    for (a, site), rows in data.groupby(["a", "site"]):
        alone = calmsm.fit_curves("Surv(time, status > 0) ~ 1", "w", data=rows).table(9)
        row = table[table["group"] == f"a={a}, site={site}"]
        close(row[["risk", "se"]], alone[["risk", "se"]])


def test_nothing_is_estimated_past_follow_up():
    data = {"time": [1, 2, 1, 5], "death": [1, 0, 1, 0], "arm": [0, 0, 1, 1]}
    curves = calmsm.fit_curves("Surv(time, death) ~ arm", data=data)
    assert curves.contrast(0)["time"].tolist() == [0, 1, 2]
    with pytest.warns(calmsm.ExtrapolationWarning, match="'0' at 2"):
        table = curves.table([2, 3])
    close(table["risk"], [0.5, np.nan, 0.5, 0.5])
    assert table.loc[1, "survival":].isna().all()
    with pytest.warns(calmsm.ExtrapolationWarning):
        assert curves.contrast(0, 3).loc[0, "estimate":].isna().all()
    with pytest.warns(calmsm.ExtrapolationWarning):
        close(curves.restricted_mean(3)["estimate"], [np.nan, 2])
    with pytest.warns(calmsm.NoEstimateWarning, match="a risk is 0"):
        close(curves.contrast(0, [0.5, 1], "ratio")["estimate"], [np.nan, 1])


@pytest.mark.parametrize(
    ("event", "status", "message", "risk"),
    [
        ("status", [2, 1, 2, 1], "2 is read as the event", 0.25),
        ("factor(status)", [2, 1, 2, 1], "the first level, '1'", 0.25),
        ("status", ["dead", "living", "dead", "living"], "the first level, 'dead'", 0),
        ("status", ["relapse", "death", "none", "none"], "the first level, 'death'", 0),
        ("status", [0, 0, 0, 0], "no event", 0),
    ],
)
def test_a_doubtful_coding_is_announced(event, status, message, risk):
    data = {"time": [1, 2, 3, 4], "status": status}
    with pytest.warns(calmsm.CodingWarning, match=message):
        assert calmsm.fit_curves(f"Surv(time, {event}) ~ 1", data=data).table(1)["risk"][0] == risk


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("Surv(start, stop, status) ~ arm", r"write factor\(status\)"),
        ("Surv(start, stop, w > 2) ~ arm", "goes on after the event"),
        ("Surv(start, stop, status == 0) ~ arm + cluster(id)", "goes on after the event"),
        ("Surv(stop, status > 0) ~ 1 + cluster(id)", "overlap"),
        ("status ~ arm", "need Surv"),
    ],
)
def test_what_has_no_curve_is_refused(formula, message):
    with pytest.raises(calmsm.CalmsmError, match=message):
        calmsm.fit_curves(formula, data=switching(1), id="id")


def test_dates_are_not_taken_for_durations_in_silence():
    data = {"day": pd.to_datetime(["1970-01-03", "1970-01-05"]), "death": [1, 0]}
    with pytest.warns(calmsm.CodingWarning, match="days since 1970"):
        assert calmsm.fit_curves("Surv(day, death) ~ 1", data=data).table()["time"][1] == 2


def test_thin_groups_are_announced():
    data = {"id": [1, 2, 3], "start": [0, 2, 2], "stop": [1, 3, 4], "death": [1, 1, 0]}
    with pytest.warns(calmsm.QuantityWarning, match="survival stays 0"):
        curves = calmsm.fit_curves("Surv(start, stop, death) ~ 1", data=data, id="id")
    assert "at risk from 1 to 2" in str(curves.summary())
    with pytest.warns(calmsm.ClusteringWarning, match="one patient or cluster"):
        table = calmsm.fit_curves("Surv(stop, death) ~ start", data=data).table(1)
    close(table["se"], [np.nan, 0])


def test_curves_are_checked_against_their_weights(death):
    data = death.assign(stop=death["visit"], start=death["visit"] - 1, older=death["id"] % 2)
    weights = calmsm.fit_weights(data, **{**DEATH, "numerator": "a ~ lag(a) + older"})
    with pytest.warns(calmsm.AdjustmentWarning, match="numerator has 'older'"):
        calmsm.fit_curves("Surv(start, stop, event) ~ a", weights)
    with pytest.warns(calmsm.CompetingEventWarning, match="take that as censoring"):
        calmsm.fit_curves("Surv(start, stop, event & x > 0) ~ a + older", weights)


def test_the_summary_shows_the_risks_and_their_differences():
    curves = calmsm.fit_curves(COMPETING, "w", data=switching(1), id="id")
    tables = curves.summary([4, 8], reference="a").tables
    close(tables["Risk"]["risk"], curves.table([4, 8])["risk"])
    differences = tables["Risk difference, each group minus 'a'"]
    close(differences["lower 95%"], curves.contrast("a", [4, 8])["lower"])
    assert differences.index[1] == "b; 1; 8"


def test_the_plot_draws_the_table_and_the_numbers_at_risk():
    data = switching(1)
    curves = calmsm.fit_curves(COMPETING, "w", data=data, id="id")
    ax, table = curves.plot(event=2), curves.table().query("event == '2'")
    close(np.vstack([line.get_xydata() for line in ax.lines]), table[["time", "risk"]])
    assert len({line.get_linestyle() for line in ax.lines}) == 2
    ticks, texts = ax.get_xticks(), [text.get_text() for text in ax.texts]
    rows = data[data["arm"] == "b"]
    counts = [((rows["start"] < max(t, 0.5)) & (rows["stop"] >= t)).sum() for t in ticks]
    assert ticks[0] == 0
    assert texts[texts.index("b") + 1 :] == list(map(str, counts))
    ax = curves.plot(quantity="survival", at_risk=None)
    either = calmsm.fit_curves("Surv(start, stop, status > 0) ~ arm", "w", data=data, id="id")
    expected = either.table().query("group == 'a'")
    close(ax.lines[0].get_ydata(), expected["survival"])
    close(ax.collections[0].get_paths()[0].vertices[:, 1].min(), 1 - expected["upper"].max())


def test_surv_takes_the_types_of_r():
    def table(left):
        return calmsm.fit_curves(f"{left} ~ arm", "w", data=switching(1), id="id").table(6)

    expected = table("Surv(start, stop, factor(status))")
    pd.testing.assert_frame_equal(table("Surv(start, stop, status, type = 'mstate')"), expected)
    flag = "Surv(start, stop, status > 0"
    pd.testing.assert_frame_equal(table(f"{flag}, type = 'counting')"), table(f"{flag})"))
    with pytest.raises(calmsm.FormulaError, match="must be 'counting' or 'mstate'"):
        table(f"{flag}, type = 'interval')")


def test_curves_drop_rows_that_lack_either_a_time_or_an_event(people):
    people = people.astype({"time": float, "status": float})
    people.loc[:9, "time"], people.loc[10:19, "status"] = np.nan, np.nan
    found, expected = (
        fit_curves("Surv(time, status > 0) ~ a", "w", data=data, missing="drop").table([5, 10])
        for data in (people, people.loc[20:])
    )
    pd.testing.assert_frame_equal(found, expected)


def test_a_survival_of_zero_is_known_for_ever():
    """R 4.2: summary(survfit(Surv(1:4, rep(1, 4)) ~ 1), rmean = 8)."""
    data = {"t": [1, 2, 3, 4, 1, 3, 9, 9], "y": [1] * 6 + [0, 0], "a": [0] * 4 + [1] * 4}
    curves = calmsm.fit_curves("Surv(t, y) ~ a", data=data)
    close(curves.restricted_mean(8).loc[0, ["estimate", "se"]], [2.5, 0.559017])
    close(curves.restricted_mean(8, reference=0)["estimate"], 5 - 2.5)
    close(curves.table(8)[["risk", "at_risk"]], [[1, 0], [0.5, 2]])
    close(curves.contrast(0, 8)["estimate"], -0.5)
    with pytest.warns(calmsm.ExtrapolationWarning, match="for group '1' at 9"):
        close(curves.restricted_mean(10)["estimate"], [2.5, np.nan])


def test_replicates_add_no_time_after_the_last_death():
    data = {"t": [1, 2, 3, 4, 5, 6], "y": [1, 2, 1, 2, 0, 1]}
    curves = calmsm.fit_curves("Surv(t, factor(y)) ~ 1", data=data).jackknife(progress=False)
    close(*(curves.restricted_mean(horizon)[["estimate", "se"]] for horizon in (6, 600)))
    close(curves.table(600)["risk"], [2 / 3, 1 / 3])
