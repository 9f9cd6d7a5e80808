"""Momentum for exact steps whose model bounds the loss from above.

Robust weights and nearest neighbours give such models. Their steps always gain more than predicted,
and creep along one line. Where a solve costs many trials, it pays to search along that line too.
"""

from __future__ import annotations

from torch import Tensor

from torch_gn.objective.batch import Trial
from torch_gn.objective.objective import Objective

_SURPLUS = 1.02
_SHARES = (0.5, 1.0, 2.0, 4.0, 8.0)


def is_too_cautious(problem: Objective, trial: Trial) -> bool:
    """Whether a whole step has gained more than its undamped model allows."""
    if isinstance(problem.rate, Tensor) or problem.rate != 1:
        return False
    return problem.loss - trial.loss > _SURPLUS * -float(problem.gradient @ trial.move) / 2


def carried_on(problem: Objective, trial: Trial, drift: Tensor | None) -> Trial:
    """The step, plus as much of the last one as lowers the loss further."""
    move = trial.move
    if drift is None or drift.shape != move.shape:
        return trial
    for share in _SHARES:
        further = problem.evaluate(move + share * drift)
        if further.loss >= trial.loss:
            break
        trial = further
    return trial
