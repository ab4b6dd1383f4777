"""What the default oracle knows of its own errors, each measured before it learned the round.

For each arm and outcome, two ridge regressions of those errors on a `Basis` of the context:

- the slow one remembers a fixed share of the past. Its leverage gives the standard error, which so
  shrinks with rounds near the context and grows as they age;
- the fast one remembers about the root of the rounds played, and follows a change.

Both correct the predictions, each as far as it has predicted the errors that came next.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cbwlc_torch.core.moments import LARGEST_SURPRISE, Measures
from cbwlc_torch.oracles.means import Means
from cbwlc_torch.oracles.neural.basis import ANCHORS, Basis, distinct
from cbwlc_torch.oracles.neural.corrections import (
    ROWS_AT_ONCE,
    Corrections,
    View,
    basis_sums,
    unchanged,
)
from cbwlc_torch.oracles.neural.networks import standardised
from cbwlc_torch.oracles.neural.stacking import FIRST_TRUST, bounded_weights
from cbwlc_torch.oracles.standard_errors import StandardErrors, range_of

SLOW, FAST = 0, 1
FADING_POWER = 0.5  # after t rounds, round s has the slow weight (s / t) to this power
FAST_WINDOW = 4  # times sqrt(K t), where lagging behind and noise cost alike
MOST_FUNCTIONS = 24
MOST_PRODUCTS = 2**13  # for one context's leverages, so that many arms get fewer functions each
ROUNDS_AN_ARM = 256  # of those learned at once; beyond this a sample tells nearly as much
RENEWAL_GROWTH = 1.5  # the basis is drawn anew when the rounds have grown by this factor
FAINTEST_NOISE = 1e-2  # of the prior's variance, so that noiseless outcomes still leave a doubt

# The context is expected to move an arm's reward by as much as it has been seen to. Beyond that,
# a few of the K arms may somewhere be as far from their own means as the best is from the worst.
SPECIALISTS = 4
SURPRISING = 2  # standard errors; a recent mean error beyond them is a doubt in itself
# The squared error that is left, in units of `unsettled`. That is 10 for a bias that falls as
# 1 / sqrt(t), and 1 for mere noise. A network's error is mostly the first.
STILL_TO_MOVE = 8

Predictor = Callable[[Tensor], np.ndarray]  # from contexts [n, F] to outcomes [n, K, M]


def _alike_rounds(outcomes: np.ndarray) -> Iterator[tuple[Any, Any]]:
    """Batches of the rounds in which the same outcomes are known, each with those outcomes."""
    is_known = outcomes == outcomes
    if is_known.all():
        for first in range(0, len(outcomes), ROWS_AT_ONCE):
            yield slice(first, min(first + ROWS_AT_ONCE, len(outcomes))), slice(None)
        return
    for columns in np.unique(is_known, axis=0):
        rows = np.flatnonzero((is_known == columns).all(1))
        for first in range(0, len(rows), ROWS_AT_ONCE):
            yield rows[first : first + ROWS_AT_ONCE], columns


def thinned(arm: np.ndarray, arms: int) -> tuple[np.ndarray, np.ndarray]:
    """The places of at most `ROUNDS_AN_ARM` rounds of each arm, evenly spread.

    Also how many of its rounds each of them stands for, [K].
    """
    counts, is_kept = np.bincount(arm, minlength=arms), np.ones(len(arm), bool)
    for k in np.flatnonzero(counts > ROUNDS_AN_ARM):
        own = np.flatnonzero(arm == k)
        is_kept[own] = False
        is_kept[own[np.arange(ROUNDS_AN_ARM) * len(own) // ROUNDS_AN_ARM]] = True
    return np.flatnonzero(is_kept), np.maximum(counts / ROUNDS_AN_ARM, 1)


class ErrorModel:
    """Sums over the rounds so far. `corrections` solves them.

    The oracle goes on learning, so an old error overstates what is still wrong. `follow` takes what
    it has learned since off the sums. Distances are between the `is_plain` places of each
    context's `view`.
    """

    SUMS = ("gram", "pull", "fit", "squares", "recent", "unsettled")  # these run over arms first

    def __init__(self, means: Means, is_plain: Tensor, view: View | None = None) -> None:
        self.view = view or unchanged
        self.means, self.is_plain, shared = means, is_plain, means.problem.arm_features
        arms, outcomes = means.arms, len(means.targets)
        self.size = min(MOST_FUNCTIONS, math.isqrt(MOST_PRODUCTS // (arms * outcomes)))
        self.arm_features = None
        if shared is not None:
            self.arm_features = np.c_[np.ones(arms), standardised(shared).cpu().numpy()]
        self.anchors = is_plain.new_zeros(1, len(is_plain))
        self._take_up(Basis.of(self.anchors, is_plain, self.size))
        size = len(self.basis.shift)
        self.gram = np.zeros((arms, outcomes, 2, size, size))
        self.pull = np.zeros((arms, outcomes, 2, size))  # the functions times the errors
        self.fit = np.zeros((arms, outcomes, size))  # the oracle's predictions, on the basis
        self.squares = np.zeros((arms, outcomes))  # of the errors left after correction; slow
        self.recent = np.zeros((arms, outcomes))  # their sum; fast
        self.unsettled = np.zeros((arms, outcomes))  # see `_note_movement`
        self.earlier: np.ndarray | None = None  # the predictions, when the anchors were new
        self.verdicts = np.zeros((outcomes, 2, 3))  # normal equations for the corrections' weights
        self.rounds = self.renewed_at = 0

    def _take_up(self, basis: Basis) -> None:
        self.basis, self.at_anchors = basis, basis(self.view(self.anchors)).double().numpy()
        # On the anchors the functions are orthogonal, and novelty is 0.
        self.projection = self.at_anchors / np.maximum((self.at_anchors**2).sum(0), 1e-3)

    @property
    def counts(self) -> np.ndarray:
        """The rounds that the slow regression remembers, [K, M]."""
        return self.gram[:, :, SLOW, 0, 0]

    def learn(
        self,
        corrections: Corrections,
        before: Measures,
        context: Tensor,
        arm: Tensor,
        errors: Tensor,
        weights: np.ndarray,
    ) -> np.ndarray:
        """Take in the oracle's `errors` [n, M], NaN where unknown, once the means have the rounds.

        The rounds and their arms' `weights` are as `thinned` gives them. The `corrections` and the
        means' measures are from `before` these rounds. Returns the errors that the slow correction
        leaves, in deviations of the arm's outcomes.
        """
        # `follow` must know what an arm's first errors were measured from.
        is_first = self.counts == 0
        self.fit[is_first] = (corrections.at_anchors.transpose(1, 2, 0) @ self.projection)[is_first]
        self._fade(round(weights[arm.numpy()].sum()))
        parts = np.zeros((*errors.shape, 2))
        for rows, columns in _alike_rounds(errors.numpy()):
            own = context[rows], arm[rows], errors[rows].nan_to_num()
            sums, own_parts = corrections.sums(*own)
            self._add(sums.numpy(), columns, weights)
            parts[rows] = own_parts.numpy()
        left = self._judge(corrections, parts, arm.numpy(), errors.numpy(), weights)
        low, high = self.means.bounds()
        is_wild = self.means.measures.retracted_since(before).any(0)
        if (is_wild := is_wild | (2 * (high - low) < corrections.span)).any():
            self._retract(is_wild)
        return left

    def start_from(self, context: Tensor, arm: Tensor, outcomes: Tensor) -> None:
        """For an oracle that has learned these rounds, newest first, and kept no errors."""
        self.rounds, kept = len(arm), math.ceil(len(arm) / (1 + FADING_POWER))
        self._renew(context[:: math.ceil(len(arm) / ROWS_AT_ONCE)])
        for rows, columns in _alike_rounds(outcomes[:kept].numpy()):
            none = torch.zeros_like(outcomes[rows])
            sums = basis_sums(self.basis(self.view(context[rows])), arm[rows], none, len(self.gram))
            self._add(sums.numpy(), columns, np.ones(len(sums)))
        self.squares += self.counts * self.means.estimates()[1]

    def _fade(self, rounds: int) -> None:
        """Let time pass, before that many rounds are added."""
        before, self.rounds = self.rounds, self.rounds + rounds
        slow = ((before + 1) / (self.rounds + 1)) ** FADING_POWER * self.means.retention(rounds)
        fast = min(slow, math.exp(-rounds / FAST_WINDOW / math.sqrt(len(self.gram) * self.rounds)))
        kept = np.array([slow, fast])[:, None]
        self.gram *= kept[..., None]
        self.pull *= kept
        self.squares *= slow
        self.recent *= fast
        self.verdicts *= slow

    def _add(self, sums: np.ndarray, columns: Any, weights: np.ndarray) -> None:
        # The fast regression counts only the rounds that it got, to know its own noise.
        both, size = np.stack([sums * weights[:, None, None], sums], 1), sums.shape[2]
        self.gram[:, columns] += both[:, None, :, :size]
        self.pull += both[:, :, size:].transpose(0, 2, 1, 3)

    def _judge(
        self,
        corrections: Corrections,
        parts: np.ndarray,
        arm: np.ndarray,
        errors: np.ndarray,
        weights: np.ndarray,
    ) -> np.ndarray:
        """Weigh the two corrections, `parts` [n, M, 2], by rounds that they had not seen."""
        slow, fast, is_known = parts[..., SLOW], parts[..., FAST], errors == errors
        known, variance = np.where(is_known, errors, 0), corrections.variance[arm]
        by_slow = slow * corrections.trust[:, SLOW]
        left = (known - by_slow - fast * corrections.trust[:, FAST]) * is_known
        most = LARGEST_SURPRISE * np.sqrt(variance)  # or every rare click would look like a change
        cells = (arm[:, None] * left.shape[1] + np.arange(left.shape[1])).ravel()
        for sums, values in (
            (self.squares, left * left * weights[arm, None]),
            (self.recent, left.clip(-most, most)),
        ):
            sums += np.bincount(cells, values.ravel(), sums.size).reshape(sums.shape)
        weighted = (parts * (is_known / variance)[..., None]).transpose(1, 2, 0)
        self.verdicts += weighted @ np.concatenate([parts, known[..., None]], 2).transpose(1, 0, 2)
        return (errors - by_slow) / np.sqrt(variance)  # type: ignore[no-any-return]

    def forget(self, arm: int, column: int) -> None:
        for sums in (self.gram, self.pull, self.squares, self.recent, self.unsettled):
            sums[arm, column] = 0

    def _retract(self, columns: np.ndarray) -> None:
        """Drop the errors in these outcomes, which were made on a scale that has proved wrong.

        An outcome that was believed has turned out an outlier, or a declared range far too wide.
        """
        self.pull[:, columns] = self.recent[:, columns] = self.verdicts[columns] = 0
        self.squares[:, columns] = (self.counts * self.means.estimates()[1])[:, columns]
        self.fit[:, columns] = np.nan
        self.unsettled[:, columns], self.earlier = 0, None

    def follow(self, predict: Predictor, sample: Callable[[int], Tensor]) -> np.ndarray:
        """Allow for what the oracle has learned. Returns its predictions at the anchors.

        `sample(n)` gives up to n past contexts, for when new anchors are due.
        """
        predicted = self._refit(predict)
        if self.rounds > RENEWAL_GROWTH * self.renewed_at:
            self._note_movement(predicted)
            self._renew(sample(4 * ANCHORS))
            predicted = self.earlier = self._refit(predict)
        return predicted

    def _note_movement(self, predicted: np.ndarray) -> None:
        """An oracle that still moves where the basis cannot follow is still wrong there."""
        if self.earlier is not None:
            moved = (predicted - self.earlier).transpose(1, 2, 0)
            moved -= moved @ self.projection @ self.at_anchors.T
            growth = self.rounds / self.renewed_at - 1
            self.unsettled = (moved**2).mean(2) / growth

    def _refit(self, predict: Predictor) -> np.ndarray:
        predicted = predict(self.anchors)
        before, self.fit = self.fit, predicted.transpose(1, 2, 0) @ self.projection
        change = self.fit - before
        change[change != change] = 0
        self.pull -= (self.gram @ change[:, :, None, :, None])[..., 0]
        return predicted

    def _renew(self, contexts: Tensor) -> None:
        """Move to a basis on these `contexts`, with the sums as near as it can express them."""
        anchors = distinct(contexts)
        old, self.anchors, self.renewed_at = (
            self.basis(self.view(anchors)).double().numpy(),
            anchors,
            self.rounds,
        )
        self._take_up(Basis.of(self.view(anchors), self.is_plain, self.size))
        system = old.T @ old + 1e-4 * len(old) * np.eye(old.shape[1])
        change = np.linalg.solve(system, old.T @ self.at_anchors)
        change[:, 0] = np.eye(len(change))[0]  # exactly, so that counts stay counts
        self.gram, self.pull = change.T @ self.gram @ change, self.pull @ change
        self.fit = np.full((*self.squares.shape, change.shape[1]), np.nan)

    def _trust(self) -> np.ndarray:
        """Each regression's weight, [M, 2], by least squares within [0, 1]."""
        curvature, pull = self.verdicts[..., :2], self.verdicts[..., 2]
        prior = np.array([FIRST_TRUST, 0.0])  # the fast one must first prove itself
        return bounded_weights(curvature, pull, prior, np.zeros_like(pull), (0, 1))

    def _sharing(self) -> np.ndarray:
        """The share of an arm's leverage that is left once arms like it are counted, [K, 1]."""
        assert self.arm_features is not None
        features, counts = self.arm_features, self.counts.max(1, keepdims=True)
        inverse = np.linalg.inv(features.T @ (features * counts) + np.eye(features.shape[1]))
        return np.minimum(1, (counts + 1) * (features @ inverse * features).sum(1, keepdims=True))  # type: ignore[no-any-return]

    def corrections(self, at_anchors: np.ndarray) -> Corrections:
        """The regressions, solved. `at_anchors` [A, K, M] are the oracle's predictions."""
        means, counts, levels = self.means, self.counts, at_anchors.mean(0)
        (low, high), variance = means.bounds(), means.estimates()[1]
        squares, rounds = (s.sum(0) if means.pooled else s for s in (self.squares, counts))
        unexplained = np.minimum(variance, squares / np.maximum(rounds, 1e-9))
        sharing = self._sharing() if means.pooled else np.ones((1, 1))
        remembered = (counts + 1) / sharing - 1
        noise, floor = StandardErrors.of(means.moments, unexplained, high - low, levels, remembered)
        noise = noise + np.zeros_like(counts)

        explained = ((at_anchors - levels) ** 2).mean(0)
        possible = SPECIALISTS / len(levels) * range_of(levels, means.measures.count) ** 2
        prior = np.where(means.moments.alike, explained.mean(0) + possible, explained)
        penalty = np.maximum(noise / np.maximum(prior, noise / (self.rounds + 1)), FAINTEST_NOISE)
        system, size = self.gram.copy(), self.gram.shape[-1]
        diagonal = system.reshape(*system.shape[:3], -1)[..., :: size + 1]
        diagonal[..., 1:] += penalty[..., None, None]
        diagonal[..., 0] += 1  # the arm's level has the prior weight of one round
        inverse, coefficients = np.linalg.inv(system[:, :, SLOW]), np.empty((*self.pull.shape, 1))
        coefficients[:, :, SLOW] = inverse @ self.pull[:, :, SLOW, :, None]
        coefficients[:, :, FAST] = np.linalg.solve(
            system[:, :, FAST], self.pull[:, :, FAST, :, None]
        )

        lately = self.gram[:, :, FAST, 0, 0] + 1
        surprise = np.maximum((self.recent / lately) ** 2 - SURPRISING**2 * noise / lately, 0)
        errors = StandardErrors(noise * sharing, floor + surprise)
        return Corrections(
            self.basis,
            coefficients[..., 0],
            self._trust(),
            inverse,
            errors,
            np.maximum(variance, noise) * (1 + 1 / (counts + 1)),
            (low, high),
            at_anchors,
            self._widening(errors, inverse, variance),
            self.view,
        )

    def _widening(
        self, errors: StandardErrors, inverse: np.ndarray, variance: np.ndarray
    ) -> np.ndarray:
        """The factor [K, M] on the standard errors, for the shape that is still to be found.

        An arm that is seldom played moves little, and has as much left to find as the others. No
        shape explains more than all of an arm's variance.
        """
        share = STILL_TO_MOVE * (self.unsettled * self.counts).sum(0)
        share = np.minimum(share / np.maximum((variance * self.counts).sum(0), 1e-30), 1)
        gram = self.gram[:, :, SLOW].sum(0)
        usual = errors.at(abs((inverse * gram).sum((2, 3))) / np.maximum(gram[:, 0, 0], 1e-9))
        return np.sqrt(1 + share * variance / np.maximum(usual**2, 1e-30))  # type: ignore[no-any-return]

    def to_plain(self) -> dict[str, Any]:
        arrays = {name: getattr(self, name) for name in (*self.SUMS, "verdicts")}
        return {name: torch.tensor(array) for name, array in arrays.items()} | {
            "anchors": self.anchors,
            "earlier": None if self.earlier is None else torch.tensor(self.earlier),
            "basis": list(self.basis),
            "rounds": self.rounds,
            "renewed_at": self.renewed_at,
        }

    def load(self, plain: dict[str, Any]) -> None:
        """Arms that `plain` lacks start afresh."""
        plain = {"unsettled": 0 * plain["squares"], "earlier": None} | plain  # before format 6
        earlier = plain["earlier"]
        is_alike = earlier is not None and earlier.shape[1:] == self.squares.shape
        self.earlier = earlier.cpu().numpy().copy() if is_alike else None
        for name in self.SUMS:
            stored = plain[name].cpu().numpy()
            widened = np.zeros((self.means.arms, *stored.shape[1:]))
            widened[: len(stored)] = stored
            setattr(self, name, widened)
        self.verdicts, self.anchors = plain["verdicts"].cpu().numpy().copy(), plain["anchors"].cpu()
        self._take_up(Basis(*(part.cpu() for part in plain["basis"])))
        self.rounds, self.renewed_at = plain["rounds"], plain["renewed_at"]
