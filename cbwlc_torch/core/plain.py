"""Callers' values as Python's own types.

NumPy's scalars and enum members pass for floats and strings, but are saved as pickled objects,
which `torch.load(weights_only=True)` refuses. So all that is kept passes through `plain`.
"""

from collections.abc import Callable, Mapping
from typing import Any

EXACT = {str: str.__str__, int: int.__int__, float: float.__float__}


def _number_or_text(value: Any) -> float | str:
    return float(value) if hasattr(value, "__float__") else str(value)


def plain(value: Any, other: Callable[[Any], Any] = _number_or_text) -> Any:
    """`value` in dicts, lists, strings and numbers. `other` converts whatever else it holds.

    >>> import numpy as np
    >>> plain({np.str_("usd"): (np.float64(0.5), np.arange(2))})
    {'usd': [0.5, [0, 1]]}
    """
    if value is None or type(value) in (str, int, float, bool):
        return value
    if isinstance(value, Mapping):
        return {plain(key, other): plain(item, other) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item, other) for item in value]
    if hasattr(value, "tolist") and not isinstance(value, type):
        return plain(value.tolist(), other)
    exact: Any = next((EXACT[kind] for kind in EXACT if isinstance(value, kind)), other)
    return exact(value)
