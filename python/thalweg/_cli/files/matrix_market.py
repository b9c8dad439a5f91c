"""Reads Matrix Market text through SciPy, after refusing what SciPy would misread in silence."""

from __future__ import annotations

import inspect
import io
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from thalweg import _backend
from thalweg._base.optional import require

BANNER = re.compile(
    rb"\s*(%%matrixmarket|%matrixmarket[ \t]+matrix[ \t]+(array|coordinate))", re.IGNORECASE
)

_HEADER = re.compile(rb"\s*(%[^\n]*)\n(?:[ \t]*(?:%[^\n]*)?\n)*([^\n]*)\n?")
_NUMBER = re.compile(rb"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?")
_NUMBERS_IN_A_VALUE = dict.fromkeys(("real", "double", "integer", "unsigned-integer"), 1)
_NUMBERS_IN_A_VALUE |= {"complex": 2, "pattern": 0}
_SYMMETRIES = ("general", "symmetric", "skew-symmetric", "hermitian")
# One spelling for each character: exponents from Fortran have a D.
_PLAIN = bytes.maketrans(b"DdE\t", b"eee ")
# Every digit becomes 0, which leaves few enough patterns of number to check each one.
_PATTERN = bytes.maketrans(b"123456789", b"000000000")


@dataclass(frozen=True)
class Header:
    layout: str
    field: str
    symmetry: str
    rows: int
    columns: int
    entries: int
    length: int

    @property
    def numbers_in_a_line(self) -> int:
        return _NUMBERS_IN_A_VALUE[self.field] + (2 if self.layout == "coordinate" else 0)


def read_header(text: bytes) -> Header:
    """Parse the banner and the size line, and refuse a size that cannot fit in memory."""
    found = _HEADER.match(text)
    words = found[1].decode("latin-1").lower().split() if found else []
    if not found or len(words) != 5 or words[1] != "matrix":
        raise ValueError(
            "its first line must be: %%MatrixMarket matrix <layout> <field> <symmetry>"
        )
    layout, field, symmetry = words[2:]
    known = {layout: ("coordinate", "array"), field: _NUMBERS_IN_A_VALUE, symmetry: _SYMMETRIES}
    for word, choices in known.items():
        if word not in choices:
            raise ValueError(f"its first line has {word!r} in place of one of {', '.join(choices)}")
    sizes = found[2].split()
    expected = ["rows", "columns", "entries"][: 3 if layout == "coordinate" else 2]
    if len(sizes) != len(expected) or not all(size.isdigit() and len(size) < 99 for size in sizes):
        shown = found[2][:40].decode("latin-1").strip()
        raise ValueError(f"its size line must give the {', '.join(expected)}, but is {shown!r}")
    rows, columns, *listed = map(int, sizes)
    if rows == 0 or columns == 0 or (symmetry != "general" and rows != columns):
        raise ValueError(f"its header declares a {symmetry} matrix of {rows} x {columns}")
    triangle = rows * (rows + (-1 if symmetry == "skew-symmetric" else 1)) // 2
    entries = listed[0] if listed else rows * columns if symmetry == "general" else triangle
    # A sparse entry has a value and two indices, is mirrored, and is converted once.
    size = 64 * (entries + rows + columns) if listed else 8 * rows * columns
    what = f"the declared size of {rows} x {columns} with {entries} entries"
    _backend.core.require_memory(float(size), what, "check the file's header")
    return Header(layout, field, symmetry, rows, columns, entries, found.end())


def _is_entry(line: bytes, header: Header) -> bool:
    numbers = line.split()
    indices = numbers[:2] if header.layout == "coordinate" else []
    return (
        len(numbers) in (0, header.numbers_in_a_line)
        and all(_NUMBER.fullmatch(number) for number in numbers)
        and all(index.lstrip(b"+").isdigit() for index in indices)
    )


def _checked_body(text: bytes, header: Header) -> bytes:
    """The entries in SciPy's spelling. It would read 1,5 as 1, and skip a number too many."""
    body = text[header.length :].translate(_PLAIN)
    if b"%" in body:
        body = re.sub(rb"(?<![\d.])%[^\n]*", b"", body)  # 12.5% is no comment
    patterns = body.translate(_PATTERN)
    flawed = {line for line in set(io.BytesIO(patterns)) if not _is_entry(line, header)}
    if flawed:
        number = next(k for k, line in enumerate(io.BytesIO(patterns)) if line in flawed)
        number += text.count(b"\n", 0, header.length)
        shown = text.split(b"\n", number + 1)[number][:60].decode("utf-8", "replace").strip()
        raise ValueError(
            f"line {number + 1} is {shown!r}, but each entry needs {header.numbers_in_a_line} "
            "finite numbers, with spaces between them and a point for decimals"
        )
    return body.replace(b"+", b"") + b"\n"


def _refuse_both_triangles(matrix: Any, header: Header) -> None:
    rows, columns = matrix.row[: header.entries], matrix.col[: header.entries]
    below, above = rows > columns, rows < columns
    if not (below.any() and above.any()):
        return
    places = np.maximum(rows, columns).astype(np.int64) * header.rows + np.minimum(rows, columns)
    if np.intersect1d(places[below], places[above]).size:
        raise ValueError(
            f"it is declared {header.symmetry} but lists entries together with their mirror "
            "images, which would count twice; declare it general, or keep one triangle"
        )


def _parse(text: bytes) -> Any:
    mmread = require("scipy.io", "reading Matrix Market").mmread
    # New versions of SciPy warn without this argument, and old ones lack it.
    options = {"spmatrix": False} if "spmatrix" in inspect.signature(mmread).parameters else {}
    return mmread(io.BytesIO(text), **options)


def read(text: bytes) -> Any:
    """An array, or a sparse matrix for the coordinate layout."""
    header = read_header(text)
    body = _checked_body(text, header)
    listed = sum(not line.isspace() for line in io.BytesIO(body))
    if listed != header.entries:
        raise ValueError(f"its header declares {header.entries} entries, but it has {listed}")
    field = header.field if header.field in ("complex", "pattern") else "real"
    sizes = [header.rows, header.columns] + [header.entries] * (header.layout == "coordinate")
    banner = f"%%MatrixMarket matrix {header.layout} {field} {header.symmetry}\n"
    clean = (banner + " ".join(map(str, sizes)) + "\n").encode() + body
    try:
        matrix = _parse(clean)
    except (ValueError, OverflowError) as error:
        skipped = text.count(b"\n", 0, header.length) - 2
        cause = re.sub(r"(?<=Line )\d+", lambda line: str(int(line[0]) + skipped), str(error))
        raise ValueError(cause) from error
    if header.layout == "coordinate" and header.symmetry != "general":
        _refuse_both_triangles(matrix, header)
    return matrix
