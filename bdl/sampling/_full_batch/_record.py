"""What a full-batch run has kept, and the ensemble and the findings that come of it."""

import math
from typing import Any

import torch
from torch import Tensor

from bdl.diagnostics import r_hat
from bdl.sampling._full_batch._setup import Setup
from bdl.sampling._problem import Problem
from bdl.sampling._route import Outcome

_SAMPLES, _DENSE_SAMPLES, _MOST_VALUES = 1024, 2048, 2**25  # over all chains
_FEWEST_SAMPLES = 24  # of a chain, which the verdict needs
_FEWEST_WARM_UP_STEPS = 100
_MOST_UNDONE = 0.1
_JUDGED_WEIGHTS, _MOST_R_HAT = 32, 1.1


class Record:
    def __init__(self, setup: Setup, steps: int) -> None:
        self._setup, initial = setup, setup.packing.initial
        total = min(_DENSE_SAMPLES if setup.is_dense else _SAMPLES, _MOST_VALUES // len(initial))
        self._thin = max(1, steps // max(total // setup.all_chains, _FEWEST_SAMPLES))
        self.warm_up_steps = self.restarts = self.steps = self.rounds = 0
        self.samples: list[Tensor] = []  # each [chain, d]
        # For each chain, the sums of its log-likelihood, steps undone and step sizes lowered.
        self.totals = initial.new_zeros(3, setup.chains)
        self._log_precision = torch.zeros_like(initial)

    def add_round(
        self,
        positions: list[Tensor],
        errors: Tensor,
        fit: Tensor,
        slowed: Tensor,
        precision: Tensor,
    ) -> None:
        first = self._thin - 1 - self.steps % self._thin
        self.samples += positions[first :: self._thin]
        self.steps, self.rounds = self.steps + len(positions), self.rounds + 1
        found = fit, errors.isinf().sum(0), slowed
        self.totals = self.totals + torch.stack([part.to(self.totals) for part in found])
        self._log_precision = self._log_precision + precision.log().mean(0)

    def step_of(self, index: int) -> int:
        return self.warm_up_steps + (index + 1) * self._thin

    def prior_stds(self, problem: Problem) -> dict[str, float]:
        """The geometric mean of the sds that were sampled for each tensor."""
        logs, spans = self._log_precision / max(self.rounds, 1), self._setup.packing.spans
        return {name: math.exp(-logs[spans[name]].mean().item() / 2) for name in problem.weights}

    def state_dict(self) -> dict[str, Any]:
        counts = [self.warm_up_steps, self.restarts, self.steps, self.rounds]
        return {"counts": counts, "tensors": [self.totals, self._log_precision, *self.samples]}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.warm_up_steps, self.restarts, self.steps, self.rounds = state["counts"]
        tensors = (tensor.to(self.totals) for tensor in state["tensors"])
        self.totals, self._log_precision, *self.samples = tensors


def lagging(fit: Tensor, problem: Problem, setup: Setup) -> Tensor:
    """The chains that fit the data so much worse than the better ones that their mode is nothing.

    The margin is a quarter of a nat for each row, beyond a chain's own fluctuation.
    """
    margin = len(problem.rows) / 4 / setup.temperature + 5 * math.sqrt(len(setup.packing.initial))
    finite = fit.nan_to_num(-torch.inf)
    return finite < finite.quantile(0.75, interpolation="higher") - margin


def _mixing_of_weights(samples: list[Tensor], is_kept: Tensor) -> dict[str, str]:
    """Predictions at the data cannot show the directions that the data leave open."""
    every = -(-samples[0].shape[1] // _JUDGED_WEIGHTS)
    draws = torch.stack([sample[:, ::every] for sample in samples], 1)[is_kept]
    if (found := r_hat(draws).quantile(0.9).item()) <= _MOST_R_HAT:
        return {}
    return {"mixing": f"the weights have not mixed (R-hat {found:.2f}): raise epochs"}


def outcome_of(record: Record, present: Tensor, problem: Problem, setup: Setup) -> Outcome:
    outcome = Outcome(problem.new_ensemble(), {"method": "full_batch"})
    fit, undone, slowed = record.totals
    is_lost = lagging(fit / max(record.rounds, 1), problem, setup)
    samples = [setup.coordinates.to_weights(sample) for sample in record.samples or [present]]
    for number, chain in enumerate((~is_lost).nonzero()[:, 0].tolist()):
        for index, sample in enumerate(samples):
            setup.evaluator.load(sample[chain])
            outcome.ensemble.add(chain=number, step=record.step_of(index) if record.samples else 0)

    if not record.samples:
        outcome.problems["burn_in"] = (
            "the run ended before its warm-up did, so these are the chains' last weights and no "
            "posterior: let it finish, or raise epochs"
        )
    elif record.warm_up_steps < _FEWEST_WARM_UP_STEPS:
        outcome.problems["burn_in"] = (
            f"a warm-up of {record.warm_up_steps} steps is too short to burn in: raise epochs"
        )
    elif setup.is_linear and len(samples) >= _FEWEST_SAMPLES:
        outcome.problems.update(_mixing_of_weights(samples, ~is_lost))
    share = undone[~is_lost].mean().item() / max(record.steps, 1)
    outcome.checked.append(f"{share:.1%} of the steps undone")
    if share > _MOST_UNDONE:
        outcome.problems["divergence"] = (
            f"{share:.0%} of the steps diverged and were undone, so a part of the posterior may be "
            "missing: raise epochs, or give prior_std"
        )
    events = {
        "Chains restarted from a better one during warm-up": record.restarts,
        "Times that a step size was lowered after warm-up": int(slowed.sum()),
        "Chains left out, since they fit far worse than the others": int(is_lost.sum()),
    }
    outcome.notes.extend(f"{event}: {count}." for event, count in events.items() if count)
    return outcome
