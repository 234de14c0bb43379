"""A run of a user's own LightningModule."""

import functools
import pkgutil
import warnings
from typing import Any

from jsonargparse import Namespace
from lightning.fabric.utilities.data import sized_len
from lightning.pytorch import Callback, LightningModule
from lightning.pytorch.callbacks import LambdaCallback
from lightning.pytorch.utilities.model_helpers import is_overridden
from torch.nn.parameter import is_lazy

from bdl import likelihoods
from bdl.cli import _config, _randomness
from bdl.cli._data import Transferred
from bdl.cli._ensemble_run import EnsembleRun, Temperatures
from bdl.diagnostics import Thermometer, Verdict, check_chain, scores
from bdl.ensemble import Ensemble
from bdl.lightning import configure_optimizers

_BUILT_IN_INTERVAL = "model.init_args.scheduler_interval"  # which a subclass of Classifier has


def _pass_batch(*args: Any, **kwargs: Any) -> None:
    """Stands in for a step that the module lacks, so that the callbacks still get the batches."""


class ModuleRun(EnsembleRun):
    def _build(self, factories: dict[str, Any], checkpoint: dict[str, Any]) -> list[Callback]:
        trial = LambdaCallback(on_train_start=self._try_a_batch)
        return [trial, *super()._build(factories, checkpoint)]

    def _build_model(self, factories: dict[str, Any]) -> LightningModule:
        model = self.parser.instantiate(Namespace(model=self.config.model), False).model
        if factories["optimizer"]:
            model.configure_optimizers = functools.partial(
                configure_optimizers, model, **factories, interval=self._scheduler_interval()
            )
        return model

    def _scheduler_interval(self) -> str:
        scheduler = self.config.lr_scheduler
        counts_steps = scheduler is not None and scheduler.class_path.startswith("bdl.")
        given = self.config.scheduler_interval or self.config.get(_BUILT_IN_INTERVAL)
        return given or ("step" if counts_steps else "epoch")

    def _find_likelihood(self) -> likelihoods.Likelihood | None:
        given = self.parser.instantiate(Namespace(likelihood=self.config.likelihood), False)
        stated = given.get("likelihood")
        if isinstance(stated, str) and "." in stated:
            try:
                stated = pkgutil.resolve_name(stated)
            except (ImportError, AttributeError) as error:
                raise ValueError(f"the likelihood {stated} cannot be imported: {error}") from None
        return super()._find_likelihood() if stated is None else likelihoods.resolve(stated)

    def _may_sample(self) -> bool:
        return self.config.optimizer is None or super()._may_sample()

    def _adapt_to_data(self) -> None:
        for split, step in (("val", "validation_step"), ("test", "test_step")):
            if split in self.splits and not is_overridden(step, self.model):
                setattr(self.model, step, _pass_batch)

    def _has_own_optimizer(self) -> bool:
        """Whether the user has written the module's `configure_optimizers`."""
        method = type(self.model).configure_optimizers
        is_defined = method is not LightningModule.configure_optimizers
        return is_defined and not method.__module__.startswith("bdl.")

    def train(self) -> None:
        name = type(self.model).__name__
        is_defined = (
            type(self.model).configure_optimizers is not LightningModule.configure_optimizers
        )
        if self.config.optimizer is not None and self._has_own_optimizer():
            warnings.warn(
                f"the config's optimizer is used, and {name}.configure_optimizers is not called, "
                "so its parameter groups and schedulers do not apply. To use it instead, set "
                "optimizer to null.",
                stacklevel=1,
            )
        elif self.config.optimizer is None and not is_defined:
            raise ValueError(
                f"no optimizer is set, and {name} has no configure_optimizers: define it, or give "
                f"{_config.OPTIMIZER_FLAGS}"
            )
        super().train()

    def _try_a_batch(self, *_: Any) -> None:
        """Predict as the verdict will, so that it cannot fail once the training is over."""
        name = type(self.model).__name__
        if self.config.forward is None and not is_overridden("forward", self.model):
            raise ValueError(
                f"bdl predicts with forward, which {name} lacks: define it, or set the config's "
                "forward to a function (model, batch) that returns (output, targets)"
            )
        if any(map(is_lazy, self.model.parameters())):
            return
        with _randomness.isolated(), warnings.catch_warnings(action="ignore"):
            batches = [self.splits.first_batch(self.trainer, "val", "train")]
            if self._data_for_scale() is not None:
                batches.append(self.splits.first_batch(self.trainer, "train"))
            ensemble = self._current_weights()
            try:
                if self.likelihood is None:
                    list(ensemble.predict_batches(iter(batches), progress=False))
                else:
                    scores(ensemble.predictive_batches(iter(batches), progress=False))
            except (TypeError, ValueError, RuntimeError) as error:
                message = f"{name} cannot predict a batch of its data: {error}"
                if "forward=" in message:
                    message += " In a config, forward is the import path of such a function."
                raise ValueError(message) from error

    def _data_for_scale(self) -> Transferred | None:
        """All the training data, if the scale of the loss is to be tested and can be."""
        if not self.config.check_scale or self.likelihood is None or self.collect is None:
            return None
        loader = self.splits.loader("train")
        is_a_share = getattr(getattr(loader, "sampler", None), "num_replicas", 1) > 1
        if is_a_share or sized_len(loader) is None:  # a stream may never end
            return None
        transfer = functools.partial(self.splits.transfer, trainer=self.trainer)
        return Transferred(loader, transfer)

    def _check_chain(self, ensemble: Ensemble, batch: Any, temperatures: Temperatures) -> Verdict:
        data = self._data_for_scale() if isinstance(temperatures, Thermometer) else None
        return check_chain(ensemble, iter([batch]), temperatures, data=data)
