"""How long the estimators sample by default. Work is counted, not timed, so a seed fixes a fit."""

_CHAINS = 4
_EPOCHS_PER_ROW = 40  # more rows give a narrower posterior, which takes longer to explore
_FEWEST_EPOCHS = 2000
_MOST_WORK = 5e10  # rows × weights × epochs


def choose(rows: int, weights: int, batch_size: int | None) -> tuple[int | None, int | None]:
    """The chains and the epochs. They are left to `sample` where it may take minibatches."""
    affordable = _MOST_WORK / (rows * weights)
    if affordable < _FEWEST_EPOCHS or batch_size is not None:
        return None, None
    epochs = min(max(_EPOCHS_PER_ROW * rows, _FEWEST_EPOCHS), affordable)
    return _CHAINS, int(round(epochs, -2))
