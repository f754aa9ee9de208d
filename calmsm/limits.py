"""Sizes past which an input is refused before anything is allocated for it."""

from calmsm.errors import DataError, FormulaError

FORMULA_CHARACTERS = 10_000
NESTING = 50
OPERATIONS_IN_A_TERM = 200
DESIGN_COLUMNS = 2_000
DESIGN_CELLS = 1_000_000_000
FACTOR_LEVELS = 1_000
TREATMENT_LEVELS = 50
UNSTRUCTURED_TIMES = 200
IRREGULAR_PAIRS_A_ROW = 30
BOXES = 1_000
SPLIT_ROWS = 20_000_000
SPLIT_CELLS = 250_000_000
REPLICATES = 1_000_000
REPLICATE_CELLS = 150_000_000


class LimitError(FormulaError, DataError):
    """A formula and its data are too large together; either may be the one to mend."""


def check_size(what: str, columns: int, rows: int = 1) -> None:
    if columns > DESIGN_COLUMNS:
        raise LimitError(
            f"{what} would have {columns:,} columns; the limit is {DESIGN_COLUMNS:,}. "
            "Use fewer terms or interactions, or merge levels."
        )
    if columns * rows > DESIGN_CELLS:
        raise LimitError(
            f"{what} would have {rows:,} rows and {columns:,} columns; the limit is "
            f"{DESIGN_CELLS:,} cells. Use fewer terms or coarser visits."
        )
