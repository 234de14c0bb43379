"""One run of `bdl fit` or `bdl test`, and the folder that it leaves."""

import contextlib
import itertools
import json
import logging
import os
import random
import time
import warnings
from pathlib import Path
from typing import Any

from jsonargparse import Namespace
from lightning.pytorch import Callback, Trainer, seed_everything
from lightning.pytorch.callbacks import Checkpoint, ModelCheckpoint, ProgressBar, TQDMProgressBar
from lightning.pytorch.cli import LightningArgumentParser
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities import rank_zero_only

from bdl._errors import DivergenceError
from bdl._files import atomic_path, write_text
from bdl.cli import _config, _report
from bdl.cli._checkpoints import SafeCheckpoints, read_checkpoint
from bdl.ensemble import Ensemble
from bdl.lightning import Classifier, CollectSamples, EvaluateClassifier, ImageData, MonitorSampler
from bdl.lightning._factories import makes_sampler

# Lightning's advice and notices that a user of this command cannot act on.
_NOISE = (
    ".*LeafSpec.*",
    r"\s*By default only one JsonargparseDeprecationWarning",
    r"\s*Changing class_path from",
    ".*dirpath has changed.*",
    ".*Checkpoint directory .* exists and is not empty.*",
    ".*smaller than the logging interval.*",
    ".*Total length of .* is zero.*",
    ".*it is recommended to use `Trainer.devices=1, num_nodes=1.*",
)


def _claim_folder(root: Path, name: str) -> Path:
    """A new folder `root/name_0`, `root/name_1`, ..., so that no run overwrites another."""
    root.mkdir(parents=True, exist_ok=True)
    for number in itertools.count():
        with contextlib.suppress(FileExistsError):
            (folder := root / f"{name}_{number}").mkdir()
            break
    return folder


def _as_list(value: Any) -> list[Any]:
    return [] if value is None else value if isinstance(value, list) else [value]


class Run:
    def __init__(self, parser: LightningArgumentParser, config: Namespace) -> None:
        self.started = time.perf_counter()
        self.parser, self.config = parser, config
        first_rank = getattr(rank_zero_only, "rank", 0) == 0
        checkpoint = None
        if config.ckpt_path is not None:
            config.ckpt_path = os.path.expanduser(config.ckpt_path)
            checkpoint = read_checkpoint(config.ckpt_path)
        if config.seed_everything is None:
            # Processes that Lightning starts inherit the seed through the environment.
            inherited = None if first_rank else os.environ.get("PL_GLOBAL_SEED")
            config.seed_everything = int(inherited or random.SystemRandom().getrandbits(31))
        seed_everything(config.seed_everything, verbose=False)

        recipes = {
            key: config[key] and config[key].as_dict() for key in ("optimizer", "lr_scheduler")
        }
        self.model = Classifier(**config.model.as_dict(), **recipes)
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

        root = Path(config.trainer.default_root_dir or "runs").expanduser()
        # Other ranks write nothing, and learn the folder from rank 0.
        self.folder = _claim_folder(root, config.name) if first_rank else root / "_"
        self.trainer = self._build_trainer()

    def _check_fits(self, checkpoint: dict[str, Any]) -> None:
        for key, saved in checkpoint.get("hyper_parameters", {}).items():
            if (given := self.model.hparams.get(key, saved)) != saved:
                raise ValueError(
                    f"{self.config.ckpt_path} was made with model.{key} {saved}, but the config "
                    f"says {given}; use the config.yaml in that run's folder"
                )

    def _build_trainer(self) -> Trainer:
        built = self.parser.instantiate(Namespace(trainer=self.config.trainer), False)
        options = built.trainer.as_dict()
        callbacks: list[Callback] = _as_list(options["callbacks"])
        callbacks += [c for c in (self.collect, self.monitor, self.evaluate) if c is not None]

        def lacks(kind: type, switch: str) -> bool:
            return options[switch] is not False and not any(isinstance(c, kind) for c in callbacks)

        if lacks(Checkpoint, "enable_checkpointing"):
            callbacks.append(
                ModelCheckpoint(
                    self.folder / "checkpoints",
                    "last",
                    save_on_train_epoch_end=True,
                    enable_version_counter=False,
                )
            )
        if lacks(ProgressBar, "enable_progress_bar"):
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

    def _write_config(self) -> None:
        if self.trainer.is_global_zero:
            write_text(self.folder / "config.yaml", self.parser.dump(self.config))

    def _save_ensemble(self) -> Ensemble:
        if self.collect is not None and len(self.collect.ensemble):
            ensemble = self.collect.ensemble
        else:
            ensemble = Ensemble(self.model)
            ensemble.add()
        if self.trainer.is_global_zero:
            ensemble.save(self.folder / "ensemble.safetensors")
        return ensemble

    def fit(self) -> dict[str, Any]:
        if self.config.trainer.max_epochs is None and self.config.trainer.max_steps == -1:
            raise ValueError("set trainer.max_epochs or trainer.max_steps")
        self._write_config()
        try:
            self.trainer.fit(self.model, datamodule=self.data, ckpt_path=self.config.ckpt_path)
        except DivergenceError as error:
            if self.collect is None or not len(self.collect.ensemble):
                raise
            kept = f"The {len(self._save_ensemble())} earlier samples are in {self.folder}."
            raise DivergenceError(f"{error} {kept}") from None
        self._save_ensemble()
        return self._score(None)

    def test(self) -> dict[str, Any]:
        self._write_config()
        return self._score(self.config.ckpt_path)

    def _score(self, ckpt_path: str | None) -> dict[str, Any]:
        (last,) = self.trainer.test(self.model, self.data, ckpt_path, verbose=False)
        metrics: dict[str, Any] = self.evaluate.metrics | {
            "dataset": self.data.dataset,
            "samples": 0 if self.collect is None else len(self.collect.ensemble),
            "last_weights": {name: last[f"test/{name}"] for name in ("accuracy", "nll")},
            "seconds": round(time.perf_counter() - self.started, 1),
        }
        if self.trainer.is_global_zero:
            for name, figure in self.evaluate.figures.items():
                with atomic_path(self.folder / f"{name}.png") as temporary:
                    figure.savefig(temporary, format="png")
            write_text(self.folder / "metrics.json", json.dumps(metrics, indent=2) + "\n")
        return metrics


def prepare(command: str, args: list[str]) -> Run:
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    for pattern in _NOISE:
        warnings.filterwarnings("ignore", pattern)
    parser = _config.build_parser(command)
    config = _config.parse(parser, args)
    if command == "test" and config.ckpt_path is None:
        raise ValueError("bdl test needs --ckpt_path, such as a run's checkpoints/last.ckpt")
    if command == "fit" and config.optimizer is None:
        raise ValueError("no optimizer is set: give --config with a file such as those in configs/")
    return Run(parser, config)


def run(args: list[str]) -> None:
    command, *options = args
    job = prepare(command, options)
    if job.trainer.is_global_zero:
        print(f"Writing to {job.folder}", flush=True)
    metrics = job.fit() if command == "fit" else job.test()
    if job.trainer.is_global_zero:
        _report.print_scores({_report.describe(metrics): metrics})
        _report.print_folder(job.folder)
