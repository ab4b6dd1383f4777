"""The books as rows of text and numbers, for a store's tables and for a checkpoint.

The names here are the stored format, which docs/store.md describes. Renaming a field of a record
must not change them.
"""

import base64
import datetime
import hashlib
import json
from collections import OrderedDict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
import torch

from cbwlc_torch.core.limits import Limit, parse_limits
from cbwlc_torch.core.problem import Problem
from cbwlc_torch.errors import CbwlcError
from cbwlc_torch.live.books.memory import Memory
from cbwlc_torch.live.books.records import (
    Charge,
    Closed,
    Context,
    Counter,
    Entry,
    Head,
    Id,
    Key,
    Lesson,
    Span,
)
from cbwlc_torch.live.books.terms import Terms
from cbwlc_torch.tables.cells import plain_value

Row = Sequence[Any]
dumps = json.JSONEncoder(separators=(",", ":"), check_circular=False).encode
loads = json.JSONDecoder().decode
_loads_exactly = json.JSONDecoder(parse_float=Decimal, parse_int=Decimal).decode
LONGEST_ID = 500  # characters in the index; PostgreSQL's takes about 2,700 bytes
FEWEST_PACKED = 16  # a longer list of numbers is stored as bytes, which is thirty times as fast

# The stored name of each field that goes into a choice's `details`, unless it is empty.
DETAILS = {
    "id": "id",
    "epoch": "epoch",
    "drawn": "drawn",
    "probability": "probability",
    "turn": "turn",
    "groups": "groups",
    "charges": "charges",
    "spare": "spare",
    "sure": "sure",
    "taught": "taught",
    "known": "known",
    "most": "most",
    "offer": "offer",
    "barred": "barred",
    "is_unreported": "unreported",
    "has_lapsed": "lapsed",
    "has_failed": "failed",
    "is_partial": "partial",
    "is_last": "last",
    "is_automatic": "automatic",
    "logged": "logged",
    "log": "log",
    "holdout": "holdout",
    "is_control": "control",
    "candidate": "candidate",
    "suggested": "suggested",
    "would_use": "would_use",
    "rewards": "rewards",
    "may_gain": "may_gain",
    "lead": "lead",
    "session": "session",
}
FIELDS = {stored: name for name, stored in DETAILS.items()}
OPTIONS = """
    period timezone guess wait default_reward hold_for retain max_waiting features holdout
    stated_holdout model
""".split()  # noqa: SIM905


class Dump(NamedTuple):
    """A bandit's books as rows. Of the closed choices it may have only the latest."""

    terms: str
    head: str
    choices: list[Row]
    contexts: list[Row]
    counters: list[Row]
    periods: list[Row]
    definition: str | None = None
    unwritten: Sequence[Row] = ()
    sessions: Sequence[Row] = ()


def text(value: str) -> str:
    """A database's text holds no NUL or lone surrogate, so such a name has JSON's escapes."""
    return value if value.isprintable() and "\\" not in value else dumps(value)[1:-1]


def untext(stored: str) -> str:
    return loads(f'"{stored}"') if "\\" in stored else stored


def id_text(id: Id) -> str:
    if len(written := dumps(id)) <= LONGEST_ID:
        return written
    return hashlib.sha256(written.encode()).hexdigest()


def entry_row(entry: Entry) -> Row:
    details = {
        stored: value
        for name, stored in DETAILS.items()
        if (value := getattr(entry, name))
        or (value is not None and type(value) in (int, float, str))
    }
    id_ = None if entry.id is None else id_text(entry.id)
    facts = entry.number, id_, entry.time, text(entry.arm), entry.state, int(entry.is_open)
    return *facts, dumps(entry.used), dumps(entry.held), dumps(details)


def entry_from(row: Row) -> Entry:
    number, _, time, arm, state, is_open, used, held, details = row
    own: dict[str, Any] = {"id": None} | {
        FIELDS[stored]: value for stored, value in loads(details).items()
    }
    own["charges"] = tuple(Charge(*charge) for charge in own.get("charges") or ())
    own |= {"used": loads(used), "held": loads(held)}
    return Entry(number, time=time, arm=untext(arm), state=state, is_open=bool(is_open), **own)


