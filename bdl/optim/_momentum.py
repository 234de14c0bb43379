"""Coefficients of the samplers with momentum, whose buffer is -v / lr, as in `torch.optim.SGD`."""

import math

from bdl.optim._options import Settings
from bdl.optim._rules import Coefficients


def momentum_variance(settings: Settings, integrator: str = "baoab") -> float:
    """Variance of the buffer in a chain at equilibrium (for `"euler"`, as lr → 0)."""
    factor = (1 + settings.momentum) / 2
    return settings.tau / settings.lr * (factor if integrator == "baoab" else 1 / factor)


def _carry(now: Settings, last: Settings, integrator: str) -> float:
    if last.tau > 0:
        # A buffer that holds noise grows as 1/√lr. Unless it is rescaled, a warm restart turns it
        # into a huge kick.
        wanted = momentum_variance(now._replace(tau=last.tau), integrator)
        return math.sqrt(wanted / momentum_variance(last, integrator))
    if integrator == "baoab" and last.momentum > 0:
        # The buffer is already damped by the old momentum, where SGD would apply the new one.
        return now.momentum / last.momentum
    return 1.0


def momentum_coefficients(
    now: Settings, last: Settings, integrator: str = "baoab"
) -> Coefficients | None:
    if now.lr == 0 and (now.tau > 0 or last.tau > 0):
        return None  # no time passes
    variance = momentum_variance(now, integrator) if now.tau > 0 else 0.0
    return Coefficients(
        step=now.lr / (1 + now.momentum) if integrator == "baoab" else now.lr,
        noise=math.sqrt((1 - now.momentum**2) * variance),
        carry=_carry(now, last, integrator),
        damping=now.momentum,
    )
