"""A run of a user's own LightningModule."""

import functools
import warnings
from typing import Any

from jsonargparse import Namespace
from lightning.pytorch import LightningModule
from lightning.pytorch.utilities.model_helpers import is_overridden

from bdl.cli import _config
from bdl.cli._ensemble_run import EnsembleRun, Temperatures
from bdl.diagnostics import Verdict, check_chain
from bdl.ensemble import Ensemble
from bdl.lightning import configure_optimizers


def _pass_batch(*args: Any, **kwargs: Any) -> None:
    """Stands in for a step that the module lacks, so that the callbacks still get the batches."""


class ModuleRun(EnsembleRun):
    def _build_model(self, recipes: dict[str, Any]) -> LightningModule:
        model = self.parser.instantiate(Namespace(model=self.config.model), False).model
        if recipes["optimizer"]:
            model.configure_optimizers = functools.partial(
                configure_optimizers, model, **recipes, interval=self._scheduler_interval()
            )
        return model

    def _scheduler_interval(self) -> str:
        scheduler = self.config.lr_scheduler
        counts_steps = scheduler is not None and scheduler.class_path.startswith("bdl.")
        return self.config.scheduler_interval or ("step" if counts_steps else "epoch")

    def _may_sample(self) -> bool:
        return self.config.optimizer is None or super()._may_sample()

    def _build_evaluate(self) -> Any:
        return None

    def _adapt_to_data(self) -> None:
        for split, step in (("val", "validation_step"), ("test", "test_step")):
            if split in self.splits and not is_overridden(step, self.model):
                setattr(self.model, step, _pass_batch)

    def train(self) -> None:
        name = type(self.model).__name__
        has_own = type(self.model).configure_optimizers is not LightningModule.configure_optimizers
        if self.config.optimizer is not None and has_own:
            warnings.warn(
                f"the config's optimizer is used, and {name}.configure_optimizers is not called, "
                "so its parameter groups and schedulers do not apply. To use it instead, set "
                "optimizer to null.",
                stacklevel=1,
            )
        elif self.config.optimizer is None and not has_own:
            raise ValueError(
                f"no optimizer is set, and {name} has no configure_optimizers: define it, or give "
                f"{_config.OPTIMIZER_FLAGS}"
            )
        super().train()

    def _check_chain(self, ensemble: Ensemble, batch: Any, temperatures: Temperatures) -> Verdict:
        return check_chain(ensemble, batch[0], temperatures)
