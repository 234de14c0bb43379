"""`MeanField` on many kinds of module, against plain models whose weights are drawn by hand."""

import copy
import functools
import io
import pickle
import threading

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.distributions import Normal, kl_divergence
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.nn.utils import prune
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint, create_selective_checkpoint_contexts

from bdl.vi import MeanField
from tests.vi.meanfield_models import CHECKPOINTS, KINDS, Using, both

STD = 0.3
SHAPES = st.sampled_from([(5, 4), (5, 2, 4)])
# On plain models too, a recomputation repeats a power iteration and cannot hold a transform.
RECOMPUTABLE = [kind for kind in KINDS if "spectral" not in kind and kind != "inner transform"]
pytestmark = pytest.mark.filterwarnings("ignore:None of the inputs have requires_grad")


@pytest.fixture(autouse=True, scope="module")
def _float64():
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)


def built(kind):
    torch.manual_seed(0)
    return KINDS[kind]()


@torch.no_grad()
def draw_by_hand(plain):
    """Move the weights by noise from the global generator, and return the moves."""
    offsets = {
        name: STD * torch.randn_like(p) for name, p in plain.named_parameters() if p.requires_grad
    }
    if "table.weight" in offsets:
        offsets["table.weight"][1] = 0
    for name, offset in offsets.items():
        plain.get_parameter(name).add_(offset)
    return offsets


def holds_own_parameters(net, params):
    is_plain = all(type(module._parameters) is dict for module in net.modules())
    return is_plain and list(map(id, net.parameters())) == list(map(id, params))


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=3)
@given(seed=st.integers(0, 1000), shape=SHAPES, training=st.booleans())
def test_a_call_equals_the_plain_model_with_the_same_draw(kind, seed, shape, training):
    net, plain = MeanField(built(kind), init_std=STD, local_reparameterization=False), built(kind)
    net, x = copy.deepcopy(net).train(training), torch.randn(shape)
    torch.manual_seed(seed)
    offsets = draw_by_hand(plain)
    expected = plain.train(training)(x)
    torch.manual_seed(seed)
    assert_close(output := net(x), expected)
    (output.square().sum() + expected.square().sum()).backward()
    for name, log_variance in zip(net.names, net.log_variances, strict=True):
        assert_close(net.model.get_parameter(name).grad, gradient := plain.get_parameter(name).grad)
        assert_close(log_variance.grad, None if gradient is None else gradient * offsets[name] / 2)
    with torch.no_grad():  # attention has a fast path for this
        torch.manual_seed(seed)
        assert_close(net.eval()(x), plain.eval()(x))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("training", [True, False])
def test_a_draw_and_an_ensemble_hold_the_weights_of_a_call(kind, training):
    net, plain, x = MeanField(built(kind), init_std=STD), built(kind), torch.randn(5, 4)
    net(x).sum().backward()
    net.train(training)
    torch.manual_seed(1)
    plain.load_state_dict(net.draw())
    torch.manual_seed(1)
    assert_close(net.eval()(x), plain.eval()(x))
    ensemble = net.train(training).ensemble(2, seed=0)
    plain.train().load_state_dict(ensemble[1])
    assert_close(ensemble.predict(x)[1], plain.eval()(x).detach())


@pytest.mark.parametrize("kind", KINDS)
def test_local_noise_has_the_moments_of_drawn_weights(kind):
    net, plain, count = MeanField(built(kind), init_std=STD), built(kind), 150
    x, start = torch.randn(1, 4), copy.deepcopy(plain.state_dict())

    def by_hand():
        plain.load_state_dict(start)
        draw_by_hand(plain)
        return plain(x)

    with torch.no_grad():
        ours, theirs = (torch.cat([f() for _ in range(count)]) for f in (lambda: net(x), by_hand))
    for moment in (lambda y: y, lambda y: (y - theirs.mean(0)).square().mean(1).log()):
        error = ((moment(ours).var(0) + moment(theirs).var(0)) / count).sqrt()
        assert ((moment(ours).mean(0) - moment(theirs).mean(0)).abs() < 4.5 * error).all()


