"""A Bayesian regression on a context's features, a candidate's, and the products of the two.

Most of what sets candidates apart is a few such terms: a campaign's own appeal, or a topic that
suits a kind of reader. This finds them from far fewer rounds than a network needs, and its doubt
is each term's own, so that a new campaign is tried and a known one is not.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy.linalg import cho_factor, cho_solve
from scipy.special import expit

MOST_TERMS = 512  # features, and as many products; the first to occur have the places
CONSTANT, CONTEXT, CANDIDATE, PRODUCT = range(4)
FIRST_VARIANCES = np.array([4.0, 0.1, 0.1, 0.03])  # of each kind's weights, over that of the noise
TAIL = 1.0  # a weight's prior is Student's, with these degrees of freedom, so that few are large
FEWEST_TERMS = 4.0  # the weight of `FIRST_VARIANCES`, against those that the rounds have settled
LEAST_SLOPE = 0.02  # of the logistic curve, or one surprise would throw the weights far
ARRAYS = ("terms", "gram", "pull", "variances", "priors")
NUMBERS = ("is_coin", "origin", "rounds", "squares")


def _with_ones(values: np.ndarray) -> np.ndarray:
    return np.concatenate([np.ones((*values.shape[:-1], 1), values.dtype), values], -1)


def _kinds(terms: np.ndarray) -> np.ndarray:
    return (terms[0] > 0) + 2 * (terms[1] > 0)  # type: ignore[no-any-return]


@dataclass(frozen=True)
class Posterior:
    """Of one outcome. It never changes, so one thread may read it while another makes the next."""

    terms: np.ndarray  # [2, A]: the context's feature and the candidate's, from 1; 0 is none
    mean: np.ndarray  # [A]
    covariance: np.ndarray  # [A, A]
    variances: np.ndarray  # of a weight of each kind that no round has told of
    is_coin: bool

    def linear(self, context: np.ndarray, candidates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance [n, K] before the link, from [n, F] and [n, K, G]."""
        x, z = _with_ones(context), _with_ones(candidates)
        used = np.flatnonzero(
            np.take(x.any(0), self.terms[0]) & np.take(z.any((0, 1)), self.terms[1])
        )
        terms = self.terms[:, used]
        design = x[:, None, terms[0]] * z[..., terms[1]]
        flat = design.reshape(-1, len(used))
        known = ((flat @ self.covariance[used][:, used]) * flat).sum(1).reshape(design.shape[:2])
        # A candidate's feature that has no term yet is as unsure as any was at first.
        is_new = np.ones(z.shape[2], z.dtype)
        is_new[self.terms[1]] = 0
        novelty = self.variances[CANDIDATE] * (np.square(z) @ is_new)
        return design @ self.mean[used], np.maximum(known, 0) + novelty

    def __call__(self, context: np.ndarray, candidates: np.ndarray) -> tuple[Any, Any]:
        """The expected outcome [n, K], and its standard error."""
        mean, variance = self.linear(context, candidates)
        if not self.is_coin:
            return mean, np.sqrt(variance)
        chance = expit(mean / np.sqrt(1 + np.pi / 8 * variance))  # MacKay's approximation
        return chance, chance * (1 - chance) * np.sqrt(variance)


