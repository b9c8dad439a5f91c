"""Thalweg behind SciPy's signatures. docs/scipy.md lists the deliberate differences."""

from thalweg.compat._cg import cg
from thalweg.compat._curve_fit import curve_fit
from thalweg.compat._least_squares import least_squares
from thalweg.compat._minimize import method, minimize

__all__ = ["cg", "curve_fit", "least_squares", "method", "minimize"]
