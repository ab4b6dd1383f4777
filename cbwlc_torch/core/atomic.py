"""Writing a file so that a crash or a full disk never leaves half of it."""

import contextlib
import os
import shutil
from collections.abc import Iterator
from pathlib import Path

from cbwlc_torch.errors import CbwlcError


def _sync_folder(folder: Path) -> None:
    with contextlib.suppress(OSError):  # Windows and some network file systems cannot
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


@contextlib.contextmanager
def replacing(path: Path, is_private: bool = False) -> Iterator[Path]:
    """Yields a sibling to write, which takes the place of `path` once it is whole and on disk.

    A symbolic link is followed, and the file keeps its permissions. A new one that
    `is_private` is open to its owner alone.
    """
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".{target.name[:100]}.{os.getpid()}.tmp")
    try:
        if (existed := target.is_file()) or is_private:
            draft.touch(0o600)  # so that a private file's content is never open to others
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        if existed:
            shutil.copymode(target, draft)
        draft.replace(target)
        _sync_folder(target.parent)
    except OSError as error:
        kept = " The earlier file is unchanged." if path.is_file() else ""
        raise CbwlcError(f"{path} cannot be written: {error.strerror or error}.{kept}") from error
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def write_text(path: Path, text: str) -> None:
    with replacing(path) as draft:
        draft.write_text(text, encoding="utf-8")
