"""What time it is for the books, when workers' clocks disagree."""

from typing import NamedTuple

from cbwlc_torch.errors import CbwlcError, number
from cbwlc_torch.live.books.records import Head

HOUR, DAY = 3600.0, 86_400.0
LATEST = 1e11  # the year 5138; in milliseconds, any time since 1973 is more
SKEW = 600.0  # seconds by which two sound clocks may differ
GAP = HOUR  # a step that is remembered, so that it can be taken back
SUSPECT = 2 * DAY  # a clock that is this far behind the books is wrong, or they are
FAR = 100 * DAY  # no worker is believed to be this far ahead of another that is at work
GAPS_KEPT = 8


class Reading(NamedTuple):
    """The time to go by. It `goes_back` if a wrong clock had moved the books ahead."""

    now: float
    goes_back: bool = False
    complaint: str | None = None


def checked(clock: object) -> float:
    now = number("clock()", clock)
    if not 0 <= now < LATEST:
        raise CbwlcError(f"clock() gave {now:g}. It must give Unix seconds, and not milliseconds.")
    return now


def _complaint(clock: float, now: float) -> str:
    side = "ahead of" if clock > now else "behind"
    return (
        f"This worker's clock is {abs(clock - now) / HOUR:,.1f} hours {side} the books' time, "
        "which goes by the other clocks that they have seen. The books' time is used. "
        "Check the clocks."
    )


def reading(head: Head, clock: float, real: float, has_company: bool) -> Reading:
    """From a worker's `clock`, and the `real` time where the books are kept.

    Time runs backward only into a gap that it has leapt: no budget is renewed by going there.
    """
    if head.now is None or abs(clock - head.now) <= GAP:
        return Reading(clock if head.now is None or clock > head.now else head.now)
    expected, is_true = head.now + max(0.0, real - head.real), abs(clock - real) <= SKEW
    if clock > head.now:
        is_disputed = head.disputed is not None and abs(clock - head.disputed) < SUSPECT
        is_far = clock > expected + (SUSPECT if is_disputed else FAR)
        if is_far and (is_disputed or has_company) and not is_true:
            return Reading(expected, complaint=_complaint(clock, expected))
        return Reading(clock)
    is_in_gap = any(start - SKEW <= clock < (start + end) / 2 for start, end in head.gaps)
    if is_in_gap and (is_true or clock < head.now - SUSPECT):
        return Reading(clock, goes_back=True)
    return Reading(expected, complaint=_complaint(clock, expected))


def move_to(head: Head, now: float, real: float) -> None:
    before = real if head.now is None else head.now
    if now > before + GAP:
        head.gaps = [*head.gaps, [before, now]][-GAPS_KEPT:]
    elif head.now is not None and now < head.now:
        head.gaps, head.disputed = [gap for gap in head.gaps if gap[1] <= now], head.now
    head.now, head.real = now, real
