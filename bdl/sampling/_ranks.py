"""Under torchrun, every rank runs its share of the chains on all the data."""

import atexit
import os
from typing import TypeVar

import torch
import torch.distributed as dist

from bdl._collectives import from_all_ranks
from bdl.sampling._problem import Problem
from bdl.sampling._survey import Survey, same_identity

Value = TypeVar("Value")


def _leave_group() -> None:
    if dist.is_initialized():
        dist.destroy_process_group()


class Ranks:
    def __init__(self, distributed: bool, device: torch.device) -> None:
        self.rank, self.count, self._device = 0, 1, device
        if not (distributed and dist.is_available()):
            return
        is_launched = dist.is_torchelastic_launched() and int(os.environ["WORLD_SIZE"]) > 1
        if is_launched and not dist.is_initialized():
            dist.init_process_group("gloo")  # only CPU tensors travel
            atexit.register(_leave_group)
        if dist.is_initialized():
            self.rank, self.count = dist.get_rank(), dist.get_world_size()

    def gather(self, value: Value) -> list[Value]:
        return [value] if self.count == 1 else from_all_ranks(value, [self._device])

    @torch.no_grad()
    def start_alike(self, problem: Problem) -> None:
        """Give every rank the first one's weights, since a model built with no seed differs."""
        if self.count > 1:
            own = [param.detach().cpu() for param in problem.params.values()]
            first = self.gather(None if self.rank else own)[0]
            for param, value in zip(problem.params.values(), first or (), strict=True):
                param.copy_(value)

    def check_same_problem(self, survey: Survey) -> None:
        first, *others = self.gather(survey.identity())
        if not all(same_identity(first, other) for other in others):
            raise ValueError(
                "the ranks have different data or frozen weights, but each of their chains needs "
                "the whole problem: give every rank all the rows, or pass distributed=False for "
                "a separate posterior on each"
            )
