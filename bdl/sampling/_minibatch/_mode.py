"""The mode of a linear model's posterior and the curvature there, from passes over minibatches."""

import itertools
import math
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from bdl._errors import DivergenceError
from bdl._nested import own_copy
from bdl._rows import Rows
from bdl._seeds import make_generator
from bdl._vmap import validation
from bdl.sampling._minibatch._batches import endless, loss_and_gradient
from bdl.sampling._problem import Problem
from bdl.sampling._route import Request

_BATCHES_PER_WEIGHT, _FEWEST_BATCHES = 10, 200
_FIRST_PRIOR = 1.0  # under a wide one, separable classes would send the mode far away
_SETTLED_PRIOR = 1.3
_NEAR = 0.3  # the squared distance to the mode, in posterior sds, for each weight
_LINE_TRIALS, _SCALE_TRIALS = 12, 10
_FORWARD_COST = 1 / 3  # of a gradient
_STATE = "position", "gradient", "information", "prior_std", "spent", "_reach"


def small_batch(rows: Rows, weights: int) -> int:
    """A batch size that gives enough gradients to estimate their covariance."""
    return max(len(rows) // max(_BATCHES_PER_WEIGHT * weights, _FEWEST_BATCHES), 1)


class Mode:
    """Newton's method, with the covariance of the gradients for the Hessian (Berndt et al. 1974).

    Vectors are float64 on the CPU, since the inputs may be nearly collinear. `gradient` and
    `information` are those of the summed loss at `position`, as the last `measure` found them.
    """

    def __init__(self, problem: Problem, request: Request, batch_size: int) -> None:
        self._problem, self._batch_size = problem, batch_size
        self._params = list(problem.params.values())
        self.position = self._joined(self._params)
        self._is_weight = torch.arange(len(self.position), device="cpu") < sum(
            weight.numel() for weight in problem.weights.values()
        )
        self._prior_mean = self.position * self._is_weight * (request.prior_mean == "initial")
        self._learns_prior = request.prior_std is None
        self.prior_std = request.prior_std or _FIRST_PRIOR
        self.gradient, self.information = self.position * 0, self.position.diag() * 0
        self.spent, self._reach = 0.0, 1.0  # epochs; the last step over Newton's

    @staticmethod
    def _joined(tensors: Iterable[Tensor]) -> Tensor:
        return torch.cat([tensor.detach().flatten() for tensor in tensors]).cpu().double()

    def load(self, position: Tensor) -> None:
        parts = position.split([param.numel() for param in self._params])
        for param, part in zip(self._params, parts, strict=True):
            param.copy_(part.view(param.shape))

    def _gradient_at(self, position: Tensor, batch: Any, rows: float) -> Tensor:
        self.load(position)
        return self._joined(loss_and_gradient(self._problem, batch, rows)[1])

    def change_of_gradient(self, offset: Tensor, batch: Any) -> Tensor:
        """One batch's estimate of how an offset from `position` changes the whole gradient."""
        share = 1 / self._problem.rows.num_batches(self._batch_size)
        here = self._gradient_at(self.position, own_copy(batch), share)
        return self._gradient_at(self.position + offset, batch, share) - here

    @property
    def _precision(self) -> Tensor:
        stds = torch.full_like(self.position, self._problem.noise_prior_std)
        return stds.masked_fill(self._is_weight, self.prior_std) ** -2

    def prior_gradient(self, position: Tensor) -> Tensor:
        return self._precision * (position - self._prior_mean)

    def whitening(self) -> Tensor:
        """W such that W Wᵀ is the inverse of the posterior's curvature."""
        curvature = self.information + self._precision.diag()
        scale = curvature.diagonal().rsqrt()
        values, vectors = torch.linalg.eigh(scale[:, None] * curvature * scale)
        rounding = torch.finfo(self._params[0].dtype).eps ** 1.5
        return scale[:, None] * vectors * values.clamp(min=rounding).rsqrt()

    def measure(self, rows: Rows) -> None:
        size = min(small_batch(rows, len(self.position)), self._batch_size)
        self.load(self.position)
        total, squares = torch.zeros_like(self.gradient), torch.zeros_like(self.information)
        batches = rows.batches(size, seed=0)
        while chunk := [
            self._joined(loss_and_gradient(self._problem, batch, 1)[1])
            for batch in itertools.islice(batches, 256)
        ]:
            gradients = torch.stack(chunk)
            total += gradients.sum(0)
            squares += gradients.T @ gradients
        if not squares.isfinite().all():
            raise DivergenceError("the gradient is not finite: standardise the inputs and targets")
        # Were each row a batch, nothing would be taken off.
        excess = 1 / rows.num_batches(size) - 1 / len(rows)
        self.gradient, self.information = total, squares - excess * torch.outer(total, total)
        self.spent += len(rows) / len(self._problem.rows)

    def _energy(self, position: Tensor, rows: Rows) -> float:
        self.load(position)
        self.spent += _FORWARD_COST * len(rows) / len(self._problem.rows)
        with validation(False):
            sums = [self._problem.log_probs(b).sum() for b in rows.batches(self._batch_size)]
        prior = self.prior_gradient(position).dot(position - self._prior_mean) / 2
        return (prior - self._joined(sums).sum()).nan_to_num(math.inf, math.inf).item()

    def improve(self, rows: Rows, until: float) -> bool:
        """After `measure`, move towards the mode. False if it is near, or cannot be approached."""
        whitening = self.whitening()
        slope = whitening.T @ (self.gradient + self.prior_gradient(self.position))
        fall, direction = slope.dot(slope).item(), -whitening @ slope
        energy = self._energy(self.position, rows)
        best, reach, least = 0.0, self._reach, energy
        for _ in range(_LINE_TRIALS):
            found = self._energy(self.position + reach * direction, rows)
            if found < least:
                best, least = reach, found
            elif best:
                break
            # The lowest point of the parabola through what is known, within a factor of ten.
            bend = found - energy + fall * reach
            factor = min(max(fall * reach / (2 * bend), 0.1), 10) if bend > 0 else 10
            if (best and 2 / 3 < factor < 3 / 2) or self.spent >= until:
                break
            reach *= factor
        if 2 * (energy - least) < _NEAR * len(slope):
            return self._learns_prior and self._update_prior(whitening)
        self.position, self._reach = self.position + best * direction, best
        if self._learns_prior:  # a prior that is too narrow slows the way, so it widens at once
            before = self.prior_std
            self._update_prior(whitening)
            self.prior_std = max(self.prior_std, before)
        return True

    def _update_prior(self, whitening: Tensor) -> bool:
        """Step towards the greatest evidence (MacKay 1992), and say whether that changed much."""
        variances, before = whitening.square().sum(1)[self._is_weight], self.prior_std
        determined = (1 - variances / before**2).sum().clamp(min=0)
        squares = (self.position - self._prior_mean)[self._is_weight].square().sum()
        # One imagined weight of size 1 keeps the prior from closing on data without a signal.
        self.prior_std = float(f"{((squares + 1) / (determined + 1)).sqrt().item():.3g}")
        return abs(math.log(self.prior_std / before)) > math.log(_SETTLED_PRIOR)

    def rescale(self, seed: int) -> None:
        """Match `information` to the true curvature, which differs if a given noise is wrong."""
        whitening, rows = self.whitening(), self._problem.rows
        generator, found, expected = make_generator(seed), 0.0, 0.0
        for batch in itertools.islice(endless(rows, self._batch_size, seed), _SCALE_TRIALS):
            offset = whitening @ torch.empty_like(self.position).normal_(generator=generator)
            found += offset.dot(self.change_of_gradient(offset, batch)).item()
            expected += offset.dot(self.information @ offset).item()
        if 0 < found < math.inf and expected > 0:
            self.information = self.information * (found / expected)
        self.spent += _SCALE_TRIALS / rows.num_batches(self._batch_size)

    def state_dict(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _STATE}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
