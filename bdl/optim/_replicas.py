"""Gives unseeded samplers on several ranks one seed for each chain.

Ranks run one chain if they hold the same gradients because they exchange them. Equal gradients
alone prove nothing, since independent chains may start from the same weights and batch.
"""

import itertools
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor
from torch.nn.parallel import DistributedDataParallel
from torch.utils.hooks import RemovableHandle, unserializable_hook

from bdl._collectives import from_all_ranks
from bdl._seeds import derive_seed
from bdl.optim._layout import is_sharded
from bdl.optim._live import instances_of
from bdl.optim._options import Group
from bdl.optim._streams import has_other_ranks

_MOST_ROUNDS = 10  # steps at which ranks that only seem to be replicas compare their gradients


class _Report(NamedTuple):
    seed: int
    gradients: list[int | None]  # a checksum for each parameter; empty if the model is sharded
    past: list[int | None]  # checksums of the weights, and the chain's leader at the last step
    partners: set[int]  # the ranks that this one may have exchanged them with
    is_sure: bool  # whether DDP or a device mesh names the partners
    is_idle: bool  # whether this step moves nothing


def _collectives() -> dict[dist.ProcessGroup, int | None]:
    """How many collectives each of this rank's process groups has run, if its backend tells."""
    counts: dict[dist.ProcessGroup, int | None] = {}
    group: Any
    for group in dist.distributed_c10d._world.pg_map:
        try:
            counts[group] = group._get_sequence_number_for_group()
        except (RuntimeError, AttributeError):
            counts[group] = None
    return counts


def _checksum(tensor: Tensor | None) -> int | None:
    # Integer sums of the bits do not depend on the order of addition.
    return None if tensor is None else int(tensor.detach().float().view(torch.int32).sum())


def _ddp_groups(params: list[Tensor]) -> list[dist.ProcessGroup]:
    own, wrappers = set(params), instances_of(DistributedDataParallel)
    complete = (ddp for ddp in wrappers if hasattr(ddp, "reducer"))
    return [ddp.process_group for ddp in complete if not own.isdisjoint(ddp.parameters())]


def _leaders(reports: list[_Report]) -> list[int]:
    """For each rank, the lowest rank of its chain."""
    leaders = list(range(len(reports)))
    for rank, report in enumerate(reports):
        for other in report.partners:
            if (reports[other].gradients, reports[other].past) == (report.gradients, report.past):
                kept, merged = sorted((leaders[rank], leaders[other]))
                leaders = [kept if leader == merged else leader for leader in leaders]
    return leaders


def _share_a_tensor(report: _Report, other: _Report, other_rank: int) -> bool:
    """Whether two ranks hold parts of one model, and both hold some tensor of it."""
    pairs = zip(report.gradients, other.gradients, strict=False)
    return other_rank in report.partners and any(own and own == theirs for own, theirs in pairs)


def _chain_seed(reports: list[_Report], leader: int, leaders: list[int]) -> int:
    """The leader's seed, changed if an earlier chain has it too, as after one `manual_seed`."""
    own = reports[leader]
    same_seed = [rank for rank in set(leaders) if rank < leader and reports[rank].seed == own.seed]
    if not same_seed:
        return own.seed
    for rank in sorted(same_seed):
        if _share_a_tensor(own, reports[rank], rank):
            return _chain_seed(reports, rank, leaders)
    return derive_seed(own.seed, "rank", leader)


class SeedAgreement:
    """Watches which process groups are used between a backward pass and the step after it."""

    def __init__(self, params: list[Tensor]) -> None:
        self._rounds, self._leader, self._counting = 0, 0, False
        self._before: dict[dist.ProcessGroup, int | None] = {}
        self._hooks: list[RemovableHandle] = []
        if not has_other_ranks():
            return
        if all(param.grad is None for param in params):  # or else the exchange may be over
            self._before = _collectives()

        @unserializable_hook
        def note_backward(_: Tensor) -> None:
            if not self._counting and has_other_ranks():
                self._before, self._counting = _collectives(), True

        plain = (p for p in params if not (torch.nn.parameter.is_lazy(p) or is_sharded(p)))
        self._hooks = [param.register_hook(note_backward) for param in plain if param.requires_grad]

    def close(self) -> None:
        for hook in self._hooks:
            hook.remove()

    def _report(self, seed: int, params: list[Tensor], is_idle: bool) -> _Report:
        meshes = {param.device_mesh for param in params if is_sharded(param)}  # type: ignore[attr-defined]
        groups = _ddp_groups(params)
        is_sure = bool(groups or meshes)
        if not groups:
            counts = _collectives().items()
            groups = [
                g for g, count in counts if count is None or count > (self._before.get(g) or 0)
            ]
        members = [*map(dist.get_process_group_ranks, groups)]
        members += [mesh.mesh.flatten().tolist() for mesh in meshes]
        whole = [] if meshes else params
        gradients = [_checksum(param.grad) for param in whole]
        past = [*(_checksum(param) for param in whole if param.grad is not None), self._leader]
        return _Report(seed, gradients, past, set(itertools.chain(*members)), is_sure, is_idle)

    def _negotiate(self, seed: int, params: list[Tensor], is_idle: bool) -> tuple[int, bool]:
        """This step's seed, and whether it is final."""
        if not has_other_ranks():
            return seed, True
        reports = from_all_ranks(self._report(seed, params, is_idle), (p.device for p in params))
        if all(report.is_idle for report in reports):
            if not self._rounds:
                self._before, self._counting = _collectives(), False
            return seed, False
        leaders = _leaders(reports)
        self._rounds, self._leader = self._rounds + 1, leaders[dist.get_rank()]
        self._counting = True  # partners stay partners: from now on only the gradients decide
        # The collective may have carried only a loss for the log. Later batches will tell, and
        # ranks that all communicate within a step can be expected to take the next one together.
        in_step = all(len(r.partners) == len(reports) and not r.is_sure for r in reports)
        is_open = in_step and len(set(leaders)) < len(reports) and self._rounds < _MOST_ROUNDS
        return _chain_seed(reports, self._leader, leaders), not is_open

    def settle(self, groups: list[Group], defaults: Group) -> bool:
        """Give the unseeded groups their seed. Every rank must call this until it returns True."""
        params = [param for group in groups for param in group["params"]]
        is_idle = not any(group["lr"] for group in groups) or all(p.grad is None for p in params)
        pending = [group for group in groups if group["seed_pending"]]
        proposed = pending[0]["seed"]
        seed, is_final = self._negotiate(proposed, params, is_idle)
        for group in [*pending, defaults]:  # a group added later joins the same chain
            group["seed_pending"] = not is_final
            if seed != proposed:
                group["seed"] = seed
        if is_final:
            self.close()
        return is_final
