import pytest
import torch

from tests.cli.support import TINY, bdl_run
from tests.cli.test_variational import CONFIG

pytestmark = pytest.mark.usefixtures("_no_figures")

SAMPLED = TINY.replace("prior_std: 1", "prior_std: 0.1\n    prior_mean: initial")
VARIATIONAL = CONFIG.replace("prior_std: 0.5", "prior_std: 0.1, prior_mean: initial")


def centre_and_weight(folder):
    saved = torch.load(folder / "checkpoints/last.ckpt", weights_only=True)
    weights, state = saved["state_dict"], saved["optimizer_states"][0]["state"][0]
    centre = weights.get("network.prior_means.0", state.get("prior_mean"))
    return centre, next(iter(weights.values()))


@pytest.mark.parametrize("config", [SAMPLED, VARIATIONAL], ids=["sampler", "variational"])
def test_each_chain_has_its_own_centre_and_resumes_with_it(config, tmp_path):
    with pytest.warns(UserWarning, match="sample different posteriors"):
        _, folder = bdl_run(tmp_path / "a", "--chains=2", "--trainer.max_epochs=1", config=config)
    flags = "--trainer.max_epochs=2", "--ckpt_path", folder / "chain_1"
    _, resumed = bdl_run(tmp_path / "b", *flags, config=config)
    before, after = map(centre_and_weight, (folder / "chain_1", resumed))
    assert after[0].equal(before[0])
    assert not after[1].equal(before[1])
