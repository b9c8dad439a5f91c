"""Finds the array among rows of numbers, which may have a header or an index, or be wrapped."""

from __future__ import annotations

import math
import re
from typing import Any, NamedTuple

import numpy as np

from thalweg._cli.files.request import Request
from thalweg._cli.files.scan import Row, Scan

_INDEX_NAME = re.compile(r"|i|id|idx|index|row|node|dof|no?r?\.?|unnamed: 0", re.IGNORECASE)
_INTEGER = re.compile(r"[+-]?\d+")


class Doubt(ValueError):
    """The table has the right size, but more than one meaning."""


class Reading(NamedTuple):
    array: np.ndarray[Any, Any]
    notes: list[str]


def _counts(values: np.ndarray[Any, Any]) -> bool:
    return values[0] in (0, 1) and bool(np.all(np.diff(values) == 1))


def _are_integers(cells: list[str]) -> bool:
    return all(map(_INTEGER.fullmatch, cells))


def _unwrapped(scan: Scan, rows: list[Row], request: Request) -> np.ndarray[Any, Any] | None:
    """Fortran and R break a long row into lines of a fixed length."""
    values, width = scan.values(rows), rows[0].width
    n = math.isqrt(len(values)) if request.rows is None else request.rows
    shape = (n, n) if request.rows is None else (n,)
    ends = [row.start + row.width - rows[0].start for row in rows if row.width != width]
    is_wrapped = (
        scan.dialect.separator == " "
        and len(values) == math.prod(shape)
        and width >= (2 if ends else 3)
        and max(row.width for row in rows) == width
        and all(end % n == 0 for end in ends)
        and (bool(ends) or len(rows) != width)
    )
    return values.reshape(shape) if is_wrapped else None


def _has_index(scan: Scan, rows: list[Row], first: np.ndarray[Any, Any], request: Request) -> bool:
    """Whether the first of several columns numbers the rows."""
    above = [line for line in scan.text_lines if line < rows[0].line]
    header = scan.cells(above[-1]) if above else []
    is_named = len(header) == rows[0].width and bool(_INDEX_NAME.fullmatch(header[0]))
    is_unnamed = len(header) == rows[0].width - 1 and scan.lines[rows[0].line].startswith('"')
    if not _counts(first):
        if (is_named or is_unnamed) and _counts(np.sort(first.real)):
            raise Doubt(f"{scan.quote(rows[0].line)}, and the index is out of order; sort by it")
        are_whole = bool(np.all(first == first.real.round()))
        if request.rows is None and _are_integers(header[1:]):
            # It may be a row of A that has lost its first cell.
            return (
                is_named and are_whole and first[0].real >= 0 and bool(all(np.diff(first.real) > 0))
            )
        return is_named and (are_whole or (not header[0] and request.rows is not None))
    if is_named or is_unnamed or request.rows is None:
        return True
    if len(rows) < 2 or not all(_are_integers(scan.cells(row.line)[:1]) for row in rows):
        return False
    if all(_are_integers(scan.cells(row.line)) for row in rows):
        raise Doubt(
            f"{scan.quote(rows[0].line)}, and its first column may be an index or a right-hand "
            "side; remove it, head it with the word index, or write it with decimals"
        )
    return True


def _rectangle(scan: Scan, rows: list[Row], request: Request) -> Reading:
    widths = np.array([row.width for row in rows])
    usual = int(np.bincount(widths).argmax())
    is_even = bool(np.all(widths == usual))
    if is_even:
        table, notes = scan.values(rows).reshape(len(rows), usual), []
        may_have_index = not (rows[0].label and rows[0].is_led) and usual > 1
        if (
            may_have_index
            and request.fits((len(rows), usual - 1))
            and request.rows in (None, len(rows))
        ):
            if _has_index(scan, rows, table[:, 0], request):
                return Reading(table[:, 1:], ["skipped the first column, an index"])
            if len(rows) > 2 and _counts(table[:, 0]):
                notes = ["kept the first column, which counts the rows but has decimals"]
        if request.fits(table.shape):
            return Reading(table, notes)
    if (whole := _unwrapped(scan, rows, request)) is not None:
        return Reading(whole, ["read the lines one after another"])
    if not is_even:
        odd = rows[np.argmax(widths != usual)]
        raise ValueError(
            f"{scan.quote(odd.line)}, with {odd.width} numbers where most have {usual}"
        )
    wanted = "square" if request.rows is None else f"of {request.rows} rows, as A is"
    cure = "; a list of entries needs a %%MatrixMarket header" * (request.rows is None)
    after = [line for line in scan.text_lines if line > rows[-1].line]
    nearest = after[:1] or scan.text_lines[-1:]
    skipped = "".join(f"; {scan.quote(line)} and was taken as text" for line in nearest)
    raise ValueError(
        f"lines {rows[0].line + 1} to {rows[-1].line + 1} hold a table of {len(rows)} x {usual}, "
        f"but {request.name} must be {wanted}{skipped or cure}"
    )


def _is_heading(scan: Scan, request: Request) -> bool:
    """Whether the first row numbers the columns, as from pandas, or gives the size."""
    first, *rest = scan.rows
    cells = scan.cells(first.line)[first.label is not None and first.is_led :]
    if not rest or not _are_integers(cells):
        return False
    numbers, width = list(map(int, cells)), rest[0].width
    if numbers in ([len(rest)], [len(rest), width]):
        return request.fits((len(rest), width)) and not request.fits((len(rest) + 1, first.width))
    is_one_too_many = len(rest) == (request.rows or len(numbers))
    starts = (0, 1) if width > 1 else (0,)
    return is_one_too_many and any(numbers == list(range(k, k + len(numbers))) for k in starts)


def _lines(numbers: list[int]) -> str:
    shown = ", ".join(str(number + 1) for number in numbers[:5]) + ", …" * (len(numbers) > 5)
    return f"line{'s' * (len(numbers) > 1)} {shown}"


def arrange(scan: Scan, request: Request) -> Reading:
    if scan.error:
        raise ValueError(scan.error)
    has_heading = _is_heading(scan, request)
    rows = scan.rows[has_heading:]
    table, notes = _rectangle(scan, rows, request)
    if any(row.label for row in rows):
        notes.append("skipped a column of labels")
    if skipped := sorted(scan.text_lines + [scan.rows[0].line] * has_heading):
        notes.insert(0, f"skipped {_lines(skipped)}, as a header or other text")
    if scan.dialect.mark == ",":
        notes.append("took commas as decimal marks")
    return Reading(table, notes)
