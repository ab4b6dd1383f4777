"""A torch `Dataset` of inputs and labels, whose inputs are loaded as they are needed."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from cbwlc_torch.errors import CbwlcError
from cbwlc_torch.tables.cells import column_of
from cbwlc_torch.tables.table import Table

INPUT, LABEL = "input", "label"


def is_dataset(source: Any) -> bool:
    names = {(kind.__module__, kind.__name__) for kind in type(source).__mro__}
    return ("torch.utils.data.dataset", "Dataset") in names


@dataclass(frozen=True)
class Lazy:
    """Gives the inputs of some rows, as an array's `take` would."""

    dataset: Any

    def take(self, rows: np.ndarray, _axis: int) -> np.ndarray:
        items = [self.dataset[row] for row in (0, *rows.tolist())]  # all must be like the first
        try:
            inputs = [np.asarray(i[0] if isinstance(i, tuple | list) else i) for i in items]
            stacked = np.stack(list(map(np.atleast_1d, inputs)))[1:]
        except (TypeError, ValueError) as error:
            raise CbwlcError(
                f"The dataset's inputs must be tensors of one shape; pad sequences with 0: {error}"
            ) from error
        if stacked.dtype.kind not in "fiub":
            raise CbwlcError(
                "Each input of the dataset must be one tensor, and not a dict or text."
            )
        if stacked.dtype.kind in "iu" and stacked.max(initial=0) > 2**24:
            raise CbwlcError("The dataset has an integer over 16,777,216. Number tokens from 0.")
        return stacked


def from_dataset(dataset: Any) -> Table:
    """The labels come from `targets` where it has those, and else from one pass."""
    if not hasattr(dataset, "__len__") or hasattr(type(dataset), "__iter__"):
        raise CbwlcError("The dataset must have a length, and give its items by index.")
    rows = len(dataset)
    columns = [pl.Series(INPUT, np.arange(rows))]
    if rows and isinstance(dataset[0], tuple | list):
        is_plain = hasattr(dataset, "targets") and not getattr(dataset, "target_transform", None)
        labels = dataset.targets if is_plain else (dataset[row][1] for row in range(rows))
        columns.append(column_of(LABEL, [getattr(y, "item", lambda y=y: y)() for y in labels]))
    frame = pl.DataFrame(columns).lazy()
    return Table("the dataset", frame, rows, types={INPUT: "raw"}, lazy={INPUT: Lazy(dataset)})
