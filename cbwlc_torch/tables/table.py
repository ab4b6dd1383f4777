"""A table as read, which hands out one column at a time and knows where each cell came from."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import polars as pl

from cbwlc_torch.core.names import arm_name, fold
from cbwlc_torch.errors import CbwlcError, unknown
from cbwlc_torch.tables.cells import MIXED, NUMBER, as_text, usable
from cbwlc_torch.tables.reading.format import Format

MAX_ROWS = 200_000_000
MAX_COLUMNS = 20_000
MAX_FIELD = 1_000_000
GUARDED = r"^'([=+\-@\t\r\n])"  # how a CSV file keeps text from being taken for a formula
MOST_CELLS_AT_ONCE = 10**7
UNNAMED = re.compile(r"unnamed(: \d+|_\d+)?|__index_level_\d+__", re.IGNORECASE)
POLARS_ERRORS = (pl.exceptions.PolarsError, pl.exceptions.PanicException)


class NoRows(CbwlcError):
    """A file has no data rows. Among the parts of a table, that is no mistake."""


def loose(name: str) -> str:
    """A column's name for matching: folded, and with underscores as spaces."""
    return fold(name.replace("_", " "))


def check_size(source: str, rows: int, columns: int) -> None:
    for count, most, what in ((rows, MAX_ROWS, "rows"), (columns, MAX_COLUMNS, "columns")):
        if count > most:
            raise CbwlcError(f"{source} has {count:,} {what}; the limit is {most:,}.")


