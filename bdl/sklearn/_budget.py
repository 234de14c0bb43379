"""The default size of the network and length of the run.

Work is counted, not timed, so that a seed gives the same fit on a busy machine.
"""

from bdl.sklearn._network import Network

FEW_ROWS = 500
_SMALL_NETWORK, _LARGE_NETWORK = (16, 16, 16), (32, 32, 32, 32)

_CHAINS = 4
_FEWEST_EPOCHS, _SMALL_EPOCHS, _LARGE_EPOCHS = 3000, 8000, 16000
_EPOCHS_PER_ROW = 200  # for the smallest tables
_MOST_WORK = 6e10  # rows × weights × epochs
_LARGEST_FULL_BATCH = 5e7  # rows × weights


def hidden_widths(rows: int) -> tuple[int, ...]:
    """Few rows say little about a large network's prior scales, which then mix slowly."""
    return _SMALL_NETWORK if rows < FEW_ROWS else _LARGE_NETWORK


def chains_and_epochs(
    rows: int, network: Network, batch_size: int | None
) -> tuple[int | None, int | None]:
    """Both are left to `sample` where it may take minibatches."""
    work = rows * sum(param.numel() for param in network.parameters())
    if work > _LARGEST_FULL_BATCH or batch_size not in (None, rows):
        return None, None
    if not network.hidden:
        return _CHAINS, _FEWEST_EPOCHS
    wanted = min(_EPOCHS_PER_ROW * rows, _SMALL_EPOCHS) if rows < FEW_ROWS else _LARGE_EPOCHS
    affordable = int(round(_MOST_WORK / work, -2))
    return _CHAINS, max(min(wanted, affordable), _FEWEST_EPOCHS)
