"""Between a flat context and a network that takes raw tensors or ids, or has frozen parts."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from cbwlc_torch.core.inputs import ID_STEP, Input

ID_WIDTH = 16


def plain_places(inputs: Sequence[Input], features: int) -> Tensor:
    """[F]: 1 for an ordinary feature, and 0 for a part of one of `inputs`."""
    flags = torch.ones(max(features, 1)).float()
    for part in inputs:
        flags[part.places] = 0
    return flags


class Adapter(nn.Module):
    """`build(in_features)` makes the network. What that is given depends on the raw inputs:

    - one alone: that tensor, in its own shape and dtype;
    - one with several dimensions, or `with_tokens`, beside other columns: a dict of them, and of
      "features";
    - otherwise: the flat context, followed by each id's embedding.
    """

    def __init__(
        self,
        inputs: Sequence[Input],
        features: int,
        build: Callable[[int], nn.Module],
        with_tokens: bool,
    ) -> None:
        super().__init__()
        self.ids, self.raw = ([i for i in inputs if bool(i.ids) == flag] for flag in (True, False))
        self.embeddings = nn.ModuleList(nn.Embedding(part.ids, ID_WIDTH) for part in self.ids)
        for weight in self.embeddings.parameters():
            nn.init.normal_(weight, std=0.1)
        self.is_alone = (
            len(inputs) == len(self.raw) == 1 and not plain_places(inputs, features).any()
        )
        has_shapes = with_tokens or any(len(part.shape) > 1 for part in self.raw)
        self.is_dict = has_shapes and not self.is_alone
        self.kept = plain_places(inputs if self.is_dict else self.ids, features).nonzero()[:, 0]
        self.keeps_dtype = True
        self.network = build(len(self.kept) + ID_WIDTH * len(self.ids))

    def _tensor(self, context: Tensor, part: Input) -> Tensor:
        tensor = context[:, part.places].reshape(-1, *part.shape)
        return tensor.to(getattr(torch, part.dtype)) if self.keeps_dtype else tensor

    def forward(self, context: Tensor) -> Any:
        if self.is_alone:
            return self.network(self._tensor(context, self.raw[0]))
        numbers = [(context[:, part.start] / ID_STEP).long() for part in self.ids]
        looked_up = [table(n) for table, n in zip(self.embeddings, numbers, strict=True)]
        features = torch.cat([context[:, self.kept], *looked_up], 1)
        if not self.is_dict:
            return self.network(features)
        return self.network(
            {"features": features} | {p.name: self._tensor(context, p) for p in self.raw}
        )


def still_parts(network: nn.Module) -> list[nn.Module]:
    """Those that the user froze, or put in eval mode. Their statistics must stay as they are."""
    still = [module for module in network.modules() if not module.training]
    for module in network.modules():
        weights = list(module.parameters())
        if weights and not any(weight.requires_grad for weight in weights):
            still += module.modules()
    return still
