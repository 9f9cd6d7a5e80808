"""`curve_fit`: turns a model and its data into residuals for `least_squares`."""

from __future__ import annotations

import inspect
import math
import sys
import warnings
from collections.abc import Callable
from typing import Any, Literal

import torch
from torch import Tensor

from torch_gn import checks
from torch_gn.autograd.graph import vectorised
from torch_gn.fitting.api import least_squares
from torch_gn.fitting.calling import UserFunction, as_tensor
from torch_gn.fitting.observations import Observations
from torch_gn.fitting.result import LeastSquaresResult, unscaled_covariance
from torch_gn.parameters import bounds_of


def curve_fit(
    f: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    bounds: Any = (-math.inf, math.inf),
    nan_policy: Literal["raise", "omit"] | None = None,
    batched: bool = False,
    *,
    full_output: bool = False,
    check_finite: bool | None = None,
    jac: str | Callable[..., Any] | None = None,
    **options: Any,
) -> tuple[Any, ...]:
    """Fit ``f(xdata, *parameters)`` to ``ydata``, as ``scipy.optimize.curve_fit`` does.

    Args:
        f: The model of one curve. Torch operations get exact derivatives, and NumPy's get
            differences.
        xdata: Its first argument: ``(n,)``, ``(k, n)``, or any object. In a batch, data with
            the shape of ``ydata`` or of ``(fits, k, n)`` has one entry for each curve.
        ydata: The observations, ``(n,)``, or ``(fits, n)`` if ``batched``.
        p0: The start, ``(p,)`` or ``(fits, p)``. By default ones, or a point inside the bounds,
            for as many parameters as ``f`` has.
        sigma: The observations' standard deviations, or their covariance matrix ``(n, n)``.
        absolute_sigma: Take ``sigma`` as it is, instead of scaling it to the residuals.
        bounds: Lower and upper bounds.
        nan_policy: ``"omit"`` leaves out points with a NaN, and ``"raise"`` refuses them. None
            omits them in a batch, and refuses them otherwise.
        batched: Fit each row of ``ydata``, through ``torch.func.vmap`` where ``f`` allows it.
        full_output: Also return ``{"nfev": ..., "fvec": ...}``, the message and the status.
        check_finite: False skips the check of the data.
        jac: A function of the same arguments as ``f`` that returns its Jacobian, ``(n, p)``.
        **options: Further arguments of `least_squares`. ``maxfev`` is its ``max_nfev``.

    Returns:
        The parameters and their covariance: tensors if the data are, and else NumPy arrays. A
        covariance that cannot be estimated is infinite, with a warning. In a batch, a fit that
        fails is NaN, with one warning for all.

    Raises:
        RuntimeError: If a single fit finds no minimum.

    Examples:
        >>> t = torch.linspace(0, 1, 20, dtype=torch.float64)
        >>> y = 3 * torch.exp(-2 * t)
        >>> best, covariance = curve_fit(lambda t, a, k: a * torch.exp(-k * t), t, y)
        >>> [round(value, 8) for value in best.tolist()]
        [3.0, 2.0]
    """
    checks.one_of("nan_policy", nan_policy, (None, "raise", "omit"))
    for name in {"args", "kwargs"}.intersection(options):
        raise ValueError(f"curve_fit takes no {name}. Bind them with functools.partial.")
    if "maxfev" in options:
        options["max_nfev"] = options.pop("maxfev") or None
    if epsfcn := options.pop("epsfcn", None):
        options["diff_step"] = math.sqrt(epsfcn)
    options["method"] = options.get("method") or "trf"
    omit = nan_policy == "omit" or (batched and nan_policy is None)
    data = Observations(xdata, ydata, sigma, batched, omit, check_finite is not False)
    start = _start(f, p0, bounds, data)
    if data.count.max() < start.shape[-1] and torch.stack(bounds_of(start, bounds)).isinf().all():
        raise TypeError(
            f"There are {start.shape[-1]} parameters, but only {int(data.count.max())} points. "
            "Use more data or a simpler model."
        )
    model = _Model(f, data)
    if callable(jac):
        jac = model.derivative(jac)
    fit = least_squares(
        UserFunction(model, distrust=True), start, bounds, batched, jac=jac, **options
    )
    if not batched and not fit.success:
        raise RuntimeError(f"Optimal parameters not found: {fit.message}")
    best, covariance = fit.x, _covariance(fit, data, absolute_sigma, bounds)
    if batched and not (usable := fit.success & (data.count >= best.shape[-1])).all():
        failed = (~usable).nonzero()[:, 0].tolist()
        short = data.count[failed[0]] < best.shape[-1]
        cause = "It has fewer points than parameters." if short else fit.message[failed[0]]
        warnings.warn(
            f"{len(failed):,} of {len(best):,} fits failed, and their results are NaN. The first "
            f"is fit {failed[0]}: {cause}",
            stacklevel=2,
        )
        best[failed], covariance[failed] = torch.nan, torch.nan
    if covariance.isinf().any():
        warnings.warn(
            "Covariance of the parameters could not be estimated: some are redundant, or there are "
            "no more data points than parameters.",
            stacklevel=2,
        )
    tensors = any(isinstance(x, Tensor) for x in (xdata, ydata)) or "numpy" not in sys.modules

    def out(value: Any) -> Any:
        return value.cpu().numpy() if isinstance(value, Tensor) and not tensors else value

    details = ({"nfev": out(fit.nfev), "fvec": out(fit.fun)}, fit.message, out(fit.status))
    return out(best), out(covariance), *(details if full_output else ())


