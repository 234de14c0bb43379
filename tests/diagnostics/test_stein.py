from unittest import mock

import pytest
import torch

from bdl.diagnostics import kernel_stein_discrepancy, stein


def log_prob(x):
    return -x.square().sum(-1) / 2


def test_blocks_match_the_definition_by_autograd(device):
    x, scores = torch.randn(2, 7, 3, dtype=torch.float64, device=device)

    def kernel(a, b):
        return (1 + (a - b).square().sum() / 0.7**2) ** -0.5

    by_a, by_b = torch.func.grad(kernel, 0), torch.func.grad(kernel, 1)
    total = sum(
        kernel(a, b) * sa @ sb
        + sa @ by_b(a, b)
        + sb @ by_a(a, b)
        + torch.func.jacrev(by_a, 1)(a, b).trace()
        for a, sa in zip(x, scores, strict=True)
        for b, sb in zip(x, scores, strict=True)
    )
    with mock.patch.object(stein, "_BLOCK", 3):
        result = kernel_stein_discrepancy(x + 1e6, scores=scores, bandwidth=0.7)
    assert result == pytest.approx(total.sqrt().item() / 7)


def test_exact_samples_have_the_known_expectation_and_wrong_ones_do_not():
    # n·KSD² has mean E|score|² + d = 2d.
    values = torch.tensor(
        [100 * kernel_stein_discrepancy(x, log_prob) ** 2 for x in torch.randn(200, 100, 2)]
    )
    assert abs(values.mean() - 4) < 4 * values.std() / 200**0.5
    x = torch.randn(2500, 2)
    assert kernel_stein_discrepancy(x * 2**0.5, log_prob) > 4 * kernel_stein_discrepancy(
        x, log_prob
    )


def test_no_pairwise_matrix_exceeds_a_block():
    with mock.patch.object(stein, "_block_sum", wraps=stein._block_sum) as spy:
        kernel_stein_discrepancy(torch.randn(2100, 1), log_prob)
    assert max(len(part) for call in spy.call_args_list for part in call.args) == 1024


def test_bad_input():
    x = torch.randn(5, 2)
    with pytest.raises(ValueError, match="either log_prob or scores"):
        kernel_stein_discrepancy(x)
    with pytest.raises(ValueError, match="one value per sample"):
        kernel_stein_discrepancy(x, torch.sum)
    with pytest.raises(ValueError, match="NaN"):
        kernel_stein_discrepancy(x, scores=x / 0)
