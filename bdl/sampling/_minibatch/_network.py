"""The course of a run on a network: find a step, warm up, choose a prior and a temperature, sample.

All but the last stage is done once, and alike on all ranks. The chains branch from its end.
"""

import contextlib
import math
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from bdl._rows import Rows
from bdl._seeds import derive_seed, seeded
from bdl._vmap import validation
from bdl.sampling._minibatch import _search
from bdl.sampling._minibatch._batches import batch_size, budget
from bdl.sampling._minibatch._chain import Chain, Course, Setting, origin_of
from bdl.sampling._minibatch._cycles import Cycles
from bdl.sampling._minibatch._metric import metrics_of
from bdl.sampling._minibatch._plan import Preset, plan_for
from bdl.sampling._minibatch._record import Record
from bdl.sampling._problem import Problem
from bdl.sampling._route import Outcome, Request

_HELD_OUT_SHARE, _MOST_HELD_OUT = 0.1, 5000


@dataclass
class _Progress:
    """What the finished chains have left behind. It is all that the next one depends on."""

    point: dict[str, Any]
    setting: tuple[float, ...]
    stages: list[str]  # those still to come, the present one first
    shared_steps: int = 0
    rounds: int = 0
    chains: int = 0
    recoveries: int = 0
    late_recoveries: int = 0
    earlier: list[Tensor] = field(default_factory=list)  # held-out scores of the point's cycle
    present: list[Tensor] = field(default_factory=list)  # and of the running one


