"""From the live interface's arguments to its terms, and to changes in them."""

import difflib
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from cbwlc_torch.core.forks import call_with_threads
from cbwlc_torch.core.limits import Limit, changed_limits, parse_limits
from cbwlc_torch.core.names import arm_name, find_arm, price_list
from cbwlc_torch.core.periods import hours_in, period_named
from cbwlc_torch.core.plain import plain
from cbwlc_torch.core.problem import ANY_ARM, Outcome, Problem, with_tails
from cbwlc_torch.envs.base import Limits
from cbwlc_torch.errors import CbwlcError, number, positive, quoted, unknown, whole
from cbwlc_torch.live.books.terms import Terms
from cbwlc_torch.live.calendar import FIRST_GUESS, zone_named
from cbwlc_torch.tables.encoding.arm_features import arm_features as read_arm_features
from cbwlc_torch.tables.encoding.encoder import MAX_FEATURES
from cbwlc_torch.tables.encoding.growing import BUCKETS
from cbwlc_torch.tables.sums import parse_sum


def _range(key: str, given: Any) -> tuple[float, float]:
    if not isinstance(given := plain(given), Sequence) or len(given) != 2:
        raise CbwlcError(f"{key} must be (lowest, highest) for one round.")
    if (low := number(key, given[0])) > (high := number(key, given[1])):
        raise CbwlcError(f"{key} runs from {low} down to {high}.")
    return low, high


def _outcome(
    name: str,
    arms: Sequence[str],
    null_arm: str | None,
    prices: Mapping[str, Any],
    ranges: Mapping[str, Any],
) -> Outcome:
    if name in prices and not isinstance(prices[name], Mapping):
        raise CbwlcError(f"prices.{name} must look like {{arm: amount}}.")
    if name in prices:
        return Outcome(name, prices=price_list(f"prices.{name}", prices[name], arms))
    if name not in ranges:
        return Outcome(name)
    if not isinstance(given := ranges[name], Mapping):
        return Outcome(name, *_range(f"ranges.{name}", given))
    by_arm = {null_arm: (0.0, 0.0)} | {
        find_arm(arm, arms, f"ranges.{name}"): _range(f"ranges.{name}.{arm}", own)
        for arm, own in given.items()
    }
    if absent := [arm for arm in arms if arm not in by_arm]:
        raise CbwlcError(f"ranges.{name} lacks {quoted(absent)}.")
    lows, highs = zip(*(by_arm[arm] for arm in arms), strict=True)
    return Outcome(name, min(lows), max(highs), highs=highs)


def with_resources(
    problem: Problem, limits: Any, prices: Any, resources: Any, ranges: Any
) -> Problem:
    """With those that are new to it, and with these `ranges`."""
    if isinstance(resources, str) or not all(isinstance(d, Mapping) for d in (prices, ranges)):
        raise CbwlcError("`resources` must be a list of names, and `prices` and `ranges` dicts.")
    old = {outcome.name: outcome for outcome in problem.outcomes} | {"reward": problem.reward}
    limited = [n for n, own in limits.items() if own] if isinstance(limits, Mapping) else []
    new = [name for name in dict.fromkeys([*limited, *resources]) if name not in old]
    for name in (name for name in new if name not in resources):
        _add_unless_mistyped(name, list(old)[1:], "limits")
    for name in ranges.keys() - {*old, *new}:
        raise unknown("outcome", name, [*old, *new], "ranges")

    def ranged(outcome: Outcome, name: str) -> Outcome:
        if name not in ranges or outcome.prices:
            return outcome
        given = ranges[name]
        if isinstance(given, Mapping) and outcome.low is not None:  # other arms keep theirs
            highs = problem.declared_most[:, problem.outcomes.index(outcome)].tolist()
            given = {
                arm: (min(outcome.low, high), high)
                for arm, high in zip(problem.arms, highs, strict=True)
            } | dict(given)
        own = _outcome(name, problem.arms, problem.null_arm, {}, {name: given})
        return replace(outcome, low=own.low, high=own.high, highs=own.highs)

    added = [_outcome(name, problem.arms, problem.null_arm, prices, ranges) for name in new]
    kept = [ranged(resource, resource.name) for resource in problem.resources]
    return replace(problem, reward=ranged(problem.reward, "reward"), resources=(*kept, *added))


def objective_of(text: Any, resources: list[str]) -> tuple[tuple[str, float], ...]:
    """Each outcome's weight, or none for the reward alone. A new name joins `resources`."""
    if not isinstance(text, str | None):
        raise CbwlcError(f"objective must be a sum such as 'reward - 20 * usd', not {text!r}.")
    weights: dict[str, float] = {}
    for weight, name in parse_sum(
        text or "reward", ["reward", *resources].__contains__, "objective"
    ):
        if name is not None:
            if name != "reward" and name not in resources:
                _add_unless_mistyped(name, resources, "objective")
            weights[name] = weights.get(name, 0.0) + weight
    if not any(weights.values()):
        raise CbwlcError(f"objective: {text!r} depends on no outcome.")
    return () if weights == {"reward": 1.0} else tuple(weights.items())


