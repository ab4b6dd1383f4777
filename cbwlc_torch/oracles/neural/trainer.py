"""Training a network, online or on a whole log, and keeping an average of its weights."""

import copy
from collections.abc import Iterable

from torch import Tensor, nn

from cbwlc_torch.oracles.neural import frozen, gradients
from cbwlc_torch.oracles.neural.adam import FlatAdam
from cbwlc_torch.oracles.neural.batches import Batches
from cbwlc_torch.oracles.neural.kernel import Kernel
from cbwlc_torch.oracles.neural.networks import ArmHead
from cbwlc_torch.oracles.neural.torch_training import OptimiserConfig, TorchTraining

# Prior precisions of the linear part. Arms are expected to differ less than contexts do.
LINEAR_PRIORS = {"common": 8.0, "own": 40.0, "bias": 8.0}


class Trainer:
    """Trains `network` by Adam, or as `config` says. Its owner registers and saves the modules.

    With a `linear` part, which sees the inputs marked in `plain`, the network fits what that
    leaves. `anchored` weights decay toward where they started, as pretrained ones must.
    Predictions come from the `steady` copies, whose averaged weights have less of the steps' noise.
    """

    def __init__(
        self,
        network: nn.Module,
        config: OptimiserConfig,
        anchored: bool,
        linear: ArmHead | None = None,
        plain: Tensor | None = None,
    ) -> None:
        frozen.mark_frozen_parts(network)
        self.network, self.linear, self.plain = frozen.remembering(network), linear, plain
        self.still = [weight for weight in network.parameters() if "is_still" in vars(weight)]
        self.rate = config.learning_rate
        self.steady = frozen.remembering(copy.deepcopy(network)).eval().requires_grad_(False)
        self.steady_linear = linear and copy.deepcopy(linear).requires_grad_(False)
        pairs = [
            (getattr(linear, n), getattr(self.steady_linear, n)) for n in LINEAR_PRIORS if linear
        ]
        if not (config and linear):
            pairs += zip(network.parameters(), self.steady.parameters(), strict=True)
        self.descent = FlatAdam([pair for pair in pairs if pair[0].requires_grad], anchored)
        self.own_training = (
            TorchTraining(config, network, self.steady, anchored) if config else None
        )

    def kernel(self) -> Kernel | None:
        """The compiled twin of this network, where there is one."""
        return None if self.own_training else Kernel.of(self.linear, self.network, self.descent)

    def _straight(self, inputs: Tensor) -> Tensor:
        assert self.linear
        return self.linear.forward(inputs if self.plain is None else inputs * self.plain.to(inputs))

    def train(self, drawn: Iterable[Batches], decay: float, share: float, rows: int = 1) -> None:
        """Step on each batch, and then move the averages by `share` of the way.

        `decay` is the network's weight decay. The linear part's is its prior over `rows`.
        """
        descent, rate, kernel = self.descent, self.rate, self.kernel()
        straight = self._straight if self.linear else None
        descent.prepare([*(prior / rows for prior in LINEAR_PRIORS.values() if straight), decay])
        before = [weight.detach().clone() for weight in self.still]
        for batches in drawn:
            if kernel:
                kernel.descend(descent, batches, rate)
            elif self.own_training:
                left = gradients.left_by(straight, descent, batches, rate) if straight else batches
                self.own_training.descend(left, decay)
            else:
                gradients.descend(straight, self.network, descent, batches, rate)
        for weight, own in zip(self.still, before, strict=True):  # momentum and decay move them
            weight.data.copy_(own)
        if straight or not self.own_training:
            descent.average(share)
        if self.own_training:
            self.own_training.average(share)
        for kept, now in zip(self.steady.buffers(), self.network.buffers(), strict=True):
            kept.copy_(now)
