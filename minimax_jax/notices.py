"""Warnings that point at the user's own line, however deep in the package they arise."""

import inspect
import itertools
import traceback
import warnings

_LIBRARIES = "minimax_jax", "jax"


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    frames = (frame for frame, _ in traceback.walk_stack(inspect.currentframe()))
    packages = (frame.f_globals.get("__name__", "").partition(".")[0] for frame in frames)
    depth = len(list(itertools.takewhile(_LIBRARIES.__contains__, packages)))
    warnings.warn(message, category, stacklevel=depth + 1)
