"""Columns that name a row or its owner, and so say nothing of the next one."""

import numpy as np
import polars as pl

from cbwlc_torch.tables.encoding.columns import Category
from cbwlc_torch.tables.guessing.lookalikes import DATE_WORDS
from cbwlc_torch.tables.guessing.roles import rank, words_of
from cbwlc_torch.tables.table import Table

PEOPLE = "user customer cust client member person patient subject account visitor household hh"
ROWS = "row index record case order session email"
# New rows will have the same of these, so what is learned of each one holds.
THINGS = (
    "item product sku ad article movie content page creative campaign category brand topic model "
    "type segment region zip postal post city state country"
)
ENDINGS = ("id", "uid", "uuid", "guid", "key", "hash")
CODE = r"^(?:[0-9a-fA-F]{8}-?[0-9a-fA-F-]{8,}|[^@\s]+@[^@\s]+)$"
FEWEST_VALUES = 20
NEARLY_ALL = 0.95
SAMPLE_ROWS = 50_000


def _is_named_so(name: str, owners: str) -> bool:
    """As in customer, customer_no and customerid; and not customer_age."""
    endings = ("", *ENDINGS, "no", "nr", "num", "number", "code", "name")
    joined = "".join(words_of(name))
    return any(joined == owner + ending for owner in owners.split() for ending in endings)


def _are_codes(cells: pl.Series) -> bool:
    """Hashes, addresses, or numbers behind one prefix, such as C00417."""
    prefixes = cells.str.extract(r"^([A-Za-z]+[-_]?)\d{2,}$")
    return bool(cells.str.contains(CODE).all()) or (
        not prefixes.has_nulls() and prefixes.n_unique() == 1
    )


def is_id(table: Table, name: str, kind: str) -> bool:
    """Whether the column, which has that `kind` of values, names rows or the people in them."""
    if kind not in ("number", "category"):
        return False
    cells = table.column(name, SAMPLE_ROWS)
    if cells.dtype.is_float():
        cells = cells.drop_nans()
        if (cells % 1 != 0).any():
            return False
        cells = cells.cast(pl.Int64, strict=False)
    cells = cells.cast(pl.String).str.strip_chars().replace("", None).drop_nulls()
    if kind == "number":
        cells = cells.str.strip_suffix(".0")
        if not cells.str.contains(r"^-?\d+$").all():
            return False
    if (count := cells.n_unique()) < FEWEST_VALUES:
        return False
    if _is_named_so(name, f"{PEOPLE} {ROWS}"):
        return True
    is_named = words_of(name)[-1] in ENDINGS
    if count > NEARLY_ALL * len(cells):
        numbers = cells.cast(pl.Float64, strict=False).to_numpy()
        is_counter = count == len(cells) > (numbers.max() - numbers.min()) / 2
        if kind == "category":  # unless they are amounts in quotes
            return not np.nan_to_num(numbers % 1).any()
        return is_named or (bool(is_counter) and rank(name, DATE_WORDS) is None)
    is_owner = is_named or (kind == "category" and _are_codes(cells))
    return is_owner and count > Category.OWN_PLACES and rank(name, THINGS) is None


def is_catalogue(table: Table, name: str, kind: str) -> bool:
    """More values than a category has places for, each of which comes often enough to learn."""
    is_named = words_of(name)[-1] in ENDINGS or _is_named_so(name, f"{PEOPLE} {THINGS}")
    if kind != "category" and not (kind == "number" and is_named):
        return False
    cells = table.text(name)
    is_whole = kind == "category" or not cells.str.contains(r"[.,]").any()
    return bool(is_whole and Category.OWN_PLACES < cells.n_unique() <= table.rows / 3)
