"""What a rule can ask of a column. Each view of it is cut into bins, and asked which bin it is."""

import datetime
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from cbwlc_torch.tables.dates import read_dates
from cbwlc_torch.tables.encoding.columns import Category, Number, Text, Tokens, level
from cbwlc_torch.tables.encoding.inference import infer_type
from cbwlc_torch.tables.table import Table

CUTS, MOST_COLUMNS, MOST_WORDS = 32, 100, 32
MOST_SEGMENTS, SEGMENTS_OF_A_NUMBER = 20, 4
DAY = 86_400
CALENDAR = {"weekday": "%A", "month": "%B"}
ORDERED = ("number", "date", "hour")


def _values(table: Table, column: str, kind: str, rows: np.ndarray) -> Any:
    """Numbers with NaN for an ordered `kind`, and else text."""
    name = table.resolve(column, "the rules")
    if kind == "number":
        return Number.read(table, name)[rows]
    if kind in ("category", "text", "tokens"):
        return Category.read(table, name).gather(rows).str.strip_chars()
    seconds = read_dates(table, name)[rows]
    if kind in CALENDAR:
        moments = pl.Series(seconds * 1000).fill_nan(None).cast(pl.Int64).cast(pl.Datetime("ms"))
        return moments.dt.strftime(CALENDAR[kind]).fill_null("")
    return np.floor(seconds / DAY if kind == "date" else seconds % DAY / 3600)


