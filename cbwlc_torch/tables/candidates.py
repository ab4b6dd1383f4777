"""A column that lists each row's candidates, unfolded into a long table."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from cbwlc_torch.core.limits import CANDIDATE
from cbwlc_torch.core.names import arm_name
from cbwlc_torch.tables.arm_columns import CHOICE_ID, Availability
from cbwlc_torch.tables.cells import as_text
from cbwlc_torch.tables.reading.records import from_records
from cbwlc_torch.tables.table import Table

COLUMN = "candidates"  # in a Bandit's log, and in a table from Vowpal Wabbit's
PREFIX = CANDIDATE  # of a candidate's features, where they stand beside the context's
ID = f"{PREFIX}(id)"
SLOT = "slot"  # the context's key for a place on a page
ROW, CHOSEN = "(row)", "(chosen)"
# Ids are too many to learn one by one if there are more than these, and each comes less often.
MANY_IDS, OFFERS_AN_ID = 256, 20


def slot_name(slot: int) -> str:
    """Counted from 0. It is a word, so that each slot's worth is learned by itself."""
    return f"slot_{slot + 1}"


def are_fresh(distinct: int, offers: int) -> bool:
    return distinct > MANY_IDS and offers < OFFERS_AN_ID * distinct


def own_column(table: Table) -> str | None:
    """The column of candidates, if this is a log that a Bandit or Vowpal Wabbit wrote with one."""
    is_own = f"{PREFIX}features" in table.types or CHOICE_ID in table.columns
    if not (is_own and COLUMN in table.columns):
        return None
    return COLUMN if table.text(COLUMN).str.starts_with('[{"id"').any() else None


def by_id(given: Any) -> dict[str, Mapping[str, Any]] | None:
    """From `{id: features}`, or a list of ids or of dicts with an `id`. None for anything else.

    >>> by_id(["a", {"id": 7, "topic": "tea"}, {"id": "c", "features": {"id": 1}}])
    {'a': {}, '7': {'topic': 'tea'}, 'c': {'id': 1}}
    """
    if isinstance(given, Mapping):
        pairs = [(id_, {} if own is None else own) for id_, own in given.items()]
    elif isinstance(given, list | tuple):
        records = (dict(item) if isinstance(item, Mapping) else {"id": item} for item in given)
        pairs = [(own.pop("id", None), own) for own in records]
        pairs = [
            (id_, own["features"] if isinstance(own.get("features"), Mapping) else own)
            for id_, own in pairs
        ]
    else:
        return None
    odd = (id_ for id_, _ in pairs if not (type(id_) is str and id_))
    if any(id_ is None or id_ == "" or isinstance(id_, list | Mapping) for id_ in odd):
        return None
    found = {arm_name(id_): own for id_, own in pairs}
    return found if len(found) == len(pairs) > 0 else None


def unfolded(table: Table, column: str, arm: str | None, available: str | None) -> Table:
    """A row for each row and candidate, with the columns `ROW`, `ID` and the features.

    With the column `arm`, `CHOSEN` says which one that names. Any that are not in the list in
    `available` are left out.
    """
    played = table.text(arm).to_list() if arm else None
    lists, which = Availability(table, available).offers() if available else ([None], None)
    owners: list[int] = []

    def records() -> Iterator[tuple[int, dict[str, Any]]]:
        for row, cell in enumerate(table.text(column)):
            try:
                listed = by_id(json.loads(cell or ""))
            except (ValueError, RecursionError):
                listed = None
            if listed is None or not all(isinstance(own, Mapping) for own in listed.values()):
                problem = 'must list different candidates, as in [{"id": "a", "topic": "tea"}].'
                raise table.cell_error(column, row, problem)
            if (offer := lists[0 if which is None else which[row]]) is not None:
                kept = set(offer)
                listed = {id_: own for id_, own in listed.items() if id_.strip() in kept}
            if not listed:
                raise table.cell_error(column, row, "has no available candidate.")
            if arm and played and played[row] and played[row] not in listed:
                raise table.cell_error(arm, row, "was played, but is no candidate there.")
            for id_, own in listed.items():
                owners.append(row)
                chosen = {CHOSEN: int(id_ == played[row])} if played else {}
                line = row + 1 if table.lines is None else int(table.lines[row])
                yield line, {ROW: row, ID: id_, **chosen, PREFIX[:-1]: own}

    own = from_records(table.source, records(), table.format).frame.collect()
    others = [pl.nth(i) for i, name in enumerate(table.columns) if name not in (column, available)]
    shared = replace(table, frame=table.frame.select(*others, pl.lit(0).alias(ROW)))
    shared = shared.take(np.array(owners)) if others else replace(table, rows=len(owners))
    frame = shared.frame.collect().with_columns(own) if others else own
    if table.is_text:  # its cells are read as text
        frame = frame.with_columns(as_text(own[name]).alias(name) for name in own.columns)
    return replace(shared, frame=frame.lazy(), types=table.types | {ID: "category"})
