"""The mechanisms of mechanisms.toml."""

import tomllib
from dataclasses import dataclass
from pathlib import Path

STEEP, FLAT, LEARNING, TRAINING = "steep", "flat", "learning", "training"


@dataclass(frozen=True)
class Edit:
    """Text that occurs once in a file under the repository's root, and what takes its place."""

    path: str
    old: str
    new: str


@dataclass(frozen=True)
class Mechanism:
    label: str
    scope: str
    edit: Edit


MECHANISMS = {
    name: Mechanism(table.pop("label"), table.pop("scope"), Edit(**table))
    for name, table in tomllib.loads(Path(__file__).with_suffix(".toml").read_text(encoding="utf-8")).items()
}
