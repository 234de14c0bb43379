"""The loop of simulations and fits."""

import functools
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bdl import _checks, _labels
from bdl._devices import CPU
from bdl._nested import own_copy
from bdl._progress import progress_bar
from bdl._seeds import derive_seed, resolve_seed, seeded, seeded_beyond_torch
from bdl._tensors import Tensors
from bdl._vmap import map_rows
from bdl.diagnostics._sbc.joint import Simulated, Simulation, Traced
from bdl.diagnostics._sbc.posterior import (
    MismatchError,
    Posterior,
    in_type_of,
    rank_of_first,
    with_truth_first,
)
from bdl.diagnostics._sbc.result import SbcResult

Quantities = Mapping[str, Callable[[Any, Any], Any]]

_MOST_FAILURES_AT_START = 10
_ABOUT_CODE = DeprecationWarning, FutureWarning, ImportWarning, ResourceWarning


class _Study:
    """Runs one simulation at a time, and keeps what the result needs."""

    def __init__(
        self,
        joint: Simulated | Traced,
        fit: Callable[[Any], Any],
        quantities: Quantities,
        most: int,
    ) -> None:
        self._joint, self._fit, self._quantities, self._most = joint, fit, quantities, most
        self.failures: dict[int, str] = {}
        self.warned: dict[int, str] = {}
        self.records: list[tuple[np.ndarray, np.ndarray, int]] = []
        self.last_error: Exception | None = None
        self._shapes: dict[str, torch.Size] = {}
        self._labels: _labels.Labels = {}
        self._absent: list[str] = []
        self._has_derived = False

    def _fitted(self, index: int, simulation: Simulation) -> Posterior | None:
        with warnings.catch_warnings(record=True, action="always") as caught:
            try:
                seed = torch.initial_seed()
                result = self._fit(own_copy(simulation.data))
                if torch.initial_seed() != seed:  # or every simulation would break its ties alike
                    torch.manual_seed(derive_seed(seed, "ranks"))
                posterior = Posterior(result, simulation.truth, self._most)
            except MismatchError as error:
                raise ValueError(str(error)) from None
            except Exception as error:
                self.failures[index], self.last_error = f"{type(error).__name__}: {error}", error
                return None
        said = [str(w.message) for w in caught if not issubclass(w.category, _ABOUT_CODE)]
        if any(message.startswith("interrupted") for message in said):
            raise KeyboardInterrupt  # the sampler caught it, to keep its own draws
        if said:
            self.warned[index] = "; ".join(dict.fromkeys(said))
        return posterior

    def _derived(self, simulation: Simulation, values: Tensors) -> Tensors:
        def apply(quantity: Callable[[Any, Any], Any], draw: Tensors) -> Any:
            return quantity(self._joint.argument(draw), simulation.data)

        functions: dict[str, Callable[[Tensors], Any]] = {}
        if simulation.log_likelihood and simulation.needs <= values.keys():
            functions["log_likelihood"] = simulation.log_likelihood
        functions |= {name: functools.partial(apply, q) for name, q in self._quantities.items()}
        if taken := self._quantities.keys() & simulation.truth.keys():
            raise ValueError(f"the prior has a variable {min(taken)!r}: rename that quantity")
        self._has_derived = bool(functions)
        rows = {name: in_type_of(simulation.truth[name], v) for name, v in values.items()}
        with torch.no_grad():
            return {name: map_rows(f, own_copy(rows)) for name, f in functions.items()}

    def run(self, index: int) -> None:
        simulation = self._joint.draw()
        if (posterior := self._fitted(index, simulation)) is None:
            return
        draws = posterior.thinned()
        values = {name: with_truth_first(simulation.truth[name], v) for name, v in draws.items()}
        values |= self._derived(simulation, values)
        shapes = {name: value.shape[1:] for name, value in values.items()}
        if self.records and shapes != self._shapes:
            raise ValueError(
                "every simulation needs the same variables and shapes, but got "
                f"{self._shapes} and then {shapes}"
            )
        self._shapes, self._labels = shapes, posterior.labels
        self._absent = [name for name in simulation.truth if name not in draws]
        ranks, ties = map(np.concatenate, zip(*map(rank_of_first, values.values()), strict=True))
        self.records.append((ranks, ties, len(next(iter(draws.values())))))

    def result(self, false_alarm_rate: float) -> SbcResult:
        ranks, ties, num_draws = map(np.array, zip(*self.records, strict=True))
        names = [e for v, s in self._shapes.items() for e in _labels.elements(v, s, self._labels)]
        tested: dict[str, Tensor] = {}
        untested = dict.fromkeys(self._absent, "not among the fit's draws")
        for name, own, is_constant in zip(names, ranks.T, np.logical_and.reduce(ties), strict=True):
            if is_constant:
                untested[name] = "the same in the truth and in every draw"
            else:
                tested[name] = torch.from_numpy(own.copy())
        return SbcResult(
            ranks=tested,
            num_draws=torch.from_numpy(num_draws),
            failures=self.failures,
            warnings=self.warned,
            untested=untested,
            false_alarm_rate=false_alarm_rate,
            has_derived=self._has_derived,
        )


