"""The course of a full-batch run: a warm start, a warm-up that tunes, and sampling."""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from bdl._inference import microcanonical
from bdl.sampling._full_batch import _budget
from bdl.sampling._full_batch._chains import Chains
from bdl.sampling._full_batch._geometry import Dense, Diagonal, Geometry
from bdl.sampling._full_batch._record import Record, lagging, outcome_of
from bdl.sampling._full_batch._setup import Setup
from bdl.sampling._full_batch._warm_start import Adam, Newton
from bdl.sampling._problem import Problem
from bdl.sampling._route import Outcome, Request
from bdl.sampling._survey import Survey

_ROUND = 10  # steps, of two epochs each, between updates of the tuning and the prior
# The shares of the budget at which the warm start and the warm-up end.
_ADAM_ENDS, _NEWTON_ENDS, _WARM_UP_ENDS = 0.12, 0.35, 0.45
# Shares of the warm-up.
_REVIEWS, _PRIOR_LEARNS_FROM, _SHAPE_LEARNS_UNTIL = (0.2, 0.4, 0.6, 0.8), 0.5, 0.9
_SAME_FIT = 1e-2


def _energy_variance(size: int, is_dense: bool) -> float:
    """A step's mean squared energy error. In a large network it is kinks, more than bias."""
    per_weight = 5e-4 if is_dense else min(max(5e-4, 2e-5 * size), 1e-2)
    return per_weight * size


