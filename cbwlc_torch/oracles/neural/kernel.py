"""Calls into kernel.c. It trusts what it is given, so shapes, types and ranges are checked here."""

import ctypes
from collections.abc import Sequence
from ctypes import c_double, c_int64, c_void_p

import numpy as np
import torch
from torch import Tensor, nn

from cbwlc_torch.errors import CbwlcError
from cbwlc_torch.oracles.neural.adam import MOMENTUM, SECOND_MOMENTUM, TINY, FlatAdam
from cbwlc_torch.oracles.neural.basis import Basis
from cbwlc_torch.oracles.neural.batches import Batches
from cbwlc_torch.oracles.neural.compiling import library_path
from cbwlc_torch.oracles.neural.networks import ArmHead, Perceptron


class _Adam(ctypes.Structure):
    _fields_ = (
        *((name, c_double) for name in ("rate", "momentum", "second_momentum", "tiny")),
        ("steps", c_int64),
        *((name, c_void_p) for name in ("weights", "gradient", "first", "second", "decay")),
    )


def _load(kind: type[ctypes.CDLL]) -> ctypes.CDLL | None:
    try:
        library = kind(str(library_path()))
    except OSError:
        return None
    address, count = c_void_p, c_int64
    library.descend.argtypes = [*[address] * 4, count, *[address] * 6, count, count]
    library.played_parts.argtypes = [*[address] * 4, count, address, count, address]
    library.predict.argtypes = [*[address] * 5, count, count, address]
    library.correct.argtypes = [*[address] * 4, count, count, address, address]
    library.sum_rounds.argtypes = [*[address] * 4, count, address, address, count, address, address]
    return library


LIBRARY = _load(ctypes.CDLL)  # None where it was not built
_WITH_THE_GIL = _load(ctypes.PyDLL)
SLACK = torch.from_numpy(np.zeros(32, np.float32))  # what it may read beyond the end of a matrix


def _call(name: str, *arguments: object) -> None:
    plain = [part.data_ptr() if isinstance(part, Tensor) else part for part in arguments]
    if getattr(LIBRARY, name)(*plain):
        raise MemoryError


def call_briefly(name: str, *addresses_and_counts: int | None) -> None:
    """It keeps the GIL, since handing that to another thread and back takes longer than a row."""
    if getattr(_WITH_THE_GIL, name)(*addresses_and_counts):
        raise MemoryError


def _indices(values: Tensor, count: int, limit: int) -> Tensor:
    array = values.numpy()
    if array.shape != (count,) or (count and not 0 <= array.min() <= array.max() < limit):
        raise IndexError(f"{count} indices from 0 to {limit - 1} were expected.")
    return values.long().contiguous()


def _rows(contexts: Tensor, features: int) -> tuple[Tensor, int]:
    """With the distance between them."""
    if contexts.shape[1:] != (features,) or not contexts.is_cpu:
        raise CbwlcError(
            f"The model takes contexts [rows, {features}] on the CPU, not "
            f"{list(contexts.shape)} on {contexts.device}."
        )
    if contexts.dtype != torch.float32 or contexts.stride(1) != 1:
        contexts = contexts.float().contiguous()
    return contexts, contexts.stride(0)