@dataclass(frozen=True)
class View:
    """A `column` seen as one `kind` of thing. Its fields are plain, so a checkpoint can hold them.

    If it is ordered, `marks` are the upper edges of all bins but the highest, and one more bin is
    for missing values. A category's are its values, and one more bin is for any other. For text,
    the one mark is a word, which bin 1 has.
    """

    column: str
    kind: str
    marks: list[Any]
    has_missing: bool = False
    top: float | None = None  # the higher value of a number that has only two

    @property
    def size(self) -> int:
        return len(self.marks) + 1 + (self.kind in ORDERED)

    def bins(self, values: Any) -> np.ndarray:
        if self.kind in ORDERED:
            return np.where(np.isnan(values), self.size - 1, np.searchsorted(self.marks, values))
        spellings = values.unique()
        if self.kind in ("text", "tokens"):
            weigh = (Text if self.kind == "text" else Tokens).weigh
            places = [int(self.marks[0] in weigh(text)) for text in spellings]
        else:
            known = {level(mark): place for place, mark in enumerate(self.marks)}
            places = [known.get(level(text), len(self.marks)) for text in spellings]
        return values.replace_strict(spellings, places).to_numpy()  # type: ignore[no-any-return]

    def bins_in(self, table: Table, rows: np.ndarray) -> np.ndarray:
        return self.bins(_values(table, self.column, self.kind, rows))

    def questions(self) -> np.ndarray:
        """[Q, bins]: the bins for which each question says yes."""
        if self.kind not in ORDERED:
            return np.eye(self.size, dtype=bool)[: len(self.marks)]
        below = np.tri(len(self.marks), self.size, dtype=bool)
        missing = np.eye(self.size, dtype=bool)[-1:]
        if self.has_missing:
            return np.vstack([below, below | missing, missing])
        below[len(self.marks) // 2 :, -1] = True  # a missing value then goes with the median
        return below

    def can_say(self, allowed: np.ndarray) -> bool:
        """Whether `words` can: an ordered view's bins must be a range."""
        return (
            self.kind not in ORDERED
            or np.diff(np.r_[0, allowed[:-1], 0].astype(int)).clip(0).sum() < 2
        )

    def _edge(self, place: int) -> str:
        if self.kind == "date":
            return str(datetime.date(1970, 1, 1) + datetime.timedelta(self.marks[place]))
        return f"{self.marks[place]:.10g}"

    def words(self, allowed: np.ndarray) -> list[str]:
        """The conditions that together say that the bin is among those `allowed`."""
        name = self.column + (f"'s {self.kind}" if self.kind in (*CALENDAR, "hour") else "")
        if self.kind in ("text", "tokens"):
            return [f"{name} {'has' if allowed[1] else 'lacks'} the word {self.marks[0]}"]
        if self.kind not in ORDERED:
            picked = zip(self.marks, allowed != allowed[-1], strict=False)
            names = [mark or "missing" for mark, is_picked in picked if is_picked]
            return (
                [f"{name} is not {n}" for n in names]
                if allowed[-1]
                else [f"{name} is {' or '.join(names)}"]
            )
        if not len(places := np.flatnonzero(allowed[:-1])):
            return [f"{name} is missing"]
        found = [f"{name} > {self._edge(places[0] - 1)}"] if places[0] else []
        found += [f"{name} <= {self._edge(places[-1])}"] if places[-1] < len(self.marks) else []
        if found and self.top is not None:
            is_flag = (self.marks[0], self.top) == (0, 1)
            names = ["no", "yes"] if is_flag else [self._edge(0), f"{self.top:.10g}"]
            found = [f"{name} is {names[places[0]]}"]
        if self.has_missing and allowed[-1]:
            return [f"{condition} or is missing" for condition in found]
        return found or [f"{name} is not missing"] * self.has_missing


def _fitted(column: str, kind: str, values: Any, cuts: int) -> View:
    if kind not in ORDERED:
        common = values.alias("cell").value_counts().sort("count", "cell", descending=[True, False])
        names = {level(text): "" for text in common["cell"][:cuts]}
        names |= {level(text): text for text in common["cell"][:cuts][::-1] if level(text)}
        return View(column, kind, list(names.values()))
    known = values[~np.isnan(values)]
    distinct = np.unique(known)
    edges = distinct[:-1]
    if len(distinct) > cuts:
        edges = np.quantile(known, np.arange(1, cuts) / cuts, method="lower")
        # No more digits than it takes to keep the edges apart.
        digits = 2 - int(np.floor(np.log10(np.ptp(edges) or abs(edges[0]) or 1)))
        edges = np.unique(edges.round(max(digits, 0) if kind == "date" else digits))
    view = View(column, kind, edges.tolist(), len(known) < len(values))
    return (
        replace(view, top=float(distinct[1])) if len(distinct) == 2 and kind == "number" else view
    )


def views_of(
    table: Table, columns: Sequence[Any], rows: np.ndarray
) -> Iterator[tuple[View, np.ndarray]]:
    """For an encoder's `columns`, each with the bins of `rows`. A vector cannot be put in words."""
    kinds = {"date": ["date", *CALENDAR, "hour"], "id": ["category"], "embedding": [], "raw": []}
    for column in columns[:MOST_COLUMNS]:
        for kind in kinds.get(column.type, [column.type]):
            values = _values(table, column.name, kind, rows)
            if kind in ("text", "tokens"):
                words = list(map(column.weigh, values))
                for word in column.words[:MOST_WORDS]:
                    yield View(column.name, kind, [word]), np.array([word in w for w in words], int)
            else:
                yield (view := _fitted(column.name, kind, values, CUTS)), view.bins(values)


def segments_of(table: Table, name: str, rows: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """A column's commonest values, or its quarters, each with which of `rows` have it."""
    kind = infer_type(table, name)
    is_many = table.column(name).n_unique() > MOST_SEGMENTS
    kind = kind if kind in ORDERED and is_many else "category"
    values = _values(table, name, kind, rows)
    view = _fitted(name, kind, values, SEGMENTS_OF_A_NUMBER if kind in ORDERED else MOST_SEGMENTS)
    for place in np.unique(bins := view.bins(values)):
        if kind in ORDERED:
            label = " and ".join(view.words(np.arange(view.size) == place))
        else:
            label = [*(mark or "(missing)" for mark in view.marks), "(others)"][place]
        yield label, bins == place
