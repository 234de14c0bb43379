"""The generic back end: its results against plain arithmetic, its noise, and what a step costs."""

import copy
import math
from unittest import mock

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import bdl
from bdl._seeds import make_generator
from bdl.optim import SGHMC, _generic, _rules
from bdl.optim._bundle import Bundle
from bdl.optim._generic import _pieces, _sgd
from bdl.optim._rules import Coefficients, Rule, sqrt
from experiments.benchmarks.generic import MLP, OPTIMIZERS, Costs, step_costs

SAMPLERS = [name for name in OPTIMIZERS if name != "SGD(fused=True)"]
LINEAR = [_rules.langevin, _rules.euler, _rules.baoab]
RIEMANNIAN = [_rules.riemann_langevin, _rules.riemann_baoab, _rules.fixed_metric_baoab]
PRECISIONS = [
    [torch.float64],
    [torch.float32],
    [torch.bfloat16],
    [torch.float16, torch.float32, torch.bfloat16],
]


def cut(piece, draw=_pieces.DRAW_ELEMENTS):
    return mock.patch.multiple(_pieces, PIECE_ELEMENTS=piece, DRAW_ELEMENTS=draw)


def stored_noise(bundle, draw):
    """The noise of stored chains: one call for each run of tensors that has reached `draw`."""
    runs = []
    for stream, weight in zip(bundle.streams, bundle.weights, strict=True):
        if not runs or sum(map(torch.numel, runs[-1][1])) >= draw:
            runs.append((stream, []))
        runs[-1][1].append(weight)
    noise = []
    for stream, weights in runs:
        sizes, generator = [w.numel() for w in weights], make_generator(bundle.key, stream)
        parts = torch.randn(sum(sizes), generator=generator, dtype=bundle.dtype).split(sizes)
        noise += [p.as_strided(w.shape, w.stride()) for p, w in zip(parts, weights, strict=True)]
    return noise


def random_bundle(rule, k, layouts, dtypes, has_metric):
    """`layouts` holds each tensor's sizes in the order of memory, and then their permutation."""
    working = torch.float64 if torch.float64 in dtypes else torch.float32

    def tensors(low, high, dtypes=(working,)):
        return [
            # Each begins a little way into its storage.
            torch.empty(math.prod(shape) + 3, dtype=dtypes[index % len(dtypes)])
            .uniform_(low, high)[3:]
            .view(shape)
            .permute(order)
            for index, (shape, order) in enumerate(layouts)
        ]

    weights, count = tensors(-1, 1, dtypes), len(layouts)
    bundle = Bundle(rule, k, 7, weights, list(range(count)), weights, tensors(-1, 1, dtypes))
    bundle.previous_grads = tensors(-1, 1)
    bundle.momenta = tensors(-1, 1) if rule.momentum else []
    bundle.prior_means = tensors(-1, 1) if rule.centred else []
    if has_metric:
        bundle.metrics, bundle.metric_slopes = tensors(0.5, 2), tensors(-1, 1)
    if working not in dtypes[:1]:
        pairs = zip(weights, tensors(-1e-4, 1e-4), strict=True)
        bundle.rounding_errors = [None if w.dtype is working else e.mul_(w) for w, e in pairs]
    bundle.scales = torch.rand(count, dtype=working) + 0.5 if rule.scaled else None
    bundle.damping = torch.rand(count, dtype=working) / 2 + 0.4 if rule.thermostat else None
    return bundle


def in_float64(bundle, index):
    """A tensor's weight, offset from the prior's mean, and gradient with the prior's."""
    x = bundle.exact_weight(index).double()
    offset = x - bundle.prior_means[index] if bundle.rule.centred else x
    return x, offset, bundle.grads[index] + offset * bundle.coefficients.weight_decay


def assert_near(actual, expected, dtype):
    tolerance = 100 * torch.finfo(dtype).eps
    expected = torch.as_tensor(expected, dtype=torch.float64).expand(actual.shape)
    torch.testing.assert_close(actual.double(), expected, rtol=tolerance, atol=tolerance)


def assert_applies_its_rule(bundle, piece, draw):
    before, rule = copy.deepcopy(bundle), bundle.rule
    with cut(piece, draw):
        assert _generic.apply(bundle) == []
    for index, noise in enumerate(stored_noise(before, draw)):
        x, _, g = in_float64(before, index)
        columns = before.momenta, before.metrics, before.metric_slopes
        u, m, dm = (c[index].double() if c else torch.zeros_like(x) for c in columns)
        k, xi = before.coefficients, noise.double() * bool(before.coefficients.noise)
        if rule.thermostat:
            k = k._replace(damping=before.damping[index].item())
        if rule.scaled:
            scale = before.scales[index].item()
            move, u, kicked = rule.update(x * 0, g * scale, u, m, dm * scale, xi, k)
            x = x + move * scale
        else:
            x, u, kicked = rule.update(x, g, u, m, dm, xi, k)
        exact = bundle.exact_weight(index)
        assert_near(exact, x, bundle.dtype)
        assert bundle.weights[index].equal(exact.to(bundle.weights[index].dtype))
        if rule.momentum:
            assert_near(bundle.momenta[index], u, bundle.dtype)
        if rule.thermostat:
            assert_near(bundle.energy[index], (kicked**2 + u**2).mean() / 2, bundle.dtype)
    for name in ("grads", "prior_means", "metrics", "metric_slopes"):
        assert all(map(torch.equal, getattr(bundle, name), getattr(before, name))), name


