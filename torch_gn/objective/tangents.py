"""``J v`` for graphs that reverse mode cannot differentiate twice. Both rerun the closure."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.autograd import forward_ad

from torch_gn.autograd.substitution import Substitution
from torch_gn.linalg import CENTRAL, norm
from torch_gn.parameters import Parameters


def fallbacks(
    parameters: Parameters, outputs_after: Callable[[Tensor | None], list[Tensor] | None]
) -> list[Callable[[Tensor], Tensor]]:
    """Both products, the exact one first."""

    def outputs(move: Tensor | None = None) -> list[Tensor]:
        if (found := outputs_after(move)) is None:
            raise RuntimeError("The closure builds a different loss on each call.")
        return found

    return [
        functools.partial(way, parameters, outputs) for way in (forward_mode, central_difference)
    ]


def forward_mode(
    parameters: Parameters, outputs: Callable[[], Sequence[Tensor]], vector: Tensor
) -> Tensor:
    """Exact, by dual numbers: the machinery under ``torch.func.jvp``, for a closure."""
    with forward_ad.dual_level(), torch.enable_grad():
        pairs = zip(parameters.tensors, parameters.split(vector), strict=True)
        duals = {id(p): forward_ad.make_dual(p, tangent.to(p.dtype)) for p, tangent in pairs}
        with Substitution(lambda tensor: duals.get(id(tensor), tensor)):
            unpacked = [forward_ad.unpack_dual(value) for value in outputs()]
        tangents = [torch.zeros_like(z) if dz is None else dz for z, dz in unpacked]
        return torch.cat([tangent.detach().flatten() for tangent in tangents])


def central_difference(
    parameters: Parameters, outputs: Callable[[Tensor], Sequence[Tensor]], vector: Tensor
) -> Tensor:
    """The last resort, good to about two thirds of the digits."""
    length = norm(vector)
    largest = float(parameters.read().where(vector != 0, 0).abs().max())
    reach = torch.finfo(vector.dtype).eps ** CENTRAL * max(1.0, largest)
    step = reach / length if length else 1.0
    pairs = zip(outputs(step * vector), outputs(-step * vector), strict=True)
    return torch.cat([(ahead - behind).flatten() for ahead, behind in pairs]) / (2 * step)
