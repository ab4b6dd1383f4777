"""How each type of context column becomes numbers. One class a type."""

import datetime
import hashlib
import math
import re
import zlib
from abc import ABC, abstractmethod
from array import array
from collections import Counter
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeAlias

import numpy as np
import polars as pl

from cbwlc_torch.core.forks import call_with_threads
from cbwlc_torch.core.inputs import Input
from cbwlc_torch.core.names import arm_name, fold
from cbwlc_torch.errors import CbwlcError
from cbwlc_torch.tables.dates import as_seconds, read_dates
from cbwlc_torch.tables.numbers import MISSING, read_numbers, tidy
from cbwlc_torch.tables.reading.datasets import Lazy
from cbwlc_torch.tables.reading.reader import read_table
from cbwlc_torch.tables.table import Table

if TYPE_CHECKING:
    from scipy.sparse import csr_array

CLIP = 6.0  # deviations
# Thai, Lao, Burmese, Khmer, kana and Han, which are written without spaces.
UNSPACED = r"\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff\u3040-\u30ff\u3400-\u9fff"
UNSPACED_RUN = re.compile(f"[{UNSPACED}]+")
HEAVY_KURTOSIS = 6.0
FIT_ROWS = 200_000  # evenly spaced rows are enough to fix a scale or a vocabulary


@dataclass
class Slots:
    """One-hot rows, kept as the position of the 1; -1 is no position."""

    positions: np.ndarray


Block: TypeAlias = "np.ndarray | Slots | csr_array | Lazy"


