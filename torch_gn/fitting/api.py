"""`least_squares`: its arguments and their checks."""

from __future__ import annotations

import math
import numbers
import sys
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

import torch
from torch import Tensor

from torch_gn import checks
from torch_gn.autograd.graph import attempt, pulled
from torch_gn.autograd.kinds import lacks_memory
from torch_gn.autograd.replacements import readable_checkpoints
from torch_gn.autograd.runtime import eager
from torch_gn.fitting.arguments import UNBOUNDED, box_of, robust_of, sizes_of
from torch_gn.fitting.arrays import are_numpys, as_tensor
from torch_gn.fitting.blocks import fit_blocks
from torch_gn.fitting.calling import UserFunction, unrelated
from torch_gn.fitting.function import Box
from torch_gn.fitting.implicit import Minimum
from torch_gn.fitting.monitor import Monitor
from torch_gn.fitting.recovery import descend, descend_sparsely
from torch_gn.fitting.residuals import Residuals
from torch_gn.fitting.result import LeastSquaresResult, summarise
from torch_gn.fitting.settings import BUDGET, EVALUATIONS, GTOL, XTOL, Settings, State, Status
from torch_gn.fitting.sparse import SparseResiduals
from torch_gn.fitting.widening import is_narrow
from torch_gn.jacobian.sparse import MANY_UNKNOWNS
from torch_gn.linalg import widest

_AT_START = {Status.NO_RESIDUALS: "residuals are", Status.NO_JACOBIAN: "Jacobian is"}
_FEW_PARAMETERS = 12  # Up to here one descent is faster than a batch, and as safe.
_BATCHED_EVALUATIONS = 200  # For each parameter. A whole batch waits for its slowest fit.
_SPARSE_FTOL = 1e-8  # SciPy's default. The last digits would take many expensive steps.


