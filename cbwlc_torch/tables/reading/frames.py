"""Tables whose columns have types already: frames and arrays, Parquet and Arrow."""

from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from cbwlc_torch.errors import CbwlcError
from cbwlc_torch.tables.cells import column_of
from cbwlc_torch.tables.reading.format import Format
from cbwlc_torch.tables.table import POLARS_ERRORS, Table, header_names


def from_frame(source: str, frame: pl.LazyFrame, format: Format) -> Table:
    names = frame.collect_schema().names()
    renamed = zip(names, header_names(source, names), strict=True)
    frame = frame.rename({old: new for old, new in renamed if old != new})
    return Table(source, frame, frame.select(pl.len()).collect().item(), format)


def _series(name: str, values: Any) -> pl.Series:
    if isinstance(values, pl.Series):
        return values.alias(name)
    if hasattr(values, "isna") and not isinstance(values.dtype, np.dtype):
        values = values.to_numpy(dtype=object, na_value=None)  # pandas, without needing pyarrow
    if isinstance(values, list | tuple):
        return column_of(name, values)
    array = np.asarray(values.detach().cpu() if hasattr(values, "detach") else values)
    if array.dtype == object:
        return column_of(name, array.tolist())
    is_time = array.dtype.kind in "Mm"
    return pl.Series(name, array.astype(f"{array.dtype.kind}8[us]") if is_time else array)


def as_frame(source: Any) -> pl.DataFrame | pl.LazyFrame:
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


def read_columnar(source: str, path: Path, format: Format) -> Table:
    try:
        if format.kind == "parquet":
            return from_frame(
                source, pl.scan_parquet(path, glob=False, hive_partitioning=False), format
            )
        data = path.read_bytes()
        read: Any = pl.read_ipc if data.startswith(b"ARROW1") else pl.read_ipc_stream
        return from_frame(source, read(data).lazy(), format)
    except (*POLARS_ERRORS, OSError) as error:
        raise CbwlcError(
            f"{source} is not a whole {str(format.kind).title()} file: {error}"
        ) from error
