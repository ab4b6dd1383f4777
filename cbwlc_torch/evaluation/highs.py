"""Every call to HiGHS. Its status is checked, and what it prints never reaches our output."""

import contextlib
import ctypes
import os
import sys
import threading
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import optimize

from cbwlc_torch.errors import CbwlcError

SECONDS = 120
OUT_OF_TIME, INFEASIBLE = 1, 2
_one_at_a_time = threading.Lock()


def _flush_c_output() -> None:
    with contextlib.suppress(OSError, AttributeError):
        ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None).fflush(None)


@contextlib.contextmanager
def _silenced() -> Iterator[None]:
    """The integer solver writes some lines straight to the process's standard output."""
    with _one_at_a_time, contextlib.ExitStack() as undo:
        with contextlib.suppress(OSError):  # there may be no standard output
            undo.callback(os.close, kept := os.dup(1))
            _flush_c_output()
            undo.callback(os.dup2, kept, 1)
            undo.callback(_flush_c_output)
            with open(os.devnull, "wb") as nowhere:
                os.dup2(nowhere.fileno(), 1)
        yield


def linear_program(*arguments: Any, **options: Any) -> Any:
    """`scipy.optimize.linprog`, for a program that is known to have a solution."""
    result = optimize.linprog(*arguments, **options)
    if result.status:
        raise CbwlcError(f"The linear program could not be solved: {result.message}")
    return result


def integer_program(
    costs: np.ndarray, gap: float, nodes: int, *constraints: optimize.LinearConstraint
) -> Any:
    """Zeros and ones within the share `gap` of the least cost, or None if there are none.

    After so many `nodes` of the search, the best so far will do, or else the first that is found.
    """
    for limits in ({"mip_rel_gap": gap, "node_limit": nodes}, {"mip_rel_gap": np.inf}):
        with _silenced():
            result = optimize.milp(
                costs,
                integrality=np.ones(len(costs)),
                bounds=optimize.Bounds(0, 1),
                constraints=constraints,
                options={"time_limit": SECONDS, **limits},
            )
        if result.x is not None or result.status in (OUT_OF_TIME, INFEASIBLE):
            break
    if result.x is None and result.status == OUT_OF_TIME:
        raise CbwlcError(
            f"The search for whole rows ran out of time after {SECONDS} seconds. The limits may "
            "still be possible to meet: leave more room between them, or split the file."
        )
    if result.x is None and result.status != INFEASIBLE:
        raise CbwlcError(f"The integer program could not be solved: {result.message}")
    return result.x
