"""Columns that should not be context: ids, and those that give away the arm or the outcome."""

from collections.abc import Iterator

import numpy as np
import polars as pl
from scipy import sparse

from cbwlc_torch.errors import CbwlcError
from cbwlc_torch.tables.encoding.columns import TYPES
from cbwlc_torch.tables.encoding.inference import infer_type
from cbwlc_torch.tables.guessing.roles import OUTCOME_WORDS, Roles, rank
from cbwlc_torch.tables.table import Table

SAMPLE_ROWS = 50_000
BINS = 20
TELLING = 0.5  # of the arm's or outcome's entropy
NEARLY_ALL = 0.95
MANY_ROWS = 50
ID_WORDS = "id uuid guid key index row email"
FEWEST_COLUMNS_BEFORE_THE_ARM = 3


def _codes(values: np.ndarray | pl.Series) -> np.ndarray:
    """Small whole numbers: a value's bin, or its level with the rare ones pooled."""
    values = values[:: max(1, len(values) // SAMPLE_ROWS)]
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


def _share_explained(column: np.ndarray, target: np.ndarray) -> float:
    """Theil's U, less what shuffled values reach by chance."""

    def information(codes: np.ndarray) -> float:
        joint = sparse.coo_array((np.ones(len(codes)), (codes, target))).tocsr()
        return _entropy(np.bincount(codes)) + _entropy(np.bincount(target)) - _entropy(joint.data)

    chance = information(np.random.default_rng(0).permutation(column))
    return (information(column) - chance) / max(_entropy(np.bincount(target)) - chance, 1e-9)


def _implies(column: np.ndarray, target: np.ndarray) -> bool:
    """Whether all rows off the column's usual value share one unusual outcome, as a purchase
    implies a visit."""
    unusual = target[column != np.bincount(column).argmax()]
    return (
        len(unusual) >= MANY_ROWS and np.ptp(unusual) == 0 and np.mean(target == unusual[0]) < 0.5
    )


def _is_id(name: str, kind: str, values: np.ndarray | pl.Series) -> bool:
    if kind == "category":
        return len(values) >= 20 and pl.Series(values).n_unique() > NEARLY_ALL * len(values)
    if kind != "number" or not isinstance(values, np.ndarray) or (values % 1 != 0).any():
        return False
    distinct = len(np.unique(values))
    is_dense = np.ptp(values) < 2 * len(values) and distinct == len(values) >= 20
    return bool(is_dense or (rank(name, ID_WORDS) is not None and distinct > len(values) / 2))


def unfit_columns(table: Table, roles: Roles) -> Iterator[tuple[str, str]]:
    """Each column without a role that should stay out of the context, with the reason."""
    targets, later = {}, []
    for role, kind in (("arm", "category"), ("label", "category"), ("reward", "number")):
        if roles.kind != "table" and role in roles.keys:
            targets[role] = _codes(TYPES[kind].read(table, str(roles.keys[role])))
    if roles.kind == "logged":
        before = table.named_columns.index(str(roles.keys["arm"]))
        later = table.named_columns[before:]
        if before < FEWEST_COLUMNS_BEFORE_THE_ARM or roles.keys["reward"] not in later:
            later = []
    for name in (name for name in table.named_columns if name not in roles.taken):
        try:
            values = TYPES[kind := infer_type(table, name)].read(table, name)
        except CbwlcError as error:
            yield name, f"cannot be read: {str(error).removeprefix(table.source + ', ')}"
            continue
        if _is_id(name, kind, values):
            yield name, "looks like an id"
            continue
        codes = _codes(values) if kind in ("number", "category") else None
        for role, target in targets.items() if codes is not None else ():
            assert codes is not None
            # A good predictor of a label is the point; only a copy of it is a leak.
            telling = _share_explained(codes, target) > (NEARLY_ALL if role == "label" else TELLING)
            if telling or (role == "reward" and _implies(codes, target)):
                yield name, f"gives away the {'arm' if role == 'arm' else 'outcome'}"
                break
        else:
            if name in later:
                yield name, "stands after the arm, so may have been recorded after it"
            elif (
                roles.kind == "logged"
                and rank(name, OUTCOME_WORDS) is not None
                and len(name.split("_")) == 1
            ):
                yield name, "is named like an outcome"
