"""Signs that rows which pass for separate patients are one patient's visits."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from calmsm.arrays import Floats, Ints
from calmsm.errors import ClusteringWarning
from calmsm.messages import counted, listing, warn
from calmsm.panel.frame import Frame, sampled_columns
from calmsm.panel.stacks import find_stack
from calmsm.panel.table import Table

_NUMBER = r"[._ ]?(id|no|nr|num|number|code|key)"
_PATIENT = re.compile(
    r"\.?id|pid|eid|seqn|mrn|idno|_mi_id"
    rf"|(id[._ ]?)?(u?subj|pat|patient|subject|record|participant|person)({_NUMBER})?"
    rf"|(pt|rand|individual|respondent){_NUMBER}",
    re.IGNORECASE,
)
# Values cannot tell a site with numbered patients from a patient with numbered visits.
_GROUP = re.compile(
    r"site|cent(er|re)|hosp|clinic|practi[cs]e|ward|provider|doctor|physician|surgeon|facilit"
    r"|strat|match|pair|set(?![a-z])|setid|class|block|cluster|group|grp|psu|house|hh|famil|twin"
    r"|litter|school|village|region|district|county|country|state|area|tract|zip|postcode",
    re.IGNORECASE,
)
_SITE = re.compile(r"(site|cent(er|re)|hospital|clinic|study|cohort)[._ ]?(id|no)?", re.I)
_TIME = re.compile(r"visit|time|wave|period|round|cycle|day|week|month|year|date|start|stop", re.I)
# The first rows show data that are sorted by patient, and the random ones any other order.
_FIRST_ROWS = 2_000
_RANDOM_ROWS = 4_000
_PAIRS = 500
_FEWEST_PATIENTS = 20
# How many coincidences must be expected, before their absence says anything.
_TELLING = 20
# Without visits, larger groups than this are more likely to be sites than patients.
_MOST_ROWS = 15
# A column with few values, each on more rows than this, is a category whatever its name.
_CATEGORY_ROWS = 100


def warn_if_long(table: Table, remedy: str) -> bool:
    """Whether the rows seem not to be separate patients. `remedy` has {} for the column's name."""
    if table.id is not None or find_stack(table.frame) is not None:
        return table.id is None
    if (found := _patient_column(table.frame)) is None:
        return False
    name, evidence = found
    values = table.frame.values(name).dropna()
    repeated = values[values.duplicated()].unique()
    warn(
        ClusteringWarning,
        f"Each row counts as a patient, but column {name!r} repeats {len(repeated):,} of its "
        f"values ({listing(repeated[:3].tolist(), quote=False)}"
        f"{', ...' if len(repeated) > 3 else ''}) over {counted(len(table), 'row')}{evidence}. If "
        f"these are long data, {remedy.format(repr(name))}.",
    )
    return True


def has_row_per_patient(frame: Frame) -> bool:
    """Whether a column with a patient's name has a different value on every row."""
    return any(_is_unique(frame, name) for name in _named_patients(frame))


def numbers_in(frame: Frame, rows: Ints) -> Iterator[tuple[Any, Floats]]:
    """Each column of plain numbers, on some of the frame's rows."""
    for name, series in sampled_columns(frame, rows, "iuf"):
        yield name, series.to_numpy(float, na_value=np.nan)


def _named_patients(frame: Frame) -> list[Any]:
    names = [*frame.columns[~frame.columns.duplicated(keep=False)], *frame.index.names]
    return [name for name in names if _PATIENT.fullmatch(str(name))]


def _names_group(name: Any) -> bool:
    return _GROUP.search(str(name)) is not None


def _is_unique(frame: Frame, name: Any) -> bool:
    values = frame.values(name)
    if values.dtype.kind in "iu" and not values.hasnans:
        numbers = values.to_numpy()
        if (numbers[1:] > numbers[:-1]).all():
            return True
    return bool(values.dropna().is_unique)


def _patient_column(frame: Frame) -> tuple[Any, str] | None:
    """The column, and a clause on what shows it."""
    repeating = [name for name in _named_patients(frame) if not _is_unique(frame, name)]
    for name in repeating:
        if not _is_category(frame.values(name)) and not _is_unique_in_site(frame, name):
            return name, ""
    named = _named_patients(frame)
    rows = np.arange(min(len(frame), _FIRST_ROWS + _RANDOM_ROWS))
    if len(frame) > _FIRST_ROWS + _RANDOM_ROWS:
        drawn = np.random.default_rng(0).integers(len(frame), size=_RANDOM_ROWS)
        rows = np.union1d(rows[:_FIRST_ROWS], drawn)
    sample = _Sample(frame, rows)
    for key in sample.candidates():
        if key in repeating:
            continue
        visits, baseline = sample.evidence(key)
        is_timed = visits is not None and bool(_TIME.search(str(visits)))
        # A unique id leaves little room for another: it would have to number the rows.
        if named and not (is_timed and baseline is not None):
            continue
        if not is_timed and sample.is_matched(key):
            continue
        if visits is not None:
            return key, f", each with one row for a value of {visits!r}"
        # A diagnosis with its score, or a practice with its deprivation, looks just the same.
        is_numbered = re.search(f"{_NUMBER}$", str(key), re.IGNORECASE)
        if baseline is not None and is_numbered and _is_small(frame.values(key)):
            return key, f", and {baseline!r} never changes within one"
    return None


