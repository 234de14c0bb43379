"""What every run of `bdl fit` or `bdl test` does, whatever its model."""

import time
from pathlib import Path
from typing import Any

from jsonargparse import Namespace
from lightning.pytorch import Callback, LightningModule, seed_everything
from lightning.pytorch.cli import LightningArgumentParser

from bdl.cli import _folder, _trainer
from bdl.cli._checkpoints import LastCheckpoint, read_checkpoint
from bdl.lightning import ImageData


class Run:
    """Checks the config and loads the data, and only then makes a folder, unless given one."""

    model: LightningModule
    _section: str  # of the config, which holds the model's arguments

    def __init__(
        self, parser: LightningArgumentParser, config: Namespace, folder: Path | None = None
    ) -> None:
        self.started = time.perf_counter()
        self.parser, self.config = parser, config
        checkpoint: dict[str, Any] = {}
        if config.ckpt_path is not None:
            if Path(config.ckpt_path).is_dir():
                config.ckpt_path = str(Path(config.ckpt_path, _folder.CHECKPOINT))
            checkpoint = read_checkpoint(config.ckpt_path)
        seed_everything(config.seed_everything, verbose=False)

        recipes = {
            key: config[key] and config[key].as_dict() for key in ("optimizer", "lr_scheduler")
        }
        callbacks = self._build(recipes, checkpoint)
        self.data = ImageData(**config.data.as_dict())
        if checkpoint:
            self._check_fits(checkpoint)
        self.data.prepare_data()

        self.folder = folder or _folder.claim(config)
        self.checkpoint = LastCheckpoint(self.folder / _folder.CHECKPOINT)
        self.trainer = _trainer.build(
            parser, config.trainer, self.folder, callbacks, self.checkpoint
        )

    def _build(self, recipes: dict[str, Any], checkpoint: dict[str, Any]) -> list[Callback]:
        """Set `model`, and return its callbacks."""
        raise NotImplementedError

    def _score(self, ckpt_path: str | None) -> dict[str, Any]:
        """Test the model, write the results and return the metrics."""
        raise NotImplementedError

    def _check_fits(self, checkpoint: dict[str, Any]) -> None:
        for key, saved in checkpoint.get("hyper_parameters", {}).items():
            if (given := self.model.hparams.get(key, saved)) != saved:
                raise ValueError(
                    f"{self.config.ckpt_path} was made with {self._section}.{key} {saved}, "
                    f"but the config says {given}; use the config.yaml in that run's folder"
                )
        if checkpoint["state_dict"].keys() != self.model.state_dict().keys():
            raise ValueError(
                f"{self.config.ckpt_path} holds another kind of model; use the config.yaml in "
                "that run's folder"
            )

    def seconds(self) -> float:
        return round(time.perf_counter() - self.started, 1)

    def train(self) -> None:
        _folder.write_config(self.folder, self.parser, self.config)
        try:
            self.trainer.fit(self.model, datamodule=self.data, ckpt_path=self.config.ckpt_path)
        except SystemExit:
            if self.trainer.interrupted:  # Lightning has turned Ctrl-C into a silent exit
                raise KeyboardInterrupt from None
            raise
        # A run resumed at its end has saved none yet.
        if self.checkpoint in self.trainer.checkpoint_callbacks:
            self.checkpoint.save(self.trainer)

    def fit(self) -> dict[str, Any]:
        self.train()
        return self._score(None)

    def test(self) -> dict[str, Any]:
        _folder.write_config(self.folder, self.parser, self.config)
        return self._score(self.config.ckpt_path)
