"""Reads and writes the command's files. What a file is comes from its content, not its name."""

from __future__ import annotations

import codecs
import gzip
import io
import os
import warnings
import zlib
from typing import IO, Any, cast

import numpy as np

from thalweg import _backend
from thalweg._base.atomic import replacing
from thalweg._base.npy import NPY_MAGIC, NPZ_MAGIC, read_npy, read_npz
from thalweg._base.optional import require
from thalweg._cli import matrix_market
from thalweg._matrices.sparse import to_rows

MATRIX_FORMS = "Matrix Market or .npy, plain or gzipped, or SciPy's .npz"

_GZIP_MAGIC = b"\x1f\x8b"
_BLOCK = 1 << 20
_ENCODINGS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def _plain_text(data: bytes) -> bytes:
    """The text in UTF-8, with no byte-order mark and with Unix line ends."""
    for mark, encoding in _ENCODINGS.items():
        if data.startswith(mark):
            data = data.decode(encoding, "replace").encode()
            break
    if b"\0" in data[:_BLOCK]:
        raise ValueError("it is not Matrix Market, .npy or plain text (UTF-16 needs its mark)")
    data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data.replace("\N{NO-BREAK SPACE}".encode(), b" ").rstrip(b"\x1a")


def _is_matrix_market(text: bytes) -> bool:
    return text[:_BLOCK].lstrip().lower().startswith(matrix_market.BANNER)


def _read_rest(head: bytes, stream: IO[bytes]) -> bytes:
    blocks = [head]
    while block := stream.read(64 * _BLOCK):
        blocks.append(block)
        copies = 4  # made while the text is checked
        size = copies * sum(map(len, blocks))
        _backend.core.require_memory(size, "reading it as text", "save it as .npy")
    return b"".join(blocks)


def _read_table(text: bytes) -> np.ndarray[Any, Any]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about an empty file, which is refused below
            table = np.loadtxt(io.BytesIO(text), comments=("#", "%"), encoding="latin-1", ndmin=1)
    except ValueError as error:
        raise ValueError(f"it must hold one plain number on each line: {error}") from error
    if table.size == 0:
        raise ValueError("it holds no numbers")
    return table


def _from_archive(arrays: dict[str, np.ndarray[Any, Any]]) -> Any:
    """What scipy.sparse.save_npz wrote, or the only array of a NumPy archive."""
    if len(arrays) == 1:
        return next(iter(arrays.values()))
    sparse = require("scipy.sparse", "reading a sparse matrix")
    try:
        form = arrays["format"].astype(str).item()
        shape = tuple(arrays["shape"].tolist())
        _backend.core.require_memory(64.0 * sum(shape), f"the shape {shape}", "check the file")
        if form == "coo":
            places = arrays["coords"] if "coords" in arrays else (arrays["row"], arrays["col"])
            structure: list[Any] = [tuple(places)]
        else:
            structure = [
                arrays[name] for name in (["offsets"] if form == "dia" else ["indices", "indptr"])
            ]
        if any(np.asarray(part).dtype.kind not in "iu" for part in structure):
            raise ValueError("its indices are not whole numbers")
        matrix = getattr(sparse, f"{form}_array")((arrays["data"], *structure), shape=shape)
    except (LookupError, AttributeError, TypeError, OverflowError, ZeroDivisionError) as error:
        raise ValueError(
            "it must hold one array, or a matrix from scipy.sparse.save_npz"
        ) from error
    return to_rows(matrix, "its matrix")


def _read_stream(stream: IO[bytes], allow_table: bool) -> Any:
    head = stream.read(_BLOCK)
    stream.seek(0)
    if head.startswith(_GZIP_MAGIC) and not isinstance(stream, gzip.GzipFile):
        return _read_stream(cast("IO[bytes]", gzip.GzipFile(fileobj=stream)), allow_table)
    if head.startswith(NPY_MAGIC):
        return read_npy(stream)
    if head.startswith(NPZ_MAGIC):
        return _from_archive(read_npz(stream))
    stream.seek(len(head))
    opening = _plain_text(head)
    if _is_matrix_market(opening):
        if not opening.rstrip().rpartition(b"\n")[2].startswith(b"%"):
            matrix_market.read_header(opening)  # refuses an impossible size before reading on
        return matrix_market.read(_plain_text(_read_rest(head, stream)))
    if not allow_table:
        raise ValueError("it is not .npy or .npz, and does not start with %%MatrixMarket")
    return _read_table(_plain_text(_read_rest(head, stream)))


def read(path: str, allow_table: bool = False) -> Any:
    """An array or a sparse matrix. With `allow_table`, plain columns of numbers will also do."""
    with open(path, "rb") as file:
        try:
            return _read_stream(file if file.seekable() else io.BytesIO(file.read()), allow_table)
        except (ValueError, MemoryError, EOFError, OSError, zlib.error) as error:
            raise ValueError(f"cannot read {path}: {error}") from error


def dense(matrix: Any, name: str) -> np.ndarray[Any, Any]:
    if isinstance(matrix, np.ndarray):
        return matrix
    size = float(matrix.dtype.itemsize) * matrix.shape[0] * matrix.shape[1]
    _backend.core.require_memory(size, f"{name} as a dense array", "check its shape")
    return np.asarray(matrix.toarray())


def require_writable(path: str) -> None:
    """Fail before the work is done, not after."""
    folder = os.path.dirname(path) or "."
    if os.path.isdir(path) or not os.path.isdir(folder):
        raise ValueError(f"cannot write {path}: name a file in a folder that exists")


def write(path: str, x: np.ndarray[Any, Any]) -> None:
    """Write .npy or .mtx as the name says, else plain columns; .gz after any of them packs it."""
    name = path.lower().removesuffix(".gz")
    content = io.BytesIO()
    if name.endswith(".npy"):
        np.save(content, x)
    elif name.endswith(".mtx"):
        writer = require("scipy.io", "writing Matrix Market").mmwrite
        writer(content, x.reshape(len(x), -1), precision=17, symmetry="general")
    else:
        np.savetxt(content, x, fmt="%.17g")
    with replacing(path) as stream:
        packed = path.lower().endswith(".gz")
        stream.write(gzip.compress(content.getvalue()) if packed else content.getvalue())