class Bilinear:
    """One outcome's sums. While it has only been 0 or 1, the regression is logistic.

    Each round is then linearised at the weights of its time. The priors' variances are those that
    make the rounds most likely, by MacKay's updates.
    """

    def __init__(self, is_coin: bool = True) -> None:
        self.is_coin, self.terms = is_coin, np.zeros((2, 1), np.int64)
        self.gram, self.pull = np.zeros((1, 1)), np.zeros(1)
        self.origin = self.rounds = self.squares = 0.0
        self.variances = FIRST_VARIANCES * (4 if is_coin else 1)  # a coin's logit has that noise
        self.priors = self.variances[_kinds(self.terms)]
        self.posterior = self._posterior(np.zeros(1), np.diag(self.priors), 1.0)

    def _posterior(self, mean: np.ndarray, inverse: np.ndarray, noise: float) -> Posterior:
        mean = np.r_[mean[0] + self.origin, mean[1:]]
        covariance = (noise * inverse).astype(np.float32)
        return Posterior(self.terms, mean, covariance, noise * self.variances, self.is_coin)

    def _make_room(self, x: np.ndarray, z: np.ndarray) -> None:
        """For the terms that these rounds are the first to have."""
        first, second = (np.flatnonzero(v.any(0))[: MOST_TERMS // 2] for v in (x, z))
        rows, columns = np.nonzero(abs(x[:, first]).T @ abs(z[:, second]))
        found = np.stack([first[rows], second[columns]])
        found = found[
            :, ~np.isin((found[0] << 32) + found[1], (self.terms[0] << 32) + self.terms[1])
        ]
        for is_product in (False, True):
            room = MOST_TERMS - ((_kinds(self.terms) == PRODUCT) == is_product).sum()
            new = found[:, (_kinds(found) == PRODUCT) == is_product][:, :room]
            if count := new.shape[1]:
                self.terms = np.concatenate([self.terms, new], 1)
                self.gram, self.pull = (np.pad(a, (0, count)) for a in (self.gram, self.pull))
                self.priors = np.r_[self.priors, self.variances[_kinds(new)]]

    def add(
        self, context: np.ndarray, candidate: np.ndarray, outcome: np.ndarray, kept: float
    ) -> None:
        """Rounds [n, F], [n, G] and [n]. The share `kept` of the earlier ones stays."""
        weight, x, z = np.ones(len(outcome)), _with_ones(context), _with_ones(candidate)
        if self.is_coin:
            logit = self.posterior.linear(context, candidate[:, None])[0][:, 0]
            weight = np.maximum((chance := expit(logit)) * (1 - chance), LEAST_SLOPE)
            outcome = logit + (outcome - chance) / weight
        elif not self.rounds:
            self.origin = float(outcome.mean())
        self._make_room(x, z)
        design = (x[:, self.terms[0]] * z[:, self.terms[1]]).astype(float)
        target = outcome - self.origin
        self.gram = kept * self.gram + design.T @ (design * weight[:, None])
        self.pull = kept * self.pull + design.T @ (weight * target)
        self.rounds = kept * self.rounds + len(target)
        self.squares = kept * self.squares + float(target @ target)

    def solve(self) -> None:
        factor = cho_factor(self.gram + np.diag(1 / self.priors), check_finite=False)
        inverse = cho_solve(factor, np.eye(len(self.pull)), check_finite=False)
        mean, noise = inverse @ self.pull, 1.0
        if not self.is_coin:
            noise = max(self.squares - mean @ self.pull, 1e-6 * self.squares) / max(
                self.rounds - 1, 1
            )
        self.posterior = self._posterior(mean, inverse, noise)
        if noise:
            self._move_priors(mean**2 / noise, inverse.diagonal())

    def _move_priors(self, squares: np.ndarray, doubts: np.ndarray) -> None:
        kinds, settled = _kinds(self.terms), 1 - doubts / self.priors
        first = FIRST_VARIANCES * (4 if self.is_coin else 1)
        scaled = np.bincount(kinds, squares * self.variances[kinds] / self.priors, 4)
        counts = np.bincount(kinds, settled, 4)
        self.variances = (scaled + FEWEST_TERMS * first) / (counts + FEWEST_TERMS)
        self.priors = (squares + TAIL * self.variances[kinds]) / (settled + TAIL)

    def to_plain(self) -> dict[str, Any]:
        own = {name: torch.from_numpy(getattr(self, name)) for name in ARRAYS}
        solved = {
            name: torch.from_numpy(value) if isinstance(value, np.ndarray) else value
            for name, value in vars(self.posterior).items()
        }
        return own | {name: getattr(self, name) for name in NUMBERS} | {"posterior": solved}

    @classmethod
    def from_plain(cls, plain: Mapping[str, Any]) -> "Bilinear":
        def as_held(value: Any) -> Any:
            return value.cpu().numpy().copy() if isinstance(value, torch.Tensor) else value

        model = cls()
        vars(model).update({name: as_held(plain[name]) for name in (*ARRAYS, *NUMBERS)})
        model.posterior = Posterior(**{k: as_held(v) for k, v in plain["posterior"].items()})
        return model
