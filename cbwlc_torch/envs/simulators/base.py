"""Simulators draw contexts from a fixed population, so their optimum is known exactly."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from cbwlc_torch.core.limits import parse_limits
from cbwlc_torch.core.problem import Outcome, Problem
from cbwlc_torch.envs.base import Env, Feedback, Limits, Population, Rounds
from cbwlc_torch.errors import whole
from cbwlc_torch.oracles.base import played

POPULATION = 32_768
NULL_ARM = "skip"


def coin(name: str) -> Outcome:
    """An outcome in [0, 1]."""
    return Outcome(name, 0.0, 1.0)


def with_null_arm(means: Tensor) -> Tensor:
    """`means` [..., K, M], with one more arm whose outcomes are all 0."""
    return torch.nn.functional.pad(means, (0, 0, 0, 1))


@dataclass(eq=False, kw_only=True)
class Simulator(Env):
    """`instance` picks the problem, and `seed` the luck of a run on it.

    A resource's entry in `limits` replaces the simulator's own limits on that resource.
    """

    usual_horizon: ClassVar[int] = 20_000
    limits: Limits | None = None
    horizon: int | None = None
    seed: int = 0
    instance: int = 0

    def __post_init__(self) -> None:
        super().__init__(self.seed)
        self.length = whole("horizon", self.usual_horizon if self.horizon is None else self.horizon)
        self.contexts, means = self.design(
            torch.Generator().manual_seed(whole("env.instance", self.instance, 0))
        )
        self.means = means.double()

    @abstractmethod
    def design(self, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """Call `state`, and return the contexts [N, F] and expected outcomes [N, K, M]."""

    def state(self, limits: Mapping[str, Any], **problem: Any) -> None:
        """Set `problem` from these keys. The user's limits replace the default `limits`."""
        merged = parse_limits({**limits, **(self.limits or {})})
        self.problem = Problem(horizon=self.length, limits=merged, **problem)

    def realise(self, rows: Tensor, arm: Tensor, means: Tensor) -> Tensor:
        """The played arms' outcomes [n, M]. Unless overridden, each is a coin flip."""
        return (self.uniform(*means.shape) < means).double()

    def uniform(self, *shape: int) -> Tensor:
        """Call it once for a block, with its rounds first, so that no block length changes them."""
        return torch.rand(shape, generator=self.luck)

    def normal(self, *shape: int) -> Tensor:
        """By inversion, since what torch.randn draws depends on how many are asked for at once."""
        return torch.special.ndtri(self.uniform(*shape).double() + 2**-25)  # type: ignore[no-any-return]

    def draw(self, wanted: int) -> Rounds:
        count = min(wanted, self.length - self.position)
        rows = torch.randint(len(self.contexts), (count,), generator=self.generator)
        return Rounds(self.contexts.index_select(0, rows), None, rows, wanted)

    def play(self, rounds: Rounds, arm: Tensor) -> Feedback:
        self.position += len(arm)
        every_arm = self.means.index_select(0, rounds.rows)
        return Feedback(self.realise(rounds.rows, arm, played(every_arm, arm)), every_arm=every_arm)

    def stretches(self) -> list[tuple[int, Population]]:
        return [(self.length, Population(self.means))]
