"""Decides whether a density is compiled, and says why if it is not."""

import warnings
from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor

from bdl import _numba
from bdl._inference import native
from bdl._inference.tracing import Trace

Compiled = TypeVar("Compiled")
_SLOWER_ROUTES = {
    "loop": "log_prob cannot be batched: look for an `if` on a tensor, `.item()`, NumPy or noise",
    "vectorised": "the operations of log_prob cannot be recorded",
}


class Declined(Exception):
    """The density stays on a slower route. The message says why."""


def check_option(value: object) -> bool | None:
    if value is not None and not isinstance(value, bool):
        raise ValueError(f"compile must be True, False or None (to let bdl choose), got {value!r}")
    return value


def agree(got: Tensor, wanted: Tensor) -> bool:
    """Whether two computations of a log density differ by no more than rounding could explain."""
    tolerance = torch.finfo(got.dtype).eps ** 0.5
    return torch.allclose(got, wanted, rtol=tolerance, atol=100 * tolerance, equal_nan=True)


def compiled(
    route: str,
    points: Tensor,
    trace: Callable[[], Trace],
    build: Callable[[Trace], Compiled],
    *,
    calls: int | None,
) -> Compiled:
    """`build` of the trace for one point, or `Declined`.

    The function will be called `calls` times on as many `points`; `None` asks to compile it anyway.
    """
    if route in _SLOWER_ROUTES:
        raise Declined(_SLOWER_ROUTES[route])
    if not points.is_cpu:
        raise Declined("only densities on the CPU are compiled")
    if not _numba.is_enabled():
        raise Declined("NUMBA_DISABLE_JIT is set")
    try:
        with warnings.catch_warnings(action="ignore"):  # the first evaluations have shown them
            traced = trace()
        if calls is not None and (why := native.estimate(traced, len(points)).objection(calls)):
            raise Declined(why)
        return build(traced)
    except Declined:
        raise
    except native.Unsupported as error:
        raise Declined(f"bdl cannot compile {error}") from error
    except Exception as error:  # only speed is lost, so the run goes on
        raise Declined(f"compiling failed with {error!r}") from error
