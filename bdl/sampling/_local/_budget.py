"""How the few epochs of a run around trained weights are shared out."""

import math
from dataclasses import dataclass

from bdl._rows import Rows
from bdl.sampling._full_batch import is_costly
from bdl.sampling._minibatch._cycles import Cycles
from bdl.sampling._minibatch._plan import faithful_cycles
from bdl.sampling._problem import Problem
from bdl.sampling._route import Request
from bdl.sampling._survey import Survey

EPOCHS = 10
_BATCHES, _LEAST_BATCH_SIZE, _MOST_BATCH_SIZE = 50, 16, 200
_ENOUGH_STEPS = 400  # which a model that costs little gets, whatever its rows
_FEWEST_SAMPLES, _MOST_SAMPLES, _GOOD_CYCLE = 12, 200, 100
_TRIAL_CYCLES, _TRIAL_CYCLE_SHARE, _SHORTEST_CYCLE = 2, 0.05, 5
_MOST_TRIALS, _MOST_SEARCH_SHARE, _MOST_REPORT_SHARE = 4, 0.5, 0.3
_FEWEST_JUDGES, _MOST_JUDGES = 200, 2000  # rows
_FORWARD_COST = 1 / 3  # of a gradient


def batch_size(problem: Problem, request: Request) -> int:
    usual = min(max(len(problem.rows) // _BATCHES, _LEAST_BATCH_SIZE), _MOST_BATCH_SIZE)
    return request.batch_size or problem.rows.batch_size or usual


def few_epochs(problem: Problem, facts: Survey, batch_size: int) -> int:
    enough = math.ceil(_ENOUGH_STEPS / problem.rows.num_batches(batch_size))
    return EPOCHS if is_costly(problem, facts) else max(EPOCHS, enough)


@dataclass(frozen=True)
class Budget:
    """Costs are counted in steps. A pass without gradients counts as a third."""

    problem: Problem
    epochs: int
    batch_size: int
    is_faithful: bool

    @property
    def steps(self) -> int:
        return self.epochs * self.problem.rows.num_batches(self.batch_size)

    def cost_of_pass(self, rows: Rows) -> float:
        return _FORWARD_COST * len(rows) / len(self.problem.rows) * self.steps / self.epochs

    @property
    def trial(self) -> Cycles:
        share = _TRIAL_CYCLE_SHARE * (self.steps - self._cost_of_report)
        return Cycles(max(int(share), _SHORTEST_CYCLE), _TRIAL_CYCLES, self.is_faithful, samples=1)

    def judges(self, seed: int) -> Rows:
        """The rows that score a trial: so few that a pass over them costs at most a cycle."""
        rows = self.problem.validation or self.problem.rows
        affordable = len(rows) * self.trial.length / self.cost_of_pass(rows)
        wanted = min(max(affordable, _FEWEST_JUDGES), _MOST_JUDGES)
        is_too_many = len(rows) > wanted and rows.num_batches(1) > 1
        return rows.split(wanted / len(rows), seed)[1] if is_too_many else rows

    def most_trials(self, judges: Rows) -> int:
        scoring = self.cost_of_pass(judges)
        room = _MOST_SEARCH_SHARE * (self.steps - self._cost_of_report) - scoring
        return min(max(int(room / (self.trial.steps + _TRIAL_CYCLES * scoring)), 0), _MOST_TRIALS)

    @property
    def _samples(self) -> int:
        """Each costs a pass in every prediction, so only a long run keeps many."""
        return min(max(min(self.epochs, self.steps // _GOOD_CYCLE), _FEWEST_SAMPLES), _MOST_SAMPLES)

    @property
    def _cost_of_report(self) -> float:
        """Each sample predicts the validation rows at the end."""
        rows = self.problem.validation
        cost = 0.0 if rows is None else self._samples * self.cost_of_pass(rows)
        return min(cost, _MOST_REPORT_SHARE * self.steps)

    def sampling(self, spent: float) -> Cycles:
        """The cycles of each chain, once the search has `spent` some steps."""
        steps = max(int(self.steps - self._cost_of_report - spent), 1)
        if self.is_faithful:
            return faithful_cycles(steps, max(self.epochs, self._samples))
        count = max(min(self._samples, steps // _SHORTEST_CYCLE), 1)
        return Cycles(steps // count, count, samples=1)
