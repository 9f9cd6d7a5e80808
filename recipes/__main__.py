"""``python -m recipes NAME [--config FILE] [--quick] [--out DIR] [--KEY VALUE ...]``."""

from __future__ import annotations

import argparse
import importlib
import json
import logging
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

import jsonargparse

from recipes.errors import RecipeError

CONFIGS = Path(__file__).parents[1] / "configs"
NAMES = sorted(path.stem for path in CONFIGS.glob("*.yaml"))


def _run(arguments: Sequence[str]) -> None:
    if not arguments or arguments[0] not in NAMES:
        raise RecipeError(
            f"Usage: {(__doc__ or '').strip('`.')}, with NAME from {', '.join(NAMES)}."
        )
    name, *options = arguments
    recipe = importlib.import_module(f"recipes.experiments.{name}")
    parser = jsonargparse.ArgumentParser(
        prog=f"python -m recipes {name}", description=recipe.__doc__, exit_on_error=False
    )
    parser.add_argument("--config", action="config", help="A YAML file that overrides defaults.")
    parser.add_argument("--quick", action="store_true", help="A small run, to check the set-up.")
    parser.add_argument("--out", default=f"runs/{name}", help="The folder for the results.")
    keys = parser.add_class_arguments(recipe.Config)
    # Later arguments win: the recipe's file, then its quick sizes, then the user's.
    quick = ["--config", json.dumps(recipe.QUICK)] if "--quick" in options else []
    parsed = parser.parse_args(["--config", str(CONFIGS / f"{name}.yaml"), *quick, *options])
    config = recipe.Config(**{key: parsed[key] for key in keys})

    from recipes.runner import Run

    folder = Path(parsed.out)
    folder.mkdir(parents=True, exist_ok=True)
    for package in ("lightning.pytorch", "pytorch_lightning"):
        logging.getLogger(package).setLevel(logging.ERROR)
    run = Run(name, config, folder)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="lightning")
        recipe.main(config, run)
    print(run.finish(parser.dump(parsed)), f"\n\nResults are in {folder}.")


def main(arguments: Sequence[str]) -> int:
    """Run a recipe. A mistake of the user's gives one line and exit status 2."""
    try:
        _run(arguments)
    except (RecipeError, argparse.ArgumentError, OSError) as error:
        print("error:", " ".join(str(error).split()), file=sys.stderr)
        return 2
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
