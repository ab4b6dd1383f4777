"""The built-in networks. Each maps contexts [n, F] to one number for each arm and outcome."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import linear

from cbwlc_torch.errors import CbwlcError
from cbwlc_torch.oracles.neural.adapter import Adapter, still_parts

# Wider than usual, so that the first random features already tell contexts apart.
WEIGHT_REACH, BIAS_REACH = 2.5, 0.5


def standardised(arm_features: Tensor) -> Tensor:
    """Arm features, centred, and scaled so that a typical row has length 1."""
    centred = arm_features.float() - arm_features.float().mean(0)
    return centred / centred.square().sum(1).mean().sqrt().clamp(min=1e-12)


class ArmHead(nn.Module):
    """A linear layer whose weights for an arm are a part common to all arms plus its own.

    For arms with features, the own part is linear in those, so that arms learn from each other.
    It starts at zero: before any data, the context makes no difference.
    """

    basis: Tensor | None

    def __init__(self, inputs: int, arms: int, outcomes: int, arm_features: Tensor | None) -> None:
        super().__init__()
        basis = None if arm_features is None else standardised(arm_features)
        self.register_buffer("basis", basis, persistent=False)
        directions = arms if basis is None else basis.shape[1]
        self.common = nn.Parameter(torch.zeros(1, outcomes, inputs).float())
        self.own = nn.Parameter(torch.zeros(directions, outcomes, inputs).float())
        self.bias = nn.Parameter(torch.zeros(directions, outcomes).float())

    def dense(self) -> tuple[Tensor, Tensor]:
        """The weight [K M, inputs] and bias [K M] of the same layer as an ordinary one."""
        own: Tensor = self.own
        bias: Tensor = self.bias
        if self.basis is not None:
            own, bias = torch.tensordot(self.basis, own, 1), self.basis @ bias
        return (own + self.common).flatten(0, 1), bias.flatten()

    def forward(self, inputs: Tensor) -> Tensor:
        return linear(inputs, *self.dense())


class Layer(nn.Module):
    """A rectified layer. Its weight is kept [inputs, outputs], the other way round from
    nn.Linear's, which makes its gradient several times as fast to compute for few inputs."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        reach = WEIGHT_REACH * inputs**-0.5
        self.weight = nn.Parameter(
            torch.empty(inputs, outputs, dtype=torch.float32).uniform_(-reach, reach)
        )
        self.bias = nn.Parameter(
            torch.empty(outputs, dtype=torch.float32).uniform_(-BIAS_REACH, BIAS_REACH)
        )

    def forward(self, inputs: Tensor) -> Tensor:
        return torch.addmm(self.bias, inputs, self.weight).relu_()


class Perceptron(nn.Module):
    """Hidden layers shared by all arms and outcomes, then an `ArmHead`."""

    def __init__(
        self,
        features: int,
        arms: int,
        outcomes: int,
        hidden: Sequence[int],
        arm_features: Tensor | None = None,
    ) -> None:
        super().__init__()
        widths = [features, *hidden]
        self.layers = nn.ModuleList(map(Layer, widths, hidden))
        self.head = ArmHead(widths[-1], arms, outcomes, arm_features)

    def embed(self, context: Tensor) -> Tensor:
        for layer in self.layers:
            context = layer.forward(context)
        return context

    def forward(self, context: Tensor) -> Tensor:
        return self.head.forward(self.embed(context))


def checked(network: nn.Module, inputs: int, arms: int, outcomes: int) -> nn.Module:
    """A user's network, run once, which also gives lazy layers their shapes."""
    still = still_parts(network)
    try:
        output = network.float().eval()(torch.zeros(2, inputs).float())
    except (RuntimeError, TypeError, LookupError, AttributeError) as error:
        if isinstance(network, Adapter) and network.keeps_dtype:  # it may want its pixels as floats
            network.keeps_dtype = False
            return checked(_in_training(network, still), inputs, arms, outcomes)
        raise CbwlcError(f"model.network fails on [rows, {inputs}] contexts: {error}") from error
    if not isinstance(output, Tensor) or output.numel() != 2 * arms * outcomes:
        raise CbwlcError(
            f"model.network must give {arms * outcomes} numbers a row: {arms} arms times "
            f"{outcomes} outcomes. Give it in_features and out_features parameters."
        )
    if not any(weight.requires_grad for weight in network.parameters()):
        raise CbwlcError("model.network has no weights to train.")
    return _in_training(network, still)


def _in_training(network: nn.Module, still: Sequence[nn.Module]) -> nn.Module:
    network.train()
    for module in still:
        module.training = False
    return network
