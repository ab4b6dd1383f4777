"""Encoders by column: from what a user gives or a checkpoint names, and applied to a table."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import polars as pl

from cbwlc_torch.errors import CbwlcError
from cbwlc_torch.tables.cells import originals
from cbwlc_torch.tables.encoders import sources
from cbwlc_torch.tables.encoders.frozen import Frozen
from cbwlc_torch.tables.table import Table

Encoders: TypeAlias = dict[str, Frozen]


def given_encoders(given: Any, key: str = "encoders") -> Encoders:
    if not isinstance(given, Mapping | None):
        raise CbwlcError(f"{key} must be a mapping, as in {{column: encoder}}.")
    return {
        str(column): own
        if isinstance(own, Frozen)
        else Frozen(str(column), own, sources.name_of(own, f"{key}.{column}"))
        for column, own in (given or {}).items()
    }


def names_of(encoders: Encoders) -> dict[str, sources.Name]:
    return {column: own.name for column, own in encoders.items()}


def with_vectors(table: Table, encoders: Encoders) -> Table:
    """A copy in which those columns are embeddings. The table itself keeps its raw values."""
    for column, encoder in encoders.items():
        name = table.resolve(column, "encoders")
        if name in table.lazy:
            raise CbwlcError("A dataset's inputs take no encoder. Put it in the model's network.")
        cells = table.stored(name)
        values = originals(cells)
        if not any(isinstance(value, bytes | list) for value in values):
            values = table.column(name).to_list()
        vectors = encoder.vectors(values)
        if present := [vector for vector in vectors if vector is not None]:
            places = np.cumsum([vector is not None for vector in vectors]) - 1
            index = [None if v is None else int(p) for v, p in zip(vectors, places, strict=True)]
            cells = pl.Series(np.stack(present)).gather(pl.Series(index, dtype=pl.Int64))
        else:
            cells = pl.Series([None] * table.rows, dtype=pl.List(pl.Float32))
        table = replace(
            table,
            frame=table.frame.with_columns(cells.alias(name)),
            types=table.types | {name: "embedding"},
            recodes={key: own for key, own in table.recodes.items() if key != name},
        )
    return table
