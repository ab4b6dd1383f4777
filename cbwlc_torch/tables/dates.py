"""Dates and times in their usual spellings, as seconds since 1970."""

import datetime

import numpy as np
import polars as pl

from cbwlc_torch.tables.numbers import tidy
from cbwlc_torch.tables.table import Table

MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
MONTH = rf"(?P<m>{'|'.join(MONTHS)})[a-z]*\.?"
DAY, YEAR = r"(?P<d>\d{1,2})(?:st|nd|rd|th|\.)?", r"(?P<y>\d{4}|\d\d)"
TIME = (
    r"(?:[t ,]+(?P<H>\d{1,2}):(?P<M>\d\d)(?::(?P<S>\d\d(?:\.\d+)?))?\s*(?P<half>[ap]m)?"
    r"\s*(?:z|utc|gmt|(?P<zone>[+-]\d\d:?\d\d))?)?$"
)
WEEKDAY = r"^(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
UNAMBIGUOUS = (
    r"(?P<y>\d{4})[-/.](?P<m>\d{1,2})[-/.](?P<d>\d{1,2})",
    r"(?P<d>\d{1,2})\.(?P<m>\d{1,2})\." + YEAR,
    DAY + r"[ -]" + MONTH + r"[ ,-]+" + YEAR,
    MONTH + r" " + DAY + r",? " + YEAR,
)
BY_ORDER = {
    "day_first": r"(?P<d>\d{1,2})[-/](?P<m>\d{1,2})[-/]" + YEAR,
    "month_first": r"(?P<m>\d{1,2})[-/](?P<d>\d{1,2})[-/]" + YEAR,
}
CENTURY_PIVOT = 69


def _seconds(text: pl.Series, pattern: str) -> np.ndarray:
    """NaN where the pattern does not match, or names no real day."""
    parts = text.str.extract_groups(WEEKDAY + pattern + TIME).struct.unnest()
    year = pl.col("y").cast(pl.Int32)
    year = year + pl.when(year >= 100).then(0).when(year < CENTURY_PIVOT).then(2000).otherwise(1900)
    month = pl.col("m").replace({name: str(number) for number, name in enumerate(MONTHS, 1)})
    day = pl.concat_str(year, month, "d", separator="-").str.to_date("%Y-%m-%d", strict=False)
    hour, minute, second = (pl.col(name).cast(pl.Float64).fill_null(0) for name in "HMS")
    hour = (
        pl.when(pl.col("half").is_null())
        .then(hour)
        .otherwise(hour % 12 + 12 * (pl.col("half") == "pm"))
    )
    zone = pl.col("zone").str.replace(":", "").cast(pl.Int32).fill_null(0)
    ahead = zone.sign() * (zone.abs() // 100 * 3600 + zone.abs() % 100 * 60)
    seconds = day.cast(pl.Float64) * 86_400 + hour * 3600 + minute * 60 + second - ahead
    return np.asarray(parts.select(seconds).to_series())


def looks_like_dates(cells: pl.Series) -> bool:
    if cells.dtype in (pl.Date, pl.Datetime):
        return True
    patterns = (*UNAMBIGUOUS, BY_ORDER["day_first"])
    text = tidy(cells).drop_nulls()
    if 2 * text.str.contains(r"\d\D+\d|\d{4}").sum() < len(text):  # spares the slow patterns
        return False
    matches = sum(text.str.contains(WEEKDAY + pattern + TIME).sum() for pattern in patterns)
    return matches > 0.9 * len(text)


def read_dates(table: Table, name: str) -> np.ndarray:
    cells = table.column(name)
    if cells.dtype in (pl.Date, pl.Datetime):
        return (cells.dt.epoch("ms") / 1000).to_numpy()
    text = tidy(cells)
    seconds, present = np.full(len(text), np.nan), text.is_not_null().to_numpy()
    for pattern in UNAMBIGUOUS:
        if (unread := present & np.isnan(seconds)).any():
            seconds[unread] = _seconds(text.filter(unread), pattern)
    if (unread := present & np.isnan(seconds)).any():
        orders = [table.format.dates] if table.format.dates else list(BY_ORDER)
        readings = [_seconds(text.filter(unread), BY_ORDER[order]) for order in orders]
        readings.sort(key=lambda reading: np.isnan(reading).sum())
        seconds[unread] = readings[0]
        if not np.isnan(readings[-1]).any():
            unread[unread] = readings[0] != readings[-1]
            remedy = "Set env.format.dates to day_first or month_first."
            table.refuse(name, unread, f"is ambiguous: day or month may come first. {remedy}")
    remedy = f"Mend it, or set env.types.{name} to category."
    table.refuse(name, present & np.isnan(seconds), f"is not a date. {remedy}")
    return seconds


def as_seconds(moment: datetime.date) -> float:
    """A moment without a time zone counts as UTC, as it does in a file."""
    if not isinstance(moment, datetime.datetime):
        moment = datetime.datetime.combine(moment, datetime.time())
    return moment.replace(tzinfo=moment.tzinfo or datetime.UTC).timestamp()
