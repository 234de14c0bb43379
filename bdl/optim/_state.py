"""The stored form of a sampler: plain containers, numbers and tensors, with a version."""

import copy
import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
from torch import Tensor, nn

from bdl import _checks
from bdl._padding import Row
from bdl.optim._layout import state_dtype
from bdl.optim._options import Group, is_auto, is_centred
from bdl.optim._scheduling import ScheduleRecord, is_scheduled

# A group has the oldest version that can hold it, so that earlier releases open what they can.
FORMAT_VERSION, _AUTO_LR_VERSION, _PRIOR_MEAN_VERSION = 1, 2, 3
# From these on, a chain on a GPU has the noise that it has today. That is told by the version and
# not by a key, because torch.distributed.checkpoint refuses a checkpoint that lacks a key.
_DEVICE_VERSION, _DEVICE_PRIOR_MEAN_VERSION = 4, 5
_NOT_LIKE_WEIGHTS = {"thermostat", "tuning"}
_GIVEN_METRIC = "given"  # a function cannot go into a weights_only file


def pack_group(group: Group) -> Group:
    packed = {key: v.item() if isinstance(v, np.generic) else v for key, v in group.items()}
    if packed.get("metric") is not None:
        packed["metric"] = _GIVEN_METRIC
    return packed


def set_version(group: Group, *, on_device: bool = False) -> None:
    if on_device or not has_earlier_noise(group):
        version = _DEVICE_PRIOR_MEAN_VERSION if is_centred(group) else _DEVICE_VERSION
        group["format_version"] = version
    elif is_centred(group):
        group["format_version"] = _PRIOR_MEAN_VERSION
    elif is_auto(group):
        group["format_version"] = _AUTO_LR_VERSION


def check_version(group: Group) -> None:
    _checks.version("this sampler state", group["format_version"], _DEVICE_PRIOR_MEAN_VERSION)


def has_earlier_noise(group: Group) -> bool:
    """Whether the group's GPU tensors draw as in version 1: from torch, each in one call."""
    return group["format_version"] < _DEVICE_VERSION


def note_devices(groups: list[Group], states: Mapping[Tensor, dict[str, Any]]) -> None:
    """Give the groups on a GPU today's version, unless they have moved under an earlier one."""
    on_gpu = [group for group in groups if not all(param.is_cpu for param in group["params"])]
    earlier = list(filter(has_earlier_noise, on_gpu))
    params = (param for group in earlier for param in group["params"])
    if not any(states.get(param, {}).get("step") for param in params):
        for group in earlier:
            set_version(group, on_device=True)


def _check_prior_mean(saved: Group, live: Group) -> None:
    if is_centred(live) and not is_centred(saved):
        raise ValueError(
            'this state has its prior centred on zero, and the sampler has prior_mean="initial": '
            "leave prior_mean out to continue that chain, or load only the model's weights to "
            "centre a new one on them"
        )
    was_centred = saved["format_version"] in (_PRIOR_MEAN_VERSION, _DEVICE_PRIOR_MEAN_VERSION)
    # torch.distributed.checkpoint reads only the keys that the live sampler has.
    if was_centred and "prior_mean" not in saved:
        raise ValueError('to load this state, build the sampler with prior_mean="initial"')


def unpack_groups(saved: list[Group], live: list[Group]) -> list[Group]:
    saved_sizes, sizes = ([len(group["params"]) for group in groups] for groups in (saved, live))
    if saved_sizes != sizes:
        raise ValueError(
            f"the saved groups hold {saved_sizes} parameters and this sampler's hold {sizes}: "
            "this state belongs to another model"
        )
    return list(map(_unpack_group, saved, live))


def _unpack_group(saved: Group, live: Group) -> Group:
    if saved.get("sampler") != live["sampler"]:
        raise ValueError(
            f"this state was saved by {saved.get('sampler', 'another kind of optimizer')} and "
            f"cannot continue {live['sampler']}; load only the model's weights to start from them"
        )
    check_version(saved)
    _check_prior_mean(saved, live)
    if (saved.get("metric") is None) != (live.get("metric") is None):
        kind = "metric=None" if saved.get("metric") is None else "the same metric function"
        raise ValueError(f"to load this state, build the sampler with {kind}")
    return saved | {"metric": live["metric"]} if "metric" in live else saved


def unpack_state(saved: dict[str, Any], param: Tensor, name: str) -> dict[str, Any]:
    """A private copy of one parameter's state; torch's own would round it and may alias it."""
    state = dict(saved)
    for key, value in saved.items():
        if isinstance(value, Tensor):
            if (
                key not in _NOT_LIKE_WEIGHTS
                and not nn.parameter.is_lazy(param)
                and value.shape != param.shape
            ):
                raise ValueError(
                    f"the saved {key} of {name} has shape {list(value.shape)}: "
                    "this state belongs to another model"
                )
            state[key] = value.to(param.device, state_dtype(param), copy=True)
    return state


def pack_learned(
    groups: list[Group], fixed_rows: dict[Tensor, Row], schedules: ScheduleRecord
) -> dict[str, Any]:
    """What the sampler has learned from its model and its schedules.

    It lies beside the groups, because `torch.distributed.checkpoint` refuses a checkpoint that
    lacks a key of theirs. A state is complete without it.
    """
    packed: dict[str, Any] = {}
    params = enumerate(param for group in groups for param in group["params"])
    if rows := {index: list(fixed_rows[param]) for index, param in params if param in fixed_rows}:
        packed["fixed_rows"] = rows
    if is_scheduled(groups):
        packed["schedules"] = dataclasses.asdict(schedules)
    return packed


def unpack_learned(
    saved: dict[str, Any], params: list[Tensor]
) -> tuple[dict[Tensor, Row], ScheduleRecord]:
    rows = {params[int(index)]: Row(*row) for index, row in saved.get("fixed_rows", {}).items()}
    if "schedules" not in saved:
        return rows, ScheduleRecord.missing(saved["param_groups"])
    return rows, ScheduleRecord(**copy.deepcopy(saved["schedules"]))
