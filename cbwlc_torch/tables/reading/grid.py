"""From rows of text cells, as in a CSV file or a sheet, to a table."""

import itertools
import tempfile
from array import array
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import polars as pl

from cbwlc_torch.errors import CbwlcError, warn
from cbwlc_torch.tables.reading.format import Format
from cbwlc_torch.tables.table import Table, check_size, header_names

Row = tuple[int, list[str]]  # the line in the file, and the cells

SAMPLE_ROWS = 100
BATCH_CELLS = 20_000  # small enough to stay in cache and out of the collector's old generation
CELLS_IN_MEMORY = 10_000_000  # beyond this the text goes to disk, to be read a column at a time


def _filled(cells: list[str]) -> list[int]:
    return [index for index, cell in enumerate(cells) if cell.strip()]


def _header_index(sample: list[Row]) -> int:
    """The first row that fills most of the columns; what is above it is a title."""
    width = Counter(len(cells) for _, cells in sample[len(sample) // 2 :]).most_common(1)[0][0]
    used = len({index for _, cells in sample for index in _filled(cells) if index < width})
    for index, (_, cells) in enumerate(sample):
        filled = len(_filled(cells))
        is_comment = cells[0].startswith("# ") and len(cells) != width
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

    def add(self, rows: list[list[str]]) -> None:
        columns = zip(self.names, zip(*rows, strict=True), strict=True)
        self.batches.append(pl.DataFrame([pl.Series(n, cells, pl.String) for n, cells in columns]))
        self.cells += len(rows) * len(self.names)
        if self.cells > CELLS_IN_MEMORY:
            self._spill()

    def _spill(self) -> None:
        self.folder = self.folder or tempfile.TemporaryDirectory(prefix="cbwlc-")
        self.files.append(Path(self.folder.name) / f"{len(self.files)}.parquet")
        pl.concat(self.batches).write_parquet(self.files[-1], compression="lz4", statistics=False)
        self.batches, self.cells = [], 0

    def frame(self) -> pl.LazyFrame:
        if not self.files:
            return pl.concat(self.batches, rechunk=True).lazy()
        if self.batches:
            self._spill()
        return pl.scan_parquet(self.files, glob=False)


def from_rows(source: str, rows: Iterable[Row], format: Format, ragged: bool = False) -> Table:
    """Find the header, skip blank rows, and check that every row fits the header."""
    content: Iterator[Row] = (
        row for row in rows if row[1] and (row[1][0].strip() or "".join(row[1]).strip())
    )
    if format.header_line:
        content = itertools.dropwhile(lambda row: row[0] < (format.header_line or 0), content)
    sample = list(itertools.islice(content, SAMPLE_ROWS))
    start = 0 if format.header_line or not sample else _header_index(sample)
    if len(sample) < start + 2:
        raise CbwlcError(f"{source} is empty: it has no data rows.")
    header = sample[start][1]
    header = header[: max(_filled(cells)[-1] for _, cells in sample[start:]) + 1]
    store, lines, width = _Store(header_names(source, header)), array("q"), len(header)

    body, short = itertools.chain(sample[start + 1 :], content), []
    while batch := list(itertools.islice(body, max(64, BATCH_CELLS // width))):
        for line, cells in (row for row in batch if len(row[1]) != width):
            if any(cell.strip() for cell in cells[width:]):
                raise CbwlcError(
                    f"{source}, line {line}: {len(cells)} fields under a header of {width}. Quote "
                    "fields that hold the delimiter, or set env.format.delimiter or "
                    "env.format.header_line."
                )
            if len(cells) < width and not ragged:
                short.append(line)
            cells[:] = (cells + [""] * width)[:width]
        lines.extend(line for line, _ in batch)
        check_size(source, len(lines), width)
        store.add([cells for _, cells in batch])
    if short:
        warn(
            f"{source}: {len(short):,} rows have fewer fields than the header, first on line "
            f"{short[0]}. Their last cells are read as missing."
        )
    return Table(source, store.frame(), len(lines), format, np.asarray(lines), spill=store.folder)
