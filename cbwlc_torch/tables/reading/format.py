"""What a file does not always say about itself."""

from dataclasses import dataclass

from cbwlc_torch.errors import CbwlcError, one_of, whole

KINDS = ("csv", "parquet", "arrow", "jsonl", "xlsx", "vw", "dsjson", "arff")
KINDS += ("stata", "spss", "por", "sas", "xport", "r")  # type: ignore[assignment]


@dataclass(frozen=True)
class Format:
    """The keys of `env.format`. Each is worked out from the file unless it is set."""

    kind: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    dates: str | None = None
    header_line: int | None = None
    sheet: str | None = None
    quotes: bool | None = None
    bandit: str | None = None  # whose log to read, in a store that has several

    def __post_init__(self) -> None:
        choices = {"kind": KINDS, "decimal": (".", ","), "dates": ("day_first", "month_first")}
        for key, options in choices.items():
            if getattr(self, key) is not None:
                one_of(f"env.format.{key}", getattr(self, key), options)
        if not isinstance(self.quotes, bool | None):
            raise CbwlcError(f"env.format.quotes must be true or false, not {self.quotes!r}.")
        if self.delimiter in ("space", "spaces"):
            object.__setattr__(self, "delimiter", " ")
        if self.header_line is not None:
            whole("env.format.header_line", self.header_line)
        if self.delimiter in ("tab", "\\t"):
            object.__setattr__(self, "delimiter", "\t")
        if self.delimiter is not None and len(str(self.delimiter)) != 1:
            raise CbwlcError(
                "env.format.delimiter must be one character, or the word tab or space."
            )
        try:
            "".encode(str(self.encoding or "utf-8"))
        except LookupError:
            raise CbwlcError(f"env.format.encoding: unknown encoding {self.encoding!r}.") from None
