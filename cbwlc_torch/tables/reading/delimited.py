"""CSV and TSV.

The standard library splits the fields, since it alone reports each record's line and does not
fill short rows in silence. Polars takes over from there.
"""

import csv
import itertools
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

from cbwlc_torch.errors import CbwlcError
from cbwlc_torch.tables.reading.format import Format
from cbwlc_torch.tables.reading.grid import SAMPLE_ROWS, Row, from_rows
from cbwlc_torch.tables.table import MAX_FIELD, Table

DELIMITERS = "\t;|,"


def _regularity(sample: list[str], delimiter: str) -> tuple[int, int]:
    """How many rows split into the commonest number of fields above one, and that number."""
    try:
        rows = csv.reader(sample, delimiter=delimiter, skipinitialspace=True)
        widths = Counter(len(row) for row in rows if len(row) > 1)
    except csv.Error:
        return 0, 0
    return max(((count, width) for width, count in widths.items()), default=(0, 0))


def _rows(source: str, lines: Iterator[str], delimiter: str) -> Iterator[Row]:
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != " ", strict=True)
    line = 1
    try:
        for cells in reader:
            yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise CbwlcError(
            f"{source}, line {line}: {error}. Check the quotes there; a field may hold up to "
            f"{MAX_FIELD:,} characters."
        ) from error


def read_delimited(source: str, lines: Iterator[str], format: Format) -> Table:
    csv.field_size_limit(max(MAX_FIELD, csv.field_size_limit()))
    sample = list(itertools.islice(lines, SAMPLE_ROWS))
    delimiter = format.delimiter
    if sample and (declared := re.fullmatch(r'"?sep=(.)"?\s*', sample[0])):
        delimiter, sample[0] = delimiter or declared[1], "\n"
    if delimiter is None:
        scores = {option: _regularity(sample, option) for option in DELIMITERS}
        delimiter = max(scores, key=scores.__getitem__) if max(scores.values())[0] else ","
    rows = _rows(source, itertools.chain(sample, lines), delimiter)
    return from_rows(source, rows, replace(format, delimiter=delimiter))
