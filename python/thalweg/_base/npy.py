"""Reads NumPy's formats from files that may be damaged, and never unpickles."""

from __future__ import annotations

import math
import tokenize
import zipfile
from typing import IO, Any

import numpy as np

from thalweg import _backend

NPY_MAGIC = b"\x93NUMPY"
NPZ_MAGIC = b"PK\x03\x04"


def read_npy(stream: IO[bytes], size: int | None = None) -> np.ndarray[Any, Any]:
    """Read one array, after checking its header against the stream's size and the memory."""
    try:
        if np.lib.format.read_magic(stream) == (1, 0):
            shape, _, dtype = np.lib.format.read_array_header_1_0(stream)
        else:
            shape, _, dtype = np.lib.format.read_array_header_2_0(stream)
    except (SyntaxError, tokenize.TokenError) as error:
        raise ValueError("the header of an array is damaged") from error
    if dtype.hasobject:
        raise ValueError("it holds pickled objects; save a plain array of numbers")
    declared = math.prod(shape) * dtype.itemsize
    if size is not None and declared > size:
        raise ValueError(f"its header declares the shape {shape}, which {size} bytes cannot hold")
    _backend.core.require_memory(declared, f"an array of shape {shape}", "check the file's header")
    stream.seek(0)
    return np.lib.format.read_array(stream, allow_pickle=False)


def read_npz(stream: IO[bytes]) -> dict[str, np.ndarray[Any, Any]]:
    """Read every array of an archive, and check its checksum."""
    arrays = {}
    try:
        with zipfile.ZipFile(stream) as archive:
            for entry in archive.infolist():
                with archive.open(entry) as member:
                    arrays[entry.filename.removesuffix(".npy")] = read_npy(member, entry.file_size)
                    if member.read(1):  # the checksum is tested only at the end
                        raise ValueError(f"its entry {entry.filename!r} is damaged")
    except (zipfile.BadZipFile, NotImplementedError, RuntimeError) as error:
        raise ValueError(f"it is not a whole .npz file ({error})") from error
    return arrays