def least_squares(
    fun: Callable[..., Any],
    x0: Any,
    jac: str | Callable[..., Any] | None = None,
    bounds: Any = UNBOUNDED,
    method: Literal["trf", "dogbox", "lm"] = "trf",
    ftol: float | None = None,
    xtol: float | None = XTOL,
    gtol: float | None = GTOL,
    x_scale: Any = None,
    loss: Literal["linear", "huber", "soft_l1", "cauchy", "arctan"] | Callable[..., Any] = "linear",
    f_scale: float = 1.0,
    diff_step: Any = None,
    tr_solver: str | None = None,
    tr_options: Mapping[str, Any] | None = None,
    jac_sparsity: Any = None,
    max_nfev: float | None = None,
    verbose: int = 0,
    args: Sequence[Any] = (),
    kwargs: Mapping[str, Any] | None = None,
    callback: Callable[..., Any] | None = None,
    workers: int | Callable[..., Any] | None = None,
    *,
    batched: bool = False,
    memory_budget: float = BUDGET,
    differentiable: bool = False,
) -> LeastSquaresResult:
    """Minimise ``sum(fun(x)^2) / 2`` by Levenberg-Marquardt.

    Columns are scaled and the Jacobian is factored by QR, so badly scaled and ill-conditioned
    problems keep their digits. A fit that ends with a parameter running away, or without effect,
    is tried again from other starts, and is no success if that does not help.

    Args:
        fun: Maps ``p`` parameters to ``n`` residuals, or to a tuple of blocks of them. If its data
            are arrays or lists it gets arrays, unless it is written with torch. Complex residuals
            count as two real ones.
        x0: The start: a tensor, an array or a list. The fit runs in float64. Its results are
            float32 if the start and the residuals are.
        bounds: Lower and upper bounds, each of which broadcasts against ``x0``. Equal bounds fix
            a parameter.
        batched: Solve independent fits at once. ``x0`` is ``(fits, p)``, ``fun`` maps that to
            ``(fits, n)``, and row ``b`` of the result depends on ``x[b]`` alone.
        loss: A robust loss, as SciPy defines it.
        f_scale: The size of residual at which a robust loss sets in.
        ftol: Stop when the cost can fall by less than this fraction. None turns a test off.
        xtol: Stop when the step is shorter than this fraction of ``x``, after column scaling.
        gtol: Stop when the cosine between the residuals and the Jacobian's range is below this.
        max_nfev: The most evaluations of ``fun``: by default ``1000 p``, or ``200 p`` if batched.
        args: Further arguments of ``fun``.
        kwargs: Further keyword arguments of ``fun``.
        jac: A function of the same arguments that returns the Jacobian. SciPy's names for
            differences are accepted, and apply wherever autograd cannot follow ``fun``.
        jac_sparsity: The Jacobian's pattern, as a SciPy matrix, a tensor or an array. A torch
            function of more than 500 parameters needs none: its pattern is searched for.
        x_scale: The size of each parameter, for the trust region. By default, and for ``"jac"``,
            it comes from the Jacobian's columns.
        diff_step: The relative step of differences.
        method: Accepted for SciPy's sake. All run the same method.
        callback: Gets ``x`` after each iteration of the first descent, or more if its argument is
            named ``intermediate_result``. It stops the fit by raising ``StopIteration``.
        verbose: 1 prints a report at the end, and the progress of a batch. 2 prints each iteration.
        memory_budget: Bytes that the dense Jacobians or a sparse factorisation may take.
        tr_solver: See ``method``.
        tr_options: See ``method``.
        workers: Accepted for SciPy's sake. Differences are taken in this process.
        differentiable: Give ``x``, ``fun`` and ``cost`` a graph to the bounds and to every tensor
            that ``fun`` reads, which has to be written with torch. The backward pass raises if
            the fit failed or its minimum is not isolated. In a batch it warns, and skips those.

    Examples:
        >>> t = torch.linspace(0, 1, 20, dtype=torch.float64)
        >>> y = 3 * torch.exp(-2 * t)
        >>> fit = least_squares(lambda p: p[0] * torch.exp(-p[1] * t) - y, [1, 1])
        >>> fit.success, [round(value, 8) for value in fit.x.tolist()]
        (True, [3.0, 2.0])
    """
    checks.number("f_scale", f_scale)
    checks.number("memory_budget", memory_budget)
    checks.one_of("tr_solver", tr_solver, (None, "exact", "lsmr"))
    if batched and jac_sparsity is not None:
        raise ValueError("jac_sparsity describes a single fit. Leave it or batched out.")
    if isinstance(max_nfev, numbers.Real) and max_nfev > 0 and max_nfev is not True:
        max_nfev = math.ceil(min(max_nfev, sys.maxsize))
    checks.count("max_nfev", max_nfev, optional=True)
    checks.one_of("method", method, ("trf", "dogbox", "lm"))
    if verbose not in (0, 1, 2):
        checks.one_of("verbose", verbose, (0, 1, 2))
    if not callable(jac):
        checks.one_of("jac", jac, (None, "2-point", "3-point", "cs"))
    for name, value in (("ftol", ftol), ("xtol", xtol), ("gtol", gtol)):
        checks.number(name, value, zero=True, optional=True)
        if value is not None and value < sys.float_info.epsilon:
            message = f"{name}={value} is below the machine epsilon, which turns its test off."
            warnings.warn(f"{message} Pass None for that.", stacklevel=2)
    x_scale = None if isinstance(x_scale, str) and x_scale == "jac" else x_scale
    numpy_data = are_numpys(x0, *(args := tuple(args)), *(kwargs or {}).values())
    numpy_data &= not differentiable
    attach = differentiable and torch.is_grad_enabled()
    if isinstance(fun, UserFunction):
        user = fun
    else:
        user = UserFunction(fun, args, kwargs, numpy_data, distrust=jac is not None)

    with torch.inference_mode(False), torch.no_grad(), eager(), readable_checkpoints(False):
        given, first, box = _first_call(user, x0, bounds, batched)
        dtype = torch.promote_types(given.dtype, first.real.dtype)
        point, first = _in_double(user, given, first, batched)
        box = box[0].to(point.dtype), box[1].to(point.dtype)
        start = point.detach()
        own = user.jacobian(jac) if callable(jac) else None
        if differentiable and (user.leaks or not user.traced):
            raise ValueError(
                "differentiable=True needs a function that autograd can follow. Write it with "
                "torch operations, without NumPy, math, .item() or torch.tensor(...)."
            )
        monitor = Monitor(callback, verbose, batched, user.forms)
        settings = Settings(
            ftol or 0.0,
            xtol or 0.0,
            gtol or 0.0,
            int(max_nfev or (_BATCHED_EVALUATIONS if batched else EVALUATIONS) * start.shape[-1]),
            robust_of(loss, user),
            f_scale,
            None if x_scale is None else 1 / sizes_of("x_scale", x_scale, start),
            monitor if callback or verbose > 1 or (verbose and batched) else None,
            memory_budget,
            0.0 if differentiable else _SPARSE_FTOL,
        )
        step = None if diff_step is None else sizes_of("diff_step", diff_step, start)
        function = Residuals(user, point, first, box, batched, own, step)
        state = _solve(function, settings, jac_sparsity)
        result = summarise(state, settings, box, function, batched)
        if attach:
            with torch.enable_grad():
                low, high = box_of(given.detach(), bounds)
                ends = Minimum(
                    function, state, settings, (low.to(start), high.to(start))
                ).attached()
                result.x, result.fun, result.cost = (end if batched else end[0] for end in ends)
        monitor.close(state, result.message)
        if dtype != start.dtype:
            with torch.set_grad_enabled(attach):
                for name, value in result.items():
                    if isinstance(value, Tensor) and value.is_floating_point():
                        result[name] = _narrowed(value, dtype)
        return result


