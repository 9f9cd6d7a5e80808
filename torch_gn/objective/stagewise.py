"""The Gauss-Newton model of a cost on rollouts, as one small quadratic for each step in time."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from torch_gn.autograd.graph import Node, map_rows, pull_back
from torch_gn.jacobian.scans import COLOURS, earlier, later
from torch_gn.jacobian.stages import couplings, cut
from torch_gn.linalg import places_within, random_weights, widest
from torch_gn.objective.batch import Batch
from torch_gn.parameters import Parameters

_WIDEST = 4  # A stage may have this many parameters for each entry of its control.
_DIGITS = 0.6  # The share of them that two orders of summation keep along a horizon


@dataclass(frozen=True)
class Stagewise:
    """Stage t takes the state ``x`` to ``a x + b u``, and costs ``(x.q x + u.r u) / 2 + u.n x``.

    Its ``u`` are the parameters that make its control. Tensors begin ``(trajectories, steps)``.

    Attributes:
        places: Those of each ``u`` among the parameters. Their number stands for padding.
        loose: The curvature of the parameters that make no control, and zero for the others.
    """

    a: Tensor
    b: Tensor
    q: Tensor
    r: Tensor
    n: Tensor
    places: Tensor
    loose: Tensor

    def gather(self, vector: Tensor, padding: float = 0.0) -> Tensor:
        """A vector's entries by stage."""
        return _gathered(vector, self.places, padding).to(self.a.dtype)

    def scatter(self, staged: Tensor, others: Tensor) -> Tensor:
        """The inverse, with ``others`` for the loose parameters."""
        padded = torch.cat([others, others[:1]])
        return padded.index_put_((self.places,), staged.to(others.dtype))[:-1]


def _gathered(vectors: Tensor, places: Tensor, padding: float = 0.0) -> Tensor:
    return torch.nn.functional.pad(vectors, (0, 1), value=padding)[..., places]


def _close(found: Tensor, expected: Tensor, eps: float) -> bool:
    return bool((found - expected).norm() <= eps**_DIGITS * expected.norm())


def stagewise(batch: Batch, eps: float) -> Stagewise | None:
    """The model, or None if there is no rollout or a random product shows it to be wrong."""
    nodes = couplings(batch.graph)
    stages = [node.stages for node in nodes]
    if len({(s.starts.shape[1:], s.controls.shape[1:]) for s in stages}) != 1:
        return None
    if not batch.terms or not all(s.controls.requires_grad for s in stages):
        return None
    places = _places(batch, nodes)
    b = None if places is None else _control_jacobians(batch, nodes, places, eps)
    if places is None or b is None:
        return None
    with cut(nodes):
        product = _cost_curvature(batch, nodes)
        a = torch.cat([s.transitions for s in stages]).to(b.dtype)
        return _assembled(product, a, b, places, batch.parameters, eps)


def _to_parameters(batch: Batch, outputs: list[Tensor], weights: Tensor) -> Tensor:
    parameters = batch.parameters
    parts = [
        w.to(o) for w, o in zip(weights.split([len(o) for o in outputs]), outputs, strict=True)
    ]
    return parameters.flatten(pull_back(outputs, parts, parameters.tensors))


def _places(batch: Batch, nodes: list[Node]) -> Tensor | None:
    """A parameter that feeds one stage has its gradient scaled by whatever that stage's is."""
    controls = [node.stages.controls for node in nodes]
    parameters = batch.parameters
    count = sum(map(len, controls))
    steps, width = controls[0].shape[1:]
    weights = random_weights(count * steps * width, parameters.zeros()).view(count, steps, width)
    numbers = torch.arange(count * steps, device=parameters.device)
    plain = _to_parameters(batch, controls, weights)
    ratio = _to_parameters(batch, controls, weights * numbers.view(count, steps, 1)) / plain
    own = (plain != 0).nonzero()[:, 0]
    stage = ratio[own].round().long().clamp(0, len(numbers) - 1)
    slots, sizes = places_within(stage)
    if not len(own) or (widest_stage := int(sizes.max())) > _WIDEST * width:
        return None
    places = numbers.new_full((len(numbers), widest_stage), parameters.size)
    return places.index_put_((stage, slots), own).view(count, steps, -1)


