"""Nonlinear least squares: `least_squares`, `fit` and `fit_many`."""
