"""Estimating the logging policy where the log did not record it."""

import torch
from torch import Tensor
from torch.nn.functional import cross_entropy

from cbwlc_torch.tables.encoding.encoder import Contexts

FOLDS = 5
PENALTIES = (1000.0, 30.0, 1.0)
MOST_FITTED_NUMBERS = 4_000_000
MOST_FITTED_ROWS = 100_000
NO_SUPPORT = 0.02  # of an even share: an arm this unlikely is as good as never logged


def _logits(context: Tensor, mask: Tensor | None, weights: Tensor) -> Tensor:
    logits = context @ weights[1:] + weights[0]
    return logits if mask is None else logits.masked_fill(~mask, -1e4)


def _fit(context: Tensor, arm: Tensor, mask: Tensor | None, arms: int, penalty: float) -> Tensor:
    """Multinomial logistic regression; the first row of the result is the intercept."""
    prior = (arm.bincount(minlength=arms) + 0.5).log()
    weights = torch.cat([prior[None], torch.zeros(context.shape[1], arms)]).float().requires_grad_()
    optimiser = torch.optim.LBFGS([weights], max_iter=60, line_search_fn="strong_wolfe")

    def loss() -> Tensor:
        optimiser.zero_grad()
        value = cross_entropy(_logits(context, mask, weights), arm, reduction="sum")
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


def estimate(
    contexts: Contexts, rows: Tensor, arm: Tensor, mask: Tensor | None, arms: int, least: float
) -> tuple[Tensor, Tensor]:
    """Cross-fitted: each row's propensity comes from a model that never saw that row.

    Returns the played arm's propensity for each of the table's rows, and where an arm's chance
    is below `least`, [N, K]. The folds do not depend on a run's seed.
    """
    shuffled = rows[torch.randperm(len(rows), generator=torch.Generator().manual_seed(0))]
    folds = [shuffled[fold::FOLDS] for fold in range(min(FOLDS, len(rows)))]
    most = max(1000, min(MOST_FITTED_ROWS, MOST_FITTED_NUMBERS // (contexts.width + arms)))

    def masked(some: Tensor) -> Tensor | None:
        return None if mask is None else mask[some]

    def fit_without(fold: int, penalty: float) -> Tensor:
        others = shuffled[torch.arange(len(rows)) % FOLDS != fold][:most]
        return _fit(contexts[others], arm[others], masked(others), arms, penalty)

    def held_out_loss(penalty: float) -> float:
        some = folds[0][:most]
        logits = _logits(contexts[some], masked(some), fit_without(0, penalty))
        return cross_entropy(logits, arm[some]).item()

    penalty = min(PENALTIES, key=held_out_loss)
    propensity = torch.ones(len(contexts), dtype=torch.float64)
    unsupported = torch.zeros(len(contexts), arms, dtype=torch.bool)
    for index, fold in enumerate(folds):
        weights = fit_without(index, penalty)
        for some, context in contexts.chunks(fold, arms):
            chances = _logits(context, masked(some), weights).double().softmax(1)
            propensity[some] = chances.gather(1, arm[some, None]).squeeze(1).clamp(min=1e-9)
            rare = chances < least
            unsupported[some] = rare if mask is None else rare & mask[some]
    return propensity, unsupported
