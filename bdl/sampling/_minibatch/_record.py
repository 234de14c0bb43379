"""The samples and the temperatures of one rank's chains."""

import itertools
import math
from typing import Any

import torch
from torch import Tensor

from bdl.diagnostics import Reading
from bdl.ensemble import Ensemble
from bdl.optim import Sampler
from bdl.sampling._problem import Problem
from bdl.sampling._route import Outcome

_MOST_BYTES, _FEWEST_SAMPLES = 2**30, 4
_READINGS, _BLOCKS = 400, 10
_NORM_ROWS = 4000


def refresh_norms(problem: Problem, batch_size: int) -> None:
    if problem.norms:
        batches = problem.rows.batches(batch_size, seed=0)
        problem.set_statistics(itertools.islice(batches, -(-_NORM_ROWS // batch_size)))


class Record:
    """`steps` is about the number of steps in which each of the `chains` samples."""

    def __init__(self, problem: Problem, batch_size: int, chains: int, steps: int) -> None:
        self._problem, self._batch_size = problem, batch_size
        size = sum(param.numel() * param.element_size() for param in problem.params.values())
        self.most_samples = max(_MOST_BYTES // (size * chains), _FEWEST_SAMPLES)  # of each chain
        self._ensembles = [problem.new_ensemble(self.most_samples) for _ in range(chains)]
        self._every = max(steps * chains // _READINGS, 5)
        self._temperatures: dict[str, list[Tensor]] = {}
        self._backends: set[str] = set()

    def add(self, chain: int) -> None:
        refresh_norms(self._problem, self._batch_size)
        self._ensembles[chain].add()

    def measure(self, sampler: Sampler, step: int) -> None:
        """Note what a `Thermometer` would, which can neither skip exploration nor be resumed."""
        is_due = step % self._every == 0
        if is_due or not self._backends:
            self._backends.update(sampler.backends().values())
        for probe in sampler.probes() if is_due else ():
            if probe.kinetic is not None:
                virial = probe.weight.dot(probe.gradient) * probe.num_data / len(probe.weight)
                both = torch.stack([virial, probe.kinetic]) / probe.temperature
                self._temperatures.setdefault(probe.name, []).append(both)

    def _readings(self) -> dict[str, Reading]:
        readings = {}
        for name, series in self._temperatures.items():
            values = torch.stack([both.cpu() for both in series]).double()
            values = values[values.isfinite().all(1)]
            if len(values) >= _BLOCKS:
                blocks = torch.stack([block.mean(0) for block in values.tensor_split(_BLOCKS)])
                means, errors = values.mean(0), blocks.std(0) / math.sqrt(_BLOCKS)
                readings[name] = Reading(*torch.stack([means, errors], 1).flatten().tolist())
        return readings

    @property
    def is_empty(self) -> bool:
        return not any(map(len, self._ensembles))

    def outcome(self, settings: dict[str, Any], recoveries: int, late_recoveries: int) -> Outcome:
        """With no sample so far, the model's present weights stand in."""
        problems, notes, checked = {}, [], []
        if self.is_empty:
            self.add(0)
            problems["burn_in"] = (
                "the run ended before its first sample, so these weights are no posterior: raise "
                "epochs, and let it finish"
            )
        elif not self._readings():
            problems["inconclusive"] = "too few steps to measure the temperature: raise epochs"
        if recoveries:
            times = "once" if recoveries == 1 else f"{recoveries} times"
            notes.append(f"A chain blew up {times}, and went back to go on with half the step.")
            checked.append(f"recovered from a blow-up {times}")
        if late_recoveries:
            problems["divergence"] = (
                f"{late_recoveries} of the blow-ups came while samples were being kept, so the "
                "chain may avoid a part of the posterior: standardise the data, or raise batch_size"
            )
        filled = [ensemble for ensemble in self._ensembles if len(ensemble)]
        ensemble = filled[0] if len(filled) == 1 else Ensemble.merge(filled)
        is_divisible = self._problem.rows.num_batches(1) == len(self._problem.rows)
        size = self._batch_size if is_divisible else None  # or the batches are the user's own
        settings = {"method": "minibatch", "batch_size": size} | settings
        settings |= {"recoveries": recoveries, "backends": sorted(self._backends)}
        return Outcome(ensemble, settings, notes, problems, self._readings(), checked)

    def state_dict(self) -> dict[str, Any]:
        return {
            "ensembles": [ensemble.state_dict() for ensemble in self._ensembles],
            "temperatures": {name: list(series) for name, series in self._temperatures.items()},
            "backends": sorted(self._backends),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for ensemble, saved in zip(self._ensembles, state["ensembles"], strict=True):
            ensemble.load_state_dict(saved)
        self._temperatures = {name: list(series) for name, series in state["temperatures"].items()}
        self._backends = set(state.get("backends", ()))
