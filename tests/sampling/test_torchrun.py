import torch

from tests.distributed.support import run_launcher
from tests.helpers import FORKS_WELL, ROOT, needs_linux


@needs_linux
def test_ranks_share_out_the_chains_and_all_get_every_sample(tmp_path):
    flags = ["--standalone", "--local-addr=127.0.0.1", "--nproc-per-node=2", "--run-path"]
    flags += ["--start-method=fork"] if FORKS_WELL else []
    script = ROOT / "tests/sampling/on_ranks.py"
    run_launcher("torch.distributed.run", *flags, script, tmp_path, cwd=ROOT)
    first, second = (torch.load(tmp_path / f"{rank}.pt", weights_only=True) for rank in (0, 1))
    for method, (samples, chains, *report) in first.items():
        assert samples.equal(second[method][0])
        assert report == list(second[method][2:])
        assert "the ranks chose" not in report[1]
        assert sorted(set(chains)) == [0, 1, 2]
        ends = samples[[len(chains) - 1 - chains[::-1].index(chain) for chain in range(3)]]
        assert len(ends.unique(dim=0)) == 3
