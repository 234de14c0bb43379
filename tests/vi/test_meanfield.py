import copy

import pytest
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.distributions import MultivariateNormal, Normal, kl_divergence

import bdl
from bdl.vi import MeanField
from tests.helpers import small_net
from tests.mcmc.support import assert_posterior


@given(prior_std=st.floats(0.05, 5), init_std=st.floats(1e-4, 2))
def test_kl_and_its_gradient_match_torch(prior_std, init_std):
    net = MeanField(small_net(torch.float64), prior_std, init_std=init_std)
    prior = Normal(0, torch.tensor(prior_std, dtype=torch.float64))
    pairs = zip(net.model.parameters(), net.log_variances, strict=True)
    expected = sum(kl_divergence(Normal(mean, (v / 2).exp()), prior).sum() for mean, v in pairs)
    torch.testing.assert_close(net.kl(), expected)
    gradients = (torch.autograd.grad(kl / 7, net.parameters()) for kl in (net.kl(), expected))
    torch.testing.assert_close(*gradients)


@pytest.mark.parametrize("local", [True, False])
def test_training_reaches_the_exact_posterior_and_evidence(local, device):
    # Orthogonal columns make the posterior factorise, so the best ELBO is the evidence.
    x = torch.tensor([[2.0, 1], [2, -1], [-2, 1], [-2, -1]], device=device).repeat(4, 1)
    y, design = x.sum(1) / 2 + torch.arange(16, device=device).sin(), F.pad(x, (0, 1), value=1)
    net = MeanField(nn.Linear(2, 1).to(device), 0.5, init_std=0.1, local_reparameterization=local)
    optimizer = torch.optim.Adam(net.parameters(), 0.05)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 400)

    def loss():
        outputs = net(x.repeat(64, 1)) if local else torch.cat([net(x) for _ in range(8)])
        return -Normal(outputs.reshape(-1, 16), 1).log_prob(y).mean() + net.kl() / 16

    for _ in range(400):
        optimizer.zero_grad()
        loss().backward()
        optimizer.step()
        schedule.step()
    evidence = MultivariateNormal(
        0 * y, design @ design.T / 4 + torch.eye(16, device=device)
    ).log_prob(y)
    elbos = torch.stack([-16 * loss().detach() for _ in range(200)])
    assert abs(elbos.mean() - evidence) < 0.02 + 4 * elbos.std() / 200**0.5 < 0.2
    precision = 4 + design.square().sum(0).cpu()
    draws = torch.stack(
        [torch.cat([s["weight"][0], s["bias"]]) for s in net.ensemble(1500, seed=0)]
    )
    assert_posterior(draws[None], (y @ design).cpu() / precision, 1 / precision, bias=0.05)


class Awkward(nn.Module):
    def __init__(self):
        super().__init__()
        names = ("plain", "twice", "tied", "twin", "by_hand", "per_token", "no_bias")
        self.layers = nn.ModuleDict(
            {name: nn.Linear(4, 4, bias=name != "no_bias") for name in names}
        )
        self.layers.twin.weight = self.layers.tied.weight
        self.attention, self.rnn = (
            nn.MultiheadAttention(4, 2, batch_first=True),
            nn.LSTM(4, 4, batch_first=True),
        )

    def forward(self, x):
        layers = self.layers
        x = layers.twin(layers.tied(layers.twice(layers.twice(layers.plain(input=x)))))
        tokens = layers.per_token(
            F.linear(x, *layers.by_hand.parameters())[:, None].repeat(1, 2, 1)
        )
        return layers.no_bias(self.rnn(self.attention(tokens, tokens, tokens)[0])[0][:, -1].relu())


def test_shared_weights_are_drawn_once_and_every_weight_is_random():
    model = Awkward()
    net = MeanField(model, init_std=0.3)
    for _ in range(2):
        net.zero_grad()
        net(torch.randn(30, 4)).square().sum().backward()
    assert net._caller.drew_outputs == ["layers.plain", "layers.no_bias"]
    assert len(net.log_variances) == len(list(model.parameters()))
    assert all(param.grad.isfinite().all() and param.grad.any() for param in net.parameters())
    assert net.ensemble(2).predict(torch.randn(3, 4)).shape == (2, 3, 4)


def test_local_noise_has_the_distribution_of_drawn_weights():
    net, x = MeanField(nn.Linear(3, 2), init_std=0.5), torch.tensor([[1.0, -2.0, 0.5]])
    assert_posterior(net(x.repeat(5000, 1)).detach()[None], net.model(x)[0].detach(), 0.25 * 6.25)
    same = net.eval()(x.repeat(2, 1))
    assert same[0].equal(same[1])
    assert not same.equal(net(x.repeat(2, 1)))


def test_written_out_gradients_match_finite_differences():
    net = MeanField(small_net(torch.float64), init_std=0.3)
    x = torch.randn(5, 4, dtype=torch.float64, requires_grad=True)

    def outputs(x, *params):  # gradcheck nudges the parameters in place
        torch.manual_seed(0)
        return net(x), net.kl()

    assert torch.autograd.gradcheck(outputs, (x, *net.parameters()))
    assert net._caller.drew_outputs == ["0", "2"]
    net(x)
    nn.init.constant_(net.log_variances[0], -1.0)
    assert net.kl() == net.kl()  # the first must not use the call's stale variances
    net(x).sum().backward()
    torch.optim.Adam(net.parameters(), fused=True).step()
    assert net.kl() == net.kl()


