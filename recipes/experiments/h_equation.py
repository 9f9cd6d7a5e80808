"""Liu et al., Figures 1 and 2: GRLM, LM and gradient descent on the H-equation."""

from __future__ import annotations

from dataclasses import dataclass

from jsonargparse.typing import PositiveInt

from recipes import runner
from recipes.data.equations import HEquation
from recipes.experiments import nonlinear_systems

QUICK = {"sizes": [100], "steps": 60}


@dataclass(kw_only=True)
class Config(nonlinear_systems.Config):
    """The H-equation's settings.

    Args:
        sizes: The numbers of equations.
    """

    sizes: list[PositiveInt]


def main(config: Config, run: runner.Run) -> None:
    """Compare the methods at every size."""
    systems = {}
    for size in config.sizes:
        equation, other = HEquation(size, config.seed), HEquation(size, config.seed + 1)
        systems[f"N={size}"] = nonlinear_systems.System(equation, equation.start, other.start)
    nonlinear_systems.compare(config, run, systems, "h_equation")
