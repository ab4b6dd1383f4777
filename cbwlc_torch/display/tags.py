"""TensorBoard's tags, which runs and live bandits share."""

import re
from collections.abc import Iterable, Mapping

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


def with_overview(figures: Mapping[str, float]) -> dict[str, float]:
    repeated = {
        found.expand(new): value
        for tag, value in figures.items()
        for pattern, new in OVERVIEW.items()
        if (found := re.fullmatch(pattern, tag))
    }
    return {**figures, **repeated}