def _add_unless_mistyped(name: str, resources: list[str], key: str) -> None:
    known = ["reward", *resources]
    if difflib.get_close_matches(str(name).casefold(), map(str.casefold, known), cutoff=0.65):
        raise CbwlcError(
            f"{unknown('resource', name, known, key)} To add it, name it in `resources`."
        )
    resources.append(name)


def state_problem(
    arms: Sequence[Any] | None,
    horizon: int,
    limits: Limits | None,
    *,
    prices: Mapping[str, Mapping[Any, float]],
    resources: Sequence[str],
    ranges: Mapping[str, Sequence[float]],
    null_arm: Any,
    arm_features: Any,
    objective: Any = None,
) -> Problem:
    """Check these arguments of `Bandit`, and build the `Problem` that they describe."""
    if takes_any := arms is None:
        if prices or null_arm is not None or arm_features is not None:
            raise CbwlcError(
                "Candidates have no fixed names, so `prices`, `null_arm` and `arm_features` do not "
                "apply. Give each round's costs in `known`, and offer a candidate that costs 0."
            )
        arms = [ANY_ARM]
    elif (
        not isinstance(arms, str)
        and hasattr(arms, "__iter__")
        and (arms := list(arms)) == [ANY_ARM]
    ):
        raise CbwlcError(f"An arm cannot be named {ANY_ARM!r}.")
    if isinstance(arms, str) or not hasattr(arms, "__iter__"):
        raise CbwlcError(f"arms must be a list of names, not {arms!r}.")
    names, parsed = tuple(map(arm_name, arms)), parse_limits(limits, by_calendar=True)
    if isinstance(resources, str) or not all(isinstance(d, Mapping) for d in (prices, ranges)):
        raise CbwlcError("`resources` must be a list of names, and `prices` and `ranges` dicts.")
    limited = [name for name in limits or {} if name != "reward"]
    every = list(dict.fromkeys(plain([*limited, *prices, *resources])))
    weights = objective_of(objective, every)
    for name in ranges.keys() - {"reward", *every}:
        raise unknown("outcome", name, ["reward", *every], "ranges")

    null_name = None if null_arm is None else arm_name(null_arm)
    outcomes = [_outcome(name, names, null_name, prices, ranges) for name in ("reward", *every)]
    reward, *uses = with_tails(outcomes, parsed)
    return Problem(
        arms=names,
        horizon=horizon,
        reward=reward,
        resources=tuple(uses),
        limits=parsed,
        null_arm=null_name,
        null_earns=True,
        objective=weights,
        candidate_features=int(takes_any),
        arm_features=None
        if arm_features is None
        else call_with_threads(read_arm_features, arm_features, names, None, null_name),
    )


def with_prices(problem: Problem, prices: Mapping[str, Mapping[Any, float]]) -> Problem:
    """Arms that are left out keep their price."""
    listed = {
        r.name: dict(zip(problem.arms, r.prices, strict=True))
        for r in problem.resources
        if r.prices and not r.tail
    }
    for name, changes in prices.items():
        if name not in listed or not isinstance(changes, Mapping):
            raise unknown("price list", name, listed, "prices")
        listed[name] |= {
            find_arm(arm, problem.arms, f"prices.{name}"): p for arm, p in changes.items()
        }
    resources = tuple(
        replace(r, prices=price_list(f"prices.{r.name}", listed[r.name], problem.arms))
        if r.name in listed
        else r
        for r in problem.resources
    )
    return replace(problem, resources=tuple(with_tails([problem.reward, *resources], ())[1:]))


def with_arm(problem: Problem, name: Any, prices: Mapping[str, float], like: Any) -> Problem:
    """The problem with one more arm. Where arms have features, it gets those of the arm `like`."""
    listed = [
        resource.name for resource in problem.resources if resource.prices and not resource.tail
    ]
    for resource in prices.keys() - set(listed):
        raise unknown("price list", resource, listed, "prices")
    if absent := [resource for resource in listed if resource not in prices]:
        raise CbwlcError(
            f"The new arm needs a price for {absent[0]!r}: prices={{{absent[0]!r}: ...}}."
        )
    resources = tuple(
        replace(r, prices=(*(r.prices or ()), number(f"prices.{r.name}", prices[r.name])))
        if r.name in listed
        else r
        for r in problem.resources
    )
    resources = tuple(with_tails([problem.reward, *resources], ())[1:])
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


def _positive_or_never(key: str, value: Any) -> float:
    return math.inf if value == math.inf else positive(key, value)


