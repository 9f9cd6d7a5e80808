"""The graph of a simulation as two nodes: all stages side by side, and their coupling in time."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_gn.autograd.graph import OWN, Graph, Node, map_rows, pull_back_flat
from torch_gn.jacobian.scans import backward_sum, later


class Stages:
    """Each step of some trajectories, computed again from its known start.

    Attributes:
        starts: The states before each step, ``(trajectories, steps, n)``.
        controls: The same for the controls.
        results: The states after each step. Each depends on its own start and control alone.
        cut: While set, no derivative passes from the states into the stages.
    """

    def __init__(self, starts: Tensor, controls: Tensor, results: Tensor) -> None:
        self.starts = starts
        self.controls = controls
        self.results = results
        self.cut = False

    @torch.no_grad()
    def by_component(self, inputs: Sequence[Tensor]) -> Tensor:
        """For each component of the state, the gradient of its sum over all stages, flat."""
        results = self.results
        units = torch.eye(results.shape[2], dtype=results.dtype, device=results.device)
        return map_rows(lambda u: pull_back_flat([results], [u.expand_as(results)], inputs), units)

    @functools.cached_property
    def transitions(self) -> Tensor:
        """Each result's derivative in its start, ``(trajectories, steps, n, n)``."""
        return self.by_component([self.starts]).view(-1, *self.starts.shape).movedim(0, 2)


class Coupled(torch.autograd.Function):
    """Gives the simulated states, with the first derivatives that the chain of stages has."""

    @staticmethod
    def forward(context: Any, results: Tensor, states: Tensor, stages: Stages) -> Tensor:
        context.stages = stages
        setattr(context, OWN, True)
        context.set_materialize_grads(False)
        return states.clone()

    @staticmethod
    def backward(context: Any, slope: Tensor | None) -> tuple[Tensor | None, None, None]:  # type: ignore[override]
        if slope is None or context.stages.cut:
            return None, None, None
        return (
            backward_sum(later(context.stages.transitions).mT, slope[..., None])[..., 0],
            None,
            None,
        )


def couplings(graph: Graph) -> list[Node]:
    """The simulations in a graph."""
    return [node for node in graph.order if isinstance(getattr(node, "stages", None), Stages)]


@contextlib.contextmanager
def cut(nodes: Sequence[Node]) -> Iterator[None]:
    """Treat the states of some simulations as independent of everything."""
    try:
        for node in nodes:
            node.stages.cut = True
        yield
    finally:
        for node in nodes:
            node.stages.cut = False
