"""Estimating the logging policy where the log did not record it."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import cross_entropy

from cbwlc_torch.envs import boosting
from cbwlc_torch.envs.design import FOLDS, Design
from cbwlc_torch.tables.encoding.encoder import Contexts

MOST_ARMS_FOR_TREES = 12  # each arm has trees of its own
TREE_SHARES = (0.25, 0.5, 0.75, 0.95)
PENALTIES = (1000.0, 30.0, 1.0)
MOST_FITTED_NUMBERS = 4_000_000
MOST_FITTED_ROWS = 100_000
NO_SUPPORT = 0.02  # of an even share: an arm this unlikely is as good as never logged


def _logits(context: Tensor, mask: Tensor | None, weights: Tensor) -> Tensor:
    logits = context @ weights[1:] + weights[0]
    return logits if mask is None else logits.masked_fill(~mask, -1e4)


def _fit(
    context: Tensor, arm: Tensor, weight: Tensor, mask: Tensor | None, arms: int, penalty: float
) -> Tensor:
    """Multinomial logistic regression; the first row of the result is the intercept."""
    prior = (arm.bincount(weight, arms) + 0.5).log()
    weights = torch.cat([prior[None], torch.zeros(context.shape[1], arms)]).float().requires_grad_()
    optimiser = torch.optim.LBFGS([weights], max_iter=60, line_search_fn="strong_wolfe")

    def loss() -> Tensor:
        optimiser.zero_grad()
        value = weight @ cross_entropy(_logits(context, mask, weights), arm, reduction="none")
        value = (
            value
            + penalty / 2 * weights[1:].square().sum()
            + 0.01 * (weights[0] - prior).square().sum()
        )
        (value := value / max(1, len(arm))).backward()
        return value

    with torch.enable_grad():
        optimiser.step(loss)
    return weights.detach()


def _tree_share(by_trees: Tensor, linear: Tensor) -> float:
    """In a mix with the logistic model, from the chances that each gave the logged arms."""
    gains = {s: (torch.lerp(linear, by_trees, s) / linear).log().numpy() for s in TREE_SHARES}
    best = max(gains, key=lambda share: gains[share].mean())
    return best if boosting.is_clear_gain(gains[best]) else 0.0


def estimate(
    contexts: Contexts,
    rows: Tensor,
    arm: Tensor,
    mask: Tensor | None,
    arms: int,
    least: float,
    design: Design,
) -> tuple[Tensor, Tensor]:
    """By logistic regression, mixed with boosted trees as far as held-out rows bear those out.

    Cross-fitted: each row's propensity comes from models that never saw that row's cluster.
    Returns the played arm's propensity for each of the table's rows, and where an arm's chance
    is below `least`, [N, K]. The folds do not depend on a run's seed.
    """
    order, fold_of = design.select(rows).deal(len(rows), 0)
    shuffled, places = rows[order], boosting.widest_features(contexts, rows)
    folds = [shuffled[fold_of == fold] for fold in range(min(FOLDS, len(rows)))]
    most = max(1000, min(MOST_FITTED_ROWS, MOST_FITTED_NUMBERS // (contexts.width + arms)))

    def masked(some: Tensor) -> Tensor | None:
        return None if mask is None else mask[some]

    def weight(some: Tensor) -> Tensor:
        return design.select(some).weighted(torch.ones(len(some)).float())

    def fit_without(fold: int, penalty: float) -> Tensor:
        others = shuffled[fold_of != fold][:most]
        return _fit(contexts[others], arm[others], weight(others), masked(others), arms, penalty)

    def held_out_loss(penalty: float) -> float:
        some = folds[0][:most]
        logits = _logits(contexts[some], masked(some), fit_without(0, penalty))
        return (weight(some) @ cross_entropy(logits, arm[some], reduction="none")).item()

    def trees_without(fold: int) -> boosting.Predict | None:
        others = (fold_of != fold).nonzero()[: boosting.MOST_ROWS, 0]
        features = boosting.features_of(contexts, shuffled[others], places)
        is_checked = (fold_of[others] == (fold + 1) % FOLDS).numpy()
        own = None if design.weight is None else weight(shuffled[others]).numpy()
        return boosting.boosted(features, arm[shuffled[others]].numpy(), is_checked, arms, own)

    def chances(fold: int, some: Tensor, context: Tensor) -> tuple[Tensor, Tensor]:
        """By the logistic model, and by the trees."""
        linear = _logits(context, masked(some), weights[fold]).double().softmax(1).clamp(min=1e-9)
        if (predict := trees[fold]) is None:
            return linear, linear
        found = torch.from_numpy(np.maximum(predict(context[:, places].numpy()), 1e-9))
        found = found if mask is None else found * mask[some]
        return linear, found / found.sum(1, keepdim=True)

    penalty = min(PENALTIES, key=held_out_loss)
    weights = [fit_without(fold, penalty) for fold in range(len(folds))]
    has_trees = 1 < arms <= MOST_ARMS_FOR_TREES and len(rows) >= boosting.FEWEST_ROWS
    trees = [trees_without(fold) if has_trees else None for fold in range(len(folds))]
    judged = [
        torch.stack(chances(fold, some, contexts[some]))[:, torch.arange(len(some)), arm[some]]
        for fold, some in enumerate(own[: most // FOLDS] for own in folds)
    ]
    share = _tree_share(*torch.cat(judged, 1).flip(0))

    propensity = torch.ones(len(contexts), dtype=torch.float64)
    unsupported = torch.zeros(len(contexts), arms, dtype=torch.bool)
    for fold, own in enumerate(folds):
        for some, context in contexts.chunks(own, arms):
            mixed = torch.lerp(*chances(fold, some, context), share)
            propensity[some] = mixed.gather(1, arm[some, None]).squeeze(1)
            rare = mixed < least
            unsupported[some] = rare if mask is None else rare & mask[some]
    return propensity, unsupported
