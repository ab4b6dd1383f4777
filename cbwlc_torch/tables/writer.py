"""Writing a table back for people, with their text still text."""

import gzip
import json
import re
from collections.abc import Mapping
from pathlib import Path

import polars as pl

from cbwlc_torch.core import atomic
from cbwlc_torch.errors import CbwlcError, warn
from cbwlc_torch.tables.table import Table, loose

ENDINGS = (".csv", ".csv.gz", ".tsv", ".tsv.gz", ".parquet", ".jsonl", ".xlsx")
FORMULA = r"^[=+\-@\t\r\n]"
HARMLESS = r"^[+-]?[$€£]?[\d.,]*(?:[eE][+-]?\d+)? ?[%€]?$"  # a signed number, or a dash
SHEET_ROWS = 2**20 - 1
CELL_CHARACTERS = 2**15 - 1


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
        columns.append(table.column(name).alias(label))
    return pl.DataFrame([*columns, *(cells.alias(name) for name, cells in added.items())])


def _flat(cells: pl.Series) -> pl.Series:
    if cells.dtype.is_nested():
        texts = [
            None if cell is None else json.dumps(cell, default=str) for cell in cells.to_list()
        ]
        return pl.Series(cells.name, texts, pl.String)
    return cells.cast(pl.String) if cells.dtype in (pl.Categorical, pl.Enum) else cells


def _guarded(cells: pl.Series) -> pl.Series:
    """An apostrophe keeps a spreadsheet from running a cell. Our reader takes it off again."""
    if cells.dtype == pl.String:
        risky = cells.str.contains(FORMULA) & ~cells.str.contains(HARMLESS)
        cells = (
            ("'" + cells)
            .zip_with(risky.fill_null(False), cells)
            .alias(cells.name)
            .replace("", None)
        )
    return cells.alias("'" + cells.name) if re.match(FORMULA, cells.name) else cells


def _typed(cells: pl.Series) -> pl.Series:
    """Text that is plainly numbers, as numbers. Never the arm, a code like 007, or a long id."""
    if cells.dtype != pl.String or cells.name == "arm":
        return cells
    present = cells.replace("", None)
    if not present.str.contains(r"^-?(?:0|[1-9]\d{0,14})(?:\.\d+)?(?:e[+-]?\d+)?$").all():
        return cells
    return present.cast(pl.Float64 if present.str.contains(r"[.e]").any() else pl.Int64)


def _write_xlsx(frame: pl.DataFrame, path: Path) -> None:
    import openpyxl
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, Cell, WriteOnlyCell

    if len(frame) > SHEET_ROWS:
        raise CbwlcError(
            f"A sheet holds {SHEET_ROWS:,} rows, not {len(frame):,}. Write CSV or Parquet."
        )
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet()

    def cell(value: object) -> object:
        if value is None or isinstance(value, int | float):
            return value
        text = ILLEGAL_CHARACTERS_RE.sub(lambda found: f"_x{ord(found[0]):04X}_", str(value))
        if len(text) > CELL_CHARACTERS:
            raise CbwlcError(f"{text[:40]!r} is too long for a sheet. Write CSV or Parquet.")
        written: Cell = WriteOnlyCell(sheet, text)
        written.data_type = "s"
        return written

    for row in (frame.columns, *frame.iter_rows()):
        sheet.append(list(map(cell, row)))
    book.save(path)


def check_ending(path: Path) -> str:
    for ending in ENDINGS:
        if path.name.lower().endswith(ending):
            return ending
    raise CbwlcError(f"{path}: the name must end in one of {', '.join(ENDINGS)}.")


def write_table(frame: pl.DataFrame, path: Path) -> None:
    ending = check_ending(path)
    with atomic.replacing(path) as draft, draft.open("wb") as file:
        if ending in (".parquet", ".jsonl"):
            typed = pl.DataFrame(list(map(_typed, frame)))
            typed.write_parquet(file) if ending == ".parquet" else typed.write_ndjson(file)
        elif ending == ".xlsx":
            _write_xlsx(pl.DataFrame([_typed(_flat(cells)) for cells in frame]), draft)
        else:
            text = pl.DataFrame([_guarded(_flat(cells)) for cells in frame])
            content = text.write_csv(separator="\t" if ".tsv" in ending else ",").encode()
            file.write(gzip.compress(content, 6) if ending.endswith(".gz") else content)
