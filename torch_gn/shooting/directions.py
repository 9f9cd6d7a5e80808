"""The Gauss-Newton direction of the augmented Lagrangian (the paper's Problem III)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from torch_gn.autograd.graph import map_rows, pull_back, pull_back_flat
from torch_gn.jacobian.gram import mix_rows
from torch_gn.jacobian.stored import StoredJacobian
from torch_gn.objective.problem import Problem
from torch_gn.shooting.chain import Chain
from torch_gn.solvers.quadratic import stretches
from torch_gn.solvers.quadratic.choice import refuse
from torch_gn.solvers.quadratic.direct import DualRidge, PrimalRidge, joined, joined_rows

_ROUNDINGS = 8  # Errors that a small Cholesky factorisation can make


@dataclass(frozen=True)
class Quadratic:
    """What the direction minimises, beside the curvature of the loss.

    Attributes:
        chains: This rank's batches.
        forces: For each, ``multipliers + penalty * gaps``.
        gradient: The objective's gradient in the weights with the gaps fixed, over all ranks.
        shift: The weights' own curvature: weight decay, proximal term and damping.
    """

    chains: Sequence[Chain]
    forces: Sequence[Tensor]
    penalty: float
    gradient: Tensor
    shift: Tensor | float


@dataclass(frozen=True)
class Direction:
    """The change of the weights, and of each chain's gaps."""

    weights: Tensor
    gaps: list[Tensor]
    jacobian: str


def eliminate(problem: Problem, quadratic: Quadratic) -> Direction | None:
    """Eliminate each sample's states, which leaves a weighted ridge regression in the weights.

    A sample whose whitened output has the Jacobian ``P`` in its gaps gets the weight ``S^-1``,
    where ``S = I + P P^T / penalty``. The time is linear in the samples.
    """
    ranks = problem.ranks
    size = problem.size
    penalty = quadratic.penalty
    side = min(size, int(ranks.add(sum(chain.rows.source.size for chain in quadratic.chains))[0]))
    jacobians = []
    residuals = []
    frees = []
    mixed = []
    with ranks.together():
        for chain, forces in zip(quadratic.chains, quadratic.forces, strict=True):
            plan = chain.plan(problem.data.context.hints)
            sensitivities = chain.sensitivities
            mixing = _inverse_root(sensitivities, penalty)
            stored = plan.build()
            jacobians.append(
                StoredJacobian([mix_rows(stored.row_groups[0], mixing)], size, stored.like)
            )
            mixed.append(mixing * sensitivities if mixing.shape[1] == 1 else mixing @ sensitivities)
            frees.append(chain.by_sample((chain.gap_gradient + forces) / -penalty))
            residuals.append((mixed[-1] * frees[-1][:, None]).sum(-1).flatten())
    if side == size:
        primal = PrimalRidge(jacobians, quadratic.gradient, ranks)
        if not primal.factor(quadratic.shift):
            return None
        pulls = [jacobian.vjp(r) for jacobian, r in zip(jacobians, residuals, strict=True)]
        weights = primal.solve(quadratic.gradient + ranks.sum(sum(pulls[1:], pulls[0])))
    else:
        dual = DualRidge(joined(jacobians, ranks), quadratic.gradient.dtype)
        if not dual.factor(quadratic.shift):
            return None
        weights = dual.solve(joined_rows(residuals, ranks), quadratic.gradient)
    gaps = []
    for i, chain in enumerate(quadratic.chains):
        misfit = (residuals[i] + jacobians[i].jvp(weights)).view(chain.samples, -1, 1)
        gaps.append(chain.by_stage(frees[i] - (mixed[i] * misfit).sum(1) / penalty))
    return Direction(weights, gaps, plan.name)


def _inverse_root(sensitivities: Tensor, penalty: float) -> Tensor:
    """For each sample, an ``M`` with ``M^T M = S^-1``."""
    if sensitivities.shape[1] == 1:
        return (1 + sensitivities.square().sum(-1, keepdim=True) / penalty).rsqrt()
    spread = sensitivities @ sensitivities.mT / penalty
    identity = torch.eye(spread.shape[1], dtype=spread.dtype, device=spread.device)
    # Where rounding would swallow the identity, it grows just enough to be seen.
    floor = _ROUNDINGS * torch.finfo(spread.dtype).eps * spread.diagonal(dim1=1, dim2=2).sum(-1)
    factor = torch.linalg.cholesky_ex(spread + floor.clamp_min(1)[:, None, None] * identity).L
    root: Tensor = torch.linalg.solve_triangular(factor, identity.expand_as(factor), upper=False)
    return root


