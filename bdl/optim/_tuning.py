"""When `lr="auto"` tunes, and what it keeps of each tensor.

All groups with `lr="auto"` share one tuning, which covers the steps after `tuning_start` up to
`tuning_end`. Each of them holds both numbers, and each tensor's state holds its `Memory`.
"""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from bdl.optim import _layout, _options
from bdl.optim._options import Group, Settings
from bdl.optim._step_control import Clock, Memory

States = Mapping[Tensor, dict[str, Any]]

_DEFAULT_STEPS = 1000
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
    if "tuning_end" in first:
        _plan(tuned, first["tuning_start"], clock(first, 0).length)
    else:
        _plan(tuned, first["num_steps"], _DEFAULT_STEPS)


def fit_into(groups: list[Group], burn_in: int) -> None:
    """Let a first tuning that is not over yet end with the burn-in."""
    tuned = _tuned(groups)
    leaves_enough = burn_in - groups[0]["num_steps"] >= _options.FEWEST_TUNE_STEPS
    if tuned and _is_tuning(tuned[0]) and tuned[0]["tuning_start"] == 0 and leaves_enough:
        _plan(tuned, 0, burn_in)


def restart(tuned: list[Group], step: int) -> None:
    _plan(tuned, step - 1, clock(tuned[0], step).length)


def clock(group: Group, step: int) -> Clock:
    return Clock(step - group["tuning_start"], group["tuning_end"] - group["tuning_start"])


def is_descending(group: Group) -> bool:
    """Whether the coming step is one of those that are meant to run hot."""
    return _is_tuning(group) and clock(group, group["num_steps"] + 1).descent > 0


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
    position = clock(group, group["num_steps"] + 1)
    momentum = position.momentum(now.momentum) if "momentum" in group else 0.0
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
        "tuned_tau": -1.0,  # temperature / num_data when it was tuned; negative until then
    }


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
