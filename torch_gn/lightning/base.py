"""A base class that the ``Trainer`` of either Lightning package accepts as its own."""

from __future__ import annotations

import importlib
import importlib.util
from typing import Any

_PACKAGES = {"lightning": "lightning.pytorch", "pytorch_lightning": "pytorch_lightning"}
_bases = tuple(
    importlib.import_module(module).Callback
    for package, module in _PACKAGES.items()
    if importlib.util.find_spec(package) is not None
)
if not _bases:
    raise ImportError("torch_gn.lightning needs Lightning. Run: pip install lightning")

Callback: Any = type("Callback", _bases, {"__module__": __name__})
