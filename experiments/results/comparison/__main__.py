"""Runs every method on both data sets, and writes the tables and figures of docs/results.md.

Finished runs are kept, so the command can be interrupted and run again.
"""

import torch

from experiments import _runs
from experiments.results.comparison import figures, rows, scores


def main() -> None:
    parser = _runs.command_line(__doc__, "runs/comparison")
    parser.add_argument(
        "--finished", action="store_true", help="train nothing; report what there is"
    )
    options = parser.parse_args()
    torch.set_num_threads(1)
    bench = scores.Bench(options.data, options.out)
    if options.only is not None:
        bench.run_matching(options.only)
        return
    tables = {
        name: bench.finished(table) if options.finished else table
        for name, table in rows.TABLES.items()
    }
    results = {name: {row: bench.scores(row) for row in table} for name, table in tables.items()}
    for name, found in results.items():
        _runs.replace_table(_runs.ROOT / "docs/results.md", name, table := scores.table(found))
        print(f"\n{name}\n{table}")
    figures.overview(results)
    figures.rotation(bench, tables["mnist"])


if __name__ == "__main__":
    main()
