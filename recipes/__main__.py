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
import yaml

from recipes.errors import RecipeError
from recipes.text import decode

CONFIGS = Path(__file__).parents[1] / "configs"
NAMES = sorted(path.stem for path in CONFIGS.glob("*.yaml"))
_UNREADABLE = "_unreadable_character_"


def _settings(value: str) -> str:
    """A ``--config`` value as JSON. The parser would read a file in the locale's encoding."""
    if value.lstrip().startswith("{") and not Path(value[:200]).exists():
        return value
    try:
        settings = yaml.safe_load(decode(Path(value).read_bytes()).replace("\ufffd", _UNREADABLE))
    except yaml.YAMLError as error:
        raise RecipeError(f"{value} is not valid YAML: {error}") from None
    if not isinstance(settings, dict):
        problem = "is empty" if settings is None else "holds no settings"
        raise RecipeError(f"{value} {problem}. Write lines such as `seed: 1`, or leave it out.")
    if _UNREADABLE in (text := json.dumps(settings, default=str)):
        raise RecipeError(
            f"{value} is not Unicode, and a setting in it has a character beyond ASCII, which "
            "depends on the code page. Save it as UTF-8."
        )
    return text


def _with_settings(options: Sequence[str]) -> list[str]:
    words = [x for o in options for x in (o.split("=", 1) if o.startswith("--config=") else [o])]
    pairs = zip(["", *words], words, strict=False)
    return [_settings(word) if before == "--config" else word for before, word in pairs]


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
    parsed = parser.parse_args(
        _with_settings(["--config", str(CONFIGS / f"{name}.yaml"), *quick, *options])
    )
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
