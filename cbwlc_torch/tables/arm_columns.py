"""Arms in a table: who was played, who was on offer, and what each is like."""

import contextlib
import json
import math
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import polars as pl

from cbwlc_torch.core.names import arm_name, find_arm, fold
from cbwlc_torch.errors import CbwlcError, quoted, unknown, warn
from cbwlc_torch.tables.numbers import MISSING, read_numbers
from cbwlc_torch.tables.table import Table

MAX_ARMS_IN_A_COLUMN = 10_000
OFFERS = "available"  # in a log that a Bandit or Vowpal Wabbit wrote
BARRED = "barred_by_budget"  # the column in which a Bandit's log has what its guard kept from it
CHOICE_ID = "choice_id"
TIME_KEYS = ("time", "choice_time")  # of its lines; the second, where the user has the first
JOINER = "+"
PLACEHOLDER = "{arm}"


def natural_order(name: str) -> tuple[float, str, str]:
    """A sort key: numbers by value, then other names alphabetically."""
    try:
        value = float(name)
    except ValueError:
        value = math.inf
    return value if math.isfinite(value) else math.inf, fold(name), name


def arm_cells(table: Table, columns: Sequence[str], listed: Iterable[str] = ()) -> pl.Series:
    """Each row's arm as text, null where it is missing. Several columns join with a plus sign.

    A spelling of missing is an arm only if it is `listed`.
    """
    parts = {part for arm in listed for part in (fold(arm), *fold(arm).split(JOINER))}
    no_arm = list(MISSING - parts | {""})
    joined = None
    for name in columns:
        part = table.text(name).str.strip_chars()
        part = part.set(part.str.to_lowercase().is_in(no_arm).fill_null(False), None)
        joined = part if joined is None else joined + JOINER + part
    assert joined is not None
    if (count := joined.n_unique()) > MAX_ARMS_IN_A_COLUMN:
        raise CbwlcError(
            f"{table.source}: {quoted(columns)} has {count:,} different values, and the limit is "
            f"{MAX_ARMS_IN_A_COLUMN:,} arms. Is it the right column?"
        )
    return joined.alias("arm")


def distinct_arms(source: str, cells: pl.Series, others: Iterable[str] = ()) -> list[str]:
    """The arms in `cells` and `others`, each under its commonest spelling."""
    counted = cells.drop_nulls().value_counts().sort(["count", "arm"], descending=[True, False])
    spellings: dict[str, list[str]] = {}
    for name in dict.fromkeys([*counted["arm"], *others]):
        spellings.setdefault(fold(name), []).append(name)
    if merged := [names for names in spellings.values() if len(names) > 1]:
        warn(
            f"{source}: {quoted(merged[0])} are read as one arm. To keep them apart, list every "
            "arm in env.arms."
        )
    return sorted((names[0] for names in spellings.values()), key=natural_order)


def typed_arms(arms: Sequence[str], cells: pl.Series, is_text: bool) -> list[Any] | None:
    """The `arms` in the type of their column's `cells`, or None for text.

    A text file has no types, so there they are numbers if all are written just as numbers are.

    >>> typed_arms(["0", "1"], pl.Series(["1"]), True), typed_arms(["01"], pl.Series(["01"]), True)
    ([0, 1], None)
    """
    if cells.dtype == pl.Boolean:
        truths = [{"true": True, "false": False}.get(fold(arm)) for arm in arms]
        return None if None in truths else truths
    if not (is_text or cells.dtype.is_numeric()):
        return None
    for kind in (float,) if cells.dtype.is_float() else (int, float):
        with contextlib.suppress(ValueError):
            values = list(map(kind, arms))
            is_exact = all(a in (str(v), arm_name(v)) for a, v in zip(arms, values, strict=True))
            if (is_exact or not is_text) and all(abs(value) < 2**63 for value in values):
                return values
    return None


def arm_indices(table: Table, column: str, cells: pl.Series, arms: Sequence[str]) -> np.ndarray:
    """Each row's position in `arms`, or -1 where the arm is missing."""
    positions = {fold(arm): index for index, arm in enumerate(arms)}
    exact = {arm: index for index, arm in enumerate(arms)}
    found = {}
    for name in cells.drop_nulls().unique(maintain_order=True):
        found[name] = exact.get(name, positions.get(fold(name)))
        if found[name] is None:
            row = int((cells == name).arg_true()[0])
            raise unknown("arm", name, arms, f"{table.place(row)}, column {column!r}")
    if not found:
        return np.full(len(cells), -1, np.int32)
    return cells.replace_strict(found, default=-1, return_dtype=pl.Int32).fill_null(-1).to_numpy()


