"""Notices clipped gradients: one of their norms keeps touching the same ceiling.

Some losses have a ceiling of their own. A constant gradient and the sign of an L1 loss differ from
a clipped gradient in that their other norms do not vary either. For the rest, it counts whether
the gradient has shrunk since the backward pass.
"""

import functools
import itertools
import weakref
from collections import deque
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.hooks import RemovableHandle

from bdl.optim import _layout
from bdl.optim._gradient_sizes import ORDERS, PEAK, measure
from bdl.optim._options import Group

Array = Any  # of NumPy, whose stubs take `any(axis)` for a possible scalar

_LONGEST_PAUSE = 499  # steps between two looks; a prime, so that they fall on different batches
_WINDOW, _FEWEST_TIES = 32, 4  # looks
_RECENT = 12  # looks. Clipping that ended before them belongs to the first descent.
_MANY_TENSORS = 3  # no loss gives so many tensors one ceiling by itself


class _Look(NamedTuple):
    sizes: list[Tensor | None]  # of each parameter's gradient, still on its device
    shrunk: list[bool | Tensor]  # whether it became smaller after the backward pass


def _ties(series: Array, rounding: float) -> Array:
    """Which looks, along the first axis, are at the series' ceiling."""
    ceiling = series.max(0)
    # `clip_grad_norm_` adds 1e-6 to the norm that it divides by.
    slack = max(2e-5, 2 * rounding) * ceiling + np.minimum(1e-6, 1e-2 * ceiling)
    return (series >= ceiling - slack) & (ceiling > 0) & np.isfinite(ceiling)


def _varies_in_shape(tied: Array, other: Array, rounding: float) -> bool:
    """Whether another norm varies so much more than the tied one that chance is ruled out."""
    tie = max(np.ptp(tied) / tied.max(), rounding)
    # From look to look, since in a slow drift one norm may well stand still while another moves.
    shape = np.median(np.abs(np.diff(other))) / other.max()
    distinct = len(np.unique((other / other.max()).round(5)))
    return (
        distinct >= _FEWEST_TIES
        and shape > max(1e-4, 2 * tie)
        and (tie / shape) ** (len(tied) - 1) < 1e-6
    )


def _is_off_grid(shares: Array, rounding: float) -> bool:
    """Whether the values are not all multiples of some 1/n, as a mean of n signs is."""
    counts = np.arange(1, 4097)[:, None]
    misses = np.abs(counts * shares - (counts * shares).round()) / counts
    return len(np.unique(shares)) >= _FEWEST_TIES and not (misses < 20 * rounding).all(1).any()


