"""From a file's bytes to its text, for data and task files alike."""

import bz2
import codecs
import contextlib
import gzip
import importlib
import io
import lzma
import re
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any, TypeVar

from cbwlc_torch.errors import CbwlcError, warn
from cbwlc_torch.tables.reading.kinds import matching

Result = TypeVar("Result")

MAX_LINE = 2**26
MAX_TEXT = 2**36
SAMPLE_BYTES = 2**16
MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257"]
CODE_PAGES += ["cp932", "gb18030", "cp949", "cp950"]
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


def _unicode_encoding(start: bytes) -> str:
    for mark, encoding in MARKS:
        if start.startswith(mark):
            return encoding
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 8 and min(even, odd) < max(even, odd) / 8:
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8-sig"


def _code_page(path: Path, key: str) -> str:
    """Code pages leave no mark, so the choice is a guess, and the user is told of it."""
    import charset_normalizer

    sample = bytearray()
    with open_bytes(path) as file:
        while len(sample) < SAMPLE_BYTES and (line := file.readline(MAX_LINE)):
            sample += b"" if line.isascii() else line
    # Accents amid Latin letters are Western text, where the detector often errs on short samples.
    runs = re.findall(rb"[\x80-\xff]+", sample)
    western = sum(map(len, runs)) < 1.5 * len(runs) and not re.search(
        rb"[\x81\x8d\x8f\x90\x9d]|[a-z][\xb3\xb9\xbf\x9c\x9f][a-z]", sample
    )
    best = (
        None
        if western
        else charset_normalizer.from_bytes(bytes(sample), cp_isolation=CODE_PAGES).best()
    )
    encoding = best.encoding if best else CODE_PAGES[0]
    word = re.search(r"\w{0,20}[^\x00-\x7f]\w{0,20}", sample.decode(encoding, "replace"))
    warn(
        f"{path} is not UTF-8. It is read as {encoding}, which gives {word[0] if word else ''!r}. "
        f"If that is wrong, {key}."
    )
    return encoding


def _half_character(error: UnicodeError) -> tuple[str, int]:
    """A file that is still being written may end within a character, and is no less UTF-8."""
    assert isinstance(error, UnicodeDecodeError)
    # A lone last byte from 0xE0 up is more likely a code page's small accented letter.
    if error.reason != "unexpected end of data" or (
        error.end - error.start == 1 and error.object[error.start] >= 0xE0
    ):
        raise error
    warn("The file ends in the middle of a UTF-8 character, which is left out.")
    return "", error.end


codecs.register_error("cbwlc-half-character", _half_character)


def _lines(path: Path, encoding: str) -> Iterator[str]:
    total = 0
    with io.TextIOWrapper(open_bytes(path), encoding, "cbwlc-half-character") as text:
        line = text.readline(MAX_LINE).lstrip("\ufeff")
        while line:
            total += len(line)
            if len(line) == MAX_LINE or total > MAX_TEXT:
                raise CbwlcError(
                    f"{path}: the limit is {MAX_LINE:,} characters a line, {MAX_TEXT:,} in all."
                )
            if "\0" in line:
                raise CbwlcError(f"{path} is not a text file: it holds zero bytes.")
            yield line
            line = text.readline(MAX_LINE)


def read_lines(
    path: Path,
    consume: Callable[[Iterator[str]], Result],
    encoding: str | None = None,
    remedy: str = "set env.format.encoding",
) -> Result:
    """Hand the file's lines to `consume`, and once more if UTF-8 fails part of the way."""
    try:
        with worded_damage(path):
            with open_bytes(path) as file:
                start = file.read(4096)
            chosen = encoding or _unicode_encoding(start)
            if (
                chosen == "utf-8-sig"
                and len(re.findall(rb"[\0-\x08\x0e-\x19]", start)) > len(start) / 50
            ):
                raise CbwlcError(f"{path} is not a text file, nor in any format that can be read.")
            try:
                return consume(_lines(path, chosen))
            except UnicodeDecodeError:
                if encoding or chosen != "utf-8-sig":
                    raise
            return consume(_lines(path, _code_page(path, remedy)))
    except UnicodeError as error:
        raise CbwlcError(f"{path} cannot be decoded ({error}); {remedy}.") from error


def is_unicode(path: Path) -> bool:
    """Whether the file's start shows it: by a mark, or by letters beyond ASCII that are UTF-8."""
    with worded_damage(path), open_bytes(path) as file:
        start = file.read(SAMPLE_BYTES)
    is_utf8 = not start.isascii() and "\ufffd" not in start.decode(errors="replace")[:-1]
    return is_utf8 or _unicode_encoding(start) != "utf-8-sig"
