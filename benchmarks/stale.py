"""Lists the commands whose published results are older than the code that they measure."""

from __future__ import annotations

import sys
from pathlib import Path

from recipes.provenance import ROOT, STAMP, is_current


def stale(root: Path = ROOT) -> list[str]:
    """From the stamps in the manual's pages."""
    pages = sorted(root.glob("docs/**/*.md"))
    stamps = dict.fromkeys(found for page in pages for found in STAMP.findall(page.read_text()))
    old = ((one, name) for one, name, commit in stamps if not is_current(one, name, commit, root))
    return [f"python -m {package} {name}" for package, name in dict.fromkeys(old)]


if __name__ == "__main__":
    print("\n".join(commands := stale()) or "Every published result is from the present code.")
    sys.exit(bool(commands))
