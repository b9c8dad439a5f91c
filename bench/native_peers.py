"""Builds native_peers.cpp for this very processor, and calls it."""

import ctypes
import functools
import os
import subprocess
import sysconfig
import tempfile
from pathlib import Path

import numpy as np


def _address(array):
    return ctypes.c_void_p(array.ctypes.data)


@functools.cache
def _library():
    eigen = Path(sysconfig.get_path("purelib"), "cmeel.prefix", "include", "eigen3")
    source = Path(__file__).with_suffix(".cpp")
    flags = ["-O3", "-DNDEBUG", "-std=c++17", "-march=native", "-fopenmp", "-shared", "-fPIC"]
    with tempfile.TemporaryDirectory() as folder:
        built = Path(folder, "peers.so")
        compiler = os.environ.get("CXX", "c++")
        subprocess.run([compiler, *flags, "-isystem", eigen, source, "-o", built], check=True)
        return ctypes.CDLL(str(built))


def eigen_cg(A, b, rtol, one_triangle):
    function = _library().eigen_cg

    def solve():
        x = np.empty_like(b)
        arrays = map(_address, (A, b, x))
        function(ctypes.c_long(len(b)), *arrays, ctypes.c_double(rtol), one_triangle)
        return x

    return solve


def reader(A, passes, threads):
    """Reads as many bytes as one triangle of A has, `passes` times, and does nothing else."""
    function = _library().read_all
    return lambda: function(_address(A), ctypes.c_long(A.size // 2), ctypes.c_long(passes), threads)
