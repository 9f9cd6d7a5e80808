"""Classifies digits under LightningCLI. Name the optimizer: ``--optimizer torch_gn.RGGN``."""

import torch
import torch.nn.functional as F
from lightning.pytorch import LightningModule
from lightning.pytorch.cli import LightningCLI
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset, random_split


class Digits(LightningModule):
    def __init__(self, channels: int = 16) -> None:
        super().__init__()
        self.net = nn.Sequential(
            nn.Conv2d(1, channels, 3),
            nn.ReLU(),
            nn.Conv2d(channels, channels, 3),
            nn.ReLU(),
            nn.Flatten(),
            nn.Linear(16 * channels, 10),
        )

    def training_step(self, batch: list[Tensor]) -> Tensor:
        pictures, labels = batch
        return F.cross_entropy(self.net(pictures), labels)

    def validation_step(self, batch: list[Tensor]) -> None:
        self.log("held_out", self.training_step(batch))


defaults = {"max_epochs": 5, "devices": 1, "logger": False, "enable_checkpointing": False}
cli = LightningCLI(
    Digits,
    run=False,
    trainer_defaults=defaults,
    seed_everything_default=0,
    save_config_callback=None,
)
digits = load_digits()
data = TensorDataset(torch.tensor(digits.images[:, None] / 16).float(), torch.tensor(digits.target))
training, held_out = random_split(data, [0.8, 0.2])
cli.trainer.fit(cli.model, DataLoader(training, 64, shuffle=True), DataLoader(held_out, 512))
print(f"held-out loss: {cli.trainer.callback_metrics['held_out']:.3g}")
