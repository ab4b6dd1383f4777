"""An encoding that takes shape as contexts arrive, for use without a pass over data."""

import datetime
import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
import torch

from cbwlc_torch.errors import CbwlcError, warn
from cbwlc_torch.tables.cells import plain_value
from cbwlc_torch.tables.dates import as_seconds
from cbwlc_torch.tables.encoding.columns import (
    TYPES,
    Category,
    Column,
    Text,
    digest,
    gaps_in,
    level,
    stable_hash,
)
from cbwlc_torch.tables.encoding.encoder import MAX_FEATURES, Contexts, Encoder
from cbwlc_torch.tables.encoding.inference import WORDS_IN_TEXT
from cbwlc_torch.tables.encoding.scales import Sample
from cbwlc_torch.tables.table import Table

SPARE_PLACES = 64
BUCKETS = 64  # places that are shared by hash among words and rare categories
LEVELS_A_KEY = 32
KEPT_FOR_NUMBERS = 8  # places that categories leave for numeric keys that come later
WIDEST = 8192  # places, unless the user has set more aside
# The model grows for a key once it has had one shape in so many of its requests in a row. So one
# odd request changes nothing that all share.
RECURRENCES, MOST_WATCHED = 3, 4096
LONGEST_REMEMBERED, MOST_REMEMBERED = 64, 2**16  # characters, and strings whose places are kept
OTHER_SHAPE = "\0"  # stands between a key and a shape that is not its first

Entry = tuple[str, str, Any]  # key, type, value


def _as_vector(value: Any) -> np.ndarray:
    try:
        vector = np.asarray(value)
    except ValueError:  # lists of unequal lengths
        return np.asarray(None)
    return vector.astype(float) if vector.dtype.kind in "fiub" else vector


def _entries(context: Mapping[Any, Any]) -> list[Entry]:
    """Each value with its type, checked, so that a bad one changes nothing. Missing ones go."""
    entries: list[Entry] = []
    for key, value in context.items():
        if type(value) in (int, float) and abs(value) <= 1e30:  # the commonest, so tried first
            entries.append((str(key), "number", float(value)))
        elif isinstance(value, str):
            entries.append((str(key), "string", value))
        elif isinstance(value, int | float | numbers.Number | np.bool_):
            if abs(value) > 1e30:  # type: ignore[arg-type, operator]
                raise CbwlcError(
                    f"The context's {key!r} is {value!r:.80}. Give None for a missing value."
                )
            number = float(value)  # type: ignore[arg-type]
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
            vector = _as_vector(value)
            if (
                vector.ndim != 1
                or vector.dtype.kind not in "fiub"
                or not (abs(vector) <= 1e30).all()
            ):
                raise CbwlcError(
                    f"The context's {key!r} must be a number, text, a date or a vector of finite "
                    f"numbers, not {value!r:.80}."
                )
            entries.append((str(key), "embedding", vector.astype(np.float32)))
    return entries


class NoRoom(Exception):
    """New keys need more places than are free. Its argument is the width to grow to."""


def _places(kind: str, value: Any) -> int:
    if kind == "string":
        return 1 if gaps_in(value) >= WORDS_IN_TEXT else 8
    return len(value) if kind == "embedding" else {"date": 7, "category": 8}.get(kind, 1)


def check_context(context: Mapping[Any, Any], widest: int) -> list[Entry]:
    """Refuse a value that no encoding takes, or more numbers than a model may have places."""
    entries = _entries(context)
    width = len(entries) + sum(
        [len(value) - 1 for _, kind, value in entries if kind == "embedding"]
    )
    if width > widest:
        raise CbwlcError(
            f"The context has {width:,} numbers; the limit is {widest:,}. Give shorter vectors, "
            "or set more places aside with `features`."
        )
    return entries


