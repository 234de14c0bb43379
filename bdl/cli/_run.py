"""One chain of `bdl fit` or `bdl test`."""

import time
from pathlib import Path
from typing import Any

from jsonargparse import Namespace
from lightning.pytorch import Callback, Trainer, seed_everything
from lightning.pytorch.callbacks import ProgressBar, TQDMProgressBar
from lightning.pytorch.cli import LightningArgumentParser
from lightning.pytorch.loggers import TensorBoardLogger

from bdl._errors import DivergenceError
from bdl.cli import _folder, _report
from bdl.cli._checkpoints import LastCheckpoint, SafeCheckpoints, read_checkpoint
from bdl.ensemble import Ensemble
from bdl.lightning import (
    Classifier,
    CollectSamples,
    EvaluateClassifier,
    ImageData,
    MonitorSampler,
    VariationalClassifier,
)
from bdl.lightning._factories import makes_sampler
from bdl.lightning.evaluate import ensemble_of


def _as_list(value: Any) -> list[Any]:
    return [] if value is None else value if isinstance(value, list) else [value]


class Run:
    """Checks the config and loads the data, and only then makes a folder, unless given one."""

    def __init__(
        self, parser: LightningArgumentParser, config: Namespace, folder: Path | None = None
    ) -> None:
        self.started = time.perf_counter()
        self.parser, self.config = parser, config
        checkpoint = None
        if config.ckpt_path is not None:
            if Path(config.ckpt_path).is_dir():
                config.ckpt_path = str(Path(config.ckpt_path, _folder.CHECKPOINT))
            checkpoint = read_checkpoint(config.ckpt_path)
        seed_everything(config.seed_everything, verbose=False)

        recipes = {
            key: config[key] and config[key].as_dict() for key in ("optimizer", "lr_scheduler")
        }
        self.model = (
            Classifier(**config.model.as_dict(), **recipes)
            if config.variational is None
            else VariationalClassifier(
                **config.model.as_dict(), **recipes, **config.variational.as_dict()
            )
        )
        self.data = ImageData(**config.data.as_dict())
        self.evaluate = EvaluateClassifier(**config.evaluate.as_dict())
        self.monitor = MonitorSampler(**config.monitor.as_dict())
        self.collect = None
        samples = bool(recipes["optimizer"]) and makes_sampler(recipes["optimizer"])
        if checkpoint is not None:
            self._check_fits(checkpoint)
            samples = samples or "CollectSamples" in checkpoint.get("callbacks", {})
        if samples:
            self.collect = CollectSamples(**config.collect.as_dict())
        self.data.prepare_data()

        self.folder = folder or _folder.claim(config)
        self.checkpoint = LastCheckpoint(self.folder / _folder.CHECKPOINT)
        self.trainer = self._build_trainer()

    def _check_fits(self, checkpoint: dict[str, Any]) -> None:
        for key, saved in checkpoint.get("hyper_parameters", {}).items():
            if (given := self.model.hparams.get(key, saved)) != saved:
                raise ValueError(
                    f"{self.config.ckpt_path} was made with model.{key} {saved}, but the config "
                    f"says {given}; use the config.yaml in that run's folder"
                )
        if checkpoint["state_dict"].keys() != self.model.state_dict().keys():
            raise ValueError(
                f"{self.config.ckpt_path} holds another kind of model; use the config.yaml in "
                "that run's folder"
            )

    def _build_trainer(self) -> Trainer:
        built = self.parser.instantiate(Namespace(trainer=self.config.trainer), False)
        options = built.trainer.as_dict()
        callbacks: list[Callback] = _as_list(options["callbacks"])
        callbacks += [c for c in (self.collect, self.monitor, self.evaluate) if c is not None]
        if options["enable_checkpointing"] is not False:
            callbacks.append(self.checkpoint)
        has_bar = any(isinstance(callback, ProgressBar) for callback in callbacks)
        if options["enable_progress_bar"] is not False and not has_bar:
            if _report.on_terminal():
                callbacks.append(TQDMProgressBar(refresh_rate=50))
            else:
                options["enable_progress_bar"] = False
        loggers = [logger for logger in _as_list(options["logger"]) if not isinstance(logger, bool)]
        if options["logger"] is not False:
            loggers.insert(0, TensorBoardLogger(self.folder, "", "", default_hp_metric=False))
        options |= {
            "callbacks": callbacks,
            "logger": loggers or False,
            "default_root_dir": self.folder,
            "plugins": [*_as_list(options["plugins"]), SafeCheckpoints()],
        }
        return Trainer(**options)

    def save_ensemble(self) -> Ensemble:
        if (ensemble := ensemble_of(self.trainer, self.model)) is None:
            ensemble = Ensemble(self.model)
            ensemble.add()
        if self.trainer.is_global_zero:
            ensemble.save(self.folder / _folder.ENSEMBLE)
        return ensemble

    def fit(self) -> dict[str, Any]:
        _folder.write_config(self.folder, self.parser, self.config)
        try:
            self.trainer.fit(self.model, datamodule=self.data, ckpt_path=self.config.ckpt_path)
        except SystemExit:
            if self.trainer.interrupted:  # Lightning has turned Ctrl-C into a silent exit
                raise KeyboardInterrupt from None
            raise
        except DivergenceError as error:
            if self.collect is None or not len(self.collect.ensemble):
                raise
            kept = f"The {len(self.save_ensemble())} earlier samples are in {self.folder}."
            raise DivergenceError(f"{error} {kept}") from None
        if self.trainer.checkpoint_callback:  # a run resumed at its end has saved none yet
            self.checkpoint.save(self.trainer)
        self.save_ensemble()
        return self._score(None)

    def test(self) -> dict[str, Any]:
        _folder.write_config(self.folder, self.parser, self.config)
        return self._score(self.config.ckpt_path)

    def _score(self, ckpt_path: str | None) -> dict[str, Any]:
        (last,) = self.trainer.test(self.model, self.data, ckpt_path, verbose=False)
        metrics: dict[str, Any] = self.evaluate.metrics | {
            "dataset": self.data.dataset,
            "samples": len(ensemble_of(self.trainer, self.model) or ()),
            "last_weights": {name: last[f"test/{name}"] for name in ("accuracy", "nll")},
            "seconds": round(time.perf_counter() - self.started, 1),
        }
        if self.trainer.is_global_zero:
            if self.collect is not None and len(self.collect.ensemble):
                readings = self.monitor.thermometer.read() if self.monitor.thermometer else {}
                metrics |= _report.judge(self.collect.ensemble, self.data, readings)
            _folder.write_results(self.folder, metrics, self.evaluate.figures)
        return metrics
