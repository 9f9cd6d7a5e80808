"""Finds the random generators of NumPy and Python that a closure keeps for itself.

No hook sees their use. So they are looked for only once a closure has failed to repeat its loss.
Those that `gc.freeze` has hidden are not found, and the closure then counts as unrepeatable.
"""

from __future__ import annotations

import functools
import gc
import pickle
import random
import sys
from collections.abc import Callable
from typing import Any


def _kinds() -> tuple[type, ...]:
    numpy = sys.modules.get("numpy.random")
    return (random.Random, numpy.Generator, numpy.RandomState) if numpy else (random.Random,)


def saved(generator: Any) -> functools.partial[None]:
    """What puts a generator back. Its last argument is the state."""
    if isinstance(generator, random.Random):
        return functools.partial(generator.setstate, generator.getstate())
    if hasattr(generator, "get_state"):
        return functools.partial(generator.set_state, generator.get_state(legacy=False))
    bits = generator.bit_generator
    return functools.partial(setattr, bits, "state", bits.state)


def _position(generator: Any) -> bytes:
    return pickle.dumps(saved(generator).args[-1])


def used_by(call: Callable[[], object]) -> list[Any]:
    """The generators that a call moves on."""
    kinds = _kinds()
    everything = [x for x in gc.get_objects() if issubclass(type(x), kinds)]
    known = [x for x in everything if not isinstance(x, random.SystemRandom)]
    before = [_position(generator) for generator in known]
    call()
    return [x for x, position in zip(known, before, strict=True) if _position(x) != position]
