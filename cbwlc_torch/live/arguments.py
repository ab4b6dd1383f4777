"""From the live interface's arguments to a problem."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from cbwlc_torch.core.forks import call_with_threads
from cbwlc_torch.core.limits import parse_limits
from cbwlc_torch.core.names import arm_name, find_arm, price_list
from cbwlc_torch.core.plain import plain
from cbwlc_torch.core.problem import Outcome, Problem
from cbwlc_torch.envs.base import Limits
from cbwlc_torch.errors import CbwlcError, number, unknown
from cbwlc_torch.tables.encoding.arm_features import arm_features as read_arm_features


def state_problem(
    arms: Sequence[Any],
    horizon: int,
    limits: Limits | None,
    *,
    prices: Mapping[str, Mapping[Any, float]],
    resources: Sequence[str],
    ranges: Mapping[str, Sequence[float]],
    null_arm: Any,
    arm_features: Any,
) -> Problem:
    """Check these arguments of `Bandit`, and build the `Problem` that they describe."""
    if isinstance(arms, str) or not hasattr(arms, "__iter__"):
        raise CbwlcError(f"arms must be a list of names, not {arms!r}.")
    names, parsed = tuple(map(arm_name, arms)), parse_limits(limits)
    every = list(dict.fromkeys(plain([*(limits or {}), *prices, *resources])))
    for name in ranges.keys() - {"reward", *every}:
        raise unknown("outcome", name, ["reward", *every], "ranges")

    def outcome(name: str) -> Outcome:
        if name in prices:
            return Outcome(name, prices=price_list(f"prices.{name}", prices[name], names))
        if name not in ranges:
            return Outcome(name)
        if not isinstance(ranges[name], Sequence) or len(ranges[name]) != 2:
            raise CbwlcError(f"ranges.{name} must be (lowest, highest) for one round.")
        low, high = (number(f"ranges.{name}", end) for end in ranges[name])
        return Outcome(name, low, high)

    null_name = None if null_arm is None else arm_name(null_arm)
    return Problem(
        arms=names,
        horizon=horizon,
        reward=outcome("reward"),
        resources=tuple(map(outcome, every)),
        limits=parsed,
        null_arm=null_name,
        null_earns=True,
        arm_features=None
        if arm_features is None
        else call_with_threads(read_arm_features, arm_features, names, None, null_name),
    )


def reported_use(
    problem: Problem, used: Mapping[str, Any] | None, earlier: list[float] | None
) -> list[float]:
    """An outcome vector with what is `used` and was reported `earlier`, and NaN for the rest."""
    used = {} if used is None else used
    if not isinstance(used, Mapping):
        raise CbwlcError(f"`used` must be a dict of amounts by resource, not {used!r}.")
    names = [resource.name for resource in problem.resources]
    vector = list(earlier or [math.nan] * len(problem.outcomes))
    for name, given in used.items():
        if name not in names:
            raise unknown("resource", name, names, "used")
        column, amount = 1 + names.index(name), number(f"used[{name!r}]", given, -1e30, 1e30)
        if vector[column] != amount and not math.isnan(vector[column]):
            raise CbwlcError(
                f"This choice's use of {name!r} was reported already, as {vector[column]:g}."
            )
        vector[column] = amount
    return vector


def outcome_vector(problem: Problem, reward: Any, use: list[float]) -> list[float]:
    """The reward and every resource's use."""
    vector = [number("reward", reward, -1e30, 1e30), *use[1:]]
    for resource, amount in zip(problem.resources, use[1:], strict=True):
        if math.isnan(amount):
            raise CbwlcError(
                f"`used` lacks the resource {resource.name!r}. Give 0 if none was used."
            )
    return vector


def with_prices(problem: Problem, prices: Mapping[str, Mapping[Any, float]]) -> Problem:
    """Arms that are left out keep their price."""
    listed = {
        r.name: dict(zip(problem.arms, r.prices, strict=True))
        for r in problem.resources
        if r.prices
    }
    for name, changes in prices.items():
        if name not in listed or not isinstance(changes, Mapping):
            raise unknown("price list", name, listed, "prices")
        listed[name] |= {
            find_arm(arm, problem.arms, f"prices.{name}"): p for arm, p in changes.items()
        }
    resources = tuple(
        replace(r, prices=price_list(f"prices.{r.name}", listed[r.name], problem.arms))
        if r.prices
        else r
        for r in problem.resources
    )
    return replace(problem, resources=resources)


def with_arm(problem: Problem, name: Any, prices: Mapping[str, float], like: Any) -> Problem:
    """The problem with one more arm. Where arms have features, it gets those of the arm `like`."""
    listed = [resource.name for resource in problem.resources if resource.prices]
    for resource in prices.keys() - set(listed):
        raise unknown("price list", resource, listed, "prices")
    if absent := [resource for resource in listed if resource not in prices]:
        raise CbwlcError(
            f"The new arm needs a price for {absent[0]!r}: prices={{{absent[0]!r}: ...}}."
        )
    resources = tuple(
        replace(r, prices=(*r.prices, number(f"prices.{r.name}", prices[r.name])))
        if r.prices
        else r
        for r in problem.resources
    )
    described = problem.arm_features
    if described is not None:
        if like is None:
            raise CbwlcError(
                "These arms are known by their features. Say which the new one is `like`."
            )
        described = described[
            [*range(len(described)), problem.arms.index(find_arm(like, problem.arms, "like"))]
        ]
    return replace(
        problem, arms=(*problem.arms, arm_name(name)), resources=resources, arm_features=described
    )
