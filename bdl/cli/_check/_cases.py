"""The Gaussian posterior that the checks sample, and the ways in which they sample it.

Every weight is a problem of its own, so one step gives as many independent draws as there are
weights. Steps are large, so that a chain soon forgets where it started.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

# The mean loss is LOSS_CURVATURE · (θ - OPTIMUM)² / 2. Powers of two survive half precision.
LOSS_CURVATURE, OPTIMUM = 2.0, 2.0**-7
NUM_DATA, TEMPERATURE, PRIOR_STD = 50_000, 0.5, 0.005

WEIGHT_DECAY = 1 / (NUM_DATA * PRIOR_STD**2)
CURVATURE = LOSS_CURVATURE + WEIGHT_DECAY
MEAN = OPTIMUM * LOSS_CURVATURE / CURVATURE
STD = math.sqrt(TEMPERATURE / NUM_DATA / CURVATURE)

MOMENTUM = 0.65
CONSTANT_METRIC = 1.7
ADAPT_STEPS = 2


def constant_metric(weight: Tensor) -> Tensor:
    return torch.full_like(weight, CONSTANT_METRIC)


def varying_metric(weight: Tensor) -> Tensor:
    return 1 + torch.tanh((weight - MEAN) / STD) / 2


class Case(NamedTuple):
    name: str
    kind: str
    options: dict[str, Any]
    step: float | None = 0.4  # lr · CURVATURE, or None for lr="auto"
    steps: int = 60  # after which the start is forgotten
    dtype: torch.dtype = torch.float32
    gradient_noise: float = 0.0  # its variance, over that of the momentum buffer
    many_tensors: bool = False

    @property
    def lr(self) -> float | str:
        return "auto" if self.step is None else self.step / CURVATURE

    @property
    def learns_metric(self) -> bool:
        return "adapt_steps" in self.options


_MOMENTUM = {"momentum": MOMENTUM}
_LEARNED = {"adapt_steps": ADAPT_STEPS}
_CONSTANT, _VARYING = {"metric": constant_metric}, {"metric": varying_metric}

SGLD = Case("SGLD", "SGLD", {})
SGHMC = Case("SGHMC", "SGHMC", _MOMENTUM)
EULER = Case("SGHMC, euler", "SGHMC", _MOMENTUM | {"integrator": "euler"})
SGNHT = Case("SGNHT", "SGNHT", _MOMENTUM, steps=300)
NOISY = SGNHT._replace(name="SGNHT, noisy gradient", steps=500, gradient_noise=0.2)
MANY = SGNHT._replace(name="SGNHT, many tensors", many_tensors=True)
SGRLD = Case("SGRLD, learned metric", "SGRLD", _LEARNED, step=0.3)
SGRHMC = Case("SGRHMC, learned metric", "SGRHMC", _MOMENTUM | _LEARNED)
GIVEN = Case("SGRHMC, varying metric", "SGRHMC", _MOMENTUM | _VARYING, step=0.05, steps=120)
CENTRED = Case("SGHMC, prior_mean", "SGHMC", _MOMENTUM | {"prior_mean": "initial"})
AUTO = Case("SGHMC, lr=auto", "SGHMC", _MOMENTUM | {"tune_steps": 200}, step=None, steps=350)
BFLOAT16 = SGHMC._replace(name="SGHMC, bfloat16", dtype=torch.bfloat16)
FLOAT16 = SGHMC._replace(name="SGHMC, float16", dtype=torch.float16)
FLOAT64 = SGHMC._replace(name="SGHMC, float64", dtype=torch.float64)

STATIONARY = (
    SGLD,
    SGHMC,
    EULER,
    SGNHT,
    NOISY,
    SGRLD,
    Case("SGRLD, constant metric", "SGRLD", _CONSTANT),
    Case("SGRLD, varying metric", "SGRLD", _VARYING, step=0.1, steps=120),
    SGRHMC,
    Case("SGRHMC, constant metric", "SGRHMC", _MOMENTUM | _CONSTANT),
    GIVEN,
    CENTRED,
    AUTO,
    BFLOAT16,
    FLOAT64,
)
LIKE_SGD = SGLD, SGHMC, EULER, SGNHT, MANY, BFLOAT16, FLOAT16, FLOAT64
REPEATED = SGLD, SGHMC, SGNHT, MANY, SGRLD, SGRHMC, GIVEN, CENTRED, AUTO, BFLOAT16
