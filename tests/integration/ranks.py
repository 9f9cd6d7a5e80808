"""What each of two ranks runs for test_distributed.py. Results go to a file per rank."""

import datetime
import functools
import os
import sys

import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch import nn
from torch.distributed.algorithms.ddp_comm_hooks.default_hooks import allreduce_hook
from torch.nn.parallel import DistributedDataParallel

from tests.helpers import flat, mlp
from tests.optim.test_equations import error, oscillator, total
from tests.optim.test_kronecker_scale import counted
from torch_gn import GRLM, RGGN, MultipleShootingALM, ProxLinear

DETERMINISTIC = {
    "primal": (functools.partial(RGGN, solver="primal", weight_decay=1e-3), F.mse_loss),
    "dual": (functools.partial(RGGN, solver="dual"), F.mse_loss),
    "dual-classes": (
        functools.partial(RGGN, solver="dual"),
        lambda z, y: F.cross_entropy(z, y.argmax(1)),
    ),
    "cg": (
        functools.partial(RGGN, solver="cg", inner_tolerance=1e-13, inner_iterations=200),
        F.mse_loss,
    ),
    "auto-huber": (functools.partial(RGGN, stochastic=False), F.huber_loss),
    "mini-batch": (functools.partial(RGGN, solver="dual", stochastic=True), F.mse_loss),
    "grlm": (GRLM, F.mse_loss),
    "grlm-fixed": (functools.partial(GRLM, refresh_every=2, c=1.0), F.mse_loss),
    "prox-linear": (functools.partial(ProxLinear, solver="exact"), F.l1_loss),
    "prox-linear-l1": (functools.partial(ProxLinear, solver="exact", l1_penalty=1e-3), F.l1_loss),
    "dual-gradient": (functools.partial(ProxLinear, solver="dual_gradient"), F.huber_loss),
    "alm": (functools.partial(MultipleShootingALM, weight_decay=1e-2), F.mse_loss),
}
KRONECKER = functools.partial(RGGN, solver="kronecker", weight_decay=1e-3)
SHARDS = {"equal-wide": (6, 6), "unequal-wide": (9, 2), "unequal-tall": (13, 27)}


def setup(samples):
    torch.manual_seed(0)
    return mlp(3, 5, 4, 2), torch.randn(samples, 3), torch.randn(samples, 2)


def train(model, build, loss, x, y, **arguments):
    optimizer = build(model.parameters())
    losses = [
        optimizer.step(lambda i=slice(None): loss(model(x[i]), y[i]), **arguments) for _ in range(3)
    ]
    return flat([*model.parameters(), *losses])


def attempt(function):
    try:
        function()
    except (ValueError, RuntimeError, KeyError) as caught:
        return f"{type(caught).__name__}: {caught}"
    return "no error"


def plain(rank):
    results = {}
    for layout, sizes in SHARDS.items():
        for name, (build, loss) in DETERMINISTIC.items():
            model, x, y = setup(sum(sizes))
            shard = x.split(sizes)[rank], y.split(sizes)[rank]
            results[name, layout] = train(DistributedDataParallel(model), build, loss, *shard)

    model, x, y = setup(40)
    x, y = x.split((13, 27))[rank], y.split((13, 27))[rank]
    chunks = list(torch.arange(len(x)).split(7))
    group = functools.partial(RGGN, process_group=dist.group.WORLD)
    results["group"] = train(setup(1)[0], group, F.mse_loss, x, y)
    results["alone"] = train(setup(1)[0], RGGN, F.mse_loss, x, y)
    buffered = setup(1)[0]
    buffered.register_buffer("constant", torch.ones(1))
    results["batches"] = train(
        DistributedDataParallel(buffered), RGGN, F.mse_loss, x, y, batches=chunks
    )
    for name, arguments in (("svrg", {}), ("casimir", {"batches": chunks})):
        build = functools.partial(ProxLinear, solver=name, inner_batch_size=4)
        results[name] = train(
            DistributedDataParallel(setup(1)[0]), build, F.l1_loss, x, y, **arguments
        )

    wrapped = DistributedDataParallel(model)
    optimizer = RGGN(model[2:].parameters(), stochastic=False)
    optimizer.step(lambda: F.mse_loss(wrapped(x), y).backward())
    results["foreign"] = model[0].weight.grad.clone()
    model.zero_grad()
    wrapped(x).sum().backward()
    results["backward afterwards"] = model[0].weight.grad

    for name in ("primal", "kronecker", "grlm", "prox-linear", "alm"):
        optimizer = (KRONECKER if name == "kronecker" else DETERMINISTIC[name][0])(
            model.parameters()
        )
        optimizer.step(lambda: F.mse_loss(wrapped(x), y))
        before, poisoned = flat(model.parameters()), x * (torch.nan if rank else 1)
        errors = [
            attempt(lambda o=optimizer, p=poisoned: o.step(lambda: F.mse_loss(wrapped(p), y)))
        ]
        for failing in () if name == "kronecker" else (0, 1):  # That step leaves all to DDP.
            calls = iter(range(10**6))

            def closure(calls=calls, failing=failing):
                if next(calls) >= failing and rank:
                    raise KeyError("local")
                return F.mse_loss(wrapped(x), y)

            errors.append(attempt(functools.partial(optimizer.step, closure)))
        results["errors", name] = errors, torch.equal(flat(model.parameters()), before)

    compiled, counts = counted(setup(1)[0])
    wrapped = DistributedDataParallel(compiled)
    x, y = (data[rank::2] for data in setup(40)[1:])
    results["compiled"] = train(wrapped, KRONECKER, F.mse_loss, x, y), counts["called"]
    results["default"] = train(DistributedDataParallel(setup(1)[0]), RGGN, F.mse_loss, x, y)

    results["hook"] = [through_ddps_hook(closure) for closure in (True, False)]

    torch.manual_seed(rank)
    results["different"] = attempt(lambda: train(mlp(3, 2), group, F.mse_loss, x, y))

    from torch.distributed.device_mesh import init_device_mesh
    from torch.distributed.fsdp import fully_shard

    sharded = fully_shard(nn.Linear(4, 4), mesh=init_device_mesh("cpu", (2,)))
    results["fsdp"] = attempt(lambda: GRLM(sharded.parameters()))
    return results


