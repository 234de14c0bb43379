import json

import torch

from bdl.cli import main

TINY = """\
name: tiny
seed_everything: 3
data: {dataset: fashion_sample, batch_size: 500, val_size: 100}
model: {hidden: [8]}
optimizer:
  class_path: bdl.optim.SGHMC
  init_args:
    lr: 5e-2
    prior_std: 1
collect: {burn_in: 4, thin: 3}
trainer: {max_epochs: 3, log_every_n_steps: 2}
"""


def bdl_run(out, *args, command="fit", config=TINY):
    """Run the command in this process; return its status and the newest run's folder."""
    out.mkdir(parents=True, exist_ok=True)
    path = out / "config.yaml"
    path.write_bytes(config if isinstance(config, bytes) else config.encode())
    flags = ["--config", path, "--trainer.default_root_dir", out, *args]
    status = main([command, *map(str, flags)])
    return status, max((path for path in out.iterdir() if path.is_dir()), default=None)


def metrics(folder):
    return json.loads((folder / "metrics.json").read_text())


def final_weights(folder):
    return torch.load(folder / "checkpoints/last.ckpt", weights_only=True)["state_dict"]
