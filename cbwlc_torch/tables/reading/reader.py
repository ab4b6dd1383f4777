"""The one reader that every command uses."""

import itertools
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from cbwlc_torch import resources
from cbwlc_torch.core import building
from cbwlc_torch.errors import CbwlcError
from cbwlc_torch.tables.reading import decoding
from cbwlc_torch.tables.reading.delimited import read_delimited
from cbwlc_torch.tables.reading.format import Format
from cbwlc_torch.tables.reading.records import from_records, json_objects
from cbwlc_torch.tables.reading.vowpal import read_vowpal
from cbwlc_torch.tables.reading.xlsx import read_xlsx
from cbwlc_torch.tables.table import Table, header_names

VOWPAL_LINE = re.compile(r"\s*(shared\s*\||(\d+:[^\s,;|]+\s+)+('?\w+\s*)?\||\|\w* )")
IN_MEMORY = "the data"


def read_table(source: Any, format: Mapping[str, Any] | None = None) -> Table:
    """Read a file, a pandas or Polars frame, a dict of arrays, a list of dicts, or a 2-D array."""
    if isinstance(source, Table):
        return source
    if not isinstance(format, Mapping | None):
        raise CbwlcError("env.format must be a mapping, such as {decimal: ','}.")
    building.check_keys(Format, format or {}, "env.format")
    options = Format(**(format or {}))
    if isinstance(source, str | os.PathLike):
        return _read_file(resources.resolve(os.fspath(source)), options)
    if isinstance(source, Sequence) and source and isinstance(source[0], Mapping):
        table = from_records(IN_MEMORY, enumerate(source, 1), options)
        table.lines = None
        return table
    return _from_frame(IN_MEMORY, _as_frame(source).lazy(), options)


def _from_frame(source: str, frame: pl.LazyFrame, format: Format) -> Table:
    names = frame.collect_schema().names()
    frame = frame.rename(dict(zip(names, header_names(source, names), strict=True)))
    return Table(source, frame, frame.select(pl.len()).collect().item(), format)


def _series(name: str, values: Any) -> pl.Series:
    if isinstance(values, pl.Series):
        return values.alias(name)
    if hasattr(values, "isna") and not isinstance(values.dtype, np.dtype):
        values = values.to_numpy(dtype=object, na_value=None)  # pandas, without needing pyarrow
    array = np.asarray(values.detach().cpu() if hasattr(values, "detach") else values)
    if array.dtype != object:
        return pl.Series(name, array.astype("M8[us]") if array.dtype.kind == "M" else array)
    cells = ({name: cell} for cell in array.tolist())
    return (
        from_records(IN_MEMORY, enumerate(cells), Format()).frame.collect().to_series().alias(name)
    )


def _as_frame(source: Any) -> pl.DataFrame | pl.LazyFrame:
    if isinstance(source, pl.DataFrame | pl.LazyFrame):
        return source
    try:
        if hasattr(source, "items"):
            return pl.DataFrame([_series(str(name), values) for name, values in source.items()])
        return pl.DataFrame(
            [_series(f"x{j}", column) for j, column in enumerate(np.asarray(source).T)]
        )
    except (TypeError, ValueError, pl.exceptions.PolarsError) as error:
        raise CbwlcError(
            "The data must be a path, a frame, a list of dicts, a 2-D array, or a dict of "
            f"arrays of one length: {error}"
        ) from error


def _read_file(path: Path, format: Format) -> Table:
    if not path.is_file():
        raise CbwlcError(
            f"{path}: " + ("is a folder, not a file." if path.is_dir() else "no such file.")
        )
    with path.open("rb") as file:
        start = file.read(4)
    if start == b"\xd0\xcf\x11\xe0":
        raise CbwlcError(f"{path} is an old or encrypted Excel file. Save it as plain xlsx or CSV.")
    kind = format.kind or {b"PAR1": "parquet", b"PK\x03\x04": "xlsx"}.get(start)
    if kind == "xlsx":
        return read_xlsx(path, format)
    if kind == "parquet" or (kind is None and start and path.suffix == ".parquet"):
        try:
            return _from_frame(
                str(path), pl.scan_parquet(path, glob=False), replace(format, kind="parquet")
            )
        except (pl.exceptions.PolarsError, OSError) as error:
            raise CbwlcError(f"{path} is not a whole Parquet file: {error}") from error
    return decoding.read_lines(
        path, lambda lines: _read_text(str(path), lines, format), format.encoding
    )


def _read_text(source: str, lines: Iterator[str], format: Format) -> Table:
    start: list[str] = []
    for line in lines:
        start.append(line)
        if line.strip():
            break
    first, lines = "".join(start).strip(), itertools.chain(start, lines)
    if format.kind is None:
        if first.startswith("{"):
            kind = "dsjson" if '"_multi"' in first and '"c"' in first else "jsonl"
        else:
            kind = "vw" if VOWPAL_LINE.match(first) or source.endswith(".vw") else "csv"
        if re.match(r"\[\s*(\{|$)", first):
            raise CbwlcError(
                f"{source} is one JSON array. Save it as JSON Lines: an object a line."
            )
        format = replace(format, kind=kind)
    if format.kind == "jsonl":
        return from_records(source, json_objects(source, lines), format)
    return (read_delimited if format.kind == "csv" else read_vowpal)(source, lines, format)