def _thinned(values: Any) -> Any:
    return values[:: max(1, len(values) // FIT_ROWS)]


@dataclass
class Column(ABC):
    """A fitted encoding. Its fields are plain values, so that a checkpoint can hold them."""

    type: ClassVar[str]
    name: str

    @classmethod
    @abstractmethod
    def read(cls, table: Table, name: str) -> Any:
        """The parsed column, as `fit` and `encode` take it."""

    @classmethod
    @abstractmethod
    def fit(cls, name: str, values: Any) -> Self: ...

    @property
    @abstractmethod
    def width(self) -> int: ...

    @abstractmethod
    def encode(self, values: Any) -> Block: ...

    def as_input(self, start: int) -> Input | None:
        """Its place and form, if a network must read it for itself."""
        return None

    def encode_one(self, value: Any) -> list[tuple[int, float]]:
        """The nonzero entries for one raw value. Subclasses shortcut the common cases."""
        return call_with_threads(self._encode_as_cell, value)

    def _encode_as_cell(self, value: Any) -> list[tuple[int, float]]:
        block = self.encode(self.read(read_table([{self.name: value}]), self.name))
        assert isinstance(block, np.ndarray)
        return list(enumerate(block[0].tolist()))


@dataclass
class Number(Column):
    """Standardised. A heavy tail is first pulled in by asinh, a log far from `origin`."""

    type = "number"
    origin: float = 0.0
    knee: float | None = None
    mean: float = 0.0
    deviation: float = 1.0
    flags_missing: bool = False

    @classmethod
    def read(cls, table: Table, name: str) -> np.ndarray:
        return read_numbers(table, name, f" Mend it, or set env.types.{name} to category.")

    @classmethod
    def fit(cls, name: str, values: np.ndarray) -> Self:
        column = cls(name, flags_missing=bool(np.isnan(values).any()))
        known = _thinned(values[~np.isnan(values)])
        if not len(known) or known.min() == known.max():
            column.mean = float(known[0]) if len(known) else 0.0
            column.deviation = abs(column.mean) or 1.0
            return column
        standard = (known - known.mean()) / known.std()
        if np.mean(standard**4) > HEAVY_KURTOSIS:
            # A tail on the right alone starts at the smallest value; others spread from the middle.
            low, middle = known.min(), np.median(known)
            column.origin = float(low if known.max() - middle > 5 * (middle - low) else middle)
            distances = np.abs(known - column.origin)
            column.knee = float(np.quantile(distances[distances > 0], 0.25))
            known = np.arcsinh((known - column.origin) / column.knee)
        column.mean, column.deviation = float(known.mean()), float(known.std())
        if (known == known.min()).sum() + (known == known.max()).sum() == len(known):
            column.deviation = float(np.ptp(known)) / 2  # a rare flag should not shout
        return column

    @property
    def width(self) -> int:
        return 1 + self.flags_missing

    def encode(self, values: np.ndarray) -> np.ndarray:
        missing = np.isnan(values)
        if self.knee:
            values = np.arcsinh((values - self.origin) / self.knee)
        standard = np.clip((values - self.mean) / self.deviation, -CLIP, CLIP).astype(np.float32)
        standard[missing] = 0
        return np.stack([standard, missing], 1) if self.flags_missing else standard[:, None]

    def encode_one(self, value: Any) -> list[tuple[int, float]]:
        value = value.item() if isinstance(value, np.number | np.bool_) else value
        if value is None or (isinstance(value, float) and math.isnan(value)):
            return [(1, 1.0)] if self.flags_missing else []
        if not isinstance(value, int | float) or abs(value) > 1e30:
            return super().encode_one(value)
        return [(0, self.standardised(value))]

    def standardised(self, value: float) -> float:
        if self.knee:
            value = math.asinh((value - self.origin) / self.knee)
        standard = (value - self.mean) / self.deviation
        return standard if -CLIP <= standard <= CLIP else math.copysign(CLIP, standard)


@dataclass
class Date(Number):
    """The passage of time, and the place in the day, the week and the year."""

    type = "date"
    PERIODS: ClassVar = (86_400.0, 7 * 86_400.0, 365.2425 * 86_400.0)

    @classmethod
    def read(cls, table: Table, name: str) -> np.ndarray:
        return read_dates(table, name)

    @property
    def width(self) -> int:
        return super().width + 2 * len(self.PERIODS)

    def encode(self, values: np.ndarray) -> np.ndarray:
        parts = [super().encode(values)]
        for period in self.PERIODS:
            angle = (2 * np.pi * (values % period) / period).astype(np.float32)[:, None]
            parts += [np.nan_to_num(np.sin(angle)), np.nan_to_num(np.cos(angle))]
        return np.concatenate(parts, 1)

    def encode_one(self, value: Any) -> list[tuple[int, float]]:
        if isinstance(value, datetime.date) and value == value:
            return list(enumerate(self.encode(np.array([as_seconds(value)]))[0].tolist()))
        return Column.encode_one(self, value)


@dataclass
class Vocabulary(Column, ABC):
    """The commonest words get a place each; all others share `buckets` places by their hash."""

    OWN_PLACES: ClassVar[int]
    words: list[str] = field(default_factory=list)
    buckets: int = 0
    has_digests: bool = field(default=False, kw_only=True)  # in place of the words

    def without_words(self) -> Self:
        """The same encoding, for a model that must not hold users' text."""
        return (
            self
            if self.has_digests
            else replace(self, words=list(map(digest, self.words)), has_digests=True)
        )

    @classmethod
    def of_counts(cls, name: str, counts: Counter[str]) -> Self:
        words = [word for word, _ in counts.most_common(cls.OWN_PLACES)]
        return cls(name, words, cls.OWN_PLACES if len(counts) > len(words) else 0)

    @cached_property
    def _places(self) -> dict[str, int]:
        return {word: place for place, word in enumerate(self.words)}

    def place(self, word: str) -> int:
        """-1 for a word never seen, where there are no buckets: it is then like no other."""
        known = self._places.get(digest(word) if self.has_digests else word, -1)
        if known >= 0 or not self.buckets:
            return known
        return len(self.words) + stable_hash(word) % self.buckets

    @property
    def width(self) -> int:
        return len(self.words) + self.buckets


def stable_hash(word: str) -> int:
    return zlib.crc32(word.encode(errors="replace"))


def digest(word: str) -> str:
    """Long enough to tell any two words apart, where `stable_hash` only spreads them."""
    return hashlib.blake2b(word.encode(errors="surrogatepass"), digest_size=8).hexdigest()


def level(value: Any) -> str:
    """A category's name, the same for every spelling of it; "" if it is missing."""
    text = "" if value is None else fold(arm_name(value))
    return "" if text in MISSING else text


@dataclass
class Category(Vocabulary):
    type = "category"
    OWN_PLACES = 64

    @classmethod
    def read(cls, table: Table, name: str) -> pl.Series:
        return table.text(name).fill_null("").alias("cell")

    @classmethod
    def fit(cls, name: str, values: pl.Series) -> Self:
        counts: Counter[str] = Counter()
        sample = _thinned(values)
        for spelling, count in zip(
            sample.unique(maintain_order=True), sample.unique_counts(), strict=True
        ):
            counts[level(spelling)] += count
        return cls.of_counts(name, counts)

    def encode(self, values: pl.Series) -> Slots:
        spellings = values.unique()
        places = pl.Series([self.place(level(spelling)) for spelling in spellings], dtype=pl.Int16)
        return Slots(values.replace_strict(spellings, places).to_numpy())

    def encode_one(self, value: Any) -> list[tuple[int, float]]:
        place = self.place(level(value))
        return [(place, 1.0)] if place >= 0 else []


def words_in(text: str) -> list[str]:
    """In a script without spaces, each two neighbouring characters stand for a word.

    >>> words_in("prove 请证明 it")
    ['prove', 'it', '请证', '证明']
    """
    runs = [] if text.isascii() else UNSPACED_RUN.findall(text)
    pairs = [run[first : first + 2] for run in runs for first in range(max(1, len(run) - 1))]
    return re.findall(r"\w+", UNSPACED_RUN.sub(" ", text) if runs else text) + pairs


def gaps_in(text: str) -> int:
    """Between its words. Without spaces, a word has about two characters."""
    runs = [] if text.isascii() else UNSPACED_RUN.findall(text)
    return text.count(" ") + sum((len(run) - 1) // 2 for run in runs)


@dataclass
class Text(Vocabulary):
    """A bag of words, scaled to the same length for short and long texts."""

    type = "text"
    OWN_PLACES = 128
    LENGTH: ClassVar = 2.0

    @classmethod
    def read(cls, table: Table, name: str) -> pl.Series:
        return Category.read(table, name)

    @staticmethod
    def weigh(text: str) -> dict[str, float]:
        return dict.fromkeys(words_in(level(text)), 1.0)

    @classmethod
    def fit(cls, name: str, values: pl.Series) -> Self:
        counts = Counter(word for text in _thinned(values) for word in cls.weigh(text))
        return cls.of_counts(name, counts)

    def encode_one(self, value: Any) -> list[tuple[int, float]]:
        entries: dict[int, float] = {}
        for word, weight in self.weigh("" if value is None else str(value)).items():
            if (place := self.place(word)) >= 0:
                entries[place] = entries.get(place, 0.0) + weight
        return self._scaled(entries)

    def _scaled(self, entries: dict[int, float]) -> list[tuple[int, float]]:
        length = math.hypot(*entries.values())
        return [(place, self.LENGTH * weight / length) for place, weight in entries.items()]

    def encode(self, values: pl.Series) -> "csr_array":
        from scipy.sparse import csr_array  # slow to import, and `init` does without

        places, weights, ends = array("i"), array("f"), array("q", [0])
        for text in values:
            for place, weight in self.encode_one(text):
                places.append(place)
                weights.append(weight)
            ends.append(len(places))
        return csr_array((weights, places, ends), shape=(len(values), self.width))


@dataclass
class Tokens(Text):
    """Sparse features written `name` or `name:value`, each scaled by its largest size."""

    type = "tokens"
    OWN_PLACES = 256
    sizes: list[float] = field(default_factory=list)

    @staticmethod
    def weigh(text: str) -> dict[str, float]:
        weights: dict[str, float] = {}
        for token in text.split():
            name, _, value = token.rpartition(":")
            try:
                weight = float(value) if name else math.nan
            except ValueError:
                weight = math.nan
            name, weight = (name, weight) if math.isfinite(weight) else (token, 1.0)
            weights[name] = weights.get(name, 0.0) + weight
        return weights

    @classmethod
    def fit(cls, name: str, values: pl.Series) -> Self:
        column = super().fit(name, values)
        column.sizes = [0.0] * column.width
        for text in _thinned(values):
            for word, weight in cls.weigh(text).items():
                place = column.place(word)
                column.sizes[place] = max(column.sizes[place], abs(weight))
        return column

    def _scaled(self, entries: dict[int, float]) -> list[tuple[int, float]]:
        scaled = {place: weight / (self.sizes[place] or 1.0) for place, weight in entries.items()}
        shrink = max(1.0, math.hypot(*scaled.values()) / (2 * self.LENGTH))
        return [(place, weight / shrink) for place, weight in scaled.items()]


@dataclass
class Embedding(Column):
    """A vector in each cell: centred, and scaled as a whole, which keeps its geometry."""

    type = "embedding"
    TOTAL_VARIANCE: ClassVar = 32.0
    FARTHEST: ClassVar = 30.0  # times the usual distance from the centre
    centre: list[float] = field(default_factory=list)
    scale: float = 1.0

    @classmethod
    def read(cls, table: Table, name: str) -> np.ndarray:
        """[N, size], with NaN for missing vectors."""
        cells = table.column(name)
        if cells.dtype == pl.Array:
            cells = cells.arr.to_list()
        elif cells.dtype != pl.List:
            cells = tidy(cells).str.extract_all(r"[^\s,;\[\]()]+")
        cells = cells.cast(pl.List(pl.Float32), strict=False)
        lengths = cells.list.len()
        size = int(lengths.drop_nulls().append(pl.Series([0], dtype=lengths.dtype))[0])
        table.refuse(name, lengths != size, f"is not a vector of {size} numbers, as the first is.")
        vectors = np.full((len(cells), size), np.nan, np.float32)
        present = cells.is_not_null().to_numpy()
        if size:
            vectors[present] = cells.drop_nulls().list.to_array(size).to_numpy()
        table.refuse(
            name, present & ~np.isfinite(vectors).all(1), "holds something that is not a number."
        )
        return vectors

    @classmethod
    def fit(cls, name: str, values: np.ndarray) -> Self:
        known = _thinned(values[~np.isnan(values).any(1)]).astype(np.float64)
        if known.size:  # one wild vector would leave no room between the others
            distances = abs(known - np.median(known, 0)).max(1)
            usual = np.median(distances[distances > 0]) if distances.any() else 0
            known = known[distances <= cls.FARTHEST * usual]
        wanted = min(values.shape[1], cls.TOTAL_VARIANCE) or 1.0
        return cls(name, known.mean(0).tolist(), math.sqrt(known.var(0).sum() / wanted) or 1.0)

    @property
    def width(self) -> int:
        return len(self.centre)

    def encode(self, values: np.ndarray) -> np.ndarray:
        if not values.shape[1]:
            return np.zeros((len(values), self.width), np.float32)
        if values.shape[1] != self.width:
            raise CbwlcError(
                f"Column {self.name!r} holds vectors of {values.shape[1]} numbers, but the model "
                f"was trained on vectors of {self.width}."
            )
        scaled = np.nan_to_num((values - self.centre) / self.scale).clip(-1e30, 1e30)
        longest = self.FARTHEST * math.sqrt(min(self.width, self.TOTAL_VARIANCE))
        lengths = np.sqrt(np.einsum("ij,ij->i", scaled, scaled))[:, None]
        return np.asarray(scaled * (longest / np.maximum(lengths, longest)), np.float32)

    def encode_one(self, value: Any) -> list[tuple[int, float]]:
        if isinstance(value, list | tuple | np.ndarray):
            vector = np.asarray(value)
            if vector.ndim == 1 and vector.dtype.kind in "fiub" and np.isfinite(vector).all():
                return list(enumerate(self.encode(vector[None].astype(np.float32))[0].tolist()))
        return super().encode_one(value)


TYPES: dict[str, type[Column]] = {
    column.type: column for column in (Number, Category, Date, Text, Tokens, Embedding)
}
