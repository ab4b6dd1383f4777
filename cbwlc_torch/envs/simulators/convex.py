"""Bandit convex optimisation with limits, on a box or a ball."""

from dataclasses import dataclass

import torch
from torch import Tensor

from cbwlc_torch.core.problem import Outcome
from cbwlc_torch.envs.base import Feedback, Rounds
from cbwlc_torch.envs.simulators.base import Simulator, coin
from cbwlc_torch.errors import number, one_of, whole
from cbwlc_torch.spaces import Ball, Box

PEAK = 0.7  # of the way from the centre to the edge, along the diagonal
DIAGONAL_POINTS = 4001


@dataclass(eq=False, kw_only=True)
class Convex(Simulator):
    """A concave reward, a cap on convex `energy`, and a floor under linear `reach`.

    All three are symmetric about the diagonal, so the optimum lies on it in any dimension.

    An arm is a point with `dimension` coordinates, in the `shape` `box` or `ball`. The reward's
    noise is uniform within plus or minus `noise`.
    """

    dimension: int = 2
    shape: str = "box"
    noise: float = 0.05

    def design(self, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        dimension, noise = (
            whole("env.dimension", self.dimension),
            number("env.noise", self.noise, 0),
        )
        is_box = one_of("env.shape", self.shape, ("box", "ball")) == "box"
        space = (
            Box((-1.0,) * dimension, (1.0,) * dimension)
            if is_box
            else Ball((0.0,) * dimension, 1.0)
        )
        self.edge = torch.full(
            (dimension,), 1.0 if is_box else dimension**-0.5, dtype=torch.float64
        )
        self.state(
            {"energy": {"mean_at_most": 0.15}, "reach": {"mean_at_least": 0.55}},
            arms=(),
            space=space,
            reward=Outcome("reward", -noise, 1 + noise),
            resources=(coin("energy"), coin("reach")),
        )
        diagonal = torch.linspace(-1, 1, DIAGONAL_POINTS, dtype=torch.float64)[:, None] * self.edge
        return torch.zeros(1, 0), self.expected(diagonal)[None]

    def expected(self, points: Tensor) -> Tensor:
        """The mean reward, energy and reach [n, 3] at `points` [n, dimension]."""
        size = self.edge.square().sum()
        reward = 1 - (points - PEAK * self.edge).square().sum(1) / (size * (1 + PEAK) ** 2)
        return torch.stack(
            [reward, points.square().sum(1) / size, (1 + points @ self.edge / size) / 2], 1
        )

    def play(self, rounds: Rounds, arm: Tensor) -> Feedback:
        self.position += len(arm)
        outcomes = self.expected(arm)
        outcomes[:, 0] += self.noise * (2 * self.uniform(len(arm)) - 1)
        return Feedback(outcomes)
