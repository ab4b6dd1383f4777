"""Tables whose columns have types already: frames and arrays, Parquet and Arrow."""

from collections.abc import Mapping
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
    if isinstance(values, np.ma.MaskedArray):
        hidden: Any = np.ma.getmaskarray(values).reshape(len(values), -1).any(1)
        cells = _series(name, values.data)
        return cells.zip_with(pl.Series(~hidden), cells.clear(len(cells)))
    if isinstance(values, list | tuple):
        return column_of(name, values)
    array = np.asarray(values.detach().cpu() if hasattr(values, "detach") else values)
    if array.dtype == object:
        return column_of(name, array.tolist())
    if array.dtype.kind == "f" and (is_nan := np.isnan(array)).any():
        array = np.where(is_nan, np.nan, array)  # R's NA is a NaN that makes NumPy warn at each use
    is_time = array.dtype.kind in "Mm"
    return pl.Series(name, array.astype(f"{array.dtype.kind}8[us]") if is_time else array)


def is_pandas(data: Any) -> bool:
    """A frame or a Series, told without importing pandas."""
    return hasattr(data, "iloc")


def _aligned(columns: Mapping[Any, Any]) -> Mapping[Any, Any]:
    """Pandas pairs the cells of several Series by their index, and its users rely on that."""
    series = {name: values for name, values in columns.items() if is_pandas(values)}
    for name, values in series.items():
        if not values.index.equals(index := next(iter(series.values())).index):
            if not (values.index.is_unique and index.is_unique and set(values.index) == set(index)):
                raise CbwlcError(
                    f"The Series {name!r} has another index than {next(iter(series))!r}. Put them "
                    "in one frame first, or give arrays."
                )
            series[name] = values.reindex(index)
    return {**columns, **series}


def from_memory(source: str, data: Any, format: Format) -> Table:
    """The named levels of a pandas index become columns, which are context only if listed."""
    frame, levels = as_frame(data), []
    if is_pandas(data) and isinstance(frame, pl.DataFrame):
        levels = [
            _series(str(name), data.index.get_level_values(level))
            for level, name in enumerate(data.index.names)
            if name is not None and str(name) not in frame.columns
        ]
        frame = pl.DataFrame([*levels, *frame])
    table = from_frame(source, frame.lazy(), format)
    table.index_columns = table.columns[: len(levels)]
    return table


def as_frame(source: Any) -> pl.DataFrame | pl.LazyFrame:
    if isinstance(source, pl.DataFrame | pl.LazyFrame):
        return source
    source = _aligned(source) if isinstance(source, Mapping) else source
    try:
        if hasattr(source, "items"):
            return pl.DataFrame([_series(str(name), values) for name, values in source.items()])
        array = source if isinstance(source, np.ma.MaskedArray) else np.asarray(source)
        return pl.DataFrame([_series(f"x{j}", column) for j, column in enumerate(array.T)])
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
