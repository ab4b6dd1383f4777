"""The JSON lines of a log of choices and outcomes, which `env=logged` reads."""

import contextlib
import json
import math
from collections.abc import Mapping, Sequence
from typing import Any

from cbwlc_torch.errors import CbwlcError, quoted
from cbwlc_torch.live.books.records import Entry
from cbwlc_torch.live.books.terms import Terms
from cbwlc_torch.tables.arm_columns import BARRED, CHOICE_ID, OFFERS, TIME_KEYS
from cbwlc_torch.tables.candidates import COLUMN
from cbwlc_torch.tables.cells import plain_value

OWN_KEYS = (CHOICE_ID, "arm", "propensity", OFFERS, BARRED, "reward")
OUTCOMES_START = f'"{CHOICE_ID}": '  # within a string, its quotes would be escaped


def _plain(value: Any) -> Any:
    value = plain_value(value)
    if isinstance(value, float) and math.isnan(value):
        return None
    return value if isinstance(value, str | int | float | list | tuple | None) else str(value)


def line_start(
    context: Mapping[Any, Any], resources: Sequence[str], candidates: list[Any] | None = None
) -> str:
    """The context's part of a line. It is written at the choice, so that later edits miss it."""
    record = {str(key): _plain(value) for key, value in context.items()}
    taken = record.keys() & {*OWN_KEYS, *resources, *[COLUMN] * bool(candidates)}
    if taken := taken or set(TIME_KEYS[1:] * (set(TIME_KEYS) <= {*record, *resources})):
        raise CbwlcError(
            f"The log has its own column {quoted(sorted(taken))}. Rename that context key."
        )
    record |= {COLUMN: candidates} if candidates else {}
    return json.dumps(record, default=_plain)[:-1] + ", " * bool(record)


def _outcomes(start: str, entry: Entry, terms: Terms) -> str:
    is_taken = TIME_KEYS[0] in terms.resources or f'"{TIME_KEYS[0]}": ' in start
    facts = {
        CHOICE_ID: entry.id,
        TIME_KEYS[is_taken]: entry.time,
        "arm": entry.candidate or entry.arm,
    }
    found = entry.outcomes
    outcomes = {name: found.get(name) for name in ("reward", *terms.resources)}
    return json.dumps(facts | {"propensity": entry.probability} | outcomes)[1:]


def line_for(start: str, entry: Entry, terms: Terms) -> str:
    """`available` is what the choice was really drawn from: the offer, less what was barred."""
    offer: dict[str, Any] = {OFFERS: entry.offer} if entry.offer else {}
    if entry.barred:
        drawn_from = [arm for arm in entry.offer or terms.problem.arms if arm not in entry.barred]
        offer = {OFFERS: drawn_from, BARRED: entry.barred}
    return (
        start + (json.dumps(offer)[1:-1] + ", " if offer else "") + _outcomes(start, entry, terms)
    )


def restated(line: str, entry: Entry, terms: Terms) -> str:
    """With the choice's outcomes as they now stand."""
    start = line.rpartition(OUTCOMES_START)[0]
    return start + _outcomes(start, entry, terms)


def time_of(line: str) -> float | None:
    """None for a line that is not the bandit's, or is from before lines had a time."""
    with contextlib.suppress(ValueError):
        pairs = list(json.loads("{" + OUTCOMES_START + line.rpartition(OUTCOMES_START)[2]).items())
        if len(pairs) > 1 and pairs[1][0] in TIME_KEYS:
            return float(pairs[1][1])
    return None
