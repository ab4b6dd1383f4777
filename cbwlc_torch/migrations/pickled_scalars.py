"""Opening files in which an earlier release left a caller's NumPy scalar or enum member.

They stand there as pickled calls. No such call is run: a stand-in reads the value from its
arguments. Any other pickled object is still refused.
"""

import io
import pickle
import sys
from typing import Any

import numpy as np
import torch


class _Dtype:
    """Stands in for `numpy.dtype`, whose pickled state has the byte order second."""

    def __init__(self, code: str, *_: object) -> None:
        self.code = code

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self.code = state[1] + self.code


def _scalar(dtype: _Dtype, data: bytes) -> Any:
    return np.frombuffer(data, dtype.code)[0].item()  # it refuses to make objects from bytes


class _Value:
    """Stands in for a subclass of str, int or float, which is pickled with its plain value."""

    def __new__(cls, value: Any) -> Any:
        if type(value) not in (str, int, float):
            raise pickle.UnpicklingError
        return value


def _stand_in(name: str) -> Any:
    if name in ("numpy.dtype", "numpy._core.multiarray.scalar"):
        return _Dtype if name == "numpy.dtype" else _scalar
    module, _, member = name.rpartition(".")
    # Nothing is imported. The program may have dropped the class since, but not its module.
    kind = vars(sys.modules[module]).get(member, str) if module in sys.modules else None
    if not (isinstance(kind, type) and issubclass(kind, str | int | float)):
        raise pickle.UnpicklingError
    return _Value


def load(data: bytes) -> Any:
    """What `torch.save` wrote. Raises `pickle.UnpicklingError` if it holds pickled code."""
    names = torch.serialization.get_unsafe_globals_in_checkpoint(io.BytesIO(data))
    with torch.serialization.safe_globals([(_stand_in(name), name) for name in names]):
        return torch.load(io.BytesIO(data), map_location="cpu", weights_only=True)
