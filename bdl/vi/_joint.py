"""A target's log density at many particles, on all the data or on minibatches."""

import torch
from torch import Tensor

from bdl._errors import DivergenceError
from bdl._inference.approximations import find_causes, joined
from bdl._inference.batched import BatchedDensity, Evaluation
from bdl._inference.causes import find_wall, randomness
from bdl.target import FlatTarget

_CHUNK_CELLS = 2**21  # particles times rows evaluated at once
_PRECISE_ROWS = 10_000


class Joint:
    """With minibatches, each estimate is corrected by how far its batch errs at an anchor.

    The correction has mean zero, and removes the value's and the gradient's noise to first order.
    """

    def __init__(
        self, flat: FlatTarget, batch_size: int | None, gradient: bool, discrete: bool = False
    ) -> None:
        self._flat, self._batch_size, self._discrete = flat, batch_size, discrete
        pair = flat.init.expand(2, -1)
        rows = self.draw_rows(2)
        self.batch_rows = min((part.shape[1] for part in rows), default=0)  # 0 for all the data
        self._density = BatchedDensity(
            flat.log_prob, pair, *rows, gradient=gradient, fixed_shapes=False
        )
        self.failures = self._density.failures
        self._exact: Evaluation = ()
        self.move_anchor(flat.init)

    def draw_rows(self, count: int) -> Evaluation:
        return self._flat.draw_rows(count, batch_size=self._batch_size)

    def paired_rows(self, count: int) -> Evaluation:
        """Minibatches for `count` particles, of which the second half mirrors the first."""
        return tuple(part.repeat(2, 1) for part in self.draw_rows(count // 2))

    def move_anchor(self, point: Tensor) -> None:
        self._anchor = point.detach().clone()
        if self.batch_rows:
            self._exact = self._density.at_point(self._anchor)

    def _evaluate(self, z: Tensor, *rows: Tensor) -> Evaluation:
        width = max((part.shape[1] for part in rows), default=self._flat.num_data)
        size = min(256, max(1, _CHUNK_CELLS // width))
        chunks = zip(*(tensor.split(size) for tensor in (z, *rows)), strict=True)
        return tuple(map(torch.cat, zip(*(self._density(*c) for c in chunks), strict=True)))

    def correction(self, *rows: Tensor) -> Evaluation:
        """What to add, for these minibatches, to the value and gradient at the anchor."""
        if not rows:
            return ()
        noisy = self._evaluate(self._anchor.expand(len(rows[0]), -1), *rows)
        return tuple(exact - part for exact, part in zip(self._exact, noisy, strict=True))

    def __call__(
        self, z: Tensor, rows: Evaluation | None = None, correction: Evaluation = ()
    ) -> Evaluation:
        """Values [n] and, if asked for, gradients [n, d]. By default it draws new minibatches."""
        if rows is None:
            correction = self.correction(*(rows := self.draw_rows(len(z))))
        results = self._evaluate(z := z.detach(), *rows)
        if len(correction) < 2:
            return (results[0] + correction[0],) if correction else results
        value = results[0] + correction[0] + ((z - self._anchor) * correction[1]).sum(1)
        return value, results[1] + correction[1]

    def precise(self, z: Tensor) -> Evaluation:
        """Results with so little minibatch noise that they can give importance weights."""
        rows: Evaluation = ()
        if self.batch_rows and self._flat.num_data > _PRECISE_ROWS:
            rows = self._flat.draw_rows(len(z), batch_size=_PRECISE_ROWS)
        return self(z, rows, self.correction(*rows))

    def causes(self, z: Tensor, *, troubled: bool) -> list[str]:
        """Sentences on what is wrong with the density itself, around a fit's draws."""
        if not self._discrete:
            return find_causes(self._flat, self._density, z, troubled=troubled)
        # The other probes would look between the integers.
        random = randomness(self._density, z[0])
        return self.failures.sentences() + ([random] if random else [])

    def check(self, z: Tensor, results: Evaluation, step: int) -> None:
        """Stop if a particle's density is not finite, and name the variable to blame."""
        if (finite := torch.column_stack(results).isfinite().all(1)).all():
            return
        bad, spans = z[~finite][0].detach(), self._flat.slices
        causes = self.failures.sentences()
        if not (causes or self._discrete) and bad.isfinite().all():
            wall = find_wall(self._flat, self._density, self._anchor[None], bad[None])
            causes = [str(wall)] if wall else []
        # To blame is a variable that spoils the starting point when it alone takes its bad value.
        culprits = []
        for name, span in spans.items():
            point = self._flat.init.clone()
            point[span] = bad[span]
            if not all(part.isfinite().all() for part in self._density.at_point(point)):
                culprits.append(name)
        problem = (
            f"the ELBO is not finite at step {step}, because of "
            f"{' and '.join(map(repr, culprits or spans))}: the density or its gradient must be "
            "finite wherever constraints allow a variable to be. Add the missing constraint, or "
            "give the variable a proper prior"
        )
        raise DivergenceError(f"{joined([problem, *causes])}.")
