"""What a campaign adds over giving everyone the control, and for whom it adds most."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cbwlc_torch.envs import LoggedEnv
from cbwlc_torch.offline.estimates.breakdowns import comparable
from cbwlc_torch.offline.estimates.estimators import Estimate, Z
from cbwlc_torch.offline.estimates.out_of_fold import OutOfFold
from cbwlc_torch.offline.estimates.policy_value import allowing_for, one_hot, plain, widening
from cbwlc_torch.offline.estimates.support import unsupported_share

DECILES = 10
FEWEST_ROWS = 10 * DECILES
POWER_Z = 0.8416212335729143  # four times in five


def ratio(held_out: OutOfFold, above: np.ndarray, below: np.ndarray) -> Estimate | None:
    """Of the means of two scores, with Fieller's interval. None unless the second is surely not
    0."""
    top, bottom = held_out.design.units(above), held_out.design.units(below)
    t, b = top.mean(), bottom.mean()
    (tt, tb), (_, bb) = np.cov(top, bottom) * Z**2 / len(top)
    if not (lead := b * b - bb) > 0:
        return None
    middle = t * b - tb
    reach = math.sqrt(max(0.0, middle**2 - lead * (t * t - tt)))
    ends = (middle - reach) / lead, (middle + reach) / lead
    skewed = Estimate.cautious(top / b)  # a heavy tail reaches further
    return Estimate(float(t / b), float(min(ends[0], skewed.low)), float(max(ends[1], skewed.high)))


def incremental(
    log: LoggedEnv, rows: Tensor, held_out: OutOfFold, shares: Tensor
) -> dict[str, Any]:
    """The policy `shares` less the control, and the reward that each added unit of use brings.

    A row that was not offered the control counts as unchanged.
    """
    problem, offered = log.problem, log.offered_to_a_policy()
    control = one_hot(torch.full_like(rows, log.control_arm), len(problem.arms))
    if offered is not None:
        control = control.where(offered[rows, log.control_arm, None], shares)
    scores = held_out.scores(shares - control).numpy()
    is_rare = log.rare_arms(rows)
    blind = sum(unsupported_share(log, rows, own, is_rare) for own in (shares, control))
    added, returns = {}, {}
    for column, outcome in enumerate(problem.outcomes):
        found = held_out.estimate(scores[:, column])
        found = found if column else found.stretched(widening(held_out, shares - control))
        low, high = outcome.known_range("A log")
        unknown = blind / 2 * outcome.is_learned
        added[outcome.name] = plain(allowing_for(found, unknown, (low - high, high - low)))
        if column and not outcome.tail:
            own = None if blind else ratio(held_out, scores[:, 0], scores[:, column])
            returns[outcome.name] = plain(
                own and own.stretched(widening(held_out, shares - control))
            )
    return {"incremental": added, "return_on_spend": returns}


def rows_needed(gain: Estimate | None, rows: int) -> int | None:
    """For a gain of this size to be proved four times in five.

    >>> rows_needed(Estimate(1.0, 1 - Z, 1 + Z), 1000)  # (1.96 + 0.84)^2 times as many
    7849
    """
    if gain is None or not gain.mean > 1e-9 * (gain.high - gain.low):
        return None
    return max(1, math.ceil(rows * ((gain.mean - gain.low) / Z * (Z + POWER_Z) / gain.mean) ** 2))


def by_decile(log: LoggedEnv, rows: Tensor, held_out: OutOfFold) -> dict[str, list[Any]]:
    """The rows in the order of their predicted uplift, each given its best arm but the control.

    `deciles` has each tenth's real effect. `qini` has the effect, for one row of all, of treating
    the first tenths alone; and how far that is `above_random`, the same share drawn by lot.
    """
    flags, control = comparable(log, rows, held_out), log.control_arm
    flags = flags if held_out.available is None else flags & held_out.available
    uplift = held_out.expected[..., 0] - held_out.expected[:, control, :1]
    uplift = uplift.where(flags & flags[:, control, None], -math.inf)
    uplift[:, control] = -math.inf
    is_covered = uplift.amax(1).isfinite()
    if log.by_position or is_covered.sum() < FEWEST_ROWS:
        return {"deciles": [], "qini": []}
    held_out, (best, arm) = held_out.select(is_covered), uplift[is_covered].max(1)
    arms = uplift.shape[1]
    difference = one_hot(arm, arms) - one_hot(torch.full_like(arm, control), arms)
    effect = held_out.scores(difference)[:, 0].numpy()
    weight, place = held_out.design.weighted(torch.ones_like(best)), torch.zeros_like(best)
    # Within each fold, since a fold whose model puts all uplift high is one whose own rows had
    # less.
    for fold in held_out.fold.unique():
        own = (held_out.fold == fold).nonzero()[:, 0]
        own = own[best[own].argsort(descending=True, stable=True)]
        place[own] = (weight[own].cumsum(0) - weight[own] / 2) / weight[own].sum()
    decile, deciles, qini = (place * DECILES).long(), [], []
    for tenth in decile.unique().tolist():
        part, is_treated = held_out.select(inside := decile == tenth), (decile <= tenth).numpy()
        deciles.append(
            {
                "decile": tenth + 1,
                "rows": len(part),
                "predicted": part.design.weighted(best[inside]).mean().item(),
                "effect": plain(part.estimate(effect[inside.numpy()])),
            }
        )
        share = (tenth + 1) / DECILES
        chosen = difference * torch.from_numpy(is_treated - share)[:, None]
        above = held_out.estimate(effect * (is_treated - share)).stretched(
            widening(held_out, chosen)
        )
        total = held_out.estimate(effect * is_treated)
        qini.append({"share": share, "effect": plain(total), "above_random": plain(above)})
    return {"deciles": deciles, "qini": qini}
