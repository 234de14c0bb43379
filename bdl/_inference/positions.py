"""What the samplers that move in a target's unconstrained space share."""

from collections import ChainMap
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from bdl._inference import causes, driver
from bdl._inference.batched import BatchedDensity
from bdl._inference.driver import Kernel, Plan, Tensors
from bdl._inference.targets import check_gradient, constrained, left_support
from bdl.draws import Draws
from bdl.target import FlatTarget

_MANY_STEPS = 64  # for a draw; more are worth a look for a cause, even if the chains mix


def start(
    flat: FlatTarget, chains: int, *rows: Tensor, gradient: bool, allow_random: bool = False
) -> tuple[BatchedDensity, Tensor]:
    """The batched density, and starting points spread around `init` so that R-hat can tell.

    Noise in the density would shrink a tuned step to nothing, so it is refused unless allowed.
    """
    centre = flat.init
    if gradient:
        check_gradient(flat)
    offsets = torch.rand(chains, len(centre), dtype=centre.dtype, device=centre.device) * 2 - 1
    density = BatchedDensity(flat.log_prob, centre + 1e-4 * offsets, *rows, gradient=gradient)
    if not allow_random and (problem := causes.randomness(density, centre, causes.HARMFUL_NOISE)):
        raise ValueError(f"this method needs the same density at every call, but {problem}.")
    for _ in range(30):
        results = density.by_loop(centre + offsets, *rows)
        usable = torch.column_stack(results).isfinite().all(1, keepdim=True)
        if usable.all():
            break
        offsets = torch.where(usable, offsets, -offsets / 2)
    return density, centre + offsets * usable


def constrain(flat: FlatTarget) -> Callable[[Tensors], Tensors]:
    return lambda states: constrained(flat, states["position"])


def run(
    kernel: Kernel,
    plan: Plan,
    flat: FlatTarget,
    density: BatchedDensity,
    *,
    info: dict[str, Any] | None = None,
    at_wall: str = "",
    doubts: Callable[[Draws], list[str]] | None = None,
    trim: Callable[[Tensor], Tensor] | None = None,
    probe: bool = True,
) -> Draws:
    """Run a kernel whose state is "position", and check its draws. A sampler returns the result.

    - `density` is the one from `start`.
    - `info` goes to the draws, with the density's route unless it has a "route" of its own. It is
      read at the end.
    - `at_wall` says what a wall does to this method, and `doubts` gives the method's own reasons to
      distrust the draws, which are reported if `causes.explain` finds no cause.
    - `trim` may shorten the positions [chain, draw, d] of a kernel that has no stats.
    - `probe=False` is for a method that uses only gradients and cannot pass a wall.

    A boolean stat "undefined", for a proposal whose density was NaN, starts the search for a wall.
    """
    kept: list[Tensor] = []

    def check_first(states: Tensors) -> None:
        if problem := left_support(flat, states["position"].flatten(0, 1), [slice(None)]):
            raise ValueError(f"{problem}.")

    def convert(states: Tensors) -> Tensors:
        position = trim(states["position"]) if trim else states["position"]
        kept.append(position.flatten(0, 1))
        return flat.constrain(position)

    def explain(troubled: bool) -> list[str]:
        if problem := left_support(flat, kept[-1], flat.slices.values()):
            return [problem, *density.failures.sentences(only_bugs=True)]
        if not probe:
            coarse = causes.coarse_coordinate(flat, kept[-1])
            return density.failures.sentences(only_bugs=True) + ([coarse] if coarse else [])
        own, stats = doubts(draws) if doubts else [], draws.stats
        slow = "n_steps" in stats and stats["n_steps"].float().mean() > _MANY_STEPS
        found = causes.explain(
            flat,
            density,
            kept[-1],
            troubled=bool(troubled or slow or own),
            blocked="undefined" in stats and bool(stats["undefined"].any()),
            at_wall=at_wall,
        )
        return found or own

    facts = ChainMap(info if info is not None else {}, {"route": density.route})
    draws = driver.run(
        kernel, plan, convert, labels=flat.labels, info=facts, check_first=check_first
    )
    return driver.checked(draws, causes=explain)
