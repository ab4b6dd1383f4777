"""Which type a context column has, judged from its first rows."""

import numpy as np
import polars as pl

from cbwlc_torch.errors import CbwlcError
from cbwlc_torch.tables.cells import KIND, MIXED
from cbwlc_torch.tables.dates import looks_like_dates
from cbwlc_torch.tables.encoding.columns import UNSPACED
from cbwlc_torch.tables.numbers import parse_numbers, tidy
from cbwlc_torch.tables.table import Table

SAMPLE_ROWS = 20_000
MOSTLY = 0.9  # a column this numeric is a numeric column with mistakes in it
WORDS_IN_TEXT = 4
MOST_LEVELS_OF_PHRASES = 64


def infer_type(table: Table, name: str) -> str:
    if name in table.types:
        return table.types[name]
    if name not in table.inferred:
        table.inferred[name] = _judged(table, name)
    return table.inferred[name]


def _judged(table: Table, name: str) -> str:
    if len(getattr(table.frame.collect_schema()[name], "shape", ())) > 1:
        return "raw"
    cells = table.column(name, SAMPLE_ROWS)
    if cells.dtype in (pl.List, pl.Array):
        if cells.dtype == pl.List and cells.list.len().drop_nulls().n_unique() > 1:
            raise CbwlcError(
                f"{table.source}, column {name!r}: lists of several lengths cannot be a context."
            )
        return "embedding"
    if cells.dtype.is_numeric() or cells.dtype in (pl.Boolean, pl.Null):
        return "number"
    stored = table.stored(name, SAMPLE_ROWS)
    kinds = set(stored.struct.field(KIND).drop_nulls().unique()) if stored.dtype == MIXED else set()
    if stored.dtype in (pl.Binary, pl.Object) or (stored.dtype == pl.Struct and not kinds):
        raise CbwlcError(
            f"{table.source}, column {name!r}: {stored.dtype} cannot be a context. Convert it, or "
            "leave it out of env.context."
        )
    may_be_numbers = table.is_text or name in table.recodes or kinds & {"int", "float", "bool"}
    rows: int | None = SAMPLE_ROWS
    text = tidy(cells).drop_nulls()
    if not len(text):  # the column starts with a long gap
        rows, text = None, tidy(table.column(name)).drop_nulls()
    if not len(text):
        return "number"
    if looks_like_dates(cells if cells.dtype.is_temporal() else text):
        return "date"
    if text.str.contains(r"^\[[-+\d\s.,e]*\d[\s.]*\]$").sum() > MOSTLY * len(text):
        return "embedding"
    # Leading zeros mark a code, such as a postcode.
    if may_be_numbers and not text.str.contains(r"^0\d+$").any():
        values, is_text = parse_numbers(table, name, rows)
        is_flag = text.str.contains(r"\d").sum() < len(text) / 2  # as in Y, N and a rare U
        if np.count_nonzero(~np.isnan(values)) >= MOSTLY * len(text) and not (
            is_flag and is_text.any()
        ):
            return "number"
    wordy = text.str.count_matches(rf"[{UNSPACED}]{{1,2}}|\w+").sum() >= WORDS_IN_TEXT * len(text)
    varied = text.n_unique() > min(MOST_LEVELS_OF_PHRASES, len(text) / 2)
    return "text" if wordy and varied else "category"
