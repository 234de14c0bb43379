"""One of several ranks of a Trainer, which runs, and then resumes from halfway."""

import sys
from pathlib import Path

import torch
import torch.distributed as dist

from bdl.huggingface import CollectSamples
from tests.huggingface.test_trainer import IDS, train

folder, results = Path(sys.argv[1]), []
for resume in (None, str(folder / "run/checkpoint-4")):
    collect = CollectSamples(1, 1)
    trainer = train(folder / "run", collect, resume=resume, ddp_backend="gloo", max_steps=8)
    dist.barrier()
    results.append(collect.ensemble.predict(IDS))
    dist.barrier()
torch.save([*results, trainer.state.log_history[0]["loss"]], folder / f"{dist.get_rank()}.pt")
dist.destroy_process_group()
