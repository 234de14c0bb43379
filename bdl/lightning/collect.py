"""The callback that fills an `Ensemble`."""

import warnings
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer
from torch.optim import Optimizer
from torch.utils.hooks import RemovableHandle

from bdl import _checks
from bdl.ensemble import Ensemble
from bdl.lightning._trainer import find_sampler, from_all_ranks, log_scalars
from bdl.optim import Sampler

_RUN_FOLDER = "samples"


class CollectSamples(Callback):
    """Collects samples of the module's weights into `self.ensemble`.

    The ensemble is part of every checkpoint. With gradient accumulation, the callback also rescales
    the gradient of an epoch's last, shorter window, which would otherwise run too hot.

    Args:
        burn_in: Sampler steps to let pass first.
        thin: Sampler steps between samples.
        max_samples: The ensemble thins itself to stay within this number.
        directory: Keep the samples as files in this folder, not in memory.
        on_disk: Keep them as files in `samples/` of the run's log folder.
    """

    def __init__(
        self,
        burn_in: int = 0,
        thin: int = 1,
        *,
        max_samples: int | None = None,
        directory: str | Path | None = None,
        on_disk: bool = False,
    ) -> None:
        self.burn_in = _checks.integer("burn_in", burn_in, 0)
        self.thin = _checks.integer("thin", thin, 1)
        max_samples = _checks.optional_count("max_samples", max_samples)
        self.max_samples, self.directory, self.on_disk = max_samples, directory, on_disk
        self._ensemble: Ensemble | None = None
        self._hook: RemovableHandle | None = None
        self._checkpoint_path: Path | None = None
        self._batch_index = self._logged = 0

    @property
    def ensemble(self) -> Ensemble:
        if self._ensemble is None:
            raise AttributeError("there is no ensemble until a Trainer has run with this callback")
        return self._ensemble

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if self._ensemble is not None and self._ensemble._network.module is pl_module:
            return
        directory = self.directory
        if directory is None and self.on_disk and stage == "fit":
            directory = Path(str(trainer.log_dir), _RUN_FOLDER)
        self._ensemble = Ensemble(pl_module, self.max_samples, directory)
        self._ensemble._store.writes = trainer.is_global_zero
        trainer.strategy.barrier()  # every rank has looked at the directory before one writes

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if (sampler := find_sampler(trainer)) is None:
            warnings.warn("no optimizer is a bdl.optim sampler: nothing is collected", stacklevel=2)
            return
        seeds = [group["seed"] for group in sampler.param_groups if not group["seed_pending"]]
        if any(other != seeds for other in from_all_ranks(trainer, seeds)):
            raise ValueError(
                "the sampler's seed differs between ranks, so the replicas would drift apart: "
                "give every rank the same seed, or none"
            )
        self._hook = self.ensemble.follow(sampler, self.burn_in, self.thin)
        self._logged = -1

    def on_train_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int
    ) -> None:
        self._batch_index = batch_idx

    def on_before_optimizer_step(
        self, trainer: Trainer, pl_module: LightningModule, optimizer: Optimizer
    ) -> None:
        window = trainer.accumulate_grad_batches
        batches = self._batch_index % window + 1
        if batches < window and isinstance(optimizer, Sampler):
            for param in optimizer._params():
                if param.grad is not None:
                    param.grad.mul_(window / batches)

    def on_train_batch_end(self, trainer: Trainer, *args: Any, **kwargs: Any) -> None:
        if self._hook is not None and (offered := self.ensemble._store.offered) != self._logged:
            self._logged = offered
            log_scalars(trainer, {"ensemble/samples": len(self.ensemble)})

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        sampler = find_sampler(trainer)
        if sampler is not None and not len(self.ensemble):
            warnings.warn(
                f"no sample was collected: the run ended at step {sampler.num_steps}, and the "
                f"first is due at step {self.burn_in + self.thin}, or later if a cycle is "
                "exploring then. Run for longer or lower burn_in.",
                stacklevel=2,
            )

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if self._hook is not None:
            self._hook.remove()
            self._hook = None

    def state_dict(self) -> dict[str, Any]:
        return {} if self._ensemble is None else {"ensemble": self._ensemble.state_dict()}

    def on_load_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        self._checkpoint_path = Path(trainer.ckpt_path) if trainer.ckpt_path else None

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        state = state_dict["ensemble"]
        if "directory" in state and self._checkpoint_path and not Path(state["directory"]).is_dir():
            # The run's folder may have been moved or copied here from another machine.
            beside = self._checkpoint_path.resolve().parent.parent / _RUN_FOLDER
            if beside.is_dir():
                state = state | {"directory": str(beside)}
        self.ensemble.load_state_dict(state)
