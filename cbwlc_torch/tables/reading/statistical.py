"""The files of Stata, SPSS, SAS, R and Weka, through the libraries of the `formats` extra."""

import importlib
import re
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from cbwlc_torch.core.names import arm_name
from cbwlc_torch.errors import CbwlcError, quoted, unknown
from cbwlc_torch.tables.cells import column_of, mixed
from cbwlc_torch.tables.reading.format import Format
from cbwlc_torch.tables.reading.frames import as_frame, from_frame
from cbwlc_torch.tables.table import Table, check_size

READSTAT = {"stata": "dta", "spss": "sav", "por": "por", "sas": "sas7bdat", "xport": "xport"}
NAMES = {"stata": "Stata", "spss": "SPSS", "por": "SPSS", "sas": "SAS", "xport": "SAS transport"}
NAMES |= {"r": "R", "arff": "ARFF"}


def library(name: str, source: object, what: str) -> Any:
    """Import the optional package `name`, or say how to install it. `what` describes `source`."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise CbwlcError(
            f"{source} is {what}. To read it: pip install 'cbwlc-torch[formats]'"
        ) from error


def _labelled(cells: pl.Series, labels: Mapping[Any, str]) -> pl.Series:
    """Labels stand for the values only if all have one: one age called "refused" is no class."""
    values = cells.alias("cell").drop_nulls().unique().to_list()
    names = [labels.get(value) for value in values]
    if not values or None in names or len(set(names)) < len(names):
        return cells
    texts = cells.alias("cell").replace_strict(values, names, default=None, return_dtype=pl.String)
    if not cells.dtype.is_numeric():
        return texts.alias(cells.name)
    return mixed(cells.name, texts, cells.cast(pl.Float64), ["label"] * len(cells))


def _whole_if_it_is(cells: pl.Series) -> pl.Series:
    """SPSS and SAS keep every number as a float, and mark missing ones by NaN."""
    if not cells.dtype.is_float():
        return cells
    values = cells.alias("cell").fill_nan(None)
    is_whole = ((values == values.round()) & (values.abs() < 2**53)).all()
    return (values.cast(pl.Int64) if is_whole else values).alias(cells.name)


def _readstat(source: str, path: Path, format: Format) -> pl.DataFrame:
    kind = str(format.kind)
    pyreadstat = library("pyreadstat", source, f"a {NAMES[kind]} file")
    read = getattr(pyreadstat, f"read_{READSTAT[kind]}")
    options = {"output_format": "dict"} | ({"encoding": format.encoding} if format.encoding else {})
    check_size(source, 0, read(str(path), metadataonly=True, **options)[1].number_columns)
    columns, facts = read(str(path), **options)
    labels = facts.variable_value_labels
    if kind == "sas" and (catalog := path.with_suffix(".sas7bcat")).is_file():
        formats = pyreadstat.read_sas7bcat(str(catalog), output_format="dict")[1].value_labels
        labels = {name: formats.get(label, {}) for name, label in facts.variable_to_label.items()}
    series = [column_of(name, list(values)) for name, values in columns.items()]
    series = series if kind == "stata" else list(map(_whole_if_it_is, series))
    return pl.DataFrame([_labelled(cells, labels.get(cells.name, {})) for cells in series])


def _r_dates(unit: str) -> Any:
    def construct(values: Any, _attributes: Any) -> Any:
        import pandas

        return pandas.to_datetime(pandas.Series(values, dtype=float), unit=unit).to_numpy()

    return construct


def _r_integer64(values: Any, _attributes: Any) -> Any:
    """The package bit64 keeps each integer in the bits of a double, and the least one means NA."""
    import pandas

    whole = np.ascontiguousarray(np.ma.getdata(values), np.float64).view(np.int64)
    return pandas.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min)


def _r_spss(values: Any, attributes: Mapping[str, Any]) -> Any:
    """The package haven leaves SPSS's missing codes among the values, and lists them beside."""
    import pandas

    cells = pandas.Series(values)
    is_missing = cells.isin(list(attributes.get("na_values", ())))
    if len(ends := attributes.get("na_range", ())):
        is_missing |= cells.between(*ends)
    return cells.mask(is_missing).to_numpy()


def _r_data(source: str, path: Path, format: Format) -> pl.DataFrame | pl.LazyFrame:
    rdata = library("rdata", source, "an R file")
    classes = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "Date": _r_dates("D"),
        "POSIXct": _r_dates("s"),
        "integer64": _r_integer64,
        "haven_labelled_spss": _r_spss,
    }
    parsed = rdata.parser.parse_file(path)
    found = rdata.conversion.convert(parsed, classes, default_encoding=format.encoding or "utf-8")
    objects = found if isinstance(found, dict) else {"data": found}
    frames = {str(name): value for name, value in objects.items() if hasattr(value, "columns")}
    if format.sheet is not None and str(format.sheet) not in frames:
        raise unknown("data frame", format.sheet, frames, source)
    if format.sheet is None and len(frames) != 1:
        advice = f"the data frames {quoted(frames)}. Set env.format.sheet to one."
        raise CbwlcError(f"{source} holds {advice if frames else 'no data frame.'}")
    return as_frame(frames[str(format.sheet or next(iter(frames)))])


def _worded(source: str, format: Format, error: Exception) -> CbwlcError:
    if isinstance(error, CbwlcError):
        return error
    return CbwlcError(f"{source} is a damaged or unusual {NAMES[str(format.kind)]} file: {error!r}")


def read_statistical(source: str, path: Path, format: Format) -> Table:
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="rdata")  # of classes that add nothing to data
            frame = (_r_data if format.kind == "r" else _readstat)(source, path, format)
    except Exception as error:  # damage surfaces as almost any type
        raise _worded(source, format, error) from error
    return from_frame(source, frame.lazy(), format)


def read_arff(source: str, lines: Iterator[str], format: Format) -> Table:
    arff = library("arff", source, "an ARFF file")
    # The library knows no date attribute. As text, dates are read as in any other file.
    dates = re.compile(r"""^(\s*@attribute\s+(?:'[^']*'|"[^"]*"|\S+)\s+)date\b.*""", re.IGNORECASE)
    # It would also cut 2.7 to 2 under `integer`, where Weka keeps the number.
    integers = re.compile(dates.pattern.replace("date", "integer"), re.IGNORECASE)
    text = [integers.sub(r"\1REAL", dates.sub(r"\1STRING", line)) for line in lines]
    try:
        found = arff.load(iter(text))
    except Exception as error:
        raise CbwlcError(
            f"{source}, line {getattr(error, 'line', '?')}: a damaged or unusual ARFF file "
            f"({type(error).__name__})."
        ) from error
    check_size(source, len(found["data"]), len(found["attributes"]))
    columns = [
        _whole_if_it_is(column_of(arm_name(name), [row[index] for row in found["data"]]))
        for index, (name, _) in enumerate(found["attributes"])
    ]
    return from_frame(source, pl.DataFrame(columns).lazy(), format)
