"""The refined guide of variationally inferred sampling."""

import enum
import math
from collections.abc import Callable
from typing import NamedTuple, Self

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from bdl import _checks
from bdl._errors import DivergenceError
from bdl._whitening import Whitening, whitening
from bdl.vi import _moves

_ENTROPIES = ("reverse", "particle", "mc", "gaussian", "fokker_planck")
_MAX_MOMENTUM = 0.999
_MAX_LOSS = 1000.0  # nats that the steps may cost on average, beyond 10 a dimension
_CHECK_INTERVAL = 50  # calls between checks, on a device where a check would stall the host


class Refined(NamedTuple):
    """The draws that a call of `Refinement` returns.

    Attributes:
        z: The refined draws, with the shape `[particles, ..., d]`.
        log_p: log p(x, z) at each draw, with the shape `[particles, ...]`.
        log_q: What stands in for log q(z) at each draw, with the same shape.
    """

    z: Tensor
    log_p: Tensor
    log_q: Tensor

    @property
    def objective(self) -> Tensor:
        """The mean of log p - log q over the particles."""
        return (self.log_p - self.log_q).mean(0)


class _Gradients(enum.Enum):
    """Where the objective's gradient goes."""

    # Nowhere, since gradients are turned off.
    NONE = enum.auto()
    # Back through every step, to the guide, the model and the step size.
    THROUGH_STEPS = enum.auto()
    # To the model, and to the guide as if the steps were a fixed shift of its draw.
    AROUND_STEPS = enum.auto()
    # To the model at the refined draw, and to the guide from its plain ELBO. Under "reverse", a
    # guide that is judged by the refined draw alone would widen until the steps diverged.
    SEPARATE = enum.auto()


def _checked_dynamics(entropy: str, dynamics: str | None) -> str:
    needed = {"reverse": "sgld", "mc": "sgld", "fokker_planck": "sgd"}.get(entropy)
    if dynamics is None:
        return needed or "sgld"
    if _checks.choice("dynamics", dynamics, ("sgld", "sgd")) != (needed or dynamics):
        noise = "with" if needed == "sgld" else "without"
        raise ValueError(
            f"entropy={entropy!r} needs steps {noise} noise: leave dynamics out, or choose "
            "entropy='particle' or 'gaussian'"
        )
    return dynamics


