"""Decides whether a density is compiled, and says why if it is not."""

import math
import warnings
from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor

from bdl import _numba
from bdl._hidden_state import HiddenState
from bdl._inference import native
from bdl._inference.batched import BatchedDensity, Evaluation, matches
from bdl._inference.tracing import Trace, Untraceable, trace

Compiled = TypeVar("Compiled")
DIFFERED = "the compiled density differed from torch's"
_TOO_SHORT = "the run is too short to repay compiling"
_FEWEST_CALLS = 200  # that could repay compiling any density
_LOOP_OVER_RECORDED = 3  # the time of an operation for one point, over that for a recorded batch


class Declined(Exception):
    """The density stays on a slower route. The message says why."""


def agree(got: Tensor, wanted: Tensor) -> bool:
    """Whether two computations of a log density differ by no more than rounding could explain."""
    got, wanted = (
        values.nan_to_num(-torch.inf, -torch.inf, -torch.inf) for values in (got, wanted)
    )
    return torch.allclose(got, wanted, rtol=torch.finfo(got.dtype).eps ** 0.5, atol=0.05)


def _traced(density: BatchedDensity, make: Callable[[], Trace]) -> Trace:
    before = HiddenState(density.log_prob)
    with warnings.catch_warnings(action="ignore"):  # the first evaluations have shown them
        traced = make()
    # In the loop they have happened at every point so far, and the user may count on that.
    if density.route == "loop" and before.objects_changed():
        raise Untraceable("it has side effects")
    return traced


def _objection(density: BatchedDensity, traced: Trace, chains: int, calls: int) -> str | None:
    times = native.estimate(traced, chains)
    if times.compiled == math.inf:
        return "its intermediate results would take too much memory"
    slower = _LOOP_OVER_RECORDED * chains if density.route == "loop" else 1
    if (saved := slower * times.recorded - times.compiled) <= 0:
        return "its arrays are so large that torch is as fast"
    return _TOO_SHORT if calls * saved < times.compiling else None


def compiled(
    density: BatchedDensity,
    points: Tensor,
    make_trace: Callable[[], Trace],
    build: Callable[[Trace], Compiled],
    *,
    calls: int | None,
) -> Compiled:
    """`build` of a trace that holds `density.of_one`, or `Declined`.

    The density will be called `calls` times on as many `points`; `None` asks to compile it anyway.
    """
    if density.random:
        raise Declined("log_prob is random")
    if not points.is_cpu:
        raise Declined("only densities on the CPU are compiled")
    if not _numba.is_enabled():
        raise Declined("NUMBA_DISABLE_JIT is set")
    if calls is not None and calls < _FEWEST_CALLS:
        raise Declined(_TOO_SHORT)
    try:
        traced = _traced(density, make_trace)
        if calls is None or not (reason := _objection(density, traced, len(points), calls)):
            return build(traced)
    except Declined:
        raise
    except Untraceable as error:
        raise Declined(f"log_prob cannot be traced, since {error}") from error
    except native.Unsupported as error:
        raise Declined(f"bdl cannot compile {error}") from error
    except Exception as error:  # only speed is lost, so the run goes on
        raise Declined(f"compiling failed with {error!r}") from error
    raise Declined(reason)


def compile_density(density: BatchedDensity, points: Tensor, *rows: Tensor, calls: int) -> None:
    """Put the density on the compiled route if that pays."""

    def make_trace() -> Trace:
        return trace(density.of_one, points[:1], *(part[:1] for part in rows))

    def build(traced: Trace) -> Callable[..., Evaluation | None]:
        code = native.RowByRow(traced)
        # Only the second are far from the traced point, but they may have no density.
        for others in ((points, *rows), (0.7 * points, *rows)):
            if (results := code(*others)) and not matches(results, density.in_torch(*others)):
                raise Declined(DIFFERED)
        return code

    try:
        density.code = compiled(density, points, make_trace, build, calls=calls)
    except Declined as reason:
        density.not_compiled = str(reason)