def _sums(sums: Mapping[str, Decimal]) -> str:
    return "{" + ",".join([f"{dumps(name)}:{total}" for name, total in sums.items()]) + "}"


def key_row(key: Key) -> Row:
    return *key[0], text(key[1]), key[2]


def counter_row(key: Key, counter: Counter) -> Row:
    details = {
        "reports": counter.reports,
        "said": counter.said,
        "refused": counter.refused,
        "groups": counter.groups,
        "broken": counter.broken,
        "nearest": counter.nearest,
        "arms": counter.arms,
        "folded": counter.is_folded,
        "spare": {name: str(amount) for name, amount in counter.spare.items() if amount},
        "revised": counter.revised,
        "surprises": {name: str(amount) for name, amount in counter.surprises.items()},
        "guesses": counter.guesses,
        "checked": counter.checked,
    }
    name = None if counter.name is None else text(counter.name)
    sums = _sums(counter.used), _sums(counter.held)
    return (
        *key_row(key),
        name,
        counter.rounds,
        *sums,
        dumps({k: v for k, v in details.items() if v}),
    )


def counter_from(row: Row) -> tuple[Key, Counter]:
    period, epoch, start, per, group, name, rounds, used, held, details = row
    more = loads(details)
    return (Span(period, epoch, start), untext(per), group), Counter(
        rounds,
        _loads_exactly(used),
        _loads_exactly(held),
        more.get("reports", {}),
        name and untext(name),
        more.get("folded", False),
        more.get("said", []),
        more.get("refused", {}),
        more.get("groups", {}),
        more.get("broken", {}),
        more.get("nearest", {}),
        more.get("arms", {}),
        {name: Decimal(amount) for name, amount in more.get("spare", {}).items()},
        more.get("revised", {}),
        {name: Decimal(amount) for name, amount in more.get("surprises", {}).items()},
        more.get("guesses", {}),
        more.get("checked", {}),
    )


def _limit_list(limits: Sequence[Limit]) -> list[Any]:
    return [[limit.source, limit.stated()] for limit in limits]


def _limits_from(stored: Sequence[Any]) -> tuple[Limit, ...]:
    return tuple(parse_limits({resource: stated}, True)[0] for resource, stated in stored)


def closed_row(closed: Closed) -> Row:
    return *closed.span, closed.began, closed.share, dumps(_limit_list(closed.limits))


def closed_from(row: Row) -> Closed:
    return Closed(Span(*row[:3]), row[3], _limits_from(loads(row[5])), row[4])


def _stored_value(key: Any, value: Any) -> Any:
    if value is None or type(value) in (str, int, float, bool):
        return value
    if isinstance(value, list | tuple | np.ndarray | torch.Tensor):
        try:
            array = np.asarray(value)
        except ValueError:  # lists of unequal lengths
            array = np.asarray(None)
        if array.size >= FEWEST_PACKED and array.dtype.kind in "fiub":
            packed = base64.b64encode(array.astype("<f4").tobytes()).decode()
            return {"float32": packed, "shape": array.shape}
    if type(value := plain_value(value)).__name__ in ("NoneType", "NAType", "NaTType"):
        return None
    if isinstance(value, datetime.date):
        return {"date": value.isoformat()}
    if isinstance(value, list | tuple | set | frozenset):
        return [_stored_value(key, item) for item in value]
    if isinstance(value, str | int):
        return value
    if hasattr(value, "__float__"):
        return float(value)
    raise CbwlcError(
        f"The context's {key!r} must be a number, text, a date or a list, not {value!r:.80}."
    )


def value_from(stored: Any) -> Any:
    """A context is flat, so a dict can mark a date or a vector."""
    if not isinstance(stored, dict):
        return stored
    if "date" in stored:
        return datetime.datetime.fromisoformat(stored["date"])
    return np.frombuffer(base64.b64decode(stored["float32"]), "<f4").reshape(stored["shape"]).copy()


