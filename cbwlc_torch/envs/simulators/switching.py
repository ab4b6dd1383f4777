"""An environment that switches between others."""

import bisect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from cbwlc_torch.core import building
from cbwlc_torch.core.problem import Outcome
from cbwlc_torch.envs.base import Env, Feedback, Limits, Population, Rounds
from cbwlc_torch.envs.simulators.knapsacks import Knapsacks
from cbwlc_torch.errors import CbwlcError, whole

FLIPPING = (
    {"_target_": Knapsacks, "rewards": (0.8, 0.3), "uses": {"cost": (0.6, 0.5)}, "bound": 0.45},
    {"_target_": Knapsacks, "rewards": (0.3, 0.8), "uses": {"cost": (0.5, 0.6)}, "bound": 0.45},
)


def _widest(outcomes: Sequence[Outcome]) -> Outcome:
    if len({(outcome.name, outcome.prices) for outcome in outcomes}) > 1:
        raise CbwlcError("env.phases must have the same resources and price lists.")
    lows, highs = zip(*(outcome.known_range("env=switching") for outcome in outcomes), strict=True)
    return replace(outcomes[0], low=min(lows), high=max(highs))


@dataclass(eq=False, kw_only=True)
class Switching(Env):
    """Goes round `phases`, moving on every `period` rounds or else `switches` times in all.

    A phase is a config with `_target_`, or a function of `limits`, `horizon` and `seed` that gives
    an env. The limits are the first phase's. By default the better of two arms flips.
    """

    optimum_kind = "pacing"
    phases: Sequence[Mapping[str, Any] | Callable[..., Env]] | None = None
    switches: int | None = None
    period: int = 10_000
    limits: Limits | None = None
    horizon: int | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        super().__init__(self.seed)
        self.length = whole("horizon", 60_000 if self.horizon is None else self.horizon)
        if self.switches is None:
            self.starts = list(range(0, self.length, whole("env.period", self.period)))
        else:
            count = whole("env.switches", self.switches, 0, self.length - 1) + 1
            self.starts = [index * self.length // count for index in range(count)]
        phases = self.phases or FLIPPING
        makers = [
            p if callable(p) else building.prepare(p, "env.phases", nested=False) for p in phases
        ]
        self.envs: list[Env] = [
            make(limits=self.limits, horizon=self.length, seed=self.seed * len(makers) + index)
            for index, make in enumerate(makers)
        ]
        problems = [env.problem for env in self.envs]
        shapes = {
            (p.arms, p.features, p.width, len(p.resources), p.budget_rounds) for p in problems
        }
        if len(shapes) > 1 or problems[0].budget_rounds:
            raise CbwlcError(
                "env.phases must have the same arms, features and resources, and be no logs."
            )
        reward, *resources = map(_widest, zip(*(p.outcomes for p in problems), strict=True))
        self.problem = replace(problems[0], reward=reward, resources=tuple(resources))
        self.ends = [*self.starts[1:], self.length]

    def _locate(self, position: int) -> tuple[Env, int]:
        """The env at this round, and the round at which its stretch ends."""
        stretch = bisect.bisect_right(self.starts, position) - 1
        return self.envs[stretch % len(self.envs)], self.ends[stretch]

    def draw(self, wanted: int) -> Rounds:
        env, end = self._locate(self.position)
        return env.draw(min(wanted, end - self.position))

    def play(self, rounds: Rounds, arm: Tensor) -> Feedback:
        env, _ = self._locate(self.position)
        self.position += len(arm)
        return env.play(rounds, arm)

    def stretches(self) -> list[tuple[int, Population]]:
        known = [env.stretches() for env in self.envs]
        if any(len(stretches) != 1 for stretches in known):
            return []
        spans = enumerate(zip(self.starts, self.ends, strict=True))
        return [(end - start, known[index % len(known)][0][1]) for index, (start, end) in spans]

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"phases": [env.state_dict() for env in self.envs]}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        super().load_state_dict(state)
        for env, saved in zip(self.envs, state["phases"], strict=True):
            env.load_state_dict(saved)