def _control_jacobians(
    batch: Batch, nodes: list[Node], places: Tensor, eps: float
) -> Tensor | None:
    parameters = batch.parameters
    results = [node.stages.results for node in nodes]
    shape = (len(places), *results[0].shape[1:])
    rows = functools.reduce(torch.add, (n.stages.by_component(parameters.tensors) for n in nodes))
    b = _gathered(rows, places).movedim(0, 2).to(widest(parameters.device))
    weights = random_weights(torch.Size(shape).numel(), b, seed=1).view(shape)
    expected = _to_parameters(batch, results, weights).to(b.dtype)
    found = b.new_zeros(parameters.size + 1).index_put_((places,), (weights[..., None] * b).sum(2))
    return b if _close(found[:-1], expected, eps) else None


def _cost_curvature(batch: Batch, nodes: list[Node]) -> Callable[[Tensor], Tensor]:
    """Products with the curvature in all states and parameters, taken as independent and flat."""
    heads = batch.whitened
    parameters = batch.parameters
    inputs: list[Any] = [*(GradientEdge(node, 0) for node in nodes), *parameters.tensors]
    sizes = [*(node.stages.results.numel() for node in nodes), *parameters.sizes]
    push = heads.pushing(inputs)

    def product(vector: Tensor) -> Tensor:
        pieces = vector.split_with_sizes(sizes)
        image = push(pieces)
        pulled = zip(pull_back(heads.edges, heads.cotangents(image), inputs), pieces, strict=True)
        return torch.cat([0 * like if part is None else part.flatten() for part, like in pulled])

    return product


def _assembled(
    product: Callable[[Tensor], Tensor],
    a: Tensor,
    b: Tensor,
    places: Tensor,
    parameters: Parameters,
    eps: float,
) -> Stagewise | None:
    """Probe every third time at once: a term may hold a control and the states around it."""
    count, steps, n, k = b.shape
    like = parameters.zeros()
    size = parameters.size
    times = torch.arange(steps, device=like.device)
    split = count * steps * n
    colours = COLOURS * n  # Then come the controls' probes, the other parameters', and a test.
    probes = like.new_zeros(colours + k + 2, split + size + 1)
    states = probes[:colours, :split].view(COLOURS, n, count, steps, n)
    for colour in range(COLOURS):
        states[colour, :, :, colour::COLOURS].diagonal(dim1=0, dim2=3).fill_(1)
    probes[colours:-2, split:].scatter_(1, places.view(-1, k).T, 1.0)
    probes[-2, split:] = 1 - probes[colours:-2, split:].sum(0)
    probes[-1] = random_weights(probes.shape[1], like, seed=2)
    images = map_rows(product, probes[:, :-1]).to(b.dtype)
    on_states = images[:, :split].view(-1, count, steps, n)
    on_controls = _gathered(images[:, split:], places)

    def block(image: Tensor, lag: int) -> Tensor:
        """Against the state ``lag`` steps earlier, ``(trajectories, steps, rows, n)``."""
        by_colour = image[:colours].unflatten(0, (COLOURS, n)).permute(2, 0, 3, 4, 1)
        return by_colour[:, (times - lag) % COLOURS, times]

    xx, xp, ux, up = (block(image, lag) for image in (on_states, on_controls) for lag in (0, 1))
    uu = on_controls[colours:-2].permute(1, 2, 3, 0)
    loose = images[-2, split:] * probes[-2, split:-1]

    test = probes[-1, :-1].to(b.dtype)
    x = test[:split].view(count, steps, n, 1)
    u = _gathered(test[split:], places)[..., None]
    by_states = xx @ x + xp @ earlier(x) + ux.mT @ u + later(xp.mT @ x + up.mT @ u)
    by_controls = uu @ u + ux @ x + up @ earlier(x)
    coupling = ux @ b
    through = xx @ a + xp
    model = Stagewise(
        a=a,
        b=b,
        q=a.mT @ through + xp.mT @ a,
        r=uu + b.mT @ xx @ b + coupling + coupling.mT,
        n=up + ux @ a + b.mT @ through,
        places=places,
        loose=loose,
    )
    rest = model.scatter(by_controls[..., 0], loose * test[split:])
    pairs = ((by_states.flatten(), images[-1, :split]), (rest, images[-1, split:]))
    return model if all(_close(found, expected, eps) for found, expected in pairs) else None
