"""The Gaussian process's share of each prediction, until the network predicts better."""

import numpy as np
import torch
from torch import Tensor, nn

from cbwlc_torch.core.moments import LARGEST_SURPRISE
from cbwlc_torch.core.parts import overwrite
from cbwlc_torch.oracles.neural.stacking import FIRST_TRUST, PRIOR_STRENGTH


class Mixture(nn.Module):
    """For each outcome, the Gaussian process's share that did best on rounds not yet learned.

    The process is slower than the network, so it is dropped for good once it is clearly the worse
    of the two: its share, over all outcomes, is then a standard error below one half.
    """

    curvature: Tensor  # [M]
    pull: Tensor
    is_retired: Tensor

    def __init__(self, outcomes: int, is_retired: bool) -> None:
        super().__init__()
        self.register_buffer("curvature", torch.zeros(outcomes).float())
        self.register_buffer("pull", torch.zeros(outcomes).float())
        self.register_buffer("is_retired", torch.tensor(is_retired))

    def shares(self) -> Tensor:
        first = PRIOR_STRENGTH * FIRST_TRUST
        return (self.pull + first).div_(self.curvature + PRIOR_STRENGTH).clamp_(0, 1)

    def learn(self, gap: np.ndarray, error: np.ndarray, kept: float) -> None:
        """How far the process's prediction and the outcome lay above the network's, [n, M].

        Both are in the arm's deviations; a gap of 0 leaves that outcome out. Earlier evidence is
        discounted by the factor `kept`.
        """
        gap, error = (part.clip(-LARGEST_SURPRISE, LARGEST_SURPRISE) for part in (gap, error))
        curvature = kept * self.curvature.cpu().numpy() + (gap * gap).sum(0)
        pull = kept * self.pull.cpu().numpy() + (gap * error).sum(0)
        overwrite(self.curvature, curvature)
        overwrite(self.pull, pull)
        evidence = curvature.sum() + PRIOR_STRENGTH
        share = (pull.sum() + PRIOR_STRENGTH * FIRST_TRUST) / evidence
        if share + evidence**-0.5 < 1 / 2:
            self.retire()

    def retire(self) -> None:
        self.is_retired.fill_(True)
