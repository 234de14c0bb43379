"""From a problem to the density, the coordinates and the starting points of its chains."""

import torch
from torch import Tensor

from bdl.sampling._full_batch import _budget
from bdl.sampling._full_batch._coordinates import Coordinates, find_ends
from bdl.sampling._full_batch._groups import Groups
from bdl.sampling._full_batch._likelihood import Evaluator
from bdl.sampling._full_batch._packing import Packing
from bdl.sampling._full_batch._posterior import Posterior
from bdl.sampling._problem import Problem
from bdl.sampling._route import Request
from bdl.sampling._survey import Survey


class Setup:
    """`axes` are those of a run that is resumed: another machine might find other ones."""

    def __init__(
        self, problem: Problem, survey: Survey, request: Request, axes: dict[str, Tensor] | None
    ) -> None:
        self._problem, self._request = problem, request
        self.is_dense = _budget.is_dense(problem, survey)
        self.is_linear = survey.is_linear
        self.temperature = request.temperature or 1.0
        self.packing = packing = Packing(problem)
        self.evaluator = Evaluator(problem, packing)

        ends = find_ends(problem, self.evaluator.batches)
        if axes is None:
            axes = {} if self.is_dense else ends.axes
        self.coordinates = Coordinates(packing, axes)
        # Each output may need its own scale, as a mean and a log sd do.
        outputs = [] if ends.last is None or survey.is_linear else [ends.last]
        self.step_groups = Groups(packing, columns=axes, rows=outputs)
        self._prior_groups = Groups(packing, rows=outputs)

        trial = self.coordinates.of_weights(self._scattered(2, 0.01))
        self.way, self._log_likelihood = self.evaluator.fastest(self.coordinates, trial)
        packing.load(packing.initial)
        own = request.own_chains(_budget.default_chains(problem, survey, self.way))
        self.chains, self.all_chains = len(own), own.stop

    def _scattered(self, chains: int, spread: float) -> Tensor:
        """The initial weights with noise, whose size is relative to each tensor's own."""
        initial = self.packing.initial[None]
        sizes = Groups(self.packing).means(initial.square()).sqrt()
        return initial + spread * sizes * torch.randn_like(initial.expand(chains, -1))

    def starting_points(self) -> Tensor:
        """As different from each other as new initialisations, unless the prior is centred here."""
        if self.is_dense:
            return self.packing.initial.expand(self.chains, -1)
        if self._request.prior_mean:
            return self.coordinates.of_weights(self._scattered(self.chains, 0.1))
        return self.coordinates.of_weights(self._scattered(self.chains, 1.0) / 2**0.5)

    def posterior(self) -> Posterior:
        packing, prior_std = self.packing, self._request.prior_std
        is_weight = packing.mask(self._problem.weights)
        mean = packing.initial * is_weight if self._request.prior_mean else 0 * packing.initial
        # A given prior is tempered with the likelihood; a learned one would just undo that.
        precision = torch.full_like(mean, self._problem.noise_prior_std**-2 / self.temperature)
        precision.masked_fill_(is_weight, prior_std**-2 / self.temperature if prior_std else 1.0)
        return Posterior(
            self._log_likelihood,
            self.temperature,
            self.coordinates.of_weights(mean[None])[0],
            precision.expand(self.chains, -1),
            is_weight,
            None if prior_std else self._prior_groups,
        )
