"""Counts the simulations that fail, and keeps the first to quote."""

from torch import Tensor

from bdl.abc._calls import Outcomes, described

_NOT_FINITE, _RAISED = "gave NaN or infinity", "raised an error"
_MOST_QUOTED = 8  # of the numbers in θ


class FailedSimulations:
    def __init__(self) -> None:
        self.count = 0
        self._firsts: dict[str, str] = {}  # of each kind
        self._cause: Exception | None = None

    def note_not_finite(self, name: str, theta: Tensor) -> None:
        self.count += len(theta)
        if len(theta) and _NOT_FINITE not in self._firsts:
            self._firsts[_NOT_FINITE] = f"NaN or infinity came from {name} {_at(theta[0])}"

    def note_errors(self, name: str, results: Outcomes, theta: Tensor, rows: Tensor) -> None:
        """`results` are those of `theta[rows]`."""
        if results.errors:
            index, error = next(iter(results.errors.items()))
            where = _at(theta[rows[index]])
        elif results.unrepeated is not None:
            error, where = results.unrepeated, "for a batch, whose rows then worked one by one"
        else:
            return
        self.count += max(1, len(results.errors))
        self._firsts.setdefault(_RAISED, f"error came from {name} {where}, when {described(error)}")
        self._cause = self._cause or error

    def _text(self) -> str:
        kinds = " or ".join(kind for kind in (_NOT_FINITE, _RAISED) if kind in self._firsts)
        return f"{kinds}. {' '.join(f'The first {first}.' for first in self._firsts.values())}"

    def told(self, simulations: int) -> str:
        return f"{self.count:,} of {simulations:,} simulations {self._text()}"

    def refuse_if_all(self, simulations: int) -> None:
        if self.count == simulations:
            raise ValueError(
                f"all {simulations:,} simulations {self._text()} Check simulate and summary on a "
                "draw of the prior."
            ) from self._cause


def _at(theta: Tensor) -> str:
    numbers = [f"{number:.6g}" for number in theta.flatten()[:_MOST_QUOTED].tolist()]
    text = ", ".join(numbers + ["..."] * (theta.numel() > _MOST_QUOTED))
    return f"at theta = {f'[{text}]' if theta.ndim else text}"
