"""Drops the libraries' advice and notices that a user of this command cannot act on."""

import logging
import warnings

_PATTERNS = (
    ".*LeafSpec",
    r"\s*By default only one JsonargparseDeprecationWarning",
    r"\s*Changing class_path from",
    "CollectSamples holds no samples",
    "You defined a `validation_step` but have no `val_dataloader`",
    ".*dirpath has changed",
    "A `OneCycleLR` scheduler is using 'interval': 'epoch'",
    ".*Checkpoint directory .* exists and is not empty",
    ".*smaller than the logging interval",
    ".*Total length of .* is zero",
    ".*it is recommended to use `Trainer.devices=1, num_nodes=1",
    ".*callbacks used to create the checkpoint need to be provided",
)


def quieten() -> None:
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    for pattern in _PATTERNS:
        warnings.filterwarnings("ignore", pattern)
