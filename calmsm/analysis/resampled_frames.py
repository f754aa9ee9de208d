"""The frames that a resample gives to a user's function: the data, and any further tables."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from calmsm.arrays import Ints
from calmsm.errors import CalmsmError, DataError
from calmsm.messages import counted, listing
from calmsm.panel.frame import as_frame, collect, get_series
from calmsm.panel.repeats import warn_if_long
from calmsm.panel.table import Table, sort_rows
from calmsm.panel.variation import is_constant_within

# Added to a numbered label to make another.
_OFFSET = 10**14


@dataclass(frozen=True, eq=False)
class PatientRows:
    """`rows` lists the places in `data` of the first patient's rows, then the second's, ..."""

    data: Any
    id: Any
    rows: Ints
    sizes: Ints

    def whole(self) -> Any:
        """A copy of the patients' rows as they came, as the function may change its argument."""
        rows = np.sort(self.rows)
        if isinstance(self.data, pd.DataFrame):
            return self.data.copy() if len(rows) == len(self.data) else self.data.take(rows)
        return collect(self.data)[rows].to_native()

    def drawn(self, patients: Ints) -> Any:
        """The rows of these patients in turn, under ids from 1."""
        sizes = self.sizes[patients]
        shift = np.cumsum(self.sizes)[patients] - np.cumsum(sizes)
        rows = self.rows[np.arange(sizes.sum()) + np.repeat(shift, sizes)]
        ids = np.repeat(np.arange(1, len(patients) + 1), sizes)
        if isinstance(self.data, pd.DataFrame):
            return self._relabelled(self.data.take(rows), ids)
        import narwhals as nw

        frame = collect(self.data)[rows]
        if self.id is not None:
            frame = frame.with_columns(nw.new_series(self.id, ids, backend=frame.implementation))
        return frame.to_native()

    def may_identify(self, name: Any) -> bool:
        """Whether the column is absent, or has labels that each belong to one patient."""
        frame = as_frame(self.data)
        if list(frame.columns).count(name) != 1:
            return name not in frame.columns
        labels = pd.Series(get_series(frame, name).to_numpy()[self.rows])
        kind = pd.api.types.infer_dtype(labels)
        is_whole = kind == "integer" or (kind == "floating" and not (labels % 1).any())
        if labels.hasnans or not (is_whole or kind == "string"):
            return False
        patient = np.repeat(np.arange(len(self.sizes)), self.sizes)
        return is_constant_within(patient * 1.0, pd.factorize(labels)[0])

    def _relabelled(self, frame: pd.DataFrame, ids: Ints) -> pd.DataFrame:
        """With the new ids, whether they are a column or a level of the index."""
        if self.id is not None and self.id in frame.columns:
            frame[self.id] = ids
        names = frame.index.names
        if all(name is None for name in names):
            return frame.reset_index(drop=True)
        levels = [
            pd.Index(ids, name=name)
            if name is not None and name == self.id
            else frame.index.get_level_values(place)
            for place, name in enumerate(names)
        ]
        return frame.set_index(levels)


