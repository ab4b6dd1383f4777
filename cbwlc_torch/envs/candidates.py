"""Reading a file whose rounds bring their own arms: a long table, or a column of candidates."""

import contextlib
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl
import torch
from torch import Tensor

from cbwlc_torch.envs.amounts import Amounts
from cbwlc_torch.errors import CbwlcError, warn
from cbwlc_torch.tables.arm_columns import MAX_ARMS_IN_A_COLUMN
from cbwlc_torch.tables.candidates import ID, PREFIX, are_fresh
from cbwlc_torch.tables.encoding.inference import infer_type
from cbwlc_torch.tables.encoding.tensors import EVERY_TYPE
from cbwlc_torch.tables.guessing import leaks
from cbwlc_torch.tables.long import Long
from cbwlc_torch.tables.numbers import read_numbers
from cbwlc_torch.tables.table import Table

# Arms keep their names unless there are more than this, and this many times the longest offer.
FEW_ARMS, OFFERS_OF_ALL = 64, 4
LEAKING_CANDIDATES = (
    "The candidates' column {!r} gives away the outcome. Unless it is known before the choice, "
    "list the other columns in env.context."
)


def outcome_columns(table: Table, reward: Any, resources: Mapping[str, Any] | None) -> list[str]:
    """The columns that the reward, and then the resources, are read from."""
    learned = {name: s for name, s in (resources or {}).items() if not isinstance(s, Mapping)}
    amounts = Amounts(table, [""], None, dict.fromkeys(resources or (), "0") | learned, None)
    stated = [amounts.stated(reward, "env.reward"), *map(amounts.resource, map(str, learned))]
    return [found for a in stated for _, name in a.columns if (found := table.find(name))]


def goes_by_position(table: Table, id: Any, arm: Any, free: Iterable[str]) -> bool:
    """Whether a long table has too many arms to keep by name, given the columns that are `free`."""
    id, arm = table.resolve(id, "env.id"), table.resolve(arm, "env.arm")
    ids, distinct = table.text(id), table.text(arm).n_unique()
    if distinct > MAX_ARMS_IN_A_COLUMN or are_fresh(distinct, table.rows):
        return True
    if distinct <= max(FEW_ARMS, OFFERS_OF_ALL * ids.unique_counts().to_numpy().max()):
        return False
    pairs = (pl.DataFrame({"id": ids, "own": table.text(n)}) for n in free if n not in (id, arm))
    return any(frame.n_unique() > ids.n_unique() for frame in pairs)


def _flags(table: Table, name: str, key: str) -> np.ndarray:
    flags = read_numbers(table, column := table.resolve(name, key))
    table.refuse(column, (flags != 0) & (flags != 1), "is neither yes nor no.")
    return np.asarray(flags == 1)


def offered_in_long(long: Long, arms: Sequence[str], available: str | None) -> Tensor | None:
    """[ids, K]: the arms that have a row, and a yes in the column `available` if there is one."""
    offered = long.rows >= 0
    if available:
        offered &= _flags(long.table, available, "env.available")[long.rows]
    offered = np.pad(offered, ((0, 0), (0, len(arms) - len(long.arms))), constant_values=True)
    long.table.refuse(long.id, ~np.asarray(offered.any(1))[long.owner], "has no available arm.")
    return None if offered.all() else torch.from_numpy(offered)


def played_rows(long: Long, chosen: str | None, reward: str) -> np.ndarray:
    """Each id's row with a yes in the column `chosen`, or else with a `reward`; -1 if none has."""
    table = long.table
    is_played = (
        _flags(table, chosen, "env.chosen") if chosen else ~np.isnan(read_numbers(table, reward))
    )
    is_one_of_several = is_played & (np.bincount(long.owner, is_played) > 1)[long.owner]
    advice = "" if chosen else " Name the column that marks it in env.chosen, or use env=table."
    table.refuse(long.id, is_one_of_several, f"has several played rows; a log has one.{advice}")
    rows = np.full(len(long.first), -1)
    rows[long.owner[is_played]] = np.flatnonzero(is_played)
    return rows


def is_candidates_own(long: Long, name: str) -> bool:
    return name.startswith(PREFIX) or bool(long.differing(name).any())


def known_beforehand(long: Long, names: Sequence[str], played: np.ndarray) -> list[str]:
    """Without the columns that only the `played` rows fill: those came after the choice."""
    others, kept = np.setdiff1d(np.arange(long.table.rows), played), []
    for name in names:
        if len(others) and long.table.text(name).gather(others).n_unique() == 1:
            if long.table.text(name).n_unique() > 1:
                warn(
                    f"The column {name!r} is the same for all candidates that were not played, as "
                    "if it was filled in after the choice. It is left out."
                )
            continue
        kept.append(name)
    return kept


def giving_away(
    long: Long, names: Iterable[str], rows: np.ndarray, reward: np.ndarray
) -> list[str]:
    """The candidates' columns that give away the `reward` of these `rows` of the long table."""
    table, arm, found = long.table.take(rows), np.zeros(len(rows), int), []
    for name in filter(None, map(table.find, names)):
        with contextlib.suppress(CbwlcError):
            if (kind := infer_type(long.table, name)) in ("number", "category") and name != ID:
                values = EVERY_TYPE[kind].read(table, name)
                found += [name] * leaks.gives_away_outcome(values, reward, arm, False)
    return found
