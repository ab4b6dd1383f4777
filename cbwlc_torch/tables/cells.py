"""Columns from cells that come with a type, as in a workbook or JSON. No cell loses its type.

A column whose cells differ in type is *mixed*: it holds each cell's text, its number if it is one,
and its kind. So is a labelled column, which is text as a category and its code as a number.
"""

import datetime
import decimal
import json
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import polars as pl

MIXED = pl.Struct({"cbwlc text": pl.String, "cbwlc number": pl.Float64, "cbwlc kind": pl.String})
TEXT, NUMBER, KIND = (field.name for field in MIXED.fields)
NATIVE: dict[str, Any] = {
    "bool": pl.Boolean,
    "int": pl.Int64,
    "float": pl.Float64,
    "str": pl.String,
    "date": pl.Date,
    "datetime": pl.Datetime("us"),
    "time": pl.Time,
    "timedelta": pl.Duration("us"),
    "bytes": pl.Binary,
}
REVIVERS: dict[str, Callable[[str], Any]] = {
    "bool": "True".__eq__,
    "int": int,
    "float": float,
    "list": json.loads,
    "date": datetime.date.fromisoformat,
    "datetime": datetime.datetime.fromisoformat,
    "time": datetime.time.fromisoformat,
}
EXACT_INTEGERS = 2**53


def plain_value(value: Any) -> Any:
    if isinstance(value, np.datetime64 | np.timedelta64):
        return value.astype(f"{value.dtype.str[1:3]}[us]").item()
    if isinstance(value, decimal.Decimal):  # as database drivers give numbers
        is_whole = value.is_finite() and value.as_tuple().exponent == 0
        return int(value) if is_whole else float(value)
    if hasattr(value, "to_pydatetime"):
        return None if value != value else value.to_pydatetime()
    return (
        value.tolist()
        if hasattr(value, "tolist")
        else list(value)
        if type(value) is tuple
        else value
    )


def json_text(value: Any) -> str:
    def fallback(item: Any) -> Any:
        return (
            item.hex()
            if isinstance(item, bytes)
            else str(item)
            if isinstance(item, decimal.Decimal) or plain_value(item) is item
            else plain_value(item)
        )

    return json.dumps(value, ensure_ascii=False, default=fallback)


def _encodable(text: str) -> str:
    return text.encode(errors="replace").decode()


def mixed(name: str, texts: Any, numbers: Any, kinds: Any) -> pl.Series:
    """A column whose cells differ in kind, as a struct of each one's text, number and kind."""
    parts = zip(MIXED.fields, (texts, numbers, kinds), strict=True)
    return pl.DataFrame([pl.Series(f.name, part, f.dtype) for f, part in parts]).to_struct(name)


def column_of(name: str, values: Sequence[Any]) -> pl.Series:
    """In the cells' own type where they share one, and else mixed."""
    types = set(map(type, values)) - {type(None)}
    if not types <= {bool, int, float, str}:
        values = list(map(plain_value, values))
        types = set(map(type, values)) - {type(None)}
    if float in types and not types <= {int, float}:  # pandas' way of leaving a cell out
        values = [None if type(v) is float and math.isnan(v) else v for v in values]
        types = set(map(type, values)) - {type(None)}
    if types == {int, float} and all(
        type(v) is not int or abs(v) <= EXACT_INTEGERS for v in values
    ):
        values, types = [v if v is None else float(v) for v in values], {float}
    kind = next(iter(types)).__name__ if len(types) == 1 else "" if types else "str"
    if kind in NATIVE and not (kind == "datetime" and any(v and v.tzinfo for v in values)):
        try:
            return pl.Series(name, values, NATIVE[kind])
        except (OverflowError, TypeError, UnicodeError):
            pass  # a whole number past 64 bits, or half a surrogate pair
    kinds = [None if v is None else type(v).__name__ for v in values]
    texts = [
        None if v is None else _encodable(json_text(v) if isinstance(v, list | dict) else str(v))
        for v in values
    ]
    numbers = [
        float(max(-1e308, min(v, 1e308))) if isinstance(v, int | float) else None for v in values
    ]
    return mixed(name, texts, numbers, kinds)


def originals(cells: pl.Series) -> list[Any]:
    """The Python values of any column."""
    if cells.dtype != MIXED:
        return cells.to_list()
    parts = cells.alias("cell").struct.unnest()
    pairs = zip(parts[TEXT], parts[KIND], strict=True)
    return [None if text is None else REVIVERS.get(kind, str)(text) for text, kind in pairs]


def joined(name: str, parts: Sequence[pl.Series]) -> pl.Series:
    """One after another, and mixed if their types differ."""
    types = {part.dtype for part in parts if part.null_count() < len(part)} or {parts[0].dtype}
    if len(types) > 1:
        return column_of(name, [value for part in parts for value in originals(part)])
    dtype = types.pop()
    typed = [p if p.dtype == dtype else pl.Series(name, dtype=dtype).clear(len(p)) for p in parts]
    return pl.concat(typed, rechunk=True).alias(name)


def as_text(cells: pl.Series) -> pl.Series:
    """Any column as text."""
    cells = cells.alias("cell")
    if cells.dtype == MIXED:
        return cells.struct.field(TEXT).alias("cell")
    if cells.dtype == pl.Binary:
        return cells.bin.encode("hex")
    if cells.dtype == pl.Duration:
        return cells.dt.to_string("iso")
    if cells.dtype.is_nested() or cells.dtype == pl.Object:
        texts = [
            v if v is None else json_text(v) if isinstance(v, list | dict) else str(v)
            for v in cells.to_list()
        ]
        return pl.Series("cell", texts, pl.String)
    return cells.cast(pl.String)


def usable(cells: pl.Series) -> pl.Series:
    """As numbers, dates, vectors or text: the forms that the encoders read."""
    cells, dtype = cells.alias("cell"), cells.dtype
    if dtype == pl.Duration:
        return cells.dt.total_milliseconds() / 1000
    if dtype == pl.Time:
        return cells.cast(pl.Int64) / 1e9
    is_vector = isinstance(dtype, pl.List | pl.Array) and dtype.inner.is_numeric()
    is_plain = dtype.is_numeric() or dtype in (
        pl.Boolean,
        pl.Null,
        pl.Date,
        pl.Datetime,
        pl.String,
    )
    return cells if is_plain or is_vector else as_text(cells)
