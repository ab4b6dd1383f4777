"""Sources of rounds: users' tables and logs, and simulators."""

from cbwlc_torch.envs.base import Env, Feedback, Population, Rounds
from cbwlc_torch.envs.logged import LoggedEnv
from cbwlc_torch.envs.simulators.bidding import Bidding
from cbwlc_torch.envs.simulators.campaigns import Campaigns
from cbwlc_torch.envs.simulators.candidates import Candidates
from cbwlc_torch.envs.simulators.catalogue import Catalogue
from cbwlc_torch.envs.simulators.convex import Convex
from cbwlc_torch.envs.simulators.fair import Fair
from cbwlc_torch.envs.simulators.knapsacks import Knapsacks
from cbwlc_torch.envs.simulators.pricing import Pricing
from cbwlc_torch.envs.simulators.replenished import Replenished
from cbwlc_torch.envs.simulators.specialists import Specialists
from cbwlc_torch.envs.simulators.switching import Switching
from cbwlc_torch.envs.simulators.synthetic import Synthetic
from cbwlc_torch.envs.simulators.wheel import Wheel
from cbwlc_torch.envs.table import LabelsEnv, TableEnv

__all__ = [
    "Bidding",
    "Campaigns",
    "Candidates",
    "Catalogue",
    "Convex",
    "Env",
    "Fair",
    "Feedback",
    "Knapsacks",
    "LabelsEnv",
    "LoggedEnv",
    "Population",
    "Pricing",
    "Replenished",
    "Rounds",
    "Specialists",
    "Switching",
    "Synthetic",
    "TableEnv",
    "Wheel",
]