def sbc(
    prior: Any,
    simulate: Callable[[Any], Any] | str | Sequence[str],
    fit: Callable[[Any], Any],
    num_simulations: int = 200,
    *,
    quantities: Quantities | None = None,
    num_draws: int = 100,
    false_alarm_rate: float = 0.01,
    seed: int | None = None,
    progress: bool = True,
) -> SbcResult:
    """Simulation-based calibration, which tests whether a method gives the posterior.

    Each simulation draws a truth from `prior`, gets data from `simulate(truth)`, and calls
    `fit(data)`. If the fit is right, the truth's rank among its draws is uniform (Talts et al.
    2018). Fits that raise or warn are counted in the result, and Ctrl-C keeps the finished
    simulations.

    Args:
        prior: A dict of distributions, one distribution, a function that returns a dict of values,
            or a Pyro model that takes no arguments.
        simulate: A function from the truth to the data. If it returns their distribution, the
            log-likelihood is tested too. For a Pyro model, give the names of its observed sites,
            and `fit` gets those as a dict.
        fit: A function from the data to `Draws`, to an object with a `sample` method, or to a dict
            of draws or of distributions. Give it no seed of its own.
        num_simulations: The number of simulations. More of them find smaller faults.
        quantities: More things to test, as a dict of functions of `(values, data)`.
        num_draws: The most draws among which the truth is ranked. A chain is first thinned to its
            effective sample size.
        false_alarm_rate: The largest chance that a right fit fails, over all quantities together.
        seed: Fixes the study. The global generators are seeded anew for each simulation.
        progress: Whether to show a progress bar on a terminal.

    Example:
        ```python
        from torch.distributions import Normal

        import bdl

        def simulate(truth):
            return Normal(truth["mu"], 1.0)

        def fit(y):
            return {"mu": Normal(y / 2, 0.5**0.5)}  # the exact posterior

        result = bdl.diagnostics.sbc({"mu": Normal(0.0, 1.0)}, simulate, fit, 40, seed=0)
        assert result.status == "pass"
        ```
    """
    num_simulations = _checks.integer("num_simulations", num_simulations, 1)
    false_alarm_rate = _checks.proportion("false_alarm_rate", false_alarm_rate)
    quantities = quantities or {}
    if not callable(fit):
        raise ValueError(f"fit must be a function of the data, got {type(fit).__name__}")
    if not (isinstance(quantities, Mapping) and all(map(callable, quantities.values()))):
        raise ValueError("quantities must be a dict of functions of (values, data)")
    joint = Simulated(prior, simulate) if callable(simulate) else Traced(prior, simulate)
    study = _Study(joint, fit, quantities, _checks.integer("num_draws", num_draws, 1))
    seed = resolve_seed(seed)
    try:
        for index in progress_bar(range(num_simulations), "simulations", progress):
            own_seed = derive_seed(seed, "sbc", index)
            with seeded(own_seed, CPU), seeded_beyond_torch(own_seed):
                study.run(index)
            if not study.records and index + 1 == min(_MOST_FAILURES_AT_START, num_simulations):
                raise RuntimeError(
                    f"each of the first {index + 1} fits failed, the last with "
                    f"{study.failures[index]}"
                ) from study.last_error
    except KeyboardInterrupt:
        if not study.records:
            raise
        warnings.warn(f"interrupted: keeping {len(study.records)} simulations", stacklevel=2)
    return study.result(false_alarm_rate)
