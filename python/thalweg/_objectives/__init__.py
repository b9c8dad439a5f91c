"""Built-in, callable, native and automatically differentiated objectives."""

from thalweg._pickles import forward_to

__getattr__ = forward_to("_objectives.built_in")
