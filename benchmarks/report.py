"""Printing a benchmark's table, and saving it where the manual reads it."""

import csv
from pathlib import Path

RESULTS = Path(__file__).parent / "results"


def publish(name: str, header: list[str], rows: list[list[str]], save: bool = True) -> None:
    widths = [max(map(len, column)) for column in zip(header, *rows)]
    for row in (header, *rows):
        print("  ".join(cell.ljust(width) for cell, width in zip(row, widths)).rstrip())
    if save:
        RESULTS.mkdir(exist_ok=True)
        with open(RESULTS / f"{name}.csv", "w", newline="", encoding="utf-8") as file:
            csv.writer(file, lineterminator="\n").writerows([header, *rows])
