"""Imports of the packages that Thalweg can do without."""

import importlib
from types import ModuleType


def require(module: str, purpose: str, extra: str = "all") -> ModuleType:
    """Import a module, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"{purpose} needs {package}, which is missing; "
            f'run pip install ".[{extra}]" in the Thalweg source folder'
        ) from error
