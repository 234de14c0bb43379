"""The callback that fills an `Ensemble` and watches the chain."""

import contextlib
import itertools
import warnings
from pathlib import Path
from typing import Any

import torch.distributed as dist
from torch import nn
from torch.utils.hooks import RemovableHandle
from transformers import TrainerCallback, TrainerControl, TrainerState, TrainingArguments

from bdl import _checks, _collectives, _monitoring, likelihoods
from bdl._batches import Forward
from bdl._outputs import LikelihoodLike
from bdl.diagnostics import Thermometer
from bdl.ensemble import Ensemble
from bdl.huggingface import _settings
from bdl.huggingface._accumulation import MeanOverWindow
from bdl.optim import Sampler

_STATE_KEY = "bdl.CollectSamples"  # in the stateful_callbacks of trainer_state.json


def _unused_folder(output_dir: Path) -> Path:
    names = itertools.chain(["samples"], (f"samples-{number}" for number in itertools.count(1)))
    return next(output_dir / name for name in names if not (output_dir / name).exists())


class CollectSamples(TrainerCallback):
    """A callback for the Hugging Face `Trainer` that collects samples into its `ensemble`.

    Each sample is a file, and each of the Trainer's checkpoints refers to those taken so far. So
    `train(resume_from_checkpoint=...)` goes on with all of them.

    The callback measures the chain's temperatures in its `thermometer`, and adds `ensemble/samples`
    to the Trainer's logs. With `report_to="tensorboard"`, it writes the step size and each tensor's
    temperatures to `runs/sampler` in the Trainer's `output_dir`.

    With gradient accumulation or several devices, the Trainer would add up the mean losses of some
    models. The callback scales such a loss, so that it stays a mean over all the batches.

    Args:
        burn_in: The number of sampler steps to let pass before any is kept.
        thin: The number of sampler steps between two samples.
        max_samples: The most samples to keep. The ensemble thins itself to stay within this number.
        directory: The folder for the samples. The default is `samples` in the Trainer's
            `output_dir`, or `samples-1` and so on if earlier runs have left theirs.
        likelihood: What the outputs mean, as in `Ensemble`.
        forward: A function `(model, batch)` that returns `(output, targets)`, as in `Ensemble`.
        store: `"all"` or `"trainable"`. With `"trainable"`, a frozen base model is not written.
        every_n_steps: The number of sampler steps between two measurements of the temperatures.

    Example:
        ```python
        import torch
        import transformers as hf
        import bdl

        sizes = {"hidden_size": 12, "intermediate_size": 12, "num_hidden_layers": 1}
        model = hf.BertForSequenceClassification(hf.BertConfig(vocab_size=8, **sizes))
        rows = [{"input_ids": ids, "labels": ids[0] % 2} for ids in torch.randint(8, (64, 6))]

        sampler = bdl.optim.SGHMC(model.parameters(), lr=1e-3, num_data=len(rows), prior_std=1.0)
        collect = bdl.huggingface.CollectSamples(burn_in=4, thin=2)
        arguments = hf.TrainingArguments(
            "run", max_steps=10, max_grad_norm=0, lr_scheduler_type="constant"
        )
        hf.Trainer(
            model, arguments, train_dataset=rows, optimizers=(sampler, None), callbacks=[collect]
        ).train()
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
        likelihood: LikelihoodLike | None = None,
        forward: Forward | None = None,
        store: str = "all",
        every_n_steps: int = 10,
    ) -> None:
        self.burn_in = _checks.integer("burn_in", burn_in, 0)
        self.thin = _checks.integer("thin", thin, 1)
        self.every_n_steps = _checks.integer("every_n_steps", every_n_steps, 1)
        self.directory = directory
        self._options: dict[str, Any] = {
            "max_samples": _checks.optional_count("max_samples", max_samples),
            "likelihood": None if likelihood is None else likelihoods.resolve(likelihood),
            "forward": forward,
            "store": _checks.choice("store", store, ("all", "trainable")),
        }
        self.thermometer: Thermometer | None = None
        self._ensemble: Ensemble | None = None
        self._hooks: list[RemovableHandle | Thermometer | MeanOverWindow] = []
        self._writer: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_hooks": [], "_writer": None}

    @property
    def ensemble(self) -> Ensemble:
        """The samples of the latest run."""
        if self._ensemble is None:
            raise AttributeError("there is no ensemble until a Trainer has run with this callback")
        return self._ensemble

    def on_train_begin(
        self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **parts: Any
    ) -> None:
        self._stop()  # an interrupted run gets no on_train_end
        model, sampler = parts["model"], _settings.checked_sampler(parts["optimizer"], args)
        if state.global_step and not sampler.num_steps:
            raise ValueError(
                "this checkpoint lacks the sampler's state, so its chain cannot go on: leave "
                "save_only_model off, or load its weights and start a new run"
            )
        self._ensemble = self._open(model, args, state)
        self.thermometer = Thermometer(
            sampler, model, every=self.every_n_steps, burn_in=self.burn_in
        )
        self._hooks += [
            self.thermometer,
            self._ensemble.follow(sampler, self.burn_in, self.thin),
            _settings.watch_num_data(model, sampler, parts["train_dataloader"]),
        ]
        if args.gradient_accumulation_steps * max(args.world_size, args.n_gpu) > 1:
            self._hooks.append(MeanOverWindow(model))
        if "tensorboard" in args.report_to and state.is_world_process_zero:
            from torch.utils.tensorboard import SummaryWriter

            self._writer = SummaryWriter(str(Path(args.output_dir, "runs", "sampler")))
            self._hooks.append(sampler.register_step_post_hook(self._write_scalars))

    def _locate(
        self, model: nn.Module, output_dir: Path, saved: dict[str, Any] | None
    ) -> tuple[Path, dict[str, Any] | None]:
        """The folder to write to, and the saved state with the folder where its samples are now."""
        folder = Path(self.directory or _unused_folder(output_dir))
        if saved is None:
            return folder, None
        recorded = Path(saved["directory"])
        beside = (output_dir / recorded.name).resolve()
        with contextlib.suppress(FileNotFoundError):  # the run's folder may have been moved here
            if beside.is_dir() and saved["offered"]:
                Ensemble(model, **self._options).load_state_dict(saved | {"directory": str(beside)})
                recorded = beside
        if self.directory is None and recorded == beside:
            folder = beside
        return folder, saved | {"directory": str(recorded)}

    def _open(self, model: nn.Module, args: TrainingArguments, state: TrainerState) -> Ensemble:
        output_dir = Path(args.output_dir)
        folder, saved = self._locate(model, output_dir, state.stateful_callbacks.get(_STATE_KEY))
        if saved is None and state.global_step >= self.burn_in + self.thin:
            warnings.warn(
                f"the checkpoint at step {state.global_step} was made without CollectSamples, so "
                "samples are collected from here on only",
                stacklevel=2,
            )
        writes = state.is_world_process_zero
        if is_distributed := dist.is_available() and dist.is_initialized():
            folder = _collectives.from_all_ranks(folder, [args.device])[0]
        ensemble = Ensemble(model, directory=folder, writes=writes, **self._options)
        if is_distributed:
            _collectives.barrier([args.device])  # all have looked at the folder before one writes
        if saved is not None:
            ensemble.load_state_dict(saved)
        return ensemble

    def _write_scalars(self, sampler: Sampler, *_: Any) -> None:
        if sampler.num_steps % self.every_n_steps == 0 and self.thermometer is not None:
            scalars = _monitoring.settings(sampler) | {"ensemble/samples": len(self.ensemble)}
            for tag, value in (
                scalars | _monitoring.temperatures(self.thermometer.latest())
            ).items():
                self._writer.add_scalar(tag, value, sampler.num_steps)

    def on_step_end(
        self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **parts: Any
    ) -> None:
        # Any checkpoint of this step is written after this, and so holds it.
        state.stateful_callbacks[_STATE_KEY] = self.ensemble.state_dict()

    def on_log(
        self,
        args: TrainingArguments,
        state: TrainerState,
        control: TrainerControl,
        logs: dict[str, float] | None = None,
        **parts: Any,
    ) -> None:
        if self._hooks and logs is not None and "loss" in logs:
            for entry in (logs, *state.log_history[-1:]):
                entry["ensemble/samples"] = len(self.ensemble)

    def on_train_end(
        self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **parts: Any
    ) -> None:
        self._stop()
        if not len(self.ensemble):
            message = _monitoring.no_sample_collected(state.global_step, self.burn_in + self.thin)
            warnings.warn(message, stacklevel=2)

    def _stop(self) -> None:
        while self._hooks:
            self._hooks.pop().remove()
        if self._writer is not None:
            self._writer.close()
            self._writer = None
