"""One fold's linear models and steps, fitted before the network. Each fits an earlier residual."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from cbwlc_torch.offline.fitting.folds import Batch
from cbwlc_torch.offline.fitting.glm import Target, fit_linear
from cbwlc_torch.offline.fitting.steps import Binned, Step, apply_steps, find_steps, played_step
from cbwlc_torch.oracles.base import played
from cbwlc_torch.oracles.neural.link import Link

# Rows are weighted by inverse variance. This floor, a share of the arm's usual variance, keeps a
# row that is predicted near the end of the range from outweighing many others.
LEAST_VARIANCE = 0.25


def _refitted(
    boxes: Tensor, tilts: Tensor, residual: Tensor, weight: Tensor, price: float
) -> Tensor:
    """The steps' sum in each row, with their heights fitted jointly with the linear slopes.

    `boxes` [n, S] has a column for each step, and `tilts` [n, D] one for each slope. A step that
    only made up for a wrong slope then explains less than `price` times the noise, and is dropped.
    """
    design, count = torch.cat([boxes, tilts], 1), boxes.shape[1]
    gram, pull = ((design.T * weight) @ part for part in (design, residual))
    inverse = torch.linalg.inv(gram.double() + torch.diag(1e-4 * gram.diagonal() + 1e-12))
    heights, doubt = (inverse @ pull.double())[:count], inverse[:count, :count]
    noise = (weight * residual**2).sum() / weight.count_nonzero()
    kept = torch.ones(count, dtype=torch.bool)
    while kept.any():
        case, weakest = (heights**2 / doubt.diagonal()).where(kept, torch.inf).min(0)
        if case >= price * noise:
            break
        shift = doubt[weakest] / doubt[weakest, weakest]
        heights, doubt = heights - shift * heights[weakest], doubt - shift.outer(doubt[weakest])
        kept[weakest] = False
    return boxes @ heights.float()  # type: ignore[no-any-return]


@dataclass(frozen=True)
class StagedModel:
    """A linear model common to all arms; and on top of it, each arm's own, and steps."""

    link: Link
    directions: Tensor | None  # [F, D]
    common: Tensor  # [1, M, D]
    common_bias: Tensor  # [K, M]
    own: Tensor  # [K, M, D]
    own_bias: Tensor
    beneath: Tensor  # the common model again, as it is once the steps are taken out
    beneath_bias: Tensor
    steps: list[list[Step]]  # for each outcome

    @classmethod
    def fit(
        cls, link: Link, sample: Batch, fold: int, directions: Tensor | None, binned: Binned
    ) -> "StagedModel":
        """On the rows of `sample` outside `fold`. They are sorted by arm."""
        arms, arm = len(link.by_arm), sample.arm
        design = sample.context if directions is None else sample.context @ directions
        offset, gain, precision, deviation, value = link.for_rounds(arm, sample.outcomes.float())
        precision = precision * (sample.weight * (sample.fold != fold))[:, None]
        fits, steps = [], []

        def common_to(m: int, values: Tensor) -> tuple[tuple[Tensor, Tensor], Tensor]:
            target = Target(offset[:, m], gain[:, m], precision[:, m], values)
            weights, bias = fit_linear(design, arm, arms, target, shared=True)
            return (weights, bias), offset[:, m] + gain[:, m] * (design @ weights[0] + bias[arm])

        for m in range(value.shape[1]):
            common, logit = common_to(m, value[:, m])
            left = Target(logit, gain[:, m], precision[:, m], value[:, m])
            own = fit_linear(design, arm, arms, left, shared=False)
            chance, usual = logit.sigmoid(), offset[:, m].sigmoid()
            variance = (chance * (1 - chance) / (usual * (1 - usual))).clamp_(min=LEAST_VARIANCE)
            weight = sample.weight * (precision[:, m] > 0) / (variance * deviation[:, m] ** 2)
            found, beneath = find_steps(binned, arm, value[:, m] - chance, weight), common
            # The linear model was fitted without the steps, so its slopes absorbed part of them.
            # Refit it with the steps taken out, and then look for steps again.
            if found:
                boxes = torch.stack([played_step(step, sample.context, arm) for step in found], 1)
                tilts = design * (gain[:, m] * chance * (1 - chance))[:, None]
                stepped = _refitted(boxes, tilts, value[:, m] - chance, weight, binned.price)
                beneath, logit = common_to(m, value[:, m] - stepped)
                found = find_steps(binned, arm, value[:, m] - logit.sigmoid(), weight)
            fits.append((*common, *own, *beneath))
            steps.append(found)
        weights: Any = (torch.stack(parts, 1) for parts in zip(*fits, strict=True))
        return cls(link, directions, *weights, steps=steps)  # type: ignore[misc]

    def _applied(self, weights: Tensor, context: Tensor) -> Tensor:
        """[n, 1 or K, M], multiplied in whichever order is cheaper."""
        # With the rows last, MKL is twice as fast on so few outputs.
        directions = [] if self.directions is None else [self.directions.T]
        product: Tensor = torch.linalg.multi_dot([weights.flatten(0, 1), *directions, context.T])
        return product.T.reshape(len(context), *weights.shape[:2])

    def logits(self, context: Tensor) -> tuple[Tensor, Tensor]:
        """[n, K, M] by the common model, and by each arm's own."""
        both = self._applied(torch.cat([self.common, self.own]), context)
        common = self.link.offset + self.link.gain * (both[:, :1] + self.common_bias)
        return common, common + self.link.gain * (both[:, 1:] + self.own_bias)

    def played_logits(self, batch: Batch) -> Tensor:
        return played(self.logits(batch.context)[1], batch.arm)

    def outcomes(self, logits: Tensor) -> Tensor:
        return self.link.low + self.link.span * logits.sigmoid()

    def stepped(self, context: Tensor) -> Tensor:
        """The outcomes by the steps, and the common model beneath them."""
        beneath = self._applied(self.beneath, context) + self.beneath_bias
        plane = self.outcomes(self.link.offset + self.link.gain * beneath)
        shares = [apply_steps(steps, context, len(self.own)) for steps in self.steps]
        return plane + self.link.span * torch.stack(shares, 2)

    def to_plain(self) -> dict[str, Any]:
        link = {name: part.contiguous() for name, part in vars(self.link).items()}
        steps = [[tuple(step) for step in steps] for steps in self.steps]
        return vars(self) | {"link": link, "steps": steps}

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> "StagedModel":
        steps = [[Step(*step) for step in steps] for steps in plain["steps"]]
        parts: dict[str, Any] = plain | {"link": Link(**plain["link"]), "steps": steps}
        return cls(**parts)