class FullBatchRoute:
    def __init__(self, problem: Problem, survey: Survey, request: Request) -> None:
        self._problem, self._survey, self._request = problem, survey, request
        self._begin(axes=None)

    def _begin(self, axes: dict[str, Tensor] | None) -> None:
        problem, survey, request = self._problem, self._survey, self._request
        self._setup = setup = Setup(problem, survey, request, axes)
        self.epochs: int = request.epochs or _budget.default_epochs(problem, survey, setup.way)
        self._posterior = setup.posterior()
        kind, share = (Newton, _NEWTON_ENDS) if setup.is_dense else (Adam, _ADAM_ENDS)
        self._start = kind(self._posterior, setup.starting_points(), int(share * self.epochs))
        self._chains: Chains | None = None
        self._record = Record(setup, int((1 - _WARM_UP_ENDS) * self.epochs) // 2)
        self._spent = 0.0  # since the warm start

    @property
    def done(self) -> float:
        return self._start.spent + self._spent

    def _warmed(self) -> float:
        """The share of the warm-up that is over."""
        return self._spent / (_WARM_UP_ENDS * self.epochs - self._start.spent)

    @torch.no_grad()
    def advance(self) -> dict[str, float]:
        if not self._start.is_finished:
            self._start.advance()
            if self._setup.is_dense and self._posterior.learns_prior:
                self._posterior.fit_prior(self._start.position)
            return {}
        chains = self._chains = self._chains or self._new_chains()
        if (steps := min(_ROUND, int(self.epochs - self.done) // 2)) == 0:
            self._spent = math.nextafter(self.epochs - self._start.spent, math.inf)
            return {}
        warmed = self._warmed()
        if self._posterior.learns_prior and (self._setup.is_dense or warmed >= _PRIOR_LEARNS_FROM):
            chains.state = self._posterior.resample_prior(chains.state)
        positions, errors = chains.run(steps)
        self._spent += 2 * steps
        fit = self._posterior.likelihood_part(chains.state)[0]
        if warmed < 1:
            self._tune(chains, errors, fit, warmed)
        else:
            slowed = chains.slow_down_if_stuck(errors)
            self._record.add_round(positions, errors, fit, slowed, self._posterior.precision)
        nll = -fit.mean() * self._setup.temperature / len(self._problem.rows)
        values = nll, chains.step_size.median(), errors.isinf().to(fit).mean()
        tags = "train/nll", "sampler/step_size", "sampler/steps_undone"
        return dict(zip(tags, torch.stack([v.to(fit) for v in values]).tolist(), strict=True))

    def _new_chains(self) -> Chains:
        position, setup = self._start.position, self._setup
        geometry: Geometry
        if isinstance(self._start, Newton):
            geometry = Dense(self._posterior, self._start.axes)
            position = position + torch.randn_like(position) @ geometry.scale()[0].T
        state = microcanonical.start(self._posterior, position)
        # The user's own weights are known to have a finite likelihood.
        is_finite = (state.log_prob + state.gradient.sum(1)).isfinite()
        if not is_finite.all():
            initial = setup.coordinates.of_weights(setup.packing.initial[None])
            state = microcanonical.start(
                self._posterior, position.where(is_finite[:, None], initial)
            )
        if not isinstance(self._start, Newton):
            geometry = Diagonal(self._posterior, setup.step_groups, state)
        variance = _energy_variance(position.shape[1], setup.is_dense)
        return Chains(self._posterior, geometry, state, variance)

    def _tune(self, chains: Chains, errors: Tensor, fit: Tensor, warmed: float) -> None:
        self._record.warm_up_steps += len(errors)
        if warmed < _SHAPE_LEARNS_UNTIL:
            chains.geometry.learn(chains.state)
        # A small gain at the end averages over many rounds.
        chains.tune(errors, 0.1 if warmed < 0.7 else 0.02)
        if any(warmed < review <= self._warmed() for review in _REVIEWS):
            is_behind = lagging(fit, self._problem, self._setup)
            if count := int(is_behind.sum()):
                own = torch.arange(len(fit), device=fit.device)
                best_first = fit.nan_to_num(-torch.inf).argsort(descending=True)
                chains.copy_chains(
                    own.masked_scatter(is_behind, best_first[own % (len(fit) - count)])
                )
                self._record.restarts += count
            if self._posterior.learns_prior and warmed < 0.7:
                self._spent += chains.geometry.refit(chains.state)

    def state_dict(self) -> dict[str, Any]:
        return {
            "epochs": self.epochs,
            "spent": self._spent,
            "axes": self._setup.coordinates.axes,
            "precision": self._posterior.precision,
            "start": self._start.state_dict(),
            "chains": self._chains and self._chains.state_dict(),
            "record": self._record.state_dict(),
        }

    @torch.no_grad()
    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._begin(state["axes"])
        like = self._posterior.precision
        if (state["epochs"], len(state["precision"])) != (self.epochs, len(like)):
            raise ValueError(
                "the checkpoint's run chose other numbers of epochs and chains than this would: "
                "resume it on the same kind of device"
            )
        self._spent, self._posterior.precision = state["spent"], state["precision"].to(like)
        self._start.load_state_dict(state["start"])
        self._record.load_state_dict(state["record"])
        if state["chains"] is not None:
            self._chains = self._new_chains()
            self._chains.load_state_dict(state["chains"])

    @torch.no_grad()
    def finish(self) -> Outcome:
        chains = self._chains
        present = self._start.position if chains is None else chains.state.position
        outcome = outcome_of(self._record, present, self._problem, self._setup)
        outcome.settings.update(
            epochs=self.epochs,
            temperature=self._setup.temperature,
            prior_std=self._request.prior_std or self._record.prior_stds(self._problem),
            step_size=chains and chains.step_size.median().item(),
            gradient=self._setup.way,
        )
        if chains is not None:
            outcome.problems.update(self._doubts(chains))
        return outcome

    def _doubts(self, chains: Chains) -> Iterator[tuple[str, str]]:
        if chains.is_rounding_too_coarse():
            advice = "standardise the data, or use float64"
            yield "rounding", f"rounding hides the energy error that sets the step size: {advice}"
        # The faster ways were tested at the start alone, and a model may keep state between calls.
        setup, followed = self._setup, self._posterior.likelihood_part(chains.state)[0]
        weights = setup.coordinates.to_weights(chains.state.position)
        found = setup.evaluator.one_by_one(weights)[0] / setup.temperature
        allowed = _SAME_FIT * (found.abs() + len(self._problem.rows) / setup.temperature)
        if ((found - followed).abs() > allowed + microcanonical.rounding(chains.state)).any():
            advice = "make its output depend on its weights and its inputs alone"
            yield "repeat", f"the model no longer gives the likelihood that was sampled: {advice}"
