"""Newton steps on the ELBO of a full-rank Gaussian, which find the posterior's place and shape.

By Stein's identity, the gradients at a Gaussian's particles give the mean curvature under it. Each
step whitens by that curvature, so correlated and badly scaled variables cost a few steps more, not
thousands. The ELBO has a peak even where the density has none, as in a funnel.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from bdl._devices import precise
from bdl._progress import progress_bar
from bdl.vi._fixed_noise import balanced_noise, first_particles
from bdl.vi._gaussians import Diagonal, FullRank
from bdl.vi._joint import Joint

_MOST_STEPS, _MOST_TRIALS, _MOST_IDLE_STEPS = 200, 12, 3
_MOST_GROWTH = 10.0  # of a standard deviation, in one step
_CLOSE = 0.05  # nats
_DIFFERENCE = 0.5  # sds: wide, so that it steps over rounding and roughness


class _State(NamedTuple):
    """A Gaussian in float64. The slope and curvature are in coordinates where it is standard."""

    loc: Tensor
    root: Tensor
    log_det: float
    mean_log_prob: float
    slope: Tensor
    curvature: Tensor

    def objective(self, temperature: float = 1.0) -> float:
        return self.mean_log_prob + temperature * self.log_det

    def remaining(self) -> float:
        """The nats that are still to gain, if they are few. It needs no value of the density."""
        misfit = self.curvature - torch.diag(torch.ones_like(self.slope))
        return (self.slope.square().sum() / 2 + misfit.square().sum() / 4).item()


def _rounded(tensor: Tensor, like: Tensor) -> Tensor:
    return tensor.to(like.dtype).to(like.device)  # in this order, for a device without float64


class _Search:
    def __init__(self, q: FullRank, joint: Joint) -> None:
        self._joint, self._like = joint, q.loc
        count = first_particles(q, joint)
        self._noise, self._rows = balanced_noise(count, q), joint.paired_rows(count)

    def _differences(self, z: Tensor, axes: Tensor) -> Tensor:
        """The slopes along each row of `axes`, for a density that has no gradient."""
        offsets = _DIFFERENCE * torch.stack([axes, -axes])
        values = self._joint((z[:, None, None] + offsets).flatten(0, 2))[0]
        ahead, behind = precise(values).view(len(z), 2, -1).unbind(1)
        return (ahead - behind) / (2 * _DIFFERENCE)

    def state(self, loc: Tensor, root: Tensor, log_det: float) -> _State | None:
        """`None` if the density or its gradient is not finite at some particle."""
        centre, axes = _rounded(loc, self._like), _rounded(root, self._like).T
        # Along an improper direction it would widen until it overflowed, and hid the cause.
        if not axes.abs().max() < torch.finfo(axes.dtype).max ** 0.4:
            return None
        z = centre + self._noise @ axes
        self._joint.move_anchor(centre)
        values, *gradients = self._joint(z, self._rows, self._joint.correction(*self._rows))
        white = precise(gradients[0]) @ root if gradients else self._differences(z, axes)
        mean, curvature = precise(values).mean().item(), -white.T @ precise(self._noise) / len(z)
        if not (math.isfinite(mean) and curvature.isfinite().all()):
            return None
        return _State(loc, root, log_det, mean, white.mean(0), (curvature + curvature.T) / 2)

    def step(self, here: _State) -> tuple[_State, float] | None:
        """The next state and the nats gained, or `None` if no step leads uphill."""
        sizes, axes = torch.linalg.eigh(here.curvature)
        sizes, slope = sizes.abs().clamp(min=_MOST_GROWTH**-2), here.slope @ axes
        promise = (slope.square() / sizes).sum().item()
        # Far from the peak, particles as close as the curvature asks would differ only by rounding.
        temperature = max(1.0, math.sqrt(torch.finfo(self._like.dtype).eps) * promise)
        growth = (temperature / sizes).sqrt().clamp(max=_MOST_GROWTH)
        move = here.root @ (axes @ (slope / sizes))

        def trial(length: float) -> tuple[_State, float] | None:
            factors = growth ** min(length, 1.0)
            root = here.root @ (axes * factors) @ axes.T
            log_det = here.log_det + factors.log().sum().item()
            if (there := self.state(here.loc + length * move, root, log_det)) is None:
                return None
            return there, there.objective(temperature) - here.objective(temperature)

        for length in (0.25**cuts for cuts in range(_MOST_TRIALS)):
            # Where rounding spoils the density's values, its gradients still show the peak.
            if (best := trial(length)) and (
                best[1] > 0 or best[0].remaining() < min(1.0, here.remaining() / 2)
            ):
                break
        else:
            return None
        # Down an exponential slope, as from a noise level that is far too small, steps fall short.
        while length >= 1 and best[1] > max(0.6 * promise, len(move)) and length < 2**_MOST_TRIALS:
            if not (longer := trial(length := 2 * length)) or longer[1] <= best[1]:
                break
            best = longer
        return best


def _triangular(state: _State, like: Tensor) -> FullRank:
    lower = torch.linalg.qr(state.root.T, mode="r").R.T
    return FullRank(_rounded(state.loc, like), _rounded(lower * lower.diagonal().sign(), like))


def approach(
    start: Diagonal, joint: Joint, max_steps: int, history: list[float], progress: bool
) -> FullRank:
    """A Gaussian near the best one, or as near as the steps got. `history` gets their ELBOs."""
    q = FullRank(start.loc, torch.diag(start.scale))
    search, log_det = _Search(q, joint), q.half_log_det().item()
    if (state := search.state(precise(q.loc), precise(q.scale), log_det)) is None:
        return q
    constant, idle_steps = q.entropy().item() - log_det, 0
    for _ in progress_bar(range(min(_MOST_STEPS, max_steps - len(history))), "starting", progress):
        if (found := search.step(state)) is None:
            break
        state, gain = found
        history.append(state.objective() + constant)
        idle_steps = idle_steps + 1 if gain < _CLOSE else 0
        if state.remaining() < _CLOSE or idle_steps == _MOST_IDLE_STEPS:
            break
    return _triangular(state, q.loc)
