"""A network's training by a user's own optimiser, scheduler or loss."""

import copy
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from cbwlc_torch.errors import CbwlcError, number, unknown

LOSSES_ON_LOGITS = (nn.BCEWithLogitsLoss, nn.functional.binary_cross_entropy_with_logits)


@dataclass(frozen=True)
class OptimiserConfig:
    """How the user wants a network trained. `rates` are learning rates for parts of it, by name."""

    learning_rate: float
    optimizer: Callable[..., torch.optim.Optimizer] | None = None
    scheduler: Callable[..., Any] | None = None
    loss: Any = None
    rates: Mapping[str, float] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return any((self.optimizer, self.scheduler, self.loss is not None, self.rates))

    def groups(self, network: nn.Module) -> list[dict[str, Any]]:
        named = {
            n.removeprefix("network.") if hasattr(network, "is_alone") else n: w
            for n, w in network.named_parameters()
        }
        groups: list[dict[str, Any]] = []
        names = list(named)
        for part in sorted(self.rates, key=len, reverse=True):
            if not any(f"{name}.".startswith(f"{part}.") for name in names):
                raise unknown("part", part, {name.split(".")[0] for name in names}, "model.rates")
            weights = [named.pop(name) for name in list(named) if f"{name}.".startswith(f"{part}.")]
            groups.append(
                {"params": weights, "lr": number(f"model.rates.{part}", self.rates[part], 0)}
            )
        groups.append({"params": list(named.values())})
        trained = [g | {"params": [w for w in g["params"] if w.requires_grad]} for g in groups]
        return [group for group in trained if group["params"]]


class TorchTraining(nn.Module):
    """Trains `network`, and keeps its running average in `steady`. Their owner saves those."""

    def __init__(
        self,
        optimiser_config: OptimiserConfig,
        network: nn.Module,
        steady: nn.Module,
        anchored: bool,
    ) -> None:
        super().__init__()
        self.networks = network, steady
        self.weights = [weight for weight in network.parameters() if weight.requires_grad]
        self.anchors = [weight.detach().clone() * anchored for weight in self.weights]
        try:
            groups = optimiser_config.groups(network)
            make: Any = optimiser_config.optimizer or torch.optim.Adam
            has_rate = not isinstance(make, type) and "lr" in getattr(
                make, "keywords", {"lr": None}
            )
            self.optimizer = make(
                groups, **({} if has_rate else {"lr": optimiser_config.learning_rate})
            )
            self.scheduler = (
                optimiser_config.scheduler(self.optimizer) if optimiser_config.scheduler else None
            )
        except TypeError as error:
            raise CbwlcError(
                f"model.optimizer or model.scheduler cannot be built: {error}"
            ) from error
        loss = (
            optimiser_config.loss()
            if isinstance(optimiser_config.loss, type)
            else optimiser_config.loss
        )
        self.losses = (loss,)  # in a tuple, so that it is no submodule
        self.steps = 0

    def _loss(self, batch: Sequence[Tensor]) -> Tensor:
        inputs, columns, logit, gain, weight, target = batch
        logits = logit + gain * self.networks[0](inputs).flatten(1).gather(1, columns)
        (loss,), counted = self.losses, weight > 0
        if loss is None:
            weight = weight / gain.clamp(min=1e-30)
            return nn.functional.binary_cross_entropy_with_logits(
                logits, target, weight, reduction="sum"
            )
        if not counted.any():
            return torch.mul(logits.sum(), 0)
        on_logits = (
            type(loss) in LOSSES_ON_LOGITS or getattr(loss, "func", loss) in LOSSES_ON_LOGITS
        )
        return loss((logits if on_logits else logits.sigmoid())[counted], target[counted]).mean()  # type: ignore[no-any-return]

    def descend(self, batches: Iterable[Sequence[Tensor]], decay: float) -> None:
        """A step on each batch of inputs, columns, logits, gains, weights and targets."""
        for batch in batches:

            def closure(batch: Sequence[Tensor] = batch) -> Any:
                self.optimizer.zero_grad()
                with torch.enable_grad():
                    pairs = zip(self.weights, self.anchors, strict=True)
                    drift = sum((w - anchor.to(w)).square().sum() for w, anchor in pairs)
                    (loss := self._loss(batch) + decay / 2 * drift).backward()
                return loss.detach()

            loss = self.optimizer.step(closure)
            self.steps += 1
            if isinstance(self.scheduler, torch.optim.lr_scheduler.ReduceLROnPlateau):
                self.scheduler.step(loss)
            elif self.scheduler and self.steps < getattr(self.scheduler, "total_steps", torch.inf):
                self.scheduler.step()

    @torch.no_grad()
    def average(self, share: float) -> None:
        for now, kept in zip(*(network.parameters() for network in self.networks), strict=True):
            kept.lerp_(now, share)

    def get_extra_state(self) -> dict[str, Any]:
        states = [part.state_dict() for part in (self.optimizer, self.scheduler) if part]
        return {"steps": self.steps, "anchors": self.anchors, "states": states}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        if [a.shape for a in state["anchors"]] == [a.shape for a in self.anchors]:  # else a new arm
            self.steps, self.anchors = state["steps"], state["anchors"]
            for part, own in zip((self.optimizer, self.scheduler), state["states"], strict=False):
                assert part
                part.load_state_dict(copy.deepcopy(own))
