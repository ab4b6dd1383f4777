"""Excel workbooks. Cells keep their types, and a merged cell fills its range."""

import datetime
import re
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from cbwlc_torch.errors import CbwlcError, quoted, unknown
from cbwlc_torch.tables.reading.format import Format
from cbwlc_torch.tables.reading.grid import Row, from_rows
from cbwlc_torch.tables.table import Table, check_size

MAX_UNZIPPED = 2**32
ESCAPE = re.compile("_x([0-9A-Fa-f]{4})_")  # for a character that XML cannot hold


def _shared_strings(archive: zipfile.ZipFile) -> list[str] | None:
    """As they are stored. Openpyxl drops the mark that tells a literal `_x000B_` from an escape."""
    if "xl/sharedStrings.xml" not in archive.namelist():
        return None
    strings = []
    with archive.open("xl/sharedStrings.xml") as file:
        for _, item in ElementTree.iterparse(file):
            if item.tag.endswith("}si"):
                parts = [*item.findall("{*}t"), *item.findall("{*}r/{*}t")]
                strings.append("".join(part.text or "" for part in parts))
                item.clear()
    return strings


def _value(cell: Any) -> Any:
    if isinstance(cell, str) and "_x" in cell:
        text = ESCAPE.sub(lambda found: chr(int(found[1], 16)), cell)
        return text.encode("utf-16", "surrogatepass").decode("utf-16", "replace")
    if isinstance(cell, datetime.datetime) and cell.time() == datetime.time():
        return cell.date()
    return "" if cell is None else cell


def _merged_ranges(source: str, sheet: Any) -> list[str]:
    """From the sheet's XML, since openpyxl's streaming mode shows neither these nor formulas
    that have no value. Those are refused."""
    ranges = []
    with sheet._get_source() as file:
        for _, element in ElementTree.iterparse(file):
            tag = element.tag.rpartition("}")[2]
            if tag == "mergeCell":
                ranges.append(element.attrib["ref"])
            elif tag == "c" and len(element) and element[0].tag.endswith("}f"):
                saved = element.findtext("{*}v")
                if saved is None or (not saved and element.get("t") != "str"):
                    raise CbwlcError(
                        f"{source}, cell {element.get('r')}: a formula has no saved value. Open "
                        "the workbook in a spreadsheet program, and save it again."
                    )
            elif tag == "row":
                element.clear()
    return ranges


def _rows(source: str, sheet: Any) -> Iterator[Row]:
    from openpyxl.utils import range_boundaries

    starts: dict[int, list[Any]] = {}
    for bounds in map(range_boundaries, _merged_ranges(source, sheet)):
        starts.setdefault(bounds[1] or 1, []).append(bounds)
    open_ranges: list[tuple[int, int, int, Any]] = []
    is_title = True  # a title that is merged across the sheet is not a row of equal cells
    for line, row in enumerate(sheet.iter_rows(values_only=True), 1):
        cells = list(map(_value, row))
        check_size(source, line, len(cells))
        is_title &= sum(cell != "" for cell in cells) < 2
        for left, _, right, bottom in () if is_title else starts.get(line, ()):
            open_ranges.append((left - 1, right, bottom, (cells[left - 1 : left] or [""])[0]))
        open_ranges = [entry for entry in open_ranges if entry[2] >= line]
        for left, right, _, value in open_ranges:
            cells += [""] * (right - len(cells))
            cells[left:right] = [value] * (right - left)
        yield line, cells


def _read(source: str, file: Any, format: Format) -> Table:
    import openpyxl

    if sum(entry.file_size for entry in zipfile.ZipFile(file).infolist()) > MAX_UNZIPPED:
        raise CbwlcError(f"{source} unpacks to more than {MAX_UNZIPPED:,} bytes, the limit.")
    book = openpyxl.load_workbook(file, read_only=True, data_only=True)
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # writers often state them wrongly
    filled = [
        s.title
        for s in book.worksheets
        if any(any(row) for row in s.iter_rows(max_row=200, values_only=True))
    ]
    if format.sheet is not None and str(format.sheet) not in book.sheetnames:
        raise unknown("sheet", format.sheet, book.sheetnames, source)
    if format.sheet is None and len(filled) > 1:
        raise CbwlcError(f"{source} has the sheets {quoted(filled)}. Set env.format.sheet to one.")
    chosen: Any = book[str(format.sheet or (filled or book.sheetnames)[0])]
    chosen._shared_strings = _shared_strings(zipfile.ZipFile(file)) or chosen._shared_strings
    return from_rows(source, _rows(source, chosen), format, typed=True)


def read_xlsx(source: str, path: Path, format: Format) -> Table:
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles, which we do not read
        try:
            return _read(source, file, format)
        except CbwlcError:
            raise
        except Exception as error:  # damage surfaces as almost any type
            raise CbwlcError(f"{source} is not an xlsx workbook: {error}.") from error
