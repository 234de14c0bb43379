"""Adam on a noisy ELBO, with a step size that falls when progress stops."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from bdl._progress import progress_bar

_WINDOW = 100
_CUTS, _CUT = 3, 0.3


def ascend(
    params: list[Tensor],
    estimate: Callable[[], float],
    lr: float,
    max_steps: int,
    history: list[float],
    progress: bool,
    between_windows: Callable[[], None],
) -> bool:
    """`estimate` sets the gradients of minus the ELBO and returns the ELBO. Return if converged."""
    optimizer = torch.optim.Adam(params, lr, betas=(0.9, 0.99), foreach=True)
    previous, best, cuts = -math.inf, -math.inf, 0
    for step in progress_bar(range(1, max_steps - len(history) + 1), "fitting", progress):
        optimizer.zero_grad()
        history.append(estimate())
        optimizer.step()
        if step % _WINDOW:
            continue
        between_windows()
        window = torch.tensor(history[-_WINDOW:], dtype=torch.float64, device="cpu")
        # Differences measure the noise; the plain spread would also count the climb.
        error = window.diff().std().item() / math.sqrt(2 * _WINDOW)
        if (mean := window.mean().item()) < previous + max(error, 1e-3):
            if (cuts := cuts + 1) > _CUTS:
                return mean > best - 1 - 4 * error  # a run that fell has not settled at a peak
            optimizer.param_groups[0]["lr"] *= _CUT
        previous, best = mean, max(best, mean)
    return False
