"""The front doors for positive definite systems."""

from thalweg._pickles import forward_to

__getattr__ = forward_to("_solve.front")
