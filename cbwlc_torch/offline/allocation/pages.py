"""Rows that are slots of one page, which may show no candidate twice."""

import numpy as np
import polars as pl
import torch
from torch import Tensor

from cbwlc_torch.offline.allocation.new_rows import NewRows
from cbwlc_torch.tables.arm_columns import CHOICE_ID
from cbwlc_torch.tables.candidates import SLOT
from cbwlc_torch.tables.table import Table

PAGE = "page"


def _pages(table: Table, has_slots: bool) -> np.ndarray | None:
    """Each row's page: by that column, or else by the order of the slots."""
    if not (column := table.find(SLOT)):
        return None
    slots = table.text(column).str.extract(r"^\s*(?:slot_)?(\d{1,9})\s*$").cast(pl.Int64)
    if slots.has_nulls() or slots.n_unique() == 1:
        return None
    if named := table.find(PAGE):
        pages = table.text(named).fill_null("").rank("dense")
        if not pl.DataFrame({PAGE: pages, SLOT: slots}).is_duplicated().any():
            return pages.to_numpy()  # or else it names a kind of page
    if not has_slots:
        return None
    is_first = np.diff(numbers := slots.to_numpy(), prepend=np.inf) <= 0
    is_stray = is_first & (numbers > numbers.min())
    if is_stray.any() and not table.text(column).str.contains("slot_").all():
        return None  # mere numbers in no order are a feature of independent rows
    if CHOICE_ID not in table.columns:  # a log lacks the slots that had no feedback
        advice = f"List each page's slots together from the top, or add a column {PAGE!r}."
        table.refuse(column, is_stray, f"begins no page. {advice}")
    return is_first.cumsum()


def repeats_in(new: NewRows, has_slots: bool) -> Tensor | None:
    """[N, K]: one number for a candidate in all slots of a page; 0 where it cannot repeat.

    Unless the run `has_slots`, that column may mean something else, so only `PAGE` makes pages.
    """
    if (pages := _pages(new.table, has_slots)) is None:
        return None
    problem, long = new.problem, new.long
    ids = np.tile(np.arange(len(problem.arms)), (len(pages), 1))
    if long and long.by_position:
        ids[:, : len(long.arms)] = long.names.rank("dense").to_numpy()[long.rows]
    counts = np.ones(ids.shape, bool) if new.available is None else new.available.numpy().copy()
    if problem.null_index is not None:
        counts[:, problem.null_index] = False
    keys = (pages.astype(np.int64)[:, None] * (ids.max() + 1) + ids)[counts]
    distinct, number, sizes = np.unique(keys, return_inverse=True, return_counts=True)
    if problem.null_index is None:
        choice = np.bincount(distinct // (ids.max() + 1), minlength=pages.max() + 1)
        advice = "is on a page with more slots than candidates. Offer a blank for each."
        new.table.refuse(
            new.table.resolve(SLOT, SLOT), (np.bincount(pages) > choice)[pages], advice
        )
    repeats = np.zeros(ids.shape, np.int64)
    repeats[counts] = ((sizes > 1).cumsum() * (sizes > 1))[number]
    return torch.from_numpy(repeats) if repeats.any() else None
