"""From a table's context columns to the tensors that oracles take."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict
from itertools import accumulate, groupby
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cbwlc_torch.core.inputs import Input
from cbwlc_torch.errors import CbwlcError, one_of, unknown
from cbwlc_torch.tables.encoding.columns import Block, Column, Slots, Vocabulary
from cbwlc_torch.tables.encoding.inference import infer_type
from cbwlc_torch.tables.encoding.tensors import EVERY_TYPE
from cbwlc_torch.tables.reading.datasets import Lazy
from cbwlc_torch.tables.table import Table, loose

MAX_FEATURES = 50_000
CHUNK_NUMBERS = 2**22


class Contexts:
    """Every row's context in compact form. One-hot and text columns widen only when asked for."""

    def __init__(self, rows: int, blocks: list[Block], widths: list[int]) -> None:
        self.rows, self.width = rows, sum(widths)
        self.blocks: list[tuple[int, Block]] = []
        placed = zip(accumulate([0, *widths]), blocks, strict=False)
        # Neighbouring dense columns are joined, so that a shuffled row is one read from memory.
        for dense, group in groupby(placed, lambda entry: isinstance(entry[1], np.ndarray)):
            entries = list(group)
            arrays = [block for _, block in entries if isinstance(block, np.ndarray)]
            self.blocks += [(entries[0][0], np.hstack(arrays))] if dense else entries

    def __len__(self) -> int:
        return self.rows

    def __getitem__(self, rows: Tensor) -> Tensor:
        index = rows.numpy()
        dense = np.zeros((len(index), self.width), np.float32)
        for start, block in self.blocks:
            if isinstance(block, Slots):
                positions = block.positions.take(index).astype(np.int64)
                present = np.flatnonzero(positions >= 0)
                dense[present, start + positions[present]] = 1
            elif isinstance(block, Lazy):
                loaded = block.take(index, 0).reshape(len(index), -1)
                dense[:, start : start + loaded.shape[1]] = loaded
            else:
                part = (
                    block.take(index, 0)
                    if isinstance(block, np.ndarray)
                    else block[index].toarray()
                )
                dense[:, start : start + block.shape[1]] = part
        return torch.from_numpy(dense)

    def chunks(
        self, rows: Tensor | None = None, per_row: int = 0
    ) -> Iterator[tuple[Tensor, Tensor]]:
        """Row numbers and their contexts, in pieces that leave room for `per_row` more numbers."""
        rows = torch.arange(self.rows) if rows is None else rows
        for part in rows.split(max(1, CHUNK_NUMBERS // (self.width + per_row + 256))):
            yield part, self[part]


class Encoder:
    """The fitted encodings of the context columns, side by side.

    `candidate` encodes each candidate's own columns. With `by_position`, the arms that it was
    fitted for were only places in a list of candidates.
    """

    def __init__(
        self,
        columns: Sequence[Column],
        candidate: "Encoder | None" = None,
        by_position: bool = False,
    ) -> None:
        self.columns, self.candidate, self.by_position = list(columns), candidate, by_position
        self.widths = [column.width for column in self.columns]
        self.width = sum(self.widths)
        self._starts = list(accumulate([0, *self.widths]))
        self._indices = {column.name: index for index, column in enumerate(self.columns)}
        found = (c.as_input(start) for c, start in zip(self.columns, self._starts, strict=False))
        self.inputs: tuple[Input, ...] = tuple(filter(None, found))
        if sum(column.width for column in self.columns if column.type != "raw") > MAX_FEATURES:
            raise CbwlcError(
                f"The context would have {self.width:,} features; the limit is {MAX_FEATURES:,}. "
                "List fewer columns in env.context."
            )

    @property
    def names(self) -> list[str]:
        return list(self._indices)

    def places(self, arms: int) -> dict[str, list[int]]:
        """Where each column stands in what a round with so many `arms` shows."""
        spans = zip(self.names, self._starts, self._starts[1:], strict=False)
        found = {name: list(range(start, end)) for name, start, end in spans}
        if candidate := self.candidate:
            starts = range(self.width, self.width + arms * candidate.width, candidate.width)
            for name, own in candidate.places(0).items():
                found[name] = [start + place for start in starts for place in own]
        return found

    @classmethod
    def fit(
        cls, table: Table, names: Sequence[str], types: Mapping[Any, Any] | None = None
    ) -> tuple["Encoder", Contexts]:
        """Fit and encode in one pass, with one raw column in memory at a time."""
        stated = {
            table.resolve(name, "env.types"): one_of(f"env.types.{name}", kind, EVERY_TYPE)
            for name, kind in (types or {}).items()
        }
        columns, blocks = [], []
        for name in names:
            kind = EVERY_TYPE[stated.get(name) or infer_type(table, name)]
            values = kind.read(table, name)
            columns.append(kind.fit(name, values))
            blocks.append(columns[-1].encode(values))
        encoder = cls(columns)
        return encoder, Contexts(table.rows, blocks, encoder.widths)

    def encode(self, table: Table) -> Contexts:
        blocks = [
            column.encode(column.read(table, table.resolve(column.name, "the model's context")))
            for column in self.columns
        ]
        return Contexts(table.rows, blocks, self.widths)

    def encode_row(self, context: Mapping[str, Any], row: np.ndarray) -> None:
        """Write one raw context into the zeros of `row`. Keys that the model lacks are ignored."""
        for column, start in zip(self.columns, self._starts, strict=False):
            value = context[column.name] if column.name in context else _alike(context, column.name)
            for place, number in column.encode_one(value):
                row[start + place] = number

    def without_words(self) -> "Encoder":
        columns = [c.without_words() if isinstance(c, Vocabulary) else c for c in self.columns]
        return Encoder(columns, self.candidate and self.candidate.without_words(), self.by_position)

    def to_plain(self) -> dict[str, Any]:
        plain: dict[str, Any] = {"columns": [{"type": c.type, **asdict(c)} for c in self.columns]}
        if self.candidate:
            plain |= {"candidate": self.candidate.to_plain(), "by_position": self.by_position}
        return plain

    @classmethod
    def from_plain(cls, plain: Mapping[str, Any]) -> "Encoder":
        saved = [dict(column) for column in plain["columns"]]
        columns = [EVERY_TYPE[column.pop("type")](**column) for column in saved]
        if "candidate" not in plain:
            return cls(columns)
        return cls(columns, cls.from_plain(plain["candidate"]), plain["by_position"])


def _alike(context: Mapping[str, Any], name: str) -> Any:
    for key, value in context.items():
        if loose(str(key)) == loose(name):
            return value
    error = unknown("key", name, context)
    raise CbwlcError(
        f"The context lacks a key that the model uses (give None if it is missing): {error}"
    )
