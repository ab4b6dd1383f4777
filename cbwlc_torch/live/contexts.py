"""Raw contexts in their several forms, as dicts."""

import datetime
import decimal
import enum
import uuid
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cbwlc_torch.errors import CbwlcError
from cbwlc_torch.live import chats
from cbwlc_torch.tables.cells import plain_value
from cbwlc_torch.tables.reading.records import flattened

PLAIN_TYPES = {str, int, float, bool, type(None)}


def _simple(value: Any) -> Any:
    """A UUID or an Enum as a category, a Decimal as a number, and a duration in seconds."""
    if isinstance(value, enum.Enum):
        return (
            value.value
            if isinstance(value.value, str) or isinstance(value, int | float)
            else value.name
        )
    if isinstance(value, uuid.UUID):
        return str(value)
    if isinstance(value, decimal.Decimal):  # a whole one may be a long id
        return int(value) if value.is_finite() and value == int(value) else float(value)
    if isinstance(value, datetime.timedelta | np.timedelta64):
        duration = plain_value(value)
        return None if duration is None else duration.total_seconds()
    if isinstance(value, list | tuple | set | frozenset) and not PLAIN_TYPES.issuperset(
        map(type, value)
    ):
        return list(map(_simple, value))
    return value


def one(context: Any, names: Sequence[str] | None) -> Mapping[Any, Any]:
    """A flat dict of simple values. `names` are the columns of a model that has fixed ones."""
    row = context if type(context) is dict else _as_dict(context, names)
    if PLAIN_TYPES.issuperset(map(type, row.values())):
        return row
    is_nested = any(isinstance(value, dict) for value in row.values())
    flat = dict(flattened(row)) if is_nested else row
    simple: dict[Any, Any] = {}
    for key, value in flat.items():
        if chats.is_chat(value):
            is_usual = key == "messages" and chats.PROMPT not in flat and key not in (names or ())
            simple |= chats.described(value, _prompt_key(names) if is_usual else key)
        else:
            simple[key] = _simple(value)
    return simple


def _prompt_key(names: Sequence[str] | None) -> str:
    return names[0] if names is not None and len(names) == 1 else chats.PROMPT


def _as_dict(context: Any, names: Sequence[str] | None) -> Mapping[Any, Any]:
    """From a prompt, a chat, a row of a frame, or a vector that stands for the columns `names`."""
    if isinstance(context, dict | Mapping):
        return context
    if context is None:
        return {}
    if isinstance(context, str):
        context = [{"role": "user", "content": context}]
    if chats.is_chat(context):
        return chats.described(context, _prompt_key(names))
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
            "A context must be a dict, a prompt, chat messages, a row of a frame, or a vector. "
            "For many, use choose_many."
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
        return [one(row, names) for row in contexts.to_dict("records")]
    if isinstance(contexts, Mapping | str) or not hasattr(contexts, "__iter__"):
        raise CbwlcError(
            "choose_many takes a frame, a 2-D array or a list. For one context, use choose."
        )
    return [one(context, names) for context in contexts]
