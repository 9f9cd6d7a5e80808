"""`least_squares`: its arguments and their checks."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

import torch
from torch import Tensor

from torch_gn import checks
from torch_gn.autograd.runtime import transparent_graph
from torch_gn.fitting.iteration import Fits, Settings, Status
from torch_gn.fitting.residuals import Residuals
from torch_gn.fitting.result import LeastSquaresResult, summarise
from torch_gn.linalg import widest
from torch_gn.losses.robust import ROBUST
from torch_gn.parameters import bounds_of


def least_squares(
    fn: Callable[..., Any],
    x0: Any,
    bounds: Any = (-math.inf, math.inf),
    batched: bool = False,
    *,
    loss: Literal["linear", "huber", "soft_l1", "cauchy"] = "linear",
    f_scale: float = 1.0,
    ftol: float | None = None,
    xtol: float | None = 1e-11,
    gtol: float | None = 1e-8,
    max_nfev: int | None = None,
    args: Sequence[Any] = (),
    kwargs: Mapping[str, Any] | None = None,
) -> LeastSquaresResult:
    """Minimise ``sum(fn(x)^2) / 2`` by Levenberg-Marquardt, with exact derivatives.

    Columns are scaled and the Jacobian is factored by QR, so badly scaled and ill-conditioned
    problems keep their digits. The Jacobian is dense: for a network, use `RGGN`.

    Args:
        fn: Maps a tensor of ``p`` parameters to ``n`` residuals with torch operations. Complex
            residuals count as two real ones.
        x0: The start: a tensor, an array or a list. A float32 tensor stays float32; lists and
            integers become float64.
        bounds: Lower and upper bounds, each of which broadcasts against ``x0``. Equal bounds fix
            a parameter.
        batched: Solve independent fits at once. ``x0`` is ``(fits, p)``, ``fn`` maps that to
            ``(fits, n)``, and row ``b`` of the result depends on ``x[b]`` alone.
        loss: A robust loss, as SciPy defines it.
        f_scale: The size of residual at which a robust loss sets in.
        ftol: Stop when the cost can fall by less than this fraction. None turns a test off.
        xtol: Stop when the step is shorter than this fraction of ``x``, after column scaling.
        gtol: Stop when the cosine between the residuals and the Jacobian's range is below this.
        max_nfev: The most evaluations of ``fn``: by default ``1000 p``, or ``200 p`` if batched.
        args: Further arguments of ``fn``.
        kwargs: Further keyword arguments of ``fn``.

    Example:
        >>> t = torch.linspace(0, 1, 20, dtype=torch.float64)
        >>> y = 3 * torch.exp(-2 * t)
        >>> fit = least_squares(lambda p: p[0] * torch.exp(-p[1] * t) - y, [1, 1])
        >>> fit.success, [round(value, 8) for value in fit.x.tolist()]
        (True, [3.0, 2.0])
    """
    checks.one_of("loss", loss, tuple(ROBUST))
    checks.number("f_scale", f_scale)
    checks.count("max_nfev", max_nfev, optional=True)
    for name, value in (("ftol", ftol), ("xtol", xtol), ("gtol", gtol)):
        checks.number(name, value, zero=True, optional=True)
    start = _start(x0, batched)
    box = _box(bounds, start)
    settings = Settings(
        ftol or 0.0,
        xtol or 0.0,
        gtol or 0.0,
        max_nfev or (200 if batched else 1000) * start.shape[-1],
        None if loss == "linear" else ROBUST[loss],
        f_scale,
    )
    function = Residuals(lambda x: fn(x, *args, **kwargs or {}), batched)
    with torch.inference_mode(False), torch.no_grad(), transparent_graph():
        low, high = (torch.atleast_2d(side) for side in box)
        fits = Fits(function, torch.atleast_2d(start).clone(), (low, high), settings)
        if not batched and int(fits.status) in (Status.NO_RESIDUALS, Status.NO_JACOBIAN):
            what = "residuals are" if int(fits.status) == Status.NO_RESIDUALS else "Jacobian is"
            raise ValueError(
                f"The {what} not finite at x0={start.tolist()}. Check the data for NaN, and start "
                "where the model is defined and differentiable."
            )
        fits.run()
        return summarise(fits, batched)


def _start(x0: Any, batched: bool) -> Tensor:
    try:
        if isinstance(x0, Tensor):
            start = x0.detach()
        else:
            array = hasattr(x0, "dtype")
            start = torch.tensor(x0.copy() if array else x0, dtype=None if array else torch.float64)
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(
            f"x0 is not an array of numbers ({error}). Pass a list or tensor."
        ) from None
    if start.is_complex():
        raise ValueError("x0 is complex. Fit its real and imaginary parts as separate parameters.")
    if start.dtype not in (torch.float32, torch.float64):
        start = start.to(widest(start.device))
    start = torch.atleast_1d(start)
    if start.ndim != 1 + batched or not start.numel():
        wanted = "(fits, parameters)" if batched else "a vector, or pass batched=True for many fits"
        raise ValueError(f"x0 has shape {tuple(start.shape)}. Make it {wanted}.")
    if not batched and not start.isfinite().all():
        raise ValueError(f"x0={start.tolist()} is not finite. Start from finite numbers.")
    return start


def _box(bounds: Any, start: Tensor) -> tuple[Tensor, Tensor]:
    low, high = bounds_of(start, bounds)
    outside = (start < low) | (start > high)
    if outside.any():
        at = tuple(outside.nonzero()[0].tolist())
        raise ValueError(
            f"x0 lies outside the bounds at index {list(at)}: {start[at]:g} is not within "
            f"({low[at]:g}, {high[at]:g}). Start inside them."
        )
    return low, high
