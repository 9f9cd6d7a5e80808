"""`MultipleShootingALM`: `algorithm` starts on the forward pass, `from_states` at the user's."""

from torch_gn.optim.multiple_shooting.optimizer import MultipleShootingALM

__all__ = ["MultipleShootingALM"]
