"""`curve_fit`: turns a model and its data into residuals for `least_squares`."""

from __future__ import annotations

import copy
import functools
import inspect
import math
import numbers
import sys
import warnings
from collections.abc import Callable, Iterable
from typing import Any, Literal

import torch
from torch import Tensor

from torch_gn import checks
from torch_gn.autograd.graph import attempt, vectorised
from torch_gn.fitting.api import least_squares
from torch_gn.fitting.arguments import UNBOUNDED, box_of, robust_of, sizes_of
from torch_gn.fitting.arrays import are_numpys, as_tensor
from torch_gn.fitting.calling import UserFunction, first_accepted
from torch_gn.fitting.observations import Observations
from torch_gn.fitting.result import LeastSquaresResult, unscaled_covariance
from torch_gn.fitting.settings import BUDGET

_ROUNDINGS = 100  # By so many, two orders of the same arithmetic may differ.
_COPIES = 12  # Of its Jacobian and residuals: what a fit holds at most, with its graphs


def curve_fit(
    f: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: Any = UNBOUNDED,
    method: Literal["trf", "dogbox", "lm"] | None = None,
    jac: str | Callable[..., Any] | None = None,
    *,
    full_output: bool = False,
    nan_policy: Literal["raise", "omit"] | None = None,
    batched: bool = False,
    differentiable: bool = False,
    **options: Any,
) -> tuple[Any, ...]:
    """Fit ``f(xdata, *parameters)`` to ``ydata``, as ``scipy.optimize.curve_fit`` does.

    Args:
        f: The model of one curve. It gets arrays if its data are arrays or lists, unless it is
            written with torch.
        xdata: Its first argument: ``(n,)``, ``(k, n)``, or any object. In a batch, data with
            the shape of ``ydata`` or of ``(fits, k, n)`` has one entry for each curve.
        ydata: The observations, ``(n,)``, or ``(fits, n)`` if ``batched``.
        p0: The start, ``(p,)`` or ``(fits, p)``. By default ones, or a point inside the bounds,
            for as many parameters as ``f`` has.
        sigma: The observations' standard deviations, or their covariance matrix ``(n, n)``.
        absolute_sigma: Take ``sigma`` as it is, instead of scaling it to the residuals.
        bounds: Lower and upper bounds.
        method: Accepted for SciPy's sake. All run the same method.
        nan_policy: ``"omit"`` leaves out points with a NaN, and ``"raise"`` refuses them. None
            omits them in a batch, and refuses them otherwise.
        batched: Fit each row of ``ydata``, with one call for all where ``f`` allows it.
            A batch that would exceed ``memory_budget`` runs in parts.
        full_output: Also return ``{"nfev": ..., "fvec": ...}``, the message and the status.
            Under ``"lm"`` the dictionary has the Jacobian's QR factors too.
        check_finite: Refuse data with NaN or infinity. The default, if there is no ``nan_policy``.
        jac: A function of the same arguments as ``f`` that returns its Jacobian, ``(n, p)``.
        differentiable: Return tensors, and give the parameters, but not their covariance, a graph
            to the data, ``sigma``, the bounds and every tensor that ``f`` reads.
        **options: Further arguments of `least_squares`, or those of SciPy's ``leastsq``.

    Returns:
        The parameters and their covariance: tensors if the data are, and else NumPy arrays. A
        covariance that cannot be estimated is infinite, with an ``OptimizeWarning``. In a batch,
        a fit that fails is NaN, with one warning for all.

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
    if check_finite is not None and not isinstance(check_finite, numbers.Number):
        if getattr(check_finite, "shape", None) != ():
            raise TypeError(f"check_finite={check_finite!r} is no boolean. Pass bounds by name.")
    for name in {"args", "kwargs"}.intersection(options):
        raise ValueError(f"curve_fit takes no {name}. Bind them with functools.partial.")
    policy = nan_policy or ("omit" if batched else None)
    finite = not batched and bool(policy is None if check_finite is None else check_finite)
    with torch.set_grad_enabled(differentiable and torch.is_grad_enabled()):
        data = Observations(xdata, ydata, sigma, batched, policy, finite)
    start = _start(f, p0, bounds, data)
    low, high = box_of(start, bounds)
    unbounded = bool((low.isinf() & high.isinf()).all())
    options["method"] = method or ("lm" if unbounded else "trf")
    _rename_options(options, start)
    given = (xdata,) if hasattr(xdata, "__array__") else (xdata, ydata, p0)
    numpy_data = are_numpys(*given) and not differentiable
    by_column = options.pop("col_deriv", False)
    leastsq = unbounded and options["method"] == "lm"
    if leastsq and data.y.shape[-1] > 1:  # One value may stand for any number of points.
        _require_points(data.y.shape[-1] - data.omitted, start)

    def solve(part: Observations, first: Tensor, box: Any) -> tuple[LeastSquaresResult, Tensor]:
        # The rounding error of a pinned point would hide what steps gain on all the others.
        if (unpinned := part.unpinned()) is not None:
            first = solve(unpinned, first, box)[0].x.detach()
        model = _Model(f, part)
        user = UserFunction(
            model,
            numpy_data=numpy_data,
            distrust=True,
            finish=model.residuals,
            finish_jacobian=functools.partial(part.jacobian, by_column=by_column),
        )
        own = _Model(jac, part) if callable(jac) else jac
        fit = least_squares(
            user,
            first,
            bounds=box,
            batched=batched,
            jac=own,
            differentiable=differentiable,
            **options,
        )
        loss = robust_of(options.get("loss", "linear"), user)
        squares = (fit.fun.detach() / options.get("f_scale", 1.0)).square()
        weights = loss.bend(squares) if loss else None
        free = torch.lt(*box_of(first, box))
        return fit, _covariance(fit, part, absolute_sigma, free, weights)

    count = _curves_at_a_time(data, start, options.get("memory_budget", BUDGET))
    if batched and count < len(start):
        parts = [slice(at, at + count) for at in range(0, len(start), count)]
        fit, covariance = _joined(
            solve(data.part(rows), start[rows], (low[rows], high[rows])) for rows in parts
        )
    else:
        fit, covariance = solve(data, start, bounds)
    if not batched and not fit.success:
        raise RuntimeError(f"Optimal parameters not found: {fit.message}")
    points = fit.fun.shape[-1] // _residuals_per_point(data) - data.omitted
    if leastsq:
        _require_points(points, start)
    best = fit.x
    if batched and not (usable := fit.success & (points >= best.shape[-1])).all():
        failed = (~usable).nonzero()[:, 0].tolist()
        short = points[failed[0]] < best.shape[-1]
        cause = "It has fewer points than parameters." if short else fit.message[failed[0]]
        warnings.warn(
            f"{len(failed):,} of {len(best):,} fits failed, and their results are NaN. The first "
            f"is fit {failed[0]}: {cause}",
            _warning_category(),
            stacklevel=2,
        )
        best = best.where(usable[:, None], torch.nan)
        covariance[failed] = torch.nan
    if covariance.isinf().any():
        warnings.warn(
            "Covariance of the parameters could not be estimated: some are redundant, or "
            "there are no more data points than parameters.",
            _warning_category(),
            stacklevel=2,
        )
    tensors = differentiable or any(isinstance(x, Tensor) for x in (xdata, ydata))
    arrays = "numpy" in sys.modules and not tensors

    def out(value: Any) -> Any:
        return value.cpu().numpy() if arrays and isinstance(value, Tensor) else value

    if not full_output:
        return out(best), out(covariance)
    details = {"nfev": fit.nfev, "fvec": fit.fun}
    if leastsq and not batched and not fit.jac.is_sparse:
        # MINPACK's form of J = QR, here without pivoting: fjac.T holds R, and qtf is Q^T fvec.
        packed = torch.geqrf(torch.column_stack([fit.jac, fit.fun.detach()]))[0].T
        size = len(best)
        order = torch.arange(size, device=best.device)
        details.update(njev=fit.njev, fjac=packed[:size], ipvt=order, qtf=packed[size, :size])
    details = {name: out(value) for name, value in details.items()}
    return out(best), out(covariance), details, fit.message, out(fit.status)


def _curves_at_a_time(data: Observations, start: Tensor, budget: float) -> int:
    """So many fit into the budget, in float64."""
    checks.number("memory_budget", budget)
    each = _COPIES * data.y.shape[-1] * (start.shape[-1] + 1) * torch.float64.itemsize
    return max(int(budget // each), 1)


def _joined(
    parts: Iterable[tuple[LeastSquaresResult, Tensor]],
) -> tuple[LeastSquaresResult, Tensor]:
    """The parts of a batch as one. Their Jacobians are dropped as they come."""
    fits = []
    covariances = []
    for fit, covariance in parts:
        fit.jac = fit.jac.new_empty(0)
        fits.append(fit)
        covariances.append(covariance)
    fields: dict[str, Any] = {"message": [message for fit in fits for message in fit.message]}
    for name in set(fits[0].keys()) - {"message"}:
        fields[name] = torch.cat([fit[name] for fit in fits])
    return LeastSquaresResult(**fields), torch.cat(covariances)


def _residuals_per_point(data: Observations) -> int:
    return 2 if data.y.is_complex() else 1


def _require_points(points: Tensor, start: Tensor) -> None:
    if points.max() < start.shape[-1]:
        raise TypeError(
            f"There are {start.shape[-1]} parameters, but only {int(points.max())} points. "
            "Use more data or a simpler model."
        )


def _rename_options(options: dict[str, Any], start: Tensor) -> None:
    """Turn the options of SciPy's ``leastsq`` into those of `least_squares`."""
    if "maxfev" in options:
        options["max_nfev"] = options.pop("maxfev") or None
    if epsfcn := options.pop("epsfcn", None):
        options["diff_step"] = math.sqrt(max(epsfcn, sys.float_info.epsilon))
    if (diag := options.pop("diag", None)) is not None:
        options["x_scale"] = 1 / sizes_of("diag", diag, start)
    checks.number("factor", options.pop("factor", None), optional=True)  # The radius is our own.
    if options["method"] == "lm":
        for name in ("ftol", "xtol", "gtol"):
            if 0 <= (options.get(name, 1) or 0) < sys.float_info.epsilon:
                options[name] = None  # Zero is how leastsq turns a test off.


