"""Numbers as people write them: 1,234.5 and 1.234,5, $12, 30%, (5), yes."""

import numpy as np
import polars as pl

from cbwlc_torch.tables.table import Table

MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "nat", "null", "(null)", "nil", "\\n"}
    | {"-", "--", "\u2013", "\u2014", "?", ".", "missing", "(blank)"}
)
NO_NUMBER = MISSING | {"none", "unknown"}  # as categories, these two are values in their own right
TRUTHS = dict.fromkeys(("true", "yes", "y", "t", "wahr", "vrai", "ja", "oui"), "1")
TRUTHS |= dict.fromkeys(("false", "no", "n", "f", "falsch", "faux", "nein", "non"), "0")
CURRENCY = r"(?:us|r|a|c)?\p{Sc}|\b(?:usd|eur|gbp|chf|jpy|kr|zł)\b\.?"
# Each matches a whole number written with that decimal mark, and the other one for thousands.
STYLES = {
    ".": r"^[+-]?(?:(?:[1-9]\d{0,2}(?:,\d\d)*(?:,\d{3})+|\d+)(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?$",
    ",": r"^[+-]?(?:(?:[1-9]\d{0,2}(?:\.\d{3})+|\d+)(?:,\d*)?|,\d+)(?:e[+-]?\d+)?$",
}
EVIDENCE_ROWS = 1000
EVIDENCE_COLUMNS = 200


def tidy(cells: pl.Series, missing: frozenset[str] = NO_NUMBER) -> pl.Series:
    """Trimmed, in lower case, and null where the cell spells a missing value."""
    text = cells.cast(pl.String).str.strip_chars().str.to_lowercase()
    is_missing = text.is_in(list(missing)).fill_null(False)
    return text.set(is_missing, None) if is_missing.any() else text


def _bare(text: pl.Series) -> pl.Series:
    """Digits, signs and separators only."""
    if 1 < 2 * len(distinct := text.drop_nulls().unique()) < len(text):
        return text.replace_strict(distinct, _bare(distinct), return_dtype=pl.String)
    if text.str.contains("[\uff01-\uff5e]").any():  # full-width digits and signs
        text = text.str.replace_many(
            [chr(c + 0xFEE0) for c in range(33, 127)], [chr(c) for c in range(33, 127)]
        )
    return (
        text.replace(TRUTHS)
        .str.replace_all(CURRENCY, "")
        .str.replace(r"\s*%$", "")
        .str.strip_chars()
        .str.replace(r"^\(\s*(.*?)\s*\)$", "-$1")
        .str.replace(r"^([\d.,]+)-$", "-$1")
        .str.replace(r"^[-\u2212\u2013]\s*", "-")
        .str.replace_all(r"[\s'\u2019](\d{3})\b", "$1")
        .str.strip_prefix("'")
    )


def _marks_shown(bare: pl.Series) -> set[str]:
    """The decimal marks that some value can only be read with."""
    point, comma = (bare.str.contains(STYLES[mark]) for mark in ".,")
    return {mark for mark, only in ((".", point & ~comma), (",", comma & ~point)) if only.any()}


def _file_marks(table: Table) -> set[str]:
    sample = table.frame.head(EVIDENCE_ROWS).collect().get_columns()[:EVIDENCE_COLUMNS]
    marks: set[str] = set()
    for cells in (cells for cells in sample if cells.dtype == pl.String):
        bare = _bare(tidy(cells.alias("cell")))
        if (bare.str.contains(STYLES["."]) | bare.str.contains(STYLES[","])).all():
            marks |= _marks_shown(bare)
    return marks


def _decimal_mark(table: Table, name: str, bare: pl.Series) -> str:
    if table.format.decimal:
        return table.format.decimal
    if shown := _marks_shown(bare):
        return max(sorted(shown), key=lambda mark: bare.str.contains(STYLES[mark]).sum())
    either = bare.str.contains(r"^[+-]?[1-9]\d{0,2}[.,]\d{3}$")
    if not either.any():
        return "."
    if len(shown := _file_marks(table)) == 1:
        return shown.pop()
    if table.format.delimiter == ";" or bare.filter(either).str.contains(",").any():
        table.refuse(
            name,
            either,
            "is ambiguous: its separator may mark thousands or decimals. "
            "Set env.format.decimal to '.' or ','.",
        )
    return "."


def parse_numbers(
    table: Table, name: str, rows: int | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The column in float64, NaN where it has no number; and which cells hold other text."""
    cells = table.column(name, rows)
    if cells.dtype.is_numeric() or cells.dtype in (pl.Boolean, pl.Null):
        return cells.cast(pl.Float64).to_numpy(), np.zeros(len(cells), bool)
    if cells.dtype.is_nested() or cells.dtype in (pl.Binary, pl.Object):
        return np.full(len(cells), np.nan), np.ones(len(cells), bool)
    if (typed := table.typed_numbers(name, rows)) is not None:
        values, is_text = _parse_text(table, name, cells.set(pl.Series(~np.isnan(typed)), None))
        return np.where(np.isnan(typed), values, typed), is_text
    return _parse_text(table, name, cells.cast(pl.String))


def _parse_text(table: Table, name: str, cells: pl.Series) -> tuple[np.ndarray, np.ndarray]:
    values = cells.cast(pl.Float64, strict=False)
    plain = table.format.decimal == "." or (
        not table.format.decimal and table.format.delimiter in (",", None)
    )
    if plain and values.null_count() == cells.null_count() + (cells == "").sum():
        return values.to_numpy(), np.zeros(len(cells), bool)

    text = tidy(cells)
    if not text.str.contains(r"\d|inf").any() and not text.is_in(list(TRUTHS)).any():
        return np.full(len(text), np.nan), text.is_not_null().to_numpy()
    bare = _bare(text)
    mark = _decimal_mark(table, name, bare)
    readable = (
        bare.str.contains(STYLES[mark]) | bare.str.contains(r"^[+-]?inf(inity)?$")
    ).fill_null(False)
    digits = (
        bare.str.replace_all(",", "")
        if mark == "."
        else bare.str.replace_all(".", "", literal=True).str.replace(",", ".")
    )
    # An exponent, unlike a division, gives the very float that 0.07 would for 7%.
    digits = (digits + "e-2").zip_with(text.str.contains("[%\uff05]$").fill_null(False), digits)
    values = digits.cast(pl.Float64, strict=False).set(~readable, None)
    signs = text.filter(readable).str.extract(r"(\p{Sc})").drop_nulls().unique(maintain_order=True)
    if len(signs) > 1:
        problem = (
            f"is in another currency than the column's first, {signs[0]}. Convert them to one."
        )
        table.refuse(name, text.str.contains(signs[1], literal=True), problem)
    return values.to_numpy(), (values.is_null() & text.is_not_null()).to_numpy()


def read_numbers(table: Table, name: str, advice: str = "") -> np.ndarray:
    """The column in float64 with NaN for missing cells; text and infinity are refused."""
    values, is_text = parse_numbers(table, name)
    table.refuse(name, is_text, f"is not a number.{advice}")
    table.refuse(name, np.abs(values) > 1e30, "is infinite, or too large to compute with.")
    return values


def fits_its_marks(table: Table) -> bool:
    """False if the table's numbers can only be read with another decimal mark than its format's."""
    return not table.format.decimal or _file_marks(table) != {".", ","} - {table.format.decimal}
