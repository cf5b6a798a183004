"""Tables and figures, in build/papers."""

import logging
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from streamer.estimation.model.terms import Array
from streamer.evaluation.metrics import Metrics, Track, measure

FOLDER = Path("build/papers")

logging.disable(logging.WARNING)  # The readers' remarks on these files are the same every time.


def write(name: str, content: bytes) -> None:
    FOLDER.mkdir(parents=True, exist_ok=True)
    (FOLDER / name).write_bytes(content)


def table(name: str, headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table row by row, and write it."""
    lines = []
    for row in (row for part in ([headings, ["---"] * len(headings)], rows) for row in part):
        lines.append(
            "| " + " | ".join(f"{cell:.2f}" if isinstance(cell, float) else str(cell) for cell in row) + " |\n"
        )
        print(lines[-1], end="", flush=True)
    print()
    write(f"{name}.md", "".join(lines).encode())


def scored(reference_pct: Array, soc_pct: Array) -> Metrics:
    unknown = np.full(len(soc_pct), np.nan)
    return measure(Track(unknown, reference_pct, soc_pct, unknown, unknown))
