"""Kinetic and configurational temperature (Wenzel et al. 2020)."""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from bdl import _checks
from bdl._optimizers import unwrap_optimizer
from bdl.diagnostics.scale import Witnesses

if TYPE_CHECKING:
    from bdl.optim import Sampler

_MAX_HISTORY = 2048
_MIN_HISTORY = 10


class Reading(NamedTuple):
    """A tensor's temperatures, as multiples of the temperature that was asked for.

    Both are 1 in a correct chain.

    Attributes:
        configurational: The temperature that the weights and their gradients show.
        configurational_error: Its standard error.
        kinetic: The temperature that the momentum shows, or `None` for a sampler without momentum.
        kinetic_error: Its standard error, or `None`.
    """

    configurational: float
    configurational_error: float
    kinetic: float | None = None
    kinetic_error: float | None = None


def _mean_and_error(series: np.ndarray) -> tuple[float, float]:
    means = [batch.mean() for batch in np.array_split(series, _MIN_HISTORY)]
    return float(series.mean()), float(np.std(means, ddof=1)) / math.sqrt(len(means))


def _prefer_centred(about_prior: np.ndarray, centred: np.ndarray) -> bool:
    # Any fixed centre has the same expectation. The prior's is noisy for weights far from it. An
    # earlier sample reads low until the chain has forgotten it, so it must be much steadier to win.
    return bool(about_prior.std() > 3 * centred.std())


class Thermometer:
    """Measures the temperature at which each parameter tensor really runs.

    It makes two measurements. The kinetic temperature is the mean squared momentum, over its value
    at temperature 1. The configurational one is num_data·⟨θ - c, g⟩ / d, for a tensor θ of d
    weights, its gradient g and a fixed centre c. The thermometer keeps one copy of the weights, and
    never makes a step wait for the device.

    It also copies the weights to the CPU at some early steps, so that `check_chain` can test the
    scale of the loss. So make it before the first step.

    Args:
        sampler: A sampler from `bdl.optim`.
        model: The model, which gives the tensors their names.
        every: The number of steps from one measurement to the next.
        burn_in: The number of first steps that `read` leaves out. It also leaves out the steps in
            which `lr="auto"` is tuned.
        witnesses: The number of early steps at which the weights are copied. By default it is as
            many as fit in 128 MiB, from 4 to 32, and none if the weights alone exceed 128 MiB.

    Example:
        ```python
        import torch
        import bdl

        x, y = torch.randn(100, 20), torch.randn(100)
        model, likelihood = torch.nn.Linear(20, 1), bdl.likelihoods.Gaussian(std=1.0)
        sampler = bdl.optim.SGHMC(model.parameters(), lr=0.02, num_data=100, prior_std=1.0)
        thermometer = bdl.diagnostics.Thermometer(sampler, model, every=5, burn_in=100)
        for step in range(400):
            sampler.zero_grad()
            likelihood.loss(model(x), y).backward()
            sampler.step()

        assert 0.7 < thermometer.read()["weight"].kinetic < 1.3
        ```
    """

    def __init__(
        self,
        sampler: "Sampler",
        model: nn.Module | None = None,
        *,
        every: int = 20,
        burn_in: int = 0,
        witnesses: int | None = None,
    ) -> None:
        sampler = unwrap_optimizer(sampler)
        if not hasattr(sampler, "probes"):
            raise TypeError(
                f"a Thermometer needs a bdl.optim sampler, got {type(sampler).__name__}"
            )
        self._every = _checks.integer("every", every, 1)
        self._burn_in = _checks.integer("burn_in", burn_in, 0)
        self.sampler = sampler
        self._witnesses = Witnesses(model, witnesses)
        self._names: dict[Tensor, str] = {}
        if model is not None:
            sampler.attach(model)
        self._centres: dict[Tensor, Tensor] = {}
        self._latest: dict[Tensor, Tensor] = {}
        self._centred: dict[Tensor, bool] = {}
        self._history: dict[Tensor, list[Tensor]] = {}
        self._count, self._stride = 0, 1
        self._handle = sampler.watch(self._measure)

    def remove(self) -> None:
        """Stop measuring. What has been measured can still be read."""
        self._handle.remove()
        self._centres = {}

    def _measure(self, step: int) -> None:
        self._witnesses.observe(self.sampler)
        if step % self._every:
            return
        if is_past_burn_in := step > self._burn_in and not self.sampler.tuning:
            if self._count == 0:
                self._centres = {}
            self._count += 1
        self._latest = {}
        for probe in self.sampler.probes():
            param, weight, gradient = probe.param, probe.weight, probe.gradient
            self._names[param] = probe.name
            if is_first := param not in self._centres:
                self._centres[param] = weight.clone()
            offset = weight - self._centres[param].to(weight)
            from_prior = weight if probe.prior_mean is None else weight - probe.prior_mean
            virials = torch.stack([torch.dot(from_prior, gradient), torch.dot(offset, gradient)])
            kinetic = weight.new_full((), math.nan) if probe.kinetic is None else probe.kinetic
            values = torch.cat([virials * (probe.num_data / len(weight)), kinetic[None]])
            self._latest[param] = values
            counts = is_past_burn_in and self._count % self._stride == 0 and not is_first
            if counts and probe.temperature > 0:
                self._history.setdefault(param, []).append(values / probe.temperature)
        if any(len(series) >= _MAX_HISTORY for series in self._history.values()):
            self._history = {param: series[1::2] for param, series in self._history.items()}
            self._stride *= 2

    def latest(self) -> dict[str, dict[str, float]]:
        """The last measurement alone, as `{kind: {name: temperature}}`.

        The kinds are `"kinetic"` and `"configurational"`. These are the temperatures themselves,
        whereas `read` gives multiples of the temperature that was asked for.
        """
        result: dict[str, dict[str, float]] = {"kinetic": {}, "configurational": {}}
        for param, values in self._latest.items():
            series = self._history.get(param, [])
            if len(series) in (_MIN_HISTORY, 10 * _MIN_HISTORY):
                self._centred[param] = _prefer_centred(*torch.stack(series).cpu().numpy().T[:2])
            about_prior, centred, kinetic = values.tolist()
            name = self._names[param]
            result["configurational"][name] = centred if self._centred.get(param) else about_prior
            if not math.isnan(kinetic):
                result["kinetic"][name] = kinetic
        return result

    def read(self) -> dict[str, Reading]:
        """The average for each tensor that has been measured at least ten times."""
        readings = {}
        for param, series in self._history.items():
            if len(series) >= _MIN_HISTORY:
                about_prior, centred, kinetic = torch.stack(series).cpu().double().numpy().T
                chosen = centred if _prefer_centred(about_prior, centred) else about_prior
                kinetic = kinetic[~np.isnan(kinetic)]
                motion = _mean_and_error(kinetic) if len(kinetic) >= _MIN_HISTORY else (None, None)
                readings[self._names[param]] = Reading(*_mean_and_error(chosen), *motion)
        return readings
