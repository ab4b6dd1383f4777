"""The built-in network for images and tokens, and what tells two such inputs apart."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor, nn

from cbwlc_torch.core.inputs import Input

CHANNELS, GRID = 16, 4  # each image becomes so many maps of that side
MOST_COLOURS = 4  # a last axis this short holds the channels, if the first is longer
VOCABULARY, TOKEN_WIDTH = 4093, 32  # larger ids share these embeddings; a prime spreads them


def _maps(image: Tensor) -> Tensor:
    """[n, channels, height, width], with bytes scaled to [0, 1]."""
    image = image / 255 if image.dtype == torch.uint8 else image.float()
    if image.dim() == 4 and image.shape[3] <= MOST_COLOURS < image.shape[1]:
        image = image.movedim(3, 1)
    return image.reshape(len(image), -1, *image.shape[-2:])


def comparable(raw: Sequence[Input], context: Tensor) -> Tensor:
    """Contexts [n, F] in which the distance between two `raw` inputs says how alike they are.

    Tokens become counts, hashed into as many places. Each input is then centred, with length 1.
    """
    context = context.detach().float().clone()
    for part in raw:
        values = context[:, part.places]
        if part.is_tokens:
            places = values.long() % VOCABULARY * 31 % VOCABULARY % values.shape[1]
            values = torch.zeros_like(values).scatter_add_(1, places, (values != 0).float())
        centred = values - values.mean(1, keepdim=True)
        context[:, part.places] = nn.functional.normalize(centred)
    return context


class TokenReader(nn.Module):
    """The mean embedding, where 0 is padding. The numbers follow, in case they are amounts."""

    def __init__(self, length: int) -> None:
        super().__init__()
        self.bag = nn.EmbeddingBag(VOCABULARY, TOKEN_WIDTH, padding_idx=0)
        self.amounts = nn.Parameter(torch.zeros(length))
        nn.init.normal_(self.bag.weight, std=0.01)

    def forward(self, tokens: Tensor) -> Tensor:
        length = (tokens != 0).sum(1, keepdim=True).sqrt()
        meaning = self.bag(tokens.long() % VOCABULARY) * length
        amounts = nn.functional.layer_norm(tokens, tokens.shape[1:], self.amounts)
        return torch.cat([meaning, amounts], 1)


class Tamed(nn.Module):
    """Numbers of unknown scale: small ones as they are, and large ones by their logarithm."""

    def forward(self, values: Tensor) -> Tensor:
        return values.asinh()


def _reader(part: Input) -> tuple[nn.Module, int]:
    """With the width of what it gives."""
    if len(part.shape) > 1:
        layers = (
            nn.Conv2d(_maps(torch.zeros(1, *part.shape)).shape[1], CHANNELS, 3, padding=1),
            nn.ReLU(),
            nn.AdaptiveAvgPool2d(GRID),
            nn.Flatten(),
            nn.LayerNorm(CHANNELS * GRID**2),
        )
        return nn.Sequential(*layers), CHANNELS * GRID**2
    (length,) = part.shape
    if part.is_tokens:
        return TokenReader(length), TOKEN_WIDTH + length
    return Tamed(), length


class WithRawInputs(nn.Module):
    """A small reader for each of the `raw` inputs, then `hidden` layers on those and `features`.

    It takes what `Adapter` gives: a lone input, or a dict.
    """

    def __init__(
        self, raw: Sequence[Input], features: int, outputs: int, hidden: Sequence[int]
    ) -> None:
        super().__init__()
        self.names = [part.name for part in raw]
        readers, sizes = zip(*map(_reader, raw), strict=True)
        self.readers = nn.ModuleList(readers)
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
