"""Rows that are slots of one page, which may show no candidate twice."""

import numpy as np
import polars as pl
import torch
from torch import Tensor

from cbwlc_torch.errors import warn
from cbwlc_torch.offline.allocation.new_rows import NewRows
from cbwlc_torch.tables.arm_columns import CHOICE_ID
from cbwlc_torch.tables.candidates import SLOT
from cbwlc_torch.tables.table import Table

PAGE = "page"
NO_PAGES = "so each row is decided by itself. If they are slots, a page may show a candidate twice."


def _pages(table: Table, is_own_log: bool, has_candidates: bool) -> np.ndarray | None:
    """Each row's page: by that column, or else by the order of the slots."""
    if not (column := table.find(SLOT)):
        return None
    cells, page_column = table.text(column), table.find(PAGE)
    slots = cells.str.extract(r"^\s*(?:slot_)?(\d{1,9})(?:\.0+)?\s*$").cast(pl.Int64)
    if slots.drop_nulls().n_unique() < 2:
        return None
    is_named = cells.str.contains("slot_").any()
    # A bandit names the slots that it logs, so a mere number there is the caller's own feature.
    goes_by_order = is_named if is_own_log else has_candidates
    if slots.has_nulls():
        if goes_by_order or page_column:
            warn(f"Some rows have no number under {column!r}, {NO_PAGES}")
        return None
    if page_column:
        pages = table.text(page_column).fill_null("").rank("dense")
        if not pl.DataFrame({PAGE: pages, SLOT: slots}).is_duplicated().any():
            return pages.to_numpy()  # or else it names a kind of page
    if not goes_by_order:
        return None
    is_first = np.diff(numbers := slots.to_numpy(), prepend=np.inf) <= 0
    is_stray = is_first & (numbers > numbers.min())
    if is_stray.any() and not is_named:
        warn(f"The numbers under {column!r} do not rise from the top of each page, {NO_PAGES}")
        return None
    if CHOICE_ID not in table.columns:  # a log lacks the slots that had no feedback
        advice = f"List each page's slots together from the top, or add a column {PAGE!r}."
        table.refuse(column, is_stray, f"begins no page. {advice}")
    return is_first.cumsum()


def repeats_in(new: NewRows, is_own_log: bool) -> Tensor | None:
    """[N, K]: one number for a candidate in all slots of a page; 0 where it cannot repeat.

    With fixed arms and another's log, a slot may be anything, so only `PAGE` makes pages.
    """
    problem, long = new.problem, new.long
    if (pages := _pages(new.table, is_own_log, bool(problem.candidate_features))) is None:
        return None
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
