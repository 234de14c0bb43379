"""Tells what another scheduler did to a step size between two steps of one of bdl's.

Torch's schedulers do not know of each other. Most multiply whatever step size they find, some write
their own, and a loop may write one by hand. The number alone does not say which happened, so this
looks for the scheduler that wrote it.
"""

import weakref

from torch.optim import lr_scheduler as schedulers
from torch.optim.lr_scheduler import LRScheduler

from bdl._optimizers import unwrap_optimizer
from bdl.optim._live import instances_of

_MULTIPLYING = (
    schedulers.ConstantLR,
    schedulers.CosineAnnealingLR,
    schedulers.ExponentialLR,
    schedulers.LinearLR,
    schedulers.MultiplicativeLR,
    schedulers.MultiStepLR,
    schedulers.PolynomialLR,
    schedulers.ReduceLROnPlateau,
    schedulers.StepLR,
)
_OVERWRITING = (
    schedulers.CosineAnnealingWarmRestarts,
    schedulers.CyclicLR,
    schedulers.LambdaLR,
    schedulers.OneCycleLR,
)


class Peers:
    """The other schedulers of one optimizer. `own_kind` is one more class that multiplies."""

    def __init__(self, own_kind: type) -> None:
        self._own_kind = own_kind
        self._known: list[weakref.ref[LRScheduler]] = []
        self._misses = 0

    def __reduce__(self) -> tuple[type, tuple[type]]:
        return Peers, (self._own_kind,)

    def _alive(self) -> list[LRScheduler]:
        return [peer for reference in self._known if (peer := reference()) is not None]

    def _known_writer(self, number: int, lr: float) -> LRScheduler | None:
        for peer in self._alive():
            written = getattr(peer, "_last_lr", [])[number : number + 1]
            understood = isinstance(peer, (*_MULTIPLYING, *_OVERWRITING, self._own_kind))
            if understood and peer.last_epoch >= 0 and written and float(written[0]) == lr:
                return peer
        return None

    def writer(self, schedule: LRScheduler, number: int, lr: float) -> LRScheduler | None:
        """The scheduler that gave group `number` the step size `lr`, or `None`."""
        if (peer := self._known_writer(number, lr)) is not None:
            return peer
        self._misses += 1
        if self._misses.bit_count() > 1:  # a loop that writes by hand must not pay at every step
            return None
        optimizer = unwrap_optimizer(schedule.optimizer)
        self._known = [
            weakref.ref(other)
            for other in instances_of(LRScheduler)
            if other is not schedule
            and unwrap_optimizer(getattr(other, "optimizer", None)) is optimizer
        ]
        if (peer := self._known_writer(number, lr)) is not None:
            self._misses = 0
        return peer

    def overwrote(self, writer: LRScheduler) -> bool:
        """Whether `writer` started from the initial step size, and not from the one it found."""
        sequences = (peer for peer in self._alive() if isinstance(peer, schedulers.SequentialLR))
        taking_over = writer.last_epoch == 0 and any(writer in s._schedulers for s in sequences)
        return taking_over or isinstance(writer, _OVERWRITING)
