"""One pass over the data, which sums the generalised Gauss-Newton matrix Σ JᵀΛJ."""

from collections.abc import Iterator
from typing import Any

from torch import Tensor, nn

from bdl._progress import progress_bar
from bdl._rows import pieces
from bdl._tensors import without_autocast
from bdl.laplace.weights._blocks import Block
from bdl.laplace.weights._fisher import Probe
from bdl.laplace.weights._layers import Layer
from bdl.laplace.weights._plan import plan
from bdl.laplace.weights._problem import Pass, Problem
from bdl.laplace.weights._sums import ByExample, ByPosition, Diagonal, Full, Kronecker
from bdl.laplace.weights._survey import Survey

_GRADIENT_VALUES = 2**24  # of single examples, held at once


def _factors(layer: Layer, facts: Survey) -> Kronecker:
    if layer in facts.local:
        return ByPosition(layer)
    return ByExample(layer, is_separable=layer in facts.separable)


class Curvature:
    """Linear layers are read at their ends, for a whole batch at once.

    Any other parameter has only autograd's gradient, which is a sum over the batch. For those the
    batches are made small: single examples where that is affordable.
    """

    def __init__(
        self,
        problem: Problem,
        facts: Survey,
        chosen: dict[str, nn.Parameter],
        kind: str,
        exact: bool,
    ) -> None:
        self._problem, self._is_divisible = problem, facts.is_divisible
        size = sum(param.numel() for param in chosen.values())
        self._layers = facts.layers if kind == "kron" else facts.separable
        if kind == "full" and sum(layer.size for layer in self._layers) < size:
            self._layers = []  # the two kinds of gradient cannot be multiplied together
        covered = {name for layer in self._layers for name in layer.parameters}
        self._others = {name: param for name, param in chosen.items() if name not in covered}
        self._factors = {layer: _factors(layer, facts) for layer in self._layers if kind == "kron"}
        mixed = set(self._factors) - {*facts.local, *facts.separable}
        self._squares_sums = bool(self._others or mixed)
        rest = self._others if kind == "kron" else chosen
        self._rest = Full(rest) if kind == "full" else Diagonal(rest)
        self.exact = True  # so far
        self._plan = plan(
            facts,
            problem.rows,
            squares_sums=self._squares_sums,
            full_size=size if kind == "full" else 0,
            exact=exact,
        )

    def passes(self, progress: bool) -> Iterator[Pass]:
        """Add each batch, and yield it for whatever else is wanted from it."""
        for batch in self._batches(progress):
            found = self._problem.run(batch, [layer.module for layer in self._layers])
            with without_autocast(found.targets.device):
                self._add(found)
            yield found

    def _batches(self, progress: bool) -> Iterator[Any]:
        rows, size = self._problem.rows, self._plan.batch_size
        total = rows.num_batches(size)
        for batch in progress_bar(rows.batches(size), "curvature", progress, total=total):
            yield from pieces(batch, size) if self._is_divisible else [batch]

    def _add(self, found: Pass) -> None:
        inputs, examples = found.inputs(self._layers), found.fisher.examples
        for probe in self._probes(found):
            at_outputs, in_others = found.gradients(probe, self._layers, self._others.values())
            if self._others:
                self._rest.add({n: g[None] for n, g in zip(self._others, in_others, strict=True)})
            if self._factors:
                for layer, gradients in at_outputs.items():
                    self._factors[layer].add(inputs[layer], gradients)
            elif at_outputs:
                self._add_examples(inputs, at_outputs, examples)
        for layer in inputs if self._factors else ():
            self._factors[layer].end_batch(inputs[layer], examples)

    def _probes(self, found: Pass) -> Iterator[Probe]:
        examples, size = found.fisher.examples, self._plan.group_size
        is_grouped = self._squares_sums and min(examples, size) > 1
        self.exact = self.exact and found.fisher.rank <= self._plan.probes and not is_grouped
        for probe in found.fisher.probes(self._plan.probes):
            if self._squares_sums and examples > size:  # as in a graph, which cannot be cut
                yield from (probe.of_examples(i, i + size) for i in range(0, examples, size))
            else:
                yield probe

    def _add_examples(
        self, inputs: dict[Layer, Tensor], gradients: dict[Layer, Tensor], examples: int
    ) -> None:
        if any(g.shape[1] != examples for g in gradients.values()):
            raise ValueError(
                "a layer has the examples along its first dimension in some batches only: use "
                'curvature="kron", which does not need to tell them apart'
            )
        if isinstance(self._rest, Diagonal):
            # At a single position the squares factorise, and no example's gradient is formed.
            for layer in [layer for layer, g in gradients.items() if g.shape[2] == 1]:
                a, g = inputs[layer].square(), gradients.pop(layer).square()
                self._rest.add_squares(layer.as_parameters((g[:, :, 0].mT @ a[:, :, 0])[:, None]))
        step = max(_GRADIENT_VALUES // sum((layer.size for layer in gradients), 1), 1)
        for start in range(0, examples if gradients else 0, step):
            rows, found = slice(start, start + step), dict[str, Tensor]()
            for layer, g in gradients.items():
                found |= layer.as_parameters(g[:, rows].mT @ inputs[layer][:, rows])
            self._rest.add(found)

    def blocks(self) -> list[Block]:
        return [block for sums in (*self._factors.values(), self._rest) for block in sums.blocks()]