# A spectral norm changes at each call, and torch's own second derivative of a weight norm is off.
@pytest.mark.parametrize("kind", [kind for kind in KINDS if "_norm" not in kind])
def test_first_and_second_derivatives_match_finite_differences(kind):
    net, x = MeanField(built(kind), init_std=STD), torch.randn(3, 4, requires_grad=True)
    params = [param for param in net.parameters() if param.requires_grad]

    def outputs(x, *params):  # gradcheck nudges the parameters in place
        with torch.random.fork_rng(), sdpa_kernel(SDPBackend.MATH):
            torch.manual_seed(0)
            return net(x), net.kl()

    directions = [torch.randn_like(param) for param in (x, *params)]

    def slopes(step):
        with torch.no_grad():
            for param, direction in zip((x, *params), directions, strict=True):
                param += step * direction
        y, kl = outputs(x)
        value = y.sin().sum() + kl.sqrt()
        slope = along(value, create_graph=True)
        return value, slope, along(slope)

    def along(value, **options):
        gradients = torch.autograd.grad(value, (x, *params), materialize_grads=True, **options)
        return sum((g * d).sum() for g, d in zip(gradients, directions, strict=True))

    here, above, below = slopes(0), slopes(1e-6), slopes(-2e-6)
    for order in (0, 1):
        assert_close(here[order + 1], (above[order] - below[order]) / 2e-6, rtol=1e-5, atol=1e-5)


def gradients(kind, run, shape, local=True):
    """After two passes before one backward, and then one more accumulated."""
    model = Using(lambda m, x: m.b(run(m.part, m.a(x))), part=built(kind))
    net = MeanField(model, init_std=STD, local_reparameterization=local)
    params, x = list(net.parameters()), torch.randn(shape)
    (net(x).square().sum() + net(2 * x).sin().sum() + net.kl()).backward()
    net(x)
    net(x).sum().backward()
    assert holds_own_parameters(net, params)
    return [param.grad for param in params]


@pytest.mark.parametrize("how", CHECKPOINTS)
@settings(max_examples=8)
@given(st.sampled_from(RECOMPUTABLE), SHAPES, st.booleans())
def test_checkpointing_leaves_the_gradients_as_they_are(how, kind, shape, local):
    expected = gradients(kind, lambda m, x: m(x), shape, local)
    assert_close(gradients(kind, CHECKPOINTS[how], shape, local), expected)


@pytest.mark.parametrize("shape", [(5, 4), (5, 2, 4)])
@pytest.mark.parametrize("how", ["reentrant", "plain", "selective"])
def test_checkpoints_with_dropout_and_weights_in_two_segments(shape, how):
    options = {"use_reentrant": how == "reentrant"}
    if how == "selective":
        saved = [torch.ops.aten.mul.Tensor, torch.ops.aten.addmm.default]
        options["context_fn"] = functools.partial(create_selective_checkpoint_contexts, saved)

    def twice(run):
        def block(m, x):
            return torch.dropout(m(x), 0.5, True) * x

        return lambda m, x: run(block, m, run(block, m, x))

    def once(run):
        return lambda m, x: run(lambda x: torch.dropout(m(x), 0.5, True) * x, x)

    for use in (once, twice):
        expected = gradients("plain", use(lambda f, *args: f(*args)), shape)
        recomputed = gradients("plain", use(functools.partial(checkpoint, **options)), shape)
        assert_close(recomputed, expected)


@pytest.mark.parametrize("reentrant", [True, False])
def test_a_checkpoint_around_the_first_call_with_a_shared_layer(reentrant):
    def gradients_under(run):
        torch.manual_seed(0)
        model = Using(
            lambda m, x: m.a(both(m, m.part(x))), part=nn.Sequential(nn.PReLU(), nn.Dropout())
        )
        net = MeanField(model, init_std=STD)
        run(net, torch.randn(5, 4, requires_grad=True)).square().sum().backward()
        return [param.grad for param in net.parameters()]

    recomputed = gradients_under(functools.partial(checkpoint, use_reentrant=reentrant))
    assert_close(recomputed, gradients_under(lambda net, x: net(x)))


