"""Regression on six UCI sets with one hidden layer of 50 units, by `bdl.sample` at its defaults.

python -m experiments.results.uci --data ROOT

ROOT/uci holds `<name>.csv`, whose last column is the target, and `<name>.test_rows.json`, which
lists the test rows of the splits of Hernández-Lobato and Adams (2015).
"""

import copy
import json
import math
import time
import warnings
from fnmatch import fnmatch
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

import bdl
from experiments._runs import ROOT, command_line, kept, markdown, replace_table

SPLITS = {"concrete": 20, "energy": 20, "yacht": 20, "kin8nm": 5, "power": 5, "naval": 5}
BEST_PUBLISHED = {
    "concrete": -2.72,
    "energy": -0.93,
    "yacht": -1.18,
    "kin8nm": 1.35,
    "power": -2.70,
    "naval": 7.31,
}
MEMBERS, DECAYS, ADAM_STEPS, ADAM_BATCH = 5, (0.0, 1.0, 10.0), 4000, 100

Pair = tuple[Tensor, Tensor]


class Split(NamedTuple):
    train: Pair
    test: Pair
    unit: float  # the targets' sd before they were standardised


def load(root: str, name: str, split: int, *, validate: bool = False) -> Split:
    """With `validate`, a sixth of the training rows stands in for the test rows."""
    table = np.loadtxt(Path(root, "uci", f"{name}.csv"), delimiter=",", skiprows=1)
    test = json.loads(Path(root, "uci", f"{name}.test_rows.json").read_text("utf-8"))[split]
    train = np.setdiff1d(np.arange(len(table)), test)
    if validate:
        test, train = np.split(np.random.default_rng(split).permutation(train), [len(train) // 6])
    mean, std = table[train].mean(0), table[train].std(0)
    std[np.ptp(table[train], axis=0) == 0] = 1
    rows = torch.tensor((table - mean) / std, dtype=torch.float32)
    return Split((rows[train, :-1], rows[train, -1]), (rows[test, :-1], rows[test, -1]), std[-1])


def network(inputs: int, outputs: int) -> nn.Module:
    return nn.Sequential(nn.Linear(inputs, 50), nn.ReLU(), nn.Linear(50, outputs))


def sampled(likelihood: str, data: Pair, **options: Any) -> bdl.Ensemble:
    model = network(data[0].shape[1], 2 if likelihood == "heteroscedastic" else 1)
    with warnings.catch_warnings(action="ignore", category=bdl.ConvergenceWarning):
        return bdl.sample(model, data, likelihood, progress=False, **options)


def deep_ensemble(data: Pair) -> bdl.Ensemble:
    """Five Adam runs. A tenth of the rows chooses each one's weight decay and its best step."""
    order = torch.randperm(len(data[0]))
    held, rest = order.tensor_split([len(order) // 10])
    (x, y), models = data, [network(data[0].shape[1], 2) for _ in range(MEMBERS * len(DECAYS))]
    weights = torch.func.stack_module_state(models)[0]
    decay = torch.tensor(DECAYS).repeat(MEMBERS) / len(rest)

    def losses(rows: Tensor) -> Tensor:
        hidden = weights["0.bias"][..., None] + weights["0.weight"] @ x[rows].T
        output = weights["2.bias"][..., None].baddbmm(weights["2.weight"], hidden.relu())
        mean, log_std = output.unbind(1)
        return (((y[rows] - mean) / log_std.exp()).square() / 2 + log_std).mean(1)

    optimizer = torch.optim.Adam(weights.values(), 0.02, fused=True)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, ADAM_STEPS)
    best, least = copy.deepcopy(weights), torch.full((len(models),), math.inf)
    for step in range(1, ADAM_STEPS + 1):
        optimizer.zero_grad()
        losses(rest[torch.randint(len(rest), (ADAM_BATCH,))]).sum().backward()
        with torch.no_grad():
            for tensor in weights.values():
                tensor.grad.view(len(models), -1).addcmul_(tensor.flatten(1), decay[:, None])
            optimizer.step()
            schedule.step()
            if step % 50 == 0:
                improved = (found := losses(held)) < least
                least[improved] = found[improved]
                for name, tensor in weights.items():
                    best[name][improved] = tensor[improved]

    ensemble = bdl.Ensemble(models[0], likelihood="heteroscedastic")
    for member, choice in enumerate(least.view(MEMBERS, -1).argmin(1).tolist()):
        index = member * len(DECAYS) + choice
        models[0].load_state_dict({name: tensor[index] for name, tensor in best.items()})
        ensemble.add()
    return ensemble


METHODS = {
    "heteroscedastic": partial(sampled, "heteroscedastic"),
    "gaussian": partial(sampled, "gaussian"),
    "deep_ensemble": deep_ensemble,
}
TITLES = {
    "heteroscedastic": "`bdl.sample`",
    "gaussian": "`bdl.sample`, one noise level",
    "deep_ensemble": "Deep ensemble",
}


def score(method: str, split: Split, seed: int, **options: Any) -> dict[str, Any]:
    torch.manual_seed(seed)
    began = time.process_time()
    ensemble = METHODS[method](split.train, **options)
    seconds, (x, y) = time.process_time() - began, split.test
    result = ensemble.predictive((x, y), progress=False)
    low, high = result.interval(0.9)
    return {
        "log_likelihood": result.log_prob(y).mean().item() - math.log(split.unit),
        "rmse": (result.mean - y).square().mean().sqrt().item() * split.unit,
        "coverage": ((low <= y) & (y <= high)).float().mean().item(),
        "seconds": seconds,
        "passed": bool(ensemble.verdict),
    }


def row(name: str, method: str, runs: list[dict[str, Any]]) -> list[str]:
    def mean(key: str) -> float:
        return float(np.mean([run[key] for run in runs]))

    error = np.std([run["log_likelihood"] for run in runs], ddof=1) / math.sqrt(len(runs))
    passed = "" if method == "deep_ensemble" else f"{sum(r['passed'] for r in runs)} of {len(runs)}"
    is_first = method == next(iter(METHODS))
    return [
        f"{name} ({BEST_PUBLISHED[name]:.2f})" if is_first else "",
        TITLES[method],
        f"{mean('log_likelihood'):.2f} ± {error:.2f}",
        f"{mean('rmse'):#.3g}",
        f"{100 * mean('coverage'):.1f}",
        f"{mean('seconds'):.0f}",
        passed,
    ]


def main() -> None:
    parser = command_line(__doc__, "runs/uci")
    parser.add_argument("--validate", action="store_true", help="score on held-out training rows")
    options = parser.parse_args()
    torch.set_flush_denormal(True)  # weight decay leaves them in the deep ensemble's dead units
    folder, rows = options.out / ("validation" if options.validate else "test"), []
    for name, count in SPLITS.items():
        for method in METHODS:
            runs = []
            for number in range(count):
                if fnmatch(key := f"{name}_{method}_{number}", options.only or "*"):
                    split = load(options.data, name, number, validate=options.validate)
                    runs.append(kept(folder / f"{key}.json", partial(score, method, split, number)))
            if not options.only:
                rows.append(row(name, method, runs))
    if not options.only:
        header = ["Data (best published)", "Method", "Log-likelihood", "RMSE", "Coverage, %"]
        print(table := markdown([*header, "Seconds", "Verdict passes"], rows))
        if not options.validate:
            replace_table(ROOT / "docs/results.md", "uci", table)


if __name__ == "__main__":
    main()
