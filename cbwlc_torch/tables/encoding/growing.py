"""An encoding that takes shape as contexts arrive, for use without a pass over data."""

import datetime
import math
import numbers
from collections import Counter
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
import torch

from cbwlc_torch.errors import CbwlcError
from cbwlc_torch.tables.cells import plain_value
from cbwlc_torch.tables.dates import as_seconds
from cbwlc_torch.tables.encoding.columns import (
    TYPES,
    Category,
    Column,
    Text,
    digest,
    level,
    stable_hash,
)
from cbwlc_torch.tables.encoding.encoder import MAX_FEATURES, Contexts
from cbwlc_torch.tables.encoding.inference import WORDS_IN_TEXT
from cbwlc_torch.tables.encoding.scales import Sample
from cbwlc_torch.tables.table import Table

SPARE_PLACES = 64
BUCKETS = 64  # places that are shared by hash among words and rare categories
LEVELS_A_KEY = 32
KEPT_FOR_NUMBERS = 8  # places that categories leave for numeric keys that come later

Entry = tuple[str, str, Any]  # key, type, value


def _entries(context: Mapping[Any, Any]) -> list[Entry]:
    """Each value with its type, checked, so that a bad one changes nothing. Missing ones go."""
    entries: list[Entry] = []
    for key, value in context.items():
        if type(value) in (int, float) and abs(value) <= 1e30:  # the commonest, so tried first
            entries.append((str(key), "number", float(value)))
        elif isinstance(value, str):
            entries.append((str(key), "string", value))
        elif isinstance(value, int | float | numbers.Number | np.bool_):
            if abs(number := float(value)) > 1e30:  # type: ignore[arg-type]
                raise CbwlcError(
                    f"The context's {key!r} is {value!r}. Give None for a missing value."
                )
            entries += [] if math.isnan(number) else [(str(key), "number", number)]
        elif value is None or type(value).__name__ in ("NAType", "NaTType"):
            continue
        elif isinstance(value, np.datetime64):
            entries += _entries({key: plain_value(value)})
        elif isinstance(value, list | tuple | set | frozenset) and all(
            isinstance(v, str) for v in value
        ):
            entries += [(str(key), "category", item) for item in sorted(set(value))]
        elif isinstance(value, datetime.date):
            entries.append((str(key), "date", as_seconds(value)))
        else:
            vector = np.asarray(value)
            if vector.ndim != 1 or vector.dtype.kind not in "fiub" or not np.isfinite(vector).all():
                raise CbwlcError(
                    f"The context's {key!r} must be a number, text, a date or a vector of finite "
                    f"numbers, not {value!r:.80}."
                )
            _checked_width(len(vector))
            entries.append((str(key), "embedding", vector.astype(np.float32)))
    return entries


class NoRoom(Exception):
    """A new key needs more places than are free."""


def _places_for(context: Mapping[Any, Any]) -> int:
    sizes: Counter[str] = Counter()
    for _, kind, value in _entries(context):
        if kind == "string":
            kind = "text" if value.count(" ") >= WORDS_IN_TEXT else "category"
        sizes[kind] += {"date": 7, "embedding": np.size(value), "category": 8}.get(kind, 1)
    return int(sizes.total())


def _checked_width(width: int) -> int:
    if width > MAX_FEATURES:
        raise CbwlcError(
            f"The contexts would have {width:,} features; the limit is {MAX_FEATURES:,}. Give "
            "shorter vectors, and no key that differs from one request to the next."
        )
    return width


