"""A pose graph, a bundle adjustment and an equation on a grid, written in plain torch."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
import torch
import torch.nn.functional as F
from torch import Tensor

from benchmarks.problems import data_file


def _numbers(lines: list[str], skip: int = 0) -> Tensor:
    rows = [[float(word) for word in line.split()[skip:]] for line in lines]
    return torch.tensor(rows, dtype=torch.float64)


@dataclass(frozen=True)
class PoseGraph:
    """Olson's Manhattan world. ``roots`` whiten each edge, and a prior holds the first pose."""

    start: Tensor
    first: Tensor
    second: Tensor
    measured: Tensor
    roots: Tensor

    @classmethod
    def read(cls, copies: int = 1) -> PoseGraph:
        """Each further copy is tied to the one before by an edge between their first poses."""
        lines = data_file("sparse/m3500.g2o").read_text().splitlines()
        start = _numbers([line for line in lines if line.startswith("VERTEX")], 2)
        edges = _numbers([line for line in lines if line.startswith("EDGE")], 1)
        tie = edges.new_tensor([[-len(start), 0, 0, 0, 0, 1, 0, 0, 1, 0, 1]])
        shift = edges.new_tensor([len(start)] * 2 + [0] * 9)
        edges = torch.cat([edges, *(torch.cat([tie, edges]) + i * shift for i in range(1, copies))])
        information = edges[:, [5, 6, 7, 6, 8, 9, 7, 9, 10]].view(-1, 3, 3)
        ends, roots = edges[:, :2].long().T, torch.linalg.cholesky(information).mT
        return cls(start.repeat(copies, 1), ends[0], ends[1], edges[:, 2:5], roots)

    def residuals(self, poses: Tensor) -> Tensor:
        """Each edge's error in its measurement's frame."""
        a, b = poses[self.first], poses[self.second]
        x, y = _turned(b[:, 0] - a[:, 0], b[:, 1] - a[:, 1], a[:, 2])
        x, y = _turned(x - self.measured[:, 0], y - self.measured[:, 1], self.measured[:, 2])
        angle = (b[:, 2] - a[:, 2] - self.measured[:, 2] + math.pi) % (2 * math.pi) - math.pi
        errors = (self.roots * torch.stack([x, y, angle], 1)[:, None]).sum(2)
        return torch.cat([errors.flatten(), poses[0]])

    def linearised(self, poses: Any) -> tuple[Any, Any]:
        """The residuals and their Jacobian by hand, in NumPy and SciPy."""
        first, second = self.first.numpy(), self.second.numpy()
        angle, (x, y) = (
            poses[first, 2] + self.measured[:, 2].numpy(),
            (poses[second] - poses[first]).T[:2],
        )
        cos, sin, zero = np.cos(angle), np.sin(angle), np.zeros_like(angle)
        blocks = np.array(
            [
                [-cos, -sin, cos * y - sin * x, cos, sin, zero],
                [sin, -cos, -cos * x - sin * y, -sin, cos, zero],
                [zero, zero, zero - 1, zero, zero, zero + 1],
            ]
        )
        values = self.roots.numpy() @ blocks.transpose(2, 0, 1)
        columns = (3 * np.stack([first, second], 1)[..., None] + np.arange(3)).reshape(-1, 1, 6)
        entries = (values.ravel(), columns.repeat(3, 1).ravel(), np.arange(0, values.size + 1, 6))
        edges = scipy.sparse.csr_matrix(entries, shape=(3 * len(first), poses.size))
        jacobian = scipy.sparse.vstack([edges, scipy.sparse.eye(3, poses.size)], "csr")
        return self.residuals(torch.from_numpy(poses)).numpy(), jacobian


def _turned(x: Tensor, y: Tensor, angle: Tensor) -> tuple[Tensor, Tensor]:
    cos, sin = angle.cos(), angle.sin()
    return cos * x + sin * y, cos * y - sin * x


@dataclass(frozen=True)
class Bundle:
    """Agarwal et al.'s Ladybug. A camera has a rotation, a shift, a focus and two distortions."""

    cameras: Tensor
    points: Tensor
    camera_of: Tensor
    point_of: Tensor
    seen: Tensor

    @classmethod
    def read(cls) -> Bundle:
        """The problem with 49 cameras."""
        header, *lines = data_file("sparse/ladybug-49.txt").read_text().splitlines()
        cameras, _, count = map(int, header.split())
        seen, values = _numbers(lines[:count]), _numbers(lines[count:]).flatten()
        unknowns = values[: 9 * cameras].view(-1, 9), values[9 * cameras :].view(-1, 3)
        return cls(*unknowns, seen[:, 0].long(), seen[:, 1].long(), seen[:, 2:])

    def residuals(self, cameras: Tensor, points: Tensor) -> Tensor:
        """The reprojection errors."""
        camera, point = cameras[self.camera_of], points[self.point_of]
        angle = camera[:, :3].norm(dim=1, keepdim=True)
        axis = camera[:, :3] / angle
        along = axis * (axis * point).sum(1, keepdim=True)
        turned = along + (point - along) * angle.cos() + axis.cross(point, dim=1) * angle.sin()
        moved = turned + camera[:, 3:6]
        image = -moved[:, :2] / moved[:, 2:]
        radius = image.square().sum(1, keepdim=True)
        zoom = camera[:, 6:7] * (1 + radius * (camera[:, 7:8] + radius * camera[:, 8:]))
        return (zoom * image - self.seen).flatten()

    def flat_start(self) -> Tensor:
        """All unknowns as one vector."""
        return torch.cat([self.cameras.flatten(), self.points.flatten()])

    def flat_residuals(self, x: Tensor) -> Tensor:
        """`residuals` of such a vector."""
        cut = self.cameras.numel()
        return self.residuals(x[:cut].view(-1, 9), x[cut:].view(-1, 3))

    def sparsity(self) -> Any:
        """The Jacobian's pattern, for SciPy."""
        cameras = 9 * self.camera_of.numpy()[:, None] + np.arange(9)
        points = self.cameras.numel() + 3 * self.point_of.numpy()[:, None] + np.arange(3)
        columns = np.hstack([cameras, points]).repeat(2, 0).ravel()
        return scipy.sparse.csr_matrix(
            (np.ones(len(columns)), columns, np.arange(0, len(columns) + 1, 12))
        )


def bratu(u: Tensor) -> Tensor:
    """``-laplace(u) = 6 exp(u)`` on the unit square, by the five-point stencil."""
    padded = F.pad(u, (1, 1, 1, 1))
    around = padded[:-2, 1:-1] + padded[2:, 1:-1] + padded[1:-1, :-2] + padded[1:-1, 2:]
    return (4 * u - around - 6 * u.exp() / (len(u) + 1) ** 2).flatten()
