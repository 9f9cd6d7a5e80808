"""What the cheap step must not do on large models: loop over tensors, read, or undo compilation."""

import collections
import copy

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from recipes.models import CharacterTransformer
from tests.contract.test_state import assert_same
from tests.helpers import assert_near, flat, mlp
from tests.optim.test_kronecker_steps import both_loops, classes, held_out, network, step, train
from torch_gn import RGGN
from torch_gn.kronecker import update
from torch_gn.kronecker.batches import RENEWAL


class Calls(TorchDispatchMode):
    """Counts operators, and notes the largest tensor that one of them has made."""

    def __init__(self):
        super().__init__()
        self.counts, self.largest = collections.Counter(), 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **kwargs or {})
        self.counts[name := func.overloadpacket.__name__] += 1
        if not (func.is_view or name == "index_copy_"):
            made = [x for x in tree_leaves(result) if torch.is_tensor(x) and not x.is_sparse]
            self.largest = max([self.largest, *(x.numel() for x in made)])
        return result


def state_tensors(optimizer):
    return [x for x in tree_leaves([*optimizer.state.values()]) if torch.is_tensor(x)]


def with_gradients(model):
    for p in model.parameters():
        p.grad = torch.randn_like(p)
    return model.parameters()


@pytest.mark.parametrize("options", [{}, {"weight_decay": 0.1, "decoupled_weight_decay": True}])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_calls_grow_with_the_shapes_and_not_with_the_tensors(options, dtype):
    def calls(blocks):
        model = CharacterTransformer(20, 8, 16, blocks).to(dtype)
        (optimizer := RGGN(with_gradients(model), **options)).step()
        with Calls() as mode:
            for _ in range(RENEWAL):
                optimizer.step()
        return mode.counts.total()

    assert calls(24) <= 1.2 * calls(2)


@pytest.fixture
def _like_a_gpu(monkeypatch):
    monkeypatch.setattr(update, "reads_are_free", lambda device: False)


@pytest.mark.usefixtures("_like_a_gpu")
def test_no_step_reads_the_device():
    optimizer, reading = RGGN(with_gradients(network()), weight_decay=0.1), []
    for count in range(1, 40):
        with Calls() as mode:
            optimizer.step()
        reading += [count] * bool(mode.counts["_local_scalar_dense"])
    assert reading == []


def test_a_step_keeps_to_the_parameters_device():
    """Meta tensors have no values to read, and do not mix with others."""
    weights = [torch.ones(shape, device="meta") for shape in ((4, 6), (4, 6), (3,))]
    optimizer = RGGN(weights, weight_decay=0.1, decoupled_weight_decay=True)
    for weight in weights:
        weight.grad = torch.ones_like(weight)
    for _ in range(RENEWAL + 1):
        optimizer.step()
    assert {x.device.type for x in state_tensors(optimizer)} == {"meta"}


@pytest.mark.usefixtures("_like_a_gpu")
@pytest.mark.parametrize("fault", [torch.nan, torch.inf])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_an_unread_bad_batch_changes_nothing(fault, dtype):
    (x, y), model = classes(40), mlp(6, 24, 3).to(dtype)
    optimizer = RGGN(model.parameters(), weight_decay=0.1, decoupled_weight_decay=True)
    weights = train(model, optimizer, (x := x.to(dtype))[:14], y[:14], closure=False)
    states = copy.deepcopy(state_tensors(optimizer))
    model[0].weight.grad[0, 0] = fault
    optimizer.step()
    assert not optimizer.last_step.accepted
    assert torch.equal(flat(model.parameters()), weights)
    assert_same(state_tensors(optimizer), states)
    assert train(model, optimizer, x, y, closure=False).isfinite().all()


@both_loops
def test_a_sparse_table_learns_at_the_cost_of_the_rows_that_are_read(closure):
    table, wanted = nn.Embedding(20_000, 4, sparse=True), torch.randn(100, 4)
    before, optimizer = table.weight.clone(), RGGN(table.parameters(), solver="kronecker")

    def loss():
        rows = torch.randint(100, (32,))
        return F.mse_loss(table(rows), wanted[rows])

    for _ in range(500):
        step(optimizer, loss, closure)
    with Calls() as mode:
        for _ in range(RENEWAL):
            step(optimizer, loss, closure)
    assert mode.largest <= 32 * 4
    assert_near(table.weight[:100], wanted, 0.05)
    assert torch.equal(table.weight[100:], before[100:])


@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16])
def test_a_sparse_table_whose_rows_are_all_read_moves_as_a_dense_one(dtype):
    start, target = torch.randn(2, 131, 1).to(dtype)  # No block divides so many rows.
    tables = [nn.Embedding.from_pretrained(start.clone(), False, sparse=s) for s in (True, False)]
    for table in tables:
        optimizer = RGGN(table.parameters(), weight_decay=0.1, decoupled_weight_decay=True)
        for _ in range(30):
            optimizer.zero_grad()
            F.mse_loss(table(torch.arange(131)), target).backward()
            optimizer.step()
    assert_near(*((table.weight - start).double() for table in tables), 1e-3)
    assert (tables[0].weight - start).norm() > 0.1 * start.norm()


def test_a_sparse_table_may_have_no_row_read():
    table, shift = nn.Embedding(10, 4, padding_idx=0, sparse=True), nn.Parameter(torch.zeros(4))
    before, optimizer = table.weight.clone(), RGGN([shift, table.weight])
    for row in (0, 3, 0):
        step(optimizer, lambda row=row: (table(torch.tensor([row])) + shift).sum(), closure=False)
    assert (table.weight != before).any(1).nonzero().tolist() == [[3]]


def counted(model):
    """The compiled model, and a count of its compilations and of the calls of compiled code."""
    counts = collections.Counter()

    def backend(graph, inputs):
        counts["compiled"] += 1
        inner = torch._dynamo.lookup_backend("aot_eager")(graph, inputs)
        return lambda *arguments: counts.update(["called"]) or inner(*arguments)

    torch.compiler.reset()
    return torch.compile(model, backend=backend), counts


@pytest.mark.parametrize("batches", [None, [0, 1]])
@pytest.mark.parametrize(("solver", "choosing"), [("kronecker", 1), ("auto", 3)])
def test_a_compiled_model_stays_compiled(solver, choosing, batches):
    (x, y), model = classes(270), mlp(6, 24, 24, 3, activation=nn.ReLU)
    model.insert(1, nn.BatchNorm1d(24))
    (compiled, counts), optimizer = counted(model), RGGN(model.parameters(), solver=solver)
    for i in range(270):
        before = counts["called"]
        optimizer.step(lambda *_, i=i: F.cross_entropy(compiled(x[i]), y[i]), batches=batches)
        assert counts["called"] > before or i < choosing
    assert counts["compiled"] <= 2
    assert model[1].num_batches_tracked == 270 * len(batches or [0])
    assert held_out(model, torch.float64) < 0.3


def test_the_state_of_wide_layers_takes_at_most_twice_adams_memory():
    model = CharacterTransformer(65, 32, 256).float()
    (optimizer := RGGN(with_gradients(model))).step()
    size = sum(x.nbytes for x in state_tensors(optimizer))
    assert 1 < size / (2 * flat(model.parameters()).nbytes) <= 2
