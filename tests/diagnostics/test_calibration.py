import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from bdl.diagnostics import classification_metrics, ood_auroc


def test_scores_worked_by_hand():
    scores = classification_metrics([[0.9, 0.1], [0.7, 0.3], [0.3, 0.7], [1.0, 0.0]], [0, 1, 1, 0])
    assert scores == pytest.approx(
        {
            "accuracy": 0.75,
            "nll": -math.log(0.9 * 0.3 * 0.7) / 4,
            "ece": (0.1 + 2 * 0.2) / 4,
            "brier": (0.02 + 0.98 + 0.18) / 4,
        }
    )


def test_full_confidence_belongs_to_the_top_bin():
    scores = classification_metrics([[1.0, 0.0], [0.96, 0.04]], [1, 0])
    assert scores["ece"] == pytest.approx(0.48)
    assert math.isfinite(scores["nll"])


@pytest.mark.parametrize(
    ("probs", "labels", "message"),
    [
        (torch.ones(3, 2), [0, 1, 0], "is it logits"),
        (torch.full((3, 2), math.nan), [0, 1, 0], "sum to 1"),
        (torch.full((3, 2), 0.5), [[0], [1], [0]], r"labels \[n\]"),
        (torch.full((3, 2), 0.5), [0, 1, 2], "from 0 to 1"),
    ],
)
def test_bad_input(probs, labels, message):
    with pytest.raises(ValueError, match=message):
        classification_metrics(probs, labels)


@given(*[st.lists(st.integers(-5, 5), min_size=1, max_size=8)] * 2)
def test_auroc_counts_pairs(familiar, unfamiliar):
    wins = [(b > a) + (b == a) / 2 for a in familiar for b in unfamiliar]
    result = ood_auroc([1000 + a for a in familiar], [1000 + b for b in unfamiliar])
    assert result == pytest.approx(sum(wins) / len(wins), abs=1e-6)