class _Model:
    """The weighted residuals, from parameters as a tensor or as an array."""

    def __init__(self, f: Callable[..., Any], data: Observations) -> None:
        self._f, self._data = f, data

    def _apply(self, f: Callable[..., Any], p: Any) -> Tensor:
        data, tensor = self._data, isinstance(p, Tensor)
        x = data.x if tensor else data.x_as_array

        def one(x: Any, p: Any) -> Tensor:
            values = f(x, *(p.unbind() if tensor else p))
            if tensor and not isinstance(values, Tensor):
                raise TypeError("f computes with numpy")
            return as_tensor(values, data.y.device)

        if p.ndim == 1:
            return one(x, p)
        if tensor:
            values = vectorised(one, x, p) if data.own_x else vectorised(lambda p: one(x, p), p)
            if values is not None:
                return values
        return torch.stack([one(x[i] if data.own_x else x, row) for i, row in enumerate(p)])

    def __call__(self, p: Any) -> Tensor:
        return self._data.residuals(self._apply(self._f, p))

    def derivative(self, jac: Callable[..., Any]) -> Callable[[Any], Tensor]:
        """The same for the model's Jacobian."""

        def weighted(p: Any) -> Tensor:
            try:
                found = self._apply(jac, p)
            except (TypeError, RuntimeError):  # A model of plain arithmetic may have one in NumPy.
                found = self._apply(jac, p.cpu().numpy() if isinstance(p, Tensor) else p)
            return self._data.weighted(found.movedim(-1, 0).to(self._data.y)).movedim(0, -1)

        return weighted


def _start(f: Callable[..., Any], p0: Any, bounds: Any, data: Observations) -> Tensor:
    like = data.y.real
    if p0 is not None:
        start = torch.atleast_1d(as_tensor(p0, like.device)).to(like.dtype)
        return start.expand(len(like), -1) if data.batched and start.ndim == 1 else start
    kinds = [p.kind for p in inspect.signature(f).parameters.values()]
    count = sum(kind <= inspect.Parameter.POSITIONAL_OR_KEYWORD for kind in kinds) - 1
    if count < 1 or inspect.Parameter.VAR_POSITIONAL in kinds:
        raise ValueError("The signature of f does not show the number of parameters. Pass p0.")
    start = like.new_ones(*like.shape[: data.batched], count)
    low, high = bounds_of(start, bounds)
    start = torch.where(low.isfinite(), low + 1, torch.where(high.isfinite(), high - 1, start))
    return torch.where((high - low).isfinite(), (low + high) / 2, start)


def _covariance(fit: LeastSquaresResult, data: Observations, absolute: bool, bounds: Any) -> Tensor:
    """The fit's own covariance counts omitted points, and scales with the residuals."""
    low, high = bounds_of(fit.x, bounds)
    free, rows = low < high, fit.fun.shape[-1]
    spare = data.count * (1 + data.y.is_complex()) - free.sum(-1)
    if absolute:
        transposed, eps = fit.jac.mT.reshape(-1, free.shape[-1], rows), torch.finfo(low.dtype).eps
        inverse, singular = unscaled_covariance(transposed, free.reshape(len(transposed), -1), eps)
        covariance = inverse.to(low.dtype).view_as(fit.covariance)
        known = fit.covariance.isfinite().all(-1).all(-1) | (rows <= free.sum(-1))
        defined = ~singular.view_as(spare) & known
    else:
        covariance = fit.covariance * ((rows - free.sum(-1)).to(low) / spare)[..., None, None]
        defined = (spare > 0) & covariance.isfinite().all(-1).all(-1)
    return covariance.where(defined[..., None, None], torch.inf)
