"""Columns that should not be context: ids, and those that give away the arm or the outcome."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from cbwlc_torch.errors import CbwlcError
from cbwlc_torch.tables.arm_columns import PLACEHOLDER, arm_cells
from cbwlc_torch.tables.encoding.columns import Category
from cbwlc_torch.tables.encoding.inference import infer_type
from cbwlc_torch.tables.encoding.tensors import EVERY_TYPE
from cbwlc_torch.tables.guessing.roles import OUTCOME_WORDS, Roles, rank
from cbwlc_torch.tables.numbers import read_numbers
from cbwlc_torch.tables.table import Table

SAMPLE_ROWS = 50_000
BINS = 20
TELLING = 0.5  # of the arm's or outcome's entropy
NEARLY_ALL = 0.95
MANY_ROWS = 50
MOST_ARMS_CHECKED = 10
ID_WORDS = "id uuid guid key index row email"
OWNER_WORDS = "id user customer item product store shop sku account"
FEWEST_COLUMNS_BEFORE_THE_ARM = 3


def _codes(values: np.ndarray | pl.Series) -> np.ndarray:
    """Small whole numbers: a value's bin, or its level with the rare ones pooled."""
    if isinstance(values, pl.Series):
        codes = values.rank("dense").to_numpy().astype(int)
        return np.where(np.bincount(codes)[codes] < 5, 0, codes)
    distinct = np.unique(values)
    if len(distinct) > 5 * BINS:
        edges = np.unique(np.nanquantile(values, np.linspace(0, 1, BINS)))
        return np.searchsorted(edges, values) + np.searchsorted(edges, values, "right")
    return np.searchsorted(distinct, values)


def _entropy(counts: np.ndarray) -> float:
    shares = counts[counts > 0] / counts.sum()
    return float(-(shares * np.log(shares)).sum())


@functools.lru_cache(maxsize=2)
def _shuffled(rows: int) -> np.ndarray:
    return np.random.default_rng(0).permutation(rows)


def _share_explained(column: np.ndarray, target: np.ndarray) -> float:
    """Theil's U, less what shuffled values reach by chance."""
    whole = _entropy(np.bincount(target))
    apart = _entropy(np.bincount(column)) + whole

    def information(codes: np.ndarray) -> float:
        pairs = codes.astype(np.int64) * (int(target.max()) + 1) + target
        is_dense = pairs.max() < len(pairs)
        joint = np.bincount(pairs) if is_dense else np.unique(pairs, return_counts=True)[1]
        return apart - _entropy(joint)

    chance = information(column[_shuffled(len(column))])
    return (information(column) - chance) / max(whole - chance, 1e-9)


def _implies(column: np.ndarray, target: np.ndarray, rarest: float) -> bool:
    """Whether all rows off the column's usual value share one target that is not the rule, as a
    purchase implies a visit."""
    unusual = target[column != np.bincount(column).argmax()]
    is_shared = len(unusual) >= MANY_ROWS and np.ptp(unusual) == 0
    return bool(is_shared and np.mean(target == unusual[0]) < rarest)


@dataclass(frozen=True)
class Secret:
    """Something that comes with or after the choice. `codes` is -1 in rows that say nothing.

    Where a good predictor is the point, as of a label, only a copy is a leak. A log is stricter:
    there `rarest` says how common a value may be for a column that implies it to count.
    """

    name: str
    codes: np.ndarray
    rarest: float | None = None


def secrets_of_a_log(arm: np.ndarray, reward: np.ndarray, is_targeted: bool) -> list[Secret]:
    """Where the arm `is_targeted`, the context may well predict it.

    A row whose `reward` is NaN, or whose `arm` is -1, is dropped from a run and says nothing.
    """
    is_used = ~np.isnan(reward) & (arm >= 0)
    outcome = np.full(len(reward), -1)
    outcome[is_used] = _codes(reward[is_used])
    return [
        Secret("arm", np.where(is_used, arm, -1), None if is_targeted else 0.8),
        Secret("outcome", outcome, 0.5),
    ]


def secrets_of_a_table(rewards: np.ndarray) -> list[Secret]:
    """From every arm's reward, [n, K]."""
    is_used, rewards = ~np.isnan(rewards).any(1), np.nan_to_num(rewards)
    is_clear = is_used & ((rewards == rewards.max(1, keepdims=True)).sum(1) == 1)
    checked = rewards.T[:MOST_ARMS_CHECKED]
    own = [Secret("outcome", np.where(is_used, _codes(arm), -1)) for arm in checked]
    return [Secret("best arm", np.where(is_clear, rewards.argmax(1), -1)), *own]


