"""Whether values that should be known at one visit give away how or when follow-up ends."""

from functools import cached_property

import numpy as np

from calmsm.arrays import Bools, Floats, Ints
from calmsm.panel.dependence import FEWEST_WITNESSES, is_recoding, is_smooth
from calmsm.panel.visits import Schedule

# The largest probability that a group had no early ending by luck, which still counts as none.
_LUCK = 1e-4
_NEARLY_ALL = 0.95
# A hazard that rises smoothly does not go from no ending to this many.
_SUDDEN = 10


class Endings:
    """How follow-up ends after one row of each patient. `died` and `cause` are by row.

    Only deaths bear witness: a date of entry, too, sets how long the survivors are followed.
    """

    def __init__(self, schedule: Schedule, died: Bools, cause: Ints, rows: Ints) -> None:
        patient = schedule.table.patient
        last = patient.searchsorted(patient[rows], "right") - 1
        self.steps = last - rows
        self.visit = schedule.visit[last]
        self.died = died[last]
        self.lost = (cause[last] > 0) & ~self.died

    @cached_property
    def _order(self) -> Ints:
        return np.lexsort((self.steps, self.visit, self.lost, self.died))

    def determine(self, values: Floats, partly: bool) -> bool:
        """Whether the rows' values follow from the endings; or, with `partly`, from more too."""
        known = np.isfinite(values)
        if (self.died & known).sum() < FEWEST_WITNESSES:
            return False
        if known.all() and not is_smooth(values, self._order[:-1], self._order[1:]):
            if not partly:
                return False
        elif self._are_recoded(values):
            return True
        middle = np.median(values[known])
        is_high = values > middle if middle < values[known].max() else values >= middle
        is_low = known & ~is_high
        return self._is_immortal(is_high, is_low) or self._is_immortal(is_low, is_high)

    def _are_recoded(self, values: Floats) -> bool:
        """Whether the values say who dies, or how long everyone is followed."""
        if is_recoding(values, self.died * 1.0):
            return True
        # Two periods of entry could part early deaths from late ones by luck.
        return len(np.unique(values[self.died])) > 2 and any(
            all(is_recoding(values[rows], length[rows]) for rows in (self.died, slice(None)))
            for length in (self.visit, self.steps)
        )

    def _is_immortal(self, group: Bools, others: Bools) -> bool:
        """Whether the group is spared early deaths in a way that a low risk does not explain."""
        steps = self.steps
        never = steps.max() + 1
        spared = steps[group & self.died].min(initial=never)
        if not self._is_spared(group, others, self.died & (steps < spared)):
            return False
        if spared == never:
            return bool(self.lost[group].all())
        # Those at low risk would still drop out, unless the others are just those who die early.
        if not self.died[others].all():
            spared = steps[group].min()
            if not self._is_spared(group, others, self.died & (steps < spared)):
                return False
        soon = group & (steps < 2 * spared)
        deaths = (soon & self.died).sum()
        # A landmark may lie between two visits.
        if (steps[others] <= min(spared, never - 2)).mean() >= _NEARLY_ALL:
            return bool(deaths >= FEWEST_WITNESSES)
        # Patients may have to fall ill before they can die, but not before they can leave.
        leaves = ~self.died & (self.visit < self.visit.max())
        is_sudden = min(deaths, (soon & leaves).sum()) >= _SUDDEN
        return bool(is_sudden) and self._is_spared(group, others, leaves & (steps < spared))

    def _is_spared(self, group: Bools, others: Bools, ends: Bools) -> bool:
        """Whether it is beyond luck that, of those still followed, only others had these ends."""
        if len(when := self.steps[others & ends]) < FEWEST_WITNESSES:
            return False
        own, theirs = (
            each.sum() - np.sort(self.steps[each]).searchsorted(when) for each in (group, others)
        )
        return bool(np.log(theirs / (own + theirs)).sum() < np.log(_LUCK))
