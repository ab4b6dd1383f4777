"""Exact online ridge regression, on features of the context and the arm."""

import numpy as np
import torch
from torch import Tensor, nn

from cbwlc_torch.core.moments import Measures
from cbwlc_torch.errors import CbwlcError
from cbwlc_torch.oracles.means import Means
from cbwlc_torch.oracles.neural.networks import standardised
from cbwlc_torch.oracles.standard_errors import StandardErrors

MOST_NUMBERS = 2**27
MANY_UNKNOWNS = 256  # as a model of candidates has
FEW_ROWS = 1 / 4  # of the unknowns; for more, inverting afresh is as fast
JITTER = 1e-9  # of the largest diagonal entry, so that zero regularisation still has a solution


def with_intercept(values: Tensor) -> Tensor:
    return nn.functional.pad(values, (1, 0), value=1.0)


class Ridge(nn.Module):
    """One regression for each arm on (1, x); or, for arms with features z, one for all of them
    on every product of (1, z) and (1, x)."""

    basis: Tensor | None  # [K, G + 1]
    gram: Tensor  # [models, D, D]
    moment: Tensor  # [models, D, M]
    inverse: Tensor
    coefficients: Tensor

    def __init__(
        self, features: int, arms: int, outcomes: int, penalty: float, arm_features: Tensor | None
    ) -> None:
        super().__init__()
        self.penalty = penalty
        basis = None if arm_features is None else with_intercept(standardised(arm_features))
        self.register_buffer("basis", basis, persistent=False)
        models, size = (
            (arms, features + 1) if basis is None else (1, basis.shape[1] * (features + 1))
        )
        if models * size**2 > MOST_NUMBERS:
            raise CbwlcError(
                f"An exact linear fit for {arms:,} arms and {features:,} features needs too much "
                "memory. Use model=mlp or model=ogd."
            )
        self.register_buffer("gram", torch.zeros(models, size, size, dtype=torch.float64))
        self.register_buffer("moment", torch.zeros(models, size, outcomes, dtype=torch.float64))
        self.register_buffer("inverse", torch.zeros_like(self.gram))
        self.register_buffer("coefficients", torch.zeros_like(self.moment))
        self._solve(slice(None))
        self._weights: tuple[object, Tensor] | None = None  # with what they were worked out from

    def add(self, context: Tensor, arm: Tensor, outcomes: Tensor, kept: float = 1.0) -> None:
        """Take in a block, after shrinking all earlier rounds' weight to the share `kept`."""
        design = with_intercept(context).double()
        if self.basis is not None:
            design = (self.basis[arm][:, :, None] * design[:, None]).flatten(1)
            arm = torch.zeros_like(arm)
        if kept < 1:
            self.gram.mul_(kept)
            self.moment.mul_(kept)
        sorted_arm, order = arm.sort(stable=True)
        touched, counts = sorted_arm.unique_consecutive(return_counts=True)
        size = design.shape[1]
        rows = torch.cat([design, outcomes.double()], 1).index_select(0, order)
        sums = torch.stack([part[:, :size].T @ part for part in rows.split(counts.tolist())])
        self.gram.index_add_(0, touched, sums[..., :size])
        self.moment.index_add_(0, touched, sums[..., size:])
        is_large = self.basis is not None or (len(self.gram) == 1 and size > MANY_UNKNOWNS)
        if is_large and kept == 1 and self.penalty and FEW_ROWS * size > len(arm):
            self._amend(design)
        else:
            self._solve(slice(None) if kept < 1 else touched)

    def _amend(self, design: Tensor) -> None:
        """Woodbury's identity, since the one shared system can have thousands of unknowns."""
        inverse = self.inverse[0]
        reach = design @ inverse
        overlap = reach @ design.T
        overlap.diagonal().add_(1)
        inverse.addmm_(reach.T, torch.linalg.solve(overlap, reach), alpha=-1)
        self.coefficients[0] = inverse @ self.moment[0]

    def _solve(self, models: Tensor | slice) -> None:
        """Most places of a live bandit's contexts are still empty, and need no inverting."""
        system = self.gram[models].clone()
        diagonal = system.diagonal(dim1=1, dim2=2)
        used = diagonal.any(0).nonzero()[:, 0]
        diagonal += self.penalty + JITTER * diagonal.amax(1, keepdim=True).clamp(min=1)
        if 2 * len(used) < system.shape[1]:
            inverse, block = torch.diag_embed(1 / diagonal), (slice(None), used[:, None], used)
            inverse[block] = torch.linalg.inv_ex(system[block]).inverse
        else:
            inverse = torch.linalg.inv_ex(system).inverse
        self.inverse[models] = inverse
        self.coefficients[models] = inverse @ self.moment[models]

    def flatten(self, cells: np.ndarray, levels: np.ndarray) -> None:
        """For these `cells` [models, M], pretend that every outcome so far was at its level."""
        flat = self.gram[:, :, :1] * self.gram.new_tensor(levels)[:, None]
        chosen = torch.from_numpy(cells).to(flat.device)[:, None]
        self.moment.copy_(flat.where(chosen, self.moment))
        self.coefficients.copy_(self.inverse @ self.moment)

    def weights(self, centre: np.ndarray) -> Tensor:
        """[D, models M], for the outcomes less their `centre` [models, M]."""
        key = id(self.coefficients), self.coefficients._version, centre.tobytes()
        if (known := self._weights) is None or known[0] != key:
            directions = len(self.gram) if self.basis is None else self.basis.shape[1]
            with torch.inference_mode(False):  # they may serve autograd later
                of_ones = self.inverse @ self.gram[:, :, :1]  # the fit is linear in the outcomes
                weights = self.coefficients - of_ones * of_ones.new_tensor(centre)[:, None]
                weights = weights.float().view(directions, -1, self.moment.shape[2])
                self._weights = known = key, weights.transpose(0, 1).flatten(1)
        return known[1]

    def fitted(self, context: Tensor, centre: np.ndarray) -> Tensor:
        """The ridge predictions [n, K, M] of the outcomes less their `centre`."""
        fitted = with_intercept(context) @ self.weights(centre)
        fitted = fitted.view(len(context), -1, self.moment.shape[2])
        return fitted if self.basis is None else self.basis @ fitted

    def unexplained(self, seen: Measures) -> np.ndarray:
        """The variance [models, M] that the fit leaves, of outcomes with the measures `seen`."""
        gram, centre = self.gram, self.gram.new_tensor(seen.mean)[:, None]
        moment = self.moment - gram[:, :, :1] * centre
        explained = (moment * (self.inverse @ moment)).sum(1).cpu().numpy()
        fitted = (self.inverse * gram).sum((1, 2)).cpu().numpy()[:, None]  # degrees of freedom
        left, freedom = (seen.scatter - explained).clip(0), seen.count - fitted
        return np.where(freedom >= 1, left / np.maximum(freedom, 1), np.inf)

    def uncertainty(self, leverage: Tensor, means: Means) -> Tensor:
        """Standard errors [n, K, M] at a `leverage` [n, K], for what `means` has seen."""
        seen, key = means.measures, (self, self.gram._version, leverage.device)
        errors: StandardErrors = seen.remembered(
            key, lambda: means.standard_errors(self.unexplained(seen)).like(leverage.float())
        )
        return errors.at(leverage[..., None])  # type: ignore[no-any-return]

    def leverage(self, context: Tensor) -> Tensor:
        """phi' A^-1 phi for each row and arm, [n, K].

        Collinear features leave entries in A^-1 far larger than the result, and in single
        precision their rounding errors would be all that remains of it.
        """
        design = with_intercept(context).double()
        if self.basis is None:
            leverage = (design @ self.inverse).mul_(design).sum(2).T
        else:
            basis = self.basis.double()
            directions, size = basis.shape[1], design.shape[1]
            inverse = self.inverse.view(directions, size, directions, size)
            by_row = torch.einsum("nf,gfhe,ne->ngh", design, inverse, design)
            leverage = ((basis @ by_row) * basis).sum(2)
        return leverage.clamp_(min=0).to(context.dtype).contiguous()
