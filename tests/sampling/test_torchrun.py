import os

import torch

from tests.helpers import ROOT, needs_linux, python


@needs_linux
def test_ranks_share_out_the_chains_and_all_get_every_sample(tmp_path):
    launch = "-m torch.distributed.run --standalone --local-addr 127.0.0.1 --nproc-per-node 2"
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo"}
    python(*launch.split(), "-m", "tests.sampling.on_ranks", tmp_path, cwd=ROOT, env=environment)
    first, second = (torch.load(tmp_path / f"{rank}.pt", weights_only=True) for rank in (0, 1))
    for method, (samples, chains, *report) in first.items():
        assert samples.equal(second[method][0])
        assert report == list(second[method][2:])
        assert "the ranks chose" not in report[1]
        assert sorted(set(chains)) == [0, 1, 2]
        ends = samples[[len(chains) - 1 - chains[::-1].index(chain) for chain in range(3)]]
        assert len(ends.unique(dim=0)) == 3
