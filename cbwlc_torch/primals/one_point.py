"""Gradient ascent without a gradient (Flaxman, Kalai and McMahan)."""

import math

import torch
from torch import Tensor

from cbwlc_torch.core.parts import Setup
from cbwlc_torch.errors import positive
from cbwlc_torch.primals.continuous import ContinuousPrimal


class OnePointGradient(ContinuousPrimal):
    """Plays on a small sphere about a centre, and moves the centre toward what paid.

    `radius` is the sphere's, as a share of the set's; by default it shrinks as T^(-1/4). `rate`
    scales the AdaGrad steps. A choice's probability is its density on the sphere.
    """

    saved = (*ContinuousPrimal.saved, "energy")
    centre: Tensor

    def __init__(self, setup: Setup, *, radius: float | None = None, rate: float = 0.5) -> None:
        super().__init__(setup)
        usual = min(0.5, math.sqrt(self.dimension) * setup.problem.horizon**-0.25)
        self.radius = usual if radius is None else positive("primal.radius", radius, 1)
        self.rate = positive("primal.rate", rate)
        self.energy = 0.0  # the sum of squared gradient estimates
        self.register_buffer("centre", torch.zeros(self.dimension, dtype=torch.float64))

    def choose(self, scores: Tensor, *uncertainty: Tensor) -> tuple[Tensor, Tensor]:
        direction = self.normal(len(scores), self.dimension, like=self.centre)
        direction /= direction.norm(dim=1, keepdim=True)
        half = self.dimension / 2
        log_area = math.log(2) + half * math.log(math.pi) - math.lgamma(half)
        density = self.centre.new_full((len(scores),), -log_area).exp()
        return self.space.to_points(self.centre + self.radius * direction), density

    def ascend(self, standard: Tensor, density: Tensor, advantage: Tensor) -> None:
        direction = (standard - self.centre) / self.radius
        gradient = self.dimension / self.radius * (advantage @ direction)
        self.energy += gradient.square().sum().item()
        if self.energy > 0:
            moved = self.centre + self.rate / math.sqrt(self.energy) * gradient
            self.centre.copy_(self.space.project(moved, 1 - self.radius))
