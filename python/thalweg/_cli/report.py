"""Prints a command's findings, for people or as JSON."""

from __future__ import annotations

import json
import math
from typing import Any

import numpy as np


def _plain(value: Any) -> Any:
    """JSON has no arrays of NumPy's, and no NaN."""
    if isinstance(value, np.ndarray):
        return [_plain(entry) for entry in value.tolist()]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_json(findings: dict[str, Any]) -> None:
    print(json.dumps({name: _plain(value) for name, value in findings.items()}, indent=2))


def print_rows(rows: dict[str, str]) -> None:
    width = max(map(len, rows))
    for label, text in rows.items():
        print(f"{label:<{width}}  {text}")
