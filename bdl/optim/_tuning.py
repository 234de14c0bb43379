"""When `lr="auto"` tunes and when it watches, and where it keeps what it has learned.

All groups with `lr="auto"` share one tuning, which covers the steps after `tuning_start` up to
`tuning_end`. Each of them holds both numbers, and each tensor's state holds its `Memory`.
"""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bdl.optim import _layout, _options, _step_control
from bdl.optim._batch import Move
from bdl.optim._options import Group, Settings
from bdl.optim._step_control import Clock, Facts, Memory, Sums

States = Mapping[Tensor, dict[str, Any]]

_DEFAULT_STEPS = 1000
_LOOK_EVERY = 11  # steps, after the tuning; a prime, so that the looks fall on different batches
_LARGEST_CUT = 4.0  # of a step after the tuning, beyond which the chain had not settled
_SHOCK = 1000.0  # times the tolerated heat, in one step


def _tuned(groups: list[Group]) -> list[Group]:
    return [group for group in groups if _options.is_auto(group)]


def end(groups: list[Group]) -> int:
    """The last step of the tuning, or 0 if there is none."""
    return max(group.get("tuning_end", 0) for group in groups)


def _plan(groups: list[Group], start: int, length: int) -> None:
    length = max(group.get("tune_steps", 0) for group in groups) or length
    # A step that suits a metric cannot be fixed before the metric is.
    last = max(start + length, *map(_options.metric_steps, groups))
    for group in groups:
        group.update(tuning_start=start, tuning_end=last)


def enrol(groups: list[Group]) -> None:
    """Let the group that was added last take part in the tuning."""
    first = (tuned := _tuned(groups))[0]
    start = first.setdefault("tuning_start", first["num_steps"])
    _plan(tuned, start, first.get("tuning_end", start + _DEFAULT_STEPS) - start)


def fit_into(groups: list[Group], burn_in: int) -> None:
    if tuned := _tuned(groups):
        now, start = tuned[0]["num_steps"], tuned[0]["tuning_start"]
        if now < end(tuned) and burn_in - now >= _options.FEWEST_TUNE_STEPS:
            _plan(tuned, start, burn_in - start)


def _clock(group: Group, step: int) -> Clock:
    return Clock(step - group["tuning_start"], group["tuning_end"] - group["tuning_start"])


def is_descending(groups: list[Group]) -> bool:
    """Whether the coming step is one of those that are meant to run hot."""
    return any(_clock(group, group["num_steps"] + 1).descent for group in _tuned(groups))


def _is_tuning(group: Group) -> bool:
    return group["num_steps"] < group.get("tuning_end", 0)


def _sampling_tau(group: Group) -> float:
    temperature = group["sampling_temperature" if group["exploring"] else "temperature"]
    return float(temperature) / float(group["num_data"])


def settings(group: Group) -> Settings:
    """The settings of the coming step. The tuning ignores a schedule, unless that says to rest."""
    now = _options.scheduled(group)
    if not (_is_tuning(group) and now.lr):
        return now
    clock = _clock(group, group["num_steps"] + 1)
    momentum = clock.momentum(now.momentum) if "momentum" in group else 0.0
    return Settings(1.0, momentum, _sampling_tau(group))


def step_size(group: Group, state: dict[str, Any]) -> float:
    if not _options.is_auto(group):
        return float(group["lr"])
    return settings(group).lr * Memory(*state["tuning"]).step.item() if state else 0.0


def initial_state(param: Tensor) -> dict[str, Any]:
    dtype = _layout.state_dtype(param)
    return {
        "previous_gradient": torch.zeros_like(param, dtype=dtype),
        "tuning": torch.zeros(len(Memory._fields), dtype=dtype, device=param.device),
        "tuned_tau": -1.0,  # at which it was tuned, if it was
    }


def needs_sums(groups: list[Group], step: int) -> bool:
    # A look takes two steps, since it compares their gradients.
    return step <= end(groups) or (step - end(groups)) % _LOOK_EVERY in (0, _LOOK_EVERY - 1)


def _moving(moves: list[Move]) -> list[tuple[Tensor, Move]]:
    """The same on every rank, which the batches are not: a rank's shard may be empty."""
    return [
        (param, move)
        for move in moves
        for param in (move.group["params"] if move.now.lr else ())
        if param.grad is not None and param.requires_grad and param.numel()
    ]


