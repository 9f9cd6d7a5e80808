"""One batch's stages and loss, linearised at given weights and states."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge, get_gradient_edge

from torch_gn.autograd.graph import attempt, pull_back, pulled
from torch_gn.autograd.outputs import OutputMap
from torch_gn.jacobian.plan import Hints, JacobianPlan
from torch_gn.jacobian.products import MatrixFree, Rows
from torch_gn.jacobian.samples import SampleFinder, Split
from torch_gn.losses.curvature import Curvature, from_blocks
from torch_gn.objective.closure import Evaluation
from torch_gn.objective.linearization import Linearization
from torch_gn.parameters import Parameters
from torch_gn.shooting.stages import Sweep


def flat(tensors: Sequence[Tensor]) -> Tensor:
    """Tensors joined end to end, detached."""
    return torch.cat([tensor.detach().reshape(-1) for tensor in tensors])


class Chain:
    """Derivatives are taken in the weights and the gaps, which fix the states.

    Attributes:
        loss: This batch's share of the loss.
        gaps: All gaps, flat: the constraints' values.
    """

    def __init__(self, sweep: Sweep, loss: Tensor, share: float, parameters: Parameters) -> None:
        self.sweep = sweep
        self.parameters = parameters
        self._loss = loss
        self._share = share
        self.loss = share * float(loss.detach())
        self.gaps = flat(sweep.gaps).to(parameters.dtype)
        self.samples = len(sweep.output)

    def _like_gaps(self, vector: Tensor) -> list[Tensor]:
        parts = vector.split([gap.numel() for gap in self.sweep.gaps])
        return [part.view(gap.shape) for part, gap in zip(parts, self.sweep.gaps, strict=True)]

    def _filled(self, parts: Sequence[Tensor | None]) -> list[Tensor]:
        pairs = zip(parts, self.sweep.gaps, strict=True)
        dtype = self.parameters.dtype
        return [(torch.zeros_like(gap) if part is None else part).to(dtype) for part, gap in pairs]

    def by_sample(self, vector: Tensor) -> Tensor:
        """Flat states as ``(samples, all of a sample's states)``."""
        return torch.cat([part.reshape(self.samples, -1) for part in self._like_gaps(vector)], 1)

    def by_stage(self, matrix: Tensor) -> Tensor:
        """The inverse of `by_sample`."""
        return flat(matrix.split([gap.numel() // self.samples for gap in self.sweep.gaps], 1))

    def lagrangian_gradient(self, forces: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient of ``loss + forces . gaps`` in the weights and in the states."""
        # With the states fixed, a stage's prediction feeds its own constraint and nothing else.
        pairs = list(zip(self.sweep.predicted, self._like_gaps(-forces), strict=True))
        pairs = [(value, force.to(value.dtype)) for value, force in pairs if value.requires_grad]
        hooks = [value.register_hook(lambda _, force=force: force) for value, force in pairs]
        try:
            inputs = [*self.parameters.tensors, *self.sweep.gaps]
            parts = pull_back([self._loss], [torch.full_like(self._loss, self._share)], inputs)
        finally:
            for hook in hooks:
                hook.remove()
        own = len(self.parameters.tensors)
        return self.parameters.flatten(parts[:own]), flat(self._filled(parts[own:])) + forces

    @functools.cached_property
    def model(self) -> Linearization:
        """The loss, taken apart."""
        model = Linearization(Evaluation(self._loss, backward=True), self.parameters, kinks=False)
        model.differentiate(self._share)
        return model

    @property
    def gap_gradient(self) -> Tensor:
        """The loss's gradient in the gaps."""
        found = {id(leaf): part for leaf, part in self.model.foreign}
        return flat(self._filled([found.get(id(gap)) for gap in self.sweep.gaps]))

    @functools.cached_property
    def output(self) -> Tensor:
        """The model's output; or its logits, if the loss looks through a last layer at those."""
        read = {edge.node for term in self.model.terms for edge in term.source.edges}
        return next(
            (value for value in self.sweep.tail if value.grad_fn in read), self.sweep.output
        )

    @property
    def output_edge(self) -> GradientEdge:
        return get_gradient_edge(self.output)

    def output_gradient(self) -> Tensor:
        """The loss's gradient in the model's output, flat."""
        seed = torch.full_like(self._loss, self._share)
        return pulled(self._loss, seed, self.output_edge).flatten().to(self.parameters.dtype)

    @functools.cached_property
    def rows(self) -> Rows:
        """The model's output, whitened by the loss's curvature in it."""
        groups = self.model.whitened.groups
        if len(groups) == 1 and groups[0].source.edges == [self.output_edge]:
            if groups[0].source.shape[0] == self.samples:
                return groups[0]
        return Rows(OutputMap([(self.output_edge, 1)]), self._output_curvature())

    def _output_curvature(self) -> Curvature:
        """Carry the curvature of all terms down to the output, one column of it at a time."""
        heads = self.model.whitened
        push = heads.pushing([self.output_edge])
        columns = []
        width = self.output.numel() // self.samples
        for unit in torch.eye(width, dtype=self.gaps.dtype, device=self.gaps.device):
            image = push([unit.repeat(self.samples)])
            (column,) = pull_back(heads.edges, heads.cotangents(image), [self.output_edge])
            if column is None:
                raise ValueError(
                    "The loss does not read the model's output. Compute it from model(x), and make "
                    "a final sigmoid or log-softmax a layer of its own."
                )
            columns.append(column.reshape(self.samples, width))
        return from_blocks(torch.stack(columns, 1).to(self.gaps.dtype))

    @property
    def split(self) -> Split:
        return Split(1, self.samples, self.rows.source.size // self.samples)

    def plan(self, hints: Hints) -> JacobianPlan:
        """The way to the output's Jacobian in the weights, along the linearised chain."""
        products = MatrixFree(self.model.graph, [self.rows], self.parameters)
        return JacobianPlan(products, hints, self.split)

    def _gap_sensitivities(self, weights: Tensor) -> list[Tensor]:
        parts = pull_back(self.rows.source.edges, self.rows.cotangents(weights), self.sweep.gaps)
        return [part.reshape(self.samples, -1) for part in self._filled(parts)]

    @functools.cached_property
    def sensitivities(self) -> Tensor:
        """The whitened output's Jacobian in each sample's gaps, ``(samples, width, states)``."""
        columns = (self.split.column(i, self.gaps) for i in range(self.split.width))
        passes = [self._gap_sensitivities(column) for column in columns]
        return torch.stack([torch.cat(parts, 1) for parts in passes], 1)

    def check_samples(self) -> None:
        """Refuse stages that mix samples."""
        mixed = [i for i, gap in enumerate(self.sweep.gaps) if gap.numel() % self.samples]
        if not mixed:
            finder = SampleFinder(self._gap_sensitivities, self.split, self.gaps)
            layouts = [finder.layout(i) for i in range(len(self.sweep.gaps))]
            mixed = [
                i for i, layout in enumerate(layouts) if not layout or layout.index is not None
            ]
        if mixed:
            raise ValueError(
                f"Stage {mixed[-1] + 1} mixes samples, as BatchNorm does in training mode, so the "
                "model cannot be cut into per-sample stages. Use LayerNorm, or use RGGN."
            )

    def state_change(self, weights: Tensor, gaps: Tensor) -> Tensor | None:
        """One forward sweep of the linearised stages. None if autograd cannot give it."""
        if self.model.graph.has_python_nodes():
            return None
        groups = [Rows(OutputMap([(get_gradient_edge(state), 1)])) for state in self.sweep.states]
        states = MatrixFree(self.model.graph, groups, self.parameters)
        with attempt():
            push = states.pushing([*self.parameters.tensors, *self.sweep.gaps])
            return push([*self.parameters.split(weights), *self._like_gaps(gaps)])
        return None

    def release(self) -> None:
        """Free the graph."""
        if "model" in vars(self):
            self.model.release()
        vars(self).clear()
