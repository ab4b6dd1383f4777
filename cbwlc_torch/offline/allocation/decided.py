"""What `Policy.decide` returns."""

from dataclasses import dataclass, field
from typing import Any

import polars as pl

from cbwlc_torch.core.limits import Limit
from cbwlc_torch.errors import CbwlcError
from cbwlc_torch.offline.allocation.plan import ByGroup


def as_pandas(frame: pl.DataFrame, index: Any = None) -> Any:
    """Polars' own conversion needs pyarrow. Columns that repeat the `index` are left out."""
    try:
        import pandas
    except ImportError as error:
        raise CbwlcError("This needs pandas: pip install pandas") from error
    levels = {str(name) for name in getattr(index, "names", ()) if name is not None}
    columns = {}
    for cells in (cells for cells in frame if cells.name not in levels or cells.name == "arm"):
        if cells.dtype.is_integer() and cells.has_nulls():  # as floats, long ids would change
            columns[cells.name] = pandas.array(cells.to_list(), dtype="Int64")
        elif cells.dtype.is_numeric() and not cells.dtype.is_decimal():
            columns[cells.name] = cells.to_numpy(writable=True)
        else:
            columns[cells.name] = cells.to_list()
    return pandas.DataFrame(columns, index=index)


@dataclass(frozen=True)
class Decided:
    """The rows with their arms, and the totals under `limits`."""

    rows: pl.DataFrame  # the data's own columns, then `arm`, and `propensity` if exploring
    totals: dict[str, float]  # of the reward and each resource, as expected
    limits: tuple[Limit, ...]
    intervals: dict[str, tuple[float, float]] = field(default_factory=dict)  # 95%, if learned
    from_text: bool = False  # whether the data came from a format without types
    by_price: bool = False  # whether limits on means hold over many rows, and not over these
    index: Any = field(default=None, repr=False, compare=False)  # of the data, if from pandas
    confidence: float | None = None  # that a learned use keeps its limit, if one has a limit
    # What that costs: the reward and each use of a plan that aims at the bounds, less this one's.
    safety_margin: dict[str, float] = field(default_factory=dict)
    by_group: ByGroup = field(default_factory=dict, repr=False)  # as expected

    def to_pandas(self) -> Any:
        """`rows` as a pandas frame, under the index that the data had."""
        return as_pandas(self.rows, self.index)

    def _repr_html_(self) -> str:
        return self.rows._repr_html_()
