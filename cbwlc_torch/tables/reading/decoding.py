"""From a file's bytes to its text, for data and task files alike."""

import bz2
import codecs
import contextlib
import gzip
import importlib
import io
import lzma
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import webencodings

from cbwlc_torch.errors import CbwlcError
from cbwlc_torch.tables.reading.kinds import matching

MAX_LINE = 2**26
MAX_TEXT = 2**36
BLOCK_BYTES = 2**16
REMEDY = "Save it as UTF-8, or name its encoding in env.format.encoding, such as cp1252."
COMPRESSIONS = {
    rb"\x1f\x8b": "gzip",
    rb"BZh[1-9](1AY&SY|\x17rE8P)": "bzip2",
    rb"\xfd7zXZ": "xz",
    rb"\x28\xb5\x2f\xfd": "zstd",
}


def compression(path: Path) -> str | None:
    """The file's kind of compression by its first bytes, or None."""
    with path.open("rb") as file:
        return matching(COMPRESSIONS, file.read(10))


def _zstd(path: Path) -> Any:
    try:
        zstd = importlib.import_module("backports.zstd")
    except ImportError as error:
        raise CbwlcError(
            f"{path} is compressed with zstd. To read it: pip install 'cbwlc-torch[formats]'"
        ) from error
    return zstd.open(path)


def open_bytes(path: Path) -> IO[bytes]:
    """The file's content, unpacked if it is compressed, whatever its name."""
    openers: dict[Any, Any] = {"gzip": gzip.open, "bzip2": bz2.open, "xz": lzma.open, "zstd": _zstd}
    try:
        return openers[kind](path) if (kind := compression(path)) else path.open("rb")
    except OSError as error:
        raise CbwlcError(f"{path}: cannot be read: {error.strerror}.") from error


@contextlib.contextmanager
def worded_damage(source: object) -> Iterator[None]:
    """Turn errors in reading or decompressing `source` into a `CbwlcError`."""
    try:
        yield
    except Exception as error:
        kinds = (EOFError, OSError, zlib.error, lzma.LZMAError)
        if not isinstance(error, kinds) and type(error).__name__ != "ZstdError":
            raise
        if getattr(error, "strerror", None):
            raise CbwlcError(f"{source} cannot be read: {error}.") from error
        raise CbwlcError(f"{source} is a damaged gzip, bzip2, xz or zstd file: {error}.") from error


def lines_of(path: Path, encoding: str | None = None, remedy: str = REMEDY) -> Iterator[str]:
    """The file's lines, in UTF-8 or the given `encoding` unless a byte-order mark says otherwise.

    Every line ends in one newline, but for a last line that has no end.
    """
    name = encoding or "utf-8"
    newlines = io.IncrementalNewlineDecoder(None, translate=True)
    number, size, unfinished = 1, 0, ""
    with worded_damage(path), open_bytes(path) as file:
        blocks = iter(lambda: file.read(BLOCK_BYTES), b"")
        try:
            fallback = webencodings.Encoding(name, codecs.lookup(name))
            for text in webencodings.iter_decode(blocks, fallback, "strict")[0]:
                if "\0" in text:
                    raise CbwlcError(f"{path} is not a text file: it holds zero bytes. {remedy}")
                *lines, end = newlines.decode(text).split("\n")
                for line in lines:
                    yield f"{unfinished}{line}\n"
                    unfinished = ""
                number += len(lines)
                size += len(text)
                unfinished += end
                if len(unfinished) >= MAX_LINE or size > MAX_TEXT:
                    raise CbwlcError(
                        f"{path}: the limit is {MAX_LINE:,} characters a line, {MAX_TEXT:,} in all."
                    )
        except UnicodeError as error:
            before = getattr(error, "object", b"")[: getattr(error, "start", 0)]
            number += len((before + b".").splitlines()) - 1
            raise CbwlcError(f"{path}, line {number}: this is not {name} text. {remedy}") from error
    if last := unfinished + newlines.decode("", final=True):
        yield last
