"""Taking the patients' ids out of warnings and notes, for a report that others will read."""

import re
from collections.abc import Callable

from calmsm.analysis.study import Study
from calmsm.analysis.trial.study import TrialStudy
from calmsm.panel.table import Table


def _tables(study: Study) -> list[Table]:
    if isinstance(study, TrialStudy):
        return [study.trial.cohort.table, study.trial.cohort.cohort.padding]
    return [study.table, *([study.analysis.cohort.padding] if study.analysis else [])]


def id_remover(study: Study) -> Callable[[str], str]:
    """Messages list patients in brackets after a count: "9 rows of 2 patients (id 4, 17)"."""
    tables = _tables(study)
    names = "|".join(re.escape(str(name)) for name in (tables[0].id, "index"))
    labels = [t.ids for t in tables] + [tables[0].frame.index]
    # If an id may hold a bracket, only the last bracket is sure to be past the list.
    is_unclear = any(")" in str(x) for ids in labels if ids.dtype.kind not in "iufMm" for x in ids)
    listed = ".*" if is_unclear else "[^)]*"
    pattern = re.compile(rf"(\d(?: rows?| patients?)?) \((?:{names}) {listed}\)", re.DOTALL)
    return lambda text: pattern.sub(r"\1", text)
