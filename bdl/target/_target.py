"""The `Target` class."""

import contextlib
import functools
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Transform
from torch.distributions import constraints as supports

from bdl import _checks, _reading
from bdl._densities import as_scalar, bijection
from bdl._devices import CPU, first_accelerator, has_float64, moved, precise
from bdl._tensors import Tensors, as_float, as_tensor
from bdl._vmap import trying, validation
from bdl.target._dependent import Constrained, Dependent, is_function
from bdl.target._flat import FlatTarget
from bdl.target._guards import FirstAccelerator, RefuseOuterProducts
from bdl.target._labels import given_labels
from bdl.target._precision import FineData, warn_of_rounding
from bdl.target._space import Layout
from bdl.target._watch import probing


class Target:
    """A statistical model, written as a log density over named variables.

    Write the model once, and give it to any method of `bdl.mcmc`, `bdl.vi` or `bdl.laplace`. For a
    model of a table there is also `from_data`, and for a Pyro program `from_pyro`.

    Args:
        log_prob: A function that gets a dict with one value for each variable, and returns the log
            density as a scalar. It may leave out constant terms. It needs no batch dimension and no
            Jacobian.
        init: Each variable's starting value, which also sets its shape, dtype and device. If all of
            them are plain numbers or on the CPU, they move to the device of the density's data.
        constraints: The values that each variable may take. An entry is a member of
            `torch.distributions.constraints`, a bijective transform, or a function that makes
            either from the other variables. A variable without an entry may be any real number.
        labels: Names for the elements of variables, as in `{"a": [("north", "south")]}`, with one
            entry for each dimension. A pandas object in `init` names them too.

    Attributes:
        init: The starting values, as tensors.
        labels: The names of the variables' elements, whether given or found in the data.
        num_data: The number of rows that minibatches are drawn from, or 1 if there are none.

    Example:
        ```python
        import torch
        from torch.distributions import HalfCauchy, Normal, constraints
        import bdl

        y = torch.tensor([2.1, 1.4, 3.3, 2.8, 1.9, 2.5])

        def log_prob(v):
            prior = Normal(0, 5).log_prob(v["mu"]) + HalfCauchy(1).log_prob(v["sigma"])
            return prior + Normal(v["mu"], v["sigma"]).log_prob(y).sum()

        target = bdl.Target(log_prob, {"mu": 0, "sigma": 1}, {"sigma": constraints.positive})
        print(target.log_prob(target.init))  # bdl.mcmc.hmc(target) would sample it
        ```
    """

    num_data = 1  # the rows that minibatches are drawn from; 1 where there are none

    def __init__(
        self,
        log_prob: Callable[[Tensors], Tensor | float],
        init: Mapping[str, Any],
        constraints: Mapping[str, Any] | None = None,
        *,
        labels: Mapping[str, Any] | None = None,
    ) -> None:
        if not isinstance(init, Mapping) or not init or not all(isinstance(n, str) for n in init):
            raise ValueError("init must be a dict from each variable's name to its starting value")
        self.constraints = {
            name: Dependent(name, given) if is_function(given) else given
            for name, given in dict(constraints or {}).items()
        }
        if unknown := self.constraints.keys() - init.keys():
            raise ValueError(f"constraints names {sorted(unknown)}, but init has {list(init)}")
        self._log_prob = log_prob
        self._transforms: dict[str, Transform | Dependent] = {}
        for name in init:
            given = self.constraints.get(name, supports.real)
            self._transforms[name] = given if is_function(given) else bijection(name, given)
        start = {name: as_tensor(f"init[{name!r}]", value) for name, value in init.items()}
        self._discrete = self._find_discrete(start)
        start = {n: value if n in self._discrete else as_float(value) for n, value in start.items()}
        self._given_labels = self.labels = given_labels(init, start, labels)
        self._start_precisely(init, start)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"labels": {}} | state)  # older pickles have none

    def _find_discrete(self, start: Tensors) -> list[str]:
        device = first_accelerator(start.values()) or CPU
        for constraint in self.constraints.values():
            if isinstance(constraint, Dependent):
                at_start = constraint({name: moved(v, device) for name, v in start.items()})
                constraint.is_discrete = getattr(at_start, "is_discrete", False)
        return [name for name, c in self.constraints.items() if getattr(c, "is_discrete", False)]

    def _start_precisely(self, init: Mapping[str, Any], start: Tensors) -> None:
        """Plain numbers leave the type open, and become float64 if float32 does not serve."""
        is_double = any(getattr(v, "dtype", None) is torch.float64 for v in init.values())
        try:
            self._place(start, is_double)
        except (RuntimeError, ValueError) as error:
            if self._starts_in_float64(init):
                return
            if isinstance(error, RuntimeError) and "double" in str(error).lower():
                error.add_note("Give init and the data one type, either float32 or float64.")
            raise
        blurred = self._blurred()
        if (blurred or self._meets_fine_data()) and not self._starts_in_float64(init):
            self._place(start, is_double)
            if blurred:
                remedy = "give init as plain numbers or in float64, on a device that has it"
                warn_of_rounding(blurred, remedy, stacklevel=5)

    def _starts_in_float64(self, init: Mapping[str, Any]) -> bool:
        numbers = {name: _reading.read(name, value) for name, value in init.items()}
        chosen = {n.values.dtype for n in numbers.values() if n.is_typed}
        if any(dtype.is_floating_point for dtype in chosen - {torch.float64}):
            return False
        start = {
            name: n.values if name in self._discrete else precise(n.values)
            for name, n in numbers.items()
        }
        with contextlib.suppress(Exception):  # the caller has the first failure to report
            self._place(start, is_double=False)
            return self._like.dtype is torch.float64
        return False

    def _blurred(self) -> list[str]:
        """The data that this target has rounded, and that need float64."""
        return []

    def _meets_fine_data(self) -> bool:
        has_float32 = any(value.dtype is torch.float32 for value in self.init.values())
        if not has_float32 or self._start_dtype is not torch.float64:
            return False
        with probing(self._device), FineData() as seen:
            self.log_prob(self.init)
        return seen.found

    def _place(self, start: Tensors, is_double: bool) -> None:
        if device := first_accelerator(start.values()):
            self._start_on(device, start)
        elif (device := self._device_of_data(start)) != CPU:
            self._follow_data(device, start, is_double)

    def _start_on(self, device: torch.device, given: Tensors) -> Tensor:
        """Put the starting values on `device`, check them, and return their log density."""
        self._device = device
        self.init: Tensors = {name: moved(value, device).clone() for name, value in given.items()}
        for cached in ("_like", "_layout"):
            vars(self).pop(cached, None)
        self._start_dtype = (value := self._check_start()).dtype
        return value

    def _device_of_data(self, given: Tensors) -> torch.device:
        """Start on the CPU. The density's result, or its failure, shows where its data are."""
        try:
            return self._start_on(CPU, given).device
        except RuntimeError:
            with FirstAccelerator() as seen, contextlib.suppress(RuntimeError):
                self._start_on(CPU, given)
            if seen.device is None:
                raise
            return seen.device

    def _follow_data(self, device: torch.device, given: Tensors, needs_float64: bool) -> None:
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
        warnings.warn(f"this target runs on the CPU: {problem}.", stacklevel=6)

    @staticmethod
    def from_data(
        log_prior: Callable[[Tensors], Tensor | float],
        log_likelihood: Callable[..., Tensor],
        data: Any,
        init: Mapping[str, Any],
        constraints: Mapping[str, Any] | None = None,
        *,
        labels: Mapping[str, Any] | None = None,
    ) -> "Target":
        """A target from a prior, a likelihood and a table, which methods may read in minibatches.

        Text, categories and `Levels` reach the likelihood as integer codes. Their levels name the
        elements of the variables that they index.

        Args:
            log_prior: A function from the dict of variables to the log prior, a scalar.
            log_likelihood: A function that returns one number for each row. If `data` is a tuple,
                it is called as `log_likelihood(values, *columns)`. Otherwise it is called as
                `log_likelihood(values, batch)` and reads `batch["y"]`, or it names its arguments
                after the columns.
            data: A tuple of arrays with one row for each example, a pandas or Polars frame, or a
                dict of columns.
            init: Each variable's starting value.
            constraints: The values that each variable may take, as in `Target`.
            labels: Names for the elements of variables, as in `Target`.

        Example:
            ```python
            from torch.distributions import Normal
            import bdl

            target = bdl.Target.from_data(
                log_prior=lambda v: Normal(0, 5).log_prob(v["mu"]).sum(),
                log_likelihood=lambda v, site, y: Normal(v["mu"][site], 1).log_prob(y),
                data={"site": ["north", "south", "north"], "y": [1.2, 3.1, 0.8]},
                init={"mu": [0, 0]},
            )
            draws = bdl.laplace.approximate(target, seed=0).sample(500, seed=0)
            assert draws["mu[south]"].mean() > draws["mu[north]"].mean()
            ```
        """
        from bdl.target._data import DataTarget

        return DataTarget(log_prior, log_likelihood, data, init, constraints, labels)

    @staticmethod
    def from_pyro(model: Callable[..., Any], *args: Any, **kwargs: Any) -> "Target":
        """The posterior of a Pyro model.

        Methods that need continuous variables sum out the discrete sites, and draw them afterwards.
        The draws also hold the `pyro.deterministic` sites. A plate with a `subsample_size` is
        subsampled only by methods that use minibatches.

        Args:
            model: The Pyro model. It needs no guide.
            *args: The arguments with which to call it. Arrays, series and data frames reach it as
                tensors.
            **kwargs: Its keyword arguments, which are read in the same way.

        Example:
            ```python
            import pyro
            import pyro.distributions as dist
            import bdl

            def model(y):
                mu = pyro.sample("mu", dist.Normal(0.0, 10.0))
                with pyro.plate("rows", len(y)):
                    pyro.sample("y", dist.Normal(mu, 1.0), obs=y)

            target = bdl.Target.from_pyro(model, [2.0, 3.0, 4.0])
            print(bdl.laplace.approximate(target, seed=0).mode["mu"])
            ```
        """
        from bdl.target._pyro import PyroTarget

        return PyroTarget(model, args, kwargs)

    def log_prob(self, values: Mapping[str, Tensor]) -> Tensor:
        """The log density, on all the data.

        Args:
            values: One tensor for each variable, as the model sees it.
        """
        return as_scalar(self._log_prob(dict(values)), self._like)

    def checked_log_prob(self, values: Mapping[str, Tensor]) -> Tensor:
        """The log density, after a check that the values are allowed.

        A value outside its constraint, or outside a distribution's support, raises `ValueError`.

        Args:
            values: One tensor for each variable, as the model sees it.
        """
        if (name := self._violation(values)) is not None:
            constraint = self._constraint_at(name, values)
            raise ValueError(f"{name!r} lies outside its constraint, {constraint}")
        with validation(True):
            return self.log_prob(values)

    def codes(self, name: str, levels: Any, *, dim: int | None = None) -> Tensor:
        """The positions of some levels in a labelled variable, with which to index it for new rows.

        Args:
            name: The variable.
            levels: The levels to look up, such as a new column of groups.
            dim: Which dimension of the variable is meant. The default is the first that has labels.
        """
        dims = self.labels.get(name, [])
        labelled = {own: names for own, names in enumerate(dims) if names is not None}
        dim = min(labelled, default=0) if dim is None else _checks.integer("dim", dim, 0)
        if dim not in labelled:
            raise ValueError(
                f"dimension {dim} of {name!r} has no labels; the labelled variables are "
                f"{list(self.labels)}"
            )
        codes = _reading.Levels(labelled[dim]).codes(f"the column for {name!r}", levels)
        return torch.as_tensor(codes, device=self._device)

    def flat(self, *, allow_discrete: bool = False) -> FlatTarget:
        """The target as a density over one vector of real numbers, which is how methods see it.

        Args:
            allow_discrete: Whether discrete variables may be coordinates of the vector, with their
                values as they are. Otherwise they are refused.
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

    def _constraint_at(self, name: str, values: Mapping[str, Tensor]) -> Any:
        constraint = self.constraints[name]
        return constraint(dict(values)) if isinstance(constraint, Dependent) else constraint

    def _violation(self, values: Mapping[str, Tensor]) -> str | None:
        """The name of a variable that lies outside its constraint."""
        for name in self.constraints:
            constraint = self._constraint_at(name, values)
            support = constraint.codomain if isinstance(constraint, Transform) else constraint
            if values[name].ndim < support.event_dim:
                raise ValueError(
                    f"{name!r} needs at least {support.event_dim} dimensions for its constraint, "
                    f"{constraint}, but has shape {list(values[name].shape)}"
                )
            if not support.check(values[name]).all():
                return name
        return None

    def _check_constraints(self) -> None:
        dependent = {n: t for n, t in self._transforms.items() if isinstance(t, Dependent)}
        for name, function in dependent.items():
            bijection(name, function(self.init))
        outside = self._violation(self.init) or next(
            (n for n, v in self._free_init().items() if not v.isfinite().all()), None
        )
        if outside is not None:
            raise ValueError(
                f"init[{outside!r}] must lie strictly inside its constraint, "
                f"{self._constraint_at(outside, self.init)}"
            )
        values = Constrained(self._free_init(), self._transforms)
        for name in dependent:
            if values[name].shape != self.init[name].shape:
                raise ValueError(
                    f"the bounds of {name!r} have shape {list(values[name].shape)}, but init has "
                    f"{list(self.init[name].shape)}: reduce them, as with .min() or .sum()"
                )

    def _check_start(self) -> Tensor:
        self._check_constraints()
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

    def _probes(self) -> list[Tensors]:
        """Points at which to watch the density: one near `init` that holds no zeros, and `init`."""
        point = self._point_of(self.init)
        nudges = torch.arange(1, len(point) + 1, device=point.device).to(point).cos() / 20
        with trying():
            nearby = self._constrain(point + nudges)
            return [
                {n: v if n in self._discrete else nearby[n] for n, v in self.init.items()},
                self.init,
            ]
        return [self.init]

    def _unconstrained(self, values: Mapping[str, Tensor]) -> Tensors:
        free = {}
        for name, transform in self._transforms.items():
            if isinstance(transform, Dependent):
                transform = bijection(name, transform(dict(values)))
            free[name] = transform.inv(values[name])
        return free

    def _point_of(self, values: Tensors) -> Tensor:
        """The inverse of `_constrain`."""
        return self._layout.pack(self._unconstrained(values))

    def _free_init(self) -> Tensors:
        return self._unconstrained(self.init)

    @functools.cached_property
    def _layout(self) -> Layout:
        return Layout(self._free_init())

    def _push_forward(self, flat: Tensor) -> tuple[Tensors, Tensor | float]:
        constrained = Constrained(self._layout.unpack(flat), self._transforms)
        return dict(constrained), constrained.log_jacobian

    def _constrain(self, flat: Tensor) -> Tensors:
        """What a draw holds at one point of the unconstrained space."""
        return self._push_forward(flat)[0]

    def _flat_log_prob(self, flat: Tensor, *rows: Tensor) -> Tensor:
        """The log density in the unconstrained space; an unbiased estimate if given rows."""
        values, log_jacobian = self._push_forward(flat)
        return self._estimate(values, *rows) + log_jacobian

    def _estimate(self, values: Tensors, *rows: Tensor) -> Tensor:
        return self.log_prob(values)

    def _draw_rows(self, batch_size: int | None, chains: int) -> tuple[Tensor, ...]:
        """A minibatch for each chain, from the global generator; nothing means all the data."""
        if batch_size is not None:
            raise ValueError(
                "batch_size needs a target made by Target.from_data, or a Pyro model with a "
                "subsampled plate"
            )
        return ()
