"""A graph of operations, and how it is run."""

from collections.abc import Callable
from typing import Any

from torch import Tensor, fx


class Untraceable(Exception):
    """A graph could not stand in for the function. The message says why."""


def guard(condition: Tensor, expected: bool) -> None:
    """Stands in a graph where the function branched on its inputs."""
    if bool(condition) is not expected:
        raise ValueError("the function would take another branch than the one that was traced")


class Trace:
    """A graph of ATen operations, and in `values` what each of its nodes held when it was traced.

    A `get_attr` node stands for a constant.
    """

    def __init__(self) -> None:
        self.graph = fx.Graph()
        self.values: dict[fx.Node, Any] = {}

    def constant(self, value: Tensor) -> fx.Node:
        node = self.graph.create_node("get_attr", f"constant_{len(self.values)}")
        self.values[node] = value
        return node

    @property
    def inputs(self) -> list[Tensor]:
        return [self.values[node] for node in self.graph.find_nodes(op="placeholder")]

    @property
    def outputs(self) -> list[Tensor]:
        """What a function that returns a tuple gave."""
        (output,) = self.graph.find_nodes(op="output")
        return [self.values[node] for node in output.args[0]]

    @property
    def operations(self) -> list[fx.Node]:
        return [node for node in self.graph.nodes if node.op == "call_function"]

    def run(
        self,
        inputs: tuple[Any, ...],
        operation: Callable[[fx.Node, Any, Any], Any],
        constant: Callable[[Tensor], Any],
    ) -> Any:
        """Walk the graph, with `operation(node, args, kwargs)` in place of each call."""
        given, results = iter(inputs), dict[fx.Node, Any]()
        for node in self.graph.nodes:
            args, kwargs = fx.node.map_arg((node.args, node.kwargs), results.__getitem__)
            if node.op == "output":
                return args[0]
            if node.op == "placeholder":
                results[node] = next(given)
            elif node.op == "get_attr":
                results[node] = constant(self.values[node])
            else:
                results[node] = operation(node, args, kwargs)
        raise AssertionError("a traced graph ends in its output")

    def replay(self, *inputs: Tensor) -> Any:
        return self.run(inputs, _called, lambda value: value)


def _called(node: Any, args: Any, kwargs: Any) -> Any:
    return node.target(*args, **kwargs)
