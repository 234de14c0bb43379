"""The callbacks that score an ensemble."""

import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor, nn

from bdl import _checks, _outputs, likelihoods
from bdl._batches import Forward
from bdl._nested import tensors_in
from bdl._outputs import LikelihoodLike
from bdl.diagnostics import Scorecard
from bdl.ensemble import Ensemble, Predictive
from bdl.lightning._trainer import (
    current_step,
    find_callback,
    first_validation_batch,
    from_all_ranks,
    likelihood_of,
)
from bdl.lightning.collect import CollectSamples
from bdl.lightning.variational import VariationalClassifier

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_IMAGES_SHOWN = 16
_CACHE_BYTES = 2**28  # of validation predictions, kept so that each sample is run only once


def ensemble_of(trainer: Trainer, pl_module: LightningModule) -> Ensemble | None:
    """The run's posterior samples, if it has any."""
    if isinstance(pl_module, VariationalClassifier):
        return pl_module.ensemble()
    collect = find_callback(trainer, CollectSamples)
    return collect.ensemble if collect is not None and len(collect.ensemble) else None


class _UncertainImages:
    """The images on which a classifier has been least sure so far."""

    def __init__(self) -> None:
        self.kept: list[Tensor] = []  # entropies, images, probabilities and labels

    def add(self, batch: Any, result: Predictive) -> None:
        images = next((t for t in tensors_in(batch) if t.ndim == 4 and t.shape[1] in (1, 3)), None)
        labels = result.targets
        if result.kind != "classes" or images is None or labels is None:
            return
        if len(images) != len(labels):
            return
        parts = [result.entropy, images, result.probs, labels]
        parts = self._top([part[labels != result.ignore_index] for part in parts])
        if self.kept and self.kept[1].shape[1:] == images.shape[1:]:
            parts = self._top([torch.cat(pair) for pair in zip(self.kept, parts, strict=True)])
        self.kept = parts

    @staticmethod
    def _top(parts: list[Tensor]) -> list[Tensor]:
        rows = parts[0].topk(min(_IMAGES_SHOWN, len(parts[0]))).indices
        return [part[rows].cpu() for part in parts]


