"""What a checkpoint keeps of its data, so that new rows can be priced and compared with them."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cbwlc_torch.envs.files import FileEnv
from cbwlc_torch.errors import warn
from cbwlc_torch.tables.encoding.columns import Category, Column, Date, Number, Slots
from cbwlc_torch.tables.table import Table

MOST_ROWS, FEWEST_ROWS, MOST_NUMBERS = 4000, 50, 2**19
MARGIN = 0.1  # of a number's range, by which a new value may pass it unremarked
LEAST_SHARE = 0.05  # of the new rows, beyond what the data's own would show, to be worth a warning


def _unfamiliar(
    column: Column, values: Any, extent: Mapping[str, Any]
) -> Iterator[tuple[str, float]]:
    """Each way in which values can be unlike the data's, with the share of those that are."""
    if isinstance(column, Category):
        slots = column.encode(values)
        assert isinstance(slots, Slots)
        is_rare = (slots.positions < 0) | (slots.positions >= len(column.words))
        yield "a value that was rare or absent", float(is_rare.mean())
        return
    yield "no value", float(np.isnan(values).mean())
    if ends := extent.get("range"):
        margin = MARGIN * (ends[1] - ends[0])
        shown = [np.datetime64(int(e), "s") if isinstance(column, Date) else f"{e:g}" for e in ends]
        is_outside = (values < ends[0] - margin) | (values > ends[1] + margin)
        yield f"a value well outside the range {shown[0]} to {shown[1]}", float(is_outside.mean())


def _comparable(encoder: Any, table: Table) -> Iterator[tuple[Column, Any]]:
    for column in getattr(encoder, "columns", ()):
        if column.type in ("number", "date", "category"):
            yield column, column.read(table, table.resolve(column.name, "the model's context"))


def specimen_of(env: FileEnv) -> dict[str, Any]:
    """A random sample of encoded rows, and each column's extent."""
    per_row = env.contexts.width + len(env.problem.arms) * len(env.problem.outcomes)
    count = min(MOST_ROWS, max(FEWEST_ROWS, MOST_NUMBERS // per_row))
    rows, generator = env.usable_rows, torch.Generator().manual_seed(0)
    rows = rows[torch.randperm(len(rows), generator=generator)[:count]]
    extents = {}
    for column, values in _comparable(env.encoder, env.table):
        extent: dict[str, Any] = {}
        if isinstance(column, Number) and len(known := values[~np.isnan(values)]):
            extent["range"] = [float(known.min()), float(known.max())]
        extents[column.name] = extent | {"shares": dict(_unfamiliar(column, values, extent))}
    offered: Tensor | None = env.offered_to_a_policy()
    return {
        "context": env.contexts[rows],
        "available": None if offered is None or offered.all() else offered[rows],
        "known": env.known_for(rows),
        "weight": env.design.select(rows).weight,
        "extents": extents,
    }


def warn_of_shift(encoder: Any, table: Table, extents: Mapping[str, Any]) -> None:
    """By column, where the rows of `table` are not like those that the model was fitted on."""
    for column, values in _comparable(encoder, table):
        extent = extents[column.name]
        for what, share in _unfamiliar(column, values, extent):
            usual = extent["shares"].get(what, 0.0)
            noise = 4 * (usual * (1 - usual) / len(values)) ** 0.5
            if share > usual + max(LEAST_SHARE + usual / 2, noise):
                warn(
                    f"The column {column.name!r} is not as in the data that the policy was fitted "
                    f"on: {share:.0%} of these rows have {what}, against {usual:.0%} there. The "
                    "plan and its intervals may not hold for them."
                )
