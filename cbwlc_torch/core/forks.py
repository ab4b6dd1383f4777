"""Working in a forked process, which has none of its parent's threads.

PyTorch's OpenMP pool and Polars' pool both wait forever for threads that ran before the fork.
"""

import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable
from typing import Any, TypeVar

Result = TypeVar("Result")
FIRST_PROCESS = os.getpid()
_helpers: dict[int, tuple[subprocess.Popen[bytes], threading.Lock]] = {}  # by the owner's id


def limit_threads_if_forked() -> None:
    """Put PyTorch on one thread, as its own data loaders do in their workers."""
    if os.getpid() != FIRST_PROCESS:
        sys.modules["torch"].set_num_threads(1)


def call_with_threads(function: Callable[..., Result], *arguments: Any) -> Result:
    """Call a function that uses Polars. A forked process has a fresh interpreter make the call,
    since Polars' pool can be neither restarted nor bypassed."""
    if (process := os.getpid()) == FIRST_PROCESS:
        return function(*arguments)
    if process not in _helpers or _helpers[process][0].poll() is not None:
        start = f"import sys; sys.path = sys.argv[1:]; import {__name__} as f; f._serve()"
        command, pipe = [sys.executable, "-c", start, *sys.path], subprocess.PIPE
        started = subprocess.Popen(command, stdin=pipe, stdout=pipe, start_new_session=True)
        _helpers[process] = started, threading.Lock()
    helper, lock = _helpers[process]
    assert helper.stdin and helper.stdout
    with lock:
        try:
            helper.stdin.write(pickle.dumps((function, arguments)))
            helper.stdin.flush()
            result, error = pickle.load(helper.stdout)
        except BaseException:  # its late answer would be taken for that of the next call
            _helpers.pop(process)[0].kill()
            raise
    if error:
        raise error
    return result  # type: ignore[no-any-return]


def _serve() -> None:
    """The helper's loop. It ends with its owner, whose end closes the pipe."""
    while sys.stdin.buffer.peek():  # type: ignore[union-attr]
        function, arguments = pickle.load(sys.stdin.buffer)
        try:
            answer: Any = function(*arguments), None
        except Exception as error:
            answer = None, error
        sys.stdout.buffer.write(pickle.dumps(answer))
        sys.stdout.buffer.flush()
