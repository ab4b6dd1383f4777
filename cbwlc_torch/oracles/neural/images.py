"""The built-in network for inputs of several dimensions."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor, nn

from cbwlc_torch.core.inputs import Input

CHANNELS, GRID = 16, 4  # each image becomes so many maps of that side
MOST_COLOURS = 4  # a last axis this short holds the channels, if the first is longer


def _maps(image: Tensor) -> Tensor:
    """[n, channels, height, width], with bytes scaled to [0, 1]."""
    image = image / 255 if image.dtype == torch.uint8 else image.float()
    if image.dim() == 4 and image.shape[3] <= MOST_COLOURS < image.shape[1]:
        image = image.movedim(3, 1)
    return image.reshape(len(image), -1, *image.shape[-2:])


class WithImages(nn.Module):
    """A small convolution for each of the `raw` inputs, then `hidden` layers on those and the
    `features`.

    It takes what `Adapter` gives: a lone image, or a dict.
    """

    def __init__(
        self, raw: Sequence[Input], features: int, outputs: int, hidden: Sequence[int]
    ) -> None:
        super().__init__()
        self.names = [part.name for part in raw]
        self.readers = nn.ModuleList(
            nn.Sequential(
                nn.Conv2d(_maps(torch.zeros(1, *part.shape)).shape[1], CHANNELS, 3, padding=1),
                nn.ReLU(),
                nn.AdaptiveAvgPool2d(GRID),
                nn.Flatten(),
                nn.LayerNorm(CHANNELS * GRID**2),
            )
            if len(part.shape) > 1
            else nn.LayerNorm(part.shape[0])
            for part in raw
        )
        sizes = [CHANNELS * GRID**2 if len(part.shape) > 1 else part.shape[0] for part in raw]
        widths = [features + sum(sizes), *hidden]
        layers = [
            m for pair in zip(widths, hidden, strict=False) for m in (nn.Linear(*pair), nn.ReLU())
        ]
        self.head = nn.Sequential(*layers, nn.Linear(widths[-1], outputs))

    def forward(self, given: Tensor | Mapping[str, Tensor]) -> Tensor:
        parts = {self.names[0]: given} if isinstance(given, Tensor) else given
        read = [
            reader(_maps(parts[name]) if parts[name].dim() > 2 else parts[name].float())
            for name, reader in zip(self.names, self.readers, strict=True)
        ]
        others = [parts["features"]] if "features" in parts else []
        return self.head(torch.cat([*read, *others], 1))  # type: ignore[no-any-return]
