"""Budget periods by the clock, and a forecast of the traffic that a period has left."""

import calendar
import datetime
import math
import zoneinfo
from collections.abc import Mapping
from typing import Any

import numpy as np

from cbwlc_torch.core.periods import parts_of
from cbwlc_torch.errors import CbwlcError

HOUR = 3600
HOURS_REMEMBERED = 10 * 168
EVEN_REQUESTS = 5  # what each hour of the day and day of the week starts with
LEVEL_REQUESTS = 30  # what the last period's level is worth in this one
LEVEL_MEMORY = 1 / 4  # of a period
FIRST_GUESS = 10_000  # requests a period, where none is given; it is worth one request


def zone_named(timezone: str) -> zoneinfo.ZoneInfo:
    try:
        return zoneinfo.ZoneInfo(timezone)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, TypeError, OSError) as error:
        raise CbwlcError(f"timezone: {timezone!r} is no name such as 'Europe/Paris'.") from error


def _hour_around(moment: float, zone: zoneinfo.ZoneInfo) -> tuple[float, float]:
    """Where clocks change by half an hour, the change ends one hour and begins the next."""

    def phase(time: float) -> float:
        offset = datetime.datetime.fromtimestamp(time, zone).utcoffset()
        return (offset.total_seconds() if offset else 0) % HOUR

    own = phase(second := math.floor(moment))
    start = second - (second + own) % HOUR
    quarters = [start + quarter * HOUR / 4 for quarter in range(4)]
    within = [time for time in quarters if phase(time) == own] or quarters
    return min(within[0], second), max(within[-1] + HOUR / 4, second + 1)


def _months_on(start: datetime.date, months: int) -> datetime.date:
    """A month that lacks the day of `start` has its last."""
    year, month = divmod(12 * start.year + start.month - 1 + months, 12)
    return datetime.date(year, month + 1, min(start.day, calendar.monthrange(year, month + 1)[1]))


def _days_around(today: datetime.date, period: str) -> tuple[datetime.date, datetime.date]:
    count, unit, start = parts_of(period)
    if unit == "month":
        start = start or datetime.date(today.year, 1, 1)
        months = 12 * (today.year - start.year) + today.month - start.month
        months = (months - (_months_on(start, months) > today)) // count * count
        return _months_on(start, months), _months_on(start, months + count)
    length, start = count * (7 if unit == "week" else 1), start or datetime.date.min  # a Monday
    first = today - datetime.timedelta((today - start).days % length)
    return first, first + datetime.timedelta(length)


def period_around(moment: float, period: str, zone: zoneinfo.ZoneInfo) -> tuple[float, float]:
    """Its start and end in Unix seconds. A week starts on Monday.

    >>> start, end = period_around(1711846800, "day", zoneinfo.ZoneInfo("Europe/Berlin"))
    >>> (end - start) / 3600  # the clocks went forward
    23.0
    """
    if period == "hour":
        return _hour_around(moment, zone)
    days = _days_around(datetime.datetime.fromtimestamp(math.floor(moment), zone).date(), period)
    start, end = (datetime.datetime.combine(day, datetime.time(), zone).timestamp() for day in days)
    return start, max(end, math.floor(moment) + 1)  # clocks may go back across midnight


