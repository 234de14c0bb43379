"""What every run of `bdl fit` or `bdl test` does, whatever its model."""

import contextlib
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jsonargparse import Namespace
from lightning.pytorch import Callback, LightningModule, seed_everything
from lightning.pytorch.cli import LightningArgumentParser
from lightning.pytorch.utilities.model_helpers import is_overridden

from bdl.cli import _config, _data, _devices, _folder, _trainer
from bdl.cli._checkpoints import (
    SAMPLE_SEED,
    LastCheckpoint,
    plain_settings,
    read_checkpoint,
    warn_of_ignored_options,
)
from bdl.cli._randomness import SeedEpochs
from bdl.lightning import ImageData


class Run:
    """Checks the config and loads the data, and only then makes a folder, unless given one.

    `data_seed` is for one of several chains, which differ in their seed but not in their data.
    """

    model: LightningModule
    _section: str  # of the config, which holds the model's arguments

    def __init__(
        self,
        parser: LightningArgumentParser,
        config: Namespace,
        folder: Path | None = None,
        data_seed: int | None = None,
    ) -> None:
        self.started = time.perf_counter()
        self.parser, self.config = parser, config
        checkpoint: dict[str, Any] = {}
        if config.ckpt_path is not None:
            if Path(config.ckpt_path).is_dir():
                config.ckpt_path = str(Path(config.ckpt_path, _folder.CHECKPOINT))
            checkpoint = read_checkpoint(config.ckpt_path)
            if (SAMPLE_SEED in checkpoint) != (config.sample is not None):
                raise ValueError(
                    f"{config.ckpt_path} is of a run {'without' if config.sample else 'with'} a "
                    "sample section; use the config.yaml in that run's folder"
                )
            config.seed_everything = checkpoint.get(SAMPLE_SEED, config.seed_everything)
        seed = seed_everything(config.seed_everything, verbose=False)
        self.seeds = SeedEpochs(seed, seed if data_seed is None else data_seed, checkpoint)

        factories = {
            key: config[key] and config[key].as_dict() for key in ("optimizer", "lr_scheduler")
        }
        callbacks = self._build(factories, checkpoint)
        if checkpoint:
            self._check_fits(checkpoint)
            warn_of_ignored_options(checkpoint, factories["optimizer"])
        self.data = _data.build(parser, config, self.model, self.seeds.data_seed)
        self.splits = _data.Splits(self.model, self.data)
        self._adapt_to_data()
        if _config.own_sections(config):
            callbacks.append(self.seeds)
        self.record = _devices.RecordDevice()
        callbacks.append(self.record)

        self.folder = folder or _folder.claim(config)
        self.checkpoint = LastCheckpoint(self.folder / _folder.CHECKPOINT)
        self.trainer = _trainer.build(
            parser, config.trainer, self.folder, callbacks, self.checkpoint
        )
        self.hardware = _devices.hardware_of(self.trainer)

    def _build(self, factories: dict[str, Any], checkpoint: dict[str, Any]) -> list[Callback]:
        """Set `model`, and return its callbacks."""
        raise NotImplementedError

    def _adapt_to_data(self) -> None:
        """Fit the model to the splits that the data have."""

    def _score(self, ckpt_path: str | None) -> dict[str, Any]:
        """Test the model, write the results and return the metrics."""
        raise NotImplementedError

    def _check_fits(self, checkpoint: dict[str, Any]) -> None:
        settings = plain_settings(self.model.hparams)
        for key, saved in checkpoint.get("hyper_parameters", {}).items():
            given = settings.get(key, saved)
            if repr(given) != repr(saved) and (given != saved) is True:  # tensors have no verdict
                raise ValueError(
                    f"{self.config.ckpt_path} was made with {self._section}.{key} {saved}, "
                    f"but the config says {given}; use the config.yaml in that run's folder"
                )
        built_later = any(is_overridden(hook, self.model) for hook in ("setup", "configure_model"))
        if not built_later and checkpoint["state_dict"].keys() != self.model.state_dict().keys():
            raise ValueError(
                f"{self.config.ckpt_path} holds another kind of model; use the config.yaml in "
                "that run's folder"
            )

    def held_out(self) -> str | None:
        """The split that is scored: `test` or, failing that, `val`."""
        limits = {"test": self.trainer.limit_test_batches, "val": self.trainer.limit_val_batches}
        return next((s for s, limit in limits.items() if limit and s in self.splits), None)

    def _run_held_out(self, ckpt_path: str | None) -> dict[str, float]:
        """Run the Trainer over that split, and return what was logged."""
        if (split := self.held_out()) is None:
            return {}
        evaluate = self.trainer.test if split == "test" else self.trainer.validate
        with self._interruptible():
            loaders = evaluate(self.model, None, ckpt_path, verbose=False, datamodule=self.data)
        self.splits.warn_if_shared(split)
        return {name: value for logged in loaders for name, value in logged.items()}

    def _facts(self) -> dict[str, Any]:
        """The entries of metrics.json that every run has."""
        data = self.data or self.model
        return {
            "dataset": data.dataset if isinstance(data, ImageData) else type(data).__name__,
            "split": self.held_out(),
            "seconds": round(time.perf_counter() - self.started, 1),
            "backends": sorted(self.record.backends),
        } | self.hardware

    @contextlib.contextmanager
    def _interruptible(self) -> Iterator[None]:
        try:
            yield
        except SystemExit:
            if self.trainer.interrupted:  # Lightning has turned Ctrl-C into a silent exit
                raise KeyboardInterrupt from None
            raise

    def train(self) -> None:
        _folder.write_config(self.folder, self.parser, self.config)
        with self._interruptible():
            self.trainer.fit(self.model, datamodule=self.data, ckpt_path=self.config.ckpt_path)
        # A run resumed at its end has saved none yet.
        if self.checkpoint in self.trainer.checkpoint_callbacks:
            self.checkpoint.save(self.trainer)

    def fit(self) -> dict[str, Any]:
        self.train()
        return self._score(None)

    def test(self) -> dict[str, Any]:
        if self.held_out() is None:
            raise ValueError(
                "there is nothing to score: the data need a test_dataloader or a val_dataloader, "
                "with trainer.limit_test_batches or trainer.limit_val_batches above 0"
            )
        _folder.write_config(self.folder, self.parser, self.config)
        return self._score(self.config.ckpt_path)
