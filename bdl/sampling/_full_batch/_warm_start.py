"""Brings the chains near a mode before they start to sample."""

from typing import Any

import torch
from torch import Tensor

from bdl.sampling._full_batch._posterior import Posterior

_ADAM_LR, _ADAM_STEPS_AT_ONCE = 0.02, 20
_MOST_NEWTON_STEPS, _LINE_SEARCH_POINTS = 60, 16
_MOST_GROWTH = 30.0  # of an axis in one step: a curvature near zero may be rounding


class Adam:
    """For networks. Each chain climbs from its own start, and keeps the best place that it saw."""

    def __init__(self, posterior: Posterior, position: Tensor, epochs: int) -> None:
        self._posterior, self._epochs = posterior, epochs
        self.spent = 0.0
        self.position, self._current = position, position
        self._best = torch.full_like(position[:, 0], -torch.inf)
        self._mean, self._square = torch.zeros_like(position), torch.zeros_like(position)

    @property
    def is_finished(self) -> bool:
        return self.spent >= self._epochs

    def advance(self) -> None:
        for _ in range(min(_ADAM_STEPS_AT_ONCE, self._epochs - int(self.spent))):
            value, gradient = self._posterior(self._current)
            # The gradient grows a thousandfold as the noise level shrinks; its direction is enough.
            direction = gradient / gradient.norm(dim=1, keepdim=True)
            value = value.to(self._best.dtype)
            is_finite = (value + direction.sum(1)).isfinite()
            is_best = is_finite & (value > self._best)
            self._best = value.where(is_best, self._best)
            self.position = self._current.where(is_best[:, None], self.position)

            self.spent += 1
            direction = direction.nan_to_num_(0.0, 0.0, 0.0)
            self._mean = self._mean.lerp(direction, 0.1)
            self._square = self._square.lerp(direction.square_(), 0.001)
            correction = (1 - 0.999**self.spent) ** 0.5 / (1 - 0.9**self.spent)
            lr = _ADAM_LR * min(1.0, 2 * (1 - (self.spent - 1) / self._epochs))
            moved = self._current.addcdiv(
                self._mean, self._square.sqrt().add_(1e-10), value=lr * correction
            )
            self._current = moved.where(is_finite[:, None], self.position)

    def state_dict(self) -> dict[str, Any]:
        return {
            "spent": self.spent,
            "tensors": [self.position, self._current, self._best, self._mean, self._square],
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.spent = state["spent"]
        tensors = (tensor.to(self.position) for tensor in state["tensors"])
        self.position, self._current, self._best, self._mean, self._square = tensors


def whitened(posterior: Posterior, centre: Tensor, axes: Tensor) -> tuple[Tensor, bool]:
    """Better axes (as columns) along which the posterior's sd is 1, and whether they are settled.

    The curvature comes from the gradients one axis away on either side. Each pass works in the last
    one's axes, so float32 is enough however badly the problem is scaled.
    """
    gradients = posterior.of_first_chain(centre + torch.cat([axes.T, -axes.T]).to(centre))[1]
    ahead, behind = gradients.cpu().double().chunk(2)
    curvature = (behind - ahead) @ axes / 2
    if not (is_usable := curvature.isfinite().all(1)).all():
        return axes * torch.where(is_usable, 1.0, 1 / _MOST_GROWTH), False
    lengths = curvature.diagonal().abs().clamp(min=_MOST_GROWTH**-2).rsqrt()
    if lengths.max() > _MOST_GROWTH * lengths.min():  # the weak directions would be rounding
        return axes * lengths, False
    values, vectors = torch.linalg.eigh((curvature + curvature.T) / 2)
    lengths = values.abs().clamp(min=_MOST_GROWTH**-2).rsqrt()
    return axes @ vectors * lengths, bool(lengths.log().abs().max() < 0.2)


class Newton:
    """For models that are linear in their weights, whose one mode all the chains share."""

    def __init__(self, posterior: Posterior, position: Tensor, epochs: int) -> None:
        self._posterior, self._epochs, self._chains = posterior, epochs, len(position)
        self.spent, self._steps_left = 0.0, _MOST_NEWTON_STEPS
        self.centre = position[:1]
        self.axes = 0.01 * torch.eye(position.shape[1], dtype=torch.float64, device="cpu")
        self._cost = (2 * position.shape[1] + _LINE_SEARCH_POINTS + 1) / self._chains

    @property
    def position(self) -> Tensor:
        return self.centre.expand(self._chains, -1).contiguous()

    @property
    def is_finished(self) -> bool:
        return not self._steps_left or self.spent + self._cost > self._epochs

    def advance(self) -> None:
        self.axes, is_settled = whitened(self._posterior, self.centre, self.axes)
        value, gradient = self._posterior.of_first_chain(self.centre)
        step = self.axes @ (gradient[0].cpu().double() @ self.axes)
        shares = 4 * 0.4 ** torch.arange(_LINE_SEARCH_POINTS - 1, device="cpu")
        shares = torch.cat([shares.new_ones(1), shares])
        points = self.centre + (shares[:, None] * step).to(self.centre)
        values = self._posterior.of_first_chain(points)[0].nan_to_num(-torch.inf, -torch.inf)
        if (gain := (values.max() - value).item()) > 0:
            self.centre = points[values.argmax()][None]
        self.spent += self._cost
        self._steps_left = 0 if is_settled and gain < 0.1 else self._steps_left - 1

    def state_dict(self) -> dict[str, Any]:
        counts = {"spent": self.spent, "steps_left": self._steps_left}
        return counts | {"centre": self.centre, "axes": self.axes}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.spent, self._steps_left = state["spent"], state["steps_left"]
        self.centre, self.axes = state["centre"].to(self.centre), state["axes"]
