"""Excel workbooks."""

import datetime
import warnings
import zipfile
from pathlib import Path

from cbwlc_torch.errors import CbwlcError, quoted, unknown
from cbwlc_torch.tables.reading.format import Format
from cbwlc_torch.tables.reading.grid import from_rows
from cbwlc_torch.tables.table import Table

MAX_UNZIPPED = 2**32


def _text(cell: object) -> str:
    if isinstance(cell, datetime.datetime) and cell.time() == datetime.time():
        return cell.date().isoformat()
    return "" if cell is None else str(cell)


def read_xlsx(path: Path, format: Format) -> Table:
    import openpyxl

    with path.open("rb") as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles, which we do not read
        try:
            if sum(entry.file_size for entry in zipfile.ZipFile(file).infolist()) > MAX_UNZIPPED:
                raise CbwlcError(f"{path} unpacks to more than {MAX_UNZIPPED:,} bytes, the limit.")
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        except (zipfile.BadZipFile, KeyError, OSError, SyntaxError) as error:
            raise CbwlcError(f"{path} is not an xlsx workbook: {error}.") from error
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # writers often state them wrongly
        filled = [
            s.title
            for s in book.worksheets
            if any(any(row) for row in s.iter_rows(max_row=200, values_only=True))
        ]
        if format.sheet is not None and str(format.sheet) not in book.sheetnames:
            raise unknown("sheet", format.sheet, book.sheetnames, str(path))
        if format.sheet is None and len(filled) > 1:
            raise CbwlcError(
                f"{path} has the sheets {quoted(filled)}. Set env.format.sheet to one."
            )
        name = str(format.sheet or (filled or book.sheetnames)[0])
        cells = book[name].iter_rows(values_only=True)
        rows = ((line, list(map(_text, row))) for line, row in enumerate(cells, 1))
        return from_rows(str(path), rows, format, ragged=True)
