"""Variable elimination in logs, over discrete variables that are repeated along plates.

Every table is [*values, *batch]: a dimension for each of its variables, and then the same number of
batch dimensions as all the others. A variable stands for one copy at each place of its own batch.
"""

import dataclasses
import math
from collections.abc import Iterable, Mapping
from typing import Any

import torch
from torch import Tensor

from bdl.target._pyro.sites import is_one

# Stands in for the log of zero, at which the gradient of logsumexp is NaN.
_FLOOR = -1e25
_MOST_ENTRIES = 2**26


@dataclasses.dataclass(frozen=True)
class Variable:
    name: str
    values: Tensor  # [count, *event]
    batch: tuple[int, ...]

    @property
    def plates(self) -> set[int]:
        return {dim for dim in range(-len(self.batch), 0) if self.batch[dim] > 1}


@dataclasses.dataclass(frozen=True)
class Factor:
    names: tuple[str, ...]
    table: Tensor

    def spread(self, names: list[str]) -> Tensor:
        """The table with a dimension for each of `names`, in that order."""
        order = [self.names.index(name) for name in names if name in self.names]
        table = self.table
        if order != sorted(order):
            table = table.permute(*order, *range(len(order), table.ndim))
        if len(order) == len(names):
            return table
        sizes = iter(table.shape)
        return table.reshape(
            [*(next(sizes) if name in self.names else 1 for name in names), *sizes]
        )

    def at(self, chosen: Mapping[str, Tensor]) -> "Factor":
        """Fix the variables that are `chosen`, each by the index of its value [*batch]."""
        rest = [name for name in self.names if name not in chosen]
        fixed = [name for name in self.names if name in chosen]
        table = self.spread([*fixed, *rest])
        for name in fixed:
            shape = torch.broadcast_shapes(table.shape[1:], chosen[name].shape)
            index = chosen[name].expand(1, *shape)
            table = table.expand(len(table), *shape).gather(0, index)[0]
        return Factor(tuple(rest), table)


def eliminate(
    variables: list[Variable], factors: Iterable[Factor], scales: Mapping[str, Any]
) -> tuple[Tensor, list[Factor]]:
    """The log of the sum over all values, and each variable's weights given those summed later.

    `variables` come in the order in which they are summed. The scale of a variable's own site, as
    in a minibatch, multiplies the log of its sum, and so is taken out of the terms first.
    """
    rank = {variable.name: place for place, variable in enumerate(variables)}
    waiting: list[list[Factor]] = [[] for _ in variables]
    for factor in factors:
        floored = Factor(factor.names, factor.table.clamp(min=_FLOOR))
        waiting[min(map(rank.__getitem__, factor.names))].append(floored)
    sums, conditionals = [], []
    for variable, bucket in zip(variables, waiting, strict=True):
        names = sorted({name for factor in bucket for name in factor.names}, key=rank.__getitem__)
        if crossed := [n for n in names if not variables[rank[n]].plates <= variable.plates]:
            raise ValueError(
                f"{variable.name!r} and {crossed[0]!r} lie in different plates, neither inside the "
                "other, and a site depends on both"
            )
        counts = (len(variables[rank[name]].values) for name in names)
        if (entries := math.prod([*counts, *variable.batch])) > _MOST_ENTRIES:
            raise ValueError(f"the sum over {variable.name!r} needs a table of {entries} entries")
        first, *others = (_within(variable, factor).spread(names) for factor in bucket)
        joint, scale = sum(others, first), scales[variable.name]
        joint = joint if is_one(scale) else joint / scale
        conditionals.append(Factor(tuple(names), joint))
        summed = joint.logsumexp(0) if is_one(scale) else joint.logsumexp(0) * scale
        if len(names) > 1:
            waiting[rank[names[1]]].append(Factor(tuple(names[1:]), summed))
        else:
            sums.append(summed.sum())
    return _unfloored(sum(sums[1:], sums[0])), conditionals


def _within(variable: Variable, factor: Factor) -> Factor:
    """Add up the terms that one copy of `variable` shares."""
    shape = factor.table.shape
    dims = [d for d in range(-len(variable.batch), 0) if variable.batch[d] == 1 < shape[d]]
    return Factor(factor.names, factor.table.sum(dims, keepdim=True)) if dims else factor


def _unfloored(log_sum: Tensor) -> Tensor:
    return torch.where(log_sum < _FLOOR / 2, -math.inf, log_sum)


def log_sum(log_terms: list[Tensor]) -> Tensor:
    return _unfloored(torch.stack(log_terms).clamp(min=_FLOOR).logsumexp(0))


def pick(log_weights: Tensor) -> Tensor:
    """A random index along the first dimension, for each place in the others."""
    below = log_weights.softmax(0).cumsum(0)
    uniform = torch.rand(below.shape[1:], dtype=below.dtype, device=below.device)
    return (below[:-1] <= uniform * below[-1]).sum(0)
