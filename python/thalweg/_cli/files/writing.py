"""Writes x in the format that the name of its file asks for."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import os
from collections.abc import Callable
from typing import Any

import numpy as np

from thalweg._base.atomic import replacing
from thalweg._base.optional import require

_PACKERS: dict[str, Callable[[bytes], bytes]] = {
    ".gz": gzip.compress,
    ".bz2": bz2.compress,
    ".xz": lzma.compress,
}
_SEPARATORS = {".csv": ",", ".tsv": "\t"}


def require_writable(path: str) -> None:
    """Fail before the work is done, not after."""
    folder = os.path.dirname(path) or "."
    if os.path.isdir(path) or not os.path.isdir(folder):
        raise ValueError(f"cannot write {path}: name a file in a folder that exists")


def _content(ending: str, x: np.ndarray[Any, Any]) -> bytes:
    content, columns = io.BytesIO(), x.reshape(len(x), -1)
    if ending == ".npy":
        np.save(content, x)
    elif ending == ".npz":
        np.savez(content, x=x)
    elif ending == ".mtx":
        writer = require("scipy.io", "writing Matrix Market").mmwrite
        writer(content, columns, precision=17, symmetry="general")
    elif ending == ".mat":
        require("scipy.io", "writing a .mat file").savemat(content, {"x": columns})
    else:
        # repr keeps every digit, and its decimal point shows that a column is no index.
        separator = _SEPARATORS.get(ending, " ")
        for row in columns.tolist():
            content.write(f"{separator.join(map(repr, row))}\n".encode())
    return content.getvalue()


def write(path: str, x: np.ndarray[Any, Any]) -> None:
    stem, ending = os.path.splitext(path.lower())
    pack = _PACKERS.get(ending)
    content = _content(os.path.splitext(stem)[1] if pack else ending, x)
    with replacing(path) as stream:
        stream.write(pack(content) if pack else content)
