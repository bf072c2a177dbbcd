"""Reads named columns of numbers from a text table, however a person or a spreadsheet saved it."""

import codecs
import csv
import re
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

_TITLE_LINES, _HEADER_CHARACTERS = 200, 100_000  # that are searched for the header, so that a wrong file fails soon
_DELIMITERS = ",;\t| "
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
_BLANKS = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-"}
# Any other unit would need converting, so its column is not taken for the one asked for.
_SI_UNIT = re.compile(r"[(\[](s|m|rad|n|nm)[)\]]$")


def read_columns(path: Path, names: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """(rows, columns), with NaN for an empty cell, and each row's line in the file. The header has the first name."""
    lines = _decode(path.read_bytes()).replace("\r\n", "\n").replace("\r", "\n").split("\n")
    start, delimiter = _find_header(lines, names[0])
    lines[start] = lines[start].lstrip("# ")  # NumPy writes the header as a comment
    reader = csv.reader((line + "\n" for line in lines[start:]), delimiter=delimiter, skipinitialspace=True)
    try:
        header = next(reader)
        rows = [(start + reader.line_num, row) for row in reader if _has_data(row)]
    except csv.Error as error:
        raise ValueError(f"line {start + reader.line_num}: {error}") from None
    places = _find_columns(header, names)
    width = max(index for index, cell in enumerate(header) if cell.strip()) + 1
    if rows and len(rows[-1][1]) < min(width, len(rows[0][1])):
        warnings.warn(f"{path}, line {rows.pop()[0]}: the last row is cut short, and was left out", stacklevel=2)
    for line, row in rows:
        if len(row) <= max(places) or any(cell.strip() for cell in row[width:]):
            hint = "; decimal commas need another delimiter" if delimiter == "," and len(row) > width else ""
            raise ValueError(f"line {line} has {len(row)} cells, but the header has {width}{hint}")
    first_with: dict[str, int] = {}
    values = [[_number(row[place], header[place], line, first_with) for place in places] for line, row in rows]
    return np.array(values).reshape(len(rows), len(names)), np.array([line for line, _ in rows], int)


def _decode(content: bytes) -> str:
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise ValueError("this is a workbook or an archive: save it as a CSV file")
    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in content[:4]:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        # Numbers read the same in every code page. A name that does not will be reported as missing.
        text = content.decode("cp1252" if encoding == "utf-8-sig" else encoding, errors="replace")
    return text.replace("\ufeff", "").replace("\xa0", " ").replace("\u2212", "-").rstrip("\x1a\0")


def _plain(name: str) -> str:
    return _SI_UNIT.sub("", re.sub(r"[\s_\-]", "", name.casefold().lstrip("# ")))


def _has_data(row: list[str]) -> bool:
    return any(cell.strip() for cell in row) and not row[0].lstrip().startswith("# ")


def _find_header(lines: list[str], name: str) -> tuple[int, str]:
    """Its line and delimiter. A title may hold the name too, so the last such line above the numbers is taken."""
    found = None
    for index, line in enumerate(lines[:_TITLE_LINES]):
        for delimiter in _DELIMITERS:
            cells = [cell.strip().strip('"') for cell in line[:_HEADER_CHARACTERS].split(delimiter)]
            # Spaces separate columns only where nothing else does.
            if delimiter == " " and any(other in line for other in _DELIMITERS[:-1]):
                continue
            if len(cells) > 1 and _plain(name) in map(_plain, cells):
                found = index, delimiter
                break
        else:
            if found and sum(bool(_NUMBER.fullmatch(cell.strip(' "'))) for cell in line.split(found[1])) > 1:
                break
    if found is None:
        first = next((line for line in lines if line.strip()), None)
        raise ValueError(
            "the file is empty"
            if first is None
            else f"no header has the column {name!r}; the file starts {first[:200]!r}"
        )
    return found


def _find_columns(header: list[str], names: Sequence[str]) -> list[int]:
    header, places, missing = [cell.strip() for cell in header], [], []
    for name in names:
        matches = [index for index, cell in enumerate(header) if cell == name]
        matches = matches or [
            index for index, cell in enumerate(header) if _plain(cell) == _plain(name) and cell not in names
        ]
        if len(matches) > 1:
            raise ValueError(f"columns {' and '.join(str(index + 1) for index in matches)} are both {name!r}")
        places += matches
        missing += [] if matches else [name]
    if missing:
        raise ValueError(
            f"there is no column {', '.join(map(repr, missing))}; the header has {', '.join(map(repr, header))}"
        )
    return places


def _number(cell: str, column: str, line: int, first_with: dict[str, int]) -> float:
    """`first_with` keeps the first line that had each decimal mark."""
    text = cell.strip()
    if text.casefold() in _BLANKS:
        return np.nan
    if not _NUMBER.fullmatch(text) or not np.isfinite(value := float(text.replace(",", "."))):
        raise ValueError(f"line {line}, column {column.strip()!r}: {cell!r} is not a plain number")
    for mark in ".,":
        if mark in text:
            first_with.setdefault(mark, line)
    if len(first_with) > 1:
        raise ValueError(
            f"line {first_with['.']} has a number with a point and line {first_with[',']} one with a comma: use one "
            "decimal mark, and no thousands separators"
        )
    return value
