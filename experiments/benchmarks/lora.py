"""What a sample of a LoRA model costs, over its trainable weights alone."""

import tempfile
from pathlib import Path

import peft
import torch
import transformers

import bdl
from experiments._timing import median_seconds, print_machine

SAMPLES = 50
ADAPTERS = {
    "rank 8 on attention": {"r": 8},
    "rank 16 on all linear layers": {"r": 16, "target_modules": "all-linear"},
}


def filled(model: torch.nn.Module, store: str) -> bdl.Ensemble:
    ensemble = bdl.Ensemble(model, store=store)
    for _ in range(SAMPLES):
        with torch.no_grad():
            for param in model.parameters():
                if param.requires_grad:
                    param.normal_()
        ensemble.add()
    return ensemble


def measure(model: torch.nn.Module) -> None:
    adapter = torch.nn.ParameterList(p for p in model.parameters() if p.requires_grad)
    trainable, whole = (sum(p.nbytes for p in part.parameters()) for part in (adapter, model))
    print(f"{trainable / 1e6:.2f} MB trainable of {whole / 1e6:.0f} MB")
    ensembles = {store: filled(model, store) for store in ("all", "trainable")}
    for store, ensemble in ensembles.items():
        base = whole - trainable if store == "all" else 0
        memory = sum(tensor.nbytes for tensor in ensemble.state_dict()["tensors"].values())
        with tempfile.TemporaryDirectory() as folder:
            ensemble.save(path := Path(folder, "ensemble.safetensors"))
            sizes = {"memory": memory, "file": path.stat().st_size}
        ratios = (f"{k} {(size - base) / SAMPLES / trainable:.3f}x " for k, size in sizes.items())
        print(f"store={store}:", *ratios)

    copies: list[list[torch.Tensor]] = []
    jobs = {"copy": lambda: copies.append([param.detach().clone() for param in adapter])}
    jobs |= {f"store={store}": ensemble.add for store, ensemble in ensembles.items()}
    seconds = median_seconds(jobs, rounds=20, calls=3)
    copy = seconds.pop("copy")
    print(f"time, over a plain copy of the adapter ({copy * 1e3:.2f} ms):")
    print(*(f"{name} {value / copy:.2f}x " for name, value in seconds.items()))


def main() -> None:
    print_machine()
    for name, options in ADAPTERS.items():
        print(f"\nGPT-2, {name}")
        base = transformers.GPT2LMHeadModel(transformers.GPT2Config())
        measure(peft.get_peft_model(base, peft.LoraConfig(fan_in_fan_out=True, **options)))


if __name__ == "__main__":
    main()
