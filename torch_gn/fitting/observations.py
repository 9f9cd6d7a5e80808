"""The data of `curve_fit`: its checks, its gaps and its weights."""

from __future__ import annotations

import contextlib
import copy
import sys
from typing import Any

import torch
from torch import Tensor

from torch_gn.autograd.kinds import lacks_memory
from torch_gn.fitting.arrays import as_tensor, is_array, mask_of, widened
from torch_gn.linalg import widest

_PINNING = 1e-8  # A sigma this far below the median leaves the other points half of the digits.


def _numbers(name: str, value: Any, device: torch.device | None) -> Tensor:
    try:
        tensor = as_tensor(value, device).clone()  # Under no_grad, that leaves the graph.
    except (TypeError, ValueError, RuntimeError) as error:
        if lacks_memory(error):
            raise
        raise ValueError(
            f"{name} is not an array of numbers ({error}). Convert it first."
        ) from None
    if isinstance(value, Tensor) and tensor.dtype in (torch.float32, torch.complex64):
        return tensor
    return tensor.to(torch.promote_types(tensor.dtype, widest(tensor.device)))


def _x_as_numbers(xdata: Any, device: torch.device | None) -> Any:
    """A tensor for numbers in any container. A table, which is read by its names, is kept."""
    if isinstance(xdata, Tensor | list | tuple | range):
        return _numbers("xdata", xdata, device)
    if is_array(xdata, "biufcOmM") and not hasattr(xdata, "columns"):
        with contextlib.suppress(ValueError):
            return _numbers("xdata", xdata, device)
    return xdata


