"""A normalizing flow, from Pyro's transforms, in front of a fitted Gaussian."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from bdl.vi._ascent import ascend
from bdl.vi._gaussians import Diagonal
from bdl.vi._joint import Joint

_PARTICLES, _LR = 128, 1e-2


class Flow:
    """A spline on each coordinate and two autoregressive layers. It starts as the Gaussian."""

    def __init__(self, gaussian: Diagonal) -> None:
        from pyro.distributions.transforms import AffineAutoregressive, Spline
        from pyro.nn import AutoRegressiveNN

        self.gaussian, size = gaussian, len(gaussian.loc)
        spline = Spline(size, bound=4.0)
        for name, param in spline.named_parameters():
            nn.init.constant_(param, math.log(math.e - 1) if "derivatives" in name else 0.0)
        layers = [spline]
        for order in (torch.arange(size), torch.arange(size).flip(0)) if size > 1 else ():
            network = AutoRegressiveNN(
                size, [max(32, 2 * size)], permutation=order, nonlinearity=nn.ELU()
            )
            for param in network.layers[-1].parameters():
                nn.init.zeros_(param)
            layers.append(AffineAutoregressive(network))
        self.layers: Any = nn.ModuleList(layers).to(gaussian.loc.device, gaussian.loc.dtype)

    def transform(self, noise: Tensor) -> tuple[Tensor, Tensor]:
        log_q = self.gaussian.log_prob_of_noise(noise)
        for layer in self.layers:
            before, noise = noise, layer(noise)
            log_q = log_q - layer.log_abs_det_jacobian(before, noise).reshape(len(noise), -1).sum(1)
            layer.clear_cache()
        return self.gaussian.transform(noise), log_q

    def draw(self, count: int) -> tuple[Tensor, Tensor]:
        return self.transform(self.gaussian.loc.new_empty(count, len(self.gaussian.loc)).normal_())


def fit_flow(
    gaussian: Diagonal, joint: Joint, max_steps: int, history: list[float], progress: bool
) -> tuple[Flow, bool]:
    flow = Flow(gaussian)
    params = list(flow.layers.parameters())

    def estimate() -> float:
        with torch.enable_grad():
            z, log_q = flow.draw(_PARTICLES)
            values, gradients = joint(z)
            joint.check(z, (values, gradients), len(history) + 1)
            ((log_q.sum() - (z * gradients).sum()) / _PARTICLES).backward()
        return (values - log_q).mean().item()

    return flow, ascend(params, estimate, _LR, max_steps, history, progress, lambda: None)
