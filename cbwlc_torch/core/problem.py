"""What is to be solved: arms, horizon, outcomes and limits, in the user's names and units.

The scales that take those units to the paper's ranges are defined here and nowhere else.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cbwlc_torch.core.inputs import Input
from cbwlc_torch.core.limits import CANDIDATE, GroupLimit, Limit, Tail, tail_name
from cbwlc_torch.core.plain import plain
from cbwlc_torch.errors import CbwlcError, quoted, unknown, whole
from cbwlc_torch.spaces import Space

RESERVED_NAMES = ("round", "row", "arm", "probability", "reward")
MAX_ARMS = 100_000
ANY_ARM = "(candidate)"  # the one arm of a problem whose rounds bring any number of their own


@dataclass(frozen=True)
class Outcome:
    """The reward or a resource, by `name`.

    - `low`, `high`: its range in one round, where that is known.
    - `prices`: each arm's use, if that is the same in every round. It is then never learned.
    - `known`: whether each arm's use comes with the round, before the choice. Nor is that learned.
    - `known_terms`: the known resources that a learned outcome includes, as in reward = sales -
      cost. The model learns only the rest.
    - `tail`: another outcome and a threshold, if this one is 1 where that is above it, and else 0.
    - `highs`: the most that each arm can use, where that is below `high` for some.
    """

    name: str
    low: float | None = None
    high: float | None = None
    prices: tuple[float, ...] | None = None
    known: bool = False
    known_terms: tuple[tuple[str, float], ...] = ()  # by name, with their weights
    tail: Tail | None = None
    highs: tuple[float, ...] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "name", plain(self.name))
        object.__setattr__(self, "known_terms", tuple(map(tuple, self.known_terms)))
        object.__setattr__(self, "tail", self.tail and tuple(self.tail))
        object.__setattr__(self, "highs", self.highs and tuple(map(float, self.highs)))
        if self.prices is not None:
            object.__setattr__(self, "prices", tuple(map(float, self.prices)))
            object.__setattr__(self, "low", min(self.prices))
            object.__setattr__(self, "high", max(self.prices))
        for end in ("low", "high"):
            if getattr(self, end) is not None:
                object.__setattr__(self, end, float(getattr(self, end)))
        if self.low is not None and self.high is not None and self.low > self.high:
            raise CbwlcError(
                f"The range of {self.name!r} runs from {self.low} down to {self.high}."
            )

    @property
    def is_learned(self) -> bool:
        """Whether a model must predict it."""
        return not (self.prices or self.known)

    @property
    def magnitude(self) -> float | None:
        """What use is divided by to lie in [-1, 1]."""
        if self.low is None or self.high is None:
            return None
        return max(abs(self.low), abs(self.high)) or 1.0

    @property
    def span(self) -> float | None:
        """What a reward is divided by to lie in an interval of length 1."""
        if self.low is None or self.high is None:
            return None
        return (self.high - self.low) or self.magnitude

    def usual_range(self, lowest: float, highest: float) -> tuple[float, float]:
        """A price list's range, or else the one seen.

        A declared range serves only until the outcome has varied: it may reach to an outlier.
        """
        if self.low is not None and self.high is not None and (self.prices or lowest >= highest):
            return min(self.low, lowest), max(self.high, highest)
        return (lowest, highest) if lowest <= highest else (0.0, 0.0)

    def known_range(self, needed_by: str) -> tuple[float, float]:
        """(low, high), or an error saying that the setting `needed_by` needs them."""
        if self.low is None or self.high is None:
            raise CbwlcError(
                f"{needed_by} needs the range of {self.name!r} in one round. "
                f"Declare it, as in ranges={{{self.name!r}: (0, 1)}}."
            )
        return self.low, self.high


def with_tails(outcomes: Sequence[Outcome], limits: Sequence[Limit]) -> list[Outcome]:
    """The `outcomes` and the tails that percentile `limits` bound, each true to its source."""
    by_name = {outcome.name: outcome for outcome in outcomes}
    tails = [*(outcome.tail for outcome in outcomes), *(limit.tail for limit in limits)]
    for tail in filter(None, tails):
        if (source := by_name.get(tail[0])) is None:
            raise unknown("resource", tail[0], list(by_name)[1:], "budget.limits")
        prices = source.prices and tuple(float(price > tail[1]) for price in source.prices)
        name = tail_name(tail)
        by_name[name] = Outcome(name, 0.0, 1.0, prices, source.known, tail=tail)
    return [
        *(by_name[o.name] if o.tail else o for o in outcomes),
        *list(by_name.values())[len(outcomes) :],
    ]


@dataclass(frozen=True, eq=False)
class Problem:
    """An instance of contextual bandits with linear constraints.

    Each of `horizon` rounds shows a context of `features` numbers, and one of the named `arms` is
    played. That brings a `reward` and a use of each of the `resources`, which the `limits` bound.

    With `candidate_features`, each round also brings so many numbers for each arm. The `arms` may
    then be mere places, which each round fills with new candidates.

    >>> from cbwlc_torch.core.limits import parse_limits
    >>> problem = Problem(
    ...     arms=("small", "large"), horizon=1000, resources=(Outcome("usd", prices=(1, 5)),),
    ...     limits=parse_limits({"usd": {"at_most": 2000}}))
    >>> problem.pace(problem.limits[0]), problem.ratio
    (2.0, 2.5)
    """

    arms: tuple[str, ...]
    horizon: int
    features: int = 0
    reward: Outcome = Outcome("reward")
    resources: tuple[Outcome, ...] = ()
    limits: tuple[Limit, ...] = ()
    null_arm: str | None = None  # uses nothing
    null_earns: bool = False  # whether it may still earn, as a control group does
    arm_features: Tensor | None = None  # [K, G]
    fundamental: Tensor | None = None  # [K, outcomes, m]: the outcomes are this times m numbers
    space: Space | None = None  # in place of `arms`
    budget_rounds: int | None = None  # what total bounds cover, if not the horizon: a log's rows
    group_limits: tuple[GroupLimit, ...] = ()  # any that are given among `limits` are moved here
    inputs: tuple[Input, ...] = ()  # the parts of a context that are raw tensors or ids
    # In a Bandit, the rounds that are expected in each period other than the horizon's.
    period_rounds: tuple[tuple[str | None, int], ...] = ()
    candidate_features: int = 0
    objective: tuple[tuple[str, float], ...] = ()  # outcomes' weights, unless it is the reward

    def __post_init__(self) -> None:
        object.__setattr__(self, "horizon", whole("horizon", self.horizon))
        for name in ("features", "null_arm", "null_earns", "budget_rounds", "candidate_features"):
            object.__setattr__(self, name, plain(getattr(self, name)))
        object.__setattr__(self, "objective", tuple(map(tuple, self.objective)))
        object.__setattr__(self, "arms", tuple(plain(self.arms)))
        if grouped := [limit for limit in self.limits if isinstance(limit, GroupLimit)]:
            object.__setattr__(self, "group_limits", (*self.group_limits, *grouped))
            object.__setattr__(self, "limits", tuple(c for c in self.limits if c not in grouped))
        if self.space is None and not 1 <= len(self.arms) <= MAX_ARMS:
            raise CbwlcError(f"There must be 1 to {MAX_ARMS:,} arms, not {len(self.arms):,}.")
        names = [resource.name for resource in self.resources]
        for what, items in (("arm", self.arms), ("resource", names)):
            if repeated := [name for name, count in Counter(items).items() if count > 1]:
                raise CbwlcError(f"The {what} {repeated[0]!r} is named twice.")
        if taken := set(names) & set(RESERVED_NAMES):
            raise CbwlcError(
                f"A resource cannot be named {quoted(taken)}, a column of the decisions. Rename it."
            )
        if self.null_arm is not None and self.null_arm not in self.arms:
            raise unknown("arm", self.null_arm, self.arms, "null_arm")
        if self.arm_features is not None and len(self.arm_features) != len(self.arms):
            raise CbwlcError("arm_features needs one row for each arm.")
        if self.candidate_features and not (self.arm_features is None and self.space is None):
            raise CbwlcError("With candidate_features, give all of an arm's features each round.")
        for limit in self.every_limit:
            if limit.source not in ("reward", *names):
                raise unknown("resource", limit.source, names, "budget.limits")
            if limit.resource not in ("reward", *names):
                raise CbwlcError(
                    f"'{limit}' needs a model of how often {limit.source!r} is above that bound. "
                    "Only a Bandit, or a run on a file that has this bound, learns one."
                )
            if limit.is_mean and self.is_by_candidate(limit):
                raise CbwlcError(
                    f"'{limit}' must bound a total, as at_most and at_least do. For a mean, report "
                    "each use less that mean as a resource, and bound its total by 0."
                )
            if limit.hard and limit.resource == "reward":
                raise CbwlcError(f"'{limit}' cannot be hard, since no choice reserves a reward.")
        for cap in (limit for limit in self.limits if limit.sign > 0):
            for floor in self.opposites(cap):
                if self.pace(floor) > self.pace(cap):
                    raise CbwlcError(f"The limits '{floor}' and '{cap}' contradict each other.")

    @cached_property
    def outcomes(self) -> tuple[Outcome, ...]:
        """The reward, then the resources: the order of every outcome vector."""
        return (self.reward, *self.resources)

    @cached_property
    def weights(self) -> list[float]:
        """Of each outcome, in what is maximised."""
        given = dict(self.objective or [("reward", 1.0)])
        return [given.get(name, 0.0) for name in ("reward", *(r.name for r in self.resources))]

    @cached_property
    def declared_most(self) -> np.ndarray:
        """[K, M]: the most that each arm can use in a round; infinite where none is declared."""
        most = np.empty((max(1, len(self.arms)), len(self.outcomes)))
        for own, outcome in zip(most.T, self.outcomes, strict=True):
            own[:] = outcome.prices or (np.inf if outcome.high is None else outcome.high)
            if outcome.highs:  # an arm that was added since has the highest
                own[: len(outcome.highs)] = outcome.highs
            if not outcome.prices and self.null_index is not None:
                own[self.null_index] = 0
        return most

    @cached_property
    def every_limit(self) -> tuple[Limit, ...]:
        """The limits over all rounds, then those for each group."""
        return (*self.limits, *self.group_limits)

    def is_by_candidate(self, limit: Limit) -> bool:
        """Whether it is kept for the chosen candidate's group, and not the request's."""
        return bool(self.candidate_features) and getattr(limit, "per", "").startswith(CANDIDATE)

    @property
    def width(self) -> int:
        """The numbers that a round shows: its context, and then each candidate's features."""
        return self.features + len(self.arms) * self.candidate_features

    @property
    def takes_any_arms(self) -> bool:
        return self.arms == (ANY_ARM,)

    def with_any_arms(self) -> "Problem":
        """The same task for whatever candidates come. Listed prices must then come with them."""
        reward, *resources = (
            replace(o, prices=None, known=o.known or bool(o.prices), highs=None)
            for o in self.outcomes
        )
        outcomes: dict[str, Any] = {"reward": reward, "resources": tuple(resources)}
        return replace(self, arms=(ANY_ARM,), null_arm=None, **outcomes)

    def with_limits(self, limits: Sequence[Limit], horizon: int) -> "Problem":
        """The same task for a budget of its own, whose totals cover `horizon` rounds."""
        own: dict[str, Any] = {"group_limits": (), "budget_rounds": None, "period_rounds": ()}
        return replace(self, limits=tuple(limits), horizon=horizon, **own)

    @cached_property
    def _known_weights(self) -> Tensor | None:
        """[M, M]: how much of each known resource, by row, each outcome includes."""
        if not any(outcome.known_terms for outcome in self.outcomes):
            return None
        terms = [dict(outcome.known_terms) for outcome in self.outcomes]
        weights = [[own.get(known.name, 0.0) for own in terms] for known in self.outcomes]
        return torch.tensor(weights, dtype=torch.float64)

    def learned_part(self, outcomes: Tensor) -> Tensor:
        """Outcomes [..., M] less their known terms: what there is for a model to learn."""
        weights = self._known_weights
        return (
            outcomes if weights is None else outcomes - outcomes.nan_to_num() @ weights.to(outcomes)
        )

    def with_prices(self, predicted: Tensor) -> Tensor:
        """Writes price lists into outcomes [n, K, M], to the precision of those."""
        for column, outcome in enumerate(self.outcomes):
            if outcome.prices:
                predicted[..., column] = predicted.new_tensor(outcome.prices)
        return predicted

    def completed(self, predicted: Tensor, known: Tensor | None) -> Tensor:
        """A model's outcomes [n, K, M], with what is `known` put in. That is NaN elsewhere."""
        if known is None:
            return predicted
        known, weights = known.to(predicted), self._known_weights
        if weights is not None:
            predicted = predicted + known.nan_to_num() @ weights.to(predicted)
        return predicted.where(known.isnan(), known)

    @cached_property
    def null_index(self) -> int | None:
        return None if self.null_arm is None else self.arms.index(self.null_arm)

    def column(self, limit: Limit) -> int:
        """Where the limit's resource stands in an outcome vector."""
        return ["reward", *(resource.name for resource in self.resources)].index(limit.resource)

    def opposites(self, limit: Limit) -> list[Limit]:
        """The limits on the same resource from the other side, over the same period."""
        wanted = limit.resource, limit.period, -limit.sign
        return [o for o in self.limits if (o.resource, o.period, o.sign) == wanted]

    def pace(self, limit: Limit) -> float:
        """The bound for one round, B/T."""
        rounds = dict(self.period_rounds).get(limit.period)
        return limit.per_round(rounds or self.budget_rounds or self.horizon)

    def unit(self, limit: Limit, largest_seen: float = 0.0) -> float:
        """What the paper divides a slack by: B/T. For a bound of zero, the size of the use.

        On use of both signs, a bound that one round can pass is as good as zero.
        """
        resource, pace = self.outcomes[self.column(limit)], abs(self.pace(limit))
        size = resource.magnitude or largest_seen
        is_zero = not pace or ((resource.low or 0) < 0 and pace * self.horizon < size)
        return (size or 1.0) if is_zero else pace

    @property
    def ratio(self) -> float:
        """The paper's T/B, once every resource lies in [-1, 1]."""
        ratios = [
            (self.outcomes[self.column(c)].magnitude or 1) / self.unit(c) for c in self.limits
        ]
        return max([1.0, *ratios])

    def to_plain(self) -> dict[str, Any]:
        """As lists, numbers and tensors. A simulator's `space` is left out."""
        return {field.name: getattr(self, field.name) for field in fields(self)} | {
            "space": None,
            "reward": asdict(self.reward),
            "resources": [asdict(resource) for resource in self.resources],
            "limits": [asdict(limit) for limit in self.limits],
            "group_limits": [asdict(limit) for limit in self.group_limits],
            "inputs": [asdict(part) for part in self.inputs],
        }

    @classmethod
    def from_plain(cls, stored: Mapping[str, Any]) -> "Problem":
        """The problem that `to_plain` stored."""
        parts = {
            "reward": Outcome(**stored["reward"]),
            "resources": tuple(Outcome(**resource) for resource in stored["resources"]),
            "limits": tuple(Limit(**limit) for limit in stored["limits"]),
            "group_limits": tuple(GroupLimit(**limit) for limit in stored.get("group_limits", ())),
            "inputs": tuple(Input(**part) for part in stored.get("inputs", ())),
        }
        return cls(**{**stored, **parts})
