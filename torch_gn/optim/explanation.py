"""Puts a run's choices into words."""

from __future__ import annotations

from collections import Counter
from typing import Any

from torch_gn.optim.state import StoredOptimizer

_WORDS = {
    "Square": "squares",
    "CrossEntropy": "cross-entropy",
    "Logistic": "binary cross-entropy with logits",
    "Exponential": "exponentials, as in a Poisson loss",
    "Kink": "absolute values, hinges or quantiles",
    "Generic": "a function given to composite()",
}


def explain(optimizer: Any) -> str:
    """Why a run has taken the steps that it has, for people to read.

    It names the recognised loss, and each reason so far with the number of its steps. A wrapper
    that has an ``optimizer``, as Lightning's does, will do too.

    Examples:
        >>> import torch, torch_gn
        >>> optimizer = torch_gn.RGGN([w := torch.ones(3, requires_grad=True)])
        >>> _ = optimizer.step(lambda: w.sin().square().sum())
        >>> print(explain(optimizer))  # doctest: +ELLIPSIS
        RGGN on 3 parameters.
        Loss: squares.
        ...
    """
    while not isinstance(optimizer, StoredOptimizer):
        if not hasattr(optimizer, "optimizer"):
            raise TypeError(f"Pass an optimizer of torch_gn, not a {type(optimizer).__name__}.")
        optimizer = optimizer.optimizer
    optimizer._notice_clearing()
    progress = optimizer._progress
    size = sum(p.numel() for p in optimizer._all())
    lines = [f"{optimizer._name} on {size:,} parameters."]
    last = progress.record
    if last is None:
        return f"{lines[0]} It has taken no step yet."
    counts = Counter(_WORDS.get(name, name) for name in progress.summands)
    summands = [f"{n} terms of {name}" if n > 1 else name for name, n in counts.items()]
    lines.append(f"Loss: {', '.join(summands) or 'no term has been looked at'}.")
    for reason, count in progress.reasons.items():
        lines.append(f"{count:,} {'step' if count == 1 else 'steps'}: {reason}")
    step = f"{last.method} (solver {last.solver}, Jacobian {last.jacobian})"
    step = step if last.solver != "none" else "no solver ran"
    lines.append(f"Last step: {step}{', converged' if progress.converged else ''}.")
    return "\n".join(lines)