class Refinement(nn.Module):
    """Moves draws of a Gaussian guide toward the posterior (Gallego and Ríos Insua 2021).

    Each step follows the gradient of the log density: z ← z + η∇log p(x, z) + ξ. The noise ξ is
    N(0, 2η) under `dynamics="sgld"`, and zero under `"sgd"`. Under the default `entropy`, the steps
    also keep a momentum, and the density that they follow changes gradually from the guide to p.

    Call the module with the model's log density and a guide. Then maximise the result's `objective`
    over the parameters of the guide, the model and this module. With no steps, the objective is the
    plain ELBO. The draws come from torch's global generator.

    Args:
        dim: The number of latent dimensions.
        steps: The number of steps in training mode.
        entropy: What stands in for the density of the refined draws, which is unknown. `"reverse"`
            and `"gaussian"` give a lower bound on log p(x). `"particle"`, `"mc"` and
            `"fokker_planck"` do not.
        test_steps: The number of steps in evaluation mode. Without it, that is `steps`.
        dynamics: `"sgld"` or `"sgd"`. Without it, the steps have noise unless `entropy` is
            `"fokker_planck"`.
        differentiation: `"full"` backpropagates through the steps. `"fast"` treats them as a fixed
            shift of the draw, which is cheaper but cannot learn the step size. Under `"reverse"`,
            `"fast"` trains the model at the refined draw, and the guide on its plain ELBO.
        step_size: η, or its starting value if it is learned.
        learn_step_size: Whether to learn the momentum, and one η for each dimension. Without it,
            they are learned under full differentiation.
        momentum: The share of the velocity that `"reverse"` keeps between steps. Without it, that
            is 0.8. A momentum of 0 is not learned, and gives plain Langevin steps.
        precondition: Whether to step in coordinates where the guide is standard normal, so that η
            is a fraction of the guide's variance. `False` needs a diagonal guide.

    Example:
        ```python
        import torch
        from torch.distributions import Normal
        import bdl


        def log_joint(z):  # a posterior around 3, in two dimensions
            return Normal(3.0, 1.0).log_prob(z).sum(-1)


        mean = torch.zeros(2, requires_grad=True)
        refinement = bdl.vi.Refinement(dim=2, steps=2)
        optimizer = torch.optim.Adam([mean, *refinement.parameters()], lr=0.1)
        for step in range(60):
            optimizer.zero_grad()
            refined = refinement(log_joint, Normal(mean, 1.0), particles=32)
            (-refined.objective).backward()
            optimizer.step()
        assert abs(refined.z.mean() - 3) < 1
        ```
    """

    def __init__(
        self,
        dim: int,
        steps: int = 5,
        entropy: str = "reverse",
        *,
        test_steps: int | None = None,
        dynamics: str | None = None,
        differentiation: str = "full",
        step_size: float = 0.05,
        learn_step_size: bool | None = None,
        momentum: float | None = None,
        precondition: bool = True,
    ) -> None:
        super().__init__()
        self.steps = _checks.integer("the number of steps", steps, 0)
        self.test_steps = _checks.integer(
            "test_steps", steps if test_steps is None else test_steps, 0
        )
        self.entropy = _checks.choice("entropy", entropy, _ENTROPIES)
        self._dynamics = _checked_dynamics(entropy, dynamics)
        self._full = _checks.choice("differentiation", differentiation, ("full", "fast")) == "full"
        if learn_step_size and not self._full:
            raise ValueError(
                "a learned step size would get no gradient, because fast differentiation detaches "
                "the steps: use differentiation='full', or learn_step_size=False"
            )
        if momentum and entropy != "reverse":
            raise ValueError(f"momentum needs entropy='reverse', got {entropy!r}: leave it out")
        if momentum is None:
            momentum = 0.8 if entropy == "reverse" else 0.0
        self._first_momentum = min(_checks.fraction("momentum", momentum), 0.99)
        self._first_step_size = _checks.positive("step_size", step_size)
        self._precondition = precondition
        # Both are offsets from the starting values, which is where weight decay should pull.
        learned = self._full and self.steps > 0 and learn_step_size is not False
        self.step_change = nn.Parameter(torch.zeros(_checks.integer("dim", dim, 1)), learned)
        self.momentum_change = nn.Parameter(
            torch.zeros(()), learned and momentum > 0 and self.steps > 1
        )
        self._failures: list[Tensor] = []

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Behind `to`, `cpu` and the like. The checks that are still unread move too."""
        self._failures = [fn(failure) for failure in self._failures]
        return super()._apply(fn, recurse)

    @property
    def step_size(self) -> Tensor:
        """The step size η of each dimension."""
        return self._first_step_size * self.step_change.exp()

    @property
    def momentum(self) -> Tensor:
        """The share of the velocity that is kept between steps."""
        if not self._first_momentum:
            return torch.zeros_like(self.momentum_change)
        logit = math.log(self._first_momentum / (_MAX_MOMENTUM - self._first_momentum))
        return _MAX_MOMENTUM * (self.momentum_change + logit).sigmoid()

    @property
    def is_bound(self) -> bool:
        """Whether, in the current mode, the expected objective cannot exceed log p(x)."""
        steps = self.steps if self.training else self.test_steps
        return steps == 0 or self.entropy in ("reverse", "gaussian")

    def forward(
        self,
        log_joint: Callable[[Tensor], Tensor],
        guide: Distribution,
        particles: int = 1,
        *,
        steps: int | None = None,
    ) -> Refined:
        """Draw from the guide, and refine the draws.

        Args:
            log_joint: Maps z with the shape `[particles, ..., d]` to log p(x, z), with the shape
                `[particles, ...]`.
            guide: A `Normal`, `MultivariateNormal` or `LowRankMultivariateNormal` whose mean has
                the shape `[..., d]`. The `Normal` may be wrapped in `Independent`.
            particles: The number of draws from each Gaussian in the guide's batch.
            steps: The number of steps for this call, in place of the current mode's.

        Returns:
            The refined draws, and the objective to maximise.
        """
        start = whitening("the guide", guide)
        if start.loc.shape[-1] != len(self.step_change):
            raise ValueError(
                f"the guide has {start.loc.shape[-1]} dimensions, but dim is "
                f"{len(self.step_change)}"
            )
        if steps is None:
            steps = self.steps if self.training else self.test_steps
        shape = _checks.integer("particles", particles, 1), *start.loc.shape
        first = start.loc.new_empty(shape).normal_()
        if _checks.integer("steps", steps, 0) == 0:
            log_p = _evaluate(log_joint, z := start(first))
            self._watch(log_p, log_p)
            return Refined(z, log_p, start.log_prob(first))
        return self._refine(log_joint, start, first, steps)

    def _gradients(self) -> _Gradients:
        if not torch.is_grad_enabled():
            return _Gradients.NONE
        if self._full:
            return _Gradients.THROUGH_STEPS
        return _Gradients.SEPARATE if self.entropy == "reverse" else _Gradients.AROUND_STEPS

    def _refine(
        self, log_joint: Callable[[Tensor], Tensor], start: Whitening, first: Tensor, steps: int
    ) -> Refined:
        """Take the steps from `first`, a draw in the guide's standard coordinates."""
        gradients = self._gradients()
        records_steps = gradients is _Gradients.THROUGH_STEPS
        score = _Score(log_joint, start, records_steps)
        with torch.set_grad_enabled(records_steps):
            last, log_q_of_steps = self._move(first, score, start, steps)
        z = start(last) if records_steps else start(first) + start.spread(last - first).detach()

        noise = first  # the standard normal draw whose density goes into log q
        if self.entropy == "gaussian":
            noise = torch.randn_like(first)
            z = z + start.spread(noise)

        if gradients is _Gradients.SEPARATE:
            # This term is zero, but gives the guide the gradient of log p at its own draw.
            pull = (start(first) * score.first_gradient).sum(-1)
            log_p = _evaluate(log_joint, z.detach()) + (pull - pull.detach())
        elif self.entropy == "reverse":  # its last step has evaluated the model at z already
            log_p = score.latest_value if records_steps else score.latest_value.detach()
        else:
            log_p = _evaluate(log_joint, z)
        self._watch(score.first_value, log_p)
        return Refined(z, log_p, start.log_prob(noise) + log_q_of_steps)

    def _move(
        self, white: Tensor, score: _moves.Score, start: Whitening, steps: int
    ) -> tuple[Tensor, Tensor | float]:
        """The refined points, and what the steps add to log q."""
        step = self.step_size.to(white.dtype)
        if not self._precondition:
            if start.scale is None:
                raise ValueError("precondition=False needs a diagonal guide: leave it at True")
            step = step / start.scale.square()
        if self.entropy == "reverse":
            return _moves.annealed_leapfrog(white, score, step, steps, self.momentum)
        if self.entropy == "fokker_planck":
            if len(white) < 2:
                raise ValueError("entropy='fokker_planck' needs particles of at least 2")
            return _moves.ascent(
                white, lambda u: score(u) - _moves.particle_score(u), step, steps
            ), 0
        if self._dynamics == "sgd":
            return _moves.ascent(white, score, step, steps), 0
        white, log_path = _moves.langevin(white, score, step, steps)
        return white, log_path - steps * start.log_det if self.entropy == "mc" else 0

    def _watch(self, before: Tensor, after: Tensor) -> None:
        """Raise if log p is not finite, or fell too far in the steps. A GPU checks in batches."""
        before, after = before.detach().mean(), after.detach().mean()
        fine = after.isfinite() & (before - after < _MAX_LOSS + 10 * len(self.step_change))
        self._failures.append(torch.stack([~before.isfinite(), ~fine]))
        if after.is_cpu or not self.training or len(self._failures) >= _CHECK_INTERVAL:
            failures, self._failures = torch.stack(self._failures).tolist(), []
            if [False, True] in failures:
                raise DivergenceError(
                    "the refinement diverged: its steps lead to a far lower or non-finite density. "
                    f"Lower step_size (the largest is now {self.step_size.max():.3g})."
                )
            if any(at_start for at_start, _ in failures):
                raise DivergenceError(
                    "log p(x, z) is not finite at the guide's own draws, before any step. Look for "
                    "NaN in the data and for a missing constraint, or lower the learning rate."
                )


