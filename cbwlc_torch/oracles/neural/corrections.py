"""The default oracle's error model, solved: a correction and a standard error for any context."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from cbwlc_torch.oracles.neural import kernel
from cbwlc_torch.oracles.neural.basis import Basis
from cbwlc_torch.oracles.neural.gaussian_process import full_precision
from cbwlc_torch.oracles.standard_errors import StandardErrors

ROWS_AT_ONCE = 4096  # so that a whole file takes little memory

pairs_of = functools.cache(np.triu_indices)
View = Callable[[Tensor], Tensor]  # from contexts [n, F] to what the basis takes of them


def unchanged(context: Tensor) -> Tensor:
    return context


class Terms(NamedTuple):
    """The last axis runs over arms and then outcomes."""

    weights: Tensor  # [D, K M]
    inverse: Tensor  # [D (D + 1) / 2, K M]: what multiplies each product of two functions
    noise: Tensor
    floor: Tensor
    low: Tensor
    high: Tensor


class Corrections:
    """It never changes, so one thread may read it while another makes the next.

    `coefficients` [K, M, 2, D] are the slow and the fast regression's, with the weights `trust`
    [M, 2]. `inverse` [K, M, D, D] gives leverages. `variance` [K, M] is that of an outcome around
    the arm's mean, and predictions stay within `bounds`. `widening` is for the caller to apply, and
    `at_anchors` are the predictions that these correct.
    """

    def __init__(
        self,
        basis: Basis,
        coefficients: np.ndarray,
        trust: np.ndarray,
        inverse: np.ndarray,
        errors: StandardErrors,
        variance: np.ndarray,
        bounds: tuple[np.ndarray, np.ndarray],
        at_anchors: np.ndarray,
        widening: np.ndarray,
        view: View = unchanged,
    ) -> None:
        self.view, self.at_anchors, self.widening = view, at_anchors, widening
        self.basis, self.trust, self.variance = basis, trust, variance
        self.span = bounds[1] - bounds[0]
        self.coefficients = torch.from_numpy(coefficients.astype(np.float32))
        first, second = pairs_of(inverse.shape[-1])
        matrices = (
            (coefficients * trust[..., None]).sum(2),
            inverse[..., first, second] * (1 + (first != second)),
        )
        arrays = [matrix.reshape(variance.size, -1).T for matrix in matrices]
        arrays += [(part + 0 * variance).ravel() for part in (*errors, *bounds)]
        self.terms = Terms(*(torch.from_numpy(np.array(a, np.float32, order="C")) for a in arrays))
        self.kernel = kernel.LIBRARY and kernel.ErrorKernel(basis, self.terms, self.coefficients)
        self._moved: dict[torch.device, tuple[Basis, Terms]] = {}

    def __call__(
        self, context: Tensor, predicted: Tensor, with_errors: bool
    ) -> tuple[Tensor, Tensor | None]:
        """The `predicted` outcomes [n, K, M] corrected, and if wanted their standard errors.

        `predicted` may be overwritten.
        """
        if predicted.dtype != torch.float32:
            corrected, errors = self(context, predicted.float(), with_errors)
            return corrected.to(predicted), None if errors is None else errors.to(predicted)
        predicted, context = predicted.contiguous(), self.view(context)
        if self.kernel and context.is_cpu and not predicted.requires_grad:
            return predicted, self.kernel.correct(context, predicted, with_errors)
        if context.device not in self._moved:
            with torch.inference_mode(False):  # they may serve autograd later
                both = ([t.to(context.device) for t in p] for p in (self.basis, self.terms))
                self._moved[context.device] = Basis(*next(both)), Terms(*next(both))
        basis, terms = self._moved[context.device]
        values = basis(context)
        with full_precision(context):
            corrected = (predicted.flatten(1) + values @ terms.weights).clamp(terms.low, terms.high)
            if not with_errors:
                return corrected.view_as(predicted), None
            first, second = pairs_of(values.shape[1])
            parts = values.detach().split(ROWS_AT_ONCE)
            leverage = torch.cat([(v[:, first] * v[:, second]) @ terms.inverse for v in parts])
        errors = StandardErrors(terms.noise, terms.floor).at(leverage.abs())
        return corrected.view_as(predicted), errors.view_as(predicted)

    def sums(self, context: Tensor, arm: Tensor, errors: Tensor) -> tuple[Tensor, Tensor]:
        """What `basis_sums` gives, and each round's slow and fast correction, [n, M, 2]."""
        context = self.view(context)
        if self.kernel:
            return self.kernel.sums(context, arm, errors)
        values = self.basis(context)
        parts = (self.coefficients[arm] * values[:, None, None]).sum(3)
        return basis_sums(values, arm, errors, len(self.variance)), parts


def basis_sums(values: Tensor, arm: Tensor, errors: Tensor, arms: int) -> Tensor:
    """For each arm, its rounds' `values` and `errors` times their values, [K, D + M, D]."""
    size, (sorted_arm, order) = values.shape[1], arm.sort(stable=True)
    touched, counts = sorted_arm.unique_consecutive(return_counts=True)
    rows = torch.cat([values, errors], 1).double()[order]
    sums = rows.new_zeros(arms, rows.shape[1], size)
    for k, part in zip(touched.tolist(), rows.split(counts.tolist()), strict=True):
        sums[k] = part.T @ part[:, :size]
    return sums
