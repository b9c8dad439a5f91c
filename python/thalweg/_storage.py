"""Saves a result as a versioned .npz, and loads it without unpickling. See docs/saving.md."""

from __future__ import annotations

import json
import os
import zipfile
import zlib
from typing import Any

import numpy as np

from thalweg import _methods, _steps
from thalweg._arguments import Array
from thalweg._atomic import replacing
from thalweg._npy import read_npz
from thalweg._result import History, Result, Status
from thalweg._resume import Checkpoint

_FORMAT = "thalweg result"
_VERSION = 1

# The NumPy kind of each field. Of those after `step`, minimize gives only error_estimate.
_REQUIRED = {"message": "U", "fun": "f", "nit": "i", "nfev": "i", "njev": "i"}
_REQUIRED |= {"method": "U", "step": "U"}
_PER_COLUMN = ("residual_norm", "condition_estimate", "error_estimate")
_NAMES = ("precondition", "precision")
_COURSE = ("fun", "grad_norm", "step")


def save(result: Result, path: str | os.PathLike[str]) -> None:
    entries: dict[str, Any] = {"format": _FORMAT, "version": _VERSION, "status": result.status.name}
    for name in ("x", "jac", *_REQUIRED, *_PER_COLUMN, *_NAMES):
        entries[name] = getattr(result, name)
    if result.history is not None:
        entries |= {f"history.{name}": array for name, array in vars(result.history).items()}
    if (checkpoint := result._checkpoint) is not None:
        entries["settings"] = json.dumps({"method": checkpoint.method, "step": checkpoint.step})
        entries["bounds"] = checkpoint.bounds
        entries |= {f"state.{name}": value for name, value in checkpoint.state.items()}
    # Listing the entries shows up a file that has lost one.
    entries = {name: value for name, value in entries.items() if value is not None}
    entries["contents"] = json.dumps(sorted(entries))
    with replacing(path) as stream, zipfile.ZipFile(stream, "w") as archive:
        for name, value in entries.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(value), allow_pickle=False)


class _Entries:
    """The arrays of a file, each checked as it is taken."""

    def __init__(self, arrays: dict[str, np.ndarray[Any, Any]]) -> None:
        self.arrays = arrays

    def array(self, name: str, kinds: str, shape: tuple[int, ...] | None = None) -> Array:
        if name not in self.arrays:
            raise ValueError(f"it has no entry {name!r}")
        array = self.arrays[name]
        if array.dtype.kind not in kinds or shape not in (None, array.shape):
            raise ValueError(f"its entry {name!r} has the wrong type or shape, {array.shape}")
        return np.asarray(array, array.dtype.newbyteorder("="))

    def scalar(self, name: str, kind: str) -> Any:
        value = self.array(name, kind, ()).item()
        if kind == "i" and value < 0:
            raise ValueError(f"its entry {name!r} is negative")
        return value


def _read_history(entries: _Entries, x: Array, nit: int) -> History:
    steps = entries.array("history.step", "f").size
    if steps > nit:
        raise ValueError(f"its history has {steps} steps, but the run had {nit}")
    points = None
    if "history.x" in entries.arrays:
        points = entries.array("history.x", "fc", (steps + 1, *x.shape))
    course = (
        entries.array(f"history.{name}", "f", (steps + (name != "step"),)) for name in _COURSE
    )
    return History(points, *course)


def _read_checkpoint(entries: _Entries, x: Array, nit: int) -> Checkpoint:
    state: dict[str, float | Array] = {}
    for name in entries.arrays:
        if name.startswith("state."):
            value = entries.array(name, "f")
            state[name.removeprefix("state.")] = value.ravel() if value.ndim else float(value)
    for name in ("x", "g", "last_p", "reach"):
        entries.array(f"state.{name}", "f", (x.size,))
    if entries.scalar("state.nit", "f") != nit:
        raise ValueError("its state is not from the same iteration as the rest")
    bounds = None
    if "bounds" in entries.arrays:
        low, high = np.ascontiguousarray(entries.array("bounds", "f", (2, x.size)), np.float64)
        bounds = low, high
    settings = json.loads(entries.scalar("settings", "U"))
    method, step = _methods.restore(*settings["method"]), _steps.restore(*settings["step"])
    return Checkpoint(state, method, step, bounds)


def _read_result(entries: _Entries) -> Result:
    if "format" not in entries.arrays or entries.scalar("format", "U") != _FORMAT:
        raise ValueError("it was not written by Result.save")
    if not 1 <= (version := entries.scalar("version", "i")) <= _VERSION:
        raise ValueError(
            f"it has format version {version}, and this Thalweg reads up to {_VERSION}; "
            "upgrade Thalweg to read a newer file"
        )
    for name in json.loads(entries.scalar("contents", "U")):
        entries.array(name, "fciU")
    status = entries.scalar("status", "U")
    if status not in Status.__members__:
        raise ValueError(f"its status {status!r} is unknown")
    x = entries.array("x", "fc")
    if not np.isfinite(x).all():
        raise ValueError("its x is not finite")
    fields = {name: entries.scalar(name, kind) for name, kind in _REQUIRED.items()}
    if "residual_norm" in entries.arrays:
        fields |= {name: entries.scalar(name, "U") for name in _NAMES}
        for name in _PER_COLUMN:
            figures = entries.array(name, "f", x.shape[1:])
            fields[name] = figures if figures.ndim else float(figures)
    elif "error_estimate" in entries.arrays:
        fields["error_estimate"] = entries.scalar("error_estimate", "f")
    result = Result(Status[status], x=x, jac=entries.array("jac", "fc", x.shape), **fields)
    if "history.step" in entries.arrays:
        result.history = _read_history(entries, x, result.nit)
    if "settings" in entries.arrays:
        result._checkpoint = _read_checkpoint(entries, x, result.nit)
    return result


def load(path: str | os.PathLike[str]) -> Result:
    """Read a result that `Result.save` wrote.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    Result
        Pass it to `minimize` as ``x0`` to resume the run.

    Raises
    ------
    ValueError
        If the file is damaged, inconsistent, or from a newer Thalweg.

    Examples
    --------
    >>> tw.minimize(tw.Quadratic([[2]], [-6]), [0]).save("run.npz")
    >>> tw.load("run.npz").x
    array([3.])
    """
    with open(os.fspath(path), "rb") as stream:
        try:
            return _read_result(_Entries(read_npz(stream)))
        except (
            ValueError,
            TypeError,
            LookupError,
            OSError,
            EOFError,
            MemoryError,
            RuntimeError,
            zlib.error,
        ) as error:
            raise ValueError(f"cannot load {os.fspath(path)}: {error}") from error