def test_resnet_from_given_weights(tmp_path, device):
    import torchvision

    model = torchvision.models.ResNet(torchvision.models.resnet.BasicBlock, [1] * 4, 3).to(device)
    x, y = torch.randn(4, 3, 33, 33, device=device), torch.tensor([0, 1, 2, 0], device=device)
    before = copy.deepcopy(model.state_dict())
    net = MeanField(model, init_std=1e-6)
    torch.testing.assert_close(net(x), copy.deepcopy(model)(x), rtol=0, atol=0.01)
    assert net.model.bn1.num_batches_tracked == 1
    optimizer = torch.optim.Adam(net.parameters())
    (F.cross_entropy(net(x), y) + net.kl() / 1000).backward()
    optimizer.step()
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)
    assert all(param.grad is None for param in model.parameters())

    net.ensemble(2, loader=[x + 5, (x, y, ["a name"] * 4)]).save(tmp_path / "e")
    loaded = bdl.Ensemble.load(tmp_path / "e", model)
    assert not loaded[0]["bn1.running_mean"].equal(loaded[1]["bn1.running_mean"])
    assert loaded.classify(x).probs.shape == (4, 3)


@pytest.mark.parametrize(
    ("choose", "names"),
    [
        (lambda model: "2", ["2.weight", "2.bias"]),
        (lambda model: [model[0], "2.bias"], ["0.weight", "2.bias"]),
        (lambda model: nn.Linear, ["0.weight", "2.weight", "2.bias"]),
    ],
)
def test_chosen_layers(choose, names):
    model = small_net()
    model[0].bias.requires_grad_(False)
    net = MeanField(model, layers=choose(model))
    first, second = net.ensemble(2)
    assert [name for name in first if not first[name].equal(second[name])] == net.names == names
    assert net(torch.randn(5, 4)).shape == (5, 3)


@pytest.mark.parametrize("how", ["float64", "bfloat16", "autocast"])
def test_precisions_and_copies(how):
    dtype = torch.float32 if how == "autocast" else getattr(torch, how)
    net, x = MeanField(small_net(), init_std=1e-4).to(dtype), torch.randn(5, 4).to(dtype)
    with torch.autocast("cpu", torch.float16, enabled=how == "autocast"):
        (net(x).sum() + net.kl()).backward()
    assert all(
        param.grad.dtype is dtype and param.grad.isfinite().all() for param in net.parameters()
    )
    restored = MeanField(small_net(dtype))
    restored.load_state_dict(copy.deepcopy(net).state_dict())
    assert restored.ensemble(2, seed=0)[1]["0.weight"].equal(net.ensemble(2, seed=0)[1]["0.weight"])


def test_predictive_is_the_mixture_over_draws(device):
    x, y = torch.randn(6, 3, device=device), torch.randn(6, 2, device=device)
    net = MeanField(
        nn.Linear(3, 2),
        init_std=0.3,
        likelihood="gaussian",
        forward=lambda model, batch: (model(batch["x"]), batch["y"]),
    ).to(device)
    (net.likelihood.loss(net(x), y) + net.kl() / 6).backward()
    torch.optim.SGD(net.parameters(), 0.1).step()
    noise = net.likelihood.log_std.detach().exp()
    assert noise != 1
    state = torch.get_rng_state()
    result = net.predictive({"x": x, "y": y}, samples=5, seed=0)
    assert torch.get_rng_state().equal(state)
    draws = [{name: w.to(device) for name, w in draw.items()} for draw in net.ensemble(5, seed=0)]
    outputs = torch.stack([x @ draw["weight"].T + draw["bias"] for draw in draws])
    expected = outputs.mean(0), (outputs.var(0, correction=0) + noise**2).sqrt(), y
    torch.testing.assert_close(
        (result.mean, result.std, result.targets), expected, check_device=False
    )


def test_a_likelihood_inside_the_model_is_drawn_with_it():
    model = nn.Linear(3, 1)
    model.noise = bdl.likelihoods.Gaussian()
    net, x = MeanField(model, init_std=0.3, likelihood=model.noise), torch.randn(4, 3)
    assert net.likelihood is net.model.noise
    (draw,) = net.ensemble(1, seed=0)
    expected = draw["noise.log_std"].exp().expand(4, 1)
    torch.testing.assert_close(net.predictive(x, samples=1, seed=0).std, expected)


def test_bad_input():
    with pytest.raises(ValueError, match="ReLU has no parameters"):
        MeanField(nn.ReLU())
    with pytest.raises(ValueError, match="'head', which matches nothing"):
        MeanField(small_net(), layers="head")
    with pytest.raises(ValueError, match="no parameters that require a gradient"):
        MeanField(small_net(), layers=nn.Tanh)
    with pytest.raises(ValueError, match="prior_std must be positive"):
        MeanField(small_net(), 0)
