"""Which groups a raw context is in, for limits that have `per`."""

from collections.abc import Mapping, Sequence
from typing import Any

from cbwlc_torch.core.limits import GroupLimit
from cbwlc_torch.errors import CbwlcError
from cbwlc_torch.tables.encoding.columns import level
from cbwlc_torch.tables.table import loose


def group_names(context: Mapping[Any, Any], limits: Sequence[GroupLimit]) -> list[str]:
    names = []
    for limit in limits:
        alike = (key for key in context if loose(str(key)) == loose(limit.per))
        if (key := limit.per if limit.per in context else next(alike, None)) is None:
            raise CbwlcError(f"The context lacks the key {limit.per!r}, which '{limit}' needs.")
        names.append(level(context[key]))
    return names
