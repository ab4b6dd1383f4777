"""Writing a table back for people, with their text still text."""

import datetime
import decimal
import gzip
import math
import re
from collections.abc import Mapping
from pathlib import Path

import polars as pl

from cbwlc_torch.core import atomic
from cbwlc_torch.errors import CbwlcError, warn
from cbwlc_torch.tables.cells import EXACT_INTEGERS, KIND, MIXED, as_text, json_text, originals
from cbwlc_torch.tables.table import Table, loose

ENDINGS = (".csv", ".csv.gz", ".tsv", ".tsv.gz", ".parquet", ".jsonl", ".xlsx")
FORMULA = r"^[=+\-@\t\r\n]"
HARMLESS = r"^[+-]?[$€£]?[\d.,]*(?:[eE][+-]?\d+)? ?[%€]?$"  # a signed number, or a dash
SHEET_ROWS = 2**20 - 1
CELL_CHARACTERS = 2**15 - 1
# A workbook holds as `_xHHHH_` what XML would refuse or change, and the start of a look-alike.
ESCAPED = re.compile("[\0-\x08\x0b-\x1f\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4})")


def with_columns(
    table: Table, added: Mapping[str, pl.Series], replaced: str | None = None
) -> pl.DataFrame:
    """The table's cells as they were read, then `added`. A column in the way is renamed."""
    columns, taken = [], {loose(name) for name in (*table.columns, *added)}
    for name in (name for name in table.columns if name != replaced):
        label = name
        if loose(name) in added:
            while loose(label) in taken:
                label = f"old_{label}"
            warn(f"The data's own column {name!r} is kept as {label!r}.")
        cells = table.stored(name)
        if cells.dtype == MIXED:  # Polars has no type for cells of several types
            kinds = set(cells.struct.field(KIND).drop_nulls().unique())
            is_text = kinds <= {"label", "str"}
            cells = as_text(cells) if is_text else pl.Series(originals(cells), dtype=pl.Object)
        columns.append(cells.alias(label))
    return pl.DataFrame([*columns, *(cells.alias(name) for name, cells in added.items())])


def _guarded(cells: pl.Series) -> pl.Series:
    """As CSV can hold it. An apostrophe keeps a spreadsheet from running a cell, and our reader
    takes it off again."""
    name, dtype = cells.name, cells.dtype
    if not (dtype.is_numeric() or dtype in (pl.Boolean, pl.Date, pl.Datetime, pl.Time)):
        cells = as_text(cells)
        risky = cells.str.contains(FORMULA) & ~cells.str.contains(HARMLESS)
        cells = ("'" + cells).zip_with(risky.fill_null(False), cells).replace("", None)
    return cells.alias("'" + name if re.match(FORMULA, name) else name)


def _typed(cells: pl.Series) -> pl.Series:
    """A text file's column as numbers, if it is written just as those numbers would be.

    So never the arm, a code like 007 or 1.10, or a long id.
    """
    if cells.dtype != pl.String or cells.name == "arm":
        return cells
    present = cells.alias("cell").replace("", None)
    pattern = r"^(?:0|-?[1-9]\d{0,14}|-?(?:0|[1-9]\d{0,14})\.(?:0|\d{0,16}[1-9])"
    pattern += r"|-?[1-9](?:\.\d*[1-9])?e-\d\d?)$"
    if not present.str.contains(pattern).all():
        return cells
    return present.cast(pl.Float64 if present.str.contains(r"[.e]").any() else pl.Int64).alias(
        cells.name
    )


def _fits_a_sheet(value: object) -> bool:
    """Its numbers are doubles, and its moments have no time zone and start in 1900."""
    if isinstance(value, int):
        return abs(value) <= EXACT_INTEGERS // 10
    if isinstance(value, decimal.Decimal):
        return decimal.Decimal(repr(float(value))) == value
    if isinstance(value, datetime.date):
        return value.year >= 1900 and getattr(value, "tzinfo", None) is None
    is_time = isinstance(value, datetime.time | datetime.timedelta)
    return value is None or is_time or (isinstance(value, float) and math.isfinite(value))


def _write_xlsx(frame: pl.DataFrame, path: Path) -> None:
    import openpyxl
    from openpyxl.cell.cell import Cell, WriteOnlyCell

    if len(frame) > SHEET_ROWS:
        raise CbwlcError(
            f"A sheet holds {SHEET_ROWS:,} rows, not {len(frame):,}. Write CSV or Parquet."
        )
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet()

    def cell(value: object) -> object:
        if _fits_a_sheet(value):
            return value
        value = json_text(value) if isinstance(value, list | dict) else value
        value = value.hex() if isinstance(value, bytes) else value
        text = ESCAPED.sub(lambda found: f"_x{ord(found[0]):04X}_", str(value))
        if len(text) > CELL_CHARACTERS:
            raise CbwlcError(f"{text[:40]!r} is too long for a sheet. Write CSV or Parquet.")
        written: Cell = WriteOnlyCell(sheet, text)
        written.data_type = "s"
        return written

    for row in (frame.columns, *zip(*(cells.to_list() for cells in frame), strict=True)):
        sheet.append(list(map(cell, row)))
    book.save(path)


def check_ending(path: Path) -> str:
    """The path's ending, which must be that of a format that can be written."""
    for ending in ENDINGS:
        if path.name.lower().endswith(ending):
            return ending
    raise CbwlcError(f"{path}: the name must end in one of {', '.join(ENDINGS)}.")


def write_table(frame: pl.DataFrame, path: Path, from_text: bool = True) -> None:
    """Only a frame that came `from_text` has its columns of numbers turned into numbers."""
    ending = check_ending(path)
    if from_text and ending in (".parquet", ".jsonl", ".xlsx"):
        frame = pl.DataFrame(list(map(_typed, frame)))
    with atomic.replacing(path) as draft:
        if ending == ".xlsx":
            _write_xlsx(frame, draft)
            return
        with draft.open("wb") as file:
            if ending == ".parquet":
                columns = [as_text(c).alias(c.name) if c.dtype == pl.Object else c for c in frame]
                pl.DataFrame(columns).write_parquet(file)
            elif ending == ".jsonl":
                for row in zip(*(cells.to_list() for cells in frame), strict=True):
                    cells = [
                        None if isinstance(v, float) and not math.isfinite(v) else v for v in row
                    ]
                    file.write(
                        json_text(dict(zip(frame.columns, cells, strict=True))).encode() + b"\n"
                    )
            else:
                text = pl.DataFrame(list(map(_guarded, frame)))
                content = text.write_csv(separator="\t" if ".tsv" in ending else ",").encode()
                file.write(
                    gzip.compress(content, 6, mtime=0) if ending.endswith(".gz") else content
                )
