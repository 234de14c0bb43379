"""The callback that logs the state of the chain."""

from collections.abc import Mapping
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer
from torch import Tensor
from torch.optim import Optimizer
from torch.utils.hooks import RemovableHandle

from bdl import _checks, _monitoring
from bdl._errors import DivergenceError
from bdl.diagnostics import Thermometer
from bdl.lightning._trainer import (
    current_step,
    find_callback,
    find_sampler,
    log_interval,
    log_scalars,
)
from bdl.lightning.collect import CollectSamples


class MonitorSampler(Callback):
    """A callback that logs the loss, the step size and each tensor's temperatures.

    It also stops a run that has diverged. Its `thermometer` holds the temperatures since the
    `burn_in` of `CollectSamples`, and `bdl.diagnostics.check_chain` takes it.

    Args:
        every_n_steps: The number of sampler steps between two logs. The default is the Trainer's
            `log_every_n_steps`.

    Example:
        ```python
        import functools

        import lightning as L
        import bdl

        data = bdl.lightning.ImageData("fashion_sample", val_size=0)
        sghmc = functools.partial(bdl.optim.SGHMC, lr=0.02, prior_std=0.3)
        model = bdl.lightning.Classifier(hidden=[16], optimizer=sghmc)
        monitor = bdl.lightning.MonitorSampler(every_n_steps=5)
        L.Trainer(max_steps=20, devices=1, callbacks=[monitor]).fit(model, data)
        print(monitor.thermometer.latest())
        ```
    """

    def __init__(self, *, every_n_steps: int | None = None) -> None:
        every_n_steps = _checks.optional_count("every_n_steps", every_n_steps)
        self.every_n_steps = every_n_steps
        self.thermometer: Thermometer | None = None
        self._hooks: list[RemovableHandle | Thermometer] = []
        self._due: dict[str, float] = {}
        self._losses: list[Tensor] = []

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_hooks": []}

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        sampler = find_sampler(trainer)
        interval = self.every_n_steps or log_interval(trainer)
        self._losses, self.thermometer = [], None

        # Read at the step itself: by the end of the batch, a scheduler has set the next lr.
        def record(optimizer: Optimizer, *_: Any) -> None:
            if (trainer.global_step + 1 if sampler is None else sampler.num_steps) % interval == 0:
                self._due = _monitoring.settings(optimizer)

        if sampler is not None:
            collect = find_callback(trainer, CollectSamples)
            burn_in = 0 if collect is None else collect.burn_in
            self.thermometer = Thermometer(sampler, pl_module, every=interval, burn_in=burn_in)
            self._hooks.append(self.thermometer)
        if optimizers := [sampler] if sampler else trainer.optimizers:
            self._hooks.append(optimizers[0].register_step_post_hook(record))

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        loss = outputs.get("loss") if isinstance(outputs, Mapping) else outputs
        if isinstance(loss, Tensor) and loss.numel() == 1:
            self._losses.append(loss.detach())
        if not self._due:
            return
        scalars, self._due = self._due, {}
        if self._losses:
            # Lightning hands over the loss already divided by the accumulation window.
            mean: Any = sum(self._losses) * trainer.accumulate_grad_batches / len(self._losses)
            scalars["sampler/loss"], self._losses = mean.item(), []
            if not mean.isfinite():
                self._check_finite(trainer, pl_module)
        if self.thermometer is not None:
            scalars |= _monitoring.temperatures(self.thermometer.latest())
        log_scalars(trainer, scalars)

    @staticmethod
    def _check_finite(trainer: Trainer, pl_module: LightningModule) -> None:
        for name, param in pl_module.named_parameters():
            if not param.isfinite().all():
                raise DivergenceError(
                    f"training diverged by step {current_step(trainer)}: parameter {name!r} is no "
                    "longer finite. Use a smaller lr."
                )

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        while self._hooks:
            self._hooks.pop().remove()
