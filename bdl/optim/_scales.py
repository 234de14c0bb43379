"""The part of a step that `lr="auto"` adds: reduce the gradients, and give each tensor a scale."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bdl.optim import _layout, _step_control, _tuning
from bdl.optim._bundle import Move
from bdl.optim._gathering import is_moving
from bdl.optim._step_control import Facts, Memory, Sums
from bdl.optim._tuning import States

_LOOK_EVERY = 11  # steps, after the tuning; a prime, so that the looks fall on different batches

Members = dict[Tensor, Move]


def set_scales(moves: list[Move], states: States, step: int) -> None:
    """Learn from this step's gradients, and fill in the `scales` of the bundles."""
    # The same on every rank, which the bundles are not: a rank's shard may be empty.
    moving = {
        param: move
        for move in moves
        for param in (move.group["params"] if move.now.lr else ())
        if is_moving(param) and param.numel()
    }
    _restart_if_needed(moves, moving, states, step)
    clock = _tuning.clock(moves[0].group, step)
    past_end = clock.now - clock.length
    taken: dict[Tensor, Tensor] = {}  # in the tuning, a step may be shorter than the stored one
    if moving and past_end <= 0:
        for param, move in moving.items():
            states[param]["tuned_tau"] = move.now.tau
        sums = _table(_reduce(moves, states), moving, states)
        steps = _revise(functools.partial(_step_control.tune, clock), moving, states, sums)
        taken = dict(zip(moving, steps[:, None], strict=True))
    elif moving and past_end % _LOOK_EVERY == 0:
        sums = _table(_reduce(moves, states), moving, states)
        _revise(_step_control.watch, moving, states, sums)
    elif (past_end + 1) % _LOOK_EVERY == 0:
        _reduce(moves, states)  # leaves the gradient that the look will compare with
    if past_end == 0 and (tuned := _ever_tuned(moves, states)):
        _revise(_step_control.fix, tuned, states)
    for bundle in (bundle for move in moves for bundle in move.bundles):
        # The step is the first entry of the stored memory.
        rows: list[Tensor] = [state["tuning"] for state in bundle.states]
        if taken:
            rows = [taken.get(param, row) for param, row in zip(bundle.params, rows, strict=True)]
        bundle.scales = _side_by_side(rows)[0].to(bundle.weights[0].device, bundle.dtype).sqrt()


def _restart_if_needed(moves: list[Move], moving: Members, states: States, step: int) -> None:
    """Tune again if a tensor is new, or was tuned at temperature 0 and is now sampled."""
    for param, move in moving.items():
        tuned_tau = states[param]["tuned_tau"]
        is_untuned = tuned_tau < 0 or (tuned_tau == 0 and move.now.tau > 0)
        if is_untuned and _tuning.clock(move.group, step).descent < 1:
            _tuning.restart([move.group for move in moves], step)
            warnings.warn(
                f'lr="auto" tunes again until step {move.group["tuning_end"]}, and no samples are '
                "kept until then: a parameter has got its first gradient, or its temperature is "
                "no longer 0",
                stacklevel=2,
            )
            return


def _ever_tuned(moves: list[Move], states: States) -> Members:
    pairs = ((param, move) for move in moves for param in move.group["params"] if param in states)
    return {param: move for param, move in pairs if states[param].get("tuned_tau", -1) >= 0}


def _reduce(moves: list[Move], states: States) -> dict[Tensor, Tensor]:
    """The sums of `Backend.reduce` over this process's part of each parameter."""
    sums: dict[Tensor, Tensor] = {}
    for move in moves:
        for bundle in move.bundles:
            bundle.previous_grads = [
                _layout.state_buffer(states[param], "previous_gradient", param, weight)
                for param, weight in zip(bundle.params, bundle.weights, strict=True)
            ]
            # With momentum, a metric scales friction as it scales noise, and the heat stays.
            metrics = [] if bundle.rule.momentum else bundle.metrics
            rows = bundle.backend.reduce(bundle, metrics)
            sums.update(zip(bundle.params, rows.unbind(), strict=True))
    return sums


def _table(sums: dict[Tensor, Tensor], members: Members, states: States) -> Tensor:
    """The members' sums side by side, each over all of its shards."""
    for param in filter(_layout.is_sharded, members):
        nothing = states[param]["tuning"].new_zeros(len(Sums._fields))
        sums[param] = _layout.sum_over_shards(param, nothing + sums.get(param, 0))
    return _side_by_side([sums[param] for param in members])


def _side_by_side(columns: list[Tensor]) -> Tensor:
    device = columns[0].device
    return torch.stack([c if c.device == device else c.to(device) for c in columns], 1)


def _facts(param: Tensor, move: Move, state: dict[str, Any]) -> Facts:
    group, now, num_data = move.group, move.now, float(move.group["num_data"])
    is_baoab = "momentum" in group and group.get("integrator") != "euler"
    return Facts(
        size=param.numel(),
        is_matrix=param.ndim > 1,
        momentum=now.momentum,
        tau=now.tau or state["tuned_tau"] or 1 / num_data,
        num_data=num_data,
        is_biased=not is_baoab or group.get("metric") is not None,
        factor=now.lr,
    )


def _like(tensor: Tensor, rows: list[Facts]) -> Tensor:
    if tensor.is_cpu:
        return tensor.new_tensor(rows)
    # A copy from the host would wait for the device. The arguments of a kernel do not.
    values = [float(value) for row in rows for value in row]
    table = tensor.new_zeros(len(values))
    torch._foreach_add_(table.unbind(), values)
    return table.view(len(rows), -1)


def _revise(
    control: Callable[..., tuple[Memory, Any]], members: Members, states: States, *sums: Tensor
) -> Tensor:
    """Pass the members' memory through a function of `_step_control`. Return the steps to take."""
    rows = [states[param]["tuning"] for param in members]
    stored = _side_by_side(rows)
    known = [_facts(param, move, states[param]) for param, move in members.items()]
    tables: list[Any] = [stored, _like(stored, known).T, *sums]
    is_fused = all(move.group["fused"] for move in members.values())
    if in_numpy := is_fused and stored.is_cpu and type(stored) is Tensor:
        tables = [table.numpy() for table in tables]
    inputs = (kind(*table) for kind, table in zip((Memory, Facts, Sums), tables, strict=False))
    with np.errstate(all="ignore"):  # a diverging chain has its own error
        memory, taken = control(*inputs)
    vectors = [*memory, taken]
    result = torch.from_numpy(np.array(vectors)) if in_numpy else torch.stack(vectors)
    # Each tensor gets memory of its own, which adding zero to them all does in one launch.
    copies = torch._foreach_add(result[:-1].T.contiguous().unbind(), 0.0)
    for param, old, new in zip(members, rows, copies, strict=True):
        states[param]["tuning"] = new.to(old)
    return result[-1]
