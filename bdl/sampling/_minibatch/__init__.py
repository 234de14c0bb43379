"""Sampling with minibatches, for data that full batches cannot afford."""

from bdl.sampling._minibatch import _linear
from bdl.sampling._minibatch._network import NetworkRoute
from bdl.sampling._problem import Problem
from bdl.sampling._route import Request, Route
from bdl.sampling._survey import Survey, survey

__all__ = ["MinibatchRoute", "minibatch_route"]


def minibatch_route(problem: Problem, facts: Survey, request: Request) -> Route:
    if facts.is_linear and _linear.suits(problem, request):
        return _linear.LinearRoute(problem, request)
    return NetworkRoute(problem, request)


def MinibatchRoute(problem: Problem, request: Request) -> Route:
    """`minibatch_route`, for a caller that has no survey at hand."""
    return minibatch_route(problem, survey(problem, keeps_start=True), request)
