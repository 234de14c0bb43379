import pytest
import torch

from bdl.diagnostics import mcse

# Many short chains: a batch of them costs little more than one.
QUICK = {"num_draws": 200, "warmup": 150, "chains": 32, "seed": 0}
short_runs = pytest.mark.filterwarnings("ignore::bdl.ConvergenceWarning")


def assert_posterior(series, mean, variance, bias=0.0):
    """Mean and variance within four Monte Carlo errors, and those small enough to show a factor."""
    mean, variance = (torch.as_tensor(v, dtype=torch.float64) for v in (mean, variance))
    standard = (series.cpu().double() - mean) / variance.sqrt()
    for errors in (standard, standard.square() - 1):
        monte_carlo = mcse(errors)
        assert (monte_carlo < 0.09).all(), "the run is too short to tell"
        assert (errors.mean((0, 1)).abs() < bias + 4 * monte_carlo).all()
