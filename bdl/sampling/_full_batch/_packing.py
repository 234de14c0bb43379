"""A problem's parameters as one vector, the position, for each chain."""

import functools
import itertools
from collections.abc import Callable, Collection

import torch
from torch import Tensor, nn

from bdl._padding import padding_rows
from bdl.sampling._problem import Problem

LogLikelihood = Callable[[Tensor], tuple[Tensor, Tensor]]  # [chain, d] to [chain] and [chain, d]


class Packing:
    def __init__(self, problem: Problem) -> None:
        self.params = problem.params
        self.dtype = functools.reduce(torch.promote_types, (p.dtype for p in self.params.values()))
        if sum(param.numel() for param in self.params.values()) == 1:
            # A velocity cannot turn on a line, so a value that nothing reads is sampled too.
            self.params["<spare>"] = nn.Parameter(torch.zeros_like(*self.params.values()))
        self._sizes = [param.numel() for param in self.params.values()]
        bounds = itertools.pairwise([0, *itertools.accumulate(self._sizes)])
        self.spans = dict(zip(self.params, itertools.starmap(slice, bounds), strict=True))
        self.initial = self.join([param.detach() for param in self.params.values()])

        self._is_padding: Tensor | None = None
        if rows := padding_rows(problem.model):
            masks = {param: torch.zeros_like(param) for param in self.params.values()}
            for param in masks.keys() & rows.keys():
                masks[param].select(*rows[param]).fill_(1)
            self._is_padding = self.join(list(masks.values())).bool()

    def mask(self, names: Collection[str]) -> Tensor:
        """Which elements of a position belong to these tensors."""
        parts = [torch.full_like(param, name in names) for name, param in self.params.items()]
        return self.join(parts).bool()

    def join(self, tensors: list[Tensor]) -> Tensor:
        return torch.cat([tensor.reshape(-1).to(self.dtype) for tensor in tensors])

    def split(self, position: Tensor) -> list[Tensor]:
        """The tensors in a position [..., d]. An embedding's padding row keeps its first value."""
        if self._is_padding is not None:
            position = self.initial.where(self._is_padding, position)
        parts = zip(position.split(self._sizes, -1), self.params.values(), strict=True)
        leading = position.shape[:-1]
        return [part.reshape((*leading, *param.shape)).to(param.dtype) for part, param in parts]

    @torch.no_grad()
    def load(self, position: Tensor) -> None:
        """Write one chain's position into the model and the likelihood."""
        for param, value in zip(self.params.values(), self.split(position), strict=True):
            param.copy_(value)
