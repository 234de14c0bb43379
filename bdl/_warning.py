"""Warnings that are found at many depths below the user's call."""

import inspect
import itertools
import traceback
import warnings


def warn(message: str | Warning) -> None:
    """It points at the nearest line outside bdl."""
    packages = (
        str(frame.f_globals.get("__name__")).partition(".")[0]
        for frame, _ in traceback.walk_stack(inspect.currentframe())
    )
    depth = len(list(itertools.takewhile(lambda name: name in ("bdl", "contextlib"), packages)))
    warnings.warn(message, stacklevel=depth + 1)