def _listed(cell: Any) -> list[str]:
    try:
        names = json.loads(cell) if cell.startswith("[") else re.split(r"[|;,]", cell)
    except ValueError:
        names = [name.strip("'\" ") for name in cell.strip("[]").split(",")]
    return [arm_name(name).strip() for name in names if str(name).strip()]


def is_own_log(table: Table) -> bool:
    """Whether a Bandit or Vowpal Wabbit wrote it."""
    return CHOICE_ID in table.columns or table.format.kind in ("vw", "dsjson")


def lists_offers(table: Table) -> bool:
    """Whether it has the column in which such a log lists the arms, and not a flag of that name."""
    if OFFERS not in table.columns:
        return False
    cells = table.text(OFFERS).str.strip_chars().str.to_lowercase().drop_nulls()
    return not cells.is_in(["", "0", "1", "false", "true", "no", "yes"]).all()


class Availability:
    """`env.available`: a pattern of yes/no columns, or one column that lists each row's arms."""

    def __init__(self, table: Table, spec: str) -> None:
        self.table, self.spec = table, str(spec)
        self.is_pattern = PLACEHOLDER in self.spec
        self.columns = [] if self.is_pattern else [table.resolve(spec, "env.available")]

    def offers(self) -> tuple[list[list[str] | None], np.ndarray]:
        """The distinct lists, and which one each row has. An empty cell offers every arm."""
        cells = self.table.text(self.columns[0]).str.strip_chars().replace("", None)
        frame = cells.alias("cell").to_frame()
        distinct = frame.unique(maintain_order=True).with_row_index()
        which = frame.join(distinct, "cell", "left", nulls_equal=True, maintain_order="left")
        lists = [None if cell is None else _listed(cell) for cell in distinct["cell"]]
        return lists, which["index"].to_numpy()

    def named_arms(self) -> list[str]:
        return [] if self.is_pattern else [arm for offer in self.offers()[0] for arm in offer or ()]

    def listed(self, arms: Sequence[str]) -> np.ndarray:
        """[N, K]: which of `arms` the column names. Here an empty cell names none."""
        lists, which = self.offers()
        named = [{fold(name) for name in offer or ()} for offer in lists]
        return np.array([[fold(arm) in n for arm in arms] for n in named]).take(which, 0)

    def mask(self, arms: Sequence[str], always: str | None) -> np.ndarray:
        """[N, K]. The null arm, `always`, is on offer everywhere unless a column says otherwise."""
        table = self.table
        if self.is_pattern:
            mask = np.ones((table.rows, len(arms)), bool)
            for index, arm in enumerate(arms):
                name = self.spec.replace(PLACEHOLDER, arm)
                if arm != always or table.find(name):
                    self.columns.append(column := table.resolve(name, "env.available"))
                    flags = read_numbers(table, column)
                    table.refuse(column, (flags != 0) & (flags != 1), "is neither yes nor no.")
                    mask[:, index] = flags == 1
        else:
            lists, which = self.offers()
            positions = {arm: index for index, arm in enumerate(arms)}
            offers = np.zeros((len(lists), len(arms)), bool)
            for index, offer in enumerate(lists):
                where = f"{table.source}, column {self.columns[0]!r}"
                names = arms if offer is None else [*offer, *([always] if always else [])]
                offers[index, [positions[find_arm(name, positions, where)] for name in names]] = (
                    True
                )
            mask = offers[which]
        table.refuse(
            self.columns[0], np.asarray(~mask.any(1)), "leaves this row with no available arm."
        )
        return mask


def logged_time(table: Table) -> list[str]:
    """The column, if any, in which a Bandit's log has each choice's time. It is not its context."""
    if CHOICE_ID not in table.columns:
        return []
    later = table.columns[table.columns.index(CHOICE_ID) + 1 :]
    # It follows the id, unless the log begins with lines that had no time.
    return [
        name
        for name in later
        if name in TIME_KEYS and (name == later[0] or table.column(name, 1)[0] is None)
    ]
