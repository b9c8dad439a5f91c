"""Picks the compiled module that suits this processor."""

from __future__ import annotations

import importlib
import importlib.util
import os
from typing import TYPE_CHECKING, Any, cast

from thalweg import _cpu

if TYPE_CHECKING:
    from thalweg._core import Core

# The x86-64 level that each instruction set needs, best first.
_LEVELS = {"x86-64-v4": 4, "x86-64-v3": 3, "baseline": 0}


def _module_name(isa: str) -> str:
    return "thalweg._core_" + isa.replace("-", "_")


def usable_isas() -> list[str]:
    """The instruction sets that were built and that this processor runs, best first."""
    return [
        isa
        for isa, level in _LEVELS.items()
        if level <= _cpu.X86_64_LEVEL and importlib.util.find_spec(_module_name(isa))
    ]


def load(isa: str) -> Core:
    return cast("Core", importlib.import_module(_module_name(isa)))


def _choose() -> Core:
    usable = usable_isas()
    if not usable:
        raise ImportError("thalweg was built for another processor; install it again from source")
    wanted = os.environ.get("THALWEG_ISA", "").lower().replace("_", "-") or usable[0]
    if wanted not in usable:
        raise ImportError(
            f"THALWEG_ISA={wanted} was not built or does not run on this processor; "
            f"unset it, or use one of: {', '.join(usable)}"
        )
    return load(wanted)


core = _choose()


def build_info() -> dict[str, Any]:
    """Describe the compiled code in use.

    Returns
    -------
    dict
        ``version``; ``isa``, the instruction set in use, and ``available_isas``, those that
        ``THALWEG_ISA`` may name; ``threads``, the default thread count; ``simd``, ``compiler``
        and ``eigen``.

    Examples
    --------
    >>> info = tw.build_info()
    >>> info["isa"] in info["available_isas"]
    True
    """
    return {
        "version": core.VERSION,
        "isa": next(isa for isa in _LEVELS if _module_name(isa) == core.__name__),
        "available_isas": usable_isas(),
        "threads": core.default_threads(),
        "simd": core.SIMD,
        "compiler": core.COMPILER,
        "eigen": core.EIGEN,
    }


def _installed(*parts: str) -> str:
    # Beside the compiled code, which an editable install keeps apart from the Python.
    return os.path.join(os.path.dirname(_cpu.__file__), *parts)


def get_include() -> str:
    """The folder to give a C++ compiler for ``#include <thalweg/thalweg.hpp>``.

    Examples
    --------
    >>> tw.get_include().endswith("include")
    True
    """
    return _installed("include")


def get_cmake_dir() -> str:
    """The folder to give CMake as ``thalweg_DIR`` for ``find_package(thalweg)``.

    Examples
    --------
    >>> tw.get_cmake_dir().endswith("thalweg")
    True
    """
    return _installed("share", "cmake", "thalweg")
