"""Short chains from the trained weights, each of another width, until one is wide enough."""

import copy
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from bdl._seeds import derive_seed, seeded
from bdl._vmap import validation
from bdl.sampling._local import _scores, _spread
from bdl.sampling._local._budget import Budget
from bdl.sampling._local._scores import Score
from bdl.sampling._local._spread import Trial
from bdl.sampling._minibatch._chain import Chain, Course, Setting, origin_of
from bdl.sampling._minibatch._metric import metrics_of
from bdl.sampling._minibatch._search import as_a_sample
from bdl.sampling._problem import Problem
from bdl.sampling._route import Request

_WIDEST, _FEWEST_TO_WIDEN = 4.0, 100
_NEARLY = 2.0  # a harm from which a safe width can be extrapolated


@dataclass
class _Progress:
    scores: list[tuple[Any, ...]] = field(default_factory=list)  # the network's first
    widths: list[float] = field(default_factory=list)  # of the finished trials
    predictions: list[Tensor] = field(default_factory=list)  # of the running one
    spent: float = 0.0  # steps


def is_needed(request: Request) -> bool:
    return not (request.prior_std and request.temperature)


class Search:
    """It is alike on all ranks. Between trials, the model has the weights that it was given."""

    def __init__(self, problem: Problem, request: Request, budget: Budget) -> None:
        self._problem, self._request, self._budget = problem, request, budget
        self._metrics, self._usual_weight = metrics_of(problem, is_centred=True, is_trained=True)
        self._origin = origin_of(self._metrics)
        self._judges = budget.judges(request.seed)
        self._is_needed = is_needed(request)
        self._most_trials = budget.most_trials(self._judges) if self._is_needed else 0
        self._is_held_out = problem.validation is not None
        self._progress = _Progress()
        self._chain: Chain | None = None

    @property
    def spent(self) -> float:
        return self._progress.spent

    def _trials(self) -> list[Trial]:
        scores = [Score(*score) for score in self._progress.scores]
        return [
            Trial(width, _scores.harm(scores[place], scores[:place], self._is_held_out))
            for place, width in enumerate(self._progress.widths, 1)
        ]

    def _next_width(self) -> float | None:
        if len(self._progress.widths) >= self._most_trials:
            return None
        # Few rows, or rows that were trained on, can show that a width is too great, but not that
        # it is safe.
        targets = min((Score(*score).targets for score in self._progress.scores[:1]), default=0)
        may_widen = self._is_held_out and targets >= _FEWEST_TO_WIDEN
        return _spread.next_width(self._trials(), _WIDEST if may_widen else 1.0)

    @property
    def is_finished(self) -> bool:
        return self._next_width() is None

    def _setting_at(self, width: float) -> Setting:
        return _spread.setting_at(width, self._problem, self._request, self._usual_weight)

    @property
    def setting(self) -> Setting:
        """The best so far."""
        return self._setting_at(_spread.best_width(self._trials()))

    def _next_chain(self) -> Chain:
        width, budget = self._next_width(), self._budget
        assert width is not None
        # All trials get the same batches and noise, which sharpens the comparison.
        seed, rows = derive_seed(self._request.seed, "search"), self._problem.rows
        course = Course(rows, budget.batch_size, self._setting_at(width), budget.trial, seed)
        return Chain(self._problem, self._metrics, course, self._origin, is_trained=True)

    def _predict(self, *, as_given: bool = False) -> tuple[Tensor, Tensor | None]:
        problem, size = self._problem, self._budget.batch_size
        self._progress.spent += self._budget.cost_of_pass(self._judges)
        norms = problem.with_given_statistics() if as_given else as_a_sample(problem, size)
        with seeded(self._request.seed, problem.device), norms:  # the same augmentation each time
            return _scores.predict(problem, self._judges)

    @torch.no_grad()
    def advance(self) -> dict[str, float]:
        progress = self._progress
        if not progress.scores:
            log_probs, labels = self._predict(as_given=True)
            progress.scores.append((*_scores.score([log_probs], labels),))
            return {}
        chain = self._chain = self._chain or self._next_chain()
        before, seed = chain.steps, derive_seed(chain.course.seed, chain.steps)
        # An overflow only fails the trial, and random augmentation must not set the ranks apart.
        with validation(False), seeded(seed, self._problem.device):
            is_at_sample = chain.advance()
            progress.spent += chain.steps - before
            if chain.recoveries:
                self._conclude(_scores.FAILED)
            elif is_at_sample:
                log_probs, labels = self._predict()
                progress.predictions.append(log_probs)
                if chain.is_finished:
                    self._conclude(_scores.score(progress.predictions, labels))
        return {f"sampler/{name}": value for name, value in chain.setting._asdict().items()}

    def _conclude(self, score: Score) -> None:
        progress, width = self._progress, self._next_width()
        assert width is not None
        progress.widths.append(width)
        progress.scores.append((*score,))
        progress.predictions = []
        self._go_back()

    def close(self) -> None:
        """End the search, and free its copies of the weights."""
        self._go_back()
        self._metrics, self._origin = {}, {}

    @torch.no_grad()
    def _go_back(self) -> None:
        """Drop any running trial, and give the model its trained weights again."""
        self._chain = None
        for name, metric in self._metrics.items():
            metric.load_state_dict(self._origin["metrics"][name])

    def describe(self) -> list[str]:
        names = [name for name in ("prior_std", "temperature") if not getattr(self._request, name)]
        if not names:
            return []
        chosen, count = " and ".join(names), len(self._progress.widths)
        if not count:
            return [f"A cautious rule gave {chosen}, since the run had no room for trials."]
        rows = f"{len(self._judges):,} {'held-out' if self._is_held_out else 'training'} rows"
        nll = self._progress.scores[0][0]
        return [
            f"{rows} chose {chosen} in {count} trial{'s' * (count > 1)}. On them, the network as "
            f"it was given has an NLL of {nll:.4g} for each target."
        ]

    def problems(self) -> dict[str, str]:
        scores = [Score(*score) for score in self._progress.scores]
        if any(_scores.shows_unfitted(found, scores[0]) for found in scores[1:]):
            return {
                "unfitted": "a few steps made the given network much better, so it was not fitted "
                "to these data, and this short run underfits them: fine-tune it first"
            }
        if not self._is_needed or any(trial.harm <= _NEARLY for trial in self._trials()):
            return {}
        advice = "compare the two on held-out rows, or raise epochs"
        if self._problem.norms:
            advice = "call model.eval() to keep BatchNorm's statistics, or raise epochs"
        return {
            "spread": "no trial showed a spread at which the samples predict as well as the given "
            f"network: {advice}"
        }

    def state_dict(self) -> dict[str, Any]:
        lists = {name: copy.copy(value) for name, value in vars(self._progress).items()}
        return {"progress": lists, "chain": self._chain and self._chain.state_dict()}

    @torch.no_grad()
    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._progress = _Progress(**state["progress"])
        if state["chain"] is not None:
            self._chain = self._next_chain()
            self._chain.load_state_dict(state["chain"])
