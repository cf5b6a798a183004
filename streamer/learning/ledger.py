"""What has been learnt so far: one small file, replaced whole, that names the models beside it."""

import json
import os
import shutil
import zlib
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Self

from streamer.estimation.errors import InputError
from streamer.estimation.model.model import Battery
from streamer.estimation.model.model_file import load_model, save_model
from streamer.learning.labels import Standing
from streamer.learning.record import Record
from streamer.learning.update import Memory
from streamer.storage.checksum import opened_json, sealed_json
from streamer.storage.whole_file import read_stored, sync_folder

FOLDER_NAME, FILE_NAME, VERSION = "learnt", "ledger.json", 2


class DamageError(InputError):
    """A file that `open_learnt` can make again."""

    def __init__(self, path: Path) -> None:
        self.path, self.cause = path, f"{path} is {'damaged' if path.exists() else 'missing'}"
        super().__init__(f"{self.cause}. The next run with --learn makes it again from the history.")


@dataclass
class Ledger:
    current: int | None = None
    previous: int | None = None
    """The numbers of the model in use and of the one before. None is the model that the options give."""
    updates: int = 0
    """The number of the newest model."""
    taken: list[str] = field(default_factory=list)
    """The checksums of the segments in the history that have been dealt with."""
    labelled: bool | None = None
    """Whether the model in use was learnt from the car's own SOC."""
    standing: Standing = field(default_factory=Standing)
    record: Record = field(default_factory=Record)
    memory: Memory = field(default_factory=Memory)
    ignored: bool = False
    unlabelled: bool = False
    """Whether the car's SOC was ignored in the last segment, and whether that had none."""
    full_v: float = 0.0
    awaits_full: bool = False
    """For our own labels: the highest cell voltage at which a charge has ended, and whether they lack a full charge."""
    change: str | None = None
    changed_at: int = 0
    """How the battery last changed, and the number of the model that found it."""
    model_checksums: dict[str, int] = field(default_factory=dict)
    """The CRC-32 of each model's file, by its name. A zip archive's own do not cover its list of members."""
    pack: dict[str, Any] | None = None
    """The battery that all this is for."""
    estimates_outdated: bool = False
    """Whether the history's estimates are from before the pack's size was corrected."""

    @property
    def position(self) -> int:
        """It changes with each segment that is taken."""
        return zlib.crc32("".join(self.taken).encode())

    @classmethod
    def read(cls, folder: Path) -> Self:
        path = folder / FILE_NAME
        try:
            stored = json.loads(text := read_stored(path))
            if stored["version"] != 1 or "checksum" in stored:
                stored = opened_json(text)
            if (version := stored.pop("version")) > VERSION:
                raise InputError(f"{path} is from a newer soc-stream. Upgrade, or give another --state-dir.")
            if version == 1:
                return cls._from_version_1(stored)
            parts = {"standing": Standing, "record": Record, "memory": Memory}
            return cls(**stored | {name: part(**stored[name]) for name, part in parts.items()})
        except FileNotFoundError:
            return cls()
        except InputError:
            raise
        except (AttributeError, LookupError, RecursionError, TypeError, ValueError):
            raise DamageError(path) from None

    @classmethod
    def _from_version_1(cls, stored: dict[str, Any]) -> Self:
        """It names the files that there were at its last training. With no model in use, they have taught nothing."""
        current, previous, attempts, labelled = (stored[key] for key in ("current", "previous", "attempts", "labelled"))
        if type(attempts) is not int or any(not isinstance(number, int | None) for number in (current, previous)):
            raise ValueError("it names a model that cannot be")
        taken = [name.split("_")[1] for name in stored["tried"]]
        return cls(current, previous, attempts, [] if current is None else taken, labelled)

    def load(self, folder: Path, number: int) -> Battery:
        self.check(folder, number)
        try:
            return load_model(model_path(folder, number))
        except InputError:
            raise DamageError(model_path(folder, number)) from None

    def check(self, folder: Path, number: int) -> None:
        path = model_path(folder, number)
        if not path.exists() or self.model_checksums.get(path.name) not in (None, zlib.crc32(read_stored(path))):
            raise DamageError(path)

    def add(self, folder: Path, model: Battery) -> None:
        """Save the model that `current` names."""
        save_model(model, path := model_path(folder, self.current))
        before = {
            name: crc for name, crc in self.model_checksums.items() if name == model_path(folder, self.previous).name
        }
        self.model_checksums = before | {path.name: zlib.crc32(path.read_bytes())}

    def write(self, folder: Path, *, durable: bool = True) -> None:
        """Then remove the models that it no longer names, and the work that version 1 left of a training."""
        write_json(folder / FILE_NAME, {"version": VERSION, **asdict(self)}, durable=durable)
        for path in folder.glob("model-*.npz"):
            if path not in (model_path(folder, self.current), model_path(folder, self.previous)):
                path.unlink()
        shutil.rmtree(folder / "job", ignore_errors=True)


def model_path(folder: Path, number: int | None) -> Path:
    return folder / f"model-{number}.npz"


def write_json(path: Path, content: dict[str, Any], *, durable: bool = True) -> None:
    """Whole or not at all. If `durable`, it is on the card before anything builds on it."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_suffix(".partial")
    with partial.open("wb") as file:
        file.write(sealed_json(content))
        if durable:
            file.flush()
            os.fsync(file.fileno())
            sync_folder(path.parent)
    partial.replace(path)
    if durable:
        sync_folder(path.parent)
