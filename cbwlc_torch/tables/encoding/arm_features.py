"""What each arm is like, from a table with a row for each."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cbwlc_torch.core.names import fold
from cbwlc_torch.errors import CbwlcError, quoted
from cbwlc_torch.tables.arm_columns import arm_cells
from cbwlc_torch.tables.encoding.encoder import Encoder
from cbwlc_torch.tables.reading.reader import read_table

MOST_ARMS_WITH_OWN_FEATURE = 100


def arm_features(
    source: Any, arms: Sequence[str], arm_column: str | None, null_arm: str | None
) -> Tensor:
    """[K, G] from a table with a row for each arm, named in `arm_column`, "arm" or the first."""
    options = source if isinstance(source, Mapping) and "path" in source else {"path": source}
    table = read_table(options["path"], options.get("format"))
    if options.get("arm"):
        key = table.resolve(options["arm"], "env.arm_features.arm")
    else:
        key = table.find(arm_column) or table.find("arm") or table.named_columns[0]
    names = [fold(name or "") for name in arm_cells(table, [key], arms)]
    rows = {name: row for row, name in enumerate(names)}
    table.refuse(
        key, np.array([rows[name] != row for row, name in enumerate(names)]), "is listed twice."
    )
    if absent := [arm for arm in arms if fold(arm) not in rows and arm != null_arm]:
        raise CbwlcError(f"{table.source}, column {key!r}: no row for the arms {quoted(absent)}.")
    _, contexts = Encoder.fit(
        table, [c for c in table.named_columns if c != key], options.get("types")
    )
    index = torch.tensor([rows.get(fold(arm), -1) for arm in arms])
    features = contexts[index.clamp(min=0)] * (index >= 0)[:, None]
    # Few arms can afford to differ in ways that their features miss.
    own = (
        torch.eye(len(arms)).float()
        if len(arms) <= MOST_ARMS_WITH_OWN_FEATURE
        else (index < 0)[:, None]
    )
    return torch.cat([features, own], 1)