def through_ddps_hook(closure):
    """Forty batches that differ between the ranks. Returns the weights and the hook's calls."""
    wrapped, calls = DistributedDataParallel(setup(1)[0]), []
    wrapped.register_comm_hook(None, lambda _, bucket: calls.append(0) or allreduce_hook(_, bucket))
    optimizer = RGGN(wrapped.parameters())
    for x, y in torch.randn(40, 2, 2, 8, 3)[:, dist.get_rank()]:

        def loss(x=x, y=y):
            return F.mse_loss(wrapped(x), y[:, :2])

        if not closure:
            optimizer.zero_grad()
            loss().backward()
        optimizer.step(loss if closure else None)
    return flat(wrapped.parameters()), len(calls)


def solved(model, times, **arguments):
    optimizer, sizes = RGGN(model.parameters()), []
    for _ in range(4):
        optimizer.step(lambda t=times: total(oscillator(model, t, 6.0)), **arguments)
        sizes.append(optimizer.last_step.sample_size)
    return flat(model.parameters()), sizes, optimizer.last_step.term_weights, error(model, 6.0)


def equations(rank):
    results = {}
    for form in ("whole", "batches"):
        torch.manual_seed(0)
        model, times = mlp(1, 24, 24, 1), torch.rand(6000, 1).sort(0).values.split(4000)[rank]
        arguments = {"batches": times.split(2500)} if form == "batches" else {}
        results["equations", form] = solved(DistributedDataParallel(model), times, **arguments)
    return results


def from_gradients(model, x, y, build=RGGN):
    optimizer = build(model.parameters())
    for step in range(30):
        if step == 12 and build is not RGGN:  # Resume from the shards' joined state.
            for rank in range(2):
                optimizer.consolidate_state_dict(to=rank)
                if rank == dist.get_rank():
                    state = optimizer.state_dict()
            (optimizer := build(model.parameters())).load_state_dict(state)
        optimizer.zero_grad()
        F.mse_loss(model(x), y).backward()
        optimizer.step()
    return flat(model.parameters())


def without_closure(rank):
    from torch.distributed.optim import ZeroRedundancyOptimizer

    results, sharded = {}, functools.partial(ZeroRedundancyOptimizer, optimizer_class=RGGN)
    for name, build in (("no closure", RGGN), ("sharded state", sharded)):
        model, x, y = setup(40)
        results[name] = from_gradients(
            DistributedDataParallel(model), x[rank::2], y[rank::2], build
        )
    owned = set(sharded(model.parameters()).optim.param_groups[0]["params"])
    return results | {"owned": [i for i, p in enumerate(model.parameters()) if p in owned]}


def lightning():
    import lightning.pytorch as pl

    from tests.integration.test_lightning import FOUR, fit, module_for
    from torch_gn.lightning import GaussNewtonCallback

    results = {}
    for name, build in FOUR.items():
        for manual in (False, True):
            module = module_for(pl, build, manual)
            fit(pl, module, 3, strategy="ddp", devices=2, callbacks=[GaussNewtonCallback()])
            results["lightning", name, manual] = flat(module.parameters())
    return results


if __name__ == "__main__":
    torch.set_default_dtype(torch.float64)
    dist.init_process_group("gloo", timeout=datetime.timedelta(seconds=60))
    rank = int(os.environ["RANK"])
    results = plain(rank) | equations(rank) | without_closure(rank) | lightning()
    torch.save(results, f"{sys.argv[1]}/{rank}.pt")
    dist.destroy_process_group()
