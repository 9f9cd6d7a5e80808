"""The Kronecker step as an optimizer of its own."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_gn import checks, schedule
from torch_gn.autograd.private import is_flattened, never_compiled
from torch_gn.kronecker import state
from torch_gn.kronecker.batches import Group
from torch_gn.kronecker.update import MOMENTUM, update


class Kronecker(torch.optim.Optimizer):
    """A first-order optimizer for deep learning that finds its own rate. It is not Gauss-Newton.

    It runs Adam in the eigenbasis of each matrix's input side, as one-sided SOAP does, and then
    evens out the step's singular values, as Muon does. Each tensor's rate follows from the size of
    the weights and from how its gradients agree. `RGGN` takes these very steps on mini-batches.

    It takes the arguments of ``torch.optim.AdamW``. These have no effect: the second of
    ``betas``, ``eps``, ``amsgrad``, ``foreach``, ``capturable`` and ``fused``.

    Args:
        params: Parameters, or groups of them with their own values of the options. A group's
            ``"shapes"`` lists those of the weights that each of its flat parameters holds.
        lr: Only its course counts: a group's step is multiplied by its ``lr`` over the highest
            that any group has had so far. Let it decay to zero by the end of a run.
        betas: The first is the momentum. It rises as the rates settle, unless it is zero.
        weight_decay: Shrinks the weights by ``rate * weight_decay`` in each step, as AdamW does.
        maximize: Whether to climb instead.
        differentiable: Must be False.
        step_scale: Multiplies every step.

    Examples:
        >>> import torch
        >>> _ = torch.manual_seed(0)
        >>> model = torch.nn.Linear(3, 1)
        >>> optimizer = Kronecker(model.parameters())
        >>> for x in torch.randn(300, 32, 3):
        ...     optimizer.zero_grad()
        ...     loss = (model(x) - x.sum(1, keepdim=True)).square().mean()
        ...     loss.backward()
        ...     optimizer.step()
        >>> loss.item() < 1e-3
        True
    """

    _has_matrices = False

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1e-3,
        betas: tuple[float | Tensor, float | Tensor] = (MOMENTUM, 0.999),
        eps: float = 1e-8,
        weight_decay: float = 0.0,
        amsgrad: bool = False,
        *,
        maximize: bool = False,
        foreach: bool | None = None,
        capturable: bool = False,
        differentiable: bool = False,
        fused: bool | None = None,
        step_scale: float = 1.0,
    ) -> None:
        if differentiable:
            raise ValueError("Kronecker's step has no derivative. Leave differentiable out.")
        defaults = {
            "lr": lr,
            "betas": betas,
            "eps": eps,
            "weight_decay": weight_decay,
            "maximize": maximize,
            "step_scale": step_scale,
            "peak_lr": 0.0,
        }
        super().__init__(params, defaults)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add parameters. They start with a warm-up of their own."""
        _check(self.defaults | param_group)
        super().add_param_group(param_group)
        self._has_matrices |= any(p.ndim > 1 for p in param_group["params"])

    def rates(self) -> list[float]:
        """Each parameter's rate in its last step, in order, or 0 if it has taken none."""
        return state.rates((p for group in self.param_groups for p in group["params"]), self.state)

    @never_compiled
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take a step from ``.grad``, after calling the closure, if there is one."""
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        refuse_flattened(self.param_groups, self._has_matrices)
        for groups in self._by_device().values():
            update(groups, self.state)
        schedule.note_peak(self.param_groups)
        return loss

    def _by_device(self) -> dict[torch.device, list[Group]]:
        found: dict[torch.device, list[Group]] = {}
        peak = schedule.peak(self.param_groups)
        for group in self.param_groups:
            _check(group)
            gradients: dict[torch.device, dict[Tensor, Tensor]] = {}
            for p in group["params"]:
                if p.grad is None or not p.numel():
                    continue
                if group["lr"]:
                    gradients.setdefault(p.device, {})[p] = -p.grad if group["maximize"] else p.grad
                else:  # This is how torch.distributed.checkpoint asks for the state's tensors.
                    self.state[p] = state.completed(self.state[p], p, group.get("shapes"))
            numbers = (
                float(group["lr"]),
                schedule.factor(group, peak),
                float(group["betas"][0]),
                float(group["weight_decay"]),
            )
            for device, own in gradients.items():
                found.setdefault(device, []).append(Group(own, *numbers, group.get("shapes")))
        return found

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume. PyTorch alone would cast the state of 16-bit parameters to 16 bits."""
        taken: dict[Tensor, state.State] = {}

        def take(_: Any, stored: dict[str, Any]) -> dict[str, Any]:
            groups = stored["param_groups"]
            if not all({"peak_lr", "betas"} <= group.keys() for group in groups):
                raise ValueError(
                    "This is not the state_dict of a Kronecker. Load it into the optimizer that "
                    "saved it, or load the model's weights alone."
                )
            keys = (key for group in groups for key in group["params"])
            parameters = (p for group in self.param_groups for p in group["params"])
            for parameter, key in zip(parameters, keys, strict=False):  # PyTorch counts them.
                if own := stored["state"].get(key):
                    state.check_fit(own, parameter)
                    taken[parameter] = own
            return {"state": {}, "param_groups": groups}

        def adopt(_: Any) -> None:
            self.state.update({p: state.cast(own, p) for p, own in taken.items()})

        with (
            self.register_load_state_dict_pre_hook(take),
            self.register_load_state_dict_post_hook(adopt, prepend=True),
        ):
            super().load_state_dict(state_dict)


def _check(group: dict[str, Any]) -> None:
    for name in ("lr", "weight_decay", "step_scale"):
        checks.number(name, group[name], zero=True)
    if not 0 <= group["betas"][0] < 1:
        raise ValueError(
            f"betas={group['betas']} is not valid. Pass a first one from 0 to below 1."
        )


def refuse_flattened(groups: Sequence[dict[str, Any]], had_matrices: bool) -> None:
    """Refuse parameters whose shapes a library has taken away, unless their groups state them."""
    unshaped = [group["params"] for group in groups if group.get("shapes") is None]
    if any(is_flattened(tensors[0]) for tensors in unshaped if tensors):
        raise ValueError(
            "FullyShardedDataParallel has flattened the parameters, and the step needs their "
            "shapes. Shard the model with fully_shard (FSDP2)."
        )
    vectors = [tensors for tensors in unshaped if len(tensors) == 1 and tensors[0].ndim == 1]
    if had_matrices and groups and len(vectors) == len(groups):
        raise ValueError(
            "Each group's parameters have been replaced by one flat vector, as DeepSpeed's ZeRO "
            "does, and the step needs their shapes. Shard the model with fully_shard (FSDP2). For "
            "a flat copy of your own, list the weights' shapes as its group's \"shapes\"."
        )
