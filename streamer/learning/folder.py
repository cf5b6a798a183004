"""Make a vehicle's folder ready to learn in: it is this pack's, and every file that the ledger names is whole.

The history is the only thing that cannot be made again. With a new ledger, the learner takes all of it once more.
"""

import logging
import os
from contextlib import suppress
from dataclasses import asdict, replace
from functools import lru_cache
from itertools import count
from pathlib import Path

from streamer.estimation.errors import InputError
from streamer.estimation.model.model import Battery, Model
from streamer.estimation.model.model_file import shipped_models
from streamer.learning.ledger import FILE_NAME, DamageError, Ledger, write_json
from streamer.records.pack import Pack
from streamer.storage.aside import set_aside
from streamer.storage.checksum import opened_json
from streamer.storage.whole_file import read_stored, sync_folder
from streamer.vehicles.profile import DEFAULT_PROFILE, load_profile, shipped_profiles

log = logging.getLogger(__name__)

PACK_NAME, PACK_VERSION = "pack.json", 1
# A folder that makes way is renamed NAME.REASON-N. No vehicle's id holds a dot.
OTHER_PACK, RESET = "other-pack", "reset"
# They are looked for by number, since a fleet's folder is too long to list for each vehicle.
MAX_BROUGHT_BACK = 20


@lru_cache(maxsize=256)
def pack_of(base: Battery, profile: str | None) -> Pack:
    """`base` and `profile` are what the options give. A profile's file counts by its name, so it may be moved."""
    shipped, by_profile = base.generic or base.name in shipped_models(), False
    if (name := profile or DEFAULT_PROFILE) in shipped_profiles():
        own = load_profile(name)
        by_profile = shipped and own.model == base.name and own.cells in (None, base.cells)
    named = name if by_profile else profile and Path(profile).name.removesuffix(".toml")
    build = None if shipped else replace(base, cells=1, capacity_ah=1.0).fingerprint
    return Pack(named, base.name, int(base.cells), float(base.capacity_ah), by_profile, build)


def check_learnable(base: Battery) -> None:
    if not isinstance(base, Model):
        raise InputError(f"--learn cannot improve on the published method of {base.name}. Choose another --model.")


def open_learnt(folder: Path, base: Battery, pack: Pack) -> Battery:
    """The model to run: the one that has been learnt for this pack, or else `base`."""
    check_learnable(base)
    if folder.is_dir() and not _is_for(folder, pack):
        before = read_pack(folder) or "another number of cells"
        kept = move_away(folder, OTHER_PACK)
        log.warning(
            "%s was learnt for another battery (%s). It is kept as %s, until that returns.", folder, before, kept.name
        )
    if not (folder.exists() or _bring_back(folder, pack)):
        # Nothing is lost with these, and a fleet's newcomers may come by the thousand.
        Ledger(pack=asdict(pack)).write(folder, durable=False)
        write_json(folder / PACK_NAME, {"version": PACK_VERSION, **asdict(pack)}, durable=False)
        return base
    saved, ledger, model = read_pack(folder), *_mended(folder)
    if saved and _is_corrected(saved, pack, ledger):
        sizes = (f"{each.cells} cells of {each.capacity_ah:g} Ah" for each in (pack, saved))
        log.warning("%s: the pack now has %s, not %s. It is learnt again from the history.", folder, *sizes)
        ledger, model = Ledger(updates=ledger.updates, estimates_outdated=True), None
    if ledger.pack != asdict(pack):
        replace(ledger, pack=asdict(pack)).write(folder)
    if _second_copy(folder) != pack:
        write_json(folder / PACK_NAME, {"version": PACK_VERSION, **asdict(pack)})
    return model or base


def read_pack(folder: Path) -> Pack | None:
    """The ledger names it, and so does a file of its own in case the ledger is lost. A release wrote neither."""
    with suppress(DamageError):
        if named := Ledger.read(folder).pack:
            return Pack(**named)
    return _second_copy(folder)


def move_away(folder: Path, reason: str) -> Path:
    kept = next(path for k in count(1) if not (path := folder.with_name(f"{folder.name}.{reason}-{k}")).exists())
    folder.rename(kept)
    sync_folder(folder.parent)
    return kept


def _second_copy(folder: Path) -> Pack | None:
    with suppress(FileNotFoundError, TypeError, ValueError):
        stored = opened_json(read_stored(folder / PACK_NAME))
        return Pack(**stored) if stored.pop("version") == PACK_VERSION else None
    return None


def _is_for(folder: Path, pack: Pack) -> bool:
    if saved := read_pack(folder):
        return saved.is_same(pack)
    with suppress(DamageError):
        if (ledger := Ledger.read(folder)).current is not None:
            return ledger.load(folder, ledger.current).cells == pack.cells
    return True


def _bring_back(folder: Path, pack: Pack) -> bool:
    for other in (f"{folder}.{OTHER_PACK}-{k + 1}" for k in range(MAX_BROUGHT_BACK)):
        if os.path.isdir(other) and _is_for(Path(other), pack):
            os.rename(other, folder)
            log.info("%s: what was learnt for this battery before is in use again.", folder)
            return True
    return False


def _is_corrected(saved: Pack, pack: Pack, ledger: Ledger) -> bool:
    """The car's SOC measures the capacity, so then a small change of the given one does not matter."""
    return not saved.is_sized_as(pack) or (ledger.labelled is False and saved.capacity_ah != pack.capacity_ah)


def _mended(folder: Path) -> tuple[Ledger, Battery | None]:
    """And the model in use. A ledger that must be written comes without its pack."""
    if (path := folder / PACK_NAME).exists() and _second_copy(folder) is None:
        log.warning("%s is damaged. It is kept as %s, and written anew.", path, set_aside(path))
    models, ledger = sorted(folder.glob("model-*.npz")), Ledger()
    try:
        if path.exists() and not (folder / FILE_NAME).exists():
            raise DamageError(folder / FILE_NAME)
        ledger = Ledger.read(folder)
        model = None if ledger.current is None else ledger.load(folder, ledger.current)
    except DamageError as error:
        parts = dict.fromkeys([error.path, folder / FILE_NAME, *models])
        kept = set_aside(*parts).rpartition(".")[2]
        log.warning("%s. Ledger and models are kept as *.%s, and learnt again from the history.", error.cause, kept)
        numbers = (int(number) for each in models if (number := each.stem.removeprefix("model-")).isdecimal())
        return Ledger(updates=max([ledger.updates, *numbers]), estimates_outdated=ledger.estimates_outdated), None
    try:
        if ledger.previous is not None:
            ledger.check(folder, ledger.previous)
    except DamageError as error:
        kept = f" It is kept as {set_aside(error.path)}." if error.path.exists() else ""
        log.warning("%s.%s It was the model before the one in use, and is not needed.", error.cause, kept)
        ledger.previous = ledger.pack = None
    return ledger, model
