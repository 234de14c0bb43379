"""Validates the options of a parameter group."""

import warnings
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import torch

from bdl import _checks

Group = dict[str, Any]
StepSize = float | Literal["auto"]
Fused = bool | Literal["cpu", "triton"]

FEWEST_TUNE_STEPS = 200


def check_fused(name: str, value: Any) -> Any:
    if isinstance(value, str) and value not in ("cpu", "triton"):
        raise ValueError(
            f'{name} must be True, False (for the generic back end), "cpu" or "triton"; '
            f"got {value!r}"
        )
    return value


_CHECKS: dict[str, Callable[[str, Any], Any]] = {
    "lr": _checks.non_negative,
    "num_data": _checks.positive,
    "temperature": _checks.non_negative,
    "weight_decay": _checks.non_negative,
    "prior_mean": _checks.prior_mean,
    "momentum": _checks.fraction,
    "fused": check_fused,
    "seed": _checks.integer,
    "adapt_steps": lambda name, value: _checks.integer(name, value, 0),
    "tune_steps": lambda name, value: _checks.integer(name, value, FEWEST_TUNE_STEPS),
    "integrator": lambda name, value: _checks.choice(name, value, ("baoab", "euler")),
}


class Settings(NamedTuple):
    """The options that a schedule may change from one step to the next."""

    lr: float
    momentum: float
    tau: float  # temperature / num_data


def with_numeric_lr(options: Group) -> Group:
    """Schedulers need a number. With `"auto"` it is a factor on the steps that the sampler sets."""
    if not isinstance(lr := options.get("lr"), str):
        return options
    if lr != "auto":
        raise ValueError(f'lr must be a number or "auto", got {lr!r}')
    return options | {"lr": 1.0, "auto_lr": True}


def with_defaults(group: Group, defaults: Group) -> Group:
    """The group's checked options. Its own prior, in either form, replaces the default one."""
    options = defaults | with_numeric_lr(group)
    if is_auto(defaults) and "lr" in group:
        options["auto_lr"] = is_auto(with_numeric_lr(group))
    if has_bare_weight_decay(group):
        options["prior_std"] = None
    if group.get("prior_std") is not None and "weight_decay" not in group:
        options["weight_decay"] = 0.0
    if options["num_data"] is None:
        raise ValueError(
            "num_data is required: pass the number of terms that the loss is the mean of, over the "
            "whole training set. That is num_data=len(train_set) for one term per example, as with "
            "likelihood.loss; the count of all tokens, pixels or labels if the loss averages over "
            "those; and 1 if it is a sum over all the data"
        )
    for name in _CHECKS.keys() & options.keys():
        options[name] = _CHECKS[name](name, options[name])
    if options["prior_std"] is not None:
        options["prior_std"] = _checks.positive("prior_std", options["prior_std"])
        if options["weight_decay"]:
            raise ValueError(
                "give prior_std or weight_decay, not both: "
                "prior_std=s means weight_decay=1/(num_data*s**2)"
            )
    return options


def is_auto(group: Group) -> bool:
    return group.get("auto_lr", False)


def is_centred(group: Group) -> bool:
    return group.get("prior_mean") == "initial"


def metric_steps(group: Group) -> int:
    """How many steps the group takes to learn its metric."""
    return group.get("adapt_steps", 0) if group.get("metric") is None else 0


def has_bare_weight_decay(group: Group) -> bool:
    """Whether a group as it was given sets its prior the way that groups written for SGD do."""
    return "weight_decay" in group and "prior_std" not in group


def warn_if_rounded(group: Group) -> None:
    halves = {p.dtype for p in group["params"] if p.requires_grad and p.dtype.itemsize == 2}
    if halves and group["temperature"] > 0:
        spacing = max(torch.finfo(dtype).eps for dtype in halves)
        warnings.warn(
            f"half-precision samples are rounded to about {spacing:.1%} of each weight, so a "
            "narrower posterior gets the wrong spread; to avoid that, keep the weights in float32 "
            "and use autocast",
            stacklevel=2,
        )


def weight_decay(group: Group) -> float:
    if group["prior_std"] is None:
        return float(group["weight_decay"])
    return 1 / (group["num_data"] * group["prior_std"] ** 2)


def scheduled(group: Group) -> Settings:
    """The lr, momentum and temperature as they stand now; a scheduler may have rewritten any."""
    if isinstance(group["lr"], str):
        raise ValueError(f'lr is now {group["lr"]!r}: give lr="auto" when you build the sampler')
    lr, momentum = float(group["lr"]), float(group.get("momentum", 0.0))
    temperature = float(group["temperature"])
    # A schedule that ends at zero can miss it by a rounding error, on either side.
    if -1e-12 < lr < 1e-30:
        lr = 0.0
    if not (lr >= 0 and 0 <= momentum < 1 and temperature >= 0):
        _checks.non_negative("lr", lr)
        _checks.fraction("momentum", momentum)
        _checks.non_negative("temperature", temperature)
    num_data, prior_std = float(group["num_data"]), group["prior_std"]
    if not (num_data > 0 and group["weight_decay"] >= 0 and (prior_std is None or prior_std > 0)):
        _checks.positive("num_data", num_data)
        _checks.non_negative("weight_decay", group["weight_decay"])
        _checks.positive("prior_std", prior_std)
    if "prior_mean" in group:
        _checks.prior_mean("prior_mean", group["prior_mean"])
    return Settings(lr, momentum, temperature / num_data)
