"""Runs of the shipped configs, with results kept on disk so that an experiment can be continued."""

import argparse
import json
import shutil
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

from torch import Tensor

from bdl import _tensor_files
from bdl._files import write_text
from bdl.cli._commands import configure
from bdl.cli._run import Run

ROOT = Path(__file__).parent.parent
AnyRun = TypeVar("AnyRun", bound=Run)
TensorsAndInfo = tuple[dict[str, Tensor], dict[str, Any]]


def command_line(description: str | None, out: str) -> argparse.ArgumentParser:
    options = argparse.ArgumentParser(description=description, allow_abbrev=False)
    options.add_argument("--data", default="data", help="the data root (default: %(default)s)")
    options.add_argument("--out", type=Path, default=Path(out), help="default: %(default)s")
    options.add_argument(
        "--only", metavar="PATTERN", help="do the runs whose names match, and write no table"
    )
    return options


def kept(path: Path, compute: Callable[[], Any]) -> Any:
    """The JSON value stored at `path`, computed first if it is not there yet."""
    if not path.exists():
        print(f"computing {path}", flush=True)
        value = compute()
        path.parent.mkdir(parents=True, exist_ok=True)
        write_text(path, json.dumps(value))
    return json.loads(path.read_text("utf-8"))


def kept_tensors(path: Path, compute: Callable[[], TensorsAndInfo]) -> TensorsAndInfo:
    """As `kept`, for named tensors and a dict of JSON values that goes with them."""
    if not path.exists():
        print(f"computing {path}", flush=True)
        _tensor_files.write(path, "experiment", 1, *compute())
    return _tensor_files.read(path, "experiment", 1)


def train(
    kind: type[AnyRun], config: str, flags: Sequence[str], folder: Path
) -> tuple[AnyRun, float]:
    """Train afresh in `folder`. Return the run and the CPU seconds that its training took."""
    parser, settings = configure("fit", ["--config", f"{ROOT}/bdl/configs/{config}.yaml", *flags])
    shutil.rmtree(folder, ignore_errors=True)  # what an interrupted attempt left
    folder.mkdir(parents=True)
    run = kind(parser, settings, folder)
    start = time.process_time()
    run.train()
    return run, time.process_time() - start


def markdown(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    lines = [header, ["---", *["--:"] * (len(header) - 1)], *rows]
    return "".join(f"| {' | '.join(cells)} |\n" for cells in lines)


def replace_table(page: Path, name: str, table: str) -> None:
    """Put `table` between the page's `<!-- name -->` and `<!-- /name -->`."""
    before, opening, rest = page.read_text("utf-8").partition(f"<!-- {name} -->\n")
    _, closing, after = rest.partition(f"<!-- /{name} -->")
    if not closing:
        raise ValueError(f"{page} has no <!-- {name} --> ... <!-- /{name} --> to fill")
    write_text(page, f"{before}{opening}\n{table}\n{closing}{after}")
