"""The `ShallowNet` class."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from bdl import _checks, _reading, _tensors
from bdl._devices import device_of_data, moved
from bdl._inference import driver
from bdl._inference.driver import Plan
from bdl._inference.hamiltonian import HamiltonianKernel
from bdl._inference.targets import constrained
from bdl._reading import Design
from bdl._seeds import seeded
from bdl._tensors import Tensors
from bdl.draws import Draws
from bdl.models.shallow import _model
from bdl.models.shallow._model import ShallowPrior
from bdl.models.shallow._sweep import Sweep

_POINTS_WATCHED = 20


def _with_ones(x: Tensor) -> Tensor:
    return torch.nn.functional.pad(x, (1, 0), value=1.0)


def _like_data(draws: Draws, x: Any, design: Design) -> Draws:
    """On the device of `x`, and with its columns, by which `predict` reads new rows."""
    values, stats = (
        {name: moved(value, device_of_data(x)) for name, value in part.items()}
        for part in (draws, draws.stats)
    )
    if design == Design():
        return Draws(values, stats=stats, info=draws.info)
    names = ("(bias)", *design.names) if design.names else None
    labels = {"gamma": [None, names], "mu_gamma": [names], "cov_gamma": [names, names]}
    labels = {key: labels[key] for key in labels if key in values and _reading.are_names(names)}
    return Draws(values, stats=stats, labels=labels, info=draws.info | {"x": design.describe()})


class _Units:
    """The data as the samplers see them, and the way back to the user's units."""

    def __init__(self, x: Tensor, y: Tensor, standardize: bool) -> None:
        table = torch.column_stack([x, y])
        std, mean = torch.std_mean(table, 0, correction=0)
        self._std = torch.where((std > 1e-14 * mean.abs()) & standardize, std, 1)
        self._mean = mean * standardize
        table = (table - self._mean) / self._std
        self.design, self.y = _with_ones(table[:, :-1]), table[:, -1].contiguous()

    def restore(self, values: Tensors) -> Tensors:
        to_inputs = torch.diag(torch.nn.functional.pad(1 / self._std[:-1], (1, 0), value=1.0))
        to_inputs[1:, 0] = -self._mean[:-1] / self._std[:-1]
        in_y = ("beta", "sigma", "mu_beta", "sigma_beta")
        result = {name: values[name] * self._std[-1] for name in in_y if name in values}
        result |= {
            name: values[name] @ to_inputs for name in ("gamma", "mu_gamma") if name in values
        }
        if "gamma_root" in values:
            result["cov_gamma"] = (
                to_inputs.T @ torch.cholesky_inverse(values["gamma_root"]) @ to_inputs
            )
        return result | {"offset": self._mean[-1].repeat(values["beta"].shape[:2])}