class Calendar:
    """Traffic is a level, times a factor for the hour of the day and one for the weekday."""

    def __init__(self, period: str, zone: zoneinfo.ZoneInfo, guess: float | None) -> None:
        self.period, self.zone = period, zone
        self.start = self.end = -math.inf
        self.since: float | None = None  # the first request
        self.counts: dict[int, int] = {}  # by the second at which the hour starts
        self.usual: float | None = None  # requests an hour, in the last period that had any
        self.guess = guess
        self._outlook: tuple[float, ...] = (-math.inf,)

    def turn(self, now: float) -> None:
        """Start the period that holds `now`. Whole periods without a request teach nothing."""
        hours = [hour for hour in self.counts if hour >= self.start]
        if hours and self.since is not None:
            for hour in range(int(self.start), int(self.end), HOUR):
                if hour >= self.since:
                    self.counts.setdefault(hour, 0)
            self.usual = (
                sum(map(self.counts.__getitem__, hours))
                * HOUR
                / max(self.end - max(self.start, self.since), 60)
            )
        self.start, self.end = period_around(now, self.period, self.zone)
        self.counts = dict(sorted(self.counts.items())[-HOURS_REMEMBERED:])
        self._outlook = (-math.inf,)

    def see(self, counts: Mapping[int, int], since: float | None, now: float) -> None:
        """Take in some hours' requests, by their start. The first request came at `since`."""
        self.since = since
        for start, count in sorted(counts.items()):
            if start >= self.end:
                self.turn(start)
            if count or start in self.counts:
                self.counts[int(start - (start - self.start) % HOUR)] = count
        if now >= self.end:
            self.turn(now)

    def _places(self, hours: Any) -> tuple[np.ndarray, np.ndarray]:
        local = [datetime.datetime.fromtimestamp(hour, self.zone) for hour in hours]
        return np.array([t.hour for t in local], int), np.array([t.weekday() for t in local], int)

    def _shape(self, hours: np.ndarray, now: float) -> np.ndarray:
        """The factor for each of `hours`. It is learned from earlier periods, so that a change of
        level is not taken for a shape; in the first period, from its own whole days."""
        past = {h: n for h, n in self.counts.items() if (self.since or 0) - 60 <= h < self.start}
        if len(past) < 24:
            own = hours[(hours >= (self.since or now) - 60) & (hours + HOUR <= now)]
            past |= {hour: self.counts.get(hour, 0) for hour in own.tolist()}
        if len(past) < 24 or not (counts := np.array(list(past.values()), float)).any():
            return np.ones(len(hours))
        places, factors = self._places(past), [np.ones(24), np.ones(7)]
        for own in (0, 1, 0, 1):
            expected = counts.mean() * factors[1 - own][places[1 - own]]
            seen, usual = (
                np.bincount(places[own], n, len(factors[own])) for n in (counts, expected)
            )
            factors[own] = (seen + EVEN_REQUESTS) / (usual + EVEN_REQUESTS)
        hour, day = self._places(hours.tolist())
        return factors[0][hour] * factors[1][day]  # type: ignore[no-any-return]

    def _look_ahead(self, hour: int, now: float) -> None:
        """All that stays the same within an hour. A mass is hours times their factors."""
        hours = np.arange(int(self.start), int(self.end), HOUR)
        shape, since = self._shape(hours, hour), now if self.since is None else self.since
        past, later = hours < hour, hours > hour
        fading = np.exp((hours[past] - hour) / (LEVEL_MEMORY * (self.end - self.start)))
        counts = np.array([self.counts.get(h, 0) for h in hours[past].tolist()])
        mass = shape[past] * ((hours[past] + HOUR - since) / HOUR).clip(0, 1)
        worth: float = LEVEL_REQUESTS if self.usual or self.guess else 1
        level = self.usual or (self.guess or FIRST_GUESS) / shape.sum()
        worth *= (
            math.exp((max(self.start, since) - hour) / (LEVEL_MEMORY * (self.end - self.start)))
            if past.any()
            else 1
        )
        seen = fading @ counts + worth, fading @ mass + worth / level
        self._outlook = hour, *seen, shape[hours == hour][0], shape[later].sum()

    def to_come(self, now: float) -> float:
        """The requests to expect after `now`, in this period."""
        hour = int(now - (now - self.start) % HOUR)
        if hour != self._outlook[0]:
            self._look_ahead(hour, now)
        _, count, mass, factor, later = self._outlook
        mass += factor * (now - max(hour, now if self.since is None else self.since)) / HOUR
        level = (count + self.counts.get(hour, 0)) / mass
        return float(level * (factor * (hour + HOUR - now) / HOUR + later))