@dataclass(frozen=True, eq=False)
class Patients:
    """The data and the further `tables`, all by the data's patients. `notes` are for a summary."""

    main: PatientRows
    tables: dict[str, PatientRows]
    notes: list[str]

    def __len__(self) -> int:
        return len(self.main.sizes)

    @classmethod
    def of(cls, data: Any, id: Any, tables: Any = None) -> "Patients":
        """From the arguments of bootstrap."""
        data = _eager(data)
        table = sort_rows(data, id)
        warn_if_long(table, "pass id={} so that whole patients are resampled")
        if len(table.ids) < 2:
            raise DataError(f"The bootstrap needs 2 or more patients; got {len(table.ids)}.")
        main = PatientRows(data, id, table.source, np.bincount(table.patient))
        patients = cls(main, {}, [])
        for name, frame in _named_tables(tables, id).items():
            patients = patients._with_table(name, frame, table)
        return patients

    def _with_table(self, name: str, frame: Any, main: Table) -> "Patients":
        """Rows of other patients than the data's are in no resample, so the estimate lacks them."""
        try:
            frame = _eager(frame)
            own = sort_rows(frame, main.id)
        except CalmsmError as error:
            raise type(error)(f"In tables[{name!r}]: {error}") from None
        patient = main.ids.get_indexer(own.ids)[own.patient]
        is_known = patient >= 0
        if not is_known.any():
            raise DataError(
                f"tables[{name!r}] has none of the data's patients: its column {main.id!r} holds "
                f"{listing(own.ids.tolist(), 3)}, but the data's holds "
                f"{listing(main.ids.tolist(), 3)}. Give both the same labels, of the same type."
            )
        notes = list(self.notes)
        if strangers := int(np.count_nonzero(~is_known)):
            rows = counted(strangers, "row")
            notes.append(f"Left out of {name!r}: {rows} of patients who are not in the data.")
        patient = patient[is_known]
        order = own.source[is_known][np.argsort(patient, kind="stable")]
        added = PatientRows(frame, main.id, order, np.bincount(patient, minlength=len(self)))
        return replace(self, tables={**self.tables, name: added}, notes=notes)

    def frames(self, patients: Ints | None = None) -> tuple[Any, dict[str, Any]]:
        """The data and the tables: as they came, or of these patients under fresh ids."""
        parts = [self.main, *self.tables.values()]
        data, *tables = (
            each.whole() if patients is None else each.drawn(patients) for each in parts
        )
        return data, dict(zip(self.tables, tables))

    def other_identifiers(self) -> list[Any]:
        """The columns besides the id that several frames share, and no two patients do."""
        if not self.tables:
            return []
        parts = [self.main, *self.tables.values()]
        names = Counter(name for part in parts for name in set(as_frame(part.data).columns))
        shared = [name for name, count in names.items() if count > 1 and name != self.main.id]
        return [name for name in shared if all(part.may_identify(name) for part in parts)]

    def with_copies(self, renamed: Any = None) -> tuple[Any, dict[str, Any]]:
        """Everyone, and half of them again: with new values in the column `renamed`, if any."""
        patients = np.append(np.arange(len(self)), np.arange(0, len(self), 2))
        parts = [self.main, *self.tables.values()]
        data, *tables = (
            _with_new_labels(each.drawn(patients), renamed, len(each.rows)) for each in parts
        )
        return data, dict(zip(self.tables, tables))


def _with_new_labels(data: Any, name: Any, kept: int) -> Any:
    """The column's labels become others, of the same type, after the first `kept` rows."""
    frame = as_frame(data)
    if name is None or name not in frame.columns:
        return data
    labels = get_series(frame, name).to_numpy()
    if labels.dtype.kind == "O":
        copies = [f"{each}~" if isinstance(each, str) else each + _OFFSET for each in labels[kept:]]
        labels = np.append(labels[:kept], np.array(copies, dtype=object))
    else:
        labels = labels + _OFFSET * (np.arange(len(labels)) >= kept)
    if isinstance(data, pd.DataFrame):
        data[name] = labels
        return data
    import narwhals as nw

    eager = collect(data)
    column = nw.new_series(name, labels.tolist(), backend=eager.implementation)
    return eager.with_columns(column).to_native()


def _eager(data: Any) -> Any:
    if isinstance(data, Mapping):
        return pd.DataFrame(data)
    if isinstance(data, pd.DataFrame):
        return data
    eager = collect(data)
    return eager if isinstance(eager, pd.DataFrame) else eager.to_native()


def _named_tables(tables: Any, id: Any) -> Mapping[str, Any]:
    if tables is None:
        return {}
    if not (isinstance(tables, Mapping) and all(isinstance(name, str) for name in tables)):
        raise CalmsmError(
            "tables must name each table by the function's argument for it, as in "
            f"{{'labs': labs}}; got a {type(tables).__name__}."
        )
    if tables and id is None:
        raise CalmsmError("tables needs id: name the patient column that they share with data.")
    return tables
