"""An exact solve in time linear in a rollout's horizon (Roulet et al., appendix A)."""

from __future__ import annotations

import torch
from torch import Tensor

from torch_gn.jacobian.scans import Maps, backward_scan, backward_sum, earlier, forward_sum, later
from torch_gn.objective.batch import Trial
from torch_gn.objective.problem import Problem
from torch_gn.solvers.quadratic.stretches import cost_to_go, joined
from torch_gn.solvers.quadratic.system import Settings, System


def _uncontrolled(stretch: Maps, p: Tensor) -> Tensor:
    return stretch[1] + stretch[0].mT @ p @ stretch[0]


class Riccati(System):
    """Keeps a few small matrices for each step in time."""

    name = "riccati"
    jacobian = "stagewise"
    direct = False
    corrections = 0

    def __init__(self, problem: Problem, settings: Settings) -> None:
        super().__init__(problem, settings)
        assert problem.stagewise is not None
        model = problem.stagewise
        self._model = model
        self._end = torch.zeros_like(model.q[:, :1])
        free = backward_scan(
            (model.a, model.q),
            lambda first, second: (second[0] @ first[0], _uncontrolled(first, second[1])),
            _uncontrolled,
            self._end,
        )
        diagonal = (model.r + model.b.mT @ later(free) @ model.b).diagonal(dim1=2, dim2=3)
        self._squares = model.scatter(diagonal, model.loose).clamp_min(0).to(problem.start.dtype)
        self.trace = self._squares.sum()

    def column_squares(self) -> Tensor:
        return self._squares

    def factor(self, shift: Tensor | float) -> bool:
        model = self._model
        shift = torch.zeros_like(self._model.loose) + shift
        self._shift = shift
        self._loose = model.loose + shift
        r = model.r + model.gather(shift, padding=1.0).diag_embed()
        b = model.b
        # Each stage's control is eliminated first, which leaves a map between costs-to-go.
        root, failed = torch.linalg.cholesky_ex(r)
        n, reach = torch.cholesky_solve(torch.cat([model.n, b.mT], -1), root).chunk(2, -1)
        stretches = (model.a - b @ n, b @ reach, model.q - model.n.mT @ n)
        ahead = b.mT @ later(backward_scan(stretches, joined, cost_to_go, self._end))
        self._root, also = torch.linalg.cholesky_ex(r + ahead @ b)
        self._gain = torch.cholesky_solve(model.n + ahead @ model.a, self._root)
        self._closed = model.a - b @ self._gain
        return not (failed | also).any()

    def minimiser(self, gradient: Tensor) -> Tensor:
        model = self._model
        slope = model.gather(gradient)[..., None]
        costate = later(backward_sum(self._closed.mT, -self._gain.mT @ slope))
        offset = -torch.cholesky_solve(slope + model.b.mT @ costate, self._root)
        states = earlier(forward_sum(self._closed, model.b @ offset))
        step = model.scatter((offset - self._gain @ states)[..., 0], -gradient / self._loose)
        return step.to(gradient.dtype)

    def correction(self, trial: Trial) -> Tensor:
        # The solve itself undoes J^T J move, which spares the passes for J move.
        batch = self.problem.single
        move = trial.move
        assert batch is not None
        change = batch.change(trial)
        if change is None:
            return torch.zeros_like(move)
        gradient = batch.jacobian.vjp(change.nan_to_num(0, 0, 0)) + self._shift * move
        return self.minimiser(gradient).to(move.dtype) + move
