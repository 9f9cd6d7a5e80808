"""Plain dense float64 formulas that the fast paths are compared with."""

import contextlib
import itertools

import torch
from torch import nn

from torch_gn import RGGN
from torch_gn.objective.closure import Closure
from torch_gn.objective.data import Context, Data
from torch_gn.objective.problem import Problem
from torch_gn.parameters import Parameters


def mlp(*widths, activation=nn.Tanh, bias=True):
    pairs = itertools.pairwise(widths)
    layers = [m for a, b in pairs for m in (nn.Linear(a, b, bias=bias), activation())]
    return nn.Sequential(*layers[:-1])


def flat(tensors):
    return torch.cat([t.detach().reshape(-1) for t in tensors])


def gradient(value, parameters):
    parts = torch.autograd.grad(value, parameters, retain_graph=True, materialize_grads=True)
    return flat(part.to_dense() for part in parts)


def jacobian(outputs, parameters):
    """One backward pass per row."""
    return torch.stack([gradient(value, parameters) for value in outputs.reshape(-1)])


def gauss_newton(outer, outputs, parameters):
    """J^T H J for the loss outer(outputs)."""
    hessian = torch.autograd.functional.hessian(outer, outputs.detach())
    rows = jacobian(outputs, parameters)
    return rows.T @ hessian.reshape(len(rows), -1) @ rows


def damped_step(matrix, slope, damping):
    return -torch.linalg.solve(matrix + damping * torch.eye(len(matrix)), slope)


@contextlib.contextmanager
def linearized(closure, tensors, **group):
    parameters = Parameters([{"params": list(tensors), **group}])
    runner = Closure(closure, parameters.tensors)
    with torch.no_grad():
        yield Problem(Data(runner, parameters, Context("RGGN")))


def one_step(closure, parameters, **options):
    """The move of one step of Algorithm 1, which is a plain damped step, and its record."""
    parameters = list(parameters)
    before = flat(parameters)
    optimizer = RGGN(parameters, **{"step_control": "paper", **options})
    optimizer.step(closure)
    return flat(parameters) - before, optimizer.last_step


def run(optimizer, closure, steps=100, **arguments):
    """Step until convergence, and return the losses."""
    losses = []
    while len(losses) < steps and not optimizer.converged:
        losses.append(float(optimizer.step(closure, **arguments)))
    return losses


def assert_near(found, expected, tolerance=1e-9):
    """In float32, a third as many digits are asked for."""
    if torch.get_default_dtype() == torch.float32:
        tolerance = max(tolerance, min(tolerance ** (1 / 3), 0.01))
    found, expected = (torch.as_tensor(t).detach().double().cpu() for t in (found, expected))
    assert found.shape == expected.shape
    assert (found - expected).norm() <= tolerance * expected.norm()
