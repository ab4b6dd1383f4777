"""Columns that were read as they stand, but may well mean something else."""

import unicodedata
from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from cbwlc_torch.core.names import fold
from cbwlc_torch.errors import quoted, warn
from cbwlc_torch.tables.encoding.inference import MOSTLY, SAMPLE_ROWS
from cbwlc_torch.tables.guessing.roles import rank
from cbwlc_torch.tables.numbers import parse_numbers, tidy
from cbwlc_torch.tables.table import Table

DATE_WORDS = (
    r"date\w* \w+date day dt time\w* when at on dob born birth\w* sent created joined signup"
)
# Spreadsheets count days from 1900. These are 1941 to 2064, and 2010 to 2034.
ANY_SERIALS, RECENT_SERIALS = (15_000, 60_000), (40_179, 49_309)
FEWEST_NUMBERS = 20  # fewer distinct ones serve as well as categories


def warn_of_twins(what: str, names: Iterable[str]) -> None:
    """Names that differ only by a trailing period, or by full-width letters, stay apart."""
    twins = defaultdict(set)
    for name in map(fold, names):
        bare = name if name.isascii() else "".join(map(_narrow, name))
        twins[bare.rstrip(". ") or bare].add(name)
    if pairs := sorted(sorted(own) for own in twins.values() if len(own) > 1):
        warn(f"{what} has {quoted(pairs[0])}, which are read apart. env.recode can join them.")


def _narrow(letter: str) -> str:
    is_wide = unicodedata.east_asian_width(letter) in "FH"
    return unicodedata.normalize("NFKC", letter) if is_wide else letter


def _are_date_serials(name: str, values: np.ndarray) -> bool:
    is_named = rank(name, DATE_WORDS) is not None
    low, high = ANY_SERIALS if is_named else RECENT_SERIALS
    is_varied = len(np.unique(values)) >= (2 if is_named else FEWEST_NUMBERS)
    is_whole = not (values % 1).any()
    return bool(
        is_varied and (is_named or is_whole) and low <= values.min() <= values.max() <= high
    )


def warn_of_lookalike(table: Table, name: str, kind: str) -> None:
    """For a context column whose type was guessed to be `kind`."""
    what = f"{table.source}: the column {name!r}"
    if kind == "number":
        values = parse_numbers(table, name, SAMPLE_ROWS)[0]
        if _are_date_serials(name, values[np.isfinite(values)]):
            warn(
                f"{what} looks like a spreadsheet's day numbers. It is read as a plain number, so "
                "weekdays and seasons are lost. Save it as dates, or state its type in env.types."
            )
    elif kind == "category":
        cells = tidy(table.column(name, SAMPLE_ROWS)).drop_nulls().unique()
        is_number = cells.str.contains(r"^[-+]?(0|[1-9]\d*)(\.\d+)?(e[-+]?\d+)?$")
        if not table.is_text and is_number.sum() >= max(FEWEST_NUMBERS, MOSTLY * len(cells)):
            warn(
                f"{what} holds numbers in quotes, and is read as categories. Set "
                f"env.types.{name} to number, or to category."
            )
        warn_of_twins(what, cells)


def warn_of_guessed(table: Table, names: Iterable[str], types: Iterable[object] | None) -> None:
    """Of each of these columns whose type was guessed, and not stated in `types`."""
    for name in names:
        if name in table.inferred and name not in map(table.find, types or ()):
            warn_of_lookalike(table, name, table.inferred[name])
