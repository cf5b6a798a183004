"""Vehicle profiles: what differs between cars, as a TOML file. docs/reference/profiles.md describes the format."""

import os
from dataclasses import dataclass, replace
from importlib import resources
from itertools import pairwise
from pathlib import Path

from streamer.records.nameplate import DisplayScale
from streamer.storage.toml_file import Table, read_toml
from streamer.vehicles.requests import MAX_CAN_ID as MAX_CAN_ID
from streamer.vehicles.requests import MAX_REPLY_BYTES as MAX_REPLY_BYTES
from streamer.vehicles.requests import MAX_STANDARD_ID as MAX_STANDARD_ID
from streamer.vehicles.requests import QUANTITIES as QUANTITIES
from streamer.vehicles.requests import READ_SERVICES as READ_SERVICES
from streamer.vehicles.requests import Ecu as Ecu
from streamer.vehicles.requests import ReplyValue as ReplyValue
from streamer.vehicles.requests import Request as Request
from streamer.vehicles.requests import numbers, read_request, whole

DEFAULT_PROFILE = "bmw-i3-60ah"
FORMAT_VERSION = 1
MAX_EXTENDS = 8
# The folder of what several shipped profiles have in common. Its files are not profiles themselves.
FAMILIES = "families"
CHECKED = ("real", "paper")
MIN_CURVE_POINTS, CELL_V = 3, (2.0, 4.5)


@dataclass(frozen=True, slots=True)
class Signal:
    """A quantity that the car broadcasts, by its name in the DBC file."""

    quantity: str
    name: str
    invert: bool = False
    invalid: frozenset[int] = frozenset()
    crc8: int | None = None
    """The polynomial of a checksum in the frame's last byte."""
    scale: float = 1.0
    """Multiplies the DBC's value, where that is in another unit."""


@dataclass(frozen=True, slots=True)
class Profile:
    """A vehicle's model, pack size and bus. A size of None is left to the model."""

    name: str
    model: str = ""
    cells: int | None = None
    capacity_ah: float | None = None
    bitrate: int = 500_000
    dbc: Path | None = None
    signals: tuple[Signal, ...] = ()
    requests: tuple[Request, ...] = ()
    display: DisplayScale | None = None
    lineage: tuple[str, ...] = ()
    """Its name, and those of the profiles that it extends."""
    cars: tuple[str, ...] = ()
    """The makes and models that have this pack."""
    checked: str | None = None
    """One of CHECKED: whether real replies or captures bear out its voltage and current, or only published layouts."""
    usable_kwh: float | None = None
    gross_kwh: float | None = None
    curve: tuple[tuple[float, float], ...] = ()
    """A cell's voltage at rest, at a few SOCs. A generic model starts from it."""


def shipped_profiles() -> dict[str, Path]:
    """The profiles that come with the package, by name."""
    files = (Path(str(file)) for file in resources.files("streamer.dbc").iterdir())
    return {file.stem: file for file in sorted(files) if file.suffix == ".toml"}


def load_profile(name: str) -> Profile:
    """Load a shipped profile by name, or any profile by path."""
    return _load(shipped_profiles().get(name, Path(name)), MAX_EXTENDS)


def model_in(table: Table) -> str | None:
    """The `model` key: a shipped model's name, or a path from the table's file."""
    model = table.get("model", str)
    return str(table.file(model)) if model and (model.lower().endswith(".npz") or "/" in model) else model


