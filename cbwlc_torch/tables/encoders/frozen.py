"""One column's encoder: batches, checks of what it returns, and a cache of recent values."""

import hashlib
import os
import pickle
import sys
import threading
import time
import weakref
from collections import OrderedDict
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from rich.console import Console
from rich.progress import Progress

from cbwlc_torch.errors import CbwlcError
from cbwlc_torch.tables.encoders import sources

BATCH, CACHED = 128, 4096
QUIET_SECONDS = 2.0


def _simple(value: Any) -> Any:
    """None if it is missing. Arrays become lists, as they are in a table and in a store."""
    value = value.tolist() if isinstance(value, np.ndarray | np.generic | torch.Tensor) else value
    is_empty = isinstance(value, str) and not value
    is_nan = isinstance(value, float) and value != value
    return None if is_empty or is_nan or type(value).__name__ in ("NAType", "NaTType") else value


def _mark(value: Any) -> bytes:
    """A digest, so that the cache holds nobody's words. What has no content to go by is not found
    again: a `repr` may be cut short, or be an address."""
    try:
        content = repr(value).encode() if isinstance(value, str) else pickle.dumps(value)
    except Exception:  # the value's own code runs
        return os.urandom(16)
    return hashlib.blake2b(content, digest_size=16).digest()


class Frozen:
    """The encoder that was `given` for `column`; or, with None, the one of that `name`.

    Once it is loaded, its name has a digest of its weights. If it had one before, they must agree.
    """

    def __init__(self, column: str, given: Any, name: sources.Name) -> None:
        self.column, self.given, self.name = column, given, name
        self._function: sources.Function | None = None
        self._width: int | None = None
        self._lock = threading.RLock()  # tokenizers are not safe to share between threads
        self._recent: OrderedDict[bytes, np.ndarray] = OrderedDict()
        # A caller that holds its vectors finds them again, however many they are.
        self._alive: weakref.WeakValueDictionary[bytes, np.ndarray] = weakref.WeakValueDictionary()

    def __reduce__(self) -> tuple[Any, ...]:
        return Frozen, (self.column, self.given, self.name)

    def load(self) -> sources.Function:
        with self._lock:
            if self._function is None:
                key = f"encoders.{self.column}"
                function = sources.function_of(self.given, self.name, key)
                if digest := sources.weights_digest(function):
                    self.check_against({sources.WEIGHTS: digest})
                    self.name = (self.name or {}) | {sources.WEIGHTS: digest}
                self._function = function
            return self._function

    def differs_from(self, name: sources.Name) -> bool:
        """In its weights, as far as both show them."""
        digests = {own.get(sources.WEIGHTS) for own in (self.name, name) if own}
        return len(digests - {None}) > 1

    def check_against(self, name: sources.Name) -> None:
        if self.differs_from(name):
            raise CbwlcError(
                f"The encoder of {self.column!r} has other weights than the model was trained "
                "with. Give it those, or train again."
            )

    def clear(self) -> None:
        with self._lock:
            self._recent.clear()

    def _batch(self, values: list[Any]) -> np.ndarray:
        function, who = self.load(), f"The encoder of {self.column!r}"
        try:
            with torch.no_grad():
                found = function(values)
            if isinstance(found, torch.Tensor):
                found = found.detach().float().cpu().numpy()
            vectors = np.asarray(found, np.float32)
        except Exception as error:  # it is the user's code
            raise CbwlcError(f"{who} failed: {type(error).__name__}: {error}") from error
        if vectors.ndim != 2 or len(vectors) != len(values) or not vectors.size:
            raise CbwlcError(
                f"{who} must give one vector for each value, but for {len(values)} it gave the "
                f"shape {list(vectors.shape)}."
            )
        if not np.isfinite(vectors).all():
            raise CbwlcError(f"{who} gave numbers that are not finite.")
        self._width = self._width or vectors.shape[1]
        if vectors.shape[1] != self._width:
            raise CbwlcError(f"{who} gave {vectors.shape[1]} numbers, after {self._width} before.")
        return vectors

    def _fresh(self, values: list[Any]) -> list[np.ndarray]:
        found: list[np.ndarray] = []
        began, bar = time.monotonic(), None
        try:
            for first in range(0, len(values), BATCH):
                if first and not bar and time.monotonic() - began >= QUIET_SECONDS:
                    console = Console(stderr=True)
                    bar = Progress(console=console, transient=True, disable=not sys.stderr.isatty())
                    bar.add_task("Encoding", total=len(values))
                    bar.start()
                if bar:
                    bar.update(bar.task_ids[0], completed=first)
                # Copies, or one cached row would keep its whole batch alive.
                found += [row.copy() for row in self._batch(values[first : first + BATCH])]
        finally:
            if bar and not bar.disable:
                bar.stop()
        return found

    def vectors(self, values: Sequence[Any]) -> list[np.ndarray | None]:
        """None for a missing value. Each distinct value is encoded once."""
        values = list(map(_simple, values))
        marks = [None if value is None else _mark(value) for value in values]
        distinct = {mark: value for mark, value in zip(marks, values, strict=True) if mark}
        with self._lock:
            found = {m: vector for m in distinct if (vector := self._alive.get(m)) is not None}
            new = [mark for mark in distinct if mark not in found]
            found.update(zip(new, self._fresh([distinct[mark] for mark in new]), strict=True))
            for mark, vector in found.items():
                self._alive[mark] = self._recent[mark] = vector
                self._recent.move_to_end(mark)
                if len(self._recent) > CACHED:
                    self._recent.popitem(last=False)
        return [found[mark] if mark else None for mark in marks]