def test_a_gradient_penalty_through_a_checkpoint():
    def penalised(run):
        torch.manual_seed(0)
        net = MeanField(Using(lambda m, x: run(lambda x: both(m, x).tanh(), x)), init_std=STD)
        x = torch.randn(5, 4, requires_grad=True)
        (slope,) = torch.autograd.grad(net(x).sum(), x, create_graph=True)
        return torch.autograd.grad(slope.square().sum(), list(net.parameters()))

    assert_close(penalised(CHECKPOINTS["module"]), penalised(lambda f, x: f(x)))


@pytest.mark.parametrize("how", ["module", "reentrant"])
@pytest.mark.parametrize("failing_call", [1, 2])
def test_an_exception_leaves_the_model_as_it_was(how, failing_call):
    calls = []

    def block(model, x):
        calls.append(x)
        if len(calls) == failing_call:
            raise KeyboardInterrupt
        return both(model, x)

    net = MeanField(Using(lambda m, x: CHECKPOINTS[how](functools.partial(block, m), x)))
    params = list(net.parameters())
    with pytest.raises(KeyboardInterrupt):
        net(torch.randn(5, 4, requires_grad=True)).sum().backward()
    assert holds_own_parameters(net, params)
    assert "__init__" not in vars(torch.autograd.function.BackwardCFunction)


LATER_USES = {
    "twice": lambda m, x: m.a(x) - m.a(x),
    "read": lambda m, x: m.a(x) - x @ m.a.weight.T - m.a.bias,
    "sequence": lambda m, x: m.a(x[:, None].repeat(1, 2, 1)).diff(dim=1),
    "pairs of rows": lambda m, x: m.a(x.repeat(2, 1)).view(2, -1).diff(dim=0),
    "batch statistics": lambda m, x: m.norm(m.a(x[:1].expand_as(x))),
}


@pytest.mark.parametrize("later", LATER_USES)
def test_a_later_call_may_use_a_layer_differently(later):
    """Each later use gives zero if all of it sees the same weights."""
    model = nn.Module()
    model.norm, model.a = nn.BatchNorm1d(4, affine=False), nn.Linear(4, 4)
    model.forward = lambda x, use: use(model, x)
    net, x = MeanField(model, init_std=STD), torch.ones(5, 4)
    assert net(x, lambda m, x: m.a(x)).std(0).min() > 0.01
    assert net(x, LATER_USES[later]).abs().max() < 1e-9
    assert net.model.norm.num_batches_tracked == (later == "batch statistics")


EDGES = torch.tensor([1, 0, 3, 2])
COMBINATIONS = {
    "adjacency": lambda h: torch.eye(4)[EDGES] @ h,
    "sparse adjacency": lambda h: torch.sparse.mm(torch.eye(4).to_sparse(), h),
    "edges": lambda h: h[EDGES],
    "scatter": lambda h: torch.zeros(4, 4).index_add_(0, EDGES, h),
    "einsum": lambda h: torch.einsum("ij,jk->ik", torch.eye(4), h),
    "pooling": lambda h: h - h.mean(0),
    "one number": lambda h: h / h.std(),
    "attention": lambda h: (h @ h.T).softmax(-1),
    "pairs": lambda h: (h[:, None] - h).sum(1),
    "shift": lambda h: h.roll(1, dims=0),
    "statistics": lambda h: nn.functional.batch_norm(h, None, None, training=True),
}
ROW_BY_ROW = {
    "norms": lambda h: (
        nn.functional.layer_norm(h, [4]).log_softmax(1) / h.norm(dim=-1, keepdim=True)
    ),
    "columns": lambda h: torch.cat([h[:, :2].clamp(0), h[..., 2:] @ torch.eye(2)], 1),
    "images": lambda h: torch.conv2d(h.view(-1, 1, 2, 2), torch.ones(1, 1, 1, 1)).flatten(1),
    "loss": lambda h: 2 * nn.functional.cross_entropy(h, EDGES),
}


