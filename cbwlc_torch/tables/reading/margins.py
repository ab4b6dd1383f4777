"""Rows that are no data: comments above the header, units under it, and totals at the foot."""

import itertools
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from cbwlc_torch.errors import CbwlcError
from cbwlc_torch.tables.numbers import NO_NUMBER, TRUTHS, parse_numbers
from cbwlc_torch.tables.table import Table

TOTAL = re.compile(
    r"((grand "
    r"|sub)?totals?|sum(me|ma)?|gesamt\w*|totaal|totale|average|mean|count|итого|合計|合计|总计)"
    r"(\W.*)?",
    re.IGNORECASE,
)
MOST_FOOTERS = 3
NUMBER = re.compile(r"[^\w]{0,3}\d[\d\s.,'%)]*(e[-+]?\d+)?\W{0,2}", re.IGNORECASE)
BRACKETED = r"\(.*\)|\[.*\]|\W+|[ymd/.-]+"
UNIT = (
    r"[kmcµμn]?(g|m|l|s|w|wh|b)[²³23]?|[gt]b|sec\w*|min\w*|h|hrs?|hours?|d|days?|w(ee)?ks?|months?"
    r"|y|yrs?|years?|lbs?|oz|ft|in|mi|mph|t|°?[cfk]|deg\w*|mmhg|bpm|[km]?mol|ppm|pcs|units?|count|n"
    r"|pct|percent|share|ratio|points?|pts|score|tokens?|usd|eur|gbp|chf|jpy|cents?|dollars?|euros?"
    r"|thousands?|millions?|per|of|number|[^\w\s/]+"
)
UNITS = re.compile(rf"{BRACKETED}|({UNIT})([ /]+({UNIT}|\w+))*")
FEWEST_ROWS = 3


def _is_header(line: str, below: str) -> bool:
    """Whether a line that starts with # names the columns, as `#id,age` and NumPy's `# x,y` do."""
    marks = "".join(mark for mark in ",;|\t" if mark in below) or r"\s"
    names, cells = (re.split(f"[{marks}]", text.strip("# \n")) for text in (line, below))
    has_numbers = any(NUMBER.fullmatch(cell.strip(' "')) for cell in cells)
    is_table = len(names) == len(cells) and not below.lstrip().startswith(("{", "["))
    return is_table and (has_numbers or not line[1:2].isspace())


def without_comments(lines: Iterator[str]) -> Iterator[str]:
    """Leading comments become blank lines, so that the others keep their numbers."""
    top: list[str] = []
    for line in lines:
        if line.strip() and not line.startswith("#"):
            break
        top.append(line)
    else:
        return iter(top)
    comments = [index for index, text in enumerate(top) if text.strip()]
    # If every line of a table starts with #, as colours may, the first is its header.
    if comments and len(comments) > 1 and all(_is_header(top[i], line) for i in comments):
        return itertools.chain(top, [line], lines)
    kept = comments[-1] if comments and _is_header(top[comments[-1]], line) else len(top)
    return itertools.chain(["\n"] * kept, top[kept:], [line], lines)


def _texts(cells: Sequence[Any]) -> list[str]:
    return [str(cell).strip() for cell in cells]


def is_units(cells: Sequence[Any], below: Sequence[Sequence[Any]]) -> bool:
    """Units above the columns of numbers, and nothing that the other columns hold."""
    if len(below) < FEWEST_ROWS:
        return False
    if all(not text.strip("-") for text in _texts(cells)):  # a ruler, or "no unit" throughout
        return not any(text and not text.strip("-") for row in below for text in _texts(row))
    has_unit = False
    for index, cell in enumerate(_texts(cells)):
        if cell.lower() in NO_NUMBER:
            continue
        column = [
            text for text in _texts([row[index] for row in below if index < len(row)]) if text
        ]
        if NUMBER.fullmatch(cell) or cell in column or cell.lower() in (*TRUTHS, "inf", "-inf"):
            return False
        is_numeric = bool(column) and sum(map(bool, map(NUMBER.fullmatch, column))) > 0.9 * len(
            column
        )
        if not re.fullmatch(UNITS if is_numeric else BRACKETED, cell.lower()):
            return False
        has_unit |= is_numeric
    return has_unit


def _sums_up(table: Table, name: str, row: int, or_means: bool) -> bool:
    """Whether the column's cell in `row` is the sum of those above, as far as its digits show."""
    try:
        values = parse_numbers(table, name)[0][: row + 1]
    except CbwlcError:
        return False
    if np.count_nonzero(np.nan_to_num(values[:-1])) < 2:
        return False
    # A sheet sums the exact values and shows them rounded. Whole numbers are taken as exact.
    digits = next((d for d in range(7) if np.nanmax(abs(values - values.round(d))) < 1e-9), 7)
    step = 10.0**-digits if digits else 0.0
    is_sum = np.isclose(values[-1], np.nansum(values[:-1]), 1e-4, step * len(values) ** 0.5)
    is_mean = digits and np.isclose(values[-1], np.nanmean(values[:-1]), 1e-9, step / 2)
    return bool(is_sum or (or_means and is_mean))


def footers(table: Table, last: Sequence[Sequence[Any]]) -> int:
    """How many of the `last` rows sum up the others.

    Under words for totals, one sum or mean among the first's numbers shows that. Without such a
    word the last row must have gaps, and every other cell of it must be a sum.
    """
    for count, cells in enumerate(reversed(last[-MOST_FOOTERS:]), 1):
        pairs = zip(table.columns, _texts(cells), strict=False)
        filled = {name: text for name, text in pairs if text.lower() not in NO_NUMBER}
        words = [text for text in filled.values() if not NUMBER.fullmatch(text)]
        is_labelled = len(words) == 1 and bool(TOTAL.fullmatch(words[0]))
        has_gaps = count == 1 and not words and 0 < len(filled) < len(table.columns)
        if table.rows - count < FEWEST_ROWS or not (is_labelled or has_gaps):
            break
        numbers = [name for name, text in filled.items() if text not in words]
        with np.errstate(all="ignore"):
            sums = (_sums_up(table, name, table.rows - count, is_labelled) for name in numbers)
            if any(sums) if is_labelled else all(sums):
                return count
    return 0
