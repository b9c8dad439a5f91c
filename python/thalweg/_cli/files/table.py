"""Reads a table of numbers in whichever dialect understands most of it, and refuses to guess."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from thalweg import _backend
from thalweg._cli.files.cells import Dialect, tidy
from thalweg._cli.files.layout import Doubt, Reading, arrange
from thalweg._cli.files.request import Request
from thalweg._cli.files.scan import Scan

# No one writes a column of integers like these, so the comma is a decimal mark.
_FRACTION = re.compile(
    r"^\s*(-0,\d+|-?\d+,0\d+|-?\d{1,3},\d{9,}|-?\d,\d+E[+-]\d\d)\s*$", re.MULTILINE
)
_MARK = re.compile(r"\d\.(\d{1,2}|\d{4,})(?!\d)")


def _dialects(text: str) -> list[Dialect]:
    separators = [" "] + [each for each in ",;\t|" if each in text]
    marks = ".," if re.search(r"\d,\d", text) else "."
    if "," in separators and '"' not in text:
        return [Dialect(s, m) for s in separators for m in marks if (s, m) != (",", ",")]
    return [Dialect(separator, mark) for separator in separators for mark in marks]


def _is_likely(scan: Scan, text: str, request: Request) -> bool:
    """What speaks for a dialect, where another would also do."""
    above = [line for line in scan.text_lines if line < scan.rows[0].line]
    if scan.dialect.separator == ";":
        return scan.dialect.mark == ","
    if _FRACTION.search(text):
        return scan.dialect.mark == ","
    if above and scan.dialect.separator == ",":
        return len(scan.cells(above[-1])) == scan.rows[0].width
    if above and "," not in scan.lines[above[-1]] and scan.dialect.mark == ",":
        return not re.search(r",\d{3}(?!\d)", scan.lines[scan.rows[0].line])
    return scan.dialect.mark == request.decimal_mark


def _agree(readings: list[tuple[Scan, Reading]]) -> bool:
    return all(np.array_equal(each.array, readings[0][1].array) for _, each in readings)


def _refuse_as_ambiguous(first: Scan, second: Scan) -> ValueError:
    line = next(
        (row.line for row in first.rows if "," in first.lines[row.line]), first.rows[0].line
    )
    return ValueError(
        f"{first.quote(line)}, which may be read with {first.dialect}, or with {second.dialect}; "
        "save it with decimal points, as 1.0, and no separators of thousands"
    )


def read(text: str, request: Request) -> np.ndarray[Any, Any]:
    size = 12.0 * len(text) + 300.0 * text.count("\n")
    _backend.core.require_memory(size, "reading it as a table", "save it as .npy")
    given = text.split("\n")
    lines = list(map(tidy, given))
    comments = sum(
        bool(old.strip()) and not new.strip() for old, new in zip(given, lines, strict=True)
    )
    text = "\n".join(lines)
    scans = [Scan(dialect, lines) for dialect in _dialects(text)]
    best = max(scan.score for scan in scans)
    scans = [scan for scan in scans if scan.score == best and (scan.rows or scan.error)]
    if not scans:
        raise ValueError("it holds no table of numbers, and does not start with %%MatrixMarket")

    readings, errors = [], []
    for scan in scans:
        try:
            readings.append((scan, arrange(scan, request)))
        except ValueError as error:
            errors.append((scan, error))
    # A dialect that finds a flaw in a table that fits is not outvoted by one that overlooks it.
    doubts = [error for _, error in errors if isinstance(error, Doubt)]
    if doubts and not any(_is_likely(scan, text, request) for scan, _ in readings):
        raise doubts[0]
    if not readings:
        raise min(errors, key=lambda each: each[0].error is None)[1]
    if not _agree(readings):
        likely = [each for each in readings if _is_likely(each[0], text, request)]
        if not likely or not _agree(likely):
            other = next(each for each in readings if not _agree([readings[0], each]))
            raise _refuse_as_ambiguous(readings[0][0], other[0])
        readings = likely

    scan, reading = readings[0]
    if scan.dialect.mark == "," or scan.dialect.separator == "," or _MARK.search(text):
        request.decimal_mark = scan.dialect.mark
    request.is_table = True
    request.notes += [f"skipped {comments} comment line{'s' * (comments > 1)}"] * (comments > 0)
    request.notes += reading.notes
    return np.ascontiguousarray(reading.array)
