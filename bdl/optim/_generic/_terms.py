"""Symbols on which a rule can be evaluated, so that it leaves a record of its arithmetic."""

import math
from collections import defaultdict
from dataclasses import dataclass
from typing import Any


@dataclass(slots=True, eq=False)
class Node:
    """An array: the input `name`, or the result of the operation `name` on its operands.

    A "sum" has two terms. Any other operation is torch's, and has nodes and numbers.
    """

    name: str
    operands: tuple[Any, ...] = ()


@dataclass(slots=True, eq=False)
class Term:
    """A number times an array, or with no `node` the number alone.

    The number is carried along until a sum takes it up, which costs no pass over the array.
    """

    node: Node | None
    factor: float = 1.0

    def __add__(self, other: "Term | float") -> "Term":
        other = as_term(other)
        if self.node is None and other.node is None:
            return Term(None, self.factor + other.factor)
        if self.factor == 0 or other.factor == 0:
            return self if other.factor == 0 else other
        return Term(Node("sum", (self, other)))

    def __mul__(self, other: "Term | float") -> "Term":
        other = as_term(other)
        if (factor := self.factor * other.factor) == 0:
            return Term(None, 0.0)
        if self.node is None or other.node is None:
            return Term(self.node or other.node, factor)
        return Term(Node("mul", (self.node, other.node)), factor)

    def __truediv__(self, other: "Term | float") -> "Term":
        other = as_term(other)
        node = self.node
        if other.node is not None:
            node = Node("div", (node, other.node)) if node else Node("reciprocal", (other.node,))
        return Term(node) * (self.factor / other.factor if other.factor else self.factor * math.inf)

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> "Term":
        return self * -1.0

    def __sub__(self, other: "Term | float") -> "Term":
        return self + -other

    def __rsub__(self, other: float) -> "Term":
        return -self + other

    def __rtruediv__(self, other: float) -> "Term":
        return as_term(other) / self

    def sqrt(self) -> "Term":
        if self.factor >= 0:
            return Term(self.node and Node("sqrt", (self.node,)), math.sqrt(self.factor))
        return Term(Node("sqrt", (self.as_node(),)))

    def as_node(self) -> Node:
        if self.node is None:
            return Node("fill", (self.factor,))
        return self.node if self.factor == 1 else Node("mul", (self.node, self.factor))


def as_term(value: Term | float) -> Term:
    return value if isinstance(value, Term) else Term(None, float(value))


def symbol(name: str, is_present: bool = True) -> Term:
    """The input `name`. One that is absent is zero."""
    return Term(Node(name)) if is_present else Term(None, 0.0)


def linear_form(term: Term) -> defaultdict[str, float] | None:
    """The factor of each input in `term`, or None if it is not linear in them."""
    form: defaultdict[str, float] = defaultdict(float)
    pending = [(term.node, term.factor)] if term.factor else []
    while pending:
        node, factor = pending.pop()
        if node is None or (node.operands and node.name != "sum"):
            return None
        if not node.operands:
            form[node.name] += factor
        pending += [(part.node, part.factor * factor) for part in node.operands]
    return form
