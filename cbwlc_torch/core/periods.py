"""The names of the periods in which a budget renews."""

import datetime
import re
from collections.abc import Mapping
from typing import Any

from cbwlc_torch.errors import CbwlcError, one_of, whole

HOURS_IN = {"hour": 1, "day": 24, "week": 168, "month": 730}
FROM_A_DATE = re.compile(r"(\d+) (day|month)s? from (\d{4}-\d\d-\d\d)")
LONGEST = {"day": 366, "month": 12}


def period_named(key: str, given: Any) -> str:
    """One of the calendar's, or one that follows a billing date.

    >>> period_named("period", {"days": 30, "start": "2027-01-15"})
    '30 days from 2027-01-15'
    """
    if isinstance(given, str) and (found := FROM_A_DATE.fullmatch(given)):
        given = {f"{found[2]}s": int(found[1]), "start": found[3]}
    if not isinstance(given, Mapping):
        return one_of(key, given, HOURS_IN)
    unit = "day" if "days" in given else "month"
    try:
        start = datetime.date.fromisoformat(str(given["start"]))
    except (KeyError, ValueError):
        start = None
    if start is None or given.keys() != {f"{unit}s", "start"}:
        raise CbwlcError(
            f"{key} must look like {{'days': 30, 'start': '2027-01-15'}}, or have 'months'."
        )
    count = whole(f"{key}.{unit}s", given[f"{unit}s"], 1, LONGEST[unit])
    return f"{count} {unit}{'s' * (count > 1)} from {start}"


def parts_of(period: str) -> tuple[int, str, datetime.date | None]:
    """How many of which unit, and from which date if it follows one."""
    if found := FROM_A_DATE.fullmatch(period):
        return int(found[1]), found[2], datetime.date.fromisoformat(found[3])
    return 1, period, None


def hours_in(period: str) -> int:
    count, unit, _ = parts_of(period)
    return count * HOURS_IN[unit]
