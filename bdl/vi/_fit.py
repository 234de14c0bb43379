"""The result of variational inference on a target."""

import warnings

import torch
from torch import Tensor

from bdl import _checks
from bdl._errors import ConvergenceWarning
from bdl._inference.approximations import as_draws, joined
from bdl._inference.targets import device_of
from bdl._seeds import seeded
from bdl.draws import Draws
from bdl.target import Target
from bdl.vi._assessment import Assessment, FittedDensity
from bdl.vi._joint import Joint
from bdl.vi._point_estimates import HasParams
from bdl.vi._refinement import Refinement


class Fit:
    """A guide that `advi`, `bbvi` or `vis` has fitted to a target.

    The guide q is judged on 4,096 fresh draws and their importance weights p/q, where p is the
    target's density.

    Attributes:
        elbo: The evidence lower bound, estimated from those draws. It is minus infinity if the
            density is zero or undefined at any of them.
        elbo_error: The standard error of `elbo`.
        history: The estimate of the ELBO at each step of the optimiser.
        pareto_k: How heavy the tail of the weights is. Above 0.7 the guide is poor. It is 0 if the
            weights hardly vary, so that `effective_draws` is above 95% of the draws.
        effective_draws: How many exact draws the weighted ones are worth. The guide is poor if this
            is under a tenth of them.
        converged: False if the optimiser stalled or ran out of steps, or if the fresh draws do not
            confirm the ELBO that it reached.
        is_bound: False if `elbo` is an objective of `vis` that can exceed the log evidence. There
            are then no importance weights, and `pareto_k` and `effective_draws` are `None`.
        refinement: The trained steps of `vis`, or `None` for the other methods.
        params: The values that `advi` learned for a Pyro model's parameters, by name.
    """

    effective_draws: float | None = None  # older pickles lack it
    _discrete = True  # whether `_q` draws discrete variables; if not, a Pyro target sums them out

    def __init__(
        self,
        target: Target,
        q: FittedDensity,
        joint: Joint,
        history: list[float],
        converged: bool,
        refinement: Refinement | None = None,
    ) -> None:
        self._target, self._q, self.history = target, q, history
        self._discrete = joint._discrete
        self.refinement, self.is_bound = refinement, refinement is None or refinement.is_bound
        joint.failures.catch_all()
        with torch.no_grad():
            found = Assessment(q, joint)
            self._doubt = None
            if found.undefined:
                self._doubt = f"the density is not finite at {found.undefined:,} of the fresh draws"
            elif converged and refinement is None:  # a refinement may be tested with other steps
                self._doubt = found.doubt(history)
            self.converged = converged and self._doubt is None
            self._causes = joint.causes(found.points, troubled=not self.converged)
        self.elbo: float = found.elbo
        self.elbo_error: float = found.error
        self.pareto_k = found.weights.pareto_k if self.is_bound else None
        self.effective_draws = found.weights.effective_draws if self.is_bound else None
        self._faults = found.faults(self.is_bound)

    @property
    def params(self) -> dict[str, Tensor]:
        return dict(self._target.chosen_params()) if isinstance(self._target, HasParams) else {}

    def __repr__(self) -> str:
        quality = f"pareto_k={self.pareto_k:.2f}" if self.is_bound else "not a bound"
        if self.effective_draws is not None:
            quality += f", effective_draws={self.effective_draws:.0f}"
        if not self.converged:
            quality += ", not converged"
        return f"Fit(elbo={self.elbo:.2f} ± {self.elbo_error:.2f}, {quality})"

    def sample(self, n: int, *, seed: int | None = None) -> Draws:
        """Draw from the guide.

        Args:
            n: The number of draws.
            seed: Makes the result repeatable. Without one, torch's global generator gives the seed.

        Returns:
            Independent draws of the target's variables, as one chain.
        """
        n = _checks.integer("n", n, 1)
        with seeded(seed, device_of(self._target)), torch.no_grad():
            flat = self._target.flat(allow_discrete=self._discrete)
            return as_draws(flat, self._q.draw(n)[0])


def checked(fit: Fit, max_steps: int) -> Fit:
    """Warn of all that is wrong. Where the density is to blame, no other remedy is offered."""
    sentences = []
    if not fit.converged:
        sentence = f"the ELBO had not converged after {len(fit.history)} steps"
        if fit._doubt:
            sentence += f" ({fit._doubt})"
        if len(fit.history) >= max_steps:
            sentence += ": raise max_steps"
        elif not fit._causes:
            is_double = fit._target.flat(allow_discrete=True).init.dtype is torch.float64
            sentence += ": check that the posterior is proper, "
            sentence += "" if is_double else "use float64 in case float32 is too coarse, "
            sentence += "start nearer the posterior, rescale the variables, or use bdl.mcmc.hmc"
        sentences.append(sentence)
    if fit._faults:
        sentence = f"the approximation is poor ({', and '.join(fit._faults)})"
        if fit.converged and not fit._causes:
            sentence += ": use a richer family, or bdl.mcmc.hmc"
        sentences.append(sentence)
    if sentences := sentences + fit._causes:
        warnings.warn(joined(sentences), ConvergenceWarning, stacklevel=3)
    return fit
