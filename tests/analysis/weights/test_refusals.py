"""Flags and treatments that fit_weights needs, and refuses to do without."""

import pytest
from cohorts import DEATH

from calmsm import DataError, fit_weights


def test_an_event_flag_is_needed_at_the_first_visit(death):
    death["event"] = death["event"].mask(death.index == 1)
    with pytest.raises(DataError, match=r"'event' is missing.*id 1\)"):
        fit_weights(death, **DEATH)


def test_a_death_on_an_otherwise_empty_row_is_not_lost(death):
    row = death.query("event == 1 and visit > 1").index[0]
    death[["a", "x"]] = death[["a", "x"]].drop(row)
    with pytest.raises(DataError, match=rf"'a' is missing.*id {death['id'][row]}\b"):
        fit_weights(death, **DEATH)
