"""The callback that scores a classifier's ensemble."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor

from bdl import _checks
from bdl.diagnostics import classification_metrics
from bdl.ensemble import Ensemble
from bdl.ensemble._predictions import ClassAverage, split_batch
from bdl.lightning._trainer import current_step, find_callback, from_all_ranks
from bdl.lightning.collect import CollectSamples
from bdl.lightning.variational import VariationalClassifier

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_IMAGES_SHOWN = 16


def ensemble_of(trainer: Trainer, pl_module: LightningModule) -> Ensemble | None:
    """The run's posterior samples, if it has any."""
    if isinstance(pl_module, VariationalClassifier):
        return pl_module.ensemble()
    collect = find_callback(trainer, CollectSamples)
    return collect.ensemble if collect is not None and len(collect.ensemble) else None


@dataclass
class _Running:
    """One batch's average, kept so that a sample is run on the validation set only once."""

    fingerprint: Tensor
    samples: set[Any] = field(default_factory=set)
    average: ClassAverage = field(default_factory=ClassAverage)


class EvaluateClassifier(Callback):
    """Scores the ensemble of `CollectSamples` or `VariationalClassifier` in validation and tests.

    The module's `forward` must return logits, and batches must be (inputs, labels). It logs
    `ensemble/{val,test}_{accuracy,nll,ece,brier}`, a reliability diagram and the most uncertain
    images. A test with no samples scores the current weights.

    Args:
        figure_interval: Draw the validation figures the first time and then once in this many.
    """

    def __init__(self, *, figure_interval: int = 10) -> None:
        self.figure_interval = _checks.integer("figure_interval", figure_interval, 1)
        self.metrics: dict[str, float] = {}  # of the latest validation or test
        self.figures: dict[str, Figure] = {}
        self._ensemble: Ensemble | None = None
        self._running: dict[int, _Running] = {}
        self._validations = 0
        self._predictions: list[tuple[Tensor, Tensor]] = []
        self._uncertain: list[tuple[Tensor, Tensor, Tensor]] = []

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        # Otherwise this would come to light only after the burn-in.
        if getattr(pl_module.forward, "__func__", None) is LightningModule.forward:
            raise ValueError(
                "EvaluateClassifier predicts with forward, which "
                f"{type(pl_module).__name__} lacks: define forward(inputs) to return the logits"
            )

    def _begin(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._ensemble = None if trainer.sanity_checking else ensemble_of(trainer, pl_module)
        self._predictions, self._uncertain = [], []

    def on_validation_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._begin(trainer, pl_module)

    def on_test_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._begin(trainer, pl_module)
        if self._ensemble is None:
            self._ensemble = Ensemble(pl_module)
            self._ensemble.add()

    def on_validation_batch_end(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        if self._ensemble is None or dataloader_idx:
            return
        inputs, labels = split_batch(batch)
        if labels is None:
            raise ValueError("EvaluateClassifier needs batches of (inputs, labels)")
        samples = self._ensemble._store.samples
        fingerprint = inputs.reshape(len(inputs), -1).sum(1)
        running = self._running.get(batch_idx)
        # Start again if the loader shuffles or the ensemble has thinned itself.
        if not (
            running and running.samples <= set(samples) and running.fingerprint.equal(fingerprint)
        ):
            running = self._running[batch_idx] = _Running(fingerprint)
        new = [sample for sample in samples if sample not in running.samples]
        with trainer.precision_plugin.forward_context():
            for (logits,) in self._ensemble._outputs([lambda module: module(inputs)], new):
                running.average.add(logits)
        running.samples.update(new)

        prediction = running.average.result(None)
        probs, labels = prediction.probs.cpu(), labels.reshape(len(inputs)).cpu()
        self._predictions.append((probs, labels))
        if inputs.ndim == 4 and inputs.shape[1] in (1, 3):
            top = prediction.entropy.topk(min(_IMAGES_SHOWN, len(inputs))).indices
            self._uncertain.append((inputs[top].cpu(), probs[top.cpu()], labels[top.cpu()]))
            if len(self._uncertain) > _IMAGES_SHOWN:
                images, probs, labels = map(torch.cat, zip(*self._uncertain, strict=True))
                top = torch.special.entr(probs).sum(1).topk(_IMAGES_SHOWN).indices
                self._uncertain = [(images[top], probs[top], labels[top])]

    on_test_batch_end = on_validation_batch_end

    def on_validation_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._ensemble is not None:
            self._report(trainer, pl_module, "val", self._validations % self.figure_interval == 0)
            self._validations += 1

    def on_test_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._report(trainer, pl_module, "test", draw=True)

    def _report(self, trainer: Trainer, pl_module: LightningModule, split: str, draw: bool) -> None:
        parts = [part for rank in from_all_ranks(trainer, self._predictions) for part in rank]
        probs, labels = map(torch.cat, zip(*parts, strict=True))
        self.metrics = classification_metrics(probs, labels)
        scalars = {f"ensemble/{split}_{name}": value for name, value in self.metrics.items()}
        pl_module.log_dict(scalars, sync_dist=trainer.world_size > 1)
        if not (draw and trainer.is_global_zero):
            return
        from bdl import plots

        self.figures = {"reliability": plots.reliability_diagram(probs, labels)}
        if self._uncertain:
            images, probs, labels = map(torch.cat, zip(*self._uncertain, strict=True))
            names = getattr(getattr(trainer, "datamodule", None), "class_names", None)
            self.figures["most_uncertain"] = plots.uncertain_images(
                images, probs, labels, class_names=names, count=_IMAGES_SHOWN
            )
        for logger in trainer.loggers:
            if isinstance(logger, TensorBoardLogger):
                for name, figure in self.figures.items():
                    tag = f"ensemble/{split}_{name}"
                    logger.experiment.add_figure(tag, figure, current_step(trainer), close=False)
