"""Ads within a budget for each campaign, some of which were promised impressions."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from cbwlc_torch.core.limits import CANDIDATE
from cbwlc_torch.core.names import positions
from cbwlc_torch.core.problem import Outcome
from cbwlc_torch.envs.base import Population, Rounds
from cbwlc_torch.envs.simulators.base import NULL_ARM, Simulator, coin, with_null_arm
from cbwlc_torch.errors import CbwlcError, number, whole

READERS = 2048
PER = f"{CANDIDATE}campaign"


@dataclass(eq=False, kw_only=True)
class Campaigns(Simulator):
    """Show each reader one of `arms` ads from as many of the `campaigns`, or none.

    An ad is clicked as its campaign is good and its topic suits the reader. Its price is known.
    The largest budget is twenty times the smallest, and together they buy the share `fill` of the
    rounds. The first `contracts` campaigns pay nothing, and are owed their part of that share.
    """

    usual_horizon = 6000
    campaigns: int = 20
    arms: int = 8
    topics: int = 4
    contracts: int = 0
    fill: float = 0.6

    def design(self, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        count, topics = (
            whole("env.campaigns", self.campaigns, 1, 1000),
            whole("env.topics", self.topics),
        )
        arms, owed = (
            whole("env.arms", self.arms, 1, count),
            whole("env.contracts", self.contracts, 0, count),
        )
        self.names = [f"c{number}" for number in range(count)]
        self.campaign = torch.rand(READERS, count, generator=generator).argsort(1)[:, :arms]
        tastes = torch.randn(READERS, topics, generator=generator)
        topic = torch.randint(topics, (count,), generator=generator)[self.campaign]
        appeal, bid = (torch.randn(count, generator=generator) / 2 for _ in range(2))
        bid = bid.exp() * (torch.arange(count) >= owed)
        clicks = (0.7 * tastes.gather(1, topic) + appeal[self.campaign] - 1.8).sigmoid()
        means = torch.stack([clicks, bid[self.campaign], torch.ones_like(clicks)], 2)
        ads = torch.cat([one_hot(topic, topics), one_hot(self.campaign, count)], 2)
        self.ads = with_null_arm(ads.float())

        sizes = torch.logspace(0, 1, count, base=20)[torch.randperm(count, generator=generator)]
        shares = number("env.fill", self.fill, 0, 1) * sizes / sizes.sum()
        shown = (self.length * shares.clamp(max=arms / count / 2)).round()
        caps = dict(zip(self.names[owed:], (bid * shown)[owed:].tolist(), strict=True))
        floors = dict(zip(self.names, shown[:owed].tolist(), strict=False))
        self.state(
            {
                "usd": {"at_most": caps or None, "per": PER, "hard": True},
                "shown": {"at_least": floors or None, "per": PER},
            },
            arms=(*positions(arms), NULL_ARM),
            null_arm=NULL_ARM,
            features=topics,
            candidate_features=topics + count,
            reward=coin("reward"),
            resources=(
                Outcome("usd", 0, bid.max().item(), known=True),
                Outcome("shown", 0, 1, known=True),
            ),
        )
        self._number_groups()
        return tastes, with_null_arm(means)

    def _number_groups(self) -> None:
        """Showing nothing uses nothing, so any group serves for it."""
        limits = self.problem.group_limits
        if others := [limit for limit in limits if limit.per != PER]:
            raise CbwlcError(f"'{others[0]}': the only groups of env=campaigns are {PER}.")
        self.group_names = [self.names] * len(limits)
        by_arm = torch.cat([self.campaign, self.campaign[:, :1]], 1)
        self.groups = by_arm[:, None].expand(-1, len(limits), -1) if limits else None

    def realise(self, rows: Tensor, arm: Tensor, means: Tensor) -> Tensor:
        clicked = self.uniform(len(means), 1) < means[:, :1]
        return torch.cat([clicked.double(), means[:, 1:]], 1)

    def draw(self, wanted: int) -> Rounds:
        rows = (rounds := super().draw(wanted)).rows
        known = self.means[rows].index_fill(2, torch.tensor(0), torch.nan)
        groups = None if self.groups is None else self.groups[rows]
        return replace(rounds, known=known, groups=groups, arm_features=self.ads[rows])

    def stretches(self) -> list[tuple[int, Population]]:
        return [(self.length, Population(self.means, None, self.groups, self.group_names))]
