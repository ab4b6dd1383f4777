"""Weighted sums in a task file, such as `10 * purchase - 0.15 * mails`."""

import re
from collections.abc import Callable

from cbwlc_torch.errors import CbwlcError

NUMBER = re.compile(r"(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?(?=\s*(?:[-+*/]|$))")
BOUNDARY = re.compile(r"[-+*/]|$")


def _factor(text: str, is_name: Callable[[str], bool]) -> tuple[str | float, str]:
    """The name or number that `text` starts with, and the rest. A name may hold operators."""
    ends = [found.start() for found in BOUNDARY.finditer(text)]
    for end in reversed(ends):
        if (name := text[:end].strip()) and is_name(name):
            return name, text[end:]
    if number := NUMBER.match(text):
        return float(number[0]), text[number.end() :].lstrip()
    return text[: ends[0]].strip(), text[ends[0] :]


def parse_sum(
    text: str, is_name: Callable[[str], bool], key: str
) -> list[tuple[float, str | None]]:
    """Each term's weight and name; a constant has no name. Unknown names are left to the caller.

    >>> parse_sum("2 * net-sales - cost / 100 + 1", {"net-sales", "cost"}.__contains__, "reward")
    [(2.0, 'net-sales'), (-0.01, 'cost'), (1.0, None)]
    """
    if is_name(text) or not re.search(r"[-+*/]", text):
        return [(1.0, text)]
    mistake = CbwlcError(
        f"{key}: {text!r} is neither a column nor a weighted sum such as 10 * bought - 0.5 * cost."
    )
    terms: list[tuple[float, str | None]] = []
    rest = text.strip() if text.lstrip()[0] in "+-" else f"+{text.strip()}"
    while rest:
        operator, (factor, rest) = rest[0], _factor(rest[1:].lstrip(), is_name)
        if operator in "+-":
            terms.append((-1.0 if operator == "-" else 1.0, None))
        weight, name = terms[-1]
        if isinstance(factor, float) and (factor or operator != "/"):
            terms[-1] = weight / factor if operator == "/" else weight * factor, name
        elif isinstance(factor, str) and factor and name is None and operator != "/":
            terms[-1] = weight, factor
        else:
            raise mistake
    return terms