class Observations:
    """One curve, or a batch of them.

    A single curve loses its omitted points. In a batch they stay, with a weight of zero.

    Attributes:
        own_x: Whether each curve has its own ``x``.
        omitted: The points of each curve that stay with a weight of zero.
        x_for_numpy: The forms in which to offer ``x`` to a model of arrays, SciPy's first.
    """

    def __init__(
        self, xdata: Any, ydata: Any, sigma: Any, batched: bool, policy: str | None, finite: bool
    ) -> None:
        device = next((x.device for x in (ydata, xdata) if isinstance(x, Tensor)), None)
        y = _numbers("ydata", ydata, device)
        self.batched = batched
        xdata = widened(xdata)
        y = torch.atleast_1d(y)
        x = _x_as_numbers(xdata, device)
        numeric = isinstance(x, Tensor)
        if numeric and (is_array(xdata) or getattr(xdata, "dtype", None) == torch.float64):
            y = y.to(torch.promote_types(y.dtype, x.real.dtype))
        if y.ndim != (2 if batched else 1) or not y.numel():
            wanted = "(curves, points)" if batched else "a vector, or pass batched=True"
            raise ValueError(f"ydata has shape {tuple(y.shape)}. Make it {wanted}.")
        self.own_x = (
            batched and numeric and (x.shape == y.shape or (x.ndim == 3 and len(x) == len(y)))
        )
        self._kept: Tensor | None = None
        self._root: Tensor | None = None
        self._sigma = None if sigma is None else _numbers("sigma", sigma, y.device).to(y.real.dtype)
        self.x = x
        self.y = y
        pointwise = numeric and x.shape[-1:] == y.shape[-1:]
        self._check_sigma()
        gaps = self._masked(ydata, sigma, xdata if pointwise else None)
        if policy == "omit":
            gaps |= y.isnan() | self._by_point(x.isnan()) if pointwise else y.isnan()
        self._omit(gaps, pointwise)
        for name, values in (("xdata", self.x), ("ydata", self.y)):
            if not isinstance(values, Tensor):
                continue
            if (finite and not values.isfinite().all()) or (
                policy == "raise" and values.isnan().any()
            ):
                raise ValueError(
                    f'{name} has NaN or infinity. Remove it, or pass nan_policy="omit" for NaN.'
                )
        kept = torch.ones_like(self.y, dtype=torch.bool) if self._kept is None else self._kept
        self.omitted = (~kept).sum(-1)
        self._factor_sigma(kept)
        self.x_for_numpy = [xdata]
        if numeric and "numpy" in sys.modules:
            array = self.x.detach().cpu().numpy()
            as_given = self.x is x and not self.own_x
            array = array.astype(float) if self.x.dtype == torch.float32 else array
            if not as_given or isinstance(xdata, Tensor | list | tuple):
                self.x_for_numpy = [array]
            elif isinstance(xdata, type(array)):  # A model may need its dates or objects.
                self.x_for_numpy = [array] if is_array(xdata) else [array, xdata]
            else:
                self.x_for_numpy = [xdata, array]

    def _check_sigma(self) -> None:
        sigma = self._sigma
        points = self.y.shape[-1]
        self._matrix = sigma is not None and sigma.shape == (points, points) != self.y.shape
        if sigma is not None and not self._matrix:
            if sigma.numel() > 1 and sigma.shape not in (self.y.shape, (points,)):
                raise ValueError(
                    f"sigma has shape {tuple(sigma.shape)}. Pass a number, one for each of the "
                    f"{points} points, or their covariance matrix."
                )
            self._sigma = (sigma.reshape(()) if sigma.numel() == 1 else sigma).expand_as(self.y)

    def _by_point(self, gaps: Tensor) -> Tensor:
        """From those in each entry of ``x``."""
        return gaps.reshape(*gaps.shape[: self.own_x], -1, gaps.shape[-1]).any(-2)

    def _masked(self, ydata: Any, sigma: Any, xdata: Any) -> Tensor:
        """The points that masked arrays leave out."""
        gaps = torch.zeros_like(self.y, dtype=torch.bool)
        for values in (ydata, None if self._matrix else sigma):
            if (mask := mask_of(values)) is not None:
                gaps |= mask.to(gaps.device)
        if (mask := mask_of(xdata)) is not None:
            gaps |= self._by_point(mask.to(gaps.device))
        return gaps

    def part(self, rows: slice) -> Observations:
        """Some curves of a batch."""
        part = copy.copy(self)
        part.y = self.y[rows]
        part.omitted = self.omitted[rows]
        if self.own_x:
            part.x = self.x[rows]
            part.x_for_numpy = [x[rows] for x in self.x_for_numpy]
        if self._kept is not None:
            part._kept = self._kept[rows]
        if self._sigma is not None and not self._matrix:
            part._sigma = self._sigma[rows]
        if self._root is not None and self._root.ndim > 2:
            part._root = self._root[rows]
        return part

    def unpinned(self) -> Observations | None:
        """The same with a floor under ``sigma``, if that pins the curve to some points."""
        if self._sigma is None or self._matrix:
            return None
        sigma = self._sigma.detach().abs()
        floor = _PINNING * sigma.median(-1, keepdim=True).values
        if not ((sigma < floor) & floor.isfinite()).any():
            return None
        unpinned = copy.copy(self)
        unpinned._sigma = sigma.maximum(floor.nan_to_num(posinf=0.0))
        return unpinned

    def _omit(self, gaps: Tensor, pointwise: bool) -> None:
        if not gaps.any():
            return
        kept = ~gaps
        if self.batched or not pointwise:
            self._kept = kept
            self.y = self.y.where(kept, 0)
            if pointwise:  # A NaN in x would reach the derivatives, even under a weight of zero.
                self.x = self.x.where(~self.x.isnan(), self.x.nanmedian(-1, keepdim=True).values)
            return
        self.x = self.x[..., kept]
        self.y = self.y[kept]
        if self._sigma is not None:
            self._sigma = self._sigma[kept][:, kept] if self._matrix else self._sigma[kept]

    def _factor_sigma(self, kept: Tensor) -> None:
        sigma = self._sigma
        if sigma is not None and self._matrix:
            if self._kept is not None:
                identity = torch.eye(len(sigma), dtype=sigma.dtype, device=sigma.device)
                sigma = sigma.where(kept[..., None] & kept[..., None, :], identity)
            self._root, failed = torch.linalg.cholesky_ex(sigma)
            if failed.any():
                raise ValueError("sigma is not positive definite. Pass a valid covariance matrix.")
        elif sigma is not None:
            sigma = sigma.where(kept, 1)
            self._sigma = sigma
            if not (sigma.abs() > 0).all():
                raise ValueError("sigma has a zero or a NaN. Pass positive numbers.")

    def weighted(self, values: Tensor) -> Tensor:
        """Divide by the uncertainties along the last dimension, and zero the gaps."""
        if self._kept is not None:
            values = values.where(self._kept, 0)
        if self._root is None:
            return values if self._sigma is None else values / self._sigma
        root = self._root.to(values.dtype)
        if root.ndim == 2:
            rows = values.reshape(-1, len(root))
            solved: Tensor = torch.linalg.solve_triangular(root.T, rows, upper=True, left=False)
        else:
            solved = torch.linalg.solve_triangular(root, values[..., None], upper=False)
        return solved.reshape(values.shape)

    def residuals(self, model: Tensor) -> Tensor:
        """The weighted differences between a model's values and the data."""
        if model.ndim == self.batched:  # A constant
            model = model[..., None]
        lengths = {*model.shape[-1:], self.y.shape[-1]} - {1}  # One value serves all points.
        if len(lengths) > 1 or model.ndim != self.y.ndim:
            raise ValueError(
                f"f returned shape {tuple(model.shape[self.batched :])} for {self.y.shape[-1]} "
                "points. Return one value for each."
            )
        return self.weighted(model - self.y)

    def jacobian(self, model: Any, by_column: bool) -> Tensor:
        """The weighted form of a model's Jacobian, which ``by_column`` comes transposed."""
        found = as_tensor(model, self.y.device)
        found = found.to(torch.promote_types(found.dtype, self.y.dtype))
        found = found.mT if by_column and found.ndim > 1 else found
        return self.weighted(found.movedim(-1, 0)).movedim(0, -1)