layouts = st.lists(
    st.lists(st.integers(1, 7), max_size=3).flatmap(
        lambda shape: st.tuples(st.just(shape), st.permutations(range(len(shape))))
    ),
    min_size=1,
    max_size=5,
)
coefficients = st.builds(
    Coefficients,
    step=st.sampled_from([0.1, 0.0]),
    noise=st.sampled_from([0.3, 0.0]),
    weight_decay=st.sampled_from([0.2, 0.0]),
    tau=st.sampled_from([0.05, 0.0]),
    carry=st.sampled_from([1.1, 1.0]),
    damping=st.sampled_from([0.9, 0.02, 0.001, 0.0]),
    one=st.just(1.0),
    half=st.just(0.5),
)
pieces, draws = st.sampled_from([16, 48, 2**22]), st.sampled_from([30, 2**22])


@settings(max_examples=120)
@given(st.data(), coefficients, layouts, st.sampled_from(PRECISIONS), pieces, draws)
def test_any_bundle_follows_its_rule(data, k, layouts, dtypes, piece, draw):
    update = data.draw(st.sampled_from(LINEAR * 2 + RIEMANNIAN))
    momentum = update not in (_rules.langevin, _rules.riemann_langevin)
    thermostat, scaled, centred, whole_draws, lacks_sgd = (
        data.draw(st.sampled_from([False, False, True])) for _ in range(5)
    )
    rule = Rule(update, momentum, momentum and thermostat, scaled, centred)
    bundle = random_bundle(rule, k, layouts, dtypes, update in RIEMANNIAN)
    bundle.whole_draws = whole_draws
    with mock.patch.object(_sgd, "_DEVICES", () if lacks_sgd else _sgd._DEVICES):
        assert_applies_its_rule(bundle, piece, draw)


ARITHMETIC = [
    lambda a, b: a + b,
    lambda a, b: a - b * 0.5,
    lambda a, b: 0.5 * a + 0.25 * b,
    lambda a, b: -a,
    lambda a, b: a * b,
    lambda a, b: a * b + a,
    lambda a, b: 2 - a,
    lambda a, b: a / 3 - 1,
    lambda a, b: a * 0 + 1,
    lambda a, b: a - a / (2 + b * b),
    lambda a, b: 3 / (a * a + 1),
    lambda a, b: sqrt(-2 * (-1 - a * a)),
]
positions = st.integers(0, 50)


@settings(max_examples=120)
@given(
    st.lists(st.tuples(st.sampled_from(ARITHMETIC), positions, positions), max_size=8),
    st.tuples(positions, positions, positions),
    st.tuples(*[st.booleans()] * 5),
    coefficients,
    pieces,
)
def test_a_rule_from_outside_may_be_any_arithmetic(steps, results, flags, k, piece):
    def update(x, g, u, m, dm, xi, k):
        values = [x, g, u, m, dm, xi]
        for function, a, b in steps:
            values.insert(0, function(values[a % len(values)], values[b % len(values)]))
        return tuple(values[position % len(values)] for position in results)

    *options, has_metric = flags
    layouts = [([5, 8], [1, 0]), ([3], [0])]
    bundle = random_bundle(Rule(update, *options), k, layouts, [torch.float64], has_metric)
    assert_applies_its_rule(bundle, piece, 2**22)


@pytest.mark.parametrize(
    "update",
    [
        lambda x, g, u, m, dm, xi, k: (x - 0.1 * u, 0.9 * u + g, u),  # moves by the old momentum
        lambda x, g, u, m, dm, xi, k: (x - 0.1 * (u + g), u + g + x, u),
        lambda x, g, u, m, dm, xi, k: (0.9 * x - 0.1 * (u + g), u + g, u),
        lambda x, g, u, m, dm, xi, k: (x - 0.1 * (u + g) + 1, u + g, u),
        lambda x, g, u, m, dm, xi, k: (x + 0.1 * (u + 3 * g) - xi, u + 3 * g + xi, u),
    ],
)
def test_linear_rules_that_are_nearly_sgd(update):
    k = Coefficients(0.1, 1.0, 0.2)
    bundle = random_bundle(Rule(update, True), k, [([20], [0])] * 2, [torch.float64], False)
    assert_applies_its_rule(bundle, 16, 2**22)