def given_away(values: np.ndarray | pl.Series, secrets: Sequence[Secret]) -> str | None:
    """The first of `secrets` that a column of numbers or of text gives away."""
    every = _codes(values)
    for secret in secrets:
        column, target = every[secret.codes >= 0], secret.codes[secret.codes >= 0]
        if not len(target) or not np.ptp(target) or not np.ptp(column):
            continue
        if _share_explained(column, target) > (TELLING if secret.rarest else NEARLY_ALL):
            return secret.name
        is_common = np.bincount(column).max() <= len(column) - MANY_ROWS
        if secret.rarest and (
            _implies(column, target, secret.rarest)
            or (is_common and _share_explained(target, column) > NEARLY_ALL)
        ):
            return secret.name
    return None


def _is_id(name: str, kind: str, values: np.ndarray | pl.Series) -> bool:
    if kind == "category":
        return len(values) >= 20 and pl.Series(values).n_unique() > NEARLY_ALL * len(values)
    if kind != "number" or not isinstance(values, np.ndarray) or (values % 1 != 0).any():
        return False
    distinct = len(np.unique(values))
    is_dense = np.ptp(values) < 2 * len(values) and distinct == len(values) >= 20
    return bool(is_dense or (rank(name, ID_WORDS) is not None and distinct > len(values) / 2))


def is_recurring_id(table: Table, name: str, kind: str) -> bool:
    """More values than a category has places for, each of which comes often enough to learn."""
    if kind != "category" and (kind != "number" or rank(name, OWNER_WORDS) is None):
        return False
    cells = table.text(name)
    is_whole = kind == "category" or not cells.str.contains(r"[.,]").any()
    return bool(is_whole and Category.OWN_PLACES < cells.n_unique() <= table.rows / 3)


def _secrets(table: Table, roles: Roles) -> list[Secret]:
    def total(arm: str) -> np.ndarray:
        names = [(w, table.find(n.replace(PLACEHOLDER, arm))) for w, n in roles.reward_terms]
        columns = [w * read_numbers(table, name) for w, name in names if name]
        return sum(columns, np.zeros(table.rows))

    if roles.kind == "table":
        arms = [] if "id" in roles.keys else roles.keys["arms"]
        return secrets_of_a_table(np.stack(list(map(total, arms)), 1)) if arms else []
    if roles.has_candidates:
        return secrets_of_a_log(np.zeros(table.rows, int), total(""), True)
    cells = arm_cells(table, roles.arm_columns)
    arm = np.where(cells.is_null().to_numpy(), -1, _codes(cells.fill_null("")))
    if roles.kind == "labels":
        return [Secret("label", arm)]
    is_targeted = table.find(roles.keys["propensity"]) is not None
    return secrets_of_a_log(arm, total(""), is_targeted)


def unfit_columns(table: Table, roles: Roles) -> Iterator[tuple[str, str]]:
    """Each column without a role that should stay out of the context, with the reason."""
    rows = np.arange(0, table.rows, max(1, table.rows // SAMPLE_ROWS))
    secrets, later = _secrets(table if len(rows) == table.rows else table.take(rows), roles), []
    if roles.kind == "logged" and "id" not in roles.keys:
        before = table.named_columns.index(roles.arm_columns[0])
        later = table.named_columns[before:]
        if before < FEWEST_COLUMNS_BEFORE_THE_ARM or roles.keys["reward"] not in later:
            later = []
    for name in (name for name in table.named_columns if name not in roles.taken):
        try:
            values = EVERY_TYPE[kind := infer_type(table, name)].read(table, name)
        except CbwlcError as error:
            yield name, f"cannot be read: {str(error).removeprefix(table.source + ', ')}"
            continue
        if _is_id(name, kind, values):
            yield name, "looks like an id"
            continue
        if kind in ("number", "category") and (secret := given_away(values[rows], secrets)):
            yield name, f"gives away the {'outcome' if secret == 'label' else secret}"
        elif name in later:
            yield name, "stands after the arm, so may have been recorded after it"
        elif roles.kind == "logged" and rank(name, OUTCOME_WORDS) is not None and "_" not in name:
            yield name, "is named like an outcome"