def settings(
    features: Any = None,
    max_waiting: Any = None,
    hold_for: Any = None,
    retain: Any = None,
    alert_at: Any = None,
    holdout: Any = None,
) -> dict[str, Any]:
    """Those that are given of the terms that any worker may set for all."""
    given: dict[str, Any] = {}
    if features is not None:
        given["features"] = whole("features", features, 1, MAX_FEATURES - BUCKETS)
    if holdout is not None:
        given["holdout"] = given["stated_holdout"] = number("holdout", holdout, 0, 1)
    if max_waiting is not None:
        given["max_waiting"] = whole("max_waiting", max_waiting)
    if hold_for is not None:
        given["hold_for"] = _positive_or_never("hold_for", hold_for)
    if retain is not None:
        given["retain"] = number("retain", retain, 0) if retain != math.inf else math.inf
    if alert_at is not None:
        shares = plain(alert_at) if isinstance(plain(alert_at), list) else [alert_at]
        given["alert_at"] = tuple(sorted({positive("alert_at", share, 1) for share in shares}))
    return given


def calendar_terms(
    problem: Problem,
    horizon: int | None,
    period: Any,
    timezone: Any,
    wait: Any,
    default_reward: Any,
) -> Terms:
    """If each limit names its period, the longest of those is the bandit's."""
    own = [limit.period for limit in problem.every_limit]
    if period is None and own and all(own):
        period = max(filter(None, own), key=hours_in)
    if horizon is None and period is None:
        raise CbwlcError("Give a `horizon` in rounds, or a `period` such as 'month'.")
    if wait is None and default_reward is not None:
        raise CbwlcError("`default_reward` needs `wait`: the seconds after which it is given.")
    zone_named(timezone := plain(timezone))
    if period is not None:
        period = period_named("period", plain(period, str))
    wait = None if wait is None else positive("wait", wait)
    if default_reward is not None:
        default_reward = number("default_reward", default_reward, -1e30, 1e30)
    return Terms(problem, period, timezone, horizon if period else None, wait, default_reward)


def _under(problem: Problem, limits: Sequence[Limit], horizon: int) -> Problem:
    outcomes = with_tails(problem.outcomes, limits)
    return replace(
        problem.with_limits((), horizon), resources=tuple(outcomes[1:]), limits=tuple(limits)
    )


def terms_for_a_run(
    problem: Problem, horizon: Any, limits: Any, calendar: tuple[Any, Any, Any, Any]
) -> Terms:
    """The run's `problem` under a budget of its own. `calendar` is as `calendar_terms` takes it."""
    limits = problem.every_limit if limits is None else parse_limits(limits, by_calendar=True)
    horizon = None if horizon is None else whole("horizon", horizon)
    rounds = horizon or problem.budget_rounds or problem.horizon
    is_by_calendar = calendar[0] or (limits and all(limit.period for limit in limits))
    problem = _under(problem, limits, horizon or FIRST_GUESS if is_by_calendar else rounds)
    return calendar_terms(problem, horizon if is_by_calendar else rounds, *calendar)


def updated(
    terms: Terms,
    limits: Any,
    prices: Any,
    horizon: Any,
    more: Mapping[str, Any],
    resources: Any = (),
    ranges: Any = None,
) -> Terms:
    if more:
        terms = terms.changed(**more)
        if (limits, prices, horizon, ranges) == (None, None, None, None) and not resources:
            return terms
    if not isinstance(prices, Mapping | None):
        raise CbwlcError("prices must look like {resource: {arm: amount}}.")
    old = with_resources(terms.problem, limits, prices or {}, resources, ranges or {})
    limits = changed_limits(old.every_limit, limits, True, terms.period)
    rounds = old.horizon if horizon is None else whole("horizon", horizon)
    guess = rounds if terms.period and horizon is not None else terms.guess
    return terms.changed(
        problem=_under(with_prices(old, prices or {}), limits, rounds), guess=guess
    )


def for_new_period(terms: Terms, horizon: Any, limits: Any) -> Terms:
    old = terms.problem
    limits = old.every_limit if limits is None else parse_limits(limits, by_calendar=True)
    rounds = (old.budget_rounds or old.horizon) if horizon is None else whole("horizon", horizon)
    guess = rounds if terms.period and horizon is not None else terms.guess
    return terms.changed(problem=_under(old, limits, rounds), guess=guess)


def _refuse_with_candidates(terms: Terms) -> None:
    if terms.problem.takes_any_arms:
        raise CbwlcError("This bandit has no arms of its own. Change the `candidates` instead.")


def with_new_arm(terms: Terms, name: str, prices: Any, like: Any) -> Terms:
    _refuse_with_candidates(terms)
    if not isinstance(prices := prices or {}, Mapping):
        raise CbwlcError("prices must look like {resource: amount}.")
    if name not in terms.retired:
        return terms.changed(problem=with_arm(terms.problem, name, prices, like))
    problem = with_prices(terms.problem, {resource: {name: p} for resource, p in prices.items()})
    return terms.changed(problem=problem, retired=tuple(a for a in terms.retired if a != name))


def without_arm(terms: Terms, name: str) -> Terms:
    _refuse_with_candidates(terms)
    arm = find_arm(name, terms.arms, "remove_arm")
    if len(terms.arms) == 1:
        raise CbwlcError(f"{arm!r} is the last arm, so it cannot be removed.")
    return terms.changed(retired=(*terms.retired, arm))
