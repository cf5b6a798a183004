"""Vehicle profiles: what differs between cars, as data in a TOML file."""

import math
import tomllib
from dataclasses import dataclass
from importlib import resources
from pathlib import Path
from typing import Any

from streamer.estimation.errors import InputError

DEFAULT_PROFILE = "bmw-i3-60ah"
FORMAT_VERSION = 1
# A profile is a page of text; anything near this size is some other file.
MAX_PROFILE_BYTES = 1 << 20


@dataclass(frozen=True, slots=True)
class Profile:
    """A vehicle's model and pack size. A size of None is left to the model."""

    model: str
    cells: int | None
    capacity_ah: float | None


def shipped_profiles() -> dict[str, Path]:
    """The profiles that come with the package, by name."""
    files = (Path(str(file)) for file in resources.files("streamer.dbc").iterdir())
    return {file.stem: file for file in sorted(files) if file.suffix == ".toml"}


def load_profile(name: str) -> Profile:
    """Load a shipped profile by name, or any profile by path."""
    path = shipped_profiles().get(name, Path(name))
    table = _read_toml(path)
    version = table.get("version")
    if type(version) is not int or version < 1:
        raise InputError(f"{path}: no valid version. Start the profile with: version = {FORMAT_VERSION}")
    if version > FORMAT_VERSION:
        raise InputError(f"{path}: profile version {version} is newer than this program reads. Upgrade soc-stream.")
    _refuse_unknown_keys(path, table, ("version", "model", "pack"))
    pack = table.get("pack", {})
    if not isinstance(pack, dict):
        raise InputError(f"{path}: pack is not a table. Put cells and capacity_ah under a [pack] line.")
    _refuse_unknown_keys(path, pack, ("cells", "capacity_ah"))

    model, cells, capacity_ah = table.get("model"), pack.get("cells"), pack.get("capacity_ah")
    if not isinstance(model, str) or not model:
        raise InputError(f'{path}: no model. Name one, as in model = "{DEFAULT_PROFILE}" or model = "pack.npz".')
    if cells is not None and not (type(cells) is int and cells > 0):
        raise InputError(f"{path}: cells is {cells!r}. Give the number of cells in series, as in cells = 96.")
    if capacity_ah is not None and not (type(capacity_ah) in (int, float) and 0 < capacity_ah < math.inf):
        raise InputError(f"{path}: capacity_ah is {capacity_ah!r}. Give a number above 0, as in capacity_ah = 60.")
    if model.endswith(".npz") or "/" in model:
        model = str(path.absolute().parent / Path(model).expanduser())
    return Profile(model, cells, capacity_ah)


def _read_toml(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            content = file.read(MAX_PROFILE_BYTES + 1)
    except OSError as error:
        raise InputError(
            f"{path}: cannot read this vehicle profile ({error.strerror}). "
            f"Give a TOML file or one of: {', '.join(shipped_profiles())}."
        ) from None
    if len(content) > MAX_PROFILE_BYTES:
        raise InputError(f"{path}: too large for a vehicle profile. Give --vehicle a TOML file of at most 1 MiB.")
    try:
        return tomllib.loads(content.decode("utf-8-sig"))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not a vehicle profile ({error}). Correct it and save it as UTF-8 TOML.") from None


def _refuse_unknown_keys(path: Path, table: dict[str, Any], known: tuple[str, ...]) -> None:
    for key in table:
        if key not in known:
            raise InputError(f"{path}: unknown key {key!r}. The keys at this level are: {', '.join(known)}.")
