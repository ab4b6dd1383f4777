"""Keeping small tensor work on the calling thread.

On a busy machine each parallel call waits for a thread that is not running, which costs many times
the work. `torch.set_num_threads` would also change what the application's other threads start with.
"""

import ctypes

import torch


def _library() -> ctypes.CDLL | None:
    """PyTorch's own, if it has OpenMP's and MKL's settings for one thread."""
    library = ctypes.PyDLL(torch._C.__file__)
    return library if hasattr(library, "omp_set_num_threads") else None


_LIBRARY = _library()
_FOR_MKL = getattr(_LIBRARY, "MKL_Set_Num_Threads_Local", lambda count: count)


class OneThread:
    """A context manager, which does nothing unless it `is_wanted`."""

    def __init__(self, is_wanted: bool = True) -> None:
        self.before = torch.get_num_threads() if is_wanted else 1
        self.in_mkl = 0

    def __enter__(self) -> None:
        if _LIBRARY and self.before > 1:
            _LIBRARY.omp_set_num_threads(1)
            self.in_mkl = _FOR_MKL(1)

    def __exit__(self, *_: object) -> None:
        if _LIBRARY and self.before > 1:
            _LIBRARY.omp_set_num_threads(self.before)
            _FOR_MKL(self.in_mkl)
