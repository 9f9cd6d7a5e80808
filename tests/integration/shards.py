"""What each rank runs for test_sharded.py. Results go to a file per rank."""

import datetime
import functools
import os
import sys

import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
import torch.nn.functional as F
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard

from tests.helpers import flat, mlp
from tests.integration.ranks import attempt
from torch_gn import RGGN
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


def under_accelerate():
    import accelerate

    # It only offers its plugin to accelerators, though nothing in it needs one.
    accelerator = accelerate.Accelerator(cpu=True)
    accelerator.state.distributed_type = accelerate.DistributedType.FSDP
    accelerator.state.fsdp_plugin = accelerate.FullyShardedDataParallelPlugin(fsdp_version=2)
    model, optimizer = accelerator.prepare(model := network(), build(model.parameters()))
    return train(model, optimizer, range(30))


if __name__ == "__main__":
    torch.set_default_dtype(torch.float64)
    dist.init_process_group("gloo", timeout=datetime.timedelta(seconds=60))
    mesh, folder = init_device_mesh("cpu", (dist.get_world_size(),)), sys.argv[1]
    if sys.argv[2] == "save":
        found = {**first_run(mesh, f"{folder}/state"), "lightning": under_lightning(folder)}
    elif sys.argv[2] == "accelerate":
        found = under_accelerate()
    else:
        found = resumed(shard(network(), mesh), f"{folder}/state")
    torch.save(found, f"{folder}/{os.environ['RANK']}.pt")
    dist.barrier()
    os._exit(0)  # The mesh keeps gloo's threads alive, and they may abort the interpreter's exit.
