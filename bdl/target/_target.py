"""The `Target` class."""

import contextlib
import functools
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Transform
from torch.distributions import constraints as supports

from bdl._densities import as_scalar, bijection, push_forward
from bdl._devices import CPU, first_accelerator, has_float64, moved
from bdl._tensors import as_float, as_tensor
from bdl._vmap import validation
from bdl.target._flat import FlatTarget
from bdl.target._guards import FirstAccelerator, RefuseOuterProducts
from bdl.target._space import Layout, Values


class Target:
    """An unnormalised density over named tensors.

    `log_prob` takes one dict of tensors in the constrained space and returns a scalar. Write it for
    a single point, with no batch dimension and no Jacobian. `init` gives each variable's starting
    value, and with it the shape, dtype and device. `constraints` maps names to members of
    `torch.distributions.constraints` or to bijective transforms; other variables are real. Starting
    values that are all on the CPU, or plain numbers, move to the device of the density's data.
    """

    num_data = 1  # the rows that minibatches are drawn from; 1 where there are none

    def __init__(
        self,
        log_prob: Callable[[Values], Any],
        init: Mapping[str, Any],
        constraints: Mapping[str, Any] | None = None,
    ) -> None:
        if not isinstance(init, Mapping) or not init or not all(isinstance(n, str) for n in init):
            raise ValueError("init must be a dict from each variable's name to its starting value")
        self.constraints = dict(constraints or {})
        if unknown := self.constraints.keys() - init.keys():
            raise ValueError(f"constraints names {sorted(unknown)}, but init has {list(init)}")
        self._log_prob = log_prob
        self.labels: dict[str, Any] = {}
        self._discrete = [
            n for n, c in self.constraints.items() if getattr(c, "is_discrete", False)
        ]
        self._transforms: dict[str, Transform] = {
            name: bijection(name, self.constraints.get(name, supports.real)) for name in init
        }
        given = {name: as_tensor(f"init[{name!r}]", value) for name, value in init.items()}
        given = {n: value if n in self._discrete else as_float(value) for n, value in given.items()}
        if device := first_accelerator(given.values()):
            self._start_on(device, given)
        elif (device := self._device_of_data(given)) != CPU:
            is_double = any(getattr(v, "dtype", None) is torch.float64 for v in init.values())
            self._follow_data(device, given, is_double)

    def _start_on(self, device: torch.device, given: Values) -> Tensor:
        """Put the starting values on `device`, check them, and return their log density."""
        self._device = device
        self.init: Values = {name: moved(value, device).clone() for name, value in given.items()}
        for cached in ("_like", "_layout"):
            vars(self).pop(cached, None)
        return self._check_start()

    def _device_of_data(self, given: Values) -> torch.device:
        """Start on the CPU. The density's result, or its failure, shows where its data are."""
        try:
            return self._start_on(CPU, given).device
        except RuntimeError:
            with FirstAccelerator() as seen, contextlib.suppress(RuntimeError):
                self._start_on(CPU, given)
            if seen.device is None:
                raise
            return seen.device

    def _follow_data(self, device: torch.device, given: Values, needs_float64: bool) -> None:
        if needs_float64 and not has_float64(device):
            cause = "init is float64, which that device lacks. Give init in float32"
        else:
            try:
                self._start_on(device, given)
                return
            except (RuntimeError, TypeError) as error:
                cause = f"log_prob fails there ({error}). Put all its tensors on one device"
        problem = f"the data are on {device}, but {cause}"
        try:
            works = self._start_on(CPU, given).is_cpu
        except (RuntimeError, TypeError) as error:
            raise ValueError(f"{problem}.") from error
        if not works:
            raise ValueError(f"{problem}.")
        warnings.warn(f"this target runs on the CPU: {problem}.", stacklevel=4)

    @staticmethod
    def from_data(
        log_prior: Callable[[Values], Any],
        log_likelihood: Callable[..., Tensor],
        data: Sequence[Any],
        init: Mapping[str, Any],
        constraints: Mapping[str, Any] | None = None,
    ) -> "Target":
        """A target that methods may evaluate on minibatches.

        `data` is a tuple of arrays with one row per example. `log_likelihood(values, *batch)`
        returns one number per row of the batch.
        """
        from bdl.target._data import DataTarget

        return DataTarget(log_prior, log_likelihood, data, init, constraints)

    @staticmethod
    def from_pyro(model: Callable[..., Any], *args: Any, **kwargs: Any) -> "Target":
        """The posterior of a Pyro model, called with these arguments.

        Draws include its `pyro.deterministic` sites. Plates that subsample do so only under methods
        that use minibatches.
        """
        from bdl.target._pyro import PyroTarget

        return PyroTarget(model, args, kwargs)

    def log_prob(self, values: Mapping[str, Tensor]) -> Tensor:
        """The log density at constrained values, on all the data."""
        return as_scalar(self._log_prob(dict(values)), self._like)

    def checked_log_prob(self, values: Mapping[str, Tensor]) -> Tensor:
        """As `log_prob`, but values outside a constraint or a support raise `ValueError`."""
        if (name := self._violation(values)) is not None:
            raise ValueError(f"{name!r} lies outside its constraint, {self.constraints[name]}")
        with validation(True):
            return self.log_prob(values)

    def flat(self, *, allow_discrete: bool = False) -> FlatTarget:
        """The target as a density over one unconstrained vector, which is how methods see it.

        Discrete variables are refused, unless `allow_discrete` lets them in with their own values
        as coordinates.
        """
        if self._discrete and not allow_discrete:
            raise ValueError(
                f"{self._discrete[0]!r} is discrete, and this method needs continuous variables: "
                "sum it out of the density, or use gibbs, bbvi, or metropolis with a proposal"
            )
        return FlatTarget(self)

    @functools.cached_property
    def _like(self) -> Tensor:
        floats = (value.dtype for value in self.init.values() if value.is_floating_point())
        dtype = functools.reduce(torch.promote_types, floats, torch.float32)
        return torch.zeros((), dtype=dtype, device=self._device)

    def _violation(self, values: Mapping[str, Tensor]) -> str | None:
        """The name of a variable that lies outside its constraint."""
        for name, constraint in self.constraints.items():
            support = constraint.codomain if isinstance(constraint, Transform) else constraint
            if values[name].ndim < support.event_dim:
                raise ValueError(
                    f"{name!r} needs at least {support.event_dim} dimensions for its constraint, "
                    f"{constraint}, but has shape {list(values[name].shape)}"
                )
            if not support.check(values[name]).all():
                return name
        return None

    def _check_start(self) -> Tensor:
        name = self._violation(self.init)
        name = name or next(
            (n for n, v in self._free_init().items() if not v.isfinite().all()), None
        )
        if name is not None:
            raise ValueError(
                f"init[{name!r}] must lie strictly inside its constraint, {self.constraints[name]}"
            )
        try:
            with validation(True):
                value = self.log_prob(self.init)
        except KeyError as error:
            raise ValueError(
                f"log_prob asks for {error}, but init has {list(self.init)}"
            ) from error
        except ValueError as error:
            if not str(error).startswith("Expected"):
                raise
            raise ValueError(
                "log_prob is not finite at init. Look for NaN in the data, and for a variable "
                f"whose start or constraint is wrong. {str(error).partition(', but found')[0]}."
            ) from error
        self._check_broadcasts()
        if not value.isfinite():
            raise ValueError(
                f"log_prob is not finite at init (it is {value.item()}). Look for NaN in the data, "
                "and start where the density is positive."
            )
        return value

    def _check_broadcasts(self) -> None:
        tracked = {n: v.clone().requires_grad_(v.is_floating_point()) for n, v in self.init.items()}
        try:
            with torch.enable_grad(), RefuseOuterProducts(), validation(False):
                self._log_prob(tracked)
        except RuntimeError:  # a density written in NumPy refuses tensors that track gradients
            return

    def _free_init(self) -> Values:
        return {
            name: transform.inv(self.init[name]) for name, transform in self._transforms.items()
        }

    @functools.cached_property
    def _layout(self) -> Layout:
        return Layout(self._free_init())

    def _push_forward(self, flat: Tensor) -> tuple[Values, Any]:
        values, log_jacobian = {}, 0.0
        for name, free in self._layout.unpack(flat).items():
            values[name], term = push_forward(self._transforms[name], free)
            log_jacobian = log_jacobian + term
        return values, log_jacobian

    def _constrain(self, flat: Tensor) -> Values:
        """What a draw holds at one point of the unconstrained space."""
        return self._push_forward(flat)[0]

    def _flat_log_prob(self, flat: Tensor, *rows: Tensor) -> Tensor:
        """The log density in the unconstrained space; an unbiased estimate if given rows."""
        values, log_jacobian = self._push_forward(flat)
        return self._estimate(values, *rows) + log_jacobian

    def _estimate(self, values: Values, *rows: Tensor) -> Tensor:
        return self.log_prob(values)

    def _draw_rows(self, batch_size: int | None, chains: int) -> tuple[Tensor, ...]:
        """A minibatch for each chain, from the global generator; nothing means all the data."""
        if batch_size is not None:
            raise ValueError(
                "batch_size needs a target made by Target.from_data, or a Pyro model with a "
                "subsampled plate"
            )
        return ()
