"""Reading back what reports and summaries print."""

import html
import re


def written(result, folder, **options):
    return result.report(folder / "report.html", **options).read_text(encoding="utf-8")


def section(page, heading):
    return html.unescape(re.search(f"<h2>{heading}</h2>(.*?)</section>", page, re.DOTALL)[1])


def rows(page, heading):
    found = re.findall("<tr>(.*?)</tr>", section(page, heading))
    cells = [re.findall("<t[dh][^>]*>(.*?)</t[dh]>", row) for row in found]
    return {label: [value.replace(",", "") for value in values] for label, *values in cells}


def words(summary):
    return " ".join(str(summary).split())


def printed_row(summary, label):
    """The cells of the first line of the printed text that begins with this label."""
    line = re.search(rf"^ *{re.escape(label)}  +(.*)", str(summary), re.MULTILINE)
    return line[1].replace(",", "").split()


def assert_printed(cells, values):
    """Each cell is its value, rounded to as many decimals as the cell shows."""
    for cell, value in zip(cells, values, strict=True):
        decimals = len(cell.strip().partition(".")[2])
        assert abs(float(cell) - value) <= 0.501 * 10.0**-decimals, (cells, values)