def _load(path: Path, depth: int) -> Profile:
    from streamer.vehicles.catalogue import WHAT_TO_GIVE, suggestion  # That module imports this one.

    misspelt = depth == MAX_EXTENDS and not os.path.exists(path)
    table = read_toml(path, suggestion(path) if misspelt else WHAT_TO_GIVE)
    table.check_version(FORMAT_VERSION)
    table.allow(("version", "extends", "model", "cars", "checked", "pack", "display", "bus", "signals", "requests"))
    base = Profile(path.stem)
    if parent := table.get("extends", str):
        if not depth:
            raise table.error("extends", "these profiles extend each other in a circle. Remove one extends.")
        base = _load(_parent(table, parent), depth - 1)
    pack, bus, signals = table.table("pack"), table.table("bus"), table.table("signals")
    pack.allow(("cells", "capacity_ah", "usable_kwh", "gross_kwh", "curve"))
    bus.allow(("bitrate", "dbc"))
    signals.allow(QUANTITIES)
    if model := model_in(table):
        base = replace(base, model=model)
        if model.lower().endswith(
            ".npz"
        ):  # A trained model knows its pack better than the rated size that is inherited.
            base = replace(base, cells=None, capacity_ah=None)
    if not base.model and depth == MAX_EXTENDS:  # A family may leave the model to its packs.
        raise table.error("model", 'no model. Name one, as in model = "nmc" or model = "pack.npz".')
    dbc = bus.get("dbc", str)
    inherited = {} if dbc else {signal.quantity: signal for signal in base.signals}
    if signals.values and not (dbc or base.dbc):
        raise table.error("signals", 'signals need a DBC file. Add dbc = "car.dbc" under [bus].')
    resized = bool({"cells", "capacity_ah"} & pack.values.keys())
    return Profile(
        name=path.stem,
        model=base.model,
        cells=pack.positive("cells", int) or base.cells,
        capacity_ah=pack.positive("capacity_ah", float) or base.capacity_ah,
        bitrate=bus.positive("bitrate", int) or base.bitrate,
        dbc=table.file(dbc) if dbc else base.dbc,
        signals=tuple((inherited | {key: _signal(key, signals.table(key)) for key in signals.values}).values()),
        requests=tuple(map(read_request, table.tables("requests"))) if "requests" in table.values else base.requests,
        display=_display(table.table("display")) if "display" in table.values else base.display,
        lineage=(path.stem, *base.lineage),
        cars=_cars(table) or base.cars,
        checked=_checked(table) or base.checked,
        usable_kwh=pack.positive("usable_kwh", float) or (None if resized else base.usable_kwh),
        gross_kwh=pack.positive("gross_kwh", float) or (None if resized else base.gross_kwh),
        curve=_curve(pack) if "curve" in pack.values else base.curve,
    )


def _parent(table: Table, name: str) -> Path:
    """A shipped profile, a file, or where there is no such file a shipped family."""
    families = Path(str(resources.files("streamer.dbc"))) / FAMILIES
    shipped = {f"{FAMILIES}/{file.name}": file for file in families.glob("*.toml")}
    path = shipped_profiles().get(name, table.file(name))
    return path if os.path.exists(path) else shipped.get(name, path)


def _cars(table: Table) -> tuple[str, ...]:
    cars = table.get("cars", list) or []
    if not all(isinstance(car, str) and car.strip() and car.isprintable() for car in cars):
        raise table.error("cars", 'cars must be a list of names, as in cars = ["Volkswagen ID.3"].')
    return tuple(cars)


def _checked(table: Table) -> str | None:
    checked = table.get("checked", str)
    if checked not in (None, *CHECKED):
        raise table.error("checked", 'checked must be "real" or "paper".')
    return checked


def _curve(pack: Table) -> tuple[tuple[float, float], ...]:
    """An empty list says that the inherited curve does not hold."""
    points = pack.get("curve", list) or []
    if not all(isinstance(p, list) and len(p) == 2 and all(type(x) in (int, float) for x in p) for p in points):
        raise pack.error(
            "curve", "curve must be pairs of SOC and volts, as in curve = [[10, 3.45], [50, 3.7], [90, 4.08]]."
        )
    if not all(0 <= soc_pct <= 100 and CELL_V[0] <= cell_v <= CELL_V[1] for soc_pct, cell_v in points):
        raise pack.error("curve", "each point of curve needs a SOC from 0 to 100, and then the volts of one cell.")
    if 0 < len(points) < MIN_CURVE_POINTS or any(b[0] <= a[0] or b[1] <= a[1] for a, b in pairwise(points)):
        raise pack.error("curve", f"curve needs at least {MIN_CURVE_POINTS} points, with SOC and volts both rising.")
    return tuple((float(soc_pct), float(cell_v)) for soc_pct, cell_v in points)


def _display(table: Table) -> DisplayScale | None:
    """An empty table says that the inherited scale does not hold."""
    table.allow(("empty_pct", "full_pct"))
    if not table.values:
        return None
    scale = DisplayScale(table.need("empty_pct", float), table.need("full_pct", float))
    if not 0 <= scale.empty_pct < scale.full_pct <= 100:
        raise table.error("full_pct", "empty_pct must be below full_pct, and both from 0 to 100.")
    return scale


def _signal(quantity: str, table: Table) -> Signal:
    table.allow(("name", "invert", "invalid", "crc8", "scale"))
    invert, crc8 = bool(table.get("invert", bool)), whole(table, "crc8", 0xFF)
    invalid, scale = frozenset(numbers(table, "invalid", 2**64)), table.positive("scale", float) or 1.0
    return Signal(quantity, table.need("name", str), invert, invalid, crc8, scale)
