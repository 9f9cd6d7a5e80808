"""Terrain maps with their best paths: drawn, rendered from a tile sheet, or Vlastelica et al.'s."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from PIL import Image
from torch import Tensor

from recipes.data.paths import best_paths
from recipes.errors import RecipeError

TILE = 8
COSTS = (0.8, 1.2, 5.3, 9.2)
"""Of grass, desert, water and rock."""

_COLOURS = ((90, 140, 80), (150, 135, 90), (85, 115, 150), (120, 115, 115))
_SHEET_ROWS = (130, 128, 126, 133)  # In war2edit's sheet, whose first three columns are plain


@dataclass(frozen=True)
class Maps:
    """Images ``(maps, height, width, 3)`` of bytes, and each tile's cost and part in the path."""

    images: Tensor
    costs: Tensor
    paths: Tensor

    @classmethod
    def labelled(cls, images: Tensor, costs: Tensor) -> Maps:
        """With the cheapest monotone path as the label."""
        return cls(images, costs, best_paths(-costs.double(), 1)[0][:, 0].float())


def terrain(count: int, grid: int) -> Tensor:
    """Coherent regions: each tile takes the terrain whose smooth random field is highest."""
    coarse = torch.randn(count, len(COSTS), grid // 2 + 1, grid // 2 + 1)
    return F.interpolate(coarse, grid, mode="bicubic", align_corners=True).argmax(1)


def _assemble(tiles: Tensor) -> Tensor:
    count, grid = tiles.shape[:2]
    images = tiles.transpose(2, 3).reshape(count, grid * TILE, grid * TILE, 3)
    return images.clamp(0, 255).to(torch.uint8)


def drawn(count: int, grid: int) -> Maps:
    """Each terrain is a texture, under a tint that hides much of its colour."""
    kinds = terrain(count, grid)
    down, across = torch.meshgrid(torch.arange(TILE), torch.arange(TILE), indexing="ij")
    shift = torch.rand(count, grid, grid, 1, 1) / 4
    turn = torch.pi / 2
    blades, waves = torch.cos(turn * (across + shift)), torch.cos(turn * (down + shift))
    textures = torch.stack(
        [blades, 2 * blades * waves, waves, torch.cos(turn * (across - down + shift))]
    )
    chosen = textures.gather(0, kinds[None, ..., None, None].expand_as(textures[:1]))[0]
    tint = torch.tensor(_COLOURS)[kinds] + 30 * torch.randn(count, grid, grid, 3)
    pixels = 30 * chosen[..., None] + 8 * torch.randn(*chosen.shape, 3)
    return Maps.labelled(_assemble(tint[..., None, None, :] + pixels), torch.tensor(COSTS)[kinds])


def rendered(count: int, grid: int, sheet: Path) -> Maps:
    """The same terrain, in the tiles of a war2edit sheet: 32 pixels each, 16 to a row."""
    try:
        with Image.open(sheet) as image:
            pixels = torch.from_numpy(np.array(image.convert("RGB"))).float()
    except OSError as error:
        raise RecipeError(f"{sheet} cannot be read as an image ({error}). Check --path.") from None
    if pixels.shape[1] != 512 or len(pixels) < 32 * (max(_SHEET_ROWS) + 1):
        raise RecipeError(
            f"{sheet} is no war2edit tile sheet, which is 512 by 4288 or more pixels."
        )
    small = F.avg_pool2d(pixels.permute(2, 0, 1), 32 // TILE).permute(1, 2, 0)
    tiles = small[: len(small) // TILE * TILE].reshape(-1, TILE, 16, TILE, 3).transpose(1, 2)
    kinds = terrain(count, grid)
    chosen = tiles[torch.tensor(_SHEET_ROWS)[kinds], torch.randint(3, kinds.shape)]
    return Maps.labelled(_assemble(chosen), torch.tensor(COSTS)[kinds])


def _array(folder: Path, name: str, count: int) -> Tensor:
    files = sorted(folder.glob(f"{name}.npy")) or sorted(folder.glob(f"{name}_part*.npy"))
    if not files:
        raise RecipeError(f"{folder / name}.npy is missing. Point --path at a folder like 12x12.")
    try:
        parts = [np.load(file, mmap_mode="r")[:count] for file in files]
        return torch.from_numpy(np.concatenate(parts)[:count])
    except (OSError, ValueError, EOFError, IndexError) as error:
        raise RecipeError(f"{folder / name}.npy is damaged ({error}). Fetch it again.") from None


def public(count: int, folder: Path, split: str) -> Maps:
    """A split of the Warcraft set. Its own paths are not monotone, so new ones are derived."""
    images, costs = (
        _array(folder, f"{split}_{name}", count) for name in ("maps", "vertex_weights")
    )
    if images.ndim != 4 or costs.ndim != 3 or len(images) != len(costs):
        raise RecipeError(
            f"The {split} maps in {folder} have shape {tuple(images.shape)} and their weights "
            f"{tuple(costs.shape)}. They should be (n, height, width, 3) and (n, grid, grid)."
        )
    return Maps.labelled(images, costs.float())
