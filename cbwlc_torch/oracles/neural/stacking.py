"""How far to trust the linear part and the network, judged on rounds that they had not seen."""

import math

import numpy as np
import torch
from scipy.special import expit
from torch import Tensor, nn

from cbwlc_torch.core.moments import LARGEST_SURPRISE
from cbwlc_torch.core.parts import overwrite
from cbwlc_torch.oracles.neural.link import newton_terms

# A part's trust is its stacking weight. The prior on it is as strong as eight informative rounds.
FIRST_TRUST, PRIOR_STRENGTH = 0.5, 8.0
MOST_TRUST = 2.0  # above 1 to undo too much shrinkage, but capped so as not to amplify noise
# Trust has a floor, which starts at EARLY_TRUST and has halved after EARLY_ROUNDS. A part with no
# weight would steer no choices, and so never get the data that could prove it right. Weight decay
# may rise only at that pace too, since every network overfits its first rounds.
EARLY_TRUST, EARLY_ROUNDS = 0.8, 300
WANTED_TRUST = 0.85  # a network that is trusted less than this is fitting noise
CAUTION_SPEED = 3.0  # how fast its weight decay rises, in logs, while trust is below that
LEAST_VERDICT = 0.1  # a weight below this cannot be told from 0, and a ratio of two such is noise


def next_caution(caution: float, trust: float, novelty: float, rounds: int) -> float:
    """The factor on the network's weight decay. `novelty` is the share of rounds just judged."""
    growth = math.exp(CAUTION_SPEED * (WANTED_TRUST - trust) * novelty)
    return min(1 + rounds / EARLY_ROUNDS, max(1.0, caution * growth))


def bounded_weights(
    curvature: np.ndarray,
    pull: np.ndarray,
    prior: np.ndarray,
    start: np.ndarray,
    bounds: tuple[float, float],
) -> np.ndarray:
    """Two parts' weights [M, 2] by least squares, from its normal equations and a `prior` [2].

    Two sweeps of coordinate descent keep to the `bounds`, which a clamped solve would not.
    """
    weights, means = start.copy(), prior.tolist()
    for part in (0, 1, 0, 1):
        free = pull[:, part] + PRIOR_STRENGTH * means[part]
        free -= curvature[:, 0, 1] * weights[:, 1 - part]
        free /= curvature[:, part, part] + PRIOR_STRENGTH
        weights[:, part] = np.minimum(np.maximum(free, bounds[0]), bounds[1])
    return weights


class Stacking(nn.Module):
    """For each outcome, an online logistic regression on the two parts' outputs.

    Where the context says little, both weights fall toward 0 and leave the arm's mean. That is
    what lets one network size serve a noisy log and a clean table alike.
    """

    trust: Tensor  # [M, 2]
    curvature: Tensor  # [M, 2, 2]
    pull: Tensor  # [M, 2]

    def __init__(self, outcomes: int) -> None:
        super().__init__()
        self.register_buffer("trust", torch.full((outcomes, 2), FIRST_TRUST).float())
        self.register_buffer("curvature", torch.zeros(outcomes, 2, 2).float())
        self.register_buffer("pull", torch.zeros(outcomes, 2).float())

    def linear_lead(self) -> float:
        """How many times too wide the network's prior is, by the linear part's: at least 1.

        A part that deserves a third of the other's weight has nine times the variance that it
        should. The weights are solved afresh, since early on `trust` sits at its floor.
        """
        curvature = self.curvature.cpu().numpy() + PRIOR_STRENGTH * np.eye(2)
        pull = self.pull.cpu().numpy() + PRIOR_STRENGTH * FIRST_TRUST
        deserved = np.linalg.solve(curvature, pull[..., None]).clip(LEAST_VERDICT, MOST_TRUST)
        linear, network = deserved.sum(0).ravel().tolist()
        return float(max(1.0, linear / network) ** 2)

    def learn(
        self,
        parts: np.ndarray,
        offset: np.ndarray,
        target: np.ndarray,
        precision: np.ndarray,
        kept: float,
        rounds: int,
    ) -> np.ndarray:
        """One Newton step from logits in two `parts` [n, M, 2]; the other arrays are [n, M].

        Earlier evidence is discounted by `kept`. Returns the predictions from before the step.
        """
        buffers = self.trust, self.curvature, self.pull
        trust, curvature, pull = (buffer.cpu().numpy() for buffer in buffers)
        logit = (parts * trust).sum(2)
        chance: np.ndarray = expit(offset + logit)
        error, slope = newton_terms(chance, target)
        # An arm whose outcome has hardly varied has a huge precision, so one large miss would
        # decide the weights. Cap it, so that a miss counts as at most LARGEST_SURPRISE deviations.
        precision = np.minimum(precision, LARGEST_SURPRISE**2 * slope / (error**2 + 1e-30))
        curvature = kept * curvature + np.einsum("nm,nmi,nmj->mij", precision * slope, parts, parts)
        pull = kept * pull + np.einsum("nm,nmi->mi", precision * (slope * logit + error), parts)
        bounds = EARLY_TRUST / (1 + rounds / EARLY_ROUNDS), MOST_TRUST
        trust = bounded_weights(curvature, pull, np.full(2, FIRST_TRUST), trust, bounds)
        for buffer, values in zip(buffers, (trust, curvature, pull), strict=True):
            overwrite(buffer, values)
        return chance
