"""Metropolis-Hastings chains whose proposals do not depend on where the chain is.

So thousands of steps are proposed and simulated in one batch, and only the few that land within
epsilon have to be looked at in order.
"""

import math

import torch
from torch import Tensor

from bdl._progress import progress_bar
from bdl._tensors import Tensors
from bdl.abc._free import FreePrior
from bdl.abc._population import Proposal, resample
from bdl.abc._problem import Problem

_CENTRES = 64
_WIDTHS = 1, 0.7, 0.5, 0.25, 0.1  # the narrow ones suit several modes, a curve or a long tail
_CLEAR_GAIN = 1.2  # that a narrower kernel must bring, since the widest serves the tails best
_PRIOR_SHARE = 0.1  # of the steps, which propose from the prior and so free a chain from any tail
_BLOCK = 8192  # proposals


class Chains:
    """A kernel proposes θ with density q, and θ is simulated with probability min(1, w / floor).

    Here w = prior / q, and the floor is a typical w. What is simulated therefore has the density
    prior / level, up to a factor, where level = max(w, floor). A simulation within epsilon is
    accepted with probability min(1, new level / old level), or always if θ came from the prior.
    """

    def __init__(
        self, problem: Problem, prior: FreePrior, epsilon: float, points: Tensor, distance: Tensor
    ) -> None:
        self._problem, self._prior, self._epsilon = problem, prior, epsilon
        self._points, self._distance = points, distance

    def fit(self, points: Tensor, weights: Tensor) -> None:
        """Propose from now on around `points`, a weighted sample of the posterior."""
        # Copies of a point stay together, so the halves share none but one.
        rows, others = resample(weights, 8 * _CENTRES).chunk(2)
        proposals = [Proposal(points, weights, rows[::4], width) for width in _WIDTHS]
        held_out = points[others]
        log_prior = self._prior.log_prob(held_out)
        log_ratios = torch.stack([log_prior - q.log_prob(held_out) for q in proposals]).nan_to_num()
        # The simulations that an effective draw costs go with the posterior mean of w.
        costs = log_ratios.logsumexp(1)
        best = int(costs.argmin()) if costs[0] - costs.min() > math.log(_CLEAR_GAIN) else 0
        self._proposal, self._log_floor = proposals[best], log_ratios[best].median()

    def _log_ratio(self, points: Tensor) -> Tensor:
        return self._prior.log_prob(points) - self._proposal.log_prob(points)

    def _hits(self, count: int) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
        """Of `count` proposals, those within epsilon: their places, points, distances, log levels,
        and the log level under which a chain must be to accept them.
        """
        points = self._proposal.sample(count)
        from_prior = torch.rand_like(points[:, 0]) < _PRIOR_SHARE
        if wanted := int(from_prior.sum()):
            points[from_prior] = self._prior.free(self._problem.prior.sample((wanted,)))
        log_ratio = self._log_ratio(points)
        worthy = torch.rand_like(log_ratio).log() < log_ratio - self._log_floor
        (places,) = ((worthy | from_prior) & log_ratio.isfinite()).nonzero(as_tuple=True)
        distance = self._distance[:0]
        if len(places):
            distance = self._problem.distances(self._prior.theta(points[places]))
        places = places[near := distance <= self._epsilon]
        level = log_ratio[places].maximum(self._log_floor)
        bar = (level - torch.rand_like(level).log()).masked_fill(from_prior[places], math.inf)
        return places, points[places], distance[near], level, bar

    def _advance(self, steps: int) -> Tensors:
        """The state after each of `steps` steps, as [step, chain, ...]."""
        chains = len(self._points)
        places, points, distance, new_levels, bars = self._hits(steps * chains)
        levels = self._log_ratio(self._points).maximum(self._log_floor).tolist()
        # The rows of the table below: first the chains' present states, then the hits.
        rows = [0] * (steps * chains)
        hits = zip(places.tolist(), new_levels.tolist(), bars.tolist(), strict=True)
        for row, (place, level, bar) in enumerate(hits, chains):
            if levels[place % chains] < bar:
                levels[place % chains], rows[place] = level, row
        moves = torch.tensor(rows, device="cpu").reshape(steps, chains)
        held = moves.maximum(torch.arange(chains, device="cpu")).cummax(0).values.to(points.device)
        points = torch.cat([self._points, points])[held]
        distance = torch.cat([self._distance, distance])[held]
        self._points, self._distance = points[-1], distance[-1]
        return {"points": points, "distance": distance, "accepted": (moves > 0).to(points.device)}

    def run(self, num_draws: int, thin: int, progress: bool) -> Tensors:
        """Every `thin`th state, as [chain, draw, ...]. An interruption leaves fewer draws."""
        total, size = num_draws * thin, max(1, _BLOCK // len(self._points))
        blocks: list[Tensors] = []
        try:
            for start in progress_bar(range(0, total, size), "sampling", progress):
                states, first = self._advance(min(size, total - start)), (thin - 1 - start) % thin
                blocks.append({name: v[first::thin].clone() for name, v in states.items()})
        except KeyboardInterrupt:
            if not any(len(block["points"]) for block in blocks):
                raise
        return {name: torch.cat([b[name] for b in blocks]).movedim(0, 1) for name in blocks[0]}
