"""The `trainer` section of a config, and the Trainer that it makes."""

import re
from datetime import timedelta
from pathlib import Path
from typing import Any

from jsonargparse import Namespace
from jsonargparse.typing import restricted_string_type
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import ProgressBar, TQDMProgressBar
from lightning.pytorch.cli import LightningArgumentParser
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins.io import CheckpointIO

from bdl.cli import _devices, _report
from bdl.cli._checkpoints import LastCheckpoint, SafeCheckpoints

# Tried before int, which would take 1:12:30:00 for a number in base 60.
_Duration: Any = restricted_string_type("Duration", r"^\d+(:\d+)+$")
_COUNT_OR_FRACTION = "A whole number counts batches, and a fraction such as 1.0 is a share of them."
# The parser takes the first type of a union that fits. Python caches unions without regard to their
# order, so the Trainer's own annotations can come back with float first, and 1 would become 1.0.
_ORDERED_TYPES: dict[str, tuple[Any, Any, str]] = {
    "devices": (int | list[int] | str, 1, "How many devices to use, a list of them, or auto."),
    "limit_train_batches": (int | float | None, None, _COUNT_OR_FRACTION),
    "limit_val_batches": (int | float | None, None, _COUNT_OR_FRACTION),
    "limit_test_batches": (int | float | None, None, _COUNT_OR_FRACTION),
    "limit_predict_batches": (int | float | None, None, _COUNT_OR_FRACTION),
    "overfit_batches": (int | float, 0.0, _COUNT_OR_FRACTION),
    "val_check_interval": (
        _Duration | int | float | str | timedelta | dict[str, int] | None,
        None,
        f"{_COUNT_OR_FRACTION} DD:HH:MM:SS is a time.",
    ),
    "gradient_clip_val": (int | float | None, None, "Clips gradients, which biases a sampler."),
}


def add_options(parser: LightningArgumentParser) -> None:
    parser.add_class_arguments(
        Trainer, "trainer", skip=set(_ORDERED_TYPES), instantiate=False, fail_untyped=False
    )
    groups: Any = parser.groups
    for name, (kind, default, summary) in _ORDERED_TYPES.items():
        groups["trainer"].add_argument(
            f"--trainer.{name}", type=kind, default=default, help=summary
        )
    parser.set_defaults(
        {
            "trainer.default_root_dir": "runs",
            "trainer.enable_model_summary": False,
            "trainer.num_sanity_val_steps": 0,
        }
    )


def has_an_end(options: Namespace) -> bool:
    """Whether the config says how long to run. Lightning would settle on 1,000 epochs."""
    counted = options.max_epochs is not None or options.max_steps != -1
    return counted or bool(options.max_time or options.fast_dev_run)


def check_strategy(options: Namespace) -> None:
    strategy = options.strategy
    start = strategy if isinstance(strategy, str) else strategy.get("init_args.start_method", "")
    if re.search("spawn|fork|notebook", start):
        raise ValueError(
            f"with {start}, the samples and scores would stay in processes that end with the "
            "training: set trainer.strategy to ddp"
        )


def _as_list(value: Any) -> list[Any]:
    return [] if value is None else value if isinstance(value, list) else [value]


def build(
    parser: LightningArgumentParser,
    section: Namespace,
    folder: Path,
    own: list[Callback],
    checkpoint: LastCheckpoint,
) -> Trainer:
    """The section's Trainer, with the run's own callbacks, logger and checkpoints added."""
    options = parser.instantiate(Namespace(trainer=section), False).trainer.as_dict()

    def wanted(name: str) -> bool:
        return options[name] is not False and not options["barebones"]

    callbacks = [*_as_list(options["callbacks"]), *own]
    if wanted("enable_checkpointing") and not options["fast_dev_run"]:
        callbacks.append(checkpoint)
    if wanted("enable_progress_bar") and not any(isinstance(c, ProgressBar) for c in callbacks):
        if _report.on_terminal():
            callbacks.append(TQDMProgressBar(refresh_rate=50))
        elif not options["enable_progress_bar"]:
            options["enable_progress_bar"] = False
    if wanted("logger"):
        given = [logger for logger in _as_list(options["logger"]) if logger is not True]
        options["logger"] = [TensorBoardLogger(folder, "", "", default_hp_metric=False), *given]
    plugins = _as_list(options["plugins"])
    if not any(isinstance(plugin, CheckpointIO) for plugin in plugins):
        plugins = [*plugins, SafeCheckpoints()]
    options |= {"callbacks": callbacks, "plugins": plugins, "default_root_dir": folder}
    options["accelerator"] = _devices.accelerator_for(section)
    return Trainer(**options)
