"""What every recipe shares: tuning, progress, and the CSV, figures and report that it leaves."""

from __future__ import annotations

import csv
import math
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

import matplotlib
import torch
import yaml
from matplotlib.figure import Figure
from tqdm import tqdm

from recipes.provenance import stamp
from recipes.training import Row

_T = TypeVar("_T")
_WIDENINGS = 4
_MARKED = "SYNTHETIC stand-in data, not the paper's data set"


@dataclass(kw_only=True)
class Config:
    """Settings of every recipe.

    Args:
        seed: The first random seed.
        tune: Search every grid again on validation data, and write the choices to tuned.yaml.
        widen: Let a search go up to four values beyond a grid whose best value is at its edge.
        grids: The values to search, by method.
        tuned: The chosen values. A missing one is searched for.
    """

    seed: int = 0
    tune: bool = False
    widen: bool = True
    grids: dict[str, list[float]] = field(default_factory=dict)
    tuned: dict[str, float] = field(default_factory=dict)


class Run:
    """One run of a recipe, which collects rows, tables and figures in a folder."""

    def __init__(self, name: str, config: Config, folder: Path) -> None:
        self.name, self.folder, self._config = name, folder, config
        self.rows: list[Row] = []
        self.synthetic = False
        self._chosen: dict[str, float] = {}
        self._grids: dict[str, list[float]] = {}
        self._sections: list[str] = []

    def each(self, jobs: Iterable[_T]) -> Iterable[_T]:
        """The jobs under a progress bar, each with the random seed set anew."""
        bar = tqdm(list(jobs), self.name, unit="run")
        for job in bar:
            bar.set_postfix_str(str(job)[:60])
            torch.manual_seed(self._config.seed)
            yield job

    def setting(self, method: str, case: str, score: Callable[[float], float]) -> float:
        """A method's tuned value for a case: the stored one, or that with the lowest score."""
        key = f"{method} / {case}"
        if key in self._config.tuned and not self._config.tune:
            return self._config.tuned[key]

        def safe(value: float) -> float:
            torch.manual_seed(self._config.seed)
            try:
                result = score(value)
            except ValueError:  # The optimizers refuse to step on from a loss that has diverged.
                return math.inf
            return result if math.isfinite(result) else math.inf

        scores = {value: safe(value) for value in sorted(self._config.grids[method])}

        def winner() -> float:
            return min(scores, key=lambda v: (scores[v], v in (min(scores), max(scores))))

        # A grid grows by its outermost ratio while the winner is at an edge.
        for _ in range(_WIDENINGS):
            grid, best = sorted(scores), winner()
            if len(grid) < 3 or best in grid[1:-1] or not self._config.widen:
                break
            beyond = float(f"{best * best / grid[1 if best == grid[0] else -2]:.2g}")
            scores[beyond] = safe(beyond)
        self._chosen[key] = best = winner()
        self._grids[method] = sorted({*self._grids.get(method, ()), *scores})
        if len(scores) > 1 and best in (min(scores), max(scores)):
            warnings.warn(
                f"{key}: the best value, {best:g}, is at the edge of its grid. Widen it.",
                stacklevel=2,
            )
        torch.manual_seed(self._config.seed)
        return self._chosen[key]

    def add(self, history: Iterable[Row], **labels: Any) -> None:
        """Keep rows for the CSV and the figures."""
        self.rows += [{**labels, **row} for row in history]

    def table(self, title: str, rows: Sequence[Row]) -> None:
        """Add a table to the report."""
        header = list(dict.fromkeys(key for row in rows for key in row))
        cells = [[row.get(key, "") for key in header] for row in rows]
        lines = [header, ["---"] * len(header), *cells]
        text = [[f"{c:.3g}" if isinstance(c, float) else str(c) for c in line] for line in lines]
        self._sections.append(f"{title}\n\n" + "\n".join(f"| {' | '.join(t)} |" for t in text))

    def save(self, figure: Figure, name: str) -> None:
        """Add a figure to the report."""
        if self.synthetic:
            figure.suptitle(_MARKED)
        figure.savefig(self.folder / f"{name}.png", dpi=80)
        self._sections.append(f"![{name}]({name}.png)")

    def curves(
        self,
        name: str,
        panel: str,
        axes: Sequence[tuple[str, str]],
        rows: Sequence[Row] | None = None,
        log: str = "y",
    ) -> None:
        """A line per method, a column per value of ``panel``, and a row per pair of x and y."""
        rows = self.rows if rows is None else rows
        panels, methods = (list(dict.fromkeys(r[key] for r in rows)) for key in (panel, "method"))
        figure = Figure(figsize=(4.4 * len(panels), 3.3 * len(axes)), layout="constrained")
        grid = figure.subplots(len(axes), len(panels), squeeze=False)
        for plots, (x, y) in zip(grid, axes, strict=True):
            for plot, value in zip(plots, panels, strict=True):
                for index, method in enumerate(methods):
                    line = [
                        r for r in rows if (r[panel], r["method"]) == (value, method) and y in r
                    ]
                    colour = matplotlib.colormaps["tab10"](index)
                    plot.plot([r[x] for r in line], [r[y] for r in line], label=method, c=colour)
                plot.set(xlabel=x, ylabel=y, title=f"{panel}: {value}")
                plot.set(**{f"{axis}scale": "log" for axis in log})
        grid[0, 0].legend(fontsize="small")
        self.save(figure, name)

    def finish(self, resolved: str) -> str:
        """Write the CSV and the report, and return the report's results."""
        rows = [{**row, "note": _MARKED} for row in self.rows] if self.synthetic else self.rows
        with (self.folder / "results.csv").open("w", newline="", encoding="utf-8") as file:
            writer = csv.DictWriter(file, list(dict.fromkeys(key for row in rows for key in row)))
            writer.writeheader()
            writer.writerows(rows)
        parts = [f"# {self.name}", *([f"**{_MARKED}.**"] * self.synthetic), *self._sections]
        results = "\n\n".join(parts)
        parts += [stamp("recipes", self.name), f"## Configuration\n\n```yaml\n{resolved}```"]
        if self._chosen:
            grids = {**self._config.grids, **self._grids}
            tuned = yaml.safe_dump({"grids": grids, "tuned": self._chosen}, sort_keys=False)
            (self.folder / "tuned.yaml").write_text(tuned, encoding="utf-8")
            parts.append(f"## Values searched for in this run\n\n```yaml\n{tuned}```")
        (self.folder / "report.md").write_text("\n\n".join(parts) + "\n", encoding="utf-8")
        return results
