"""Rollouts against a hand-written loop, and sparse problems against SciPy and GTSAM."""

from __future__ import annotations

import functools
import importlib.util
import math
import statistics
import time
from collections.abc import Callable, Iterator

import scipy.optimize
import scipy.sparse
import scipy.sparse.linalg
import torch
from torch import Tensor

from benchmarks.problems import data_file
from benchmarks.report import Table, in_fresh_process, in_turns, resident_mib
from benchmarks.sparse_problems import Bundle, PoseGraph, bratu
from torch_gn import RGGN, least_squares, rollout

_POSES, _BUNDLE = 68.9565, 13344.24


def _pendulum(state: Tensor, torque: Tensor, step: float) -> Tensor:
    angle, speed = state.unbind()
    return state + step * torch.stack([speed, torque[0] - 10 * angle.sin() - 0.01 * speed])


def _control(steps: int) -> tuple[float, float, float]:
    """The seconds of a hand-written gradient and of a median step, and the step's memory."""
    torques = torch.zeros(steps, 1, dtype=torch.float64, requires_grad=True)
    dynamics, start = functools.partial(_pendulum, step=2 / steps), torques.new_zeros(2)

    def cost(states: Tensor) -> Tensor:
        return (states[:, 0] - math.pi).square().mean() + 1e-3 * torques.square().mean()

    def by_hand() -> None:
        states = [start]
        for torque in torques:
            states.append(dynamics(states[-1], torque))
        cost(torch.stack(states[1:])).backward()

    RGGN([few := torques[:3].detach().requires_grad_()]).step(
        lambda: rollout(dynamics, start, few).square().sum() + few.sum().square()
    )

    def steps_beside(*others: Callable[[], None]) -> list[float]:
        torques.detach().zero_()
        optimizer = RGGN([torques])
        step = functools.partial(optimizer.step, lambda: cost(rollout(dynamics, start, torques)))
        times = in_turns([*others, step], 7)
        assert optimizer.last_step is not None
        assert optimizer.last_step.solver == "riccati"
        return times

    before = resident_mib()
    steps_beside()  # Alone, as the loop's graph would hide the step's memory.
    memory = resident_mib() - before
    rounds = [steps_beside(by_hand) for _ in range(5 if steps <= 1000 else 1)]
    gradient, ours = map(statistics.median, zip(*rounds, strict=True))
    return gradient, ours, memory


def _until(
    parameters: list[Tensor], residuals: Callable[[], Tensor], goal: float
) -> tuple[float, int]:
    """The seconds and the steps that RGGN takes to bring half the sum of squares down to a goal."""
    optimizer, began = RGGN([p.requires_grad_() for p in parameters]), time.perf_counter()
    for step in range(1, 200):
        optimizer.step(lambda: residuals().square().sum() / 2)
        record = optimizer.last_step
        if record is None or record.new_loss is None:  # A Kronecker step does not measure it.
            continue
        if optimizer.converged or record.new_loss <= goal:
            reached = not goal or record.new_loss <= goal
            return time.perf_counter() - began if reached else math.inf, step
    return math.inf, step


def _scipy_loop(graph: PoseGraph, goal: float) -> None:
    """Levenberg-Marquardt with an analytic Jacobian and SuperLU."""
    poses, damping = graph.start.numpy().copy(), 1e-6
    residuals, jacobian = graph.linearised(poses)
    while residuals @ residuals / 2 > goal:
        gram = (jacobian.T @ jacobian + damping * scipy.sparse.eye(jacobian.shape[1])).tocsc()
        trial = poses - scipy.sparse.linalg.splu(gram).solve(jacobian.T @ residuals).reshape(-1, 3)
        found = graph.linearised(trial)
        better = found[0] @ found[0] < residuals @ residuals
        poses, (residuals, jacobian) = (trial, found) if better else (poses, (residuals, jacobian))
        damping *= 0.1 if better else 10


def _gtsam() -> Callable[[], object]:
    import gtsam

    factors, start = gtsam.readG2o(str(data_file("sparse/m3500.g2o")))
    factors.add(gtsam.PriorFactorPose2(0, start.atPose2(0), gtsam.noiseModel.Unit.Create(3)))
    return lambda: gtsam.LevenbergMarquardtOptimizer(factors, start).optimize()


