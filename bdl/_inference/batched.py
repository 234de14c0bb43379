"""Evaluates a target at one point for each chain, by the fastest route that works."""

import math
import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from bdl._hidden_state import HiddenState, entropy_requests
from bdl._inference._graph import record
from bdl._inference.failures import Failures
from bdl._vmap import trying, validation

Evaluation = tuple[Tensor, ...]
_ROUNDINGS = 16  # by which two calls may differ, since a GPU adds in no fixed order


def _usable(results: Evaluation) -> Tensor:
    return torch.column_stack(results).isfinite().all(1)


def matches(results: Evaluation, expected: Evaluation) -> bool:
    """Whether another route's values and gradients are these, wherever there is a density."""
    if not (usable := _usable(expected)).any():
        return True
    for got, wanted in zip(results, expected, strict=True):
        got, wanted = got[usable], wanted[usable]
        tolerance = torch.finfo(got.dtype).eps ** 0.25 * (1 + wanted.abs().max())
        if not ((got - wanted).abs() <= tolerance).all():
            return False
    return True


class BatchedDensity:
    """Maps points [chain, d] to log densities [chain] and, if asked, to gradients [chain, d].

    - `route`: how torch computes it: "recorded" (vectorised, and replayed without Python),
      "vectorised" or "loop". A recording serves only inputs shaped like `points` and `rows`;
      `fixed_shapes=False` makes none.
    - `code`: its machine code, if `compile_density` made any, and else `not_compiled` says why not.
      Points at which the code gives up go to torch.
    - `failures`: the tally of exceptions. Where the density raises one, as when a Cholesky
      factorisation fails, it is minus infinity, so a method must report these when it ends.
    - `random`: whether the density draws random numbers. It then takes the loop, where each point
      gets fresh ones. `vectorise=False` asks for the loop in any case.
    """

    def __init__(
        self,
        log_prob: Callable[..., Tensor],
        points: Tensor,
        *rows: Tensor,
        gradient: bool,
        fixed_shapes: bool = True,
        vectorise: bool = True,
        failures: Failures | None = None,
    ) -> None:
        self.log_prob, self._gradient = log_prob, gradient
        self.route, self._evaluate = "loop", self.by_loop
        self.code: Callable[..., Evaluation | None] | None = None
        self.not_compiled: str | None = None
        self.failures = failures or Failures()
        self._width, self._takes_rows = len(points), bool(rows)
        # Two sets of points, so that a recording is tested on one that it has not seen.
        others = points, *rows
        if fixed_shapes:
            others = points.roll(1, 0) * (1 - 1e-3), *(part.flip(0, 1) for part in rows)
        expected = self.by_loop(*others)
        self.random = self._is_random(others, expected[0])
        if self.random or not vectorise:
            return
        with trying():
            self._adopt("vectorised", self._vectorised, others, expected)
        if self.route == "vectorised" and fixed_shapes:
            with trying():
                self._adopt("recorded", record(self._vectorised, points, *rows), others, expected)

    @property
    def info(self) -> dict[str, str]:
        """What `Draws.info` says of the route."""
        reason = {"not_compiled": self.not_compiled} if self.not_compiled else {}
        return {"route": "compiled" if self.code else self.route} | reason

    def _is_random(self, inputs: Evaluation, values: Tensor) -> bool:
        """Whether a repeated call draws from any generator, or gives another value."""
        index, state = int(values.isfinite().int().argmax()), HiddenState(self.log_prob)
        before = torch.get_rng_state()  # two calls with a little dropout may well agree
        with entropy_requests() as requests:
            again = self._aside(self.by_loop, *(part[index, None] for part in inputs))[0]
        tolerance = _ROUNDINGS * torch.finfo(values.dtype).eps
        same = torch.allclose(again, values[index], tolerance, tolerance, equal_nan=True)
        drew = state.noise_was_drawn() or not before.equal(torch.get_rng_state())
        return bool(requests) or drew or not same

    def _adopt(
        self,
        route: str,
        evaluate: Callable[..., Evaluation],
        inputs: Evaluation,
        expected: Evaluation,
    ) -> None:
        if _usable(expected).any() and matches(evaluate(*inputs), expected):
            self.route, self._evaluate = route, evaluate

    def _with_gradient(
        self, function: Callable[..., Tensor], points: Tensor, *rows: Tensor
    ) -> Evaluation:
        if not self._gradient:
            with torch.no_grad():
                return (function(points, *rows).to(points.dtype),)
        with torch.enable_grad():
            points = points.detach().requires_grad_()
            values = function(points, *rows)
            if not values.requires_grad:
                return values.to(points.dtype), torch.zeros_like(points)
            return values.detach().to(points.dtype), *torch.autograd.grad(values.sum(), points)

    def _vectorised(self, points: Tensor, *rows: Tensor) -> Evaluation:
        with validation(False):
            return self._with_gradient(torch.vmap(self.log_prob), points, *rows)

    def at_point(self, point: Tensor, *rows: Tensor) -> Evaluation:
        """The results for one point [d], without the chain dimension."""
        if point.isfinite().all():
            with self.failures.counting():
                return self._with_gradient(self.log_prob, point, *rows)
        return (point.new_full((), -math.inf), torch.zeros_like(point))[: 1 + self._gradient]

    def by_loop(self, points: Tensor, *rows: Tensor) -> Evaluation:
        """The slow route, which takes any number of points and runs the distributions' checks."""
        with validation(True):
            results = [self.at_point(*inputs) for inputs in zip(points, *rows, strict=True)]
        return tuple(map(torch.stack, zip(*results, strict=True)))

    def of_one(self, points: Tensor, *rows: Tensor) -> Evaluation:
        """What is traced for compiling: torch's route, for a batch of one point."""
        if self.route != "loop":
            return self._vectorised(points, *rows)
        with validation(True):
            results = self._with_gradient(self.log_prob, points[0], *(part[0] for part in rows))
        return tuple(result[None] for result in results)

    def __call__(self, points: Tensor, *rows: Tensor) -> Evaluation:
        results = self.code and self.code(points, *rows)
        return results or self._sparing(self._evaluate, points, *rows)

    def in_torch(self, points: Tensor, *rows: Tensor) -> Evaluation:
        """What compiled code is checked against. A recording would share a fault of the trace."""
        evaluate = self.by_loop if self.route == "loop" else self._vectorised
        with warnings.catch_warnings(action="ignore"):  # vmap's, of operations that it loops over
            return self._aside(self._sparing, evaluate, points, *rows)

    def _sparing(self, evaluate: Callable[..., Evaluation], *inputs: Tensor) -> Evaluation:
        try:
            return evaluate(*inputs)
        except self.failures.caught:  # one chain's failure must spare the others
            return self.by_loop(*inputs)

    def _aside(self, evaluate: Callable[..., Evaluation], *inputs: object) -> Evaluation:
        """Results whose exceptions stay out of the tally, since the method did not ask for them."""
        failures, self.failures = self.failures, Failures()
        try:
            return evaluate(*inputs)
        finally:
            self.failures = failures

    def values(self, points: Tensor) -> Tensor:
        """For a probe: the log density of all the data, at any number of points."""
        if self.route == "loop" or self._takes_rows:
            return self._aside(self.by_loop, points)[0]
        padded = torch.cat([points, points[:1].expand(-len(points) % self._width, -1)])
        parts = [self._aside(self, part)[0] for part in padded.split(self._width)]
        return torch.cat(parts)[: len(points)]
