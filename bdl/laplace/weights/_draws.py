"""Draws of the weights' offsets from the mode, which are the same at every reading."""

from collections.abc import Iterator

import torch
from torch import Tensor

from bdl._seeds import make_generator
from bdl._tensors import without_autocast
from bdl.laplace.weights._blocks import Block

Offsets = dict[str, Tensor]
_VALUES_AT_ONCE, _KEPT_VALUES = 2**22, 2**27


class DrawnOffsets:
    """They are kept if they fit in half a gigabyte, and else made again at each reading.

    With `matched`, and no fewer draws than weights, their covariance is exactly the posterior's.
    """

    def __init__(
        self, blocks: list[Block], prior_std: float, count: int, seed: int, *, matched: bool
    ) -> None:
        self._blocks, self._prior_std, self._count, self.seed = blocks, prior_std, count, seed
        self._sizes = [block.eigenvalues.numel() for block in blocks]
        self._matched = matched and sum(self._sizes) <= count
        self._fit_in_memory = count * sum(self._sizes) <= _KEPT_VALUES
        self._kept: list[Offsets] | None = None

    def __iter__(self) -> Iterator[Offsets]:
        if self._kept is None and self._fit_in_memory:
            self._kept = list(self.once())
        return iter(self.once() if self._kept is None else self._kept)

    def once(self) -> Iterator[Offsets]:
        """One reading, which keeps nothing."""
        like = self._blocks[0].eigenvalues
        # The CPU's noise is the same wherever the fit is loaded, but too slow to make each time.
        source = torch.device("cpu") if self._fit_in_memory else like.device
        generator = make_generator(self.seed, "laplace", device=source)
        step = self._count if self._matched else max(_VALUES_AT_ONCE // sum(self._sizes), 1)
        for start in range(0, self._count, step):
            count = min(step, self._count - start)
            with torch.inference_mode(False), without_autocast(like.device):
                shape = count, sum(self._sizes)
                noise = torch.randn(shape, generator=generator, dtype=like.dtype, device=source)
                if self._matched:
                    noise = torch.linalg.qr(noise).Q * count**0.5
                offsets = self._offsets(noise.to(like.device))
            yield from ({name: t[index] for name, t in offsets.items()} for index in range(count))

    def _offsets(self, noise: Tensor) -> Offsets:
        offsets: Offsets = {}
        for block, part in zip(self._blocks, noise.split(self._sizes, 1), strict=True):
            part = part.reshape(len(part), *block.eigenvalues.shape).to(block.eigenvalues.dtype)
            offsets |= block.deviations(part, self._prior_std)
        return offsets
