"""What `env.reward` and `env.resources` state: price lists, columns, and weighted sums of both."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cbwlc_torch.core.names import arm_name, price_list
from cbwlc_torch.errors import CbwlcError, unknown
from cbwlc_torch.tables.arm_columns import PLACEHOLDER
from cbwlc_torch.tables.long import Long
from cbwlc_torch.tables.numbers import read_numbers
from cbwlc_torch.tables.sums import parse_sum
from cbwlc_torch.tables.table import Table

OnMissing = Callable[[str, np.ndarray], None]  # told a column, and the rows that lack a value


def as_list(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]


def required(key: str, value: Any) -> Any:
    """`value`, or an error that env.`key` is not set."""
    if value is None or (isinstance(value, str | list) and not value):
        raise CbwlcError(
            f"env.{key} is not set. `cbwlc init DATA` prints a task file to start from."
        )
    return value


@dataclass
class Amount:
    """An amount for each arm, plus weighted columns."""

    key: str
    prices: np.ndarray  # [K]
    columns: list[tuple[float, str]] = field(default_factory=list)  # or patterns
    known_terms: dict[str, float] = field(default_factory=dict)  # known resources within the sum
    is_learned: bool = False  # whether some column is known only after the choice

    @property
    def is_known(self) -> bool:
        return bool(self.columns) and not self.is_learned

    def add(self, weight: float, other: "Amount") -> None:
        self.prices = self.prices + weight * other.prices
        self.columns += [(weight * own, name) for own, name in other.columns]
        self.is_learned |= other.is_learned
        for name, own in other.known_terms.items():
            self.known_terms[name] = self.known_terms.get(name, 0.0) + weight * own


class Amounts:
    """Reads them from a table. `read` gathers the columns that have been read."""

    def __init__(
        self,
        table: Table | Long,
        arms: Sequence[str],
        null_arm: str | None,
        resources: Mapping[str, Any] | None,
        known: Any,
    ) -> None:
        self.long = table if isinstance(table, Long) else None
        self.table = table.table if isinstance(table, Long) else table
        self.arms, self.null_arm = arms, null_arm
        # In a long log, the null arm has rows as any other.
        self.without_cells = None if self.long and null_arm in self.long.arms else null_arm
        self.specs = {str(name): spec for name, spec in (resources or {}).items()}
        self.known = [arm_name(name) for name in as_list(known or [])]
        for name in set(self.known) - self.specs.keys():
            raise unknown("resource", name, self.specs, "env.known")
        self.read: set[str] = set()
        self.read_beforehand: set[str] = set()  # those of them that are known before a choice

    def resource(self, name: str, within: tuple[str, ...] = ()) -> Amount:
        key, spec = f"env.resources.{name}", self.specs[name]
        if name in within:
            raise CbwlcError(f"{key} is defined in terms of itself.")
        if isinstance(spec, Mapping):
            return Amount(key, np.array(price_list(key, spec, self.arms)))
        amount = self.stated(required(f"resources.{name}", spec), key, (*within, name))
        amount.is_learned &= name not in self.known
        if amount.is_known:
            amount.known_terms = {name: 1.0}
        return amount

    def stated(self, spec: Any, key: str, within: tuple[str, ...] = ()) -> Amount:
        """A column, a pattern, a weighted sum, or a list of those."""
        others = {name: name for name in self.specs if (name,) != within[-1:]}
        aliases = {str(self.specs[n]): n for n in self.known if not set(within) & set(self.known)}
        total = Amount(key, np.zeros(len(self.arms)))
        for text in map(arm_name, as_list(spec)):
            for weight, name in parse_sum(text, lambda n: self._has(n) or n in others, key):
                if name is None:
                    total.prices += weight * np.array([arm != self.null_arm for arm in self.arms])
                elif name in aliases or (name in others and not self._has(name)):
                    total.add(weight, self.resource(aliases.get(name, name), within))
                else:
                    total.add(weight, Amount(key, 0 * total.prices, [(1.0, name)], is_learned=True))
        return total

    def _has(self, pattern: str) -> bool:
        arms = self.arms if PLACEHOLDER in pattern else [""]
        return any(self.table.find(pattern.replace(PLACEHOLDER, arm)) for arm in arms)

    def _values(self, name: str, amount: Amount) -> tuple[str, np.ndarray]:
        self.read.add(column := self.table.resolve(name, amount.key))
        if amount.is_known:
            self.read_beforehand.add(column)
        return column, read_numbers(self.table, column)

    def every_arm(
        self, amount: Amount, offered: np.ndarray | None, on_missing: OnMissing
    ) -> np.ndarray:
        """[N, K]. Columns count as 0 for the null arm, and where an arm is not `offered`."""
        count = len(self.long.rows) if self.long else self.table.rows
        total = np.tile(amount.prices[:, None], count)
        for weight, pattern in amount.columns:
            shared = None if PLACEHOLDER in pattern else self._values(pattern, amount)
            for index, arm in enumerate(self.arms):
                if arm != self.without_cells:
                    name = pattern.replace(PLACEHOLDER, arm)
                    column, values = shared or self._values(name, amount)
                    values = values[self.long.rows[:, index]] if self.long else values
                    needed = True if offered is None else offered[:, index]
                    if (missing := np.isnan(values) & needed).any():
                        on_missing(column, self._in_table(missing, index))
                    total[index] += weight * np.where(needed, np.nan_to_num(values), 0)
        return np.ascontiguousarray(total.T)

    def _in_table(self, flags: np.ndarray, arm: int) -> np.ndarray:
        if self.long is None:
            return flags
        return np.isin(np.arange(self.table.rows), self.long.rows[flags, arm])

    def of_logged_arm(self, amount: Amount, arm: np.ndarray, on_missing: OnMissing) -> np.ndarray:
        """[N], where a plain column holds what the row's own arm brought."""
        total = amount.prices[arm]
        for weight, pattern in amount.columns:
            if self.long or PLACEHOLDER in pattern or pattern in self._known_columns():
                term = Amount(amount.key, 0 * amount.prices, [(1.0, pattern)], is_learned=True)
                played = arm[:, None] == np.arange(len(self.arms))
                values = self.every_arm(term, played, on_missing).sum(1)
            else:
                column, values = self._values(pattern, amount)
                on_missing(column, np.isnan(values))
            total += weight * np.nan_to_num(values)
        return total  # type: ignore[no-any-return]

    def _known_columns(self) -> set[str]:
        return {column for name in self.known for _, column in self.resource(name).columns}
