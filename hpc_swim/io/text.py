"""Text files as people really have them: any common encoding, line ending, separator and exponent letter."""

import codecs
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..errors import LARGEST, InputError

_NUMBER = re.compile(r"[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:[ed][+-]?\d+)?|nan|inf|infinity)", re.IGNORECASE | re.ASCII)
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_COLUMN_ORDER = {
    name: place
    for place, name in enumerate(
        ["x", "y", "z", "radius", "weight", "qs", "qw", "qx", "qy", "qz", "ux", "uy", "uz", "vx", "vy", "vz"]
    )
}
_SPREADSHEET_ERROR = re.compile(r"^[^#\n]*(#(?:N/A|DIV/0!|VALUE!|REF!|NUM!|NAME\?))", re.MULTILINE)
_LOOKALIKES = str.maketrans({"\u2212": "-", "\xa0": " ", "\ufeff": None, "\x1a": None})


def read_text(path: Path) -> str:
    """With "\\n" line endings."""
    try:
        if not path.is_file() and path.exists():
            raise InputError(f"{path} is not a file; give the path of a text file")
        raw = path.read_bytes()
    except FileNotFoundError:
        raise InputError(f"{path} does not exist; check the name, and the folder that it is relative to") from None
    except (OSError, ValueError) as error:
        raise InputError(f"{str(path)!r} cannot be read: {getattr(error, 'strerror', error)}") from None
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and raw[:200].count(0) > len(raw[:200]) / 3:
        encoding = "utf-16-le" if raw[1:200:2].count(0) > raw[:200:2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        text = raw.removeprefix(codecs.BOM_UTF8).decode("latin-1")
    if "\0" in text:
        raise InputError(f"{path} is binary or damaged; it must be plain text")
    text = re.sub(r"\r+\n|\r", "\n", text).translate(_LOOKALIKES)
    if not text.strip():
        raise InputError(f"{path} is empty; check that it was copied or written whole")
    return text


def content_lines(text: str) -> list[tuple[int, str]]:
    """Line numbers and lines, without comments and blank lines."""
    lines = ((number, line.partition("#")[0].strip()) for number, line in enumerate(text.split("\n"), 1))
    return [(number, line) for number, line in lines if line.strip(",; \t")]


def to_number(field: str) -> float | None:
    return float(field.lower().replace("d", "e")) if _NUMBER.fullmatch(field) else None


@dataclass(frozen=True)
class Row:
    line: int
    values: list[float]
    starts_whole: bool  # its first field is written as an integer, as a count is


def _fields(path: Path, number: int, line: str) -> list[str]:
    line = line.replace('"', "").rstrip(",; \t")
    spaced = re.split(r"[;\s]+", line)
    if (
        len(spaced) > 1
        and any("," in f for f in spaced)
        and all(re.fullmatch(r"[+-]?\d+(,\d+)?([eEdD][+-]?\d+)?", f) for f in spaced)
    ):
        raise InputError(f"{path}, line {number}: {line!r:.60} seems to use decimal commas; write decimal points")
    return re.split(r"\s*[,;]\s*|\s+", line)


def _check_heading(path: Path, number: int, fields: list[str]) -> None:
    """Columns are read by position, so a heading must not announce another order."""
    names = [field.lower() for field in fields]
    places = [_COLUMN_ORDER[name] for name in names if name in _COLUMN_ORDER]
    if len(places) >= 3 and (places != sorted(places) or ("x" in names[1:] and len(places) >= len(names) - 1)):
        raise InputError(
            f"{path}, line {number}: the columns {' '.join(fields)!r:.80} are not in the order that is read. "
            "Put x y z first, and a quaternion's scalar before its vector"
        )


def read_rows(path: Path) -> list[Row]:
    """The rows of numbers. Titles and column headings before them, or after a count line, are skipped."""
    rows: list[Row] = []
    text = read_text(path)
    if error := _SPREADSHEET_ERROR.search(text):  # it would pass for a comment
        line_number = text.count("\n", 0, error.end()) + 1
        raise InputError(f"{path}, line {line_number}: {error[1]} is a spreadsheet's error; put the number there")
    for number, line in content_lines(text):
        if re.match(r"%|!|//", line):
            continue
        fields = _fields(path, number, line)
        values = [to_number(field) for field in fields]
        numbers = [value for value in values if value is not None]
        if len(numbers) < len(values):
            heading = not rows or (len(rows) == 1 and rows[0].starts_whole and not numbers)
            # A row of data with one slip of the pen must not pass for a title.
            if (
                heading
                and len(numbers) == 1
                and not rows
                and fields[0].isdigit()
                and not re.search(r"\d", "".join(fields[1:]))
            ):
                rows.append(Row(number, numbers, True))  # a count with words after it
            elif (
                not heading
                or re.match(r"[+-]?\.?\d", fields[0])
                or (len(numbers) >= 2 and len(numbers) >= len(values) - 1)
            ):
                bad = fields[values.index(None)]
                what = f"{bad!r:.40} is not a number" if bad else "a field is empty"
                raise InputError(
                    f"{path}, line {number}: {what}; correct it, or start the line with # if it is a comment"
                )
            _check_heading(path, number, fields)
            continue
        for field, value in zip(fields, numbers, strict=True):
            if not abs(value) <= LARGEST:
                raise InputError(f"{path}, line {number}: {field} must be finite, and at most {LARGEST:g} in size")
        rows.append(Row(number, numbers, fields[0].isdigit()))
    if not rows:
        raise InputError(f"{path} is empty: it holds no rows of numbers")
    return rows


def as_table(path: Path, rows: list[Row], widths: range, layout: str) -> np.ndarray:
    for row in rows:
        if len(row.values) not in widths:
            raise InputError(f"{path}, line {row.line}: {len(row.values)} numbers where a row is {layout}")
        if len(row.values) != len(rows[0].values):
            raise InputError(
                f"{path}, line {row.line}: {len(row.values)} numbers, but line {rows[0].line} has "
                f"{len(rows[0].values)}; "
                f"write every row as {layout}"
            )
    return np.array([row.values for row in rows]).reshape(len(rows), -1 if rows else widths[0])
