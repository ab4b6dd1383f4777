"""TensorBoard's tags, which runs and live bandits share."""

import re
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from cbwlc_torch.core.problem import Problem

MOST_ARMS_SHOWN = 30
# TensorBoard sorts by name and opens the first groups, so these figures are repeated there.
OVERVIEW = {
    r"reward/mean": "0_overview/1_reward",
    r"regret/total": "0_overview/2_regret",
    r"use/(.+)/total": r"0_overview/3_spent_\1",
}


def tags(names: Iterable[str]) -> list[str]:
    """Names as parts of tags: distinct, and free of slashes, markup and pattern characters."""
    safe: list[str] = []
    for name in names:
        tag = re.sub(r"[^\w-]", "_", name)[:80] or "_"
        while tag in safe:
            tag += "_"
        safe.append(tag)
    return safe


def limit_tags(problem: "Problem") -> list[str]:
    """For each limit over all rounds, as in `usd/at_most`."""
    outcomes, found = tags(outcome.name for outcome in problem.outcomes), list[str]()
    for limit in problem.limits:
        tag = f"{outcomes[problem.column(limit)]}/{limit.kind}"
        found.append(tag + "_" * sum(other.startswith(tag) for other in found))
    return found


def with_overview(figures: Mapping[str, float]) -> dict[str, float]:
    repeated = {
        found.expand(new): value
        for tag, value in figures.items()
        for pattern, new in OVERVIEW.items()
        if (found := re.fullmatch(pattern, tag))
    }
    return {**figures, **repeated}
