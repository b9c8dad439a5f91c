"""Reads NumPy's formats from files that may be damaged, and never unpickles."""

from __future__ import annotations

import math
from typing import IO, Any

import numpy as np

from thalweg import _backend

NPY_MAGIC = b"\x93NUMPY"


def read_npy(stream: IO[bytes], size: int | None = None) -> np.ndarray[Any, Any]:
    """Read one array, after checking its header against the stream's size and the memory."""
    version = np.lib.format.read_magic(stream)
    if version == (1, 0):
        shape, _, dtype = np.lib.format.read_array_header_1_0(stream)
    else:
        shape, _, dtype = np.lib.format.read_array_header_2_0(stream)
    if dtype.hasobject:
        raise ValueError("it holds pickled objects; save a plain array of numbers")
    declared = math.prod(shape) * dtype.itemsize
    if size is not None and declared > size:
        raise ValueError(f"its header declares the shape {shape}, which {size} bytes cannot hold")
    _backend.core.require_memory(declared, f"an array of shape {shape}", "check the file's header")
    stream.seek(0)
    return np.lib.format.read_array(stream, allow_pickle=False)