@pytest.mark.parametrize("then", COMBINATIONS | ROW_BY_ROW)
def test_rows_that_the_model_combines_share_their_weights(then):
    def use(model, x):
        hidden = model.a(x).tanh()
        return hidden, (COMBINATIONS | ROW_BY_ROW)[then](hidden)

    net = MeanField(Using(use), init_std=STD)
    for _ in range(2):
        hidden, _ = net(torch.ones(4, 4))
        assert (hidden.std(0).max() < 1e-9) == (then in COMBINATIONS)


def test_the_steps_of_one_sequence_share_their_weights():
    seen = []
    model = Using(lambda m, x: m.rnn(m.a(x))[0], rnn=nn.GRU(4, 4))
    model.a.register_forward_hook(lambda *args: seen.append(args[2]))
    MeanField(model, init_std=STD)(torch.ones(5, 4))
    assert seen[-1].std(0).max() < 1e-9


def test_a_repeated_pass_gets_the_input_as_it_was():
    def use(model, x, twice=True):
        return (model.a(x.mul_(2)) - model.a(x) if twice else 0 * model.a(x.mul_(2))) + x

    assert_close(MeanField(Using(use))(torch.ones(5, 4)), torch.full((5, 4), 2.0))
    net = MeanField(Using(functools.partial(use, twice=False)))
    net(torch.ones(5, 4))
    net.model.use = use
    with pytest.raises(RuntimeError, match="local_reparameterization=False"):
        net(torch.ones(5, 4))


@pytest.mark.parametrize("shape", [(5, 4), (5, 2, 4)])
def test_hooks_run_once_and_report_to_their_owners(shape):
    class Recorder:
        def __init__(self):
            self.lock, self.calls = threading.Lock(), 0

        def hook(self, module, inputs, output):
            self.calls, self.output = self.calls + 1, output

    model, recorder, incoming = Using(both), Recorder(), []
    model.b.register_forward_hook(recorder.hook)
    model.b.register_full_backward_hook(lambda module, _, output: incoming.append(output[0]))
    output = MeanField(model, init_std=STD)(torch.randn(shape))
    (3 * output).sum().backward()
    assert recorder.calls == 1
    assert recorder.output.equal(output)
    assert_close(incoming, [torch.full(shape, 3.0)])


@pytest.mark.parametrize("prune_first", [True, False])
def test_pruned_entries_and_padding_rows_stay_fixed(prune_first, device):
    model = built("padding").to(device)
    model.table.sparse, mask = True, torch.rand(4, 4, device=device) < 0.5
    if prune_first:
        prune.custom_from_mask(model.a, "weight", mask)
    net = MeanField(model, 0.7, init_std=STD, layers=["a", "table"])
    if not prune_first:
        prune.custom_from_mask(net.model.a, "weight", mask)
    a, table = net.model.a, net.model.table.weight
    means = torch.cat([a.weight_orig[mask], a.bias, table[0], table[2]])
    assert_close(net.kl(), kl_divergence(Normal(means, STD), Normal(0, 0.7)).sum())
    (net(torch.randn(20, 4, device=device)).sum() + net.kl()).backward()
    assert not a.weight_orig.grad[~mask].any()
    assert not table.grad[1].any()
    draw = net.draw()
    assert (draw["a.weight_orig"] != a.weight_orig).equal(mask)
    assert (draw["table.weight"] != table).all(1).tolist() == [True, False, True]


