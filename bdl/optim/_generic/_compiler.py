"""Turns recorded arithmetic into operations that overwrite whatever is no longer needed."""

from collections import Counter
from collections.abc import Iterable
from typing import Any

from bdl.optim._generic._program import Name, Operation
from bdl.optim._generic._terms import Node, Term


def compile_terms(stored: dict[str, Term], measured: list[Term]) -> list[Operation]:
    """A program that takes the norm of each `measured` term and writes the `stored` ones by name.

    Of its inputs, it changes only the noise and those that it stores.
    """
    results = {name: term.as_node() for name, term in stored.items()}
    norms = [term.as_node() for term in measured]
    compiler = _Compiler([*norms, *results.values()], overwritten=results)
    for node in norms:
        compiler.measure(node)
    compiler.store(results)
    return compiler.program


class _Compiler:
    def __init__(self, roots: list[Node], overwritten: Iterable[str]) -> None:
        self.program: list[Operation] = []
        self._places: dict[Node, str] = {}  # the buffer that holds each node computed so far
        self._scratch = {Name.NOISE}
        self._overwritten = set(overwritten)
        self._free: list[str] = []
        self._uses: Counter[Node] = Counter()  # how often each node has yet to be read
        self._count(roots)

    def _count(self, operands: Iterable[Any]) -> None:
        for operand in operands:
            node = operand.node if isinstance(operand, Term) else operand
            if isinstance(node, Node):
                self._uses[node] += 1
                if self._uses[node] == 1:
                    self._count(node.operands)

    def measure(self, node: Node) -> None:
        self.program.append(Operation("norm", self._place(node)))
        self._release(node)

    def store(self, results: dict[str, Node]) -> None:
        places = {name: self._place(node) for name, node in results.items()}
        for name, place in places.items():
            if place != name and place in results:  # another result is about to be written there
                places[name] = self._allocate()
                self.program.append(Operation("copy", places[name], (place,)))
        self.program += [
            Operation("copy", name, (place,)) for name, place in places.items() if place != name
        ]

    def _place(self, node: Node) -> str:
        """The buffer of `node`, which is computed now if it has not been."""
        if node not in self._places:
            if not node.operands:
                self._places[node] = node.name
            elif node.name == "sum":
                self._places[node] = self._add(*node.operands)
            else:
                self._places[node] = self._emit(node.name, *node.operands)
        return self._places[node]

    def _add(self, *terms: Term) -> str:
        # What can be overwritten is known only once all the operands have been computed.
        for node in (term.node for term in terms if term.node):
            for operand in node.operands if self._is_product(node) else (node,):
                self._place(operand)
        base, added = sorted(terms, key=self._cost_as_base)
        first = base.as_node()
        if first is not base.node:
            self._uses[first] = 1
        if added.node is None:
            return self._emit("add", first, added.factor)
        if self._is_product(added.node):
            name = f"addc{added.node.name}"
            return self._emit(name, first, *added.node.operands, value=added.factor)
        return self._emit("add", first, added.node, alpha=added.factor)

    def _is_product(self, node: Node) -> bool:
        """Whether `addcmul` or `addcdiv` can form this node as they add it."""
        return node.name in ("mul", "div") and self._uses[node] == 1 and node not in self._places

    def _cost_as_base(self, term: Term) -> tuple[bool, ...]:
        """Sorts first the term that the other is best added to."""
        if term.node is None:
            return True, True, True, True
        return False, self._is_product(term.node), not self._is_spent(term.node), term.factor != 1

    def _is_spent(self, operand: Any) -> bool:
        """Whether the operation that reads `operand` next may overwrite it."""
        place = self._places.get(operand)
        is_writable = place in self._scratch or place in self._overwritten
        return is_writable and self._uses[operand] == 1

    def _emit(self, name: str, *operands: Any, **options: float) -> str:
        sources = [self._place(each) if isinstance(each, Node) else each for each in operands]
        if name == "mul" and not self._is_spent(operands[0]) and self._is_spent(operands[1]):
            operands, sources = operands[::-1], sources[::-1]
        target = sources[0] if self._is_spent(operands[0]) else self._allocate()
        self.program.append(Operation(name, target, tuple(sources), options))
        for operand, source in zip(operands, sources, strict=True):
            if isinstance(operand, Node) and source != target:
                self._release(operand)
        return target

    def _allocate(self) -> str:
        if self._free:
            return self._free.pop()
        self._scratch.add(name := f"scratch {len(self._scratch)}")
        return name

    def _release(self, node: Node) -> None:
        self._uses[node] -= 1
        if self._uses[node] == 0 and self._places[node] in self._scratch:
            self._free.append(self._places[node])