def _is_category(values: pd.Series) -> bool:
    """As a flag of being a patient is, or a party's id."""
    levels = values.nunique()
    return bool(levels < _FEWEST_PATIENTS / 2 and len(values) > _CATEGORY_ROWS * levels)


def _is_unique_in_site(frame: Frame, name: Any) -> bool:
    """Whether each site numbers its own patients, as with CDISC's SUBJID."""
    if any(
        str(other).upper() == "USUBJID" and _is_unique(frame, other)
        for other in _named_patients(frame)
    ):
        return True
    sites = [
        site for site in frame.columns.drop_duplicates(keep=False) if _SITE.fullmatch(str(site))
    ]
    return any(
        pd.MultiIndex.from_arrays([frame.values(site), frame.values(name)]).is_unique
        for site in sites
    )


def _is_small(key: pd.Series) -> bool:
    """Whether the average row shares its value with few others."""
    sizes = key.value_counts().to_numpy(float)
    return bool((sizes**2).sum() <= _MOST_ROWS * sizes.sum())


class _Sample:
    """Some rows of every column, as codes that are equal where the values are."""

    def __init__(self, frame: Frame, rows: Ints) -> None:
        self.series: dict[Any, pd.Series] = {}
        self.codes: dict[Any, Ints] = {}
        for name, series in sampled_columns(frame, rows):
            try:
                self.codes[name] = pd.factorize(series)[0]
            except (TypeError, NotImplementedError):
                continue
            self.series[name] = series
        self.matrix = np.array(list(self.codes.values()), dtype=np.int16)

    def candidates(self) -> Iterator[Any]:
        """The columns of labels or whole numbers in which many values repeat."""
        for name, codes in self.codes.items():
            series = self.series[name]
            if codes.min() < 0 or series.dtype.kind in "mM":
                continue
            if _names_group(name) or _TIME.search(str(name)) or str(name).lower().startswith("age"):
                continue
            is_repeated = np.count_nonzero(np.bincount(codes) > 1) >= _FEWEST_PATIENTS
            if is_repeated and not (series.dtype.kind == "f" and (series % 1).any()):
                yield name

    def evidence(self, key: Any) -> tuple[Any, Any]:
        """A column that numbers the visits within `key`, and a baseline one; or None for each."""
        group = self.codes[key]
        order = np.argsort(group, kind="stable")
        pairs = np.flatnonzero(np.diff(group[order]) == 0)[:_PAIRS]
        equal = (self.matrix[:, order[pairs]] == self.matrix[:, order[pairs + 1]]).mean(axis=1)
        constant = [name for name, share in zip(self.codes, equal) if share == 1 and name != key]
        if any(_names_group(name) and self.codes[name].max() == group.max() for name in constant):
            return None, None
        changing = [name for name, share in zip(self.codes, equal) if share == 0]
        changing.sort(key=lambda name: not _TIME.search(str(name)))
        visits = next((name for name in changing if self._are_visits(name, group)), None)
        return visits, next((name for name in constant if self._is_baseline(name, key)), None)

    def _are_visits(self, name: Any, group: Ints) -> bool:
        """Whether no group has a value twice, though many would by coincidence."""
        codes = self.codes[name] + 1
        levels = int(codes.max())
        if _names_group(name):
            return False
        if not (_TIME.search(str(name)) or 2 < levels <= group.max()):
            return False
        expected = _pairs(group) * _pairs(codes) / (len(codes) * (len(codes) - 1) / 2)
        return expected >= _TELLING and pd.Index(group * (levels + 1) + codes).is_unique

    def _is_baseline(self, name: Any, key: Any) -> bool:
        """Whether it is a patient's own measurement: varied, and not computed from the key."""
        series = self.series[name]
        if series.dtype.kind not in "iufM":
            return False
        group = self.codes[key]
        first = np.unique(group, return_index=True)[1]
        levels = self.codes[name].max() + 1
        is_other_key = levels == len(first) and series.dtype.kind in "iu"
        if is_other_key or levels < _FEWEST_PATIENTS:
            return False
        if (self.codes[name] != self.codes[name][first][group]).any():
            return False
        if self.series[key].dtype.kind in "iuf":
            first = first[np.argsort(self.series[key].to_numpy(float)[first])]
        ranks = series.iloc[first].dropna().rank().to_numpy(float)
        return bool(np.corrcoef(ranks[1:], ranks[:-1])[0, 1] < 0.5)

    def is_matched(self, key: Any) -> bool:
        """Whether nearly every group has exactly one case, or one treated patient."""
        group = self.codes[key]
        is_set = np.bincount(group) > 1
        for codes in self.codes.values():
            if codes.min() == 0 and codes.max() == 1:
                for side in (0, 1):
                    if (np.bincount(group, codes == side)[is_set] == 1).mean() > 0.9:
                        return True
        return False


def _pairs(codes: Ints) -> float:
    """How many pairs of rows share a code."""
    sizes = np.bincount(codes).astype(float)
    return float((sizes * (sizes - 1) / 2).sum())