def _evaluate(log_joint: Callable[[Tensor], Tensor], z: Tensor) -> Tensor:
    if (values := log_joint(z)).shape != z.shape[:-1]:
        raise ValueError(
            f"log_joint must map z {list(z.shape)} to {list(z.shape[:-1])}, got "
            f"{list(values.shape)}: sum over everything but the particles and the examples"
        )
    return values


class _Score:
    """The gradient of log p in the guide's standard coordinates.

    It keeps what the objective would otherwise have to compute again.

    Attributes:
        first_value: log p at the guide's own draw.
        first_gradient: The gradient there, with respect to z.
        latest_value: log p at the point of the latest call.
    """

    def __init__(
        self, log_joint: Callable[[Tensor], Tensor], start: Whitening, differentiable: bool
    ) -> None:
        if torch.is_inference_mode_enabled():
            raise ValueError(
                "refinement needs gradients, which inference mode forbids: use torch.no_grad(), "
                "or Trainer(inference_mode=False)"
            )
        self._log_joint, self._start, self._differentiable = log_joint, start, differentiable
        self._is_first_call = True

    def __call__(self, white: Tensor) -> Tensor:
        with torch.enable_grad():
            if not white.requires_grad:
                white = white.detach().requires_grad_()
            values = _evaluate(self._log_joint, z := self._start(white))
            gradient, slope = torch.autograd.grad(
                values.sum(), (white, z), create_graph=self._differentiable, retain_graph=True
            )
        if self._is_first_call:
            self._is_first_call = False
            self.first_value, self.first_gradient = values.detach(), slope
        self.latest_value = values
        return gradient
