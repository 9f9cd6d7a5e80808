"""What each rank runs for test_sharded.py. Results go to a file per rank."""

import collections
import datetime
import functools
import itertools
import os
import sys

import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
import torch.nn.functional as F
from torch import nn
from torch.distributed.checkpoint.state_dict import (
    StateDictOptions,
    get_optimizer_state_dict,
    get_state_dict,
    set_optimizer_state_dict,
    set_state_dict,
)
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import CPUOffloadPolicy, fully_shard
from torch.distributed.tensor.parallel import ColwiseParallel, RowwiseParallel, parallelize_module

from tests.helpers import flat, mlp
from tests.integration.ranks import attempt
from torch_gn import RGGN, Kronecker
from torch_gn.kronecker import bases
from torch_gn.kronecker.sharded import local

build = functools.partial(RGGN, weight_decay=0.1, decoupled_weight_decay=True)


def network():
    torch.manual_seed(0)
    return mlp(5, 7, 7, 7, 7, 7, 1)  # No side divides by the ranks, and the last has one row.


def loss(model, step):
    x = torch.randn(48, 5, generator=torch.Generator().manual_seed(step))
    x = x.chunk(dist.get_world_size())[dist.get_rank()] if dist.is_initialized() else x
    return F.mse_loss(model(x), x.sum(1, keepdim=True).sin())


def whole(model):
    return flat([p.full_tensor() if dist.is_initialized() else p for p in model.parameters()])


def train(model, optimizer, steps, closure=False):
    for step in steps:
        optimizer.zero_grad()
        if closure:
            optimizer.step(functools.partial(loss, model, step))
        else:
            loss(model, step).backward()
            optimizer.step()
    return whole(model)


def shard(model, mesh):
    for module in (*model[::2], model):
        fully_shard(module, mesh=mesh)
    return model


def checkpoint(model, optimizer):
    weights, state = get_state_dict(model, optimizer)
    return {"model_state_dict": weights, "optim_state_dict": state}


def resumed(model, folder):
    dcp.load(
        template := checkpoint(model, optimizer := build(model.parameters())), checkpoint_id=folder
    )
    set_state_dict(model, optimizer, **template)
    return train(model, optimizer, range(15, 30))


def state_bytes(optimizer):
    """Of the moments on this rank. The factors and bases are the same on all."""
    moments = (state[name] for state in optimizer.state.values() for name in ("mean", "square"))
    return sum(local(moment).nbytes for moment in moments)


def first_run(mesh, folder):
    model = shard(network(), mesh)
    train(model, optimizer := build(model.parameters()), range(15))
    dcp.save(checkpoint(model, optimizer), checkpoint_id=folder)
    results = {"plain": train(model, optimizer, range(15, 30)), "bytes": state_bytes(optimizer)}
    results["norms"] = optimizer.last_step.gradient_norm, optimizer.last_step.step_norm
    (loss(model, 0) * (torch.nan if dist.get_rank() else 1)).backward()
    results["bad batch"] = attempt(optimizer.step), whole(model)
    model = shard(network(), mesh)
    results["closure"] = train(model, build(model.parameters()), range(30), closure=True)
    model = shard(network(), mesh)
    results["one tensor"] = train(
        model, RGGN([model[2].weight], weight_decay=1e-3, decoupled_weight_decay=False), range(14)
    )
    return results


KINDS = {
    "sharded": {},
    "full": {"full_state_dict": True},
    "broadcast": {"full_state_dict": True, "cpu_offload": True, "broadcast_from_rank0": True},
    "flat": {"flatten_optimizer_state_dict": True},
}


def resumes(kind, mesh, folder, options):
    """The distance of a resumed run from an unbroken one. The first layer is frozen."""
    models, options = [network(), network()], StateDictOptions(**options)
    for model in models:
        model[0].requires_grad_(False)
    first, second = ((shard(model, mesh), kind(model.parameters())) for model in models)
    train(*first, range(3))
    models[1].load_state_dict(models[0].state_dict())
    stored = {"optimizer": get_optimizer_state_dict(*first, options=options)}
    if not options.full_state_dict:
        dcp.save(stored, checkpoint_id=folder)
        stored = {"optimizer": get_optimizer_state_dict(*second, options=options)}
        dcp.load(stored, checkpoint_id=folder)
    set_optimizer_state_dict(*second, stored["optimizer"], options=options)
    return (train(*first, range(3, 6)) - train(*second, range(3, 6))).norm().item()


class Experts(nn.Module):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.first, self.stack = mlp(5, 11, 32), nn.Parameter(torch.randn(3, 32, 32) / 6)

    def forward(self, x):
        return (self.first(x).tanh() @ self.stack).tanh().mean((0, 2))[:, None]


