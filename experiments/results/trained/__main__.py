"""Ways to give a trained network uncertainty, on CLINC150 or Fashion-MNIST.

It writes the tables of docs/results.md. Networks and each method's predictions are kept, so it can
be run again after an interruption. To redo a method, delete its file.
"""

import fnmatch
import os
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import torch

from experiments import _runs
from experiments.results.trained import baselines, laplace_torch, ours, results, scores
from experiments.results.trained.bench import Bench
from experiments.results.trained.task import Task

PAGE = _runs.ROOT / "docs/results.md"


class Method(NamedTuple):
    label: str
    run: Callable[[Bench], results.Results]


METHODS = {
    "plain": Method("The network", partial(baselines.networks, count=1)),
    "peer_probit": Method(
        "laplace-torch, evidence, probit",
        partial(laplace_torch.by_evidence, predict=laplace_torch.probit),
    ),
    "peer_sampled": Method(
        "laplace-torch, evidence, sampled",
        partial(laplace_torch.by_evidence, predict=laplace_torch.sampled),
    ),
    "peer_grid": Method("laplace-torch, grid search, sampled", laplace_torch.by_grid_search),
    "ensemble": Method("Deep ensemble of five", partial(baselines.networks, count=5)),
    "bdl_laplace_last": Method("`bdl.laplace.network`", partial(ours.laplace, layers="last")),
    "bdl_laplace_all": Method(
        '`bdl.laplace.network`, `layers="all"`', partial(ours.laplace, layers="all")
    ),
    "bdl_sample": Method("`bdl.sample`", ours.sample),
}


def load_task(name: str, root: Path, rows: str) -> Task:
    # Each takes seconds to import, and only CLINC150 needs transformers and peft.
    if name == "clinc":
        from experiments.results.trained.clinc import Clinc

        return Clinc(root, rows)
    from experiments.results.trained.fashion import Fashion

    return Fashion(root, rows)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = _runs.command_line(__doc__, "runs/trained")
    parser.set_defaults(data=os.environ.get("BDL_DATA", "data"))
    parser.add_argument("task", choices=["clinc", "fashion"])
    parser.add_argument(
        "--rows",
        choices=["test", "validation"],
        default="test",
        help="the rows to score; only the test rows' tables are written (default: %(default)s)",
    )
    parser.add_argument(
        "--finished", action="store_true", help="report only the runs that are done"
    )
    parser.epilog = f"The runs are {', '.join(METHODS)}."
    options = parser.parse_args(arguments)
    if not (names := fnmatch.filter(METHODS, options.only or "*")):
        parser.error(f"no run matches {options.only}. {parser.epilog}")

    task = load_task(options.task, Path(options.data), options.rows)
    bench = Bench(task, options.out / options.task)
    found = {}
    for name, (label, run) in METHODS.items():
        path = bench.folder / f"{name}.safetensors"
        may_run = not options.finished and (name not in task.left_out or name == options.only)
        # The others are compared with the plain network.
        if name == "plain" or (name in names and (may_run or path.exists())):
            stages = results.kept(path, partial(run, bench))
            found |= {label: stages["raw"], f"{label}, scaled": stages["scaled"]}

    reference = found[f"{METHODS['plain'].label}, scaled"]
    seconds = bench.training_seconds()
    tables = (
        f"Training one network took {seconds:.0f} s.\n\n{scores.table(found, seconds)}\n"
        f"Differences from the scaled network:\n\n{scores.table_of_differences(found, reference)}"
    )
    print(tables)
    if options.only is None and options.rows == "test":
        _runs.replace_table(PAGE, f"trained {options.task}", tables)


if __name__ == "__main__":
    torch.set_num_threads(1)
    main()
