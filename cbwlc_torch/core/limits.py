"""Limits on resources, as users state them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from cbwlc_torch.errors import CbwlcError, number, one_of, quoted

KINDS = ("at_most", "at_least", "mean_at_most", "mean_at_least")


@dataclass(frozen=True)
class Limit:
    """A bound on the total, or the mean per round, of one resource."""

    resource: str
    kind: str
    bound: float

    def __post_init__(self) -> None:
        one_of(f"budget.limits.{self.resource}", self.kind, KINDS)
        bound = number(f"budget.limits.{self.resource}.{self.kind}", self.bound)
        object.__setattr__(self, "bound", bound)

    @property
    def sign(self) -> int:
        """The paper's sigma: +1 for a packing limit, -1 for a covering one."""
        return 1 if self.kind.endswith("most") else -1

    @property
    def is_mean(self) -> bool:
        return self.kind.startswith("mean")

    @property
    def name(self) -> str:
        return f"{self.resource} {self.kind}"

    def per_round(self, rounds: float) -> float:
        return self.bound if self.is_mean else self.bound / rounds

    def __str__(self) -> str:
        return f"{self.name} {self.bound:g}"


def parse_limits(limits: Mapping[Any, Any] | None) -> tuple[Limit, ...]:
    """Limits from `{resource: {kind: bound}}`. A bound of None is no limit."""
    if not isinstance(limits, Mapping | None):
        raise CbwlcError("budget.limits must look like {usd: {at_most: 25}}.")
    parsed = []
    for resource, bounds in (limits or {}).items():
        if not isinstance(bounds, Mapping | None):
            raise CbwlcError(
                f"budget.limits.{resource} must say which kind of bound {bounds!r} is, as in "
                f"{{at_most: {bounds}}}. The kinds are {quoted(KINDS)}."
            )
        parsed += [Limit(str(resource), k, b) for k, b in (bounds or {}).items() if b is not None]
    return tuple(parsed)
