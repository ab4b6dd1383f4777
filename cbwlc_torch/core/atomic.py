"""Writing a file so that a crash or a full disk never leaves half of it."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

from cbwlc_torch.errors import CbwlcError


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yields a sibling to write, which takes the place of `path` once it is whole and on disk."""
    draft = path.with_name(f".{path.name}.{os.getpid()}.tmp")
    try:
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        kept = " The earlier file is unchanged." if path.is_file() else ""
        raise CbwlcError(f"{path} cannot be written: {error.strerror or error}.{kept}") from error
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def write_text(path: Path, text: str) -> None:
    with replacing(path) as draft:
        draft.write_text(text, encoding="utf-8")
