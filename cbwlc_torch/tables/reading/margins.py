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
    r"(grand |sub)?totals?( général| general)?:?|sum(me|ma)?:?|gesamt(summe|ergebnis)?:?"
    r"|totaal|totale|итого:?|合計|合计|总计",
    re.IGNORECASE,
)
NUMBER = re.compile(r"[^\w]{0,3}\d[\d\s.,'%)]*(e[-+]?\d+)?\W{0,2}", re.IGNORECASE)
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
    """Words above the columns of numbers, and nothing that the other columns hold."""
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
        if not is_numeric and not re.fullmatch(r"\(.*\)|\[.*\]|\W+|[ymd/.-]+", cell.lower()):
            return False
        has_unit |= is_numeric
    return has_unit


def is_labelled_total(cells: Sequence[Any], above: Sequence[Sequence[Any]]) -> bool:
    """It starts with a word for a total, which no row above has, and goes on in numbers."""
    filled = [(index, text) for index, text in enumerate(_texts(cells)) if text]
    (index, label), rest = filled[0], filled[1:]
    return bool(
        TOTAL.fullmatch(label)
        and len(above) >= FEWEST_ROWS
        and label not in _texts([row[index] for row in above if index < len(row)])
        and all(NUMBER.fullmatch(text) or text.lower() in NO_NUMBER for _, text in rest)
    )


def ends_in_sums(table: Table, cells: Sequence[Any]) -> bool:
    """The last row has gaps, and every other cell of it is the sum of its column."""
    filled = [index for index, text in enumerate(_texts(cells)) if text]
    if len(filled) == len(table.columns) or table.rows <= FEWEST_ROWS:
        return False
    for index in filled:
        try:
            values = parse_numbers(table, table.columns[index])[0]
        except CbwlcError:
            return False
        is_telling = np.count_nonzero(np.nan_to_num(values[:-1])) >= FEWEST_ROWS
        with np.errstate(all="ignore"):
            if not (is_telling and np.isclose(values[-1], np.nansum(values[:-1]), rtol=1e-4)):
                return False
    return True
