"""The page's two charts, as coordinates in a box of 100 by 100."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

HOUR, MOST_BARS = 3600, 31


def spending(
    hours: Mapping[int, float], start: float, now: float, end: float, limit: Mapping[str, Any]
) -> dict[str, Any]:
    """The reported use so far, its forecast and the bound, from a period's `start` to its `end`."""
    spent, own = (
        limit["used"] - limit["held"],
        {at: a for at, a in hours.items() if at + HOUR > start},
    )
    top = 1.05 * max(limit["bound"], limit["forecast"], limit["used"]) or 1

    def point(time: float, amount: float) -> str:
        return f"{100 * (time - start) / max(end - start, 1):.1f},{100 - 100 * amount / top:.1f}"

    totals = zip(own, itertools.accumulate(own.values()), strict=True)
    earlier = [point(at + HOUR, min(total, spent)) for at, total in totals if at + HOUR < now]
    return {
        "line": " ".join([point(start, 0), *earlier, point(now, spent)]),
        "forecast": f"{point(now, spent)} {point(end, limit['forecast'])}" if end > now else "",
        "bound": round(100 - 100 * limit["bound"] / top, 1),
    }


def shares(hours: Mapping[int, Mapping[str, int]], arms: Sequence[str]) -> list[dict[str, Any]]:
    """Stacked bars over time, each with its arm's place among `arms`. Others come last."""
    first, span = min(hours), max(hours) - min(hours) + HOUR
    length = HOUR if span <= MOST_BARS * HOUR else 24 * HOUR * -(-span // (24 * HOUR * MOST_BARS))
    width, bars = 100 / -(-span // length), []
    for place, own in itertools.groupby(hours, lambda at: (at - first) // length):
        counts = [0] * (len(arms) + 1)
        for arm, count in (pair for at in own for pair in hours[at].items()):
            counts[arms.index(arm) if arm in arms else -1] += count
        top = 0.0
        for colour, count in enumerate(counts):
            if count:
                height = 100 * count / sum(counts)
                box = {"x": place * width, "y": top, "width": 0.92 * width, "height": height}
                bars.append({key: round(n, 1) for key, n in box.items()} | {"colour": colour})
                top += height
    return bars