def on_four_ranks(folder):
    """Replicas of shards, and shards of tensors that are split themselves."""
    mesh = init_device_mesh("cpu", (2, 2), mesh_dim_names=("outer", "inner"))
    model = fully_shard(Experts(), mesh=mesh, offload_policy=CPUOffloadPolicy(pin_memory=False))
    optimizer = build(model.parameters())
    with pytest.MonkeyPatch.context() as patch:  # As if each rank's kernels rounded otherwise
        renewed = bases.renewed
        patch.setattr(bases, "renewed", lambda *a: renewed(*a) * (1 + 1e-12 * dist.get_rank()))
        results = {"hybrid": train(model, optimizer, range(14))}
    results["bases"] = [
        local(state["basis"]) for state in optimizer.state.values() if "basis" in state
    ]
    results["hybrid resumes"] = resumes(build, mesh, f"{folder}/hybrid", {})

    def parallel():
        plan = {"2": ColwiseParallel(), "4": RowwiseParallel()}
        torch.manual_seed(0)
        model = parallelize_module(mlp(5, 8, 8, 8, 1), mesh["inner"], plan)
        return fully_shard(model, mesh=mesh["outer"]), build(model.parameters())

    def steps(model, optimizer, count):
        x = torch.randn(48, 5, generator=torch.Generator().manual_seed(0))
        for _ in range(count):
            optimizer.zero_grad()
            (value := F.mse_loss(model(x), x[:, :1].sin())).backward()
            optimizer.step()
        return value.item()

    first, second = parallel(), parallel()
    start = steps(*first, 1)
    steps(*first, 20)
    dcp.save(checkpoint(*first), checkpoint_id=f"{folder}/parallel")
    dcp.load(template := checkpoint(*second), checkpoint_id=f"{folder}/parallel")
    set_state_dict(*second, **template)
    return results | {"parallel": [start, steps(*first, 20), steps(*second, 20)]}


def traffic(mesh):
    """What a rank holds of the state, and the bytes that it sends in twelve steps."""
    torch.manual_seed(0)
    model = shard(mlp(256, 256, 256, bias=False).float(), mesh)
    optimizer, sent = Kronecker(model.parameters()), collections.Counter()

    def counted(name):
        real = getattr(dist, name)
        return lambda tensor, **options: (
            sent.update({name: tensor.nbytes}) or real(tensor, **options)
        )

    for step in range(24):
        model(torch.randn(8, 256).float()).square().mean().backward()
        with pytest.MonkeyPatch.context() as patch:
            for name in ("all_reduce", "broadcast") if step >= 12 else ():
                patch.setattr(dist, name, counted(name))
            optimizer.step()
    for name in ("mean", "square", "factor", "basis"):
        sent[name] = sum(local(state[name]).nbytes for state in optimizer.state.values())
    return dict(sent)


def under_lightning(folder):
    import lightning.pytorch as pl

    class Module(pl.LightningModule):
        def __init__(self):
            super().__init__()
            self.net = network()

        def configure_model(self):
            shard(self.net, self.device_mesh["data_parallel"])

        def training_step(self, *_):
            return loss(self.net, self.global_step)

        def configure_optimizers(self):
            return build(self.parameters())

    def fit(steps, path=None):
        trainer = pl.Trainer(
            strategy=pl.strategies.ModelParallelStrategy(2, 1),
            accelerator="cpu",
            devices=2,
            max_steps=steps,
            barebones=True,
        )
        trainer.fit(module := Module(), [0] * 5, ckpt_path=path)
        return trainer, whole(module.net)

    fit(15)[0].save_checkpoint(path := f"{folder}/lightning")
    return fit(30, path)[1]


if __name__ == "__main__":
    torch.set_default_dtype(torch.float64)
    dist.init_process_group("gloo", timeout=datetime.timedelta(seconds=60))
    mesh, folder = init_device_mesh("cpu", (dist.get_world_size(),)), sys.argv[1]
    if sys.argv[2] == "save":
        found = {**first_run(mesh, f"{folder}/state"), "lightning": under_lightning(folder)}
        for kind, name in itertools.product((RGGN, Kronecker), KINDS):
            place = f"{kind.__name__} {name}"
            found[place] = resumes(kind, mesh, f"{folder}/{place}", KINDS[name])
    else:
        found = {"resumed": resumed(shard(network(), mesh), f"{folder}/state")}
        found |= on_four_ranks(folder)
    found["traffic"] = traffic(mesh)
    torch.save(found, f"{folder}/{os.environ['RANK']}.pt")
    dist.barrier()
    os._exit(0)  # The mesh keeps gloo's threads alive, and they may abort the interpreter's exit.
