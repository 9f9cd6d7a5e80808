"""Which code a result comes from."""

from __future__ import annotations

import re
import subprocess
from pathlib import Path

ROOT = Path(__file__).parents[1]
STAMP = re.compile(r"<!-- measured by (\w+) (\S+) at (\S+) -->")
_NOT_CACHES = ":(exclude)*.csv"  # A benchmark adds to its peers' cached runs while it measures.


def _git(root: Path, *arguments: str) -> str | None:
    try:
        done = subprocess.run(["git", *arguments], cwd=root, capture_output=True, text=True)
    except OSError:
        return None
    return None if done.returncode else done.stdout.strip()


def is_current(package: str, name: str, commit: str, root: Path = ROOT) -> bool:
    """Whether the optimizers and a benchmark's or recipe's own files are as at that commit."""
    own = name.partition(".")[0]
    paths = "torch_gn", f"{package}/{own}*", f"{package}/experiments/{own}.py", f"configs/{own}.*"
    return _git(root, "diff", "--quiet", commit, "--", *paths, _NOT_CACHES) is not None


def stamp(package: str, name: str, root: Path = ROOT) -> str:
    """The line that stands beside the result of ``python -m package name``."""
    commit = _git(root, "rev-parse", "--short", "HEAD")
    known = commit is not None and is_current(package, name, commit, root)
    return f"<!-- measured by {package} {name} at {commit if known else 'uncommitted'} -->"
