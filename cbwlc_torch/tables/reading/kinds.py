"""What a file is, by its first bytes or its first line."""

import re

BINARY = {
    rb"PAR1": "parquet",
    rb"ARROW1|\xff\xff\xff\xff..\0\0": "arrow",
    rb"PK\x03\x04|PK\x05\x06": "zip",
    rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01\0": "stata",
    rb"\$FL[23]": "spss",
    rb".{0,200}SPSS PORT FILE": "por",
    rb"\0{12}\xc2\xea\x81\x60": "sas",
    rb"HEADER RECORD\*{7}LIB": "xport",
    rb"RD[XAB][23]\r?\n|X\n\0\0\0[\x02\x03]|A\r?\n[23]\r?\n\d{6}": "r",
}
REFUSED = {
    rb"\xd0\xcf\x11\xe0": "an old or encrypted Excel file",
    rb"%PDF-": "a PDF document",
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|II\*\0|MM\0\*": "an image",
    rb"\x89HDF": "an HDF5 file",
    rb"CDF[\x01\x02]": "a NetCDF file",
    rb"SQLite format 3\0": "a SQLite database",
    rb".{8}DUCK.\0": "a DuckDB database",
    rb"\0\x01\0\0Standard (Jet|ACE)": "an Access database",
    rb"ORC[\0-\x08\n\x11]": "an ORC file",
    rb"Obj\x01": "an Avro file",
    rb"FEA1": "a Feather file of version 1",
    rb"\x80[\x02-\x05]": "a Python pickle",
    rb"\x93NUMPY": "a NumPy array file",
    rb"MATLAB \d": "a MATLAB file",
    rb"7z\xbc\xaf": "a 7z archive",
    rb"Rar!\x1a": "a RAR archive",
    rb".{257}ustar[\0 ]": "a tar archive",
    rb"\x04\x22\x4d\x18": "an LZ4 file",
    rb"\{\\rtf": "an RTF document",
    rb"(?i)(\xef\xbb\xbf)?\s*<(!doctype html|html|table)\b": "a web page",
    rb"(\xef\xbb\xbf)?\s*<\?xml": "an XML document",
    rb"version https://git-lfs": "a Git LFS pointer, not the data itself",
}
ZIPPED_DOCUMENTS = {
    "word/document.xml": "a Word document",
    "ppt/presentation.xml": "a PowerPoint file",
    "xl/workbook.bin": "a binary Excel workbook",
    "META-INF/manifest.xml": "an OpenDocument file",
    "Index/Document.iwa": "an Apple Numbers file",
}
NUMBER = r"[-+]?[\d.]+(?:e[-+]?\d+)?"
VOWPAL_LINE = re.compile(
    rf"\s*(shared\s*[^\s|]*\s*\||(\d+\s+)*\d+:{NUMBER}:{NUMBER}(\s+[^\s|]+)*\s*\|"
    r"|(\d+:[^\s,;|]+\s+)+\||\|\w* |(ccb|slates) (shared|action|slot)\b[^|]*\|"
    rf"|ca {NUMBER}:[^|]*\|)",
    re.IGNORECASE,
)


def matching(patterns: dict[bytes, str], start: bytes) -> str | None:
    """The kind of the first of `patterns` that matches the `start` of a file."""
    return next((kind for p, kind in patterns.items() if re.match(p, start, re.DOTALL)), None)


def text_kind(source: str, lines: list[str]) -> str:
    """From the lines up to the first that is neither blank nor an ARFF comment."""
    first = lines[-1].strip()[:100_000] if lines else ""
    if first.lower().startswith("@relation"):
        return "arff"
    if first.startswith("{"):
        is_vowpal = re.search(r'"(_multi|_label(_?[A-Za-z]+)?|_slots|RewardValue)"\s*:', first)
        return "dsjson" if is_vowpal else "jsonl"
    if source.lower().endswith((".jsonl", ".ndjson")) and not re.search(r"[,;|\t]", first):
        return "jsonl"  # under a stray first line, which could be no table's header
    return "vw" if VOWPAL_LINE.match(first[:2000]) or source.endswith(".vw") else "csv"
