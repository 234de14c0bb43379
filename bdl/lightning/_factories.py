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

Recipe = Callable[..., Any] | dict[str, Any]


def as_partial(recipe: Recipe) -> functools.partial[Any]:
    if callable(recipe):
        return functools.partial(recipe)
    if "class_path" not in recipe or recipe.keys() - {"class_path", "init_args"}:
        raise ValueError(f"expected the keys class_path and init_args, got {list(recipe)}")
    return functools.partial(
        pkgutil.resolve_name(recipe["class_path"]), **recipe.get("init_args", {})
    )


def makes_sampler(recipe: Recipe) -> bool:
    maker = as_partial(recipe).func
    return inspect.isclass(maker) and issubclass(maker, Sampler)


def build_optimizer(recipe: Recipe, params: Iterable[Tensor], num_data: int | None) -> Optimizer:
    """Build the optimizer, and tell a sampler the size of the training set if that is known."""
    make = as_partial(recipe)
    if not makes_sampler(recipe) or num_data is None:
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
