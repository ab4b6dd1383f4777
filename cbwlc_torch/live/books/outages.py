"""A circuit breaker for each arm: one that keeps failing is rested, and probed until it is well.

It goes by the order in which an arm was drawn, and not by that of the reports. So it needs no
report of success, and late rewards from before an outage do not hide it.
"""

from typing import Any

from cbwlc_torch.live.books.ledger import Ledger
from cbwlc_torch.live.books.records import Entry, Head, Notice

FAILURES, AMONG = 5, 6  # an arm is rested when that many of so many choices in a row have failed
# The choices between two probes double from the first figure to the second, so a long outage costs
# one request in fifty.
FIRST_PAUSE, LONGEST_PAUSE = 4, 50
QUIET_PROBES, QUIET_SECONDS = 3, 600  # without a report, these show that it is well


def _is_dense(turns: list[int]) -> bool:
    return len(turns) == FAILURES and turns[-1] - turns[0] < AMONG


def resting(head: Head) -> dict[str, bool]:
    """The rested arms, each with whether a probe is due."""
    return {
        arm: head.choices >= outage["probe_at"]
        for arm, outage in head.outages.items()
        if outage["probe_at"] is not None
    }


def note_failure(books: Ledger, entry: Entry) -> None:
    if entry.has_failed:
        return
    entry.has_failed = True
    books.count_arm("failed", entry.drawn)
    if entry.candidate is not None:  # the caller decides whether to offer it again
        return
    fresh: dict[str, Any] = {"turns": [], "probe_at": None, "pause": FIRST_PAUSE}
    outage = books.head.outages.setdefault(entry.drawn, fresh)
    was_down, turns = _is_dense(outage["turns"]), sorted([*outage["turns"], entry.turn])[-FAILURES:]
    is_latest = turns[-1] == entry.turn
    outage.update(turns=turns, failed_at=books.now, probes=0)
    if not _is_dense(turns) or outage["probe_at"] is not None or (was_down and not is_latest):
        return
    if not was_down:
        outage["pause"] = FIRST_PAUSE
        message = (
            f"The arm {entry.drawn!r} has failed in {FAILURES} of {AMONG} choices in a row. It is "
            "rested, and tried now and then until it works again."
        )
        facts = {"event": "rested", "arm": entry.drawn, "time": books.now, "message": message}
        books.notices.append(Notice(message, facts))
    outage["probe_at"] = books.head.choices + outage["pause"]


def note_choice(books: Ledger, arm: str) -> None:
    if (outage := books.head.outages.get(arm)) and outage["probe_at"] is not None:
        is_well = (
            outage["probes"] >= QUIET_PROBES and books.now > outage["failed_at"] + QUIET_SECONDS
        )
        outage["probes"] += 1
        outage["pause"] = min(2 * outage["pause"], LONGEST_PAUSE)
        outage["probe_at"] = None if is_well else books.head.choices + outage["pause"]


def note_report(books: Ledger, entry: Entry) -> None:
    """A cost or a reward of a choice that was made since the last failure."""
    outage = books.head.outages.get(entry.drawn)
    if outage and not entry.has_failed and entry.turn > outage["turns"][-1]:
        outage["probe_at"] = None
