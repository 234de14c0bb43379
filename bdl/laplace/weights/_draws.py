"""Draws of the weights' offsets from the mode, which are the same at every reading."""

from collections.abc import Iterator

import torch
from torch import Tensor

from bdl._seeds import make_generator
from bdl.laplace.weights._blocks import Block
from bdl.laplace.weights._graph import own_precision

Offsets = dict[str, Tensor]
_VALUES_AT_ONCE, _KEPT_VALUES = 2**22, 2**27


class Draws:
    """They are kept if they fit in half a gigabyte, and else made again at each reading.

    With `matched`, and no fewer draws than weights, their covariance is exactly the posterior's.
    """

    def __init__(
        self, blocks: list[Block], prior_std: float, count: int, seed: int, *, matched: bool
    ) -> None:
        self._blocks, self._prior_std, self._count, self._seed = blocks, prior_std, count, seed
        self._sizes = [block.eigenvalues.numel() for block in blocks]
        self._matched = matched and sum(self._sizes) <= count
        self._kept: list[Offsets] | None = None

    def __iter__(self) -> Iterator[Offsets]:
        if self._kept is None and self._count * sum(self._sizes) <= _KEPT_VALUES:
            self._kept = list(self.once())
        return iter(self.once() if self._kept is None else self._kept)

    def once(self) -> Iterator[Offsets]:
        """One reading, which keeps nothing."""
        like = self._blocks[0].eigenvalues
        generator = make_generator(self._seed, "laplace", device=like.device)
        step = self._count if self._matched else max(_VALUES_AT_ONCE // sum(self._sizes), 1)
        for start in range(0, self._count, step):
            count = min(step, self._count - start)
            with torch.inference_mode(False), own_precision(like.device):
                noise = like.new_empty(count, sum(self._sizes)).normal_(generator=generator)
                offsets = self._offsets(_whitened(noise) if self._matched else noise)
            yield from ({name: t[index] for name, t in offsets.items()} for index in range(count))

    def _offsets(self, noise: Tensor) -> Offsets:
        offsets: Offsets = {}
        for block, part in zip(self._blocks, noise.split(self._sizes, 1), strict=True):
            part = part.reshape(len(part), *block.eigenvalues.shape).to(block.eigenvalues.dtype)
            offsets |= block.deviations(part, self._prior_std)
        return offsets


def _whitened(noise: Tensor) -> Tensor:
    columns = torch.linalg.qr(noise.cpu()).Q  # Apple's GPUs have no QR
    return columns.to(noise.device) * len(noise) ** 0.5