class GrowingEncoder:
    """Gives each key and category the next free place. A category is known only by its digest.

    New places come at the end, so an earlier encoding holds once it is padded with zeros. A run's
    fixed columns, the `base`, may come first.
    """

    def __init__(self, width: int, base: Encoder | None = None) -> None:
        self.width = self.buckets_end = width
        self.base, self.used = base, base.width if base else 0
        self.columns: dict[str, tuple[int, Column]] = {}  # by key: the first place, and the scale
        self.samples: dict[str, Sample] = {}
        self.most_spaces: dict[str, int] = {}  # in a key's strings: they tell text from categories
        self.levels: dict[str, dict[str, int]] = {}
        self.watched: dict[str, tuple[tuple[str, int], int]] = {}  # a shape without a place yet
        self._strings: dict[tuple[str, str, bool], list[tuple[int, float]]] = {}  # their places

    @staticmethod
    def width_for(context: Mapping[Any, Any]) -> int:
        """Of a new encoder, whose first context this is."""
        needed = sum(_places(kind, value) for _, kind, value in _entries(context))
        return min(needed, WIDEST) + SPARE_PLACES + BUCKETS

    @property
    def free(self) -> int:
        return self.width - BUCKETS * (self.width == self.buckets_end) - self.used

    def _wider(self, needed: int) -> int:
        """Growing by half keeps the changes of a model few."""
        vectors = sum(c.width for _, c in self.columns.values() if c.type == "embedding")
        return min(
            self.width + needed + max(SPARE_PLACES, (self.width - vectors) // 2), MAX_FEATURES
        )

    def widen(self, width: int) -> None:
        if self.width == self.buckets_end:
            self.used = self.width
        self.width, self._strings = width, {}

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys([*(self.base.names if self.base else ()), *self._own_names()]))

    def _own_names(self) -> list[str]:
        return [key for key in (*self.columns, *self.levels) if OTHER_SHAPE not in key]

    def _bucket(self, key: str, word: str) -> int:
        return self.buckets_end - 1 - stable_hash(f"{key}={word}") % BUCKETS

    def _levels_of(self, key: str, adapt: bool) -> dict[str, int]:
        """Keys that differ in every request are hashed, and not all remembered."""
        is_kept = adapt and len(self.levels) < MOST_WATCHED
        return self.levels.setdefault(key, {}) if is_kept else self.levels.get(key, {})

    def _level_place(self, key: str, value: str, adapt: bool) -> int:
        places, mark = self._levels_of(key, adapt), digest(name := level(value))
        if (
            adapt
            and mark not in places
            and self.free > KEPT_FOR_NUMBERS
            and len(places) < LEVELS_A_KEY
        ):
            places[mark], self.used, self._strings = self.used, self.used + 1, {}
        return places[mark] if mark in places else self._bucket(key, name)

    def _slot(self, key: str, kind: str, value: Any) -> str:
        """A key that comes in another shape, as after a placeholder, has a column for each."""
        if (known := self.columns.get(key)) is None:
            return key
        is_alike = known[1].type == kind and (kind != "embedding" or len(value) == known[1].width)
        return key if is_alike else f"{key}{OTHER_SHAPE}{kind} {_places(kind, value)}"

    def _wants_room(self, key: str, slot: str, kind: str, value: Any) -> int:
        """Give a new column its places if they are free, or else return how many it has earned."""
        shape = kind, needed = kind, _places(kind, value)
        before, count = self.watched.pop(key, (shape, 0))
        count = count + 1 if before == shape else 1
        if needed <= self.free and (slot == key or count >= RECURRENCES):
            self.columns[slot] = self.used, TYPES[kind].fit(slot, np.array([value]))
            self.samples[slot], self.used = Sample(), self.used + self.columns[slot][1].width
            return 0
        if len(self.watched) >= MOST_WATCHED:
            self.watched = {}
        self.watched[key] = shape, count
        if count >= RECURRENCES and self.width + needed <= WIDEST + BUCKETS:
            return needed
        if count >= RECURRENCES:
            warn("The model is at its widest, so new keys count as missing. Raise `features`.")
        elif slot != key:
            warn(
                f"The context's {key!r} has changed its type or length. It counts as missing, "
                f"until "
                f"it has come so {RECURRENCES} times in a row."
            )
        return 0

    def encode_row(
        self,
        context: Mapping[Any, Any],
        row: np.ndarray,
        adapt: bool = True,
        widest: int = MAX_FEATURES,
    ) -> None:
        """`NoRoom` comes before any scale has taken in the context."""
        entries, needed = [], 0
        for key, kind, value in check_context(context, widest):
            slot = key
            if kind not in ("string", "category"):
                slot = self._slot(key, kind, value)
                if adapt and slot not in self.columns:
                    needed += self._wants_room(key, slot, kind, value)
                elif adapt and self.watched:
                    self.watched.pop(key, None)
            entries.append((slot, kind, value))
        if needed:
            raise NoRoom(self._wider(min(needed, WIDEST - self.width + BUCKETS)))
        for key, kind, value in entries:
            if kind == "category":
                row[self._level_place(key, value, adapt)] += 1
            elif kind == "string":
                for place, weight in self._read_string(key, value, adapt):
                    row[place] += weight
            elif key in self.columns:
                self._encode_measure(key, kind, value, row, adapt)

    def encode_usual(
        self, contexts: Sequence[Mapping[str, Any]], rows: np.ndarray, adapt: bool
    ) -> list[int]:
        """A fast twin of `encode_row`, for many contexts of strings and of numbers whose scale has
        settled. It moves no scale, and returns the contexts that it has left blank."""
        settled = {
            key: (start, column.standardised)  # type: ignore[attr-defined]
            for key in contexts[0]
            for start, column in filter(None, [self.columns.get(key)])
            if column.type == "number" and not (adapt and not self.samples[key].windows)
        }
        others, cells, weights = list[int](), list[int](), list[float]()
        for index, context in enumerate(contexts):
            first, count = index * rows.shape[1], len(cells)
            for key, value in context.items():
                if type(value) is str:
                    for place, weight in self._string_places(key, value, adapt):
                        cells.append(first + place)
                        weights.append(weight)
                elif key in settled and isinstance(value, float | int) and abs(value) <= 1e30:
                    start, standardised = settled[key]
                    cells.append(first + start)
                    weights.append(standardised(value))
                elif value is not None:
                    others.append(index)
                    del cells[count:], weights[count:]
                    break
        np.add.at(rows.reshape(-1), np.array(cells, int), np.array(weights, rows.dtype))
        return others

    def forget_strings(self) -> None:
        self._strings = {}

    def _string_places(self, key: str, value: str, adapt: bool) -> list[tuple[int, float]]:
        if (found := self._strings.get((key, value, adapt))) is None:
            found = self._read_string(key, value, adapt)
            if len(self._strings) >= MOST_REMEMBERED:
                self._strings = {}
            if len(value) <= LONGEST_REMEMBERED:
                self._strings[key, value, adapt] = found
        return found

    def _read_string(self, key: str, value: str, adapt: bool) -> list[tuple[int, float]]:
        """A single word is a category, and a sentence is its words. A short phrase is both.

        A key goes by the longest string that it has had, so a short prompt is read as the long.
        """
        places, spaces = self._levels_of(key, adapt), gaps_in(value)
        most = self.most_spaces.get(key, 0)
        is_known = spaces < WORDS_IN_TEXT and digest(level(value)) in places
        if not is_known:
            most = max(most, spaces)
        if adapt and most > self.most_spaces.get(key, 0) and key in self.levels:
            self.most_spaces[key], self._strings = most, {}
        is_category = is_known or most < WORDS_IN_TEXT
        found = [(self._level_place(key, value, adapt), 1.0)] if is_category else []
        words = Text.weigh(value) if most else ()
        return found + [(self._bucket(key, w), Text.LENGTH / len(words) ** 0.5) for w in words]

    def _encode_measure(
        self, key: str, kind: str, value: Any, row: np.ndarray, adapt: bool
    ) -> None:
        start, column = self.columns[key]
        if adapt:
            column = self.samples[key].add(key, kind, value, column)
            self.columns[key] = start, column
        if kind == "number":
            row[start] = column.standardised(value)  # type: ignore[attr-defined]
        else:
            row[start : start + column.width] = column.encode(np.array([value]))[0]  # type: ignore[index]

    def encode(self, table: Table) -> Contexts:
        """A table's rows under the encoding as it stands."""
        values: dict[str, Any] = {}
        for name in self._own_names():
            source = table.resolve(name, "the model's context")
            kind = type(self.columns[name][1]) if name in self.columns else Category
            values[name] = kind.read(table, source)
        rows = np.zeros((table.rows, self.width), np.float32)
        if self.base:
            rows[:, : self.base.width] = self.base.encode(table)[torch.arange(table.rows)].numpy()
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
            "base": self.base and self.base.to_plain(),
        }

    @classmethod
    def from_plain(cls, plain: Mapping[str, Any]) -> "GrowingEncoder":
        encoder = cls(plain["width"], plain.get("base") and Encoder.from_plain(plain["base"]))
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
