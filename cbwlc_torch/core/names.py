"""How the names that users write are matched to arms."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any

from cbwlc_torch.errors import number, unknown


def arm_name(value: object) -> str:
    """Arms compare as text, so that 9, 9.0 and "9" are one arm."""
    if type(value) is str:
        return value
    if isinstance(value, bool):
        return str(value).lower()
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)


def price_list(key: str, prices: Mapping[Any, Any], arms: Sequence[str]) -> tuple[float, ...]:
    """One amount for each arm from `{arm: amount}`; arms left out get 0."""
    amounts = dict.fromkeys(arms, 0.0)
    for arm, amount in prices.items():
        amounts[find_arm(arm, amounts, key)] = number(f"{key}.{arm}", amount)
    return tuple(amounts.values())


def fold(name: str) -> str:
    """A name without regard to letter case, spacing, or a whole number's trailing ".0"."""
    plain = unicodedata.normalize("NFC", " ".join(name.split())).casefold()
    return re.sub(r"^(-?\d+)[.,]0+$", r"\1", plain) if plain.endswith("0") else plain


def find_arm(value: object, arms: Sequence[str] | Mapping[str, Any], where: str) -> str:
    """The arm that `value` names, exactly or else in other case or spacing."""
    name = arm_name(value)
    if name in arms:
        return name
    alike = [arm for arm in arms if fold(arm) == fold(name)]
    if len(alike) != 1:
        raise unknown("arm", name, arms, where)
    return alike[0]


def positions(count: int) -> tuple[str, ...]:
    """The names of arms that are mere places, which each round fills with its own candidates."""
    return tuple(f"candidate {place}" for place in range(1, count + 1))
