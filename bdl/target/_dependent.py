"""Constraints that depend on other variables, such as beta < 1 - alpha."""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Transform
from torch.distributions.constraints import Constraint

from bdl._densities import bijection, push_forward
from bdl._tensors import Tensors


class Dependent(Constraint):
    """Stands for a function from the other variables to a constraint or a transform."""

    def __init__(self, name: str, function: Callable[[Mapping[str, Tensor]], Any]) -> None:
        self._name, self._function = name, function

    def __call__(self, values: Mapping[str, Tensor]) -> Any:
        try:
            return self._function(values)
        except KeyError as error:
            raise ValueError(
                f"the constraint of {self._name!r} asks for {error}, but init has {list(values)}"
            ) from error

    def __repr__(self) -> str:
        return "a function of other variables"


def is_function(constraint: object) -> bool:
    is_fixed = isinstance(constraint, Constraint | Transform | type)
    return isinstance(constraint, Dependent) or (callable(constraint) and not is_fixed)


class Constrained(Mapping[str, Tensor]):
    """The values at one point, each computed when it is first read, which puts them in order.

    A variable depends only on those before it, so the Jacobian is triangular in blocks, and its
    determinant is the product of each variable's own.
    """

    def __init__(self, free: Tensors, transforms: Mapping[str, Transform | Dependent]) -> None:
        self._free, self._transforms = free, transforms
        self._values: Tensors = {}
        self._waiting: list[str] = []
        self.log_jacobian: Tensor | float = 0.0

    def __getitem__(self, name: str) -> Tensor:
        if name not in self._values:
            transform = self._transforms[name]
            if isinstance(transform, Dependent):
                self._values[name], term = self._through_dependent(name, transform)
            else:
                self._values[name], term = push_forward(transform, self._free[name])
            self.log_jacobian = self.log_jacobian + term
        return self._values[name]

    def _through_dependent(self, name: str, dependent: Dependent) -> tuple[Tensor, Tensor | float]:
        if name in self._waiting:
            cycle = [*self._waiting[self._waiting.index(name) :], name]
            raise ValueError(
                f"the constraints form a cycle: {' needs '.join(map(repr, cycle))}. Give one "
                "variable the whole range that it can take, and let the others depend on it."
            )
        self._waiting.append(name)
        constraint = dependent(self)
        self._waiting.pop()
        value, term = push_forward(bijection(name, constraint), self._free[name])
        if isinstance(constraint, Constraint):
            # Bounds that have crossed leave no room, though their transform would turn round.
            term = torch.where(constraint.check(value).all(), term, -math.inf)
        return value, term

    def __iter__(self) -> Iterator[str]:
        return iter(self._free)

    def __len__(self) -> int:
        return len(self._free)
