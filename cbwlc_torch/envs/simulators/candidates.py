"""Each round brings its own arms, as in news or advertising."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from cbwlc_torch.core.names import positions
from cbwlc_torch.envs.base import Rounds
from cbwlc_torch.envs.simulators.base import POPULATION, Simulator, coin
from cbwlc_torch.errors import number, whole

MOST_CANDIDATES = 20 * POPULATION  # in all the rounds that can be drawn


@dataclass(eq=False, kw_only=True)
class Candidates(Simulator):
    """Show each reader one of `arms` articles, which no other reader is offered.

    An article has a quality and `topics` more features. It is clicked as its quality is high and
    its topics fit the reader's tastes. Good articles cost more, and `bound` caps the mean cost.
    """

    arms: int = 20
    topics: int = 5
    bound: float = 0.5

    def design(self, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        arms, topics = whole("env.arms", self.arms, 1, 10_000), whole("env.topics", self.topics)
        readers = min(POPULATION, MOST_CANDIDATES // arms)
        affinity = torch.randn(topics, topics, generator=generator) / topics
        contexts = torch.randn(readers, topics, generator=generator)
        self.articles = torch.randn(readers, arms, topics + 1, generator=generator)
        fit = torch.einsum("nf,ft,nkt->nk", contexts, affinity, self.articles[..., 1:])
        quality = self.articles[..., 0]
        self.state(
            {"cost": {"mean_at_most": number("env.bound", self.bound, 0)}},
            arms=positions(arms),
            features=topics,
            candidate_features=topics + 1,
            reward=coin("reward"),
            resources=(coin("cost"),),
        )
        return contexts, torch.stack([0.8 * fit + 0.5 * quality - 2, 0.8 * quality], 2).sigmoid()

    def draw(self, wanted: int) -> Rounds:
        rounds = super().draw(wanted)
        return replace(rounds, arm_features=self.articles.index_select(0, rounds.rows))