class Kernel:
    """For one shape of network. The weights come with each call, as one vector."""

    def __init__(self, network: Perceptron, has_linear: bool) -> None:
        head = network.head
        directions, self.outcomes, last = head.own.shape
        self.basis = None if head.basis is None else head.basis.float().contiguous()
        self.arms = directions if self.basis is None else len(self.basis)
        widths = [*(len(matrix) for matrix in list(network.layers.parameters())[::2]), last]
        self.features = widths[0]
        sizes = self.arms, self.outcomes, directions, has_linear, len(widths) - 1
        self.shape = torch.tensor([*sizes, *widths], device="cpu")

    @classmethod
    def of(cls, linear: ArmHead | None, network: nn.Module, descent: FlatAdam) -> "Kernel | None":
        """None unless it is built, and `descent` trains just these built-in parts, on the CPU."""
        if LIBRARY is None or type(network) is not Perceptron or descent.anchor is not None:
            return None
        weights = [*(linear.parameters() if linear else ()), *network.parameters()]
        is_plain = all(weight.is_cpu and weight.dtype == torch.float32 for weight in weights)
        is_whole = list(map(id, weights)) == list(map(id, descent.weights))
        return cls(network, linear is not None) if is_plain and is_whole else None

    def descend(self, descent: FlatAdam, batches: Batches, rate: float) -> None:
        """As `gradients.descend`."""
        vectors = descent.flat, descent.gradient, descent.first, descent.second, descent.decay
        constants = rate, MOMENTUM, SECOND_MOMENTUM, TINY, descent.steps
        adam = _Adam(*constants, *(vector.data_ptr() for vector in vectors))
        count = len(batches.rows)
        rounds = (
            _indices(batches.rows, count, len(batches.contexts)),
            _indices(batches.arm, count, self.arms),
            *(part.expand(count, self.outcomes).float().contiguous() for part in batches.terms),
        )
        given = self.shape, self.basis, ctypes.byref(adam), *_rows(batches.contexts, self.features)
        _call("descend", *given, *rounds, count, batches.steps)
        descent.steps = adam.steps

    def played_parts(self, weights: Tensor, contexts: Tensor, arm: Tensor) -> Tensor:
        """The linear part's and the network's outputs for each row's arm, [n, M, 2]."""
        count = len(contexts)
        parts = weights.new_empty(count, self.outcomes, 2)
        given = self.shape, self.basis, weights, *_rows(contexts, self.features)
        _call("played_parts", *given, _indices(arm, count, self.arms), count, parts)
        return parts

    def predict(self, weights: Tensor, link: Tensor, contexts: Tensor) -> Tensor:
        """Outcomes [n, K, M]; kernel.c says what `link` holds."""
        count = contexts.shape[0]
        outcomes = weights.new_empty((count, self.arms, self.outcomes))
        given = self.shape, self.basis, weights, link, *_rows(contexts, self.features)
        _call("predict", *given, count, outcomes)
        return outcomes


class ErrorKernel:
    """The twin of `Corrections` on the CPU, from its `basis`, `terms` and `coefficients`."""

    def __init__(self, basis: Basis, terms: Sequence[Tensor], coefficients: Tensor) -> None:
        self.arms, self.outcomes, _, self.functions = coefficients.shape
        self.features, anchors = basis.anchors.shape
        self.sizes = torch.from_numpy(
            np.array([self.features, anchors, self.functions, self.arms, self.outcomes], np.int64)
        )
        self.basis, self.terms = (joined([*parts, SLACK]) for parts in (basis, terms))
        self.coefficients = coefficients.contiguous()

    def correct(self, contexts: Tensor, predicted: Tensor, with_errors: bool) -> Tensor | None:
        """Changes `predicted`, which is contiguous float32, and returns the standard errors."""
        count = contexts.shape[0]
        if predicted.shape != (count, self.arms, self.outcomes):
            raise IndexError("The predictions are of another shape.")
        errors = torch.empty_like(predicted) if with_errors else None
        given = self.sizes, self.basis, self.terms, *_rows(contexts, self.features)
        _call("correct", *given, count, predicted, errors)
        return errors

    def sums(self, contexts: Tensor, arm: Tensor, misses: Tensor) -> tuple[Tensor, Tensor]:
        count, outcomes = contexts.shape[0], self.outcomes
        sums = self.basis.new_zeros(self.arms, self.functions + outcomes, self.functions)
        parts = self.basis.new_empty(count, outcomes, 2)
        given = self.sizes, self.basis, self.coefficients, *_rows(contexts, self.features)
        rounds = (
            _indices(arm, count, self.arms),
            misses.expand(count, outcomes).float().contiguous(),
        )
        _call("sum_rounds", *given, *rounds, count, sums, parts)
        return sums, parts


def joined(parts: Sequence[Tensor]) -> Tensor:
    """A copy, as one vector."""
    return torch.cat([part.reshape(-1) for part in parts])
