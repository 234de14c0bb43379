"""The `Predictive` class."""

import copy
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self

import torch
from torch import Tensor

from bdl import _checks, _outputs
from bdl._devices import moved
from bdl._reading import in_order
from bdl._seeds import seeded
from bdl._tables import Layout
from bdl.ensemble._class_mixture import ClassMixture
from bdl.ensemble._value_mixture import ValueMixture

Mixture = ClassMixture | ValueMixture


def joined(values: Sequence[Tensor], shapes: Sequence[torch.Size]) -> Tensor:
    """The batches' values, which begin with `shapes`, as one tensor.

    Where the examples differ in length or size, each token or pixel becomes a row of its own.
    """
    if len({shape[1:] for shape in shapes}) > 1:
        values = [v.flatten(0, len(shape) - 1) for v, shape in zip(values, shapes, strict=True)]
    return values[0] if len(values) == 1 else torch.cat(list(values))


class Predictive:
    """The distribution of new targets, as a posterior's `predictive` method returns it.

    Each sample of the weights gives a distribution, and this is their equal mixture. Every result
    has the shape of the targets, with one value for each example, token, pixel or output. Class
    probabilities add a last dimension for the classes. Where batches differ in length or image
    size, each token or pixel becomes a row of its own.

    Example:
        ```python
        import torch
        import bdl

        x = torch.randn(100, 3)
        y = x.sum(1) + 0.5 * torch.randn(100)
        model = torch.nn.Linear(3, 1)
        ensemble = bdl.Ensemble(model, likelihood=bdl.likelihoods.Gaussian(std=0.5))
        for slope in (0.9, 1.0, 1.1):  # in place of a sampler
            model.load_state_dict({"weight": torch.full((1, 3), slope), "bias": torch.zeros(1)})
            ensemble.add()

        result = ensemble.predictive((x, y))
        lower, upper = result.interval(0.9)
        assert result.mean.shape == lower.shape == (100,)
        assert (result.std >= 0.5).all()  # the noise, and the samples' disagreement
        print(result.log_prob(result.targets).mean())
        ```
    """

    _layout, _rows = Layout(), None

    def __init__(
        self, parts: Sequence[Mixture], targets: Sequence[Tensor | None], samples: int
    ) -> None:
        self._parts, self._targets, self._samples = list(parts), list(targets), samples

    @classmethod
    def _of_batches(cls, batches: Sequence["Predictive"]) -> "Predictive":
        parts = [part for batch in batches for part in batch._parts]
        return cls(parts, [t for batch in batches for t in batch._targets], batches[0]._samples)

    def _labelled(self, layout: Layout | None, rows: Any) -> Self:
        labelled = copy.copy(self)
        labelled._layout, labelled._rows = layout or Layout(), rows
        return labelled

    def __repr__(self) -> str:
        rows = sum(part.shape[:1].numel() for part in self._parts)
        return f"Predictive({self.kind}, {rows} rows, {self._samples} samples)"

    def _joined(self, values: Sequence[Tensor]) -> Tensor:
        return joined(values, [part.batch_shape for part in self._parts])

    @torch.enable_grad()  # a value that is cached under no_grad must still have its gradient
    def _each(self, compute: Callable[[Any], Tensor]) -> Tensor:
        return self._joined([compute(part) for part in self._parts])

    def _at(self, name: str, values: Any) -> Tensor:
        """A method of the parts, at values that have the shape of the targets."""
        return self._joined([getattr(part, name)(piece) for part, piece in self._split(values)])

    def _split(self, values: Any) -> Iterator[tuple[Mixture, Tensor]]:
        if values is None:
            raise ValueError("the data had no targets: give some, or predict at (inputs, targets)")
        if not isinstance(values, Tensor):
            values = in_order("targets", values, "the data", self._rows)
            values = self._layout.read_targets("targets", values)
        whole = self._each(lambda part: torch.empty(part.shape, device="meta")).shape
        values = moved(values, self._device)
        flat = _outputs.fitted(values if values.ndim else values.expand(whole), whole).reshape(-1)
        pieces = flat.split([part.shape.numel() for part in self._parts])
        for part, piece in zip(self._parts, pieces, strict=True):
            yield part, piece.view(part.shape)

    @property
    def _device(self) -> torch.device:
        return self._parts[0].device

    @property
    def _has_classes(self) -> bool:
        return isinstance(self._parts[0], ClassMixture)

    def _need(self, kind: type, name: str, error: type[Exception]) -> None:
        if self._has_classes != (kind is ClassMixture):
            others = "probs and entropy" if self._has_classes else "mean, std and interval"
            raise error(f"a prediction of {self.kind} has no {name}: it has {others}")

    @property
    def kind(self) -> str:
        """What the targets are.

        It is `"classes"`, `"tokens"`, `"pixels"`, `"labels"` (which are yes or no), `"values"` or
        `"counts"`.
        """
        first = self._parts[0]
        if not isinstance(first, ClassMixture):
            return "counts" if first.is_discrete else "values"
        if first.binary:
            return "labels"
        return {0: "classes", 1: "classes", 2: "tokens"}.get(len(first.shape), "pixels")

    @property
    def classes(self) -> tuple[Any, ...] | None:
        """The label of each class in `probs`, if the targets of the fit were text or categories."""
        return None if self._layout.classes is None else self._layout.classes.labels

    @property
    def rows(self) -> Any:
        """The pandas index of the data, if they had one."""
        return self._rows

    def batches(self) -> list["Predictive"]:
        """The prediction for each batch of the data, in that batch's own shape."""
        pairs = zip(self._parts, self._targets, strict=True)
        batches = (Predictive([part], [targets], self._samples) for part, targets in pairs)
        return [batch._labelled(self._layout, None) for batch in batches]

    @property
    def uncalibrated(self) -> "Predictive":
        """The prediction as it was before `bdl.calibrate`, or this one if it is not calibrated."""
        return self

    @functools.cached_property
    def targets(self) -> Tensor | None:
        """The data's targets, in the order that they came, or `None` if they had none."""
        found = [targets for targets in self._targets if targets is not None]
        return self._joined(found) if len(found) == len(self._parts) else None

    @property
    def ignore_index(self) -> int | None:
        """Targets with this value do not count."""
        return getattr(self._parts[0], "ignore_index", None)

    @functools.cached_property
    def mean(self) -> Tensor:
        """The expected target. For classes it is `probs`."""
        return self._each(lambda part: part.mean())

    @functools.cached_property
    def std(self) -> Tensor:
        """A new target's standard deviation: the noise and the samples' disagreement together."""
        return self._each(lambda part: part.std())

    @property
    def probs(self) -> Tensor:
        """The probability of each class, or that each label is 1, averaged over the samples."""
        self._need(ClassMixture, "probs", AttributeError)
        return self.mean

    @functools.cached_property
    def entropy(self) -> Tensor:
        """All the uncertainty about a class or a label, in nats."""
        self._need(ClassMixture, "entropy", AttributeError)
        return self._each(lambda part: part.entropy())

    @functools.cached_property
    def mutual_information(self) -> Tensor:
        """The part of the entropy that comes from the samples' disagreement."""
        self._need(ClassMixture, "mutual_information", AttributeError)
        return self._each(lambda part: part.mutual_information())

    def interval(self, level: float = 0.9) -> tuple[Tensor, Tensor]:
        """The lower and upper ends of a central interval, for values and counts.

        Args:
            level: The predicted probability that the interval holds. After `bdl.calibrate` the
                interval is conformal, and holds at least this share of new targets on average.
        """
        self._need(ValueMixture, "interval", ValueError)
        lower, upper = zip(*self._intervals(_checks.proportion("level", level)), strict=True)
        return self._joined(lower), self._joined(upper)

    def _intervals(self, level: float) -> Sequence[Sequence[Tensor]]:
        tail = (1 - level) / 2
        return [p.quantiles([tail, 1 - tail]) for p in self._parts if isinstance(p, ValueMixture)]

    @torch.no_grad()
    def sets(self, level: float = 0.9) -> Tensor:
        """The smallest set of classes that has a given probability, as a mask `[..., classes]`.

        A yes-or-no label has the classes 0 and 1. These sets are only as right as the model. After
        `bdl.calibrate` they are conformal: on average they hold at least the share `level` of new
        targets, and a set may be empty.

        Args:
            level: The least probability that a set holds.
        """
        self._need(ClassMixture, "sets", ValueError)
        return self._joined(self._sets(_checks.proportion("level", level)))

    def _sets(self, level: float) -> list[Tensor]:
        return [p.smallest_set(level) for p in self._parts if isinstance(p, ClassMixture)]

    def log_prob(self, targets: Any) -> Tensor:
        """The log probability or log density of each target. An ignored target gets 0.

        Args:
            targets: Values in the shape of the data's targets, such as `result.targets`.
        """
        return self._at("log_prob", targets)

    def cdf(self, values: Any) -> Tensor:
        """The probability that a new target is at most a given value, for values and counts.

        Args:
            values: One value for each target, or one number for all.
        """
        self._need(ValueMixture, "cdf", ValueError)
        return self._at("cdf", values)

    def crps(self, targets: Any) -> Tensor:
        """The continuous ranked probability score of each target, for values and counts.

        It extends the absolute error to a whole distribution. It has the targets' units, and lower
        is better.

        Args:
            targets: Values in the shape of the data's targets, such as `result.targets`.
        """
        self._need(ValueMixture, "crps", ValueError)
        return self._at("crps", targets)

    def sample(self, n: int, *, seed: int | None = None) -> Tensor:
        """Draw new targets, with the shape `[n, ...]`.

        Each draw of values or counts uses one sample of the weights for all rows. Classes and
        labels are drawn from `probs`, each on its own.

        Args:
            n: The number of draws.
            seed: Fixes the draws, and leaves the global generator untouched.
        """
        n = _checks.integer("n", n, 1)
        with seeded(seed, self._device):
            picks = torch.randint(self._samples, (n,), device="cpu")
            return self._each(lambda part: part.sample(picks).movedim(0, -1)).movedim(-1, 0)