def restart_if_needed(moves: list[Move], states: States, step: int) -> None:
    """Tune again if a tensor is new, or was tuned at temperature 0 and is now sampled."""
    clock = _clock(moves[0].group, step)
    if clock.descent == 1:
        return
    for param, move in _moving(moves):
        tuned_tau = states[param]["tuned_tau"]
        if tuned_tau < 0 or (tuned_tau == 0 and move.now.tau > 0):
            _plan([move.group for move in moves], step - 1, clock.length)
            warnings.warn(
                f'lr="auto" tunes again until step {moves[0].group["tuning_end"]}, and no samples '
                "are kept until then: a parameter has got its first gradient, or its temperature "
                "is no longer 0",
                stacklevel=2,
            )
            return


def _facts(param: Tensor, move: Move, state: dict[str, Any]) -> list[float]:
    group, now = move.group, move.now
    tau = now.tau or state["tuned_tau"]
    is_exact = "momentum" in group and group.get("integrator") != "euler"
    is_biased = not is_exact or group.get("metric") is not None
    num_data = float(group["num_data"])
    return [param.numel(), now.momentum, tau or 1 / num_data, num_data, is_biased, now.lr]


def _side_by_side(columns: list[Tensor]) -> Tensor:
    return torch.stack([column.to(columns[0].device) for column in columns], 1)


def advance(
    moves: list[Move], states: States, sums: dict[Tensor, Tensor] | None, step: int
) -> dict[Tensor, Tensor]:
    """Learn from this step's sums. Return the steps to take, where they are not the stored ones."""
    clock = _clock(moves[0].group, step)
    is_tuning = clock.now <= clock.length
    is_look = (clock.now - clock.length) % _LOOK_EVERY == 0
    if sums is None or not (is_tuning or is_look) or not (moving := _moving(moves)):
        return {}
    params = [param for param, _ in moving]
    rows = [states[param]["tuning"] for param in params]
    for param, row in zip(params, rows, strict=True):
        if _layout.is_sharded(param):
            sums[param] = _layout.sum_over_shards(param, sums.get(param, row.new_zeros(3)).clone())
    if is_tuning:
        for param, move in moving:
            states[param]["tuned_tau"] = move.now.tau
    table = _side_by_side(rows)
    known = [_facts(param, move, states[param]) for param, move in moving]
    on_host = torch.tensor(known, dtype=table.dtype, device="cpu").T
    tables: list[Any] = [
        table,
        _side_by_side([sums[param] for param in params]),
        on_host.to(table.device, non_blocking=True),
    ]
    if in_numpy := table.is_cpu and type(table) is Tensor and moves[0].group["fused"]:
        tables = [part.numpy() for part in tables]
    inputs = Memory(*tables[0]), Sums(*tables[1]), Facts(*tables[2])
    with np.errstate(all="ignore"):  # a diverging chain has its own error
        memory, taken = (
            _step_control.tune(*inputs, clock) if is_tuning else _step_control.watch(*inputs)
        )
    if in_numpy:
        table, taken = torch.from_numpy(np.array(memory)), torch.from_numpy(taken)
    else:
        table = torch.stack(memory)
    for param, old, new in zip(params, rows, table.unbind(1), strict=True):
        states[param]["tuning"] = new.to(old, copy=True)
    return dict(zip(params, taken[:, None], strict=True))


def findings(groups: list[Group], states: States, name: Callable[[Tensor], str]) -> dict[str, str]:
    """What shows that the chain has outgrown its steps. This may wait for the device."""
    for group in _tuned(groups):
        for param in () if _is_tuning(group) else group["params"]:
            if not (state := states.get(param)):
                continue
            memory = Memory(*state["tuning"].tolist())
            if memory.peak > _SHOCK:
                event = f"The gradient of {name(param)} has leapt, as in a blow-up,"
            elif memory.tuned_step > _LARGEST_CUT * memory.step:
                event = f"The step of {name(param)} had to be cut to under a quarter"
            else:
                continue
            message = (
                f'{event} since lr="auto" fixed it at step {group["tuning_end"]}. The chain has '
                "met far more curvature or noise than it was tuned for, so it had not settled: "
                "raise burn_in, or tune_steps if you gave it."
            )
            return {"step_outgrown": message}
    return {}
