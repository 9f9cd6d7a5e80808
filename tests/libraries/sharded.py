"""What each of two ranks runs for test_trainers.py. Results go to a file per rank."""

import datetime
import os
import sys

import accelerate
import torch
import torch.distributed as dist
import transformers as hf

from tests.helpers import flat
from tests.integration import shards
from tests.integration.ranks import attempt
from torch_gn import RGGN, Kronecker


def shard_on_cpus(accelerator, **options):
    """Accelerate offers its plugin to accelerators alone, though nothing in it needs one."""
    plugin = accelerate.FullyShardedDataParallelPlugin(fsdp_version=2, **options)
    for state in (accelerator.state, accelerate.PartialState()):
        state.distributed_type = accelerate.DistributedType.FSDP
    accelerator.state.fsdp_plugin = plugin


def under_accelerate(folder):
    def prepared():
        shard_on_cpus(accelerator := accelerate.Accelerator(cpu=True))
        model = shards.network()
        return accelerator, accelerator.prepare(model, shards.build(model.parameters()))

    first, run = prepared()
    shards.train(*run, range(15))
    first.save_state(folder)
    second, run = prepared()
    second.load_state(folder)
    return shards.train(*run, range(15, 30))


def under_trainer(folder, kind):
    """The weights after an unbroken run, after a resumed one, and at the start."""
    tokens = torch.randint(40, (64, 8), generator=torch.Generator().manual_seed(0))
    sizes = {"hidden_size": 32, "intermediate_size": 48, "num_attention_heads": 2}

    def trainer():
        torch.manual_seed(0)
        model = hf.LlamaForCausalLM(hf.LlamaConfig(vocab_size=40, num_hidden_layers=1, **sizes))
        arguments = hf.TrainingArguments(
            folder, max_steps=16, save_steps=8, report_to=[], use_cpu=True, disable_tqdm=True
        )
        built = hf.Trainer(
            model,
            arguments,
            train_dataset=[{"input_ids": row, "labels": row} for row in tokens],
            optimizer_cls_and_kwargs=(Kronecker, {}),
        )
        shard_on_cpus(built.accelerator, state_dict_type=kind)
        built.is_fsdp_enabled = True
        return built

    first = trainer()
    start = flat(first.model.parameters())
    first.train()
    second = trainer()
    second.train(resume_from_checkpoint=f"{folder}/checkpoint-8")
    return shards.whole(first.model), shards.whole(second.model), start


def under_deepspeed(stage):
    import deepspeed

    def step():
        model = shards.network()
        config = {
            "train_micro_batch_size_per_gpu": 24,
            "zero_optimization": {"stage": stage},
            "zero_allow_untested_optimizer": True,
        }
        optimizer = RGGN(model.parameters())
        engine, *_ = deepspeed.initialize(model=model, optimizer=optimizer, config=config)
        engine.backward(shards.loss(engine, 0))
        engine.step()

    return attempt(step)


if __name__ == "__main__":
    dist.init_process_group("gloo", timeout=datetime.timedelta(seconds=120))
    folder, found = sys.argv[1], {}
    for kind in ("SHARDED_STATE_DICT", "FULL_STATE_DICT"):
        found["trainer", kind] = under_trainer(f"{folder}/{kind}", kind)
    torch.set_default_dtype(torch.float64)
    found["accelerate"] = under_accelerate(f"{folder}/accelerate")
    torch.set_default_dtype(torch.float32)
    for stage in (1, 2, 3):
        found["deepspeed", stage] = under_deepspeed(stage)
    torch.save(found, f"{folder}/{os.environ['RANK']}.pt")
    dist.barrier()
    os._exit(0)  # The mesh keeps gloo's threads alive, and they may abort the interpreter's exit.
