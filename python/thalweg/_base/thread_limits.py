"""Lets threadpoolctl, where it is installed, limit the default number of threads."""

from __future__ import annotations

import importlib
import os
from typing import Any

from thalweg import _backend


def _set_threads(controller: Any, count: int) -> None:
    # threadpoolctl ends a limit by setting the earlier count, which must not become one itself.
    _backend.core.limit_threads(0)
    if count != _backend.core.default_threads():
        _backend.core.limit_threads(min(count, 1 << 16))


def register() -> None:
    try:
        threadpoolctl = importlib.import_module("threadpoolctl")
        base = threadpoolctl.LibController
        add = threadpoolctl.register
    except (ImportError, AttributeError):  # before version 3.2
        return
    members = {
        "user_api": "thalweg",
        "internal_api": "thalweg",
        "filename_prefixes": (os.path.basename(_backend.core.__file__).lower(),),
        "get_num_threads": lambda controller: _backend.core.default_threads(),
        "set_num_threads": _set_threads,
        "get_version": lambda controller: _backend.core.VERSION,
    }
    add(type("ThalwegController", (base,), members))
