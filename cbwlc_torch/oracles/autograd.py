"""Running a user's `learn`, which may be written for autograd or for `no_grad`.

Autograd is on, so `backward` works from anywhere. What code written for `no_grad` relies on is
kept too: an operation that autograd refuses runs without it, and no graph outlives the call.
"""

import contextlib
import functools
import weakref
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

DIFFERENTIATING = (Tensor.backward, torch.autograd.backward, torch.autograd.grad)


class _Lenient(torch.overrides.TorchFunctionMode):
    def __init__(self) -> None:
        self.recorded: list[weakref.ref[Tensor]] = []
        self.has_differentiated = False

    def __torch_function__(self, function: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        call = functools.partial(function, *args, **kwargs or {})
        if function in DIFFERENTIATING:
            self.has_differentiated = True
            return call()
        try:
            result = call()
        except RuntimeError:  # as for `weight -= step`; autograd refuses before anything changes
            with torch.no_grad():
                return call()
        made = args[0] if function is Tensor.__setitem__ else result
        if isinstance(made, Tensor) and made.grad_fn:
            self.recorded.append(weakref.ref(made if made._base is None else made._base))
        return result


@contextlib.contextmanager
def lenient_autograd(oracle: Any) -> Iterator[None]:
    """Around a call of that oracle's `learn`, as this module describes."""
    with torch.enable_grad(), _Lenient() as mode:
        yield
    # An oracle that differentiates may sum its loss over several calls.
    has_optimiser = any(isinstance(v, torch.optim.Optimizer) for v in vars(oracle).values())
    oracle.keeps_graphs |= mode.has_differentiated or has_optimiser
    for reference in () if oracle.keeps_graphs else mode.recorded:
        if (tensor := reference()) is not None and tensor.grad_fn:
            tensor.detach_()
