"""Context columns that a network reads for itself: raw tensors, and ids."""

import json
import math
from collections import Counter
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import polars as pl

from cbwlc_torch.core.inputs import ID_STEP, Input
from cbwlc_torch.errors import CbwlcError
from cbwlc_torch.tables.encoding.columns import TYPES, Category, Column, level
from cbwlc_torch.tables.numbers import read_numbers
from cbwlc_torch.tables.reading.datasets import Lazy
from cbwlc_torch.tables.table import Table

EXACT_IN_FLOAT32 = 2**24


def _stacked(cells: list[Any]) -> np.ndarray:
    """Sequences of several lengths are padded with zeros at the end."""
    arrays = [np.asarray(cell) for cell in cells]
    if all(array.ndim == 1 for array in arrays):
        longest = max(map(len, arrays))
        arrays = [
            np.pad(a, (0, longest - len(a))) if len(a) else np.zeros(longest, int) for a in arrays
        ]
    return np.stack(arrays)


@dataclass
class Raw(Column):
    """Numbers as they stand."""

    type = "raw"
    shape: list[int] = field(default_factory=list)
    dtype: str = "float32"

    @classmethod
    def read(cls, table: Table, name: str) -> np.ndarray | Lazy:
        if name in table.lazy:
            return table.lazy[name]  # type: ignore[no-any-return]
        cells = table.stored(name)
        try:
            if cells.dtype == pl.Array or cells.dtype.is_numeric():
                values = cells.to_numpy()
            elif table.text(name).str.starts_with("[").all():
                values = _stacked([json.loads(cell) for cell in table.text(name)])
            else:
                values = read_numbers(table, name)
            is_finite = np.isfinite(values).reshape(len(values), -1).all(1)
        except CbwlcError:
            raise
        except (TypeError, ValueError) as error:
            raise CbwlcError(
                f"{table.source}, column {name!r}: raw cells must be numbers, all of one shape."
            ) from error
        table.refuse(
            name, ~is_finite, "is missing or infinite, and a raw input is never filled in."
        )
        if values.dtype.kind in "iu":
            is_long = (np.abs(values) > EXACT_IN_FLOAT32).reshape(len(values), -1).any(1)
            table.refuse(name, is_long, f"is over {EXACT_IN_FLOAT32:,}. Use the type id.")
        return values.reshape(len(values), *(values.shape[1:] or (1,)))

    @classmethod
    def fit(cls, name: str, values: np.ndarray | Lazy) -> Self:
        first = values.take(np.array([0]), 0)
        whole = "uint8" if first.dtype == np.uint8 else "int64"
        return cls(name, list(first.shape[1:]), whole if first.dtype.kind in "iu" else "float32")

    @property
    def width(self) -> int:
        return math.prod(self.shape)

    def as_input(self, start: int) -> Input:
        return Input(self.name, start, tuple(self.shape), self.dtype)

    def encode(self, values: np.ndarray | Lazy) -> np.ndarray | Lazy:
        shape = list(values.take(np.array([0]), 0).shape[1:])
        if (
            isinstance(values, np.ndarray)
            and len(shape) == len(self.shape) == 1
            and self.dtype == "int64"
        ):
            values = np.pad(values, ((0, 0), (0, max(0, self.width - shape[0]))))
            shape = [values.shape[1]]
        if shape != list(self.shape):
            raise CbwlcError(
                f"Column {self.name!r} has the shape {shape}, but the model takes {self.shape}."
            )
        if isinstance(values, Lazy):
            return values
        return values.reshape(len(values), -1).astype(np.float32)

    def encode_one(self, value: Any) -> list[tuple[int, float]]:
        try:
            array = np.atleast_1d(np.asarray(value, np.float32))
        except (TypeError, ValueError) as error:
            raise CbwlcError(f"The context's {self.name!r} must hold numbers.") from error
        return list(enumerate(np.asarray(self.encode(array[None]))[0].tolist()))


@dataclass
class Id(Category):
    """Each value's number, for the network to look up. 0 is any that is unseen or too rare."""

    type = "id"
    OWN_PLACES = 100_000

    @classmethod
    def of_counts(cls, name: str, counts: Counter[str]) -> Self:
        return cls(name, [word for word, _ in counts.most_common(cls.OWN_PLACES)])

    @property
    def width(self) -> int:
        return 1

    def as_input(self, start: int) -> Input:
        return Input(self.name, start, ids=len(self.words) + 1)

    def encode(self, values: pl.Series) -> np.ndarray:  # type: ignore[override]
        spellings = values.unique()
        numbers = pl.Series([self.place(level(spelling)) + 1 for spelling in spellings])
        found = values.replace_strict(spellings, numbers).to_numpy()
        return np.asarray(found[:, None] * ID_STEP, np.float32)

    def encode_one(self, value: Any) -> list[tuple[int, float]]:
        return [(0, (self.place(level(value)) + 1) * ID_STEP)]


EVERY_TYPE: dict[str, type[Column]] = TYPES | {"raw": Raw, "id": Id}
