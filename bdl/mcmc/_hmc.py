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
    """Hamiltonian Monte Carlo (Neal 2011), with all chains in one batch.

    Leapfrog paths are accepted with probability min(1, exp(H - H*)). Warm-up tunes each chain's
    step size towards `target_accept`, and learns a mass matrix: `"diagonal"`, `"dense"`, or
    `"auto"`, which is dense up to 100 dimensions. The path length is drawn afresh for every draw,
    around a third of a period of the posterior's widest direction, and takes at most `max_steps`
    steps.

    On the CPU, the density and the leapfrog loop are compiled to machine code if the run is long
    enough to repay it. `compile=True` insists on that, and `False` forbids it.
    `draws.info["route"]` says what was done.
    """
    plan = Plan(num_draws, warmup, chains, thin, progress)
    with seeded(seed, device_of(target)) as seed:
        flat = target.flat()
        kernel = HamiltonianKernel(flat, plan, seed, mass, target_accept, max_steps, compile)
        return positions.run(kernel, plan, flat, kernel.density, info=kernel.info)
