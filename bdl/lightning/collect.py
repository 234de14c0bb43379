"""The callback that fills an `Ensemble`."""

import warnings
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer
from torch import nn
from torch.optim import Optimizer
from torch.utils.hooks import RemovableHandle

from bdl import _checks, _monitoring, likelihoods
from bdl._batches import Forward
from bdl._modules import unwrap
from bdl._optimizers import unwrap_optimizer
from bdl._outputs import LikelihoodLike
from bdl.ensemble import Ensemble
from bdl.lightning._trainer import find_sampler, from_all_ranks, likelihood_of, log_scalars
from bdl.optim import Sampler

_RUN_FOLDER = "samples"


def _glimpse(module: nn.Module) -> tuple[float, ...]:
    """The last value of each parameter, which tells one set of weights from another."""
    params = (p.detach() for p in module.parameters() if type(p) is nn.Parameter and p.numel())
    return tuple(param[(-1,) * param.ndim].item() for param in params)


class CollectSamples(Callback):
    """A callback that collects samples of the module's weights into its `ensemble`.

    The ensemble is saved in every checkpoint. A test or a validation scores the samples of the
    checkpoint that it is given. Without one, it scores the samples that were collected, also if the
    module was loaded from one of the run's checkpoints. Afterwards `ensemble` again holds all that
    were collected.

    With gradient accumulation, an epoch's last step may have fewer batches than the others. Its
    gradient would be too small and the chain too hot, so the callback rescales it.

    Args:
        burn_in: The number of sampler steps to let pass before any is kept.
        thin: The number of sampler steps between two samples.
        max_samples: The most samples to keep. The ensemble thins itself to stay within this number.
        directory: Keep the samples as files in this folder, and not in memory.
        on_disk: Keep the samples as files in `samples/` of the run's log folder.
        likelihood: What the outputs mean, as in `Ensemble`. The default is the module's
            `likelihood` attribute.
        forward: A function `(module, batch)` that returns `(output, targets)`, as in `Ensemble`.
        store: `all` or `trainable`. With `trainable`, the ensemble keeps only a fingerprint of the
            tensors that never change.

    Example:
        ```python
        import functools

        import lightning as L
        import bdl

        data = bdl.lightning.ImageData("fashion_sample", val_size=0)
        sghmc = functools.partial(bdl.optim.SGHMC, lr=0.02, prior_std=0.3)
        model = bdl.lightning.Classifier(hidden=[16], optimizer=sghmc)
        collect = bdl.lightning.CollectSamples(burn_in=10, thin=5)
        L.Trainer(max_steps=25, devices=1, callbacks=[collect]).fit(model, data)
        assert len(collect.ensemble) == 3
        ```
    """

    def __init__(
        self,
        burn_in: int = 0,
        thin: int = 1,
        *,
        max_samples: int | None = None,
        directory: str | Path | None = None,
        on_disk: bool = False,
        likelihood: LikelihoodLike | None = None,
        forward: Forward | None = None,
        store: str = "all",
    ) -> None:
        self.burn_in = _checks.integer("burn_in", burn_in, 0)
        self.thin = _checks.integer("thin", thin, 1)
        max_samples = _checks.optional_count("max_samples", max_samples)
        self.max_samples, self.directory, self.on_disk = max_samples, directory, on_disk
        self.likelihood = None if likelihood is None else likelihoods.resolve(likelihood)
        self.forward, self.store = forward, _checks.choice("store", store, ("all", "trainable"))
        self._ensemble: Ensemble | None = None  # the one in use
        self._collected: Ensemble | None = None  # the one that the latest fit has filled
        self._hook: RemovableHandle | None = None
        self._checkpoint_path: Path | None = None
        self._only_scoring = self._has_loaded = False
        self._glimpses: set[tuple[float, ...]] = set()  # of the weights that the fit has saved
        self._batch_index = self._logged = 0

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_hook": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A pickle from an earlier release lacks some of the attributes.
        vars(self).update(vars(CollectSamples()) | {"_collected": state["_ensemble"]} | state)

    @property
    def ensemble(self) -> Ensemble:
        if self._ensemble is None:
            raise AttributeError("there is no ensemble until a Trainer has run with this callback")
        return self._ensemble

    def _new_ensemble(self, module: nn.Module, **options: Any) -> Ensemble:
        likelihood = self.likelihood or likelihood_of(module)
        options |= {"likelihood": likelihood, "forward": self.forward, "store": self.store}
        return Ensemble(module, self.max_samples, **options)

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._stop_following()
        collected = self._collected
        if collected is not None and collected.model is unwrap(pl_module):
            self._ensemble = collected
        elif stage == "fit":
            self._ensemble = self._collected = self._ensemble_to_fill(trainer, pl_module)
            self._glimpses = set()
        else:  # which samples it gets is settled once its weights have been loaded
            self._ensemble = self._new_ensemble(pl_module, directory=self.directory, writes=False)
        self._has_loaded = False
        trainer.strategy.barrier()  # every rank has looked at the directory before one writes

    def _ensemble_to_fill(self, trainer: Trainer, pl_module: LightningModule) -> Ensemble:
        directory = self.directory
        if directory is None and self.on_disk:
            directory = Path(str(trainer.log_dir), _RUN_FOLDER)
        if directory is None and self._collected and trainer.ckpt_path is None:
            warnings.warn(
                f"a new module gets a new ensemble, so CollectSamples lets go of the "
                f"{len(self._collected)} samples that it had: give each run a callback of its own",
                stacklevel=2,
            )
        if directory is None and getattr(trainer.strategy, "_start_method", "popen") != "popen":
            warnings.warn(
                "this strategy trains in processes that end with the run, and their samples will "
                'not reach this one: give CollectSamples a directory, or use strategy="ddp"',
                stacklevel=2,
            )
        return self._new_ensemble(pl_module, directory=directory, writes=trainer.is_global_zero)

    def _choose_samples(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        """Weights that come with no samples get those collected only if they are of that run."""
        collected = self._collected
        if trainer.state.fn == "fit" or self._has_loaded or not collected:
            return
        if self._ensemble is not collected:
            self._ensemble = self._new_ensemble(pl_module)
            if _glimpse(pl_module) in self._glimpses:
                self._ensemble.load_state_dict(collected.state_dict())
        if trainer.ckpt_path and self._ensemble:
            warnings.warn(
                f"{trainer.ckpt_path} holds no samples, so the {len(collected)} samples of the "
                "latest fit are used",
                stacklevel=2,
            )

    on_test_start = on_validation_start = on_predict_start = _choose_samples

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        if trainer.state.fn == "fit":
            self._glimpses.add(_glimpse(pl_module))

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
        if batches < window and isinstance(unwrap_optimizer(optimizer), Sampler):
            for param in (param for group in optimizer.param_groups for param in group["params"]):
                if param.grad is not None:
                    param.grad.mul_(window / batches)

    def on_train_batch_end(self, trainer: Trainer, *args: Any, **kwargs: Any) -> None:
        if self._hook is not None and len(self.ensemble) != self._logged:
            self._logged = len(self.ensemble)
            log_scalars(trainer, {"ensemble/samples": self._logged})

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._glimpses.add(_glimpse(pl_module))
        sampler = find_sampler(trainer)
        if sampler is not None and not len(self.ensemble):
            message = _monitoring.no_sample_collected(sampler.num_steps, self.burn_in + self.thin)
            warnings.warn(message, stacklevel=2)

    def _stop_following(self) -> None:
        if self._hook is not None:
            self._hook.remove()
            self._hook = None

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._stop_following()
        self._ensemble = self._collected or self._ensemble

    def on_exception(self, trainer: Trainer, *args: Any, **kwargs: Any) -> None:
        self._ensemble = self._collected or self._ensemble

    def state_dict(self) -> dict[str, Any]:
        return {} if self._ensemble is None else {"ensemble": self._ensemble.state_dict()}

    def on_load_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        self._checkpoint_path = Path(trainer.ckpt_path) if trainer.ckpt_path else None
        self._only_scoring = trainer.state.fn != "fit"

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if not self._only_scoring:
            self._restore(self.ensemble, state_dict["ensemble"])
            return
        saved = self._new_ensemble(self.ensemble.model)
        self._restore(saved, state_dict["ensemble"])
        if len(saved) or not self._collected:
            self._ensemble, self._has_loaded = saved, True

    def _restore(self, ensemble: Ensemble, state: dict[str, Any]) -> None:
        try:
            ensemble.load_state_dict(state)
        except FileNotFoundError:
            # The run's folder may have been moved or copied here from another machine.
            path = self._checkpoint_path
            if path is None or not (beside := path.resolve().parent.parent / _RUN_FOLDER).is_dir():
                raise
            ensemble.load_state_dict(state | {"directory": str(beside)})
