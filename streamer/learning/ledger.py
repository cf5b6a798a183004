"""What has been learnt so far: one small file, replaced whole, that names the models beside it."""

import json
import os
import shutil
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Self

from streamer.estimation.errors import InputError

FOLDER_NAME, VERSION = "learnt", 1
START_AFRESH = "Start afresh with: soc-stream learnt --reset --state-dir DIR"


@dataclass
class Ledger:
    current: int | None = None
    previous: int | None = None
    """The numbers of the model in use and of the one before. None is the model that the options give."""
    attempts: int = 0
    tried: list[str] = field(default_factory=list)
    """The spells that there were at the last attempt."""
    labelled: bool | None = None
    """Whether the model in use was learnt from the car's own SOC."""
    outcome: str = ""
    needs: list[str] = field(default_factory=list)

    @classmethod
    def read(cls, folder: Path) -> Self:
        path = folder / "ledger.json"
        try:
            stored = json.loads(path.read_bytes())
            if stored.pop("version") > VERSION:
                raise InputError(f"{path} is from a newer soc-stream. Upgrade, or give another --state-dir.")
            return cls(**stored)
        except FileNotFoundError:
            return cls()
        except InputError:
            raise
        except (AttributeError, KeyError, TypeError, ValueError):
            raise InputError(f"{path} is damaged. {START_AFRESH}") from None

    def write(self, folder: Path) -> None:
        """Then remove the models that it no longer names, and the last attempt's work."""
        write_json(folder / "ledger.json", {"version": VERSION, **asdict(self)})
        for path in folder.glob("model-*.npz"):
            if path not in (model_path(folder, self.current), model_path(folder, self.previous)):
                path.unlink()
        shutil.rmtree(folder / "job", ignore_errors=True)


def model_path(folder: Path, number: int | None) -> Path:
    return folder / f"model-{number}.npz"


def write_json(path: Path, content: Any) -> None:
    """Whole or not at all, and on the card before anything builds on it."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_suffix(".partial")
    with partial.open("w") as file:
        json.dump(content, file)
        file.flush()
        os.fsync(file.fileno())
    sync_folder(path.parent)
    partial.replace(path)
    sync_folder(path.parent)


def sync_folder(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