def program_forward(
    problem: Problem,
    quadratic: Quadratic,
    stages: Sequence[Sequence[nn.Module]],
    budget: float,
) -> Direction | None:
    """The paper's forward dynamic programming (Algorithm 3), on all samples' states at once.

    The cost of reaching a change ``x`` of state j is ``|x - mean_j|^2 / 2`` in the norm of
    ``M_j^-1``, and joining `stretches` is the paper's recursion (16) for it. The way back is
    written with costates ``M_j^-1 (mean_j - x_j)``, so that only the last matrix is factored.
    """
    parameters = problem.parameters
    owned = [{id(p) for layer in stage for p in layer.parameters()} for stage in stages]
    owners = [[i for i, p in enumerate(parameters.tensors) if id(p) in ids] for ids in owned]
    if len(quadratic.chains) > 1 or problem.ranks.size > 1:
        raise ValueError('solver="dynamic" takes one batch in one process. Use "elimination".')
    if sum(map(len, owners)) > len(parameters.tensors):
        raise ValueError('solver="dynamic" cannot share weights between stages. Use "elimination".')
    (chain,) = quadratic.chains
    (forces,) = quadratic.forces
    sweep = quadratic.chains[0].sweep
    results = [*sweep.predicted, chain.output]
    largest = max(result.numel() for result in results)
    memory = (3 + len(results)) * largest * (largest + parameters.size) * forces.element_size()
    if memory > budget:
        raise refuse(problem, 'solver="dynamic"', memory, budget, 'Choose solver="elimination"')

    slope = chain.output_gradient()
    through = pull_back([chain.output], [slope.view_as(chain.output)], parameters.tensors)
    variance = torch.ones_like(quadratic.gradient) / quadratic.shift
    free = -variance * (quadratic.gradient - parameters.flatten(through))
    # What each gap would change by, if nothing but its own penalty counted.
    offsets = [*(forces / -quadratic.penalty).split([gap.numel() for gap in sweep.gaps]), 0.0]
    mean = forces[:0]
    blocks = []
    reach: stretches.Stretch = (forces.new_zeros(0, 0), forces.new_zeros(0, 0))
    for j, (result, own) in enumerate(zip(results, owners, strict=True)):
        by_state, by_weights = _stage_jacobians(chain, result, j, own)
        columns = parameters.columns(own)
        mean = by_state @ mean + by_weights @ free[columns] + offsets[j]
        spread = by_weights * variance[columns] @ by_weights.T
        if j < len(sweep.gaps):
            spread.diagonal().add_(1 / quadratic.penalty)
        reach = stretches.joined(reach, (by_state, spread))
        blocks.append((by_state, by_weights, columns))

    identity = torch.eye(len(mean), dtype=mean.dtype, device=mean.device)
    root = torch.stack([chain.rows.cotangents(unit)[0].flatten() for unit in identity]).to(mean)
    hessian = root.T @ root
    costate = stretches.solve_identity_plus(hessian, reach[1], slope + hessian @ mean)
    if not costate.isfinite().all():
        return None
    weights = free.clone()
    gaps = []
    for j, (by_state, by_weights, columns) in reversed(list(enumerate(blocks))):
        weights[columns] -= variance[columns] * (costate @ by_weights)
        if j < len(sweep.gaps):
            gaps.append(offsets[j] - costate / quadratic.penalty)
        costate = costate @ by_state
    return Direction(weights, [torch.cat(gaps[::-1])], "dense")


def _stage_jacobians(
    chain: Chain, result: Tensor, stage: int, positions: Sequence[int]
) -> tuple[Tensor, Tensor]:
    """The paper's ``A_j`` and ``B_j``. A stage reads its state as it reads the gap before it."""
    inputs = [*chain.sweep.gaps[max(stage - 1, 0) : stage]]
    states = sum(gap.numel() for gap in inputs)
    inputs += [chain.parameters.tensors[i] for i in positions]
    if not inputs or not result.requires_grad:
        nothing = chain.gaps.new_zeros(result.numel(), 0)
        return nothing, nothing
    basis = torch.eye(result.numel(), dtype=result.dtype, device=result.device)
    matrix = map_rows(lambda u: pull_back_flat([result], [u.view_as(result)], inputs), basis)
    matrix = matrix.to(chain.gaps.dtype)
    return matrix[:, :states], matrix[:, states:]
