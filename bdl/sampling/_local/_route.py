"""The course of a run around trained weights: find how far to stray, then sample."""

import math
import warnings
from dataclasses import replace
from typing import Any

from bdl.sampling import _full_batch
from bdl.sampling._local._budget import EPOCHS, Budget, batch_size, few_epochs
from bdl.sampling._local._noise import fit_noise, with_fitted_noise
from bdl.sampling._local._search import Search, is_needed
from bdl.sampling._minibatch import _linear
from bdl.sampling._minibatch._network import NetworkRoute
from bdl.sampling._minibatch._plan import Preset
from bdl.sampling._problem import Problem
from bdl.sampling._route import Outcome, Request, Route
from bdl.sampling._survey import Survey

_FEWEST_FULL_EPOCHS = 100
_LOCAL = "The prior is centred on the given weights, so this is a local posterior."
_SEEN = (
    "with no validation data, the spread was only checked on rows that the network was probably "
    "trained on, which cannot show how well it predicts: pass validation= with rows that it has "
    "never seen"
)


def choose_method(problem: Problem, facts: Survey, request: Request, method: str) -> str:
    """Full batches need a given prior and many epochs, unless they are asked for."""
    chosen = _full_batch.choose_method(problem, facts, request, method)
    is_short = (request.epochs or _FEWEST_FULL_EPOCHS) < _FEWEST_FULL_EPOCHS
    return "minibatch" if method == "auto" and (is_short or not request.prior_std) else chosen


def local_route(method: str, problem: Problem, facts: Survey, request: Request) -> Route:
    # Without prior_std these would learn it from the data, to which the centre is already fitted.
    if request.prior_std and method == "full_batch":
        fit_noise(problem, problem.rows, request.seed)
        return _full_batch.FullBatchRoute(problem, facts, request)
    if request.prior_std and facts.is_linear and _linear.suits(problem, request):
        if _full_batch.is_costly(problem, facts):
            request = replace(request, epochs=request.epochs or EPOCHS)
        fit_noise(problem, problem.rows, request.seed)
        return _linear.LinearRoute(problem, request)
    if problem.validation is None and is_needed(request):
        warnings.warn(_SEEN, stacklevel=4)
    return LocalRoute(method, problem, facts, request)


class LocalRoute:
    """A search with minibatches, and then another route at the setting that it found."""

    def __init__(self, method: str, problem: Problem, facts: Survey, request: Request) -> None:
        self._facts, self._is_full = facts, method == "full_batch"
        size = batch_size(problem, request)
        usual = few_epochs(problem, facts, size)
        self.epochs = epochs = request.epochs or usual
        if self._is_full:  # whose search is as short as any other
            request = replace(request, temperature=request.temperature or 1.0)
            self.epochs = request.epochs or _full_batch.default_epochs(problem, facts, "vmap")
            epochs = min(epochs, usual)
        self._request = replace(request, batch_size=size, epochs=self.epochs)
        self._problem, self._notes = with_fitted_noise(problem, request)
        self._budget = Budget(self._problem, epochs, size, request.temperature is not None)
        self._search = Search(self._problem, request, self._budget)
        self._sampling: Route | None = None

    @property
    def _searched(self) -> float:
        """In epochs."""
        return self._search.spent * self._budget.epochs / self._budget.steps

    @property
    def done(self) -> float:
        if self._sampling is None:
            return self._searched
        left = max(1 - self._sampling.done / self._sampling.epochs, 0.0)
        return self.epochs - left * (self.epochs - self._searched)

    def _start_sampling(self) -> Route:
        self._search.close()
        setting = self._search.setting
        if self._is_full:
            epochs = max(self.epochs - math.ceil(self._searched), 1)
            request = replace(self._request, prior_std=setting.prior_std, epochs=epochs)
            return _full_batch.FullBatchRoute(self._problem, self._facts, request)
        preset = Preset(setting, self._budget.sampling(self._search.spent))
        return NetworkRoute(self._problem, self._request, preset)

    def advance(self) -> dict[str, float]:
        if not self._search.is_finished:
            return self._search.advance()
        self._sampling = self._sampling or self._start_sampling()
        return self._sampling.advance()

    def state_dict(self) -> dict[str, Any]:
        sampling = self._sampling and self._sampling.state_dict()
        return {"search": self._search.state_dict(), "sampling": sampling}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._search.load_state_dict(state["search"])
        if state["sampling"] is not None:
            self._sampling = self._start_sampling()
            self._sampling.load_state_dict(state["sampling"])

    def finish(self) -> Outcome:
        outcome = (self._sampling or self._start_sampling()).finish()
        outcome.settings["epochs"] = self.epochs
        outcome.notes[:0] = [_LOCAL, *self._search.describe(), *self._notes]
        outcome.problems.update(self._search.problems())
        return outcome
