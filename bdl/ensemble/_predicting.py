"""The methods by which an `Ensemble` predicts."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import torch
from torch import Tensor

from bdl import _outputs, likelihoods
from bdl._batches import Forward, Reader
from bdl._loaders import batches_in
from bdl._nested import holds_data
from bdl._outputs import LikelihoodLike
from bdl._tables import Layout, TableReader, rows_of
from bdl.ensemble import _predictions
from bdl.ensemble._network import Network
from bdl.ensemble._predictions import ClassPrediction, RegressionPrediction
from bdl.ensemble._predictive import Predictive
from bdl.ensemble._predictor import Mixing, Outputs, Predictor, Summary
from bdl.ensemble._recorder import Recorder
from bdl.ensemble._runner import Job, Runner
from bdl.ensemble._store import Store
from bdl.likelihoods import Likelihood


class Predicting:
    """The part of `Ensemble` that only reads its samples."""

    _network: Network
    _store: Store
    _recorder: Recorder
    _runner: Runner
    # Defaults, also for ensembles that were pickled before these existed.
    _likelihood: Likelihood | None = None
    _forward: Forward | None = None
    layout: Layout | None = None

    def _check_ready(self) -> None:
        self._recorder.audit()
        self._runner.check_ready()

    def _predictor(self, reader: Reader) -> Predictor:
        self._check_ready()
        return Predictor(reader, self._runner, self._store.samples, self._network.device)

    def _summaries(self, data: Any, new: Callable[[], Summary], progress: bool) -> Iterator[Any]:
        """For the methods that need no likelihood."""
        reader = Reader(
            self._network.module, self._forward, getattr(self._likelihood, "ignore_index", None)
        )
        predictor = self._predictor(reader)
        loader = batches_in(data, reader, any_iterable=self._likelihood is None, layout=self.layout)
        return predictor.summaries(loader, new, progress)

    def predictive(
        self,
        data: Any,
        *,
        likelihood: LikelihoodLike | None = None,
        forward: Forward | None = None,
        progress: bool = True,
        cache: dict[Any, Any] | None = None,
    ) -> Predictive:
        """The distribution of the targets at `data`, averaged over the samples.

        A batch is a tensor, `(inputs, targets)`, or a dict of keyword arguments whose `"labels"`
        are the targets. Arrays and data frames may take the place of its tensors. Gradients reach
        any inputs that require them.

        Args:
            data: One batch, a data set, or a loader, which is read once.
            likelihood: A likelihood that replaces the ensemble's own for this call.
            forward: A function that replaces the ensemble's `forward` for this call.
            progress: Whether to show a progress bar on a terminal.
            cache: A dict, empty at first, for scoring a growing ensemble again and again. Pass the
                same dict with the same data and options, and only the new samples are run.
        """
        batches = list(self._mix(data, likelihood, forward, progress, cache))
        return Predictive._of_batches(batches)._labelled(self.layout, rows_of(data))

    def predictive_batches(
        self,
        data: Any,
        *,
        likelihood: LikelihoodLike | None = None,
        forward: Forward | None = None,
        progress: bool = True,
    ) -> Iterator[Predictive]:
        """As `predictive`, one batch at a time, for outputs that are too large to hold together.

        Args:
            data: One batch, a data set, or a loader, which is read once.
            likelihood: A likelihood that replaces the ensemble's own for this call.
            forward: A function that replaces the ensemble's `forward` for this call.
            progress: Whether to show a progress bar on a terminal.
        """
        batches = self._mix(data, likelihood, forward, progress, None)
        return (batch._labelled(self.layout, None) for batch in batches)

    def _mix(
        self,
        data: Any,
        likelihood: LikelihoodLike | None,
        forward: Forward | None,
        progress: bool,
        cache: dict[Any, Any] | None,
    ) -> Iterator[Predictive]:
        stated = likelihoods.resolve(likelihood or self._likelihood or "categorical")
        reader = Reader(self._network.module, forward or self._forward, stated.ignore_index)
        predictor = self._predictor(reader)
        self._runner.warn_if_not_sampled(stated)
        return predictor.summaries(
            batches_in(data, reader, layout=self.layout),
            lambda: Mixing(stated),
            progress,
            gradients=torch.is_grad_enabled(),
            cache=cache,
        )

    def predict(self, *inputs: Any, **keyword_inputs: Any) -> Any:
        """Every sample's output, with the shape `[sample, batch, ...]` and no gradient.

        An output with `.logits` gives its logits, and a tuple or a dict keeps its form.

        Args:
            *inputs: The model's positional arguments.
            **keyword_inputs: The model's keyword arguments.
        """
        self._check_ready()
        if self.layout is not None:
            tables = TableReader(Reader(self._network.module), self.layout)
            inputs, keyword_inputs = map(tables.arguments, (inputs, keyword_inputs))
        given, outputs = dict[Any, Any](enumerate(inputs)) | keyword_inputs, Outputs()

        def call(copies: dict[Any, Any]) -> Any:
            named = given | copies
            args = [named.pop(index) for index in range(len(inputs))]
            return _outputs.without_wrapping(self._network.module(*args, **named))

        # An argument with no tensor, such as a list for the model to fill, is passed as it is.
        data = {key: value for key, value in given.items() if holds_data(value)}
        self._runner.run([Job(data, call, outputs.add)], progress=False)
        return outputs.result(None)[0]

    def predict_batches(
        self,
        loader: Iterable[Any],
        *,
        progress: bool = True,
        transform: Callable[[Any], Any] | None = None,
    ) -> Iterator[tuple[Any, Tensor | None]]:
        """For each batch in turn, every sample's output and the batch's targets, if it has any.

        Args:
            loader: The data, in any form that `predictive` reads.
            progress: Whether to show a progress bar on a terminal.
            transform: A function that is applied to each sample's output before they are stacked.
                One that makes the output smaller saves memory.
        """
        yield from self._summaries(loader, lambda: Outputs(transform), progress)

    def classify(self, data: Tensor | Iterable[Any], *, progress: bool = True) -> ClassPrediction:
        """Class probabilities and their uncertainty, from logits that have the classes last.

        A single logit is read as a binary classifier. It warns if the outputs or the targets look
        like something else. `predictive` gives the same for any likelihood.

        Args:
            data: The data, in any form that `predictive` reads.
            progress: Whether to show a progress bar on a terminal.
        """
        doubts = _predictions.Doubts()
        doubts.warn(_predictions.doubt_about(self._likelihood, "classify"))
        dim = (
            self._likelihood.dim if isinstance(self._likelihood, likelihoods.Categorical) else None
        )
        parts = self._summaries(data, lambda: _predictions.Classes(doubts, dim), progress)
        return _predictions.concatenate(list(parts))

    def regress(
        self,
        data: Tensor | Iterable[Any],
        *,
        level: float = 0.9,
        noise_std: float | Tensor = 0.0,
        progress: bool = True,
    ) -> RegressionPrediction:
        """The mean, standard deviation and central interval of the model's outputs.

        By default they describe the regression function. With `noise_std` they describe a new
        observation. `predictive` takes the noise from the likelihood instead.

        Args:
            data: The data, in any form that `predictive` reads.
            level: The probability that the interval holds.
            noise_std: The standard deviation of Gaussian noise around the outputs. It is a number,
                or a tensor that broadcasts against the outputs `[sample, row, ...]`.
            progress: Whether to show a progress bar on a terminal.
        """
        regression = _predictions.Regression(level, noise_std)
        regression.doubts.warn(_predictions.doubt_about(self._likelihood, "regress"))
        batches = self.predict_batches(data, progress=progress, transform=_outputs.main_tensor)
        parts = [regression.summarise(outputs, targets) for outputs, targets in batches]
        regression.check_all_rows_came()
        return _predictions.concatenate(parts)