class ShallowNet:
    """One hidden layer of logistic units under a hierarchical prior (Müller and Ríos Insua 1998).

    It is a regression model. With the logistic function ψ, each unit j has the input weights γⱼ,
    which include its bias, and the output weight βⱼ:

        y = offset + Σⱼ βⱼ·ψ(γⱼ₀ + xᵀγⱼ) + N(0, σ²);   βⱼ ~ N(μ_β, σ_β²);   γⱼ ~ N(μ_γ, S_γ)

    `gibbs` and `hmc` return draws of `beta`, `gamma`, `sigma`, `mu_beta`, `sigma_beta`, `mu_gamma`,
    `cov_gamma` and `offset`, in float64 and in the data's own units. For data on a device with no
    float64, the CPU samples and the draws come back in float32. The hidden units can swap places,
    so the convergence warning looks at the regression function and σ, and not at the weights.

    `x` may be a data frame, whose text and categories become indicator columns. The draws remember
    its names and levels for `predict`.

    Args:
        in_features: The number of input columns, counting a data frame's indicator columns.
        hidden: The number of hidden units.
        prior: The priors on μ_β, σ_β, μ_γ, S_γ and σ. Without it, they are `ShallowPrior()`.
        standardize: Whether the prior applies to standardised x and y. If so, `offset` is the mean
            of y, and otherwise it is 0.

    Example:
        ```python
        import torch
        import bdl

        x = torch.linspace(-3, 3, 30)
        y = x.tanh() + torch.randn(30) / 4

        net = bdl.models.ShallowNet(in_features=1, hidden=3)
        # This run is kept short, and warns of that. The defaults run for longer.
        draws = net.gibbs(x, y, num_draws=100, warmup=100, seed=0)
        curves = net.predict(draws, [-2.0, 2.0])
        assert curves[..., 0].mean() < 0 < curves[..., 1].mean()
        ```
    """

    def __init__(
        self,
        in_features: int,
        hidden: int,
        *,
        prior: ShallowPrior | None = None,
        standardize: bool = True,
    ) -> None:
        self.in_features = _checks.integer("in_features", in_features, 1)
        self.hidden = _checks.integer("hidden", hidden, 1)
        self.prior, self.standardize = prior or ShallowPrior(), bool(standardize)

    def _prepare(self, x: Any, y: Any) -> tuple[Design, Tensor, _Units]:
        x, y = _reading.align({"x": x, "y": y}).values()
        design = Design.of_width("x", x, self.in_features, "in_features")
        inputs = _tensors.design_matrix("x", x, design, self.in_features, torch.float64)
        targets = _tensors.response(y, len(inputs), torch.float64).to(inputs.device)
        if len(inputs) == 0:
            raise ValueError("x has no rows")
        return design, inputs, _Units(inputs, targets, self.standardize)

    def _watched(self, draws: Draws, x: Tensor) -> Tensors:
        watched = {"the fit at x": self.predict(draws, x[:: -(-len(x) // _POINTS_WATCHED)])}
        return watched | ({"sigma": draws["sigma"]} if "sigma" in draws else {})

    def gibbs(
        self,
        x: Any,
        y: Any,
        num_draws: int = 1000,
        warmup: int = 1000,
        chains: int = 4,
        seed: int | None = None,
        *,
        thin: int = 1,
        progress: bool = True,
    ) -> Draws:
        """Sample the posterior by sweeps that update one group of variables at a time.

        A sweep moves each unit's γⱼ by a Metropolis step, with β integrated out. It then draws β,
        and then the noise level and the parameters of the prior.

        Args:
            x: The inputs, with the shape `[n, in_features]`, or a data frame. One input may be a
                vector.
            y: The responses, with the shape `[n]`.
            num_draws: The number of draws to keep from each chain.
            warmup: The number of steps that each chain takes before any draw is kept.
            chains: The number of chains.
            seed: Makes the result repeatable. Without one, torch's global generator gives the seed.
            thin: Keep one step in every `thin`.
            progress: Whether to show a progress bar on a terminal.
        """
        plan = Plan(num_draws, warmup, chains, thin, progress)
        design, inputs, units = self._prepare(x, y)
        with seeded(seed, inputs.device):
            sweep = Sweep(units.design, units.y.expand(plan.chains, -1), self.hidden, self.prior)
            draws = driver.run(sweep, plan, units.restore)
        return _like_data(driver.checked(draws, self._watched(draws, inputs)), x, design)

    def hmc(
        self,
        x: Any,
        y: Any,
        num_draws: int = 1000,
        warmup: int = 1000,
        chains: int = 4,
        seed: int | None = None,
        *,
        thin: int = 1,
        precisions: Sequence[float] | None = None,
        target_accept: float = 0.9,
        max_steps: int = 64,
        progress: bool = True,
    ) -> Draws:
        """Sample the posterior by Hamiltonian Monte Carlo, as `bdl.mcmc.hmc` does.

        Args:
            x: The inputs, as in `gibbs`.
            y: The responses, with the shape `[n]`.
            num_draws: The number of draws to keep from each chain.
            warmup: The number of steps that each chain takes before any draw is kept.
            chains: The number of chains.
            seed: Makes the result repeatable. Without one, torch's global generator gives the seed.
            thin: Keep one step in every `thin`.
            precisions: Three fixed precisions, of β, γ and the noise. They replace the hierarchy by
                Gaussian priors around zero, and the draws then hold only `beta`, `gamma` and
                `offset`.
            target_accept: The acceptance rate for which the warm-up tunes the step size.
            max_steps: The most leapfrog steps in one move.
            progress: Whether to show a progress bar on a terminal.
        """
        plan = Plan(num_draws, warmup, chains, thin, progress)
        design, inputs, units = self._prepare(x, y)
        if precisions is None:
            target = _model.hierarchy_target(units.design, units.y, self.hidden, self.prior)
        elif len(precisions) == 3:
            fixed = [_checks.positive("each of precisions", value) for value in precisions]
            target = _model.fixed_target(units.design, units.y, self.hidden, fixed)
        else:
            raise ValueError("precisions must be three numbers: those of beta, gamma and the noise")
        flat = target.flat()

        def convert(states: Tensors) -> Tensors:
            values = constrained(flat, states["position"])
            if precisions is None:
                values["gamma_root"] = _model.precision_root(values)
            return units.restore(values)

        with seeded(seed, inputs.device) as seed:
            # Chains order their units differently, so they could not share a dense mass.
            kernel = HamiltonianKernel(flat, plan, seed, "diagonal", target_accept, max_steps)
            draws = driver.run(kernel, plan, convert, info=kernel.info)
        return _like_data(driver.checked(draws, self._watched(draws, inputs)), x, design)

    def predict(self, draws: Draws, x_new: Any) -> Tensor:
        """Evaluate each draw's regression function, without the noise.

        Args:
            draws: The result of `gibbs` or `hmc`.
            x_new: The inputs, with the same columns as `x`.

        Returns:
            The values, with the shape `[chain, draw, point]`.
        """
        beta, gamma = draws["beta"], draws["gamma"]
        if gamma.shape[2:] != (self.hidden, self.in_features + 1):
            raise ValueError(
                f"these draws have gamma of shape {list(gamma.shape[2:])}, and this network needs "
                f"{[self.hidden, self.in_features + 1]}"
            )
        design = Design.from_description(draws.info["x"]) if "x" in draws.info else Design()
        inputs = _tensors.design_matrix("x_new", x_new, design, self.in_features, gamma.dtype)
        blocks = _with_ones(inputs.to(gamma.device)).split(max(1, 2**23 // beta.numel()))
        fit = torch.cat([_model.regression(block, beta, gamma) for block in blocks], -1)
        return fit + draws["offset"][..., None]