class _Window:
    """The last looks at the gradients of `groups`, on the host."""

    def __init__(self, groups: list[Group], sizes: Array, shrunk: Array) -> None:
        self._sizes, self._shrunk = sizes, shrunk  # [look, parameter, column], [parameter]
        self._params = [param for group in groups for param in group["params"]]
        self._moving: Array = sizes[:, :, PEAK].any(0)
        dtypes = {param.dtype for param in itertools.compress(self._params, self._moving)}
        self._rounding = max(torch.finfo(dtype).eps for dtype in {torch.float32, *dtypes})
        ends = itertools.accumulate((len(group["params"]) for group in groups), initial=0)
        self._groups = [slice(*span) for span in itertools.pairwise(ends) if span[0] < span[1]]

    def ceilings(self) -> Iterator[tuple[str, Array]]:
        """Each ceiling that clipping explains best, in words, and the looks that touch it."""
        whole = slice(0, len(self._params))
        for scope in [whole, *(group for group in self._groups if group != whole)]:
            sums = self._sizes[:, scope, :PEAK]
            norms = sums.sum(1) ** (1 / ORDERS)
            yield from self._norm_ceilings(scope, norms, norms, "norm")
            largest = sums.max(1) ** (1 / ORDERS)
            if self._shrunk[scope].any():
                yield from self._norm_ceilings(scope, largest, norms, "largest tensor's norm")
            yield from self._value_ceiling(scope, norms)

    def _lasting_ties(self, series: Array) -> Iterator[tuple[int, Array]]:
        ties = _ties(series, self._rounding)
        recent = ties[-min(_RECENT, len(ties) // 2) :].any(0)
        for column in np.flatnonzero((ties.sum(0) >= _FEWEST_TIES) & recent):
            yield int(column), ties[:, column]

    def _is_imposed(self, scope: slice, involved: Array) -> bool:
        """Whether a ceiling on the `involved` tensors comes from outside the loss."""
        within = np.zeros_like(involved)
        within[scope] = involved[scope]
        # A group of one tensor may be a chain of its own, as in `bdl.mcmc.sgmcmc`.
        shared = sum(within[group].sum() for group in self._groups if len(within[group]) > 1)
        return shared >= _MANY_TENSORS or bool(self._shrunk[within].any())

    def _norm_ceilings(
        self, scope: slice, series: Array, norms: Array, name: str
    ) -> Iterator[tuple[str, Array]]:
        for column, ties in self._lasting_ties(series):
            # Both must vary, or else one constant element may be all that holds the norm still.
            tied, peaks = series[ties, column], self._sizes[ties, scope, PEAK].max(1)
            others = norms[ties, 0 if column else 2], peaks
            varies = all(_varies_in_shape(tied, other, self._rounding) for other in others)
            if varies and self._is_imposed(scope, self._moving):
                yield f"{name} (p={ORDERS[column]:g}) stops at {tied.max():.3g}", ties

    def _value_ceiling(self, scope: slice, norms: Array) -> Iterator[tuple[str, Array]]:
        peaks = np.zeros_like(self._sizes[:, :, PEAK])
        peaks[:, scope] = self._sizes[:, scope, PEAK]
        for _, ties in self._lasting_ties(peaks.max(1, keepdims=True)):
            at_ceiling = _ties(peaks.ravel(), self._rounding).reshape(peaks.shape)
            holders, ceiling = at_ceiling.any(0), peaks.max()
            if not self._is_imposed(scope, holders):
                continue
            # An L1 loss puts a ceiling on the gradient of the last bias while all else varies.
            pairs = zip(self._params, peaks.any(0), strict=True)
            matrices = np.array([used and param.ndim > 1 for param, used in pairs])
            clipped = (holders & matrices).any() or not matrices.any()
            clipped = clipped and _varies_in_shape(
                peaks.max(1)[ties], norms[ties, 0], self._rounding
            )
            if not clipped and holders.sum() == 1:
                below = peaks[:, holders][~at_ceiling[:, holders]]
                clipped = _is_off_grid(below / ceiling, self._rounding)
            if clipped:
                yield f"largest element stops at {ceiling:.3g}", ties


def _explain(groups: list[Group], looks: list[tuple[Array, list[bool]]]) -> str | None:
    sizes, shrunk = map(np.array, zip(*looks, strict=True))
    with np.errstate(all="ignore"):  # a diverging chain has its own error
        found = next(_Window(groups, sizes, shrunk.any(0)).ceilings(), None)
    return found and (
        f"The gradients are clipped (their {found[0]} in {found[1].sum()} of {len(looks)} steps "
        "examined), which makes the samples spread too widely: turn clipping off once burn-in is "
        "over (max_grad_norm=0 in a Hugging Face Trainer, gradient_clip_val=None in Lightning), "
        "and lower lr if the chain is then unstable."
    )


def _note_peak(peaks: dict[Tensor, Tensor], param: Tensor) -> None:
    if (grad := param.grad) is not None and grad.layout is torch.strided and grad.numel():
        low, high = grad.detach().aminmax()
        peaks[param] = torch.maximum(-low, high)


def _remove(hooks: list[RemovableHandle]) -> None:
    while hooks:
        hooks.pop().remove()


class ClippingDetector:
    """Looks at the gradients of the first steps, and then ever more seldom. It changes nothing."""

    def __init__(self) -> None:
        self._steps, self._next_look = 0, 2
        self._hooks: list[RemovableHandle] = []
        self._peaks: dict[Tensor, Tensor] = {}  # of the gradients, as autograd left them
        self._unread: deque[_Look] = deque(maxlen=_WINDOW)
        self._read: deque[tuple[Array, list[bool]]] = deque(maxlen=_WINDOW)
        self._finding: str | None = None
        weakref.finalize(self, _remove, self._hooks)

    def __reduce__(self) -> tuple[Any, ...]:
        return ClippingDetector, ()  # a copy starts looking afresh

    def observe(self, groups: list[Group]) -> bool:
        """Count a step. Return whether there is news that can be read without waiting."""
        self._steps += 1
        if self._steps < self._next_look - 1:
            return False
        params = [param for group in groups for param in group["params"]]
        is_readable = self._steps >= self._next_look and self._look(params)
        if self._steps == self._next_look - 1:
            self._hooks += [
                param.register_post_accumulate_grad_hook(functools.partial(_note_peak, self._peaks))
                for param in params
                if param.grad is not None
                and param.requires_grad
                and param.is_leaf
                and not _layout.is_sharded(param)
            ]
        return is_readable

    def _has_shrunk(self, param: Any, sizes: Tensor | None) -> bool | Tensor:
        if sizes is None:
            return False
        if param in self._peaks:
            return sizes[PEAK] < self._peaks[param].to(sizes)
        # The gradient was assigned. Any write to it counts, and a sharded one keeps no count.
        return _layout.is_sharded(param) or param.grad.is_inference() or param.grad._version > 0

    def _look(self, params: list[Tensor]) -> bool:
        self._next_look = self._steps + min(1 + self._steps // 10, _LONGEST_PAUSE)
        sizes = measure(params)
        self._unread.append(_Look(sizes, list(map(self._has_shrunk, params, sizes))))
        self._peaks.clear()
        _remove(self._hooks)
        return all(row is None or row.is_cpu for row in sizes)

    def finding(self, groups: list[Group]) -> str | None:
        """What shows that the recent gradients were clipped. This may wait for the device."""
        if not self._unread:
            return self._finding
        for sizes, shrunk in self._unread:
            rows = [[0.0] * (PEAK + 1) if row is None else row.tolist() for row in sizes]
            self._read.append((np.array(rows), list(map(bool, shrunk))))
        self._unread.clear()
        count = sum(len(group["params"]) for group in groups)  # a group may have been added
        looks = [look for look in self._read if len(look[0]) == count]
        if count and len(looks) >= _RECENT:
            # Where clipping began late, the earlier looks lie above its ceiling.
            self._finding = _explain(groups, looks) or _explain(groups, looks[-_RECENT:])
        return self._finding
