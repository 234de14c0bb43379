"""Watches the samplers that call a density on named values, one chain at a time."""

from collections.abc import Callable, Mapping

from torch import Tensor

from bdl._densities import as_scalar
from bdl._inference import causes
from bdl._inference.batched import BatchedDensity
from bdl._inference.failures import Failures, kind_of
from bdl._tensors import Tensors
from bdl.draws import Draws

LogProb = Callable[[Tensors], Tensor | float]


class Refusals:
    """The proposals that had no density, through an exception or NaN.

    Warm-up strays to absurd points, so only bugs count there.
    """

    def __init__(self) -> None:
        self._failures = Failures()
        self._nans: Tensor | int = 0

    def note_error(self, error: BaseException, warming_up: bool) -> None:
        # A distribution that refuses a value says that its density is zero, which is no failure.
        is_zero = str(error).startswith("Expected value argument")
        if kind_of(error) == "bug" or not (warming_up or is_zero):
            self._failures.add(error)

    def note_value(self, log_prob: Tensor, warming_up: bool) -> None:
        if not warming_up:
            self._nans = self._nans + log_prob.isnan()

    def causes(
        self, log_probs: Mapping[str, LogProb], draws: Draws, troubled: bool, *, noise_biases: bool
    ) -> list[str]:
        """The closing warning's sentences. `log_probs` has each continuous variable's density.

        Unless `noise_biases` the method, a random density is named only if the run was `troubled`.
        """
        sentences = self._failures.sentences()
        if count := int(self._nans):
            sentences.append(
                f"log_prob was NaN at {count} of the proposals, which were rejected. If the "
                "density is meant to be zero there, return -inf or give the variable a constraint"
            )
        for name, log_prob in log_probs.items():
            density, point = _around_last_draw(log_prob, draws, name)
            spread = point - draws[name][0, 0].flatten()
            is_biased = noise_biases and density.random
            if found := causes.any_noise(density, point, spread, troubled=troubled or is_biased):
                return [*sentences, found]
        return sentences


def _around_last_draw(log_prob: LogProb, draws: Draws, name: str) -> tuple[BatchedDensity, Tensor]:
    """The density of one variable, flattened, with the others held, and that variable's value."""
    state = {variable: values[-1, -1] for variable, values in draws.items()}
    last = state[name].flatten()

    def along(point: Tensor) -> Tensor:
        return as_scalar(log_prob(state | {name: point.view_as(state[name])}), point)

    density = BatchedDensity(along, last[None], gradient=False, fixed_shapes=False, vectorise=False)
    return density, last
