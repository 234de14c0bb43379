"""Hamiltonian Monte Carlo."""

from bdl._inference import positions
from bdl._inference.driver import Plan
from bdl._inference.hamiltonian import HamiltonianKernel
from bdl._inference.targets import device_of
from bdl._seeds import seeded
from bdl.draws import Draws
from bdl.target import Target


def hmc(
    target: Target,
    num_draws: int = 1000,
    warmup: int = 1000,
    chains: int = 4,
    seed: int | None = None,
    *,
    thin: int = 1,
    mass: str = "auto",
    target_accept: float = 0.95,
    max_steps: int = 512,
    compile: bool | None = None,
    progress: bool = True,
) -> Draws:
    """Hamiltonian Monte Carlo (Neal 2011), the first choice for a density with a gradient.

    Each draw gives a chain a random momentum, follows the gradient along a path of small steps, and
    accepts or rejects the path's end. All the chains move as one batch. A path's length is random,
    and is about a third of one swing to and fro along the posterior's widest direction.

    It returns `Draws`, with a `ConvergenceWarning` if they cannot be trusted.

    Args:
        target: The model. Its density must have a gradient.
        num_draws: The number of draws to keep from each chain.
        warmup: The number of draws before them, which tune the sampler and are not kept.
        chains: The number of chains.
        seed: Fixes the run, and leaves torch's global generator untouched.
        thin: Keep only one draw in this many. The run is longer by the same factor.
        mass: The form of the mass matrix, which warm-up fits to the posterior's scales. `"dense"`
            also learns correlations, `"diagonal"` does not, and `"auto"` is dense up to 100
            dimensions.
        target_accept: The share of paths that should be accepted. Warm-up tunes each chain's step
            size towards it, so a higher value gives shorter steps and fewer divergences.
        max_steps: The most steps in one path.
        compile: `True` insists on compiling the density to machine code, and `False` forbids it.
            By default it is compiled on the CPU if the run is long enough to repay that.
            `draws.info["route"]` says what was done.
        progress: Whether to show a progress bar on a terminal.

    Example:
        ```python
        import torch
        from torch.distributions import Normal
        import bdl

        y = torch.tensor([2.1, 1.4, 3.3, 2.8, 1.9, 2.5])

        def log_prob(v):
            return Normal(0, 5).log_prob(v["mu"]) + Normal(v["mu"], 1).log_prob(y).sum()

        draws = bdl.mcmc.hmc(bdl.Target(log_prob, {"mu": 0.0}), seed=0)
        print(draws.summary())
        ```
    """
    plan = Plan(num_draws, warmup, chains, thin, progress)
    with seeded(seed, device_of(target)) as seed:
        flat = target.flat()
        kernel = HamiltonianKernel(flat, plan, seed, mass, target_accept, max_steps, compile)
        return positions.run(kernel, plan, flat, kernel.density, info=kernel.info)