def _solve_poses(graph: PoseGraph, copies: int) -> int:
    poses = graph.start.clone()
    spent, steps = _until([poses], lambda: graph.residuals(poses), copies * _POSES * (1 + 1e-5))
    assert math.isfinite(spent)
    return steps


def _pose_memory(copies: int) -> tuple[int, float]:
    """The steps of a solve, and its working memory."""
    graph = PoseGraph.read(copies)
    RGGN([few := graph.start[:9].clone().requires_grad_()], solver="sparse").step(
        lambda: few.diff(dim=0).square().sum()
    )
    before = resident_mib()
    return _solve_poses(graph, copies), resident_mib() - before


def _add_poses(table: Table) -> None:
    one, ten = PoseGraph.read(), PoseGraph.read(10)
    runs: list[Callable[[], object]] = [
        functools.partial(_solve_poses, one, 1),
        functools.partial(_solve_poses, ten, 10),
        functools.partial(_scipy_loop, one, _POSES * (1 + 1e-5)),
        lambda: least_squares(lambda x: one.residuals(x.view(-1, 3)), one.start.flatten()),
        *([_gtsam()] if importlib.util.find_spec("gtsam") else []),
    ]
    small, large, loop, fit, *specialist = in_turns(runs, 5)
    steps, memory = in_fresh_process(_pose_memory, 1)
    table.add("pose graph", "RGGN", small, steps, f"working memory {memory:.0f} MiB")
    table.add("pose graph", "`least_squares`", fit, "", "to its own end")
    table.add("pose graph", "SciPy loop", loop, "", "analytic Jacobian")
    table.add("pose graph", "GTSAM", specialist[0] if specialist else "not installed", "", "")
    steps, memory = in_fresh_process(_pose_memory, 10)
    table.add("ten such graphs, chained", "RGGN", large, steps, f"working memory {memory:.0f} MiB")


def _bundle_by_scipy(bundle: Bundle, limit: float) -> tuple[float, float]:
    began, start = time.perf_counter(), bundle.flat_start().numpy()

    def stop(intermediate_result: scipy.optimize.OptimizeResult) -> None:
        if intermediate_result.cost <= _BUNDLE * 1.0001 or time.perf_counter() - began > limit:
            raise StopIteration

    fit = scipy.optimize.least_squares(
        lambda x: bundle.flat_residuals(torch.from_numpy(x)).numpy(),
        start,
        jac_sparsity=bundle.sparsity(),
        x_scale="jac",
        callback=stop,
    )
    return time.perf_counter() - began, float(fit.cost)


def run() -> Iterator[Table]:
    """Both tables."""
    header = ["horizon", "gradient of a loop, ms", "step, ms", "ratio", "working memory, MiB"]
    table = Table("riccati", header)
    for steps in (100, 1000, 10_000):
        gradient, step, memory = in_fresh_process(_control, steps)
        table.add(f"{steps:,}", 1e3 * gradient, 1e3 * step, step / gradient, memory)
    yield table

    table = Table("sparse", ["problem", "method", "seconds", "steps", "note"])
    _add_poses(table)
    bundle, name = Bundle.read(), "bundle adjustment"
    cameras, points = bundle.cameras.clone(), bundle.points.clone()
    spent, steps = _until(
        [cameras, points], lambda: bundle.residuals(cameras, points), _BUNDLE * 1.0001
    )
    table.add(name, "RGGN", spent, steps, "")
    began = time.perf_counter()
    fit = least_squares(bundle.flat_residuals, bundle.flat_start())
    note = f"to its own end, at {float(fit.cost):.2f}"
    table.add(name, "`least_squares`", time.perf_counter() - began, fit.njev, note)
    theirs, cost = _bundle_by_scipy(bundle, limit := 6 * spent)
    table.add(
        name,
        "SciPy, `jac_sparsity`",
        theirs,
        "",
        f"{'stopped' if theirs > limit else 'ends'} at {cost:.2f}",
    )
    grid = torch.zeros(200, 200, dtype=torch.float64)
    spent, steps = _until([grid], lambda: bratu(grid), 1e-26)
    note = f"largest residual {float(bratu(grid.detach()).abs().max()):.0e}"
    table.add("Bratu's equation", "RGGN", spent, steps, note)
    yield table
