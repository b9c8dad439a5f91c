"""Thalweg behind SciPy's signatures. docs/scipy.md lists the deliberate differences."""

from thalweg.compat._cg import cg
from thalweg.compat._minimize import method, minimize

__all__ = ["cg", "method", "minimize"]
