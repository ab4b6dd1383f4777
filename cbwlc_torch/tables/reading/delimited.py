"""CSV, TSV, and columns separated by runs of spaces.

The standard library splits the fields, since it alone reports each record's line and does not
fill short rows in silence. Polars takes over from there.
"""

import csv
import itertools
import re
from collections import Counter, deque
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from cbwlc_torch.errors import CbwlcError, warn
from cbwlc_torch.tables.reading.format import Format
from cbwlc_torch.tables.reading.grid import SAMPLE_ROWS, Row, from_rows
from cbwlc_torch.tables.reading.records import warn_of_half_line
from cbwlc_torch.tables.table import MAX_COLUMNS, MAX_FIELD, Table, check_size

DELIMITERS = "\t;|,"
SAMPLE_CHARACTERS = 2**22
FULL_ROWS = 5
QUOTED = re.compile(r'"((?:[^"]|"")*+)"')
SPACED_FIELD = re.compile(r'"((?:[^"\\]|\\.|"")*+)"(?!\S)|(\S+)')


def _regularity(sample: list[str], delimiter: str) -> tuple[int, int]:
    """How many rows split into the commonest number of fields above one, and that number."""
    quoting: Any = csv.QUOTE_NONE if delimiter == "\t" else csv.QUOTE_MINIMAL
    try:
        rows = csv.reader(sample, delimiter=delimiter, skipinitialspace=True, quoting=quoting)
        widths = Counter(len(row) for row in rows if len(row) > 1)
    except csv.Error:
        return 0, 0
    return max(((count, width) for width, count in widths.items()), default=(0, 0))


def _split_at_spaces(line: str, quotes: bool = True) -> list[str]:
    if not quotes or '"' not in line:
        return line.split()
    fields = SPACED_FIELD.findall(line)
    return [bare or re.sub(r'\\(["\\])|"(")', r"\1\2", inner) for inner, bare in fields]


def _is_spaced(sample: list[str]) -> bool:
    """R leaves the row names out of its header, so that may be a field short."""
    lines = [line for line in sample if line.strip()]
    if len(lines) < 2 or any(mark in QUOTED.sub("", lines[0]) for mark in DELIMITERS):
        return False
    header, *widths = (len(_split_at_spaces(line)) for line in lines)
    usual, count = Counter(widths).most_common(1)[0]
    return header > 1 and usual - header in (0, 1) and count >= 0.9 * len(widths)


def _rows(
    source: str, lines: Iterator[str], delimiter: str, quotes: bool, start: int = 0
) -> Iterator[Row]:
    quoting: Any = csv.QUOTE_MINIMAL if quotes else csv.QUOTE_NONE
    reader = csv.reader(
        lines, delimiter=delimiter, skipinitialspace=True, strict=True, quoting=quoting
    )
    line, is_suspect = 1, False
    try:
        for cells in reader:
            if (more := reader.line_num - line) and not is_suspect:
                inner = sum(cell.count(delimiter) for cell in cells if "\n" in cell)
                if is_suspect := inner == more * (len(cells) - 1) > 0:
                    warn(
                        f"{source}, line {start + line}: quotes join {more + 1:,} lines that each "
                        "look like a row. If they are rows, set env.format.quotes to false."
                    )
            yield start + line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise CbwlcError(
            f"{source}, line {start + line}: {error}. Check the quotes there, or set "
            f"env.format.quotes to false; a field may hold up to {MAX_FIELD:,} characters."
        ) from error


def _tabbed_rows(source: str, lines: Iterator[str], tabs: int) -> Iterator[Row]:
    """Most writers of TSV quote nothing. So a line with all its `tabs` is a row, whatever quotes
    it holds, unless the next line is too short to be one."""
    numbered = itertools.pairwise(itertools.chain(lines, [""]))
    number = 0

    def counted() -> Iterator[str]:
        nonlocal number
        for line, _ in numbered:
            number += 1
            yield line

    for line, following in numbered:
        number += 1
        cells = line.rstrip("\n").split("\t")
        if '"' not in line:
            yield number, cells
            continue
        is_open = any(cell[:1] == '"' and cell.count('"') % 2 for cell in cells)
        if is_open and (len(cells) != tabs + 1 or (following and following.count("\t") < tabs)):
            yield next(_rows(source, itertools.chain([line], counted()), "\t", True, number - 1))
        else:
            wholly = map(QUOTED.fullmatch, cells)
            yield (
                number,
                [q[1].replace('""', '"') if q else c for q, c in zip(wholly, cells, strict=True)],
            )


def _checked(source: str, lines: Iterator[str], delimiter: str) -> Iterator[str]:
    """Refuses a line of too many fields before it is split."""
    for line in lines:
        if len(line) > MAX_COLUMNS:
            bare = QUOTED.sub("x", line)
            fields = (
                len(bare.split(None, 2 * MAX_COLUMNS))
                if delimiter == " "
                else bare.count(delimiter) + 1
            )
            check_size(source, 0, fields)
        yield line


def _without_half_line(
    source: str, lines: Iterator[str], delimiter: str, quotes: bool
) -> Iterator[str]:
    """A last line that has no end, and fewer fields than the rows before it, is being written."""
    before: deque[str] = deque(maxlen=FULL_ROWS)

    def fields(line: str) -> float:
        bare = QUOTED.sub("x", line) if quotes else line
        if quotes and f'{delimiter}"' in delimiter + bare:  # a quote that this line leaves open
            bare = (delimiter + bare).partition(f'{delimiter}"')[0]
            return bare.count(delimiter) + 0.5
        return len(bare.split()) if delimiter == " " else bare.count(delimiter) + 1

    for number, line in enumerate(lines, 1):
        if not line.endswith("\n") and line.strip() and number > 2:
            usual = set(map(fields, before))
            if len(usual) == 1 and fields(line) < (whole := usual.pop()) and not whole % 1:
                warn_of_half_line(source, number)
                return
        before.append(line)
        yield line


def read_delimited(source: str, lines: Iterator[str], format: Format) -> Table:
    csv.field_size_limit(max(MAX_FIELD, csv.field_size_limit()))
    sample, size = [], 0
    for line in lines:
        sample.append(line)
        if len(sample) == SAMPLE_ROWS or (size := size + len(line)) > SAMPLE_CHARACTERS:
            break
    delimiter, quotes = format.delimiter, format.quotes is not False
    if sample and (declared := re.fullmatch(r'"?sep=(.)"?\s*', sample[0])):
        delimiter, sample[0] = delimiter or declared[1], "\n"
    starts = [line[:MAX_FIELD] for line in sample]
    if delimiter is None and _is_spaced(starts):
        delimiter = " "
    if delimiter is None:
        scores = {option: _regularity(starts, option) for option in DELIMITERS}
        delimiter = max(scores, key=scores.__getitem__) if max(scores.values())[0] else ","
    if delimiter in '"\r\n':
        raise CbwlcError(f"{source}: {delimiter!r} cannot be a delimiter.")
    lines = _checked(source, itertools.chain(sample, lines), delimiter)
    lines = _without_half_line(source, lines, delimiter, quotes)
    rows: Iterator[Row]
    if delimiter == " ":
        rows = ((number, _split_at_spaces(line, quotes)) for number, line in enumerate(lines, 1))
    elif delimiter == "\t" and format.quotes is None:
        rows = _tabbed_rows(source, lines, _regularity(starts, "\t")[1] - 1)
    else:
        rows = _rows(source, lines, delimiter, quotes)
    return from_rows(source, rows, replace(format, delimiter=delimiter))