def _warning_category() -> type[Warning]:
    try:
        from scipy.optimize import OptimizeWarning
    except ImportError:
        return UserWarning
    return OptimizeWarning  # type: ignore[no-any-return]


class _Model:
    """The values of ``f`` for each curve, from parameters as a tensor or as an array."""

    def __init__(self, f: Callable[..., Any], data: Observations) -> None:
        self._f = f
        self._data = data
        self._broadcasts = True
        self._in_numpy = first_accepted(functools.partial(self._each, x) for x in data.x_for_numpy)

    def _each(self, x: Any, p: Any) -> Any:
        if p.ndim == 1:
            return self._f(x, *p)

        def curve(index: int) -> Any:
            # A model may return the same buffer each time.
            return copy.copy(self._f(x[index] if self._data.own_x else x, *p[index]))

        if self._broadcasts:
            # One call with columns of parameters serves all curves, unless it mixes them.
            with attempt(Exception):
                curves = self._f(x, *p.T[..., None])
                probes = (0, len(p) // 2, len(p) - 1)
                if len(curves) == len(p) and all(_same(curves[i], curve(i)) for i in probes):
                    return curves
            self._broadcasts = False
        return [curve(index) for index in range(len(p))]

    def _one(self, x: Any, p: Tensor) -> Tensor:
        if not isinstance(values := self._f(x, *p.unbind()), Tensor):
            raise TypeError("f computes with NumPy, not tensors")
        return values

    def __call__(self, p: Any) -> Any:
        if not isinstance(p, Tensor):
            return self._in_numpy(p)
        x = self._data.x
        own = self._data.own_x
        if p.ndim == 1:
            return self._one(x, p)
        values = vectorised(self._one, x, p) if own else vectorised(lambda p: self._one(x, p), p)
        if values is None:
            values = torch.stack([self._one(x[i] if own else x, row) for i, row in enumerate(p)])
        return values

    def residuals(self, values: Any, p: Tensor) -> Tensor:
        """Those of its values at ``p``."""
        data = self._data
        values = as_tensor(values, data.y.device)
        if data.own_x and data.x.ndim == 2 and values.ndim == 1 and self._reads_x(p[0]):
            raise ValueError(
                "xdata has the shape of ydata, so each curve gets one row of it, and f makes a "
                "single number of that. If the rows are predictors that all curves share, "
                "pass a copy for each curve, as (curves, predictors, points)."
            )
        return data.residuals(values)

    def _reads_x(self, p: Tensor) -> bool:
        with attempt(TypeError, AttributeError, IndexError, ValueError):
            self._f(None, *p.detach())
            return False
        return True


def _same(first: Any, second: Any) -> bool:
    """Whether two curves agree up to rounding."""
    import numpy as np  # Only functions of arrays come here.

    second = np.asarray(second)
    size = np.abs(second[np.isfinite(second)]).max(initial=0)
    rounding = _ROUNDINGS * np.finfo(second.dtype).eps * size
    return np.shape(first) == second.shape and np.allclose(first, second, 0, rounding, True)


def _start(f: Callable[..., Any], p0: Any, bounds: Any, data: Observations) -> Tensor:
    like = data.y.real
    if p0 is not None:
        start = torch.atleast_1d(as_tensor(p0, like.device)).to(like.dtype)
        if not data.batched:
            return start.flatten()
        return start.expand(len(like), -1) if start.ndim == 1 else start
    kinds = [p.kind for p in inspect.signature(f).parameters.values()]
    count = sum(kind <= inspect.Parameter.POSITIONAL_OR_KEYWORD for kind in kinds) - 1
    if count < 1:
        raise ValueError("The signature of f does not show the number of parameters. Pass p0.")
    start = like.new_ones((len(like), count) if data.batched else (count,))
    low, high = box_of(start, bounds)
    start = torch.where(low.isfinite(), low + 1, torch.where(high.isfinite(), high - 1, start))
    return torch.where((high - low).isfinite(), (low + high) / 2, start)


def _covariance(
    fit: LeastSquaresResult,
    data: Observations,
    absolute: bool,
    free: Tensor,
    weights: Tensor | None,
) -> Tensor:
    """``(J^T W J)^-1``, times ``2 cost / (n - p)`` unless ``absolute``.

    The fit's own covariance counts omitted points, and is Huber's under a robust loss.
    """
    spare = fit.fun.shape[-1] - free.sum(-1)
    eps = torch.finfo(fit.x.dtype).eps
    left = spare - data.omitted * _residuals_per_point(data)
    if fit.jac.is_sparse or (weights is None and not absolute):
        covariance = fit.covariance
        scale = spare.to(fit.x) / left
    else:
        roots = 1 if weights is None else weights.clamp_min(eps).sqrt()[..., None]
        covariance = unscaled_covariance((roots * fit.jac).mT, free, eps)[0].to(fit.x.dtype)
        # Only the fit knows the errors of its Jacobian, and so its rank.
        known = fit.covariance.isfinite() | (spare <= 0)[..., None, None]
        covariance = covariance.where(known, torch.nan)
        scale = torch.ones_like(fit.cost) if absolute else 2 * fit.cost / left
    scale = scale.detach().where(absolute | (left > 0), torch.nan)
    return (covariance * scale[..., None, None]).nan_to_num(torch.inf, torch.inf, torch.inf)
