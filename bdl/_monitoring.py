"""The scalars that every framework's callback logs about a chain, under the same tags."""

from collections.abc import Mapping

from torch.optim import Optimizer

from bdl._optimizers import unwrap_optimizer


def settings(optimizer: Optimizer) -> dict[str, float]:
    groups = optimizer.param_groups
    found = {
        f"sampler/{name}" + (f"/group{index}" if len(groups) > 1 else ""): float(group[name])
        for index, group in enumerate(groups)
        for name in ("lr", "temperature")
        if name in group and not (name == "lr" and group.get("auto_lr"))
    }
    # There a group's lr is only a factor, and each tensor has a step of its own.
    sampler = unwrap_optimizer(optimizer)
    if any(group.get("auto_lr") for group in groups) and hasattr(sampler, "step_sizes"):
        found |= {f"sampler/lr/{name}": step for name, step in sampler.step_sizes().items()}
    return found


def temperatures(latest: Mapping[str, Mapping[str, float]]) -> dict[str, float]:
    return {
        f"{kind}_temperature/{name}": value
        for kind, values in latest.items()
        for name, value in values.items()
    }


def no_sample_collected(last_step: int, first_due: int) -> str:
    return (
        f"no sample was collected: the run ended at step {last_step}, and the first is due at step "
        f"{first_due}, or later if the sampler is tuning or exploring then. Run for longer or "
        "lower burn_in."
    )
