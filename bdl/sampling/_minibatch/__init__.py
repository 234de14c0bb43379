"""Sampling with minibatches, for data that full batches cannot afford."""

from bdl.sampling._minibatch import _linear
from bdl.sampling._minibatch._network import NetworkRoute
from bdl.sampling._problem import Problem
from bdl.sampling._route import Request, Route
from bdl.sampling._survey import Survey

__all__ = ["minibatch_route"]


def minibatch_route(problem: Problem, facts: Survey, request: Request) -> Route:
    if facts.is_linear and _linear.suits(problem, request):
        return _linear.LinearRoute(problem, request)
    return NetworkRoute(problem, request)