@settings(max_examples=50)
@given(coefficients, layouts, st.sampled_from(PRECISIONS), pieces, st.booleans(), st.booleans())
def test_any_bundle_has_the_right_sums(k, layouts, dtypes, piece, centred, has_metric):
    bundle = random_bundle(Rule(_rules.langevin, centred=centred), k, layouts, dtypes, has_metric)
    before = copy.deepcopy(bundle)
    with cut(piece):
        sums = _generic.reduce(bundle, bundle.metrics)
    for index, previous in enumerate(before.previous_grads):
        _, offset, g = in_float64(before, index)
        m = before.metrics[index] if has_metric else 1
        terms = m * g**2, m * (g - previous) ** 2, offset**2
        assert_near(sums[index], [term.sum().item() for term in terms], bundle.dtype)
        assert_near(bundle.previous_grads[index], g, bundle.dtype)
        assert bundle.exact_weight(index).equal(before.exact_weight(index))
        assert bundle.grads[index].equal(before.grads[index])


def noise_bundle(sizes, dtype=torch.float32):
    weights, grads = ([torch.zeros(size, dtype=dtype) for size in sizes] for _ in range(2))
    streams = list(range(len(sizes)))
    return Bundle(
        Rule(_rules.langevin), Coefficients(0.0, 1.0), 3, weights, streams, weights, grads
    )


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_pieces_have_exactly_the_noise_of_stored_chains(dtype):
    bundle = noise_bundle([5, 2**22 - 6, 1, 7, 11], dtype)
    with cut(2**20):
        _generic.apply(bundle)
    assert all(map(torch.equal, bundle.weights, stored_noise(bundle, 2**22)))


@pytest.mark.parametrize(("whole_draws", "sizes"), [(True, [103, 9]), (False, [32, 32, 39, 9])])
def test_a_chain_stored_on_a_device_keeps_its_draws_whole(whole_draws, sizes):
    bundle = noise_bundle([3, 100, 9])
    bundle.whole_draws = whole_draws
    with cut(32, 50), mock.patch.object(torch, "randn", wraps=torch.randn) as randn:
        _generic.apply(bundle)
    assert [call.args[0] for call in randn.call_args_list] == sizes


@pytest.mark.parametrize("name", ["SGHMC", "SGHMC, euler"])
def test_sghmc_costs_little_more_than_fused_sgd(name):
    sgd = step_costs("SGD(fused=True)", MLP)
    assert (sgd.launches, sgd.bytes) == (1, 5 * 4 * 478_410)
    with mock.patch.object(Bundle, "diverged", return_value=[]):  # as on a device
        costs = step_costs(name, MLP)
    assert costs.launches <= 6
    assert costs.bytes <= 2.5 * sgd.bytes
    assert costs.allocations == 1  # the noise


@pytest.mark.parametrize("name", SAMPLERS)
def test_launches_do_not_grow_with_the_number_of_tensors(name):
    few, many = (step_costs(name, [(3, 4), ()] * count) for count in (1, 6))
    assert few.launches == many.launches


def test_slow_foreach_routes_count_a_launch_for_each_tensor():
    tensors = [torch.ones(2, 2) for _ in range(5)]
    for launches, other in [
        (1, torch.ones(2, 2)),
        (5, torch.ones(())),
        (5, torch.ones(2, 2).T),
        (5, torch.ones(2, 2).half()),
    ]:
        with Costs() as costs:
            torch._foreach_mul_(tensors, [other] * 5)
        assert costs.launches == launches


@pytest.mark.parametrize("name", SAMPLERS)
def test_temporaries_are_bounded_for_one_huge_tensor(name):
    piece = 2**13
    with cut(piece):
        costs = step_costs(name, [(16 * piece,)])
    assert costs.peak < 6 * 4 * piece


@pytest.mark.parametrize("temperature", [0, 1])
def test_autograd_learns_that_the_weights_have_changed(temperature):
    params = [torch.ones(3, requires_grad=True) for _ in range(2)]
    loss = (params[0] * params[1]).sum()
    loss.backward(retain_graph=True)
    SGHMC(params, 0.1, num_data=1, temperature=temperature, fused=False).step()
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        loss.backward()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16])
@pytest.mark.parametrize("bad", [math.inf, -math.inf, math.nan])
def test_only_a_weight_that_is_not_finite_has_diverged(bad, dtype):
    huge = torch.full((100,), torch.finfo(dtype).max / 2, dtype=dtype, requires_grad=True)
    huge.grad = torch.zeros_like(huge)
    sampler = SGHMC([huge], 0.1, num_data=1, fused=False)
    sampler.step()
    huge.detach()[37] = bad
    with pytest.raises(bdl.DivergenceError):
        sampler.step()
