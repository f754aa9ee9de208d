"""A report of facts, tables and notes, as text, HTML, LaTeX or CSV. Labels always stay text."""

import csv
import html
import io
import re
import textwrap
from collections.abc import Callable
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

_WIDTH = 88
_LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "*": "{*}",
}


class Summary:
    """A report that prints as text, and shows as HTML in Jupyter.

    Examples
    --------
    >>> import calmsm
    >>> data, weights, fit = calmsm.datasets.example()
    >>> print(fit.summary())
    Marginal structural model...
    """

    def __init__(
        self,
        title: str,
        facts: dict[str, str],
        tables: dict[str, pd.DataFrame],
        notes: list[str],
        headings: dict[str, str] | None = None,
    ) -> None:
        self._title, self._facts, self._tables, self._notes = title, facts, tables, notes
        self._printed = {name: t.rename(columns=headings or {}) for name, t in tables.items()}

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """The report's tables by heading, at full precision.

        Examples
        --------
        >>> import calmsm
        >>> data, weights, fit = calmsm.datasets.example()
        >>> list(fit.summary().tables)
        ['Coefficients']
        """
        return {heading: table.copy() for heading, table in self._tables.items()}

    def __repr__(self) -> str:
        lines = [self._title, "=" * len(self._title)]
        width = max(map(len, self._facts), default=0) + 2
        for name, value in self._facts.items():
            lines += _wrap(value, f"{name}:".ljust(width))
        for heading, table in self._printed.items():
            cells = _cells(table, _rounded)
            widths = [max(map(len, column)) for column in zip(*cells)]
            lines += ["", heading]
            for label, *values in cells:
                aligned = (value.rjust(size) for value, size in zip(values, widths[1:]))
                lines.append("  ".join([label.ljust(widths[0]), *aligned]).rstrip())
        lines += [""] * bool(self._notes)
        return "\n".join(lines + [line for note in self._notes for line in _wrap(note, "- ")])

    def _repr_html_(self) -> str:
        def cell(tag: str, text: str, side: str) -> str:
            return f'<{tag} style="text-align:{side}">{html.escape(text)}</{tag}>'

        # The classes keep MathJax from reading a label with dollar signs as mathematics.
        parts = ['<div class="calmsm tex2jax_ignore mathjax_ignore">']
        parts.append(f"<p><strong>{html.escape(self._title)}</strong></p><table>")
        for name, value in self._facts.items():
            parts.append(f"<tr>{cell('th', name, 'left')}{cell('td', value, 'left')}</tr>")
        for heading, table in self._printed.items():
            parts.append(f"</table><p><em>{html.escape(heading)}</em></p><table>")
            for number, (label, *values) in enumerate(_cells(table, _rounded)):
                row = "".join(cell("td" if number else "th", value, "right") for value in values)
                parts.append(f"<tr>{cell('th', label, 'left')}{row}</tr>")
        notes = "".join(f"<li>{html.escape(note)}</li>" for note in self._notes)
        return "\n".join([*parts, f"</table><ul>{notes}</ul></div>"])

    def to_html(self, path: str | PathLike[str] | None = None) -> str:
        """The report as an HTML fragment, also written to `path` if one is given.

        Examples
        --------
        >>> import calmsm
        >>> data, weights, fit = calmsm.datasets.example()
        >>> "<table>" in fit.summary().to_html()
        True
        """
        return _written(self._repr_html_(), path)

    def to_latex(self, path: str | PathLike[str] | None = None) -> str:
        r"""The report as LaTeX that needs no package, also written to `path` if one is given.

        Examples
        --------
        >>> import calmsm
        >>> data, weights, fit = calmsm.datasets.example()
        >>> r"\begin{tabular}" in fit.summary().to_latex()
        True
        """
        facts = [f"{_latex(name)}: {_latex(value)}" for name, value in self._facts.items()]
        blocks = [rf"\textbf{{{_latex(self._title)}}}", " \\\\\n".join(facts)]
        for heading, table in self._printed.items():
            head, *body = (" & ".join(map(_latex, row)) + r" \\" for row in _cells(table, _rounded))
            opening = rf"\begin{{tabular}}{{l{'r' * table.shape[1]}}}"
            rows = [opening, r"\hline", head, r"\hline", *body, r"\hline", r"\end{tabular}"]
            blocks += [rf"\emph{{{_latex(heading)}}}", "\n".join(rows)]
        blocks += map(_latex, self._notes)
        return _written("\n\n".join(rf"\noindent {block}" for block in blocks) + "\n", path)

    def to_csv(self, path: str | PathLike[str] | None = None) -> str:
        """The tables side by side as one CSV table at full precision, also written to `path`.

        A label that a spreadsheet would run as a formula gets a leading apostrophe.

        Examples
        --------
        >>> import calmsm
        >>> data, weights, fit = calmsm.datasets.example()
        >>> fit.summary().to_csv().splitlines()[0]
        'term,estimate,se,z,p,lower 95%,upper 95%'
        """
        tables = list(self._tables.values())
        if len(tables) > 1:
            named = (table.add_prefix(f"{heading}: ") for heading, table in self._tables.items())
            tables = [pd.concat(named, axis=1)]
        text = io.StringIO()
        head, *body = _cells(tables[0], lambda value, column: "" if pd.isna(value) else str(value))
        rows = [list(map(_inert, head)), *([_inert(label), *values] for label, *values in body)]
        csv.writer(text, lineterminator="\n").writerows(rows)
        return _written(text.getvalue(), path)

    # statsmodels' names for the same.
    as_text = __repr__
    as_html = to_html
    as_latex = to_latex
    as_csv = to_csv


def _cells(table: pd.DataFrame, show: Callable[[Any, str], str]) -> list[list[str]]:
    head = [str(table.index.name or ""), *map(str, table.columns)]
    return [head] + [
        [str(label), *(show(value, column) for value, column in zip(values, head[1:]))]
        for label, *values in table.itertuples(name=None)
    ]


def _rounded(value: Any, column: str) -> str:
    if pd.isna(value):
        return ""
    if isinstance(value, int | np.integer):
        return f"{value:,}"
    if column == "p":
        return "<0.001" if value < 0.001 else f"{value:.3f}"
    if column in ("z", "ESS"):
        return f"{value:,.{2 if column == 'z' else 1}f}"
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e9 else f"{value:#.4g}"


def _wrap(text: str, lead: str) -> list[str]:
    indent = " " * len(lead)
    return textwrap.wrap(
        text,
        _WIDTH,
        initial_indent=lead,
        subsequent_indent=indent,
        break_on_hyphens=False,
        break_long_words=False,
    )


def _latex(text: str) -> str:
    if re.fullmatch(r"-[\d.,]+", text):
        return f"$-${text[1:]}"
    return "".join(_LATEX.get(character, character) for character in " ".join(text.split()))


def _inert(label: str) -> str:
    is_number = re.fullmatch(r"-?[\d.]+", label)
    return f"'{label}" if label.lstrip().startswith(tuple("=+-@")) and not is_number else label


def _written(text: str, path: str | PathLike[str] | None) -> str:
    if path is not None:
        Path(path).write_text(text, encoding="utf-8")
    return text
