"""From rows of cells, as in a CSV file or a sheet, to a table."""

import itertools
import tempfile
from array import array
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from cbwlc_torch.errors import CbwlcError, warn
from cbwlc_torch.tables.cells import column_of, joined
from cbwlc_torch.tables.reading import margins
from cbwlc_torch.tables.reading.format import Format
from cbwlc_torch.tables.table import NoRows, Table, check_size, header_names

Row = tuple[int, list[Any]]  # the line in the file, and the cells; an empty one is ""

FENCE = "```"  # ends a table that was copied from Markdown; its start passes for a title
SAMPLE_ROWS = 100
BATCH_CELLS = 20_000  # small enough to stay in cache and out of the collector's old generation
CELLS_IN_MEMORY = 10_000_000  # beyond this the text goes to disk, to be read a column at a time


def _filled(cells: list[Any]) -> list[int]:
    return [index for index, cell in enumerate(cells) if str(cell).strip()]


def _header_index(sample: list[Row]) -> int:
    """The first row that fills most of the columns; what is above it is a title."""
    width = Counter(len(cells) for _, cells in sample[len(sample) // 2 :]).most_common(1)[0][0]
    used = len({index for _, cells in sample for index in _filled(cells) if index < width})
    for index, (_, cells) in enumerate(sample):
        filled = len(_filled(cells))
        is_comment = str(cells[0]).startswith("# ") and len(cells) != width
        if not is_comment and (
            filled == used or (filled > max(1, used / 2) and len(cells) >= used - 1)
        ):
            return index
    return 0


class _Store:
    """Gathers batches of text columns, in memory at first and then on disk."""

    def __init__(self, names: list[str]) -> None:
        self.names = names
        self.batches: list[pl.DataFrame] = []
        self.folder: tempfile.TemporaryDirectory[str] | None = None
        self.files: list[Path] = []
        self.cells = 0

    def add(self, rows: list[list[Any]]) -> None:
        columns = zip(self.names, zip(*rows, strict=True), strict=True)
        self.batches.append(pl.DataFrame([pl.Series(n, cells, pl.String) for n, cells in columns]))
        self.cells += len(rows) * len(self.names)
        if self.cells > CELLS_IN_MEMORY:
            self._spill()

    def _spill(self) -> None:
        self.folder = self.folder or tempfile.TemporaryDirectory(
            prefix="cbwlc-", ignore_cleanup_errors=True
        )
        self.files.append(Path(self.folder.name) / f"{len(self.files)}.parquet")
        pl.concat(self.batches).write_parquet(self.files[-1], compression="lz4", statistics=False)
        self.batches, self.cells = [], 0

    def frame(self) -> pl.LazyFrame:
        if not self.files:
            return pl.concat(self.batches, rechunk=True).lazy()
        if self.batches:
            self._spill()
        return pl.scan_parquet(self.files, glob=False)


class _TypedStore(_Store):
    """For a workbook, which is small enough to stay in memory."""

    def add(self, rows: list[list[Any]]) -> None:
        columns = zip(self.names, zip(*rows, strict=True), strict=True)
        cells = [column_of(n, [None if c == "" else c for c in column]) for n, column in columns]
        self.batches.append(pl.DataFrame(cells))

    def frame(self) -> pl.LazyFrame:
        columns = [joined(n, [batch.get_column(n) for batch in self.batches]) for n in self.names]
        return pl.DataFrame(columns).lazy()


def _header(sample: list[Row], format: Format) -> list[str]:
    header, body = [str(cell) for cell in sample[0][1]], [cells for _, cells in sample[1:]]
    is_one_short = all(len(cells) == len(header) + 1 and cells[-1] for cells in body)
    if format.delimiter in (" ", "\t") and is_one_short and len({c[0] for c in body}) == len(body):
        header.insert(0, "")  # R gives its row names no title
    return header[: max(_filled(cells)[-1] for cells in (header, *body)) + 1]


def from_rows(source: str, rows: Iterable[Row], format: Format, typed: bool = False) -> Table:
    """Find the header, skip what is no data, and check that every row fits the header."""
    content: Iterator[Row] = (r for r in rows if r[1] and (str(r[1][0]).strip() or _filled(r[1])))
    if format.header_line:
        content = itertools.dropwhile(lambda row: row[0] < (format.header_line or 0), content)
    sample = list(itertools.islice(content, SAMPLE_ROWS))
    sample = sample[0 if format.header_line or not sample else _header_index(sample) :]
    if len(sample) < 2:
        raise NoRows(f"{source} is empty: it has no data rows.")
    names, first = header_names(source, _header(sample, format)), sample[1:]
    if margins.is_units(first[0][1], [cells for _, cells in first[1:]]):
        warn(f"{source}, line {first.pop(0)[0]}: a row of units is skipped.")
    store, lines, width = (_TypedStore if typed else _Store)(names), array("q"), len(names)

    body = (row for row in itertools.chain(first, content) if width == 1 or row[1] != [FENCE])
    short: list[int] = []
    last: list[Row] = []
    while batch := list(itertools.islice(body, max(64, BATCH_CELLS // width))):
        for line, cells in (row for row in batch if len(row[1]) != width):
            # Among spaces an empty cell leaves no trace, so the cells after it would shift.
            if _filled(cells[width:]) or format.delimiter == " ":
                raise CbwlcError(
                    f"{source}, line {line}: {len(cells)} fields under a header of {width}. Quote "
                    "fields that hold the delimiter, or set env.format.delimiter or "
                    "env.format.header_line."
                )
            if len(cells) < width and not typed:
                short.append(line)
            cells[:] = (cells + [""] * width)[:width]
        lines.extend(line for line, _ in batch)
        check_size(source, len(lines), width)
        store.add([cells for _, cells in batch])
        last = (last + batch)[-margins.MOST_FOOTERS :]
    if short:
        warn(
            f"{source}: {len(short):,} rows have fewer fields than the header, first on line "
            f"{short[0]}. Their last cells are read as missing."
        )
    table = Table(source, store.frame(), len(lines), format, np.asarray(lines), spill=store.folder)
    if count := margins.footers(table, [cells for _, cells in last]):
        what = "a row of totals is" if count == 1 else f"{count} rows of totals are"
        warn(f"{source}, line {last[-count][0]}: {what} skipped.")
        return replace(table, frame=table.frame.head(table.rows - count), rows=table.rows - count)
    return table
