"""Small models of many kinds. Each builder returns parameters and a function for the outputs."""

import torch
import torch.nn.functional as F
from torch import nn
from torch.nn.utils import parametrizations
from torch.utils.checkpoint import checkpoint

from tests.helpers import mlp

N = 6
ZOO = {}
PATHS = {}


def case(path="factored"):
    def register(build):
        ZOO[build.__name__], PATHS[build.__name__] = build, path
        return build

    return register


def on(model, *shape):
    x = torch.randn(*shape)
    return list(model.parameters()), lambda: model(x)


def of(*modules):
    return [p for module in modules for p in module.parameters()]


@case()
def perceptron():
    return on(mlp(3, 5, 4, 2), N, 3)


@case()
def no_bias_one_output():
    return on(nn.Sequential(mlp(3, 5, 1, bias=False), nn.Flatten(0)), N, 3)


@case()
def one_sample():
    return on(mlp(3, 5, 2), 1, 3)


@case()
def unbatched_input():
    return on(mlp(3, 5, 2), 3)


@case()
def flattened_outputs():
    return on(nn.Sequential(mlp(3, 5, 3), nn.Flatten(0)), 2 * N, 3)


@case()
def several_inputs_and_outputs():
    left, right, head = nn.Linear(2, 4), nn.Linear(3, 4), mlp(4, 4, 2)
    a, b = torch.randn(N, 2), torch.randn(N, 3)

    def outputs():
        hidden = left(a).tanh() * right(b)
        result = {"mean": head(hidden), "extra": (hidden[:, :1], hidden[:, 1:2])}
        return torch.cat([result["mean"], *result["extra"]], 1)

    return of(left, right, head), outputs


@case()
def bare_matrices():
    first, second = torch.randn(4, 3).requires_grad_(), torch.randn(4, 2).requires_grad_()
    shift, x = torch.randn(4, 1).requires_grad_(), torch.randn(3, N)
    return [first, second, shift], lambda: (first @ x + shift).tanh().T @ second


@case("dense")
def bare_curve():
    p, t = torch.tensor([1.0, 0.5, 0.1], requires_grad=True), torch.linspace(0, 3, 30)
    return [p], lambda: p[0] * torch.exp(-p[1] * t) + p[2]


@case()
def scalar_beside_a_network():
    model, gain, x = mlp(2, 4, 1), torch.tensor(0.7, requires_grad=True), torch.randn(N, 2)
    return [*model.parameters(), gain], lambda: model(x) ** 2 / gain.exp() + gain * x[:, :1]


@case()
def tied_and_unused():
    layer, unused, x = nn.Linear(3, 3), nn.Linear(2, 2), torch.randn(N, 3)
    return of(layer, unused), lambda: layer(layer(x).tanh()).tanh() @ layer.weight


@case()
def convolution():
    model = nn.Sequential(
        *(nn.Conv2d(2, 3, 3, padding=1), nn.ReLU(inplace=True), nn.MaxPool2d(2)),
        *(nn.Conv2d(3, 4, (2, 1), stride=(1, 2), dilation=2), nn.Tanh()),
        *(nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(4, 2)),
    )
    return on(model, N, 2, 8, 6)


@case()
def channels_last():
    model = nn.Sequential(nn.Conv2d(2, 3, 2), nn.Tanh(), nn.Flatten(), nn.Linear(12, 2))
    model.to(memory_format=torch.channels_last)
    x = torch.randn(N, 2, 3, 3).contiguous(memory_format=torch.channels_last)
    return of(model), lambda: model(x)


@case()
def other_convolutions():
    model = nn.Sequential(
        nn.Conv1d(4, 4, 3, groups=2, padding="same", padding_mode="reflect"),
        nn.PReLU(4),
        nn.ConvTranspose1d(4, 2, 3, stride=2, padding=1, output_padding=1, groups=2),
        nn.ConvTranspose1d(2, 2, 3, padding=1),
        nn.Unflatten(2, (2, 2, 2)),
        nn.Conv3d(2, 2, 2),
    )
    return on(model, N, 4, 4)


@case()
def embeddings():
    table, head = nn.Embedding(7, 3, padding_idx=0), nn.Linear(3, 2)
    position, tokens = torch.randn(1, 4, 3).requires_grad_(), torch.randint(7, (N, 4))
    return [*of(table, head), position], lambda: head((table(tokens) + position).tanh().mean(1))


@case()
def position_table():
    table, positions, head = nn.Embedding(7, 3), nn.Embedding(9, 3), nn.Linear(3, 2)
    tokens = torch.randint(7, (N, 4))
    return of(table, positions, head), lambda: head(
        (table(tokens) + positions(torch.arange(4))).tanh().mean(1)
    )


@case()
def bags():
    means, sums = nn.EmbeddingBag(7, 2), nn.EmbeddingBag(7, 2, mode="sum")
    tokens, starts, gains = (
        torch.randint(7, (13,)),
        torch.tensor([0, 1, 4, 4, 8, 11]),
        torch.rand(13),
    )
    return of(means, sums), lambda: means(tokens, starts) * sums(tokens, starts, gains)


@case()
def einsums():
    matrix, heads = torch.randn(4, 3).requires_grad_(), torch.randn(2, 2, 3).requires_grad_()
    x = torch.randn(N, 3)

    def outputs():
        hidden = torch.einsum("ni,oi->no", x, matrix).tanh().view(N, 2, 2)
        return (
            torch.einsum("hio,nhi->nho", heads, hidden)
            + torch.einsum("nhi,hio->nho", hidden, heads).sin()
        )

    return [matrix, heads], outputs


