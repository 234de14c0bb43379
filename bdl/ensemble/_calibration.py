"""The `Calibration` class, and the predictions that it gives."""

from collections.abc import Iterable, Mapping
from typing import Any, Self

import torch
from torch import Tensor

from bdl import _checks
from bdl._devices import moved
from bdl._nested import map_tensors
from bdl._seeds import make_generator, resolve_seed
from bdl.ensemble._class_calibration import ClassRule, ClassTally
from bdl.ensemble._conformal import Scores, examples_needed
from bdl.ensemble._predictive import Predictive
from bdl.ensemble._value_calibration import ValueRule, ValueTally

_VERSION = 1


def _uncalibrated(result: object) -> Predictive:
    if not isinstance(result, Predictive):
        raise TypeError(f"expected a bdl.Predictive, got {type(result).__name__}")
    return result.uncalibrated


def _family(result: Predictive) -> str:
    # Targets [n, 1] look like tokens, and the same prediction without them may not.
    return "classes" if result.kind in ("tokens", "pixels") else result.kind


class Calibration:
    """What `bdl.calibrate` learns from held-out predictions, without the posterior behind them.

    Call it on a new `Predictive` from the same posterior to get the calibrated one. You need it
    only to store the calibration of a posterior that bdl cannot save.

    Args:
        results: A `Predictive` with targets, or several, such as `predictive_batches` gives.
        seed: Fixes which examples are scored, and which targets of an example that has many.
    """

    def __init__(
        self, results: Predictive | Iterable[Predictive], *, seed: int | None = None
    ) -> None:
        generator = make_generator(resolve_seed(seed), "calibration")
        tally: Any = None
        with torch.no_grad():
            for given in [results] if isinstance(results, Predictive) else results:
                result = _uncalibrated(given)
                if tally is None:
                    self._family = _family(result)
                    tally = (ClassTally if result._has_classes else ValueTally)(generator)
                self._check_family(result)
                for part, targets in zip(result._parts, result._targets, strict=True):
                    if targets is None:
                        raise ValueError(
                            "the held-out data have no targets: give (inputs, targets), or a "
                            "loader of such batches"
                        )
                    if part.shape.numel():
                        tally.add(part, moved(targets, part.device))
        if tally is None or tally.is_empty:
            raise ValueError("the held-out data have no targets, or only ones that are ignored")
        self._rule: ClassRule | ValueRule = tally.rule()

    def _check_family(self, result: Predictive) -> None:
        if _family(result) != self._family:
            raise ValueError(f"a calibration of {self._family} cannot take {result.kind}")

    def __call__(self, result: Predictive) -> Predictive:
        self._check_family(plain := _uncalibrated(result))
        return CalibratedPredictive(plain, self._rule)

    def __repr__(self) -> str:
        return f"Calibration({self._family}, {self.examples} examples)"

    @property
    def factor(self) -> float | Tensor:
        """The power of the class probabilities, or the multiple of the standard deviation.

        Outputs that are calibrated apart have one each, in a tensor.
        """
        return self._rule.factor

    @property
    def examples(self) -> int:
        """The number of held-out examples that had a target."""
        return self._rule.examples

    def state_dict(self) -> dict[str, Any]:
        """Tensors and plain values, for `from_state_dict`."""
        fields = {name: value for name, value in vars(self._rule).items() if name != "scores"}
        return {"version": _VERSION, "family": self._family} | fields | vars(self._rule.scores)

    @classmethod
    def from_state_dict(cls, state: Mapping[str, Any]) -> Self:
        """Rebuild a calibration.

        Args:
            state: What `state_dict` returned.
        """
        _checks.version("this calibration", state.get("version"), _VERSION)
        fields = map_tensors(lambda tensor: tensor.to("cpu", copy=True), dict(state))
        del fields["version"]
        calibration = object.__new__(cls)
        try:
            calibration._family = fields.pop("family")
            scores = Scores(fields.pop("ascending"), fields.pop("ranks"))
            rule = ValueRule if calibration._family in ("values", "counts") else ClassRule
            calibration._rule = rule(scores=scores, **fields)
        except (KeyError, TypeError) as error:
            raise ValueError(f"this calibration is damaged ({error})") from None
        return calibration


class CalibratedPredictive(Predictive):
    """The rescaled prediction. Its sets and intervals come from the plain one and the scores."""

    def __init__(self, plain: Predictive, rule: Any, parts: list[Any] | None = None) -> None:
        parts = parts or [rule.rescaled(part) for part in plain._parts]
        super().__init__(parts, plain._targets, plain._samples)
        self._plain, self._rule = plain, rule
        self._layout, self._rows = plain._layout, plain._rows

    @property
    def uncalibrated(self) -> Predictive:
        return self._plain

    def batches(self) -> list[Predictive]:
        pairs = zip(self._plain.batches(), self._parts, strict=True)
        return [CalibratedPredictive(plain, self._rule, [part]) for plain, part in pairs]

    def _check_supported(self, level: float) -> None:
        if (needed := examples_needed(level)) > self._rule.scores.examples:
            raise ValueError(
                f"a level of {level} needs at least {self._rule.examples_for(needed)} held-out "
                f"examples, and the calibration had {self._rule.examples}: calibrate on more, or "
                "ask for a lower level"
            )

    def _sets(self, level: float) -> list[Tensor]:
        self._check_supported(level)
        return [self._rule.sets(part, level) for part in self._plain._parts]

    def _intervals(self, level: float) -> list[tuple[Tensor, Tensor]]:
        self._check_supported(level)
        return [self._rule.interval(part, level) for part in self._plain._parts]
