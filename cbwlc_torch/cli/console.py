"""What several commands share: errors, warnings, slow imports and the --trust option."""

import argparse
import contextlib
import gc
import sys
import warnings
from collections.abc import Iterator
from typing import Any, NoReturn

from cbwlc_torch.errors import CbwlcWarning
from cbwlc_torch.reports.terminal import say

USER_ERROR = 2


def refuse(mistake: object) -> NoReturn:
    """Print a user's mistake, and exit."""
    say(f"Error: {mistake}", error=True)
    raise SystemExit(USER_ERROR)


@contextlib.contextmanager
def plain_warnings() -> Iterator[None]:
    """Our own warnings as one plain line each, said once."""
    said = set()
    with warnings.catch_warnings():
        usual = warnings.showwarning

        def show(message: Warning | str, category: type[Warning], *rest: Any) -> None:
            if not issubclass(category, CbwlcWarning):
                usual(message, category, *rest)
            elif str(message) not in said:
                said.add(str(message))
                say(f"Warning: {message}", error=True)

        warnings.simplefilter("always", CbwlcWarning)
        warnings.showwarning = show  # type: ignore[assignment]
        yield


@contextlib.contextmanager
def heavy_imports() -> Iterator[None]:
    """Libraries make up to a million lasting objects. Sparing the garbage collector the
    search through them, then and later, saves seconds."""
    first_time = "lightning" not in sys.modules and gc.isenabled()
    if first_time:
        gc.disable()
    try:
        yield
    finally:
        if first_time:
            gc.freeze()
            gc.enable()


def add_run(parser: argparse.ArgumentParser) -> None:
    """Add the arguments RUN and --trust."""
    parser.add_argument("run", metavar="RUN", help="a run's folder")
    parser.add_argument(
        "--trust", action="store_true", help="allow importing your own classes that the run names"
    )