@case()
def instance_norm():
    return on(
        nn.Sequential(
            nn.Conv1d(2, 3, 2), nn.InstanceNorm1d(3, affine=True), nn.Tanh(), nn.Linear(4, 1)
        ),
        N,
        2,
        5,
    )


@case()
def factorisation():
    users, items = nn.Embedding(5, 2, sparse=True), torch.randn(4, 2).requires_grad_()
    who, what = torch.randint(5, (12,)), torch.randint(4, (12,))
    return [users.weight, items], lambda: (users(who) * items[what]).sum(1)


@case()
def tied_language_model():
    table, cell = nn.Embedding(4, 3), nn.GRU(3, 3, batch_first=True)
    tokens = torch.randint(4, (N, 3))
    return of(table, cell), lambda: F.linear(cell(table(tokens))[0], table.weight).reshape(-1, 4)


@case()
def norm_layers():
    model = nn.Sequential(
        *(nn.Conv1d(2, 4, 1), nn.GroupNorm(2, 4), nn.BatchNorm1d(4).eval(), nn.Tanh()),
        *(nn.LayerNorm(3), nn.Flatten(), nn.RMSNorm(12), nn.Linear(12, 2)),
    )
    for parameter in model.parameters():
        parameter.data += 0.3 * torch.randn_like(parameter)
    model[2].running_mean += 0.2
    return on(model, N, 2, 3)


@case("mixed")
def batch_norm():
    return on(nn.Sequential(nn.Linear(3, 4), nn.BatchNorm1d(4), nn.Tanh(), nn.Linear(4, 2)), 20, 3)


@case()
def dropout():
    return on(nn.Sequential(nn.Linear(3, 8), nn.Dropout(0.3), nn.Tanh(), nn.Linear(8, 2)), N, 3)


@case()
def lstm():
    cell, head = nn.LSTM(2, 3, num_layers=2, bidirectional=True), nn.Linear(6, 1)
    x = torch.randn(4, N, 2)
    return of(cell, head), lambda: head(cell(x)[0])


@case()
def packed_gru():
    cell, x = nn.GRU(2, 3, batch_first=True), torch.randn(N, 4, 2)
    packed = nn.utils.rnn.pack_padded_sequence(x, [2, 4, 1, 3, 4, 2], True, enforce_sorted=False)
    return of(cell), lambda: cell(packed)[1][0]


@case()
def attention():
    block = nn.TransformerEncoderLayer(4, 2, 6, dropout=0.0, batch_first=True)
    head, token = nn.Linear(4, 2), torch.randn(1, 1, 4).requires_grad_()
    x = torch.randn(N, 3, 4)
    return [*of(block, head), token], lambda: head(
        block(torch.cat([token.expand(N, 1, 4), x], 1))[:, 0]
    )


@case()
def parametrized():
    model = mlp(3, 4, 4, 2)
    parametrizations.weight_norm(model[0])
    parametrizations.spectral_norm(model[2]).eval()
    parametrizations.orthogonal(model[4])
    return on(model, N, 3)


@case()
def unrolled():
    field, start = mlp(2, 5, 2), torch.randn(N, 2)

    def outputs():
        states = [start]
        for _ in range(4):
            states.append(states[-1] + 0.1 * field(states[-1]))
        return torch.stack(states[1:])

    return of(field), outputs


@case("dense")
def mixed_samples():
    model, x = mlp(3, 4, 1), torch.randn(20, 3)
    return of(model), lambda: model(x).cumsum(0)


@case()
def masked_and_joined():
    model, x, edge = mlp(3, 4, 1), torch.randn(40, 3), torch.randn(5, 3)
    return of(model), lambda: torch.cat([model(x)[x[:, 0] > 0].flip(0), model(edge)])


class Cube(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x**3

    @staticmethod
    def backward(ctx, cotangent):
        return 3 * ctx.saved_tensors[0] ** 2 * cotangent


class OpaqueSine(torch.autograd.Function):
    """Its backward pass leaves PyTorch, so it can be neither batched nor differentiated."""

    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x.sin()

    @staticmethod
    def backward(ctx, cotangent):
        slope = ctx.saved_tensors[0].detach().cos().cpu().numpy()
        return torch.from_numpy(cotangent.detach().cpu().numpy() * slope).to(cotangent.device)


def _with(function):
    first, second, x = nn.Linear(3, 4), nn.Linear(4, 2), torch.randn(N, 3)
    return of(first, second), lambda: second(function(first(x)))


@case()
def custom_function():
    return _with(Cube.apply)


@case()
def opaque_function():
    return _with(OpaqueSine.apply)


@case()
def checkpointed():
    model, x = mlp(3, 4, 4, 2), torch.randn(N, 3)
    return of(model), lambda: checkpoint(model[1:], model[0](x), use_reentrant=False)


@case()
def pinn_autograd():
    model, x = mlp(2, 4, 4, 1), torch.rand(N, 2)

    def outputs():
        points = x.clone().requires_grad_()
        (slope,) = torch.autograd.grad(model(points).sum(), points, create_graph=True)
        (bend,) = torch.autograd.grad(slope[:, 0].sum(), points, create_graph=True)
        return slope[:, 1] - bend[:, 0]

    return of(model), outputs


@case()
def pinn_func():
    model, x = mlp(2, 4, 4, 1), torch.rand(N, 2)

    def laplacian(point):
        return torch.func.hessian(lambda p: model(p)[0])(point).diagonal().sum()

    return of(model), lambda: torch.func.vmap(laplacian)(x)


@case()
def pinn_functional_call():
    model, x = mlp(2, 4, 1), torch.rand(N, 2)
    named = dict(model.named_parameters())
    slope = torch.func.grad(lambda p: torch.func.functional_call(model, named, (p,))[0])
    return of(model), lambda: torch.func.vmap(slope)(x)