class GrowingEncoder:
    """Gives each key and category the next free place. A category is known only by its digest.

    New places come at the end, so an earlier encoding holds once it is padded with zeros.
    """

    def __init__(self, width: int) -> None:
        self.width = self.buckets_end = width
        self.used = 0
        self.columns: dict[str, tuple[int, Column]] = {}  # by key: the first place, and the scale
        self.samples: dict[str, Sample] = {}
        self.most_spaces: dict[str, int] = {}  # in a key's strings: they tell text from categories
        self.levels: dict[str, dict[str, int]] = {}

    @classmethod
    def sized_for(cls, context: Mapping[Any, Any]) -> "GrowingEncoder":
        return cls(_checked_width(_places_for(context)) + SPARE_PLACES + BUCKETS)

    @property
    def free(self) -> int:
        return self.width - BUCKETS * (self.width == self.buckets_end) - self.used

    def width_for(self, context: Mapping[Any, Any]) -> int:
        """With room for its new keys. Growing by half keeps the changes of a model few."""
        needed = _places_for({k: v for k, v in context.items() if str(k) not in self.columns})
        spare = max(
            SPARE_PLACES,
            (self.width - sum(c.width for _, c in self.columns.values() if c.type == "embedding"))
            // 2,
        )
        return min(_checked_width(self.width + needed) + spare, MAX_FEATURES)

    def widen(self, width: int) -> None:
        if self.width == self.buckets_end:
            self.used = self.width
        self.width = width

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys([*self.columns, *self.levels]))

    def _bucket(self, key: str, word: str) -> int:
        return self.buckets_end - 1 - stable_hash(f"{key}={word}") % BUCKETS

    def _level_place(self, key: str, value: str, adapt: bool) -> int:
        places, mark = self.levels.setdefault(key, {}), digest(name := level(value))
        if (
            adapt
            and mark not in places
            and self.free > KEPT_FOR_NUMBERS
            and len(places) < LEVELS_A_KEY
        ):
            places[mark], self.used = self.used, self.used + 1
        return places[mark] if mark in places else self._bucket(key, name)

    def _adapt(self, key: str, kind: str, value: Any) -> None:
        if key in self.columns:
            start, column = self.columns[key]
            self.columns[key] = start, self.samples[key].add(key, kind, value, column)
            return
        column = (sample := Sample()).add(key, kind, value, None)
        if column.width > self.free:
            raise NoRoom
        self.columns[key], self.samples[key] = (self.used, column), sample
        self.used += column.width

    def encode_row(self, context: Mapping[Any, Any], row: np.ndarray, adapt: bool = True) -> None:
        for key, kind, value in _entries(context):
            if kind == "category":
                row[self._level_place(key, value, adapt)] += 1
            elif kind == "string":
                self._encode_string(key, value, row, adapt)
            elif adapt or key in self.columns:
                self._encode_measure(key, kind, value, row, adapt)

    def _encode_string(self, key: str, value: str, row: np.ndarray, adapt: bool) -> None:
        """A single word is a category, and a sentence is its words. A short phrase is both.

        A key goes by the longest string that it has had, so a short prompt is read as the long.
        """
        places, spaces = self.levels.setdefault(key, {}), value.count(" ")
        most = self.most_spaces.get(key, 0)
        is_known = spaces < WORDS_IN_TEXT and digest(level(value)) in places
        if not is_known:
            most = max(most, spaces)
        if adapt and most:
            self.most_spaces[key] = most
        if is_known or most < WORDS_IN_TEXT:
            row[self._level_place(key, value, adapt)] += 1
        words = Text.weigh(value) if most else ()
        for word in words:
            row[self._bucket(key, word)] += Text.LENGTH / len(words) ** 0.5

    def _encode_measure(
        self, key: str, kind: str, value: Any, row: np.ndarray, adapt: bool
    ) -> None:
        known = self.columns.get(key)
        if known and (
            known[1].type != kind or (kind == "embedding" and len(value) != known[1].width)
        ):
            raise CbwlcError(
                f"The context's {key!r} was a {known[1].type} of width {known[1].width} before."
            )
        if adapt:
            self._adapt(key, kind, value)
        start, column = self.columns[key]
        if kind == "number":
            row[start] = column.standardised(value)  # type: ignore[attr-defined]
        else:
            row[start : start + column.width] = column.encode(np.array([value]))[0]  # type: ignore[index]

    def encode(self, table: Table) -> Contexts:
        """A table's rows under the encoding as it stands."""
        values: dict[str, Any] = {}
        for name in self.names:
            source = table.resolve(name, "the model's context")
            kind = type(self.columns[name][1]) if name in self.columns else Category
            values[name] = kind.read(table, source)
        rows = np.zeros((table.rows, self.width), np.float32)
        for index, row in enumerate(rows):
            for name, column in values.items():
                value = column[index]
                if name not in self.columns:
                    self.encode_row({name: value or None}, row, adapt=False)
                elif not np.isnan(value).any():
                    self._encode_measure(name, self.columns[name][1].type, value, row, adapt=False)
        return Contexts(table.rows, [rows], [self.width])

    def to_plain(self, with_samples: bool = True) -> dict[str, Any]:
        """Without `with_samples`, it can encode but no longer adapt."""
        return {
            "width": self.width,
            "buckets_end": self.buckets_end,
            "used": self.used,
            "measures": [
                (start, column.type, asdict(column)) for start, column in self.columns.values()
            ],
            "scales": {
                key: {
                    "latest": torch.from_numpy(np.array(sample.latest)),
                    "past": None if sample.past is None else torch.tensor(sample.past),
                    "windows": sample.windows,
                }
                for key, sample in (self.samples if with_samples else {}).items()
            },
            "most_spaces": self.most_spaces,
            "levels": self.levels,
        }

    @classmethod
    def from_plain(cls, plain: Mapping[str, Any]) -> "GrowingEncoder":
        encoder = cls(plain["width"])
        encoder.used, encoder.levels = plain["used"], plain["levels"]
        if "buckets_end" in plain:
            encoder.buckets_end = plain["buckets_end"]
        else:  # before format 5, categories stood word for word
            encoder.levels = {
                key: {digest(name): place for name, place in places.items()}
                for key, places in encoder.levels.items()
            }
        encoder.most_spaces = plain.get("most_spaces", {})
        encoder.columns = {
            f["name"]: (start, TYPES[kind](**f)) for start, kind, f in plain["measures"]
        }
        for key in plain.get("scales", encoder.columns):
            if "scales" in plain:
                scale = plain["scales"][key]
                past = None if scale["past"] is None else scale["past"].numpy().copy()
                encoder.samples[key] = Sample(list(scale["latest"].numpy()), past, scale["windows"])
            else:  # before format 4, only a first window that was not yet full was kept
                first = plain["samples"].get(key, [])
                encoder.samples[key] = Sample(list(first), windows=int(not first))
        return encoder
