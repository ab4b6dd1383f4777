"""A log's file, which workers share. Its lines wait on the books until they are in it."""

import contextlib
import math
import os
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import IO, Any

from cbwlc_torch.core import atomic
from cbwlc_torch.core.database import refuse_store
from cbwlc_torch.errors import CbwlcError
from cbwlc_torch.live.books.ledger import Ledger
from cbwlc_torch.live.books.records import UNWRITTEN

try:
    import fcntl
except ImportError:  # on Windows, a file that is open cannot be replaced at all
    fcntl = None  # type: ignore[assignment]

LINES_AT_ONCE = 200
PATIENCE = 0.05  # seconds for which the books wait for a file that another worker rewrites


def checked_path(log: Any) -> Path:
    """Refused now, rather than at the first feedback."""
    if not isinstance(log, str | os.PathLike):
        raise CbwlcError(f"log must be a file's path or True, not {log!r}.")
    refuse_store(path := Path(log).absolute())
    if path.is_dir() or not os.access(path if path.exists() else path.parent, os.W_OK):
        raise CbwlcError(f"The log {path} cannot be written. Check its folder.")
    return path


@contextlib.contextmanager
def _locked(path: Path, seconds: float = math.inf) -> Iterator[IO[bytes]]:
    """Open for appending, and not to be replaced by another worker meanwhile."""
    end = time.monotonic() + seconds
    while True:
        with open(path, "a+b", 0, opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
            try:
                if fcntl:
                    fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                if time.monotonic() > end:
                    raise
                time.sleep(PATIENCE / 50)
                continue
            if os.fstat(file.fileno()).st_nlink or time.monotonic() > end:
                yield file
                return


def _lacking(file: IO[bytes], lines: list[bytes], end: int) -> list[bytes]:
    """A crash may have come after some were written, or within one."""
    file.seek(max(0, end - 2 * sum(map(len, lines))))
    *whole, torn = file.read().split(b"\n")
    written = {line + b"\n" for line in whole}
    lines = [line for line in lines if line not in written]
    if torn and any(line.startswith(torn) for line in lines):
        file.truncate(end - len(torn))
    elif torn:
        lines.insert(0, b"\n")
    return lines


def _append(path: Path, lines: Sequence[str], is_durable: bool) -> None:
    """If the disk takes only part of them, that part is removed again."""
    encoded = [f"{line}\n".encode() for line in lines]
    with _locked(path, PATIENCE) as file:
        is_durable = is_durable and path.is_file()  # a device has no past, and no disk
        if is_durable:
            encoded = _lacking(file, encoded, file.seek(0, os.SEEK_END))
        end, data = file.seek(0, os.SEEK_END), b"".join(encoded)
        if file.write(data) != len(data):
            file.truncate(end)
            raise OSError(0, "the disk is full")
        if is_durable:
            os.fsync(file.fileno())


def write_out(path: Path, books: Ledger) -> str | None:
    """Move some of the lines that wait into the file. Returns what kept it from that, if any."""
    lines = books.records.lines(UNWRITTEN, 0, LINES_AT_ONCE) if books.head.has_unwritten else []
    try:
        if lines:
            _append(path, [text for *_, text in lines], books.records.is_shared)
    except BlockingIOError:
        return ""
    except OSError as error:
        return f"{path} cannot be written: {error.strerror}. Its lines wait until it can."
    books.records.drop_lines(UNWRITTEN, [number for number, *_ in lines])
    books.head.has_unwritten = len(lines) == LINES_AT_ONCE
    return None


def lines_of(path: Path) -> Iterator[str]:
    if path.exists():
        with path.open(encoding="utf-8", errors="surrogateescape", newline="") as file:
            yield from file


def drop_lines(path: Path, goes: Callable[[str], bool]) -> None:
    """Write the file anew without them. Other workers wait to append."""
    with (
        _locked(path) if fcntl else contextlib.nullcontext(),
        atomic.replacing(path) as draft,
        draft.open("w", encoding="utf-8", errors="surrogateescape", newline="") as file,
    ):
        file.writelines(line for line in lines_of(path) if not goes(line))