def _solve(function: Residuals, settings: Settings, sparsity: Any) -> State:
    """The end of the fits, by the system that suits them."""
    start = function.start
    first = function.first
    needed = start.shape[1] * first.numel() * start.element_size()
    if not function.batched:
        if not math.isfinite(first.sum()):
            raise _not_finite("residuals are", start)
        large = sparsity is not None or start.numel() > MANY_UNKNOWNS or needed > settings.budget
        if large and (sparse := SparseResiduals(function, sparsity)).first is not None:
            state = fit_blocks(function, sparse, settings)
            return state or descend_sparsely(sparse, start, function, settings)
        if needed > settings.budget:
            raise ValueError(
                f"The Jacobian of {first.numel():,} residuals and {start.numel():,} parameters "
                f"needs {needed / 2**20:,.0f} MiB, but memory_budget allows "
                f"{settings.budget / 2**20:,.0f} MiB. No sparse pattern was found. Pass "
                "jac_sparsity if there is one, use RGGN, or raise memory_budget."
            )
    elif needed > settings.budget:
        raise ValueError(
            f"The Jacobians of {len(start):,} fits need {needed / 2**20:,.0f} MiB, but "
            f"memory_budget allows {settings.budget / 2**20:,.0f} MiB. Fit them in parts, as "
            "curve_fit does by itself, or raise memory_budget."
        )
    many = not function.batched and start.numel() > _FEW_PARAMETERS
    state = (many and fit_blocks(function, None, settings)) or descend(function, settings, start)
    if not function.batched and (status := Status(int(state.status))) in _AT_START:
        raise _not_finite(_AT_START[status], start)
    if not (function.traced or state.jacobian.any()) and torch.equal(state.residuals, first):
        raise unrelated()
    return state


def _not_finite(what: str, start: Tensor) -> ValueError:
    return ValueError(
        f"The {what} not finite at x0={start[0].tolist()}. Check the data for NaN, and start "
        "where the model is defined and differentiable."
    )


def _first_call(
    user: UserFunction, x0: Any, bounds: Any, batched: bool
) -> tuple[Tensor, Tensor, Box]:
    """The start as ``(fits, p)``, the result there, and the box. A list goes to the data."""
    start = _start(x0, batched)
    low, high = _box(bounds, start)
    point = start.reshape(-1, start.shape[-1]).clone().requires_grad_()
    try:
        with torch.enable_grad():
            first = user.settle(point if batched else point[0])
    except Exception as error:
        if isinstance(x0, Tensor) or lacks_memory(error):
            raise
        if user.device in (None, start.device):
            raise
    if not isinstance(x0, Tensor) and user.device not in (None, start.device):
        moved = start.to(torch.float32 if widest(user.device) != torch.float64 else start.dtype)
        return _first_call(user, moved.to(user.device), bounds, batched)
    if not isinstance(x0, Tensor) and user.uses_numpy and start.dtype == torch.float32:
        with attempt():  # A network inside it may need float32.
            return _first_call(user, start.double(), bounds, batched)
        return _first_call(user, start, bounds, batched)
    return point, first, (low.expand_as(point), high.expand_as(point))


def _in_double(
    user: UserFunction, point: Tensor, first: Tensor, batched: bool
) -> tuple[Tensor, Tensor]:
    """The start and the result there in float64, unless the device or the function forbids that."""
    if widest(point.device) != torch.float64 or not (user.narrow or is_narrow(point)):
        return point, first
    wide = point.detach().double().requires_grad_()
    user.widens = not user.uses_numpy
    with attempt(Exception), torch.enable_grad():
        values = user.settle(wide if batched else wide[0])
        if values.requires_grad:
            pulled(values, torch.ones_like(values), wide)
        if values.requires_grad == first.requires_grad:
            return wide, values
    user.widens = False
    with torch.enable_grad():
        return point, user.settle(point if batched else point[0])


def _narrowed(value: Tensor, dtype: torch.dtype) -> Tensor:
    """A covariance that is not computed is one expanded NaN, and must stay so small."""
    if not value.is_sparse and value.numel() and not any(value.stride()[-2:] or (1,)):
        return value[(0,) * value.ndim].to(dtype).expand_as(value)
    return value.to(dtype)


def _start(x0: Any, batched: bool) -> Tensor:
    try:
        start = as_tensor(x0).detach()
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(
            f"x0 is not an array of numbers ({error}). Pass a list or tensor."
        ) from None
    if start.is_complex():
        raise ValueError("x0 is complex. Fit its real and imaginary parts as separate parameters.")
    if start.dtype not in (torch.float32, torch.float64):
        start = start.to(widest(start.device))
    start = start if start.ndim else start[None]
    if start.ndim != (2 if batched else 1) or not start.numel():
        wanted = "(fits, parameters)" if batched else "a vector, or pass batched=True for many fits"
        raise ValueError(f"x0 has shape {tuple(start.shape)}. Make it {wanted}.")
    if not batched and not math.isfinite(start.abs().max()):
        raise ValueError(f"x0={start.tolist()} is not finite. Start from finite numbers.")
    return start


def _box(bounds: Any, start: Tensor) -> tuple[Tensor, Tensor]:
    if bounds is UNBOUNDED:
        return torch.full_like(start, -math.inf), torch.full_like(start, math.inf)
    low, high = (side.detach() for side in box_of(start, bounds))
    if (outside := (start < low) | (start > high)).any():
        at = tuple(outside.nonzero()[0].tolist())
        raise ValueError(
            f"x0 lies outside the bounds at index {list(at)}: {start[at]:g} is not within "
            f"({low[at]:g}, {high[at]:g}). Start inside them."
        )
    return low, high
