"""A report of facts, tables and notes, as text, HTML, LaTeX or CSV. Labels always stay text."""

import csv
import html
import io
import re
import textwrap
from collections.abc import Callable, Iterator
from os import PathLike
from pathlib import Path

import pandas as pd

from calmsm.display.numbers import bracketed_columns, printed_columns

_WIDTH = 88
# Spaces as wide as a digit and as a decimal point.
_BLANKS = "\u2007\u2008"
_PHANTOMS = str.maketrans({_BLANKS[0]: r"\phantom{0}", _BLANKS[1]: r"\phantom{.}"})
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
    >>> fit.summary().to_csv().splitlines()[0]
    'term,estimate,se,z,p,lower 95%,upper 95%'
    """

    def __init__(
        self,
        title: str,
        facts: dict[str, str],
        tables: dict[str, pd.DataFrame],
        notes: list[str],
        headings: dict[str, str] | None = None,
    ) -> None:
        self._title = title
        self._facts = facts
        self._tables = tables
        self._notes = notes
        self._printed = {name: t.rename(columns=headings or {}) for name, t in tables.items()}

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """The report's tables by heading, at full precision."""
        return {heading: table.copy() for heading, table in self._tables.items()}

    def _blocks(self, blank: str) -> Iterator[tuple[str, list[list[str]]]]:
        """Each table's heading and rows of text. A table with brackets is cut to the page."""
        for heading, table in self._printed.items():
            labels = [str(table.index.name or ""), *map(str, table.index)]
            if table.columns.nlevels == 1:
                named = zip(table.columns, printed_columns(table, blank))
                pages = [[[str(name), *cells] for name, cells in named]]
            else:
                columns = [[name, *c] for name, c in bracketed_columns(table, blank).items()]
                pages = _pages(columns, _WIDTH - max(map(len, labels)))
            for number, page in enumerate(pages):
                caption = f"{heading}, continued" if number else heading
                yield caption, list(map(list, zip(labels, *page)))

    def _edited(self, edit: Callable[[str], str]) -> "Summary":
        """With `edit` applied to the facts and the notes."""
        facts = {name: edit(value) for name, value in self._facts.items()}
        return Summary(self._title, facts, self._printed, list(map(edit, self._notes)))

    def _thinned(self, most: int) -> "Summary":
        """With evenly spread rows of each long table, and always its last two."""
        tables = dict(self._printed)
        notes = self._notes
        for heading, table in self._printed.items():
            if len(table) > most + 2:
                step = -(-len(table) // most)
                tables[heading] = pd.concat([table.iloc[:-2:step], table.iloc[-2:]])
                notes = [*self._notes, "Long tables show evenly spread rows only."]
        return Summary(self._title, self._facts, tables, notes)

    def __repr__(self) -> str:
        lines = [self._title, "=" * len(self._title)]
        width = max(map(len, self._facts), default=0) + 2
        for name, value in self._facts.items():
            lines += _wrap(value, f"{name}:".ljust(width))
        for heading, cells in self._blocks("  "):
            widths = [max(map(len, column)) for column in zip(*cells)]
            lines += ["", heading]
            for label, *values in cells:
                aligned = (value.rjust(size) for value, size in zip(values, widths[1:]))
                lines.append("  ".join([label.ljust(widths[0]), *aligned]).rstrip())
        if self._notes:
            lines.append("")
        return "\n".join(lines + [line for note in self._notes for line in _wrap(note, "- ")])

    def _repr_html_(self) -> str:
        def cell(tag: str, text: str, side: str) -> str:
            return f'<{tag} style="text-align:{side}">{html.escape(text)}</{tag}>'

        def row(cells: list[str], tag: str) -> str:
            values = "".join(cell(tag, value, "right") for value in cells[1:])
            return f"<tr>{cell('th', cells[0], 'left')}{values}</tr>"

        # The classes keep MathJax from reading a label with dollar signs as mathematics.
        classes = "calmsm tex2jax_ignore mathjax_ignore"
        parts = [f'<div class="{classes}" style="font-variant-numeric:tabular-nums">']
        if self._title:
            parts.append(f'<p class="title"><strong>{html.escape(self._title)}</strong></p>')
        if self._facts:
            facts = (cell("th", n, "left") + cell("td", v, "left") for n, v in self._facts.items())
            parts += ['<table class="facts">', *(f"<tr>{fact}</tr>" for fact in facts), "</table>"]
        for heading, (head, *body) in self._blocks(_BLANKS):
            parts.append(f'<p class="heading"><em>{html.escape(heading)}</em></p><table>')
            parts += [
                f"<thead>{row(head, 'th')}</thead>",
                *(row(r, "td") for r in body),
                "</table>",
            ]
        notes = "".join(f"<li>{html.escape(note)}</li>" for note in self._notes)
        parts.append(f"<ul>{notes}</ul></div>" if notes else "</div>")
        return "\n".join(parts)

    def to_html(self, path: str | PathLike[str] | None = None) -> str:
        """The report as an HTML fragment, also written to `path` if one is given."""
        return _written(self._repr_html_(), path)

    def to_latex(self, path: str | PathLike[str] | None = None) -> str:
        """The report as LaTeX that needs no package, also written to `path` if one is given."""
        facts = [f"{_latex(name)}: {_latex(value)}" for name, value in self._facts.items()]
        blocks = [rf"\textbf{{{_latex(self._title)}}}", " \\\\\n".join(facts)]
        for heading, (names, *cells) in self._blocks(_BLANKS):
            head = " & ".join(map(_latex, names)) + r" \\"
            body = [" & ".join([_latex(r[0]), *map(_latex_numbers, r[1:])]) + r" \\" for r in cells]
            opening = rf"\begin{{tabular}}{{l{'r' * (len(names) - 1)}}}"
            rows = [opening, r"\hline", head, r"\hline", *body, r"\hline", r"\end{tabular}"]
            blocks += [rf"\emph{{{_latex(heading)}}}", "\n".join(rows)]
        blocks += map(_latex, self._notes)
        return _written("\n\n".join(rf"\noindent {block}" for block in blocks) + "\n", path)

    def to_csv(self, path: str | PathLike[str] | None = None) -> str:
        """The tables side by side as one CSV table at full precision, also written to `path`.

        A label that a spreadsheet would run as a formula gets a leading apostrophe.
        """
        flat = {heading: _flat(table) for heading, table in self._tables.items()}
        tables = list(flat.values()) or [pd.DataFrame()]
        if len(tables) > 1:
            named = (table.add_prefix(f"{heading}: ") for heading, table in flat.items())
            tables = [pd.concat(named, axis=1)]
        text = io.StringIO()
        rows = [[_inert(str(name)) for name in (tables[0].index.name or "", *tables[0].columns)]]
        for label, *values in tables[0].itertuples(name=None):
            rows.append([_inert(str(label)), *("" if pd.isna(v) else str(v) for v in values)])
        csv.writer(text, lineterminator="\n").writerows(rows)
        return _written(text.getvalue(), path)

    # statsmodels' names for the same.
    as_text = __repr__
    as_html = to_html
    as_latex = to_latex
    as_csv = to_csv


def _flat(table: pd.DataFrame) -> pd.DataFrame:
    """With one level of column names."""
    if table.columns.nlevels == 1:
        return table
    return table.set_axis([": ".join(pair) for pair in table.columns], axis=1)


def _pages(columns: list[list[str]], room: int) -> list[list[list[str]]]:
    """The columns in runs that each fit in `room` characters."""
    pages: list[list[list[str]]] = []
    left = 0
    for column in columns:
        width = max(map(len, column)) + 2
        if width > left:
            pages.append([])
            left = room
        pages[-1].append(column)
        left -= width
    return pages


def _wrap(text: str, lead: str) -> list[str]:
    """Lines that hang from `lead`."""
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
    """Any text, escaped."""
    if re.fullmatch(r"-[\d.,]+", text):
        return f"$-${text[1:]}"
    return "".join(_LATEX.get(character, character) for character in " ".join(text.split()))


def _latex_numbers(text: str) -> str:
    """Padded numbers, with true minus signs and the points in line."""
    signed = re.sub(r"(?<!e)-", "$-$", text.replace("<", _LATEX["<"]))
    return signed.translate(_PHANTOMS)


def _inert(label: str) -> str:
    """A label that a spreadsheet will not run as a formula."""
    is_number = re.fullmatch(r"-?[\d.]+", label)
    return f"'{label}" if label.lstrip().startswith(tuple("=+-@")) and not is_number else label


def _written(text: str, path: str | PathLike[str] | None) -> str:
    if path is not None:
        Path(path).write_text(text, encoding="utf-8")
    return text
