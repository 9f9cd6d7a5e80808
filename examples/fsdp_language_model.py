"""Trains a small transformer on Python's sources, sharded by FSDP2. Start it with ``torchrun``."""

import argparse
import os
import sysconfig
from pathlib import Path

import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch import Tensor, nn
from torch.distributed.fsdp import fully_shard

from torch_gn import RGGN

WIDTH = 64
CONTEXT = 64
STEPS = 200


class Transformer(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.tokens = nn.Embedding(256, WIDTH)
        self.places = nn.Embedding(CONTEXT, WIDTH)
        self.blocks = nn.ModuleList(
            nn.TransformerEncoderLayer(WIDTH, 4, 4 * WIDTH, 0.0, batch_first=True, norm_first=True)
            for _ in range(2)
        )
        self.head = nn.Sequential(nn.LayerNorm(WIDTH), nn.Linear(WIDTH, 256))

    def forward(self, text: Tensor) -> Tensor:
        """The loss of predicting each next byte of ``text``: (batch, CONTEXT + 1)."""
        mask = nn.Transformer.generate_square_subsequent_mask(CONTEXT, text.device)
        hidden = self.tokens(text[:, :-1]) + self.places.weight
        for block in self.blocks:
            hidden = block(hidden, mask, is_causal=True)
        return F.cross_entropy(self.head(hidden).mT, text[:, 1:])


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--baseline", action="store_true", help="use AdamW")
baseline = parser.parse_args().baseline

device = torch.device("cpu")
if torch.cuda.is_available():
    device = torch.device("cuda", int(os.environ["LOCAL_RANK"]))
    torch.cuda.set_device(device)
dist.init_process_group("nccl" if device.type == "cuda" else "gloo")

files = sorted(Path(sysconfig.get_path("stdlib")).glob("[a-f]*.py"))
source = torch.frombuffer(bytearray(b"".join(map(Path.read_bytes, files))), dtype=torch.uint8)
torch.manual_seed(0)
pieces = source.unfold(0, CONTEXT + 1, CONTEXT + 1).long()
pieces = pieces[torch.randperm(len(pieces))].to(device)
held_out = pieces[:256]
own = pieces[256 + dist.get_rank() :: dist.get_world_size()]

model = Transformer()
for block in model.blocks:
    fully_shard(block)
fully_shard(model)

optimizer = torch.optim.AdamW(model.parameters(), 1e-2) if baseline else RGGN(model.parameters())

schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.0, STEPS)
for _ in range(STEPS):
    optimizer.zero_grad()
    model(own[torch.randint(len(own), (16,))]).backward()
    optimizer.step()
    schedule.step()

with torch.no_grad():
    loss = model(held_out)
if dist.get_rank() == 0:
    print(f"held-out loss: {loss:.3g}")
dist.destroy_process_group()