class NetworkRoute:
    """Given a `preset`, it only samples."""

    def __init__(self, problem: Problem, request: Request, preset: Preset | None = None) -> None:
        self._problem, self._request = problem, request
        self._batch_size = batch_size(problem, request)
        self._batches = problem.rows.num_batches(self._batch_size)
        self.epochs, self._chains = budget(problem, request), request.own_chains(1)
        is_centred, self._is_trained = request.prior_mean == "initial", preset is not None
        self._metrics, usual_weight = metrics_of(problem, is_centred, is_trained=self._is_trained)
        can_hold_out = problem.validation is not None or problem.rows.num_batches(1) > 1
        plan = plan_for(request, self.epochs * self._batches, can_hold_out)
        self._plan, self._lengths = preset or plan, plan.lengths
        setting = (
            preset.setting if preset else _search.first_setting(problem, request, usual_weight)
        )
        stages = ["sample"] if preset else plan.stages
        self._progress = _Progress(origin_of(self._metrics), setting, stages)
        self._training, self._held_out = self._split()
        steps = self.epochs * self._batches // 4
        self._record = Record(problem, self._batch_size, len(self._chains), steps)
        self._contest = _search.Contest()
        self._chain: Chain | None = None

    def _split(self) -> tuple[Rows, Rows]:
        """The rows to train on until the choice is made, and those to make it by."""
        rows, given, seed = self._problem.rows, self._problem.validation, self._request.seed
        if "search" not in self._progress.stages:
            return rows, rows
        if given is None:
            return rows.split(min(_HELD_OUT_SHARE, _MOST_HELD_OUT / len(rows)), seed)
        is_large = len(given) > 2 * _MOST_HELD_OUT and given.num_batches(self._batch_size) > 1
        return rows, given.split(_MOST_HELD_OUT / len(given), seed)[1] if is_large else given

    @property
    def _stage(self) -> str:
        return self._progress.stages[0]

    @property
    def done(self) -> float:
        progress, chain = self._progress, self._chain
        if not progress.stages:
            return self.epochs
        shared = progress.shared_steps / self._batches
        if self._stage != "sample":
            return shared + (chain.steps / self._batches if chain else 0.0)
        finished = progress.chains + (chain.steps / chain.course.cycles.steps if chain else 0.0)
        return shared + (self.epochs - shared) * finished / len(self._chains)

    def _candidates(self) -> list[Setting]:
        setting = Setting(*self._progress.setting)
        if self._stage == "stride":
            return _search.with_shorter_strides(setting)
        if self._stage == "search":
            return _search.with_neighbours(setting, self._request)
        return [setting]

    def _next_chain(self) -> Chain:
        progress, record = self._progress, None
        if self._stage == "sample":
            steps = self.epochs * self._batches - progress.shared_steps
            cycles = self._plan.sampling(steps, self._record.most_samples)
            rows, number, record = self._problem.rows, self._chains[progress.chains], self._record
        else:
            cycles = Cycles(self._lengths[self._stage])
            rows, number = self._training, progress.rounds
        # The entries of a contest get the same batches and noise, which sharpens the comparison.
        seed = derive_seed(self._request.seed, self._stage, number)
        setting = self._candidates()[self._contest.entries]
        course = Course(rows, self._batch_size, setting, cycles, seed)
        start, is_trained = progress.point, self._is_trained
        return Chain(self._problem, self._metrics, course, start, record, is_trained=is_trained)

    @torch.no_grad()
    def advance(self) -> dict[str, float]:
        chain = self._chain = self._chain or self._next_chain()
        scalars = {f"sampler/{name}": value for name, value in chain.setting._asdict().items()}
        with contextlib.ExitStack() as stack:
            stack.enter_context(validation(False))  # an overflow is to be recovered from
            if self._stage != "sample":  # random augmentation must not set the ranks apart
                seed = derive_seed(chain.course.seed, chain.steps)
                stack.enter_context(seeded(seed, self._problem.device))
            if chain.advance():
                scalars |= self._take_sample()
        if math.isfinite(loss := sum(chain.losses) / len(chain.losses)):
            scalars["train/nll"] = loss
        if chain.is_finished:
            self._conclude(chain)
        return scalars

    def _take_sample(self) -> dict[str, float]:
        assert self._chain is not None
        present = self._progress.present
        if self._stage == "sample":
            self._record.add(self._progress.chains)
        elif self._stage == "stride":
            present.append(-torch.tensor(self._chain.losses, dtype=torch.float64, device="cpu"))
        elif "search" in self._progress.stages:
            present.append(
                _search.held_out_log_probs(self._problem, self._held_out, self._batch_size)
            )
            return {"validation/nll": -_search.mixture(present).mean().item()}
        return {}

    def _conclude(self, chain: Chain) -> None:
        progress, self._chain = self._progress, None
        if self._stage == "sample":
            progress.chains += 1
            progress.late_recoveries += chain.recoveries
            if progress.chains == len(self._chains):
                progress.stages = []
            return
        progress.shared_steps += chain.steps
        entry = {
            "point": chain.safe,
            "setting": tuple(chain.setting),
            "recoveries": chain.recoveries,
            "samples": progress.present,
            "scores": self._scores(chain),
        }
        progress.present = []
        self._contest.enter(entry, _search.margin(chain.course.setting, Setting(*progress.setting)))
        if self._contest.entries == len(self._candidates()):
            winner, self._contest = self._contest.winner, _search.Contest()
            progress.point, progress.setting = winner["point"], winner["setting"]
            progress.recoveries += winner["recoveries"]
            progress.earlier = winner["samples"][-2:] if self._stage != "stride" else []
            progress.rounds += self._stage == "search"
            progress.stages = progress.stages[1:]

    def _scores(self, chain: Chain) -> Tensor | None:
        progress = self._progress
        if not progress.present or chain.recovered_at == chain.steps:
            return None
        if self._stage == "stride":
            return None if chain.recoveries else torch.cat(progress.present)
        # With the cycle before it, a setting gets credit for samples that differ from those.
        scores = _search.mixture(progress.earlier + progress.present)
        return scores if scores.isfinite().all() else None

    def state_dict(self) -> dict[str, Any]:
        progress = vars(self._progress) | {"setting": tuple(self._progress.setting)}
        return {
            "progress": progress | {"present": list(self._progress.present)},
            "contest": self._contest.state_dict(),
            "record": self._record.state_dict(),
            "chain": self._chain and self._chain.state_dict(),
        }

    @torch.no_grad()
    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._progress = _Progress(**state["progress"])
        self._contest.load_state_dict(state["contest"])
        self._record.load_state_dict(state["record"])
        if state["chain"] is not None:
            self._chain = self._next_chain()
            self._chain.load_state_dict(state["chain"])

    @torch.no_grad()
    def finish(self) -> Outcome:
        progress, chain = self._progress, self._chain
        setting, late = Setting(*progress.setting), progress.late_recoveries
        if chain is not None and self._stage == "sample":
            late += chain.recoveries
        # A trial's weights belong to another setting, and an interrupted step's may be anything.
        is_trial = chain is None or self._stage in ("stride", "search")
        if is_trial or not all(param.isfinite().all() for param in self._problem.params.values()):
            for name, metric in self._metrics.items():
                metric.load_state_dict(progress.point["metrics"][name])
        settings = {"epochs": self.epochs} | setting._asdict()
        outcome = self._record.outcome(settings, progress.recoveries + late, late)
        if not self._is_trained:
            outcome.notes.insert(0, self._describe())
        outcome.problems.update(self._plan.problems() | outcome.problems)
        return outcome

    def _describe(self) -> str:
        request, rounds = self._request, self._progress.rounds
        open_ = [name for name in ("prior_std", "temperature") if getattr(request, name) is None]
        if not open_:
            return "Samples were taken at a step small enough to keep the temperature."
        names = " and ".join(open_)
        if not rounds:
            return f"A rule of thumb gave {names}, since the run had no room for trials."
        return (
            f"{len(self._held_out):,} held-out rows chose {names} in {rounds} "
            f"round{'s' * (rounds > 1)} of trials; the chains then ran on all the training rows."
        )