class Evaluate(Callback):
    """A callback that scores the ensemble in validation and in tests.

    The ensemble is that of `CollectSamples` or of a `VariationalClassifier`. If a test finds no
    samples, it scores the current weights. Only the first loader is scored.

    Each of `bdl.diagnostics.scores` is logged as `ensemble/val_<score>` or `ensemble/test_<score>`.
    So are a calibration figure and, for images, a figure of the most uncertain ones. The callback
    tries one validation batch before the first training step, so that a module that it cannot score
    fails at once.

    Args:
        likelihood: What the outputs mean. The default is that of `CollectSamples`, or else the
            module's `likelihood` attribute, or else categorical.
        forward: A function `(module, batch)` that returns `(output, targets)`. The default is that
            of `CollectSamples`.
        figure_interval: The figures are drawn at the first validation, and then once in this many.

    Example:
        ```python
        import functools

        import lightning as L
        import bdl

        data = bdl.lightning.ImageData("fashion_sample", val_size=0)
        sghmc = functools.partial(bdl.optim.SGHMC, lr=0.02, prior_std=0.3)
        model = bdl.lightning.Classifier(hidden=[16], optimizer=sghmc)
        callbacks = [bdl.lightning.CollectSamples(burn_in=15, thin=5), bdl.lightning.Evaluate()]
        trainer = L.Trainer(max_steps=25, devices=1, callbacks=callbacks, logger=False)
        trainer.fit(model, data)
        (scores,) = trainer.test(model, data)
        assert scores["ensemble/test_accuracy"] > 0.2
        ```
    """

    def __init__(
        self,
        *,
        likelihood: LikelihoodLike | None = None,
        forward: Forward | None = None,
        figure_interval: int = 10,
    ) -> None:
        self.likelihood = None if likelihood is None else likelihoods.resolve(likelihood)
        self.forward = forward
        self.figure_interval = _checks.integer("figure_interval", figure_interval, 1)
        self.metrics: dict[str, float] = {}  # of the latest validation or test
        self.figures: dict[str, Figure] = {}
        self.ensemble: Ensemble | None = None  # the one that they are of
        self._caches: dict[int, dict[Any, Any]] = {}
        self._validations = self._cached_bytes = 0
        self._card, self._uncertain = Scorecard(), _UncertainImages()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_caches": {}}

    def _default_likelihood(self) -> likelihoods.Likelihood:
        return likelihoods.Categorical()

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        collect = find_callback(trainer, CollectSamples)
        stated = self.likelihood or (collect.likelihood if collect else None)
        self._likelihood = stated or likelihood_of(pl_module) or self._default_likelihood()
        self._forward = self.forward or (collect.forward if collect else None)
        self._caches = {}
        lacks_forward = getattr(pl_module.forward, "__func__", None) is LightningModule.forward
        if lacks_forward and self._forward is None:
            raise ValueError(
                f"{type(self).__name__} predicts with forward, which {type(pl_module).__name__} "
                "lacks: define forward(inputs) to return the network's output"
            )

    def _current_weights(self, pl_module: LightningModule) -> Ensemble:
        ensemble = Ensemble(pl_module, likelihood=self._likelihood, forward=self._forward)
        ensemble.add()
        return ensemble

    def _predict(
        self, trainer: Trainer, ensemble: Ensemble, batch: Any, cache: dict[Any, Any] | None = None
    ) -> Predictive:
        options: dict[str, Any] = {
            "likelihood": self._likelihood,
            "forward": self._forward,
            "cache": cache,
        }
        with trainer.precision_plugin.forward_context():
            return ensemble.predictive(iter([batch]), progress=False, **options)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if any(map(nn.parameter.is_lazy, pl_module.parameters())):
            return
        with first_validation_batch(trainer, pl_module) as batch, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # what an untrained network does is no news
            if batch is None:
                return
            try:
                Scorecard(self._predict(trainer, self._current_weights(pl_module), batch))
            except (TypeError, ValueError, RuntimeError) as error:
                kind = TypeError if isinstance(error, TypeError) else ValueError
                raise kind(f"{type(self).__name__} cannot score this module: {error}") from error

    def _begin(self, ensemble: Ensemble | None) -> None:
        self.ensemble, self._cached_bytes = ensemble, 0
        self._card, self._uncertain = Scorecard(), _UncertainImages()

    def on_validation_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._begin(None if trainer.sanity_checking else ensemble_of(trainer, pl_module))

    def on_test_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        ensemble = ensemble_of(trainer, pl_module)
        if ensemble is None and find_callback(trainer, CollectSamples) is not None:
            warnings.warn(
                "CollectSamples holds no samples, so ensemble/test_* scores one set of weights. To "
                "score an ensemble, give trainer.test the ckpt_path of a checkpoint after burn_in.",
                stacklevel=2,
            )
        self._begin(self._current_weights(pl_module) if ensemble is None else ensemble)

    def on_validation_batch_end(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        if self.ensemble is None or dataloader_idx:
            return
        cache = None if trainer.testing else self._caches.pop(batch_idx, {})
        result = self._predict(trainer, self.ensemble, batch, cache)
        self._card.add(result)
        self._uncertain.add(batch, result)
        copies = len(self.ensemble) if result.kind in ("values", "counts") else 1
        self._cached_bytes += 2 * copies * result.mean.nbytes
        if cache is not None and self._cached_bytes <= _CACHE_BYTES:
            self._caches[batch_idx] = cache

    on_test_batch_end = on_validation_batch_end

    def on_validation_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self.ensemble is not None:
            self._report(trainer, pl_module, "val", self._validations % self.figure_interval == 0)
            self._validations += 1

    def on_test_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._report(trainer, pl_module, "test", draw=True)

    def _report(self, trainer: Trainer, pl_module: LightningModule, split: str, draw: bool) -> None:
        card = Scorecard(from_all_ranks(trainer, self._card))
        self.metrics = card.scores()
        scalars = {f"ensemble/{split}_{name}": value for name, value in self.metrics.items()}
        pl_module.log_dict(scalars, sync_dist=trainer.world_size > 1)
        if not (draw and trainer.is_global_zero):
            return
        self.figures = dict(self._draw(trainer, card))
        for logger in trainer.loggers:
            if isinstance(logger, TensorBoardLogger):
                for name, figure in self.figures.items():
                    tag = f"ensemble/{split}_{name}"
                    logger.experiment.add_figure(tag, figure, current_step(trainer), close=False)

    def _draw(self, trainer: Trainer, card: Scorecard) -> Iterator[tuple[str, "Figure"]]:
        from bdl import plots

        # TensorBoard cannot show a figure under the tag of a scalar, such as coverage.
        name = "intervals" if card.kind in ("values", "counts") else "reliability"
        yield name, plots.calibration(card)
        if self._uncertain.kept and len(self._uncertain.kept[0]):
            names = getattr(getattr(trainer, "datamodule", None), "class_names", None)
            figure = plots.uncertain_images(*self._uncertain.kept[1:], class_names=names)
            yield "most_uncertain", figure


class _OneLogitOrMany(likelihoods.Categorical):
    def forward(self, output: Any, targets: Tensor | None = None) -> Any:
        return super().forward(_outputs.two_classes(_outputs.main_tensor(output)), targets)

    def check(self, output: Any, targets: Tensor | None = None) -> None:
        logits = _outputs.main_tensor(output)
        if _outputs.is_one_logit(logits):
            likelihoods.Bernoulli().check(logits, targets)
        else:
            super().check(logits, targets)


class EvaluateClassifier(Evaluate):
    """`Evaluate` for a module that returns logits. A single logit means a binary classifier.

    Args:
        figure_interval: The figures are drawn at the first validation, and then once in this many.
    """

    def __init__(self, *, figure_interval: int = 10) -> None:
        super().__init__(figure_interval=figure_interval)

    def _default_likelihood(self) -> likelihoods.Likelihood:
        return _OneLogitOrMany()
