"""Counts the exceptions of a user's density, which a method takes for zero density."""

import contextlib
import re
import traceback
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch

from bdl._errors import ConvergenceError

UNDEFINED = ValueError, OverflowError, torch.linalg.LinAlgError, ConvergenceError
_NUMERICAL = OverflowError, torch.linalg.LinAlgError, np.linalg.LinAlgError, ConvergenceError
_LIBRARIES = {"bdl", "torch", "pyro", "numpy", "scipy", "contextlib"}
_LONGEST_QUOTE = 400

_ADVICE = {
    "bug": "If that is a bug, the posterior is cut off: mend it. If the density is meant to be "
    "zero there, return -inf or give the variable a constraint",
    "support": "That is a distribution's own check: give the variable a constraint that keeps it "
    "where the distribution is defined",
    "numerical": "The arithmetic failed there, which may cut the posterior off: use float64, and "
    "add a little to the diagonal of a matrix that is factorised",
}


def kind_of(error: BaseException) -> str:
    """`"support"` for a distribution's check, `"numerical"` for failed arithmetic, or `"bug"`."""
    if isinstance(error, _NUMERICAL):
        return "numerical"
    # The words with which torch and Pyro refuse a parameter or a value.
    is_check = str(error).startswith(("Expected parameter ", "Expected value argument "))
    return "support" if is_check else "bug"


def quoted(error: BaseException) -> str:
    """The exception's type and words, and the last line of the user's code that it came through."""
    words = " ".join(re.split(", but found|Trace Shapes:", str(error))[0].split())
    if len(words) > _LONGEST_QUOTE:
        words = f"{words[:_LONGEST_QUOTE]}..."
    place = ""
    for frame, line in traceback.walk_tb(error.__traceback__):
        if str(frame.f_globals.get("__name__")).partition(".")[0] not in _LIBRARIES:
            code = frame.f_code
            place = f" (in {code.co_name}, {Path(code.co_filename).name} line {line})"
    return f"{type(error).__name__}: {words}{place}"


class Failures:
    """A tally of exceptions by `kind_of`. Several densities of one method may share it."""

    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()
        self._first: dict[str, str] = {}
        self.caught: tuple[type[Exception], ...] = UNDEFINED

    def catch_all(self) -> None:
        """From now on, count exceptions of every type: a finished fit must outlive its check."""
        self.caught = (Exception,)

    def add(self, error: BaseException) -> None:
        kind = kind_of(error)
        self.counts[kind] += 1
        if kind not in self._first:
            self._first[kind] = quoted(error)

    @contextlib.contextmanager
    def counting(self) -> Iterator[None]:
        """Like `contextlib.suppress(*caught)`, but what is suppressed is counted."""
        try:
            yield
        except self.caught as error:
            self.add(error)

    def sentences(self, *, only_bugs: bool = False) -> list[str]:
        """For each kind that was met, its count, the first of them, and what to do.

        A search strays to absurd points, where checks and factorisations fail in a sound model.
        Pass `only_bugs` if they are known to have failed only far from the posterior.
        """
        return [
            f"log_prob raised an exception at {count} {'point' if count == 1 else 'points'}, where "
            f"the density was taken to be zero. The first was {self._first[kind]}. {advice}"
            for kind, advice in _ADVICE.items()
            if (count := self.counts[kind]) and (kind == "bug" or not only_bugs)
        ]