def context_row(context: Context) -> Row:
    """Where the values are erased, the model's token may stand in their place."""
    values, line, encoded, model = context
    body = model if values is None else {str(k): _stored_value(k, v) for k, v in values.items()}
    numbers = None if encoded is None else encoded.astype("<f4").tobytes()
    return None if body is None else dumps(body), line, numbers


def context_from(row: Row) -> Context:
    body, line, numbers = row
    encoded = None if numbers is None else np.frombuffer(numbers, "<f4").copy()
    if isinstance(stored := body and loads(body), str | None):
        return Context(None, line, encoded, stored)
    return Context({key: value_from(value) for key, value in stored.items()}, line, encoded)


def lesson_text(lesson: Lesson) -> str:
    return dumps(lesson)


def lesson_from(stored: str) -> Lesson:
    return Lesson(*loads(stored))


def head_text(head: Head) -> str:
    return dumps(vars(head))


def head_from(stored: str) -> Head:
    return Head(**loads(stored))


def terms_text(terms: Terms) -> str:
    """The context's shape is the model's own affair, and is left out."""
    problem = replace(terms.problem, inputs=(), fundamental=None, features=0).to_plain()
    features, limits = problem["arm_features"], terms.problem.every_limit
    problem |= {"arm_features": None if features is None else features.tolist()}
    return dumps(
        {name: getattr(terms, name) for name in (*OPTIONS, "alert_at", "retired", "salt", "token")}
        | {
            "problem": problem | {"limits": [], "group_limits": []},
            "limits": _limit_list(limits),
            "hard": [limit in terms.hard for limit in limits],
            "since": [[*scope, *first] for scope, first in terms.since.items()],
            "folded": terms.has_folded_names,
            "added": terms.added,
            "files": terms.files,
        }
    )


def terms_from(stored: str) -> Terms:
    plain = loads(stored)
    problem, limits = plain["problem"], _limits_from(plain["limits"])
    if problem["arm_features"] is not None:
        problem["arm_features"] = torch.tensor(problem["arm_features"], dtype=torch.float32)
    return Terms(
        replace(Problem.from_plain(problem), limits=limits),
        **{name: plain[name] for name in (*OPTIONS, "salt", "token")},
        alert_at=tuple(plain["alert_at"]),
        retired=tuple(plain["retired"]),
        hard=frozenset(c for c, is_hard in zip(limits, plain["hard"], strict=True) if is_hard),
        since={(period, per): (time, first) for period, per, time, first in plain["since"]},
        has_folded_names=plain["folded"],
        added=plain.get("added", {}),
        files=tuple(plain.get("files", ())),
    )


def dump_of(memory: Memory, with_values: bool) -> Dump:
    """Without `with_values`, contexts go only as their encodings and the starts of their lines."""
    contexts = [
        (
            number,
            memory.by_number[number].time,
            *context_row(c if with_values else c._replace(values=None)),
        )
        for number, c in memory.kept.items()
    ]
    counters = [counter_row(key, counter) for key, counter in memory.counted.items()]
    return Dump(
        terms_text(memory.terms),
        head_text(memory.head),
        list(map(entry_row, memory.by_number.values())),
        list(contexts),
        counters,
        list(map(closed_row, memory.past.values())),
        memory.definition,
        list(memory.unwritten.values()),
        list(memory.leads.items()),
    )


def memory_from(dump: Dump) -> Memory:
    memory = Memory(terms_from(dump.terms), head_from(dump.head))
    memory.kept = {
        row[0]: context_from(row[2:]) for row in sorted(dump.contexts, key=lambda r: r[0])
    }
    memory.definition, memory.leads = dump.definition, OrderedDict(map(tuple, dump.sessions))
    memory.unwritten = {number: (number, at, line) for number, at, line in dump.unwritten}
    for row in dump.choices:
        memory.put_entry(entry_from(row))
    for row in dump.counters:
        memory.put_counter(*counter_from(row))
    for row in dump.periods:
        memory.put_closed(closed_from(row))
    return memory
