"""The spectrum of a problem, and the check of a gradient."""

from thalweg._pickles import forward_to

__getattr__ = forward_to("_analysis.report")
