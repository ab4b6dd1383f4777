"""One worker's encoders. A model only names its own, since workers share it through a store."""

import json
import math
from collections.abc import Mapping, Sequence
from typing import Any

from torch import nn

from cbwlc_torch.errors import CbwlcError, warn
from cbwlc_torch.runs.checkpoints import Checkpoint
from cbwlc_torch.runs.encoders import encoders_of
from cbwlc_torch.tables.encoders.columns import Encoders
from cbwlc_torch.tables.encoders.frozen import Frozen
from cbwlc_torch.tables.encoders.sources import PRETRAINED, Name, without_weights
from cbwlc_torch.tables.table import loose

Row = Mapping[Any, Any]


def _key(column: str, name: Name) -> tuple[str, str]:
    return loose(column), json.dumps(name, sort_keys=True, default=str)


def _are_alike(one: Frozen, other: Frozen) -> bool:
    """Of two with one digest. Functions may make different things of the same weights."""
    is_same_kind = isinstance(one.given, nn.Module) and type(one.given) is type(other.given)
    return one.given is other.given or (is_same_kind and one.name is not None)


PATIENCE = 50


class Shelf:
    """By column and name, so that a deployed model and the one before may each have their own."""

    def __init__(self) -> None:
        self.held: dict[tuple[str, str], Frozen] = {}
        self.misses: dict[str, float] = {}  # by column, until a context has had it

    def put(self, encoders: Encoders, names: Mapping[str, Name]) -> None:
        """They are loaded now, so that a wrong one fails before any request."""
        for column, own in encoders.items():
            earlier = self.held.get(key := _key(column, names[column]))
            is_unnamed = without_weights(names[column]) is None
            if earlier and is_unnamed and not _are_alike(earlier, own):
                raise CbwlcError(
                    f"The bandit has another encoder without a name for {column!r}, and could "
                    "not tell the two apart. Train the run with one that has a dotted path."
                )
            own.load()
            self.held.setdefault(key, own)

    def open(self, saved: Checkpoint, given: Any, trust: bool) -> None:
        """Take in those that `saved` needs."""
        self.put(encoders_of(saved, given, trust), saved.encoder_names)

    def _find(self, column: str, name: Name) -> Frozen:
        if (key := _key(column, name)) not in self.held:
            source = without_weights(name)
            # A function that loads its module on first use shows no weights until then.
            for (own_column, _), own in list(self.held.items()):
                is_alike = without_weights(own.name) == source
                if own_column == key[0] and is_alike and not own.differs_from(name):
                    return self.held.setdefault(key, own)
            if list(source or ()) != [PRETRAINED]:  # a store cannot make a worker import
                raise CbwlcError(
                    f"The model encodes {column!r} with {source or 'something that has no name'}, "
                    f"which this worker lacks, or has with other weights. "
                    f"Give it as encoders={{{column!r}: ...}}."
                )
            self.held.setdefault(key, Frozen(column, None, name))
        return self.held[key]

    def applied(self, rows: Sequence[Row], names: Mapping[str, Name]) -> Sequence[Row]:
        """Copies of `rows` with vectors. While a caller keeps those, none is computed again."""
        if not names:
            return rows
        copies = [dict(row) for row in rows]
        for column, name in names.items():
            wanted = loose(column)
            cells = [(row, key) for row in copies for key in row if loose(str(key)) == wanted]
            before = self.misses.get(column, 0)
            self.misses[column] = -math.inf if cells else before + len(rows)
            if before < PATIENCE <= self.misses[column]:
                warn(f"No context so far has had the key {column!r}, so its encoder is unused.")
            vectors = self._find(column, name).vectors([row[key] for row, key in cells])
            for (row, key), vector in zip(cells, vectors, strict=True):
                row[key] = vector
        return copies

    def clear(self) -> None:
        for own in list(self.held.values()):
            own.clear()
