"""The default oracle's forecast in NumPy: a fast twin of `MLP.forecast`, for a live choice."""

from typing import Any

import numpy as np

from cbwlc_torch.oracles.neural import kernel
from cbwlc_torch.oracles.neural.readout import CompiledReadout, MixedReadout


class ArrayReadout:
    """For a `readout` that `fits`. It keeps the addresses of its tensors, which never change."""

    def __init__(self, readout: MixedReadout) -> None:
        learned, errors = readout.learned, readout.corrections and readout.corrections.kernel
        assert isinstance(learned, CompiledReadout) and errors
        self.readout = readout
        self.shape = errors.arms, errors.outcomes
        self.features = learned.kernel.features
        network = learned.kernel.shape, learned.kernel.basis, learned.weights, learned.link
        self.network = [None if part is None else part.data_ptr() for part in network]
        self.errors = [part.data_ptr() for part in (errors.sizes, errors.basis, errors.terms)]
        self.shares = readout.shares.numpy()
        self.neighbours = readout.neighbours and {
            name: np.asarray(part, np.float32) for name, part in vars(readout.neighbours).items()
        }

    @staticmethod
    def fits(readout: MixedReadout) -> bool:
        corrections = readout.corrections
        return isinstance(readout.learned, CompiledReadout) and bool(
            corrections and corrections.kernel
        )

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy must find its own tensors' addresses."""
        return ArrayReadout, (self.readout,)

    def __call__(self, contexts: np.ndarray) -> np.ndarray:
        """The outcomes and their standard errors, [2, n, K, M], for contexts [n, F]."""
        count, features = contexts.shape
        if features != self.features:
            raise IndexError(f"Contexts of {self.features} numbers were expected.")
        # One buffer, since asking an array for its address takes as long as the network.
        buffer = np.empty(contexts.size + 2 * count * self.shape[0] * self.shape[1], np.float32)
        buffer[: contexts.size] = contexts.ravel()
        found = buffer[contexts.size :].reshape(2, count, *self.shape)
        inputs = buffer.ctypes.data
        outcomes = inputs + 4 * contexts.size
        kernel.call_briefly("predict", *self.network, inputs, features, count, outcomes)
        if self.neighbours:
            predicted = found[0]
            predicted += self.shares * (self._nearby(contexts, **self.neighbours) - predicted)
        errors = outcomes + found.nbytes // 2
        kernel.call_briefly("correct", *self.errors, inputs, features, count, outcomes, errors)
        return found

    def _nearby(self, contexts: np.ndarray, **fit: np.ndarray) -> np.ndarray:
        """As `GaussianProcess.__call__`."""
        points = contexts * fit["scale"] + fit["shift"]
        squared = (-2 * points) @ fit["anchors"].T
        squared += fit["squares"]
        squared += (points * points).sum(1, keepdims=True)
        outcomes = np.exp(-np.sqrt(abs(squared))) @ fit["weights"] + fit["means"]
        outcomes = np.maximum(outcomes.reshape(-1, *self.shape), fit["low"])
        return np.minimum(outcomes, fit["high"])  # type: ignore[no-any-return]
