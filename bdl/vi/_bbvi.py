"""Black-box variational inference, which needs no gradient of the density."""

import torch
from torch import Tensor
from torch.distributions import Categorical, Distribution, Normal, Poisson, constraints

from bdl import _checks
from bdl._inference.targets import device_of
from bdl._seeds import seeded
from bdl.target import FlatTarget, Target
from bdl.vi._ascent import ascend
from bdl.vi._fit import Fit, checked
from bdl.vi._gaussians import Diagonal
from bdl.vi._joint import Joint
from bdl.vi._newton import approach

_LR = 0.1
_MAX_NEWTON_SIZE, _NEWTON_STEPS = 50, 50  # a step by differences takes 4d² values


class _Continuous:
    def __init__(self, loc: Tensor, scale: Tensor) -> None:
        self._loc, self._unit = loc.clone(), scale
        self.params = torch.stack([torch.zeros_like(loc), scale.log()])  # shift and log scale
        self.params.requires_grad_()

    def _mean(self) -> Tensor:
        return self._loc + self._unit * self.params[0]

    def distribution(self) -> Distribution:
        return Normal(self._mean(), self.params[1].exp(), validate_args=False)

    def draw(self, count: int) -> tuple[Tensor, Tensor]:
        values = (q := self.distribution()).sample((count,))
        return values, q.log_prob(values).sum(1)

    def rescale(self) -> None:
        """Measure further shifts in current standard deviations, so one step size suits all."""
        self._loc, self._unit = self._mean(), self.params[1].exp()
        self.params[0] = 0


class _Finite(_Continuous):
    def __init__(self, start: Tensor, low: int, high: int) -> None:
        self._low, self.params = low, start.new_zeros(len(start), high - low + 1).requires_grad_()

    def distribution(self) -> Distribution:
        return Categorical(logits=self.params, validate_args=False)

    def draw(self, count: int) -> tuple[Tensor, Tensor]:
        index, log_q = super().draw(count)
        return index.to(log_q) + self._low, log_q

    def rescale(self) -> None:
        pass


class _Count(_Finite):
    def __init__(self, start: Tensor, low: int) -> None:
        self._low, self.params = low, (start - low).clamp(min=1).log().requires_grad_()

    def distribution(self) -> Distribution:
        return Poisson(self.params.exp(), validate_args=False)


def _factor(
    name: str, constraint: constraints.Constraint | None, start: Tensor, scale: Tensor
) -> _Continuous:
    while isinstance(constraint, constraints.independent):
        constraint = constraint.base_constraint
    if not getattr(constraint, "is_discrete", False):
        return _Continuous(start, scale)
    if constraint is constraints.boolean:
        return _Finite(start, 0, 1)
    low, high = (getattr(constraint, end, None) for end in ("lower_bound", "upper_bound"))
    if low is None or any(
        torch.as_tensor(b).unique().numel() > 1 for b in (low, high) if b is not None
    ):
        raise ValueError(
            f"{name!r} has the constraint {constraint}; bbvi takes booleans, and integers whose "
            "elements share their bounds"
        )
    low = int(torch.as_tensor(low).max())
    return (
        _Count(start, low)
        if high is None
        else _Finite(start, low, int(torch.as_tensor(high).max()))
    )


class _Product:
    def __init__(self, target: Target, flat: FlatTarget, start: Diagonal) -> None:
        self.factors = [
            _factor(name, target.constraints.get(name), start.loc[span], start.scale[span])
            for name, span in flat.slices.items()
        ]

    def draw(self, count: int) -> tuple[Tensor, Tensor]:
        values, log_qs = zip(*(factor.draw(count) for factor in self.factors), strict=True)
        return torch.cat(values, 1), torch.stack(log_qs).sum(0)


def bbvi(
    target: Target,
    seed: int | None = None,
    *,
    num_particles: int = 256,
    batch_size: int | None = None,
    max_steps: int = 5000,
    progress: bool = True,
) -> Fit:
    """Fit a mean-field guide without gradients of the density (Ranganath et al. 2014).

    This is black-box variational inference. It needs only the density's values, so it handles
    discrete variables and densities written in NumPy. Its gradient estimates get noisier as the
    dimension grows, so prefer `advi` where that applies.

    Each element gets a distribution of its own. That is categorical for a boolean or a bounded
    integer, Poisson for a count, and otherwise Gaussian in the unconstrained space.

    Args:
        target: The model. Every state that its constraints allow must have positive density.
        seed: Makes the result repeatable. Without one, torch's global generator gives the seed.
        num_particles: The number of draws from the guide in each step. Each is compared with the
            mean of the others, which lowers the gradient's noise.
        batch_size: The number of data rows in a minibatch, as in `advi`.
        max_steps: The most steps that the optimiser may take.
        progress: Whether to show a progress bar on a terminal.

    Returns:
        The fitted guide, with its ELBO and the results of the check.

    Example:
        ```python
        from torch.distributions import constraints
        import bdl

        # A switch whose log odds of being on are 2, so that its probability is 0.88.
        target = bdl.Target(lambda v: 2 * v["on"], {"on": 0.0}, {"on": constraints.boolean})
        draws = bdl.vi.bbvi(target, seed=0).sample(1000)
        assert abs(draws["on"].mean() - 0.88) < 0.05
        ```
    """
    count = _checks.integer("num_particles", num_particles, 2)
    max_steps = _checks.integer("max_steps", max_steps, 1)
    batch_size = _checks.optional_count("batch_size", batch_size)
    with seeded(seed, device_of(target)), torch.no_grad():
        flat = target.flat(allow_discrete=True)
        start = Diagonal(flat.init, torch.ones_like(flat.init))
        q = _Product(target, flat, start)
        discrete = any(isinstance(factor, _Finite) for factor in q.factors)
        joint = Joint(flat, batch_size, gradient=False, discrete=discrete)
        history: list[float] = []
        if not (discrete or joint.batch_rows) and len(flat.init) <= _MAX_NEWTON_SIZE:
            # Adam would creep along the ridge of correlated variables for ever.
            steps = min(max_steps, _NEWTON_STEPS)
            rough = approach(start, joint, steps, history, progress)
            q = _Product(target, flat, rough.mean_field())

        def estimate() -> float:
            with torch.enable_grad():
                z, log_q = q.draw(count)
                joint.check(z, results := joint(z), len(history) + 1)
                signal = results[0] - log_q.detach()
                # Centring and dividing by count - 1 is the leave-one-out baseline.
                (-(signal - signal.mean()) @ log_q / (count - 1)).backward()
            return signal.mean().item()

        def between_windows() -> None:
            for factor in q.factors:
                factor.rescale()
            joint.move_anchor(q.draw(1)[0][0])

        params = [factor.params for factor in q.factors]
        converged = ascend(params, estimate, _LR, max_steps, history, progress, between_windows)
        return checked(Fit(target, q, joint, history, converged), max_steps)
