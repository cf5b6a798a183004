"""Copies of the package, each with an edit."""

import os
import shutil
from collections.abc import Iterable
from pathlib import Path

from benchmarks.ablation.mechanisms import Edit
from benchmarks.release import ROOT


def edited(edit: Edit, root: Path = ROOT) -> str:
    text = (root / edit.path).read_text(encoding="utf-8")
    if text.count(edit.old) != 1:
        raise SystemExit(f"{edit.path} has {edit.old!r} {text.count(edit.old)} times. Bring its edit up to date.")
    return text.replace(edit.old, edit.new)


def copy_with(edits: Iterable[Edit], folder: Path) -> dict[str, str]:
    """Return the environment in which `python -P` imports that copy as `streamer`. Nothing in it is compiled."""
    shutil.copytree(ROOT / "streamer", folder / "streamer", ignore=shutil.ignore_patterns("*.so"))
    for name in ("dbc", "models", "replay"):
        (folder / "streamer" / name).symlink_to(ROOT / name)
    for name in ("setup.py", "README.md"):
        shutil.copy(ROOT / name, folder)
    (folder / "benchmarks").symlink_to(ROOT / "benchmarks")
    for edit in edits:
        (folder / edit.path).write_text(edited(edit, folder), encoding="utf-8")
    return os.environ | {"PYTHONPATH": str(folder), "OMP_NUM_THREADS": "1"}