def test_torch_func_transforms():
    net, x = (
        MeanField(built("tied"), init_std=STD, local_reparameterization=False),
        torch.randn(5, 4),
    )
    params = dict(net.named_parameters())

    def loss(params, x):
        torch.manual_seed(0)
        return torch.func.functional_call(net, params, (x,)).square().sum()

    expected = dict(zip(params, torch.autograd.grad(loss(params, x), params.values()), strict=True))
    by_x = torch.autograd.functional.jacobian(functools.partial(loss, params), x)
    net = MeanField(built("tied"), init_std=STD)
    assert_close(torch.func.grad(loss)(params, x), expected)
    each = torch.vmap(torch.func.grad(loss), (None, 0), randomness="same")(params, x)
    assert_close({name: gradient.sum(0) for name, gradient in each.items()}, expected)
    assert_close(torch.func.jacfwd(loss, 1, randomness="same")(params, x), by_x)


@pytest.mark.parametrize("local", [True, False])
def test_compiled(local):
    model = Using(lambda m, x: m.b(checkpoint(m.a, x, use_reentrant=False).tanh()))
    net, x, results = MeanField(model, local_reparameterization=local), torch.randn(5, 4), []
    for run in (net, torch.compile(net, backend="eager", fullgraph=not local)):
        torch.manual_seed(0)
        results.append(torch.autograd.grad(run(x).square().sum(), list(net.parameters())))
    assert_close(*results)


def saved_and_loaded(net):
    torch.save(net, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=False)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, saved_and_loaded])
def test_copies_at_any_moment(duplicate):
    model = Using(both, rnn=nn.GRU(4, 4))
    prune.l1_unstructured(model.b, "weight", 0.5)
    net, x, copies = MeanField(model, init_std=STD), torch.randn(5, 4), []

    def hook(*_):
        handle.remove()
        copies.append(duplicate(net))

    handle = net.model.b.register_forward_hook(hook)
    output = net(x)
    copies.append(duplicate(net))
    output.sum().backward()
    for twin in [*copies, duplicate(net)]:
        assert all(type(param) is nn.Parameter for param in twin.parameters())
        assert_close(twin.state_dict(), net.state_dict())
        outputs = [(torch.manual_seed(0), one(x))[1] for one in (twin, net)]
        assert_close(*outputs)


@pytest.mark.parametrize("layers", [None, ["a"], []])
def test_the_state_of_a_released_pickle_opens(layers):
    net = MeanField(Using(both), init_std=STD)
    state = vars(nn.Module()) | {"_modules": net._modules, "prior_std": 1.0, "names": net.names}
    old = object.__new__(MeanField)
    old.__setstate__(state | {"_local": layers, "_recent": {}})
    old = pickle.loads(pickle.dumps(old))
    assert (old(torch.ones(5, 4)).std(0).max() > 1e-9) == (layers != [])
    assert_close(old.kl(), net.kl())


@pytest.mark.filterwarnings("ignore:.*torch.jit")
def test_what_cannot_work_is_refused_by_name():
    scripted = torch.jit.script(nn.Linear(4, 4))
    for model in (scripted, nn.Sequential(scripted)):
        with pytest.raises(TypeError, match="TorchScript"):
            MeanField(model)
    with pytest.raises(TypeError, match="weight is complex"):
        MeanField(nn.Linear(4, 4, dtype=torch.complex64))


def test_batch_statistics_from_any_kind_of_batch(tmp_path):
    model = nn.Module()
    model.a, model.norm = nn.Linear(4, 4), nn.BatchNorm1d(4)
    model.forward = lambda x, shift: model.norm(model.a(x) + shift)
    net, x, shift = MeanField(model, init_std=STD), torch.randn(6, 4), torch.full((6, 4), 5.0)
    y = torch.zeros(6)
    for loader in ([{"x": x, "shift": shift, "labels": y}], [((x, shift), y)], ((x, shift), y)):
        (draw,) = net.ensemble(1, loader=loader)
        assert_close(draw["norm.running_mean"], x.mean(0) @ draw["a.weight"].T + draw["a.bias"] + 5)
    with pytest.raises(ValueError, match="no batches"):
        net.ensemble(1, loader=[])
    net.ensemble(1, directory=tmp_path)
    with pytest.raises(FileExistsError, match="already holds samples"):
        net.ensemble(1, directory=tmp_path)
