"""Tries a GPU kernel on a small bundle before it is trusted with a model.

The update and the sums must be those of the generic path, and the noise that of its definition.
The tensors have a whole block, a partial one and an address that is not aligned.
"""

import itertools
from typing import NamedTuple

import torch
from torch import Tensor

from bdl.optim import _generic, _layout, _normals
from bdl.optim._bundle import Bundle, GpuBackend
from bdl.optim._rules import Coefficients, Rule

_SPANS = [slice(0, 1100), slice(1105, 2135), slice(2144, 2147)]  # of one vector, with gaps
_LENGTH = 2152
_KEY, _STREAMS = 0x1234_5678_9ABC_DEF1, [0, 7, 3 << 32 | 1]
_COEFFICIENTS = Coefficients(0.3, 0.0, weight_decay=0.2, tau=0.4, carry=1.1, damping=0.8)
_DECAY, _GAIN, _FLOOR = 0.75, 0.5, 0.25
_NOISE_TOLERANCE = 1e-4


class Case(NamedTuple):
    """All that decides which compiled kernels a bundle needs."""

    rule: Rule
    device: torch.device
    dtype: torch.dtype  # of the weights
    metric: str | None  # "given", "learned" or "learning"


class Disagreement(Exception):
    pass


class _Sample:
    """A bundle with values between 0.5 and 1.5, and the vectors that its tensors are views of."""

    def __init__(self, case: Case, device: torch.device) -> None:
        rule, self._is_learning = case.rule, case.metric == "learning"
        real = torch.float64 if case.dtype is torch.float64 else torch.float32
        uses = {
            "weights": True,
            "grads": True,
            "rounding_errors": case.dtype not in _layout.FULL_PRECISION,
            "momenta": rule.momentum,
            "prior_means": rule.centred,
            "metrics": case.metric is not None,
            "metric_slopes": case.metric == "given",
            "previous_grads": rule.scaled,
        }
        self.bundle = bundle = Bundle(rule, _COEFFICIENTS, _KEY, streams=_STREAMS)
        self.vectors: dict[str, Tensor] = {}
        angles = torch.arange(_LENGTH, dtype=torch.float64, device="cpu")
        for frequency, name in enumerate(itertools.compress(uses, uses.values()), 1):
            values = 1 + (angles * frequency).sin() / 2
            dtype = case.dtype if name in ("weights", "grads") else real
            vector = self.vectors[name] = values.to(dtype).to(device)
            setattr(bundle, name, [vector[span] for span in _SPANS])
        bundle.params = bundle.weights
        per_tensor = torch.tensor([0.9, 0.5, 0.7], dtype=real, device=device)
        bundle.scales = per_tensor + 1 if rule.scaled else None
        bundle.damping = per_tensor if rule.thermostat else None

    def results(self, backend: GpuBackend) -> dict[str, Tensor]:
        """All that a step leaves, gaps between the tensors included."""
        bundle, found = self.bundle, {}
        if self._is_learning:
            found["roots"] = backend.track_squares(bundle, _DECAY)
            bundle.learning = found["roots"].new_tensor([_GAIN, _FLOOR])
        if bundle.rule.scaled:
            found["sums"] = backend.reduce(bundle, [] if bundle.rule.momentum else bundle.metrics)
        backend.apply(bundle)
        if bundle.rule.thermostat:
            found["energies"] = bundle.energy
        found = {name: values.cpu().double() for name, values in (found | self.vectors).items()}
        # Two back ends may round to different sides of a tie, so the parts are compared loosely.
        if (errors := found.pop("rounding_errors", None)) is not None:
            found["rounded weights"] = found["weights"]
            found["weights"] = found["weights"] + errors
        return found


def _compare(name: str, found: Tensor, expected: Tensor, tolerance: float) -> None:
    error = ((found - expected).abs() / (1 + expected.abs())).max().item()
    if not error <= tolerance:
        raise Disagreement(f"its {name.replace('_', ' ')} are off by {error:.2g} in a trial step")


def _check_update(backend: GpuBackend, case: Case) -> None:
    tried, plain = _Sample(case, case.device), _Sample(case, torch.device("cpu"))
    found, tolerance = tried.results(backend), 1e-11 if case.dtype is torch.float64 else 2e-5
    for name, expected in plain.results(_generic).items():
        allowed = torch.finfo(case.dtype).eps if name == "rounded weights" else tolerance
        _compare(name, found[name], expected, allowed)


def _check_noise(backend: GpuBackend, case: Case) -> None:
    sample = _Sample(case, case.device)
    bundle = sample.bundle
    for name, vector in sample.vectors.items():
        vector.fill_(name == "metrics")
    bundle.coefficients = k = _COEFFICIENTS._replace(noise=1.5)
    if bundle.rule.scaled:
        bundle.scales.fill_(1)
    if bundle.rule.thermostat:
        bundle.damping.fill_(k.damping)
    backend.apply(bundle)
    for index, stream in enumerate(_STREAMS):
        found = bundle.exact_weight(index).cpu().double()
        xi = torch.from_numpy(_normals.reference(_KEY, stream, len(found)))
        zero = torch.zeros_like(xi)
        m = zero + bool(bundle.metrics)
        expected, _, _ = bundle.rule.update(zero, zero, zero, m, zero, xi, k)
        _compare("random numbers", found, expected, _NOISE_TOLERANCE)


def run(backend: GpuBackend, case: Case) -> None:
    """Raise `Disagreement`, or whatever the back end raises, unless it takes the right step."""
    _check_update(backend, case)
    if case.metric != "learning":  # which is always tried together with "learned"
        _check_noise(backend, case)
