"""Who got which arm: the context columns that best tell the arms apart."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl

from cbwlc_torch.display.words import figure
from cbwlc_torch.tables.encoding.columns import Category, Number
from cbwlc_torch.tables.encoding.inference import infer_type
from cbwlc_torch.tables.long import Long
from cbwlc_torch.tables.reading.reader import read_table
from cbwlc_torch.tables.table import Table

MOST_GROUPS = 8
BANDS = 5
COLUMNS_SHOWN = 4
COLUMNS_TRIED = 200


def _groups(table: Table, name: str, kind: str, rows: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Each row's group number, and the groups' names."""
    if kind == "category":
        cells = Category.read(table, name).gather(rows).str.strip_chars()
        common = cells.value_counts().sort("count", "cell", descending=[True, False])["cell"][
            :MOST_GROUPS
        ]
        numbers = cells.replace_strict(common, range(len(common)), default=len(common)).to_numpy()
        return numbers, [cell or "(missing)" for cell in common] + ["(others)"]
    values = Number.read(table, name)[rows]
    known = values[~np.isnan(values)]
    starts = np.unique(known)
    if len(starts) > MOST_GROUPS:
        starts = np.unique(np.quantile(known, np.arange(BANDS) / BANDS, method="lower"))
    numbers = np.where(np.isnan(values), len(starts), np.searchsorted(starts, values, "right") - 1)
    tops = [values[numbers == index].max() for index in range(len(starts))]
    spans = zip(starts, tops, strict=True)
    return numbers, [
        figure(low) + (f" to {figure(top)}" if top > low else "") for low, top in spans
    ] + ["(missing)"]


def segments(
    env: Mapping[str, Any], context: list[str], rows: np.ndarray, arms: np.ndarray
) -> list[tuple[str, list[str], np.ndarray]]:
    """For a few columns: the name, the groups' names, and the counts [groups, arms]."""
    table = read_table(env["path"], env.get("format"))
    table.recode(env.get("recode") or {})
    if env.get("id"):
        table = Long(table, env["id"], env["arm"], env.get("arms")).one_row_each()
    stated = {table.find(name): kind for name, kind in (env.get("types") or {}).items()}
    found = []
    for name in (table.resolve(name, "env.context") for name in context[:COLUMNS_TRIED]):
        kind = stated.get(name) or infer_type(table, name)
        if kind in ("number", "category"):
            numbers, names = _groups(table, name, kind, rows)
            counts = np.zeros((len(names), arms.max() + 1))
            np.add.at(counts, (numbers, arms), 1)
            expected = counts.sum(1, keepdims=True) * counts.sum(0) / counts.sum()
            filled = counts.sum(1) > 0
            if filled.sum() > 1:
                shown = pl.Series(names).filter(filled).to_list()
                found.append((np.abs(counts - expected).sum(), name, shown, counts[filled]))
    found.sort(key=lambda entry: -entry[0])
    return [entry[1:] for entry in found[:COLUMNS_SHOWN]]
