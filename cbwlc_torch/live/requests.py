"""From the arguments of one `choose` to what the game takes."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from cbwlc_torch.core.names import find_arm
from cbwlc_torch.core.problem import Problem
from cbwlc_torch.errors import CbwlcError, number, quoted, unknown
from cbwlc_torch.live.waiting import Id
from cbwlc_torch.tables.encoding.columns import level
from cbwlc_torch.tables.table import loose


class Request(NamedTuple):
    """The arguments of one `Bandit.choose`, before the context is encoded."""

    context: Mapping[Any, Any]
    allowed: Iterable[Any] | None = None
    id: Id | None = None
    known: Mapping[str, Mapping[Any, float]] | None = None


def offer_of(
    allowed: Iterable[Any] | None, problem: Problem, retired: Collection[str]
) -> list[str] | None:
    """The arms that may be chosen, or None for all."""
    if allowed is None and not retired:
        return None
    names = problem.arms if allowed is None else [allowed] if isinstance(allowed, str) else allowed
    found = (find_arm(name, problem.arms, "allowed") for name in names)
    if not (offer := [arm for arm in found if arm not in retired]):
        raise CbwlcError("No arm is allowed, so none can be chosen.")
    return offer


def mask_of(offers: Sequence[list[str] | None], arms: Sequence[str]) -> Tensor | None:
    """[n, K]: which arms each request offers. None if they all offer every arm."""
    if not any(offers):
        return None
    sets = [set(offer or arms) for offer in offers]
    return torch.tensor([[arm in offer for arm in arms] for offer in sets])


def known_use(known: Any, offer: list[str] | None, problem: Problem) -> list[list[float]] | None:
    """[K, M], with NaN for the outcomes that are not known. The null arm uses nothing."""
    if not isinstance(known := known or {}, Mapping) or not all(
        isinstance(k, Mapping) for k in known.values()
    ):
        raise CbwlcError("`known` must look like {'usd': {'small': 0.1, 'large': 2}}.")
    if needed := [r.name for r in problem.resources if r.known and r.name not in known]:
        raise CbwlcError(
            f"This model was trained with the use of {quoted(needed)} known. Give it in `known`."
        )
    if not known:
        return None
    names = [resource.name for resource in problem.resources]
    table = [[math.nan] * len(problem.outcomes) for _ in problem.arms]
    for name, by_arm in known.items():
        if name not in names:
            raise unknown("resource", name, names, "known")
        given = {find_arm(arm, problem.arms, "known"): use for arm, use in by_arm.items()}
        if absent := [a for a in offer or problem.arms if a not in given and a != problem.null_arm]:
            raise CbwlcError(f"known[{name!r}] lacks {quoted(absent)}. Give 0 if none is used.")
        for row, arm in zip(table, problem.arms, strict=True):
            row[1 + names.index(name)] = number(f"known[{name!r}]", given.get(arm, 0), -1e30, 1e30)
    return table


def group_names(context: Mapping[Any, Any], problem: Problem) -> list[str]:
    """Under each limit that has `per`."""
    names = []
    for limit in problem.group_limits:
        alike = (key for key in context if loose(str(key)) == loose(limit.per))
        if (key := limit.per if limit.per in context else next(alike, None)) is None:
            raise CbwlcError(f"The context lacks the key {limit.per!r}, which '{limit}' needs.")
        names.append(level(context[key]))
    return names
