"""A run of `bdl.sample`. The Trainer finds its devices and scores its ensemble."""

import contextlib
import dataclasses
import os
import shutil
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import lightning
from lightning.pytorch import Callback

import bdl
from bdl._errors import ConvergenceWarning
from bdl._files import atomic_path
from bdl.cli import _folder
from bdl.cli._checkpoints import SAMPLE_SEED, SafeCheckpoints
from bdl.cli._classifier_run import ClassifierRun
from bdl.cli._ensemble_run import EnsembleRun
from bdl.cli._module_run import ModuleRun
from bdl.ensemble import Ensemble

_STATE = "sample.ckpt"  # the checkpoint of bdl.sample itself, beside the run's


@contextlib.contextmanager
def _without_repeats() -> Iterator[None]:
    """Drop the warnings that say what the printed settings and verdict will."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        warnings.filterwarnings("ignore", "the ensemble was sampled at temperature")
        yield


class _SampleRun(EnsembleRun):
    def _build(self, factories: dict[str, Any], checkpoint: dict[str, Any]) -> list[Callback]:
        callbacks = super()._build(factories, checkpoint)
        if self.likelihood is None:
            raise ValueError(
                f"sample needs a likelihood: give {type(self.model).__name__} that attribute, or "
                "add a flag such as --likelihood categorical"
            )
        return callbacks

    def _may_sample(self) -> bool:
        return False  # no optimizer's steps are collected

    def _check_model(self) -> None:
        """Look at the model once it is set up, before any sampling."""

    def _start_processes(self) -> None:
        """Do what the Trainer does before it sets a model up."""
        strategy = self.trainer.strategy
        launched = int(os.environ.get("WORLD_SIZE", 1))
        if strategy.launcher is not None:
            strategy.launcher.launch(lambda: None, trainer=self.trainer)
        elif launched > 1:
            raise ValueError(
                f"{launched} processes were started, but trainer.devices is 1: set it to the "
                "number on each node, so that they share out the chains"
            )
        strategy.setup_environment()
        self.folder = strategy.broadcast(self.folder)
        for owner in filter(None, (self.data, self.model)):
            per_node = owner.prepare_data_per_node
            if (self.trainer.local_rank if per_node else self.trainer.global_rank) == 0:
                owner.prepare_data()
        strategy.barrier()

    def _save_checkpoint(self) -> None:
        """What tells this run from another, in a form that Lightning can load a model from."""
        if self._keeps_checkpoints() and self.trainer.is_global_zero:
            checkpoint = {
                "pytorch-lightning_version": lightning.__version__,
                "state_dict": self.model.state_dict(),
                "hyper_parameters": dict(self.model.hparams),
                SAMPLE_SEED: self.config.seed_everything,
            }
            SafeCheckpoints().save_checkpoint(checkpoint, self.folder / _folder.CHECKPOINT)

    def _keeps_checkpoints(self) -> bool:
        return self.config.trainer.enable_checkpointing is not False

    @contextlib.contextmanager
    def _state_file(self) -> Iterator[Path | None]:
        """Where `bdl.sample` keeps its state. A resumed run works on a copy of the old run's."""
        state = (self.folder / _folder.CHECKPOINT).with_name(_STATE)
        if self.config.ckpt_path is None:
            yield state if self._keeps_checkpoints() else None
            return
        earlier = Path(self.config.ckpt_path).with_name(_STATE)
        if not earlier.is_file():
            raise FileNotFoundError(
                f"there is no {earlier} to resume from: to start afresh, leave ckpt_path out"
            )
        if self.trainer.is_global_zero:
            for path in earlier.parent.glob(f"{_STATE}*"):  # each rank has one
                with atomic_path(state.with_name(path.name)) as temporary:
                    shutil.copyfile(path, temporary)
        self.trainer.strategy.barrier()
        try:
            yield state
        except ValueError as error:
            if not str(error).startswith(str(state)):
                raise
            cause = str(error).removeprefix(str(state)).partition(": ")[0]
            raise ValueError(
                f"{earlier}{cause}: to resume, use the config.yaml in that run's folder; to start "
                "afresh, leave ckpt_path out"
            ) from error

    def _sample(self, state: Path | None) -> Ensemble:
        config, trainer = self.config, self.trainer
        own = {"chains": config.chains, "seed": config.seed_everything}
        return bdl.sample(
            self.model,
            self.splits.rows("train", trainer),
            validation=self.splits.rows("val", trainer),
            checkpoint=state,
            log_dir=self.folder if trainer.loggers else None,
            progress=config.trainer.enable_progress_bar is not False,
            distributed=trainer.world_size > 1,
            **self._reading,
            **config.sample.as_dict() | own,
        )

    def fit(self) -> dict[str, Any]:
        _folder.write_config(self.folder, self.parser, self.config)
        self._start_processes()
        with self._set_up():
            self._check_model()
            with self._state_file() as state, _without_repeats():
                self._save_checkpoint()
                ensemble = self._sample(state)
        if self.trainer.is_global_zero:
            ensemble.save(self.folder / _folder.ENSEMBLE)
        self.model.load_state_dict(ensemble[-1])
        self._save_checkpoint()
        if ensemble.settings and ensemble.settings.interrupted:
            raise KeyboardInterrupt
        return self._results(ensemble)

    def _score(self, ckpt_path: str | None) -> dict[str, Any]:
        path = Path(str(ckpt_path)).absolute().parent.parent / _folder.ENSEMBLE
        if not path.is_file():
            raise FileNotFoundError(
                f"there is no {path}, which a run writes at its end: resume it with bdl fit"
            )
        self._start_processes()
        with self._set_up():
            ensemble = Ensemble.load(path, self.model, **self._reading)
        self.model.load_state_dict(ensemble[-1])
        return self._results(ensemble)

    def _results(self, ensemble: Ensemble) -> dict[str, Any]:
        assert self.evaluate is not None
        # A likelihood that is no part of the model has its sampled noise in the ensemble's copy.
        self.evaluate.likelihood = ensemble.likelihood
        metrics, logged = self._scores_of(ensemble)
        metrics |= {
            "samples": len(ensemble),
            "chains": len(set(ensemble.chains)),
            "last_weights": self._last_weights(logged),
        }
        if ensemble.verdict is not None and ensemble.settings is not None:
            metrics["settings"] = dict(ensemble.settings)
            self.record.backends.update(ensemble.settings.get("backends", ()))
            metrics["verdict"] = dataclasses.asdict(ensemble.verdict)
        return self._finish(metrics)


class ClassifierSampleRun(_SampleRun, ClassifierRun):
    pass


class ModuleSampleRun(_SampleRun, ModuleRun):
    def _check_model(self) -> None:
        if self._has_own_optimizer():
            warnings.warn(
                f"sample is set, so {type(self.model).__name__}.configure_optimizers is not "
                "called. To use it instead, set sample to null.",
                stacklevel=1,
            )
        self._try_a_batch()
