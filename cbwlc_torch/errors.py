"""The one error and the one warning that users meet, and checks that word them well."""

import difflib
import math
import numbers
import warnings
from collections.abc import Iterable
from typing import Any

NAMES_SHOWN = 12


class CbwlcError(ValueError):
    """Something in the user's data, configuration or call is wrong; the message says what."""


class CbwlcWarning(UserWarning):
    """The work goes on, but the user should know this."""


def warn(message: str) -> None:
    warnings.warn(message, CbwlcWarning, stacklevel=3)


def quoted(names: Iterable[object]) -> str:
    """The first few of `names`, for a message."""
    every = [repr(str(name)[:80]) for name in names]
    more = f" and {len(every) - NAMES_SHOWN} more" if len(every) > NAMES_SHOWN else ""
    return ", ".join(every[:NAMES_SHOWN]) + more


def unknown(what: str, name: object, known: Iterable[object], where: str = "") -> CbwlcError:
    """An error for a name that is not among `known`, pointing to the nearest that is."""
    names = {str(option).casefold(): str(option) for option in known}
    nearest = difflib.get_close_matches(str(name).casefold(), names, n=1, cutoff=0.5)
    hint = f" Did you mean {names[nearest[0]]!r}?" if nearest else ""
    listing = f" Known: {quoted(names.values())}." if names else " There are none."
    return CbwlcError(
        f"{where + ': ' if where else ''}unknown {what} {str(name)!r}.{hint}{listing}"
    )


def one_of(key: str, value: Any, options: Iterable[str]) -> str:
    """`value` if it is among `options`, or else an error that names the setting `key`."""
    if not isinstance(value, str) or value not in options:
        raise unknown("value", value, options, key)
    return value


def number(key: str, value: Any, low: float = -math.inf, high: float = math.inf) -> float:
    """`value` as a finite float within [low, high]."""
    try:
        result = math.nan if isinstance(value, str | bytes) else float(value)
    except (TypeError, ValueError, OverflowError):
        result = math.nan
    if not math.isfinite(result):
        raise CbwlcError(f"{key} must be a finite number, not {value!r}.")
    if not low <= result <= high:
        span = f"at least {low:g}" if high == math.inf else f"between {low:g} and {high:g}"
        raise CbwlcError(f"{key} must be {span}, not {value!r}.")
    return result


def positive(key: str, value: Any, high: float = math.inf) -> float:
    """`value` if it is in (0, `high`], or else an error that names the setting `key`."""
    if number(key, value, 0, high) == 0:
        raise CbwlcError(f"{key} must be above 0.")
    return float(value)


def whole(key: str, value: Any, low: int = 1, high: float = math.inf) -> int:
    """`value` as an int; 1e5 counts, since that is how Hydra reads it."""
    result = number(key, value, low, high)
    if isinstance(value, bool) or not result.is_integer():
        raise CbwlcError(f"{key} must be a whole number, not {value!r}.")
    return int(value if isinstance(value, numbers.Integral) else result)
