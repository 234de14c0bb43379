"""When a chain takes large steps, when it adapts, and when it gives a sample."""

import math
from typing import NamedTuple

_RAMP = 0.1  # of the fall. A restart at full size would throw the weights far.
_ANNEALED_SAMPLES = 4


class Cycles(NamedTuple):
    """`number` cycles of `length` steps. Each explores in its first half, and then samples.

    The step falls along a cosine from the largest that is stable. If `is_faithful`, it falls in the
    first quarter to a size at which minibatch noise adds little heat, and stays there. Otherwise
    it takes the whole cycle to fall to zero.
    """

    length: int
    number: int = 1
    is_faithful: bool = False
    samples: int = _ANNEALED_SAMPLES  # in each cycle

    @property
    def steps(self) -> int:
        return self.length * self.number

    def factor(self, step: int) -> float:
        """The share of the largest step size. Steps count from 0."""
        fall = self.length / (4 if self.is_faithful else 1)
        place = step % self.length
        if place >= fall:
            return 0.0
        ramp = min(1.0, (place + 1) / (_RAMP * fall))
        return ramp * (1 + math.cos(math.pi * place / fall)) / 2

    def explores(self, step: int) -> bool:
        return step % self.length < self.length / 2

    def next_sample(self, step: int) -> int:
        """How many steps will have been taken at the first sample after `step` of them."""
        place, spacing = step % self.length, max(self.length // (2 * self.samples), 1)
        later = min((self.length - place - 1) // spacing, self.samples - 1)
        return step - place + self.length - later * spacing
