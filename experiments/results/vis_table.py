"""Trains the autoencoders, scores them, and writes the table in docs/vis.md.

Finished parts are kept, so the command can be interrupted and run again.
"""

import fnmatch
import functools
from collections.abc import Callable
from pathlib import Path

import torch

from bdl import evidence
from bdl.cli._autoencoder_run import AutoencoderRun
from bdl.lightning import Autoencoder, ImageData
from experiments import _runs

DATA_SETS = {"mnist": ("MNIST", "sample"), "fashion": ("Fashion-MNIST", "threshold")}
PLAIN = ["--autoencoder.refine_steps=0", "--trainer.max_epochs=15"]
MODELS = {
    "vae_paper": ("vis_paper", PLAIN),
    "vis_paper": ("vis_paper", []),
    "vae": ("vae", []),
    "vis": ("vis", []),
}
# The label, the model, the steps at test time, and the published figure for each data set.
ROWS = [
    ("VIS-0-0", "vae_paper", 0, (-100.91, -125.57)),
    ("VIS-0-10", "vae_paper", 10, (-96.16, -120.53)),
    ("VIS-5-10", "vis_paper", 10, (-82.74, -105.08)),
    ("Our VAE", "vae", 0, None),
    ("**Our default**", "vis", 10, None),
]
BASELINES = {
    "VAE": (-98.29, -126.73),
    "SIVI": (-97.77, -121.53),
    "HMC-DLGM": (-96.23, -117.74),
    "VCD": (-95.86, -117.65),
    "UIVI": (-94.09, -110.72),
}
DRAWS, AIS_IMAGES, SIMULATED_IMAGES = 300, 1000, 128
AIS = {"temperatures": 250, "chains": 4, "leapfrog_steps": 4, "seed": 0}


def stored(path: Path, compute: Callable[[], evidence.Estimate]) -> evidence.Estimate:
    def as_lists() -> list[object]:
        found = compute()
        columns = found.values, found.errors, found.effective_draws
        return [*(column.tolist() for column in columns), found.bound]

    *columns, bound = _runs.kept(path, as_lists)
    return evidence.Estimate(*map(torch.tensor, columns), bound)


def measure(dataset: str, name: str, root: str, out: Path) -> dict:
    (config, flags), folder = MODELS[name], out / f"{dataset}_{name}"

    def train() -> float:
        options = [*flags, f"--data.root={root}", "--trainer.accelerator=cpu"]
        return _runs.train(AutoencoderRun, f"{dataset}_{config}", options, folder)[1]

    results = {"seconds": _runs.kept(folder / "seconds.json", train)}
    model = Autoencoder.load_from_checkpoint(folder / "checkpoints/last.ckpt").eval()
    vae = model.requires_grad_(False).vae
    data = ImageData(dataset, root, binarize=DATA_SETS[dataset][1], eval_batch_size=10_000)
    images = next(iter(data.test_dataloader()))[0]
    z, simulated = vae.sample(SIMULATED_IMAGES, seed=0)

    def sampled(x: torch.Tensor) -> evidence.Estimate:
        return evidence.importance(vae.log_joint, x, vae.proposal, DRAWS, seed=0)

    jobs = {
        # Annealing shows that importance sampling is loose for the published VIS model.
        "importance": lambda: sampled(images[:AIS_IMAGES] if name == "vis_paper" else images),
        "ais": lambda: evidence.ais(vae.log_joint, images[:AIS_IMAGES], vae.prior, **AIS),
        "simulated_importance": lambda: sampled(simulated),
        "simulated_ais": lambda: evidence.ais(vae.log_joint, simulated, vae.prior, **AIS),
        "simulated_upper": lambda: evidence.ais_upper_bound(
            vae.log_joint, simulated, z, vae.prior, **AIS
        ),
    }
    for steps in [steps for _, model_name, steps, _ in ROWS if model_name == name]:
        arguments = vae.log_joint, images, vae.guide, model.refinement
        jobs[f"published_{steps}"] = functools.partial(
            evidence.published_not_a_bound, *arguments, steps=steps, seed=0
        )
    return results | {key: stored(folder / f"{key}.json", job) for key, job in jobs.items()}


def signed(difference: evidence.Difference) -> str:
    return f"{difference.mean:+.2f} ± {difference.error:.2f}"


def main_table(results: dict[str, dict[str, dict]]) -> str:
    rows = []
    for column, (dataset, models) in enumerate(results.items()):
        rows.append([f"**{DATA_SETS[dataset][0]}**", *[""] * 7])
        for label, name, steps, published in ROWS:
            own, plain = models[name], models["vae"]
            cells = [label, f"{published[column]:.2f}" if published else ""]
            cells.append(f"{own[f'published_{steps}'].mean:.2f}")
            for key in ("importance", "ais"):
                if len(own[key].values) < len(plain[key].values):
                    cells += ["not tight", ""]
                    continue
                gain = "" if own is plain else signed(own[key].minus(plain[key]))
                cells += [f"{own[key].mean:.2f}", gain]
            rows.append([*cells, f"{own['seconds'] / 60:.1f}"])
        rows += [[name, "", "", f"*{pair[column]}*", *[""] * 4] for name, pair in BASELINES.items()]
    header = ["", "Published score", "Our run of that score", "log p(x), IS", "minus our VAE"]
    return _runs.markdown([*header, "log p(x), AIS", "minus our VAE", "Minutes"], rows)


def tightness_table(results: dict[str, dict[str, dict]]) -> str:
    rows = []
    for dataset, models in results.items():
        for label, name, *_ in ROWS[:1] + ROWS[2:]:
            own = models[name]
            whole, upper = own["importance"], own["simulated_upper"]
            columns = whole.values, whole.errors, whole.effective_draws
            first = evidence.Estimate(*(column[:AIS_IMAGES] for column in columns), whole.bound)
            gaps = first.minus(own["ais"]), upper.minus(own["simulated_ais"])
            gaps += (upper.minus(own["simulated_importance"]),)
            title = f"{DATA_SETS[dataset][0]}, {label.strip('*')}"
            rows.append([title, f"{whole.effective_draws.median():.0f}", *map(signed, gaps)])
    header = ["", "Effective draws", "IS minus AIS", "Upper minus AIS", "Upper minus IS"]
    return _runs.markdown(header, rows)


def main() -> None:
    options = _runs.command_line(__doc__, "runs/vis").parse_args()
    torch.set_num_threads(1)
    results = {
        dataset: {
            name: measure(dataset, name, options.data, options.out)
            for name in MODELS
            if fnmatch.fnmatch(f"{dataset}_{name}", options.only or "*")
        }
        for dataset in DATA_SETS
    }
    if options.only is None:
        for name, table in (("scores", main_table), ("tightness", tightness_table)):
            _runs.replace_table(_runs.ROOT / "docs/vis.md", name, table(results))
            print(table(results))


if __name__ == "__main__":
    main()
