"""Optimizers and schedulers, given as a callable or as YAML's `class_path` and `init_args`."""

import functools
import inspect
import pkgutil
import warnings
from collections.abc import Callable, Iterable
from typing import Any

from torch import Tensor
from torch.optim import Optimizer

from bdl.optim import Sampler

Factory = Callable[..., Any] | dict[str, Any]


def as_partial(factory: Factory) -> functools.partial[Any]:
    if callable(factory):
        return functools.partial(factory)
    if "class_path" not in factory or factory.keys() - {"class_path", "init_args"}:
        raise ValueError(f"expected the keys class_path and init_args, got {list(factory)}")
    return functools.partial(
        pkgutil.resolve_name(factory["class_path"]), **factory.get("init_args", {})
    )


def makes_sampler(factory: Factory) -> bool:
    maker = as_partial(factory).func
    return inspect.isclass(maker) and issubclass(maker, Sampler)


def build_optimizer(factory: Factory, params: Iterable[Tensor], num_data: int | None) -> Optimizer:
    """Build the optimizer, and tell a sampler the size of the training set if that is known."""
    make = as_partial(factory)
    if not makes_sampler(factory) or num_data is None:
        return make(params)
    if (given := make.keywords.get("num_data")) is None:
        return make(params, num_data=num_data)
    sampler = make(params)
    if given != num_data:
        warnings.warn(
            f"num_data is {given:g}, but there are {num_data} training examples, so the likelihood "
            "is tempered; leave num_data out to have it filled in",
            stacklevel=2,
        )
    return sampler