@dataclass
class Table:
    """Cells from text files stay text until a column's role says how to read them."""

    source: str
    frame: pl.LazyFrame
    rows: int
    format: Format = field(default_factory=Format)
    lines: np.ndarray | None = None  # each row's line in the file
    types: dict[str, str] = field(default_factory=dict)  # column types that the format fixes
    arm_table: "Table | None" = None  # the arms' features, where a log carries them
    recodes: dict[str, dict[str, str | None]] = field(default_factory=dict)
    file_rows: np.ndarray | None = None  # where each row stood, if some were left out
    spill: Any = None  # keeps a large file's temporary copy alive
    lazy: dict[str, Any] = field(default_factory=dict)  # columns that are loaded as needed
    parts: Sequence[tuple[str, int]] = ()  # the files that it was joined from, and their rows
    index_columns: Sequence[str] = ()  # those that were a pandas frame's index

    def __post_init__(self) -> None:
        self.columns = self.frame.collect_schema().names()
        self._known = set(self.columns)
        self.inferred: dict[str, str] = {}  # the types that have been judged from the cells
        check_size(self.source, self.rows, len(self.columns))
        if not self.rows or not self.columns:
            raise NoRows(f"{self.source} is empty: it has no data rows.")

    @property
    def named_columns(self) -> list[str]:
        """All but a frame's index, and an index column that was saved without a name."""
        return [n for n in self.columns if not (UNNAMED.fullmatch(n) or n in self.index_columns)]

    def find(self, name: object) -> str | None:
        """The column of this name, exactly or else in other case or spacing."""
        text = arm_name(name)
        if text in self._known:
            return text
        alike = [column for column in self.columns if loose(column) == loose(text)]
        return alike[0] if len(alike) == 1 else None

    def resolve(self, name: object, key: str) -> str:
        if (column := self.find(name)) is None:
            raise unknown("column", name, self.columns, f"{self.source}, {key}")
        return column

    def recode(self, recodes: Mapping[Any, Any]) -> None:
        """Replace values as `{column: {old: new}}` whenever the column is read."""
        self.inferred.clear()
        for name, changes in recodes.items():
            if not isinstance(changes, Mapping):
                raise CbwlcError(f"env.recode.{name} must look like {{old value: new value}}.")
            self.recodes[self.resolve(name, "env.recode")] = {
                fold(arm_name(old)): None if new is None else arm_name(new)
                for old, new in changes.items()
            }

    @property
    def is_text(self) -> bool:
        """Whether the cells came without types. Only then is a type ever guessed."""
        return self.format.kind == "csv"

    def stored(self, name: str, rows: int | None = None) -> pl.Series:
        """The whole column as it came, or its first `rows` cells."""
        # By position, and under a plain name, since Polars reads some names as patterns.
        selected = self.frame.select(pl.nth(self.columns.index(name)).alias("cell"))
        try:
            cells = (selected if rows is None else selected.head(rows)).collect().to_series()
        except POLARS_ERRORS as error:
            raise CbwlcError(f"{self.source}, column {name!r} cannot be read: {error}") from error
        if self.is_text and cells.dtype == pl.String and cells.str.starts_with("'").any():
            cells = cells.str.replace(GUARDED, "$1")
        return cells

    def text(self, name: str) -> pl.Series:
        return as_text(self.column(name))

    def typed_numbers(self, name: str, rows: int | None = None) -> np.ndarray | None:
        """Of a mixed column: the cells that came as numbers, and NaN for the others."""
        if self.is_text or name in self.recodes or self.frame.collect_schema()[name] != MIXED:
            return None
        return self.stored(name, rows).struct.field(NUMBER).to_numpy()

    def column(self, name: str, rows: int | None = None) -> pl.Series:
        """The same as numbers, dates, vectors or text, and recoded."""
        cells = usable(self.stored(name, rows))
        if changes := self.recodes.get(name):
            cells = as_text(cells).fill_null("")
            spellings = [value for value in cells.unique() if fold(value) in changes]
            cells = cells.replace({value: changes[fold(value)] for value in spellings})
        return cells

    def take(self, rows: np.ndarray) -> "Table":
        """A few columns at a time, since Polars loads all of their rows first."""
        count, width = len(self.columns), max(1, MOST_CELLS_AT_ONCE // self.rows)
        groups = (range(first, min(first + width, count)) for first in range(0, count, width))
        parts = (self.frame.select(pl.nth(group).gather(rows)).collect() for group in groups)
        return replace(
            self,
            frame=pl.DataFrame([column for part in parts for column in part]).lazy(),
            rows=len(rows),
            lines=None if self.lines is None else self.lines[rows],
            file_rows=rows if self.file_rows is None else self.file_rows[rows],
        )

    def place(self, row: int) -> str:
        """Rows count from 1 below the header, as people count them."""
        line = "" if self.lines is None else f" (line {self.lines[row]})"
        number = row if self.file_rows is None else self.file_rows[row]
        for source, rows in self.parts:
            if number < rows:
                return f"{source}, row {number + 1}"
            number -= rows
        return f"{self.source}, row {number + 1}{line}"

    def cell_error(self, name: str, row: int, problem: str) -> CbwlcError:
        value = self.column(name, row + 1)[row]
        shown = "an empty cell" if value in (None, "") else repr(str(value)[:80])
        return CbwlcError(f"{self.place(row)}, column {name!r}: {shown} {problem}")

    def refuse(self, name: str, bad: pl.Series | np.ndarray, problem: str) -> None:
        """Raise for the first row where `bad` holds, if any."""
        rows = np.flatnonzero(
            bad.fill_null(False).to_numpy() if isinstance(bad, pl.Series) else bad
        )
        if len(rows):
            others = f" ({len(rows):,} rows are like this.)" if len(rows) > 1 else ""
            raise self.cell_error(name, int(rows[0]), problem + others)


def header_names(source: str, header: Sequence[str]) -> list[str]:
    check_size(source, 0, len(header))
    names = [
        re.sub(GUARDED, r"\1", name).strip() or f"unnamed_{index}"
        for index, name in enumerate(header, 1)
    ]
    seen = set()
    for name in names:
        if name in seen:
            raise CbwlcError(
                f"{source}: the header names the column {name!r} twice. Rename one, or, if that "
                "line is not the header, set env.format.header_line."
            )
        seen.add(name)
    return names
