"""Raw contexts in their several forms, as dicts."""

import datetime
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cbwlc_torch.errors import CbwlcError
from cbwlc_torch.tables.cells import plain_value
from cbwlc_torch.tables.reading.records import flattened


def one(context: Any, names: Sequence[str] | None) -> Mapping[Any, Any]:
    """A dict, a row of a frame, or a vector, which stands for the columns `names` if given."""
    if isinstance(context, dict | Mapping):
        is_nested = any(isinstance(value, dict) for value in context.values())
        return dict(flattened(context)) if is_nested else context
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
        return [one(row, names) for row in contexts.to_dicts()]
    if hasattr(contexts, "columns"):
        return list(contexts.to_dict("records"))
    if isinstance(contexts, Mapping | str) or not hasattr(contexts, "__iter__"):
        raise CbwlcError(
            "choose_many takes a frame, a 2-D array or a list. For one context, use choose."
        )
    return [one(context, names) for context in contexts]


def _json_value(key: Any, value: Any) -> Any:
    if type(value) in (str, int, float, bool):
        return value
    if type(value := plain_value(value)).__name__ in ("NoneType", "NAType", "NaTType"):
        return None
    if isinstance(value, datetime.date):
        return {"date": value.isoformat()}
    if isinstance(value, list | set | frozenset):
        return [_json_value(key, item) for item in value]
    if isinstance(value, str | int):
        return value
    if hasattr(value, "__float__"):
        return float(value)
    raise CbwlcError(
        f"The context's {key!r} must be a number, text, a date or a list, not {value!r:.80}."
    )


def to_json(context: Mapping[Any, Any]) -> dict[str, Any]:
    """For a store. The context is flat, so a dict can mark a date."""
    return {str(key): _json_value(key, value) for key, value in context.items()}


def from_json(context: Mapping[str, Any]) -> dict[str, Any]:
    read = datetime.datetime.fromisoformat
    return {k: read(v["date"]) if isinstance(v, dict) else v for k, v in context.items()}
