"""What the samplers that move in a target's unconstrained space share."""

from collections import ChainMap
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from bdl._inference import causes, compiling, driver
from bdl._inference._graph import record
from bdl._inference.batched import BatchedDensity
from bdl._inference.driver import Kernel, Plan
from bdl._inference.targets import check_gradient, left_support
from bdl._tensors import Tensors
from bdl._vmap import trying, validation
from bdl.draws import Draws
from bdl.target import FlatTarget

_DRAWS_AT_ONCE, _BLOCKS_WORTH_RECORDING = 256, 32
_MANY_STEPS = 64  # for a draw; more are worth a look for a cause, even if the chains mix


def start(
    flat: FlatTarget,
    chains: int,
    *rows: Tensor,
    gradient: bool,
    allow_random: bool = False,
    calls: int | None = None,
) -> tuple[BatchedDensity, Tensor]:
    """The batched density, and starting points spread around `init` so that R-hat can tell.

    Noise in the density would shrink a tuned step to nothing, so it is refused unless allowed.
    If the density will be called about `calls` times, it is compiled where that pays.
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
    points = centre + offsets * usable
    if calls is not None:
        compiling.compile_density(density, points, *rows, calls=calls)
    return density, points


def _constrain_many(flat: FlatTarget, points: Tensor) -> Tensors:
    """`flat.constrain`. A Pyro program computes its likelihood too, which a recording drops."""
    blocks = points.flatten(0, 1).split(_DRAWS_AT_ONCE)
    if len(blocks) >= _BLOCKS_WORTH_RECORDING:
        with trying(), validation(False):
            recording = record(torch.vmap(flat.constrain), blocks[0])
            parts = [dict(recording(block)) for block in blocks[:-1]]
            # Noise that vmap cannot see would have been frozen.
            for name, values in flat.constrain(blocks[1]).items():
                if not parts[1][name].isclose(values, equal_nan=True).all():
                    return flat.constrain(points)
            parts.append(flat.constrain(blocks[-1]))
            joined = {name: torch.cat([part[name] for part in parts]) for name in parts[-1]}
            return {name: values.unflatten(0, points.shape[:2]) for name, values in joined.items()}
    return flat.constrain(points)


def _miscompiled(density: BatchedDensity, points: Tensor, draws: Draws) -> str | None:
    """Compare the compiled density with torch's at each chain's last draw."""
    last = points.unflatten(0, (draws.num_chains, -1))[:, -1]
    if density.code and (results := density.code(last)):
        values = results[0]
    elif not density.code and "lp" in draws.stats:  # HMC has code of its own, and kept its values
        values = draws.stats["lp"][:, -1]
    else:
        return None
    if compiling.agree(values, density.in_torch(last)[0]):
        return None
    return (
        f"{compiling.DIFFERED} at the last draws, so they may be wrong: use float64, and make "
        "log_prob a pure function of its variables. NUMBA_DISABLE_JIT=1 turns compiling off"
    )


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
        return _constrain_many(flat, position)

    def explain(troubled: bool) -> list[str]:
        if problem := left_support(flat, kept[-1], flat.slices.values()):
            return [problem, *density.failures.sentences(only_bugs=True)]
        if facts["route"] == "compiled" and (problem := _miscompiled(density, kept[-1], draws)):
            return [problem]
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

    facts = ChainMap(info if info is not None else {}, density.info)
    draws = driver.run(
        kernel, plan, convert, labels=flat.labels, info=facts, check_first=check_first
    )
    return driver.checked(draws, causes=explain)
