"""The one reader that every command uses."""

import itertools
import lzma
import os
import re
import tempfile
import zipfile
import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

from cbwlc_torch import resources
from cbwlc_torch.core import building
from cbwlc_torch.core.database import is_store
from cbwlc_torch.core.urls import is_url
from cbwlc_torch.errors import CbwlcError, quoted, unknown
from cbwlc_torch.tables.reading import decoding, kinds
from cbwlc_torch.tables.reading.datasets import from_dataset, is_dataset
from cbwlc_torch.tables.reading.delimited import read_delimited
from cbwlc_torch.tables.reading.format import Format
from cbwlc_torch.tables.reading.frames import from_memory, read_columnar
from cbwlc_torch.tables.reading.margins import without_comments
from cbwlc_torch.tables.reading.parts import files_of, is_clutter, read_parts
from cbwlc_torch.tables.reading.records import from_records, json_array, json_objects
from cbwlc_torch.tables.reading.statistical import read_arff, read_statistical
from cbwlc_torch.tables.reading.stored_log import read_stored_log
from cbwlc_torch.tables.reading.vowpal import read_vowpal
from cbwlc_torch.tables.reading.xlsx import read_xlsx
from cbwlc_torch.tables.table import Table

IN_MEMORY = "the data"
MAX_UNPACKED = 2**35
DOCUMENTATION = re.compile(r"readme|licen[cs]e|codebook|.*\.(pdf|md|html?|docx?|names|do|r)$", re.I)
READERS = dict.fromkeys(("stata", "spss", "por", "sas", "xport", "r"), read_statistical)
READERS |= {"parquet": read_columnar, "arrow": read_columnar, "xlsx": read_xlsx}


def read_table(source: Any, format: Mapping[str, Any] | None = None) -> Table:
    """Read a file, a folder or pattern of parts, a pandas or Polars frame, a dict of arrays, a
    list of dicts, a 2-D array, or a torch Dataset."""
    if isinstance(source, Table):
        return source
    if not isinstance(format, Mapping | None):
        raise CbwlcError("env.format must be a mapping, such as {decimal: ','}.")
    building.check_keys(Format, format or {}, "env.format")
    options = Format(**(format or {}))
    if is_url(source):
        return read_stored_log(source, options.bandit)
    if isinstance(source, str | os.PathLike):
        if is_store(path := resources.resolve(os.fspath(source))):
            return read_stored_log(str(path), options.bandit)
        if not (files := files_of(path)):
            raise CbwlcError(f"{path}: {'holds no files' if path.is_dir() else 'no such file'}.")
        if files == [path]:
            return _read_file(str(path), path, options)
        return read_parts(path, files, lambda file: _read_file(str(file), file, options))
    options = replace(options, kind=None)
    if is_dataset(source):
        return from_dataset(source)
    if isinstance(source, Sequence) and source and isinstance(source[0], Mapping):
        table = from_records(IN_MEMORY, enumerate(source, 1), options)
        table.lines = None
        return table
    return from_memory(IN_MEMORY, source, options)


def _refusal(source: str, what: str) -> CbwlcError:
    return CbwlcError(f"{source} is {what}, which cannot be read. Save it as CSV, xlsx or Parquet.")


def _read_file(source: str, path: Path, format: Format, depth: int = 0) -> Table:
    with decoding.worded_damage(source), decoding.open_bytes(path) as file:
        start = file.read(512)
        if what := kinds.matching(kinds.REFUSED, start):
            raise _refusal(source, what)
        kind = kinds.matching(kinds.BINARY, start)
        if kind and decoding.compression(path):
            return _read_unpacked(source, itertools.chain([start], _blocks(file)), format, depth)
    if kind == "zip":
        return _read_zip(source, path, format, depth)
    kind = kind or format.kind or ("parquet" if start and path.suffix == ".parquet" else None)
    if kind in READERS:
        return READERS[kind](source, path, replace(format, kind=kind))
    return _read_text(source, decoding.lines_of(path, format.encoding), format)


def _blocks(file: IO[bytes]) -> Iterator[bytes]:
    return iter(lambda: file.read(2**20), b"")


def _read_unpacked(source: str, blocks: Iterator[bytes], format: Format, depth: int) -> Table:
    if depth > 1:
        raise _refusal(source, "an archive within archives")
    folder = tempfile.TemporaryDirectory(prefix="cbwlc-", ignore_cleanup_errors=True)
    try:
        with (copy := Path(folder.name, "content")).open("wb") as file:
            for block in blocks:
                if file.write(block) and file.tell() > MAX_UNPACKED:
                    raise CbwlcError(f"{source} unpacks to more than {MAX_UNPACKED:,} bytes.")
        table = _read_file(source, copy, format, depth + 1)
    except BaseException:
        folder.cleanup()
        raise
    table.spill = table.spill, folder
    return table


def _read_zip(source: str, path: Path, format: Format, depth: int) -> Table:
    try:
        with zipfile.ZipFile(path) as archive:
            names = [entry.filename for entry in archive.infolist() if not entry.is_dir()]
            if "xl/workbook.xml" in names or "xl/workbook2.xml" in names:
                return read_xlsx(source, path, replace(format, kind="xlsx"))
            for mark in kinds.ZIPPED_DOCUMENTS.keys() & set(names):
                raise _refusal(source, kinds.ZIPPED_DOCUMENTS[mark])
            names = [name for name in names if not is_clutter(name.removeprefix("./").split("/"))]
            tables = [n for n in names if not DOCUMENTATION.match(Path(n).name)] or names
            if len(tables) > 1 and format.sheet is not None:
                if format.sheet not in names:
                    raise unknown("file", format.sheet, names, source)
                tables, format = [format.sheet], replace(format, sheet=None)
            if len(tables) != 1:
                advice = f"the files {quoted(tables)}. Set env.format.sheet to one."
                raise CbwlcError(
                    f"{source} is a zip archive of {advice if tables else 'no table.'}"
                )
            with archive.open(tables[0]) as file:
                return _read_unpacked(f"{source}/{tables[0]}", _blocks(file), format, depth)
    except CbwlcError:
        raise
    except (
        zipfile.BadZipFile,
        zlib.error,
        lzma.LZMAError,
        OSError,
        EOFError,
        RuntimeError,
        ValueError,
    ) as error:
        raise CbwlcError(
            f"{source} is a damaged or encrypted zip or xlsx file: {error}."
        ) from error


def _read_text(source: str, lines: Iterator[str], format: Format) -> Table:
    start: list[str] = []
    lines = lines if format.header_line else without_comments(lines)
    for line in lines:
        start.append(line)
        if (line.strip() and line[0] != "%") or len(start) > 10_000:
            break
    lines = itertools.chain(start, lines)
    if format.kind is None:
        if re.match(r"\s*(\[\s*(\{|$)|\{\s*$)", "".join(start)):
            records = json_array(source, "".join(lines))
            return from_records(source, records, replace(format, kind="jsonl"))
        format = replace(format, kind=kinds.text_kind(source, start))
    if format.kind == "jsonl":
        return from_records(source, json_objects(source, lines), format)
    readers = {"csv": read_delimited, "arff": read_arff}
    return readers.get(str(format.kind), read_vowpal)(source, lines, format)
