"""The stored form of a sampler: plain containers, numbers and tensors, with a version."""

from typing import Any

import numpy as np
from torch import Tensor

from bdl import _checks
from bdl.optim._layout import state_dtype
from bdl.optim._options import Group

FORMAT_VERSION = 1
_GIVEN_METRIC = "given"  # a function cannot go into a weights_only file


def pack_group(group: Group) -> Group:
    packed = {key: v.item() if isinstance(v, np.generic) else v for key, v in group.items()}
    if packed.get("metric") is not None:
        packed["metric"] = _GIVEN_METRIC
    return packed


def check_version(group: Group) -> None:
    _checks.version("this sampler state", group["format_version"], FORMAT_VERSION)


def unpack_group(saved: Group, live: Group) -> Group:
    if saved.get("sampler") != live["sampler"]:
        raise ValueError(
            f"this state was saved by {saved.get('sampler', 'another kind of optimizer')} and "
            f"cannot continue {live['sampler']}; load only the model's weights to start from them"
        )
    check_version(saved)
    if (saved.get("metric") is None) != (live.get("metric") is None):
        kind = "metric=None" if saved.get("metric") is None else "the same metric function"
        raise ValueError(f"to load this state, build the sampler with {kind}")
    return saved | {"metric": live["metric"]} if "metric" in live else saved


def unpack_state(saved: dict[str, Any], param: Tensor, name: str) -> dict[str, Any]:
    """A private copy of one parameter's state; torch's own would round it and may alias it."""
    state = dict(saved)
    for key, value in saved.items():
        if isinstance(value, Tensor):
            if key != "thermostat" and value.shape != param.shape:
                raise ValueError(
                    f"the saved {key} of {name} has shape {list(value.shape)}: "
                    "this state belongs to another model"
                )
            state[key] = value.to(param.device, state_dtype(param), copy=True)
    return state
