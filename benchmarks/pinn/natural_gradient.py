"""Gauss-Newton natural gradient descent for PINNs, which shares no code with `torch_gn`.

The direction is that of Müller and Zeinhofer's energy natural gradient, on a batch of the points.
It is solved in the smaller of the two spaces, as Guzmán-Cordero et al. do by Woodbury's identity.
The damping follows Levenberg and Marquardt, on the loss at the batch. The batch grows whenever the
loss at all points does not follow.
"""

from __future__ import annotations

import copy
import math
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from recipes.data.pdes import Pinn

_TRIES = 6  # Dampings on one batch
_FIRST_BATCH = 256
_GROWTH = 1.2


def jacobian(problem: Pinn, weight: float) -> tuple[Tensor, Tensor]:
    """The residuals whose squares sum to the loss, and their Jacobian.

    Each point gets its own view of the weights, so one backward pass gives a row for each point.
    """
    parameters = list(problem.model.parameters())
    views: dict[Tensor, list[Tensor]] = {parameter: [] for parameter in parameters}

    def pointwise(layer: nn.Linear, inputs: tuple[Tensor], _: Tensor) -> Tensor:
        (points,) = inputs
        for parameter in (layer.weight, layer.bias):
            views[parameter].append(parameter.expand(len(points), *parameter.shape))
        turned = torch.bmm(points[:, None], views[layer.weight][-1].mT)
        return turned[:, 0] + views[layer.bias][-1]

    layers = [layer for layer in problem.model.modules() if isinstance(layer, nn.Linear)]
    hooks = [layer.register_forward_hook(pointwise) for layer in layers]
    equations, conditions = problem.residuals()
    for hook in hooks:
        hook.remove()

    terms = [r / math.sqrt(r.numel()) for r in equations]
    terms += [r * math.sqrt(weight / r.numel()) for r in conditions]
    columns = [column for term in terms for column in term.reshape(len(term), -1).unbind(1)]
    residuals = torch.cat(columns).detach()
    sizes = [parameter.numel() for parameter in parameters]
    matrix = residuals.new_zeros(len(residuals), sum(sizes))
    for column, rows in zip(columns, matrix.split([*map(len, columns)]), strict=True):
        blocks = dict(zip(parameters, rows.split(sizes, 1), strict=True))
        owners = [parameter for parameter in parameters for _ in views[parameter]]
        leaves = [view for parameter in parameters for view in views[parameter]]
        slopes = torch.autograd.grad(column.sum(), leaves, retain_graph=True, allow_unused=True)
        for owner, slope in zip(owners, slopes, strict=True):
            if slope is not None:
                blocks[owner].add_(slope.flatten(1))
    return residuals, matrix


class NaturalGradient(torch.optim.Optimizer):
    """It takes its residuals from the problem, and ignores the closure."""

    def __init__(self, problem: Pinn, weight: float) -> None:
        super().__init__(problem.model.parameters(), {"lr": 1.0})
        self._problem = problem
        self._weight = weight
        self._batch = _FIRST_BATCH
        self._damping = 1.0
        self._loss = problem.loss(weight).item()

    def step(self, closure: Any = None) -> Any:
        """Move if the loss at the batch falls, and that at all points does not double."""
        sample = copy.copy(self._problem)
        sample.inside = sample.inside[torch.randperm(len(sample.inside))[: self._batch]]
        residuals, matrix = jacobian(sample, self._weight)
        wide = matrix.shape[0] < matrix.shape[1]
        gram = matrix @ matrix.T if wide else matrix.T @ matrix
        right = residuals if wide else matrix.T @ residuals

        parameters = self.param_groups[0]["params"]
        start = parameters_to_vector(parameters).detach()
        for _ in range(_TRIES):
            damped = gram.clone()
            damped.diagonal().add_(self._damping)
            factor, failed = torch.linalg.cholesky_ex(damped)
            solution = torch.cholesky_solve(right[:, None], factor)[:, 0]
            vector_to_parameters(start - (matrix.T @ solution if wide else solution), parameters)
            if not failed and sample.loss(self._weight) < residuals @ residuals:
                self._damping /= 3
                break
            self._damping *= 2
        loss = self._problem.loss(self._weight).item()
        if not loss < self._loss:
            self._batch = min(round(_GROWTH * self._batch), len(self._problem.inside))
        if loss < 2 * self._loss:
            self._loss = loss
        else:
            vector_to_parameters(start, parameters)
            self._damping *= 6
        return self._loss
