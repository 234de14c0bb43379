import math

import pytest
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from bdl import likelihoods
from bdl.likelihoods import Bernoulli, Categorical, Gaussian, Heteroscedastic, Poisson

trailing = st.lists(st.integers(1, 4), max_size=2)


@given(rows=st.integers(1, 4), rest=trailing, classes_last=st.booleans())
def test_categorical_sums_within_an_example(rows, rest, classes_last):
    logits, targets = torch.randn(rows, 5, *rest), torch.randint(5, (rows, *rest))
    targets[targets == 4] = -100
    expected = F.cross_entropy(logits, targets, reduction="sum") / rows
    found = Categorical().loss(logits.movedim(1, -1) if classes_last else logits, targets)
    torch.testing.assert_close(found, expected)


@given(rows=st.integers(1, 4), rest=trailing)
def test_the_other_losses(rows, rest):
    output, log_std = torch.randn(2, rows, *rest, dtype=torch.float64)
    counts = torch.randint(2, output.shape)
    for likelihood, given_output, by_hand in [
        (Bernoulli(), output, stats.bernoulli(output.sigmoid()).logpmf),
        (Poisson(), output, stats.poisson(output.exp()).logpmf),
        (Gaussian(0.3), output[..., None], stats.norm(output, 0.3).logpdf),
        (Gaussian(), output, stats.norm(output).logpdf),
        (Heteroscedastic(), (output, log_std), stats.norm(output, log_std.exp()).logpdf),
        (Heteroscedastic(dim=1), torch.stack([output, log_std], 1), None),
    ]:
        by_hand = by_hand or stats.norm(output, log_std.exp()).logpdf
        loss = likelihood.loss(given_output, counts)
        assert loss.item() == pytest.approx(-by_hand(counts).sum() / rows)


def test_several_targets_have_their_means_first():
    distribution = Heteroscedastic()(torch.tensor([[1.0, 2.0, 0.0, math.log(3)]]))
    assert distribution.mean.tolist() == [[1, 2]]
    assert distribution.stddev[0].tolist() == pytest.approx([1, 3])


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float64])
def test_devices_dtypes_and_extreme_outputs(device, dtype):
    output = torch.tensor([[-200.0, 0.0]], dtype=dtype, device=device, requires_grad=True)
    targets = torch.tensor([[1, 0]], device=device)
    for name in ("bernoulli", "poisson", "gaussian", "categorical"):
        wanted = targets[:, 1] if name == "categorical" else targets
        loss = likelihoods.resolve(name).loss(output, wanted)
        assert (loss.dtype, loss.device) == (
            torch.promote_types(dtype, torch.float32),
            output.device,
        )
        assert torch.autograd.grad(loss, output)[0][0, 0] <= -1


def test_a_loss_never_reads_a_value():
    output, targets = torch.empty(3, 2, device="meta"), torch.empty(3, 2, device="meta")
    for likelihood in (Bernoulli(), Poisson(), Gaussian([1, 2]), Gaussian().to("meta")):
        assert likelihood.loss(output, targets).is_meta
    for likelihood in (Categorical(), Heteroscedastic()):
        assert likelihood.loss(output, targets[:, 0]).is_meta


def test_an_ambiguous_class_dimension_is_never_guessed():
    logits, targets, likelihood = torch.randn(2, 3, 3), torch.randint(3, (2, 3)), Categorical()
    with pytest.raises(ValueError, match=r"Categorical\(dim=1\) for pixels"):
        likelihood.loss(logits, targets)
    likelihood.loss(logits[:, :2], targets[:, :2])  # shows that the classes are last
    assert likelihood.loss(logits, targets) == Categorical(dim=-1).loss(logits, targets)


@pytest.mark.parametrize(
    ("likelihood", "output", "targets", "message"),
    [
        (Categorical(), (4, 1), torch.zeros(4), "bernoulli"),
        (Categorical(), (4, 3), torch.zeros(4, 3), "argmax of one-hot"),
        (Categorical(), (4, 3), torch.full((4,), 255), "255.*ignore_index"),
        (Categorical(dim=3), (4, 3), None, "dim is 3"),
        (Bernoulli(), (4,), -torch.ones(4), "from 0 to 1"),
        (Gaussian(1), (4, 2), torch.zeros(4), r"shape \[4, 2\] and the targets \[4\]"),
        (Gaussian([1, 2]), (4, 1), torch.zeros(4), "one for each output"),
        (Gaussian(1), (4,), torch.full((4,), math.nan), "NaN"),
        (Heteroscedastic(), (4, 3), None, "two values for each target"),
        (Poisson(), (4,), torch.full((4,), 0.5), "counts"),
    ],
)
def test_what_contradicts_a_likelihood(likelihood, output, targets, message):
    def use():
        likelihood(torch.randn(output), targets)
        likelihood.check(torch.randn(output), targets)

    with pytest.raises(ValueError, match=message):
        use()


def test_ways_to_state_one():
    laplace = likelihoods.resolve(lambda output: torch.distributions.Laplace(output, 0.5))
    assert laplace.loss(torch.zeros(2, 3), torch.ones(2, 3)) == 6
    with pytest.raises(ValueError, match="must be one of 'categorical'"):
        likelihoods.resolve("normal")
    with pytest.raises(TypeError, match=r"as in Poisson\(\)"):
        likelihoods.resolve(Poisson)
    with pytest.raises(TypeError, match=r"must return a torch\.distributions"):
        likelihoods.resolve(torch.sigmoid)(torch.ones(1))
    with pytest.raises(ValueError, match="std must be positive"):
        Gaussian(0)


def test_a_loss_refuses_targets_that_it_would_misread():
    with pytest.raises(RuntimeError, match="from 0 to 1"):
        Bernoulli().loss(torch.zeros(2), torch.tensor([1, -100]))
    with pytest.raises(RuntimeError, match="whole numbers"):
        Categorical().loss(torch.zeros(2, 3), torch.tensor([0.7, 1.9]))


def test_large_counts_keep_their_precision():
    log_rate, count = torch.tensor([16.0]), torch.tensor([8_886_000])
    expected = -stats.poisson(math.exp(16)).logpmf(count.item())
    assert Poisson().loss(log_rate, count).item() == pytest.approx(expected, abs=1e-4)


def test_with_no_targets_a_doubtful_dimension_is_reported():
    (likelihood := Categorical()).loss(torch.randn(2, 3, 5), torch.zeros(2, 5))
    with pytest.warns(UserWarning, match=r"Categorical\(dim=1\)"):
        likelihood.check(torch.randn(2, 3, 5))
    with pytest.warns(UserWarning, match=r"Heteroscedastic\(dim=1\)"):
        Heteroscedastic().check(torch.randn(2, 2, 4, 4))
