"""Raw contexts in their several forms, as dicts."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cbwlc_torch.errors import CbwlcError


def one(context: Any, names: Sequence[str] | None) -> Mapping[Any, Any]:
    """A dict, a row of a frame, or a vector, which stands for the columns `names` if given."""
    if isinstance(context, dict | Mapping):
        return context
    if context is None:
        return {}
    if hasattr(context, "columns"):
        if len(context) != 1:
            raise CbwlcError(f"choose takes one row, not {len(context)}. Use choose_many.")
        return many(context, names)[0]
    if hasattr(context, "to_dict"):
        return dict(context.to_dict())
    if names is not None and len(names) == 1 and getattr(context, "ndim", 0) > 1:
        return {names[0]: context}
    values = context.tolist() if hasattr(context, "tolist") else context
    if not isinstance(values, list | tuple) or any(
        isinstance(v, list | tuple | dict) for v in values
    ):
        raise CbwlcError(
            "A context must be a dict, a row of a frame, or a vector. For many, use choose_many."
        )
    if names is None:
        return {f"x{index}": value for index, value in enumerate(values)}
    if len(names) == 1 and len(values) > 1:
        return {names[0]: np.asarray(values)}
    if len(values) != len(names):
        raise CbwlcError(
            f"The context has {len(values)} values, but the model has {len(names)} columns."
        )
    return dict(zip(names, values, strict=True))


def many(contexts: Any, names: Sequence[str] | None) -> list[Mapping[Any, Any]]:
    """A pandas or Polars frame, a 2-D array, or a list of single contexts."""
    if hasattr(contexts, "to_dicts"):
        return list(contexts.to_dicts())
    if hasattr(contexts, "columns"):
        return list(contexts.to_dict("records"))
    if isinstance(contexts, Mapping | str) or not hasattr(contexts, "__iter__"):
        raise CbwlcError(
            "choose_many takes a frame, a 2-D array or a list. For one context, use choose."
        )
    return [one(context, names) for context in contexts]
