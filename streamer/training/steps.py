"""Let a training that was cut off go on from its last step."""

import pickle
import zlib
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import TypeVar

import numpy as np

Result = TypeVar("Result")


class Steps:
    """Runs each step, and keeps nothing."""

    def run(self, step: Callable[[], Result], rng: np.random.Generator | None = None) -> Result:
        """`rng` is the generator that the step draws from, if it does."""
        return step()


class SavedSteps(Steps):
    """Keeps each result in a file. One that is damaged, or another release's, is worked out again."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._count, self._seal = folder, 0, zlib.crc32(version("soc-stream").encode())
        folder.mkdir(exist_ok=True)

    def run(self, step: Callable[[], Result], rng: np.random.Generator | None = None) -> Result:
        self._count += 1
        path = self._folder / str(self._count)
        content = path.read_bytes() if path.exists() else b""
        result: Result
        if content[4:] and zlib.crc32(content[4:], self._seal).to_bytes(4) == content[:4]:
            result, state = pickle.loads(zlib.decompress(content[4:]))
            if rng:
                rng.bit_generator.state = state
            return result
        result = step()
        body = zlib.compress(pickle.dumps((result, rng and rng.bit_generator.state)), 1)
        path.write_bytes(zlib.crc32(body, self._seal).to_bytes(4) + body)
        return result
