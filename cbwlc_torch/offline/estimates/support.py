"""Where a log cannot tell what a policy would bring: it had next to no chance of playing so."""

import math

import torch
from torch import Tensor

from cbwlc_torch.core.problem import Problem
from cbwlc_torch.envs import LoggedEnv

# A shortfall counts once it passes this many standard errors: fewer where the log has tiny
# propensities, which make one likely, and more where it has none.
LIKELY, SURPRISING = 2.0, 3.3
WORTH_A_WARNING = 0.01


def unsupported_share(
    log: LoggedEnv, rows: Tensor, chosen: Tensor, is_rare: Tensor | None = None
) -> float:
    """For a policy that gives `rows` the arms `chosen` [n], or the chances `chosen` [n, K].

    A column of propensities tells only of the logged arms. But 1 / propensity, summed over the rows
    that match, should come to the number of rows; what it falls short by is unsupported.
    `is_rare` is `log.rare_arms(rows)`, if the caller has that already.
    """
    arm, chance = log.logged_arm[rows], log.unclipped[rows]
    is_rare, design = log.rare_arms(rows) if is_rare is None else is_rare, log.design.select(rows)
    if chosen.ndim == 1:
        direct, matched = is_rare.gather(1, chosen[:, None]).double(), (chosen == arm).double()
    else:
        direct, matched = (chosen * is_rare).sum(1), chosen.gather(1, arm[:, None])[:, 0]
    share = design.weighted(direct).mean().item()
    if log.knows_every_chance or len(rows) < 2:
        return share
    weights = torch.where(chance < log.least_chance, 0, matched / chance)
    units = design.units(weights.numpy())
    shortfall, error = 1 - float(units.mean()), float(units.std(ddof=1)) / math.sqrt(len(units))
    hurdle = LIKELY if (chance < log.least_chance).any() else SURPRISING
    return max(share, shortfall) if shortfall > hurdle * error else share


def kept_to_the_log(problem: Problem, outcomes: Tensor, lacking: Tensor | None) -> Tensor:
    """`outcomes` [n, K, M] to plan by, in which an arm that is `lacking` earns less than any other.

    So a plan does what the log did there, unless a limit leaves it no other way.
    """
    if lacking is None:
        return outcomes
    outcomes = outcomes.clone()
    outcomes[..., 0] -= (problem.reward.span or 1.0) * lacking
    return outcomes
