"""What a gateway publishes where, as data in a TOML file. docs/reference/mappings.md describes the format."""

import re
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from importlib import resources
from pathlib import Path
from typing import Self

from streamer.estimation.errors import InputError
from streamer.storage.toml_file import Table, read_toml
from streamer.vehicles.profile import QUANTITIES, Profile

FORMAT_VERSION = 1
VALUES = (*QUANTITIES, "display_soc_pct")
# OVMS sends everything again after 20 minutes, and the others are quicker.
MAX_SILENCE_S = 1260.0
_PLACEHOLDER = re.compile(r"\{(topic|level[1-9])\}")


@dataclass(frozen=True, slots=True)
class Key:
    """Where a quantity is in a JSON object: at the first of these paths that is known, or the mean of them all."""

    paths: tuple[str, ...]
    mean: bool = False

    def choose(self, values: list[float | None]) -> float | None:
        """From the value at each path."""
        known = [value for value in values if value is not None]
        return (sum(known) / len(known) if self.mean else known[0]) if known else None


@dataclass(frozen=True, slots=True)
class Input:
    """A topic. Its payload is JSON with `keys`, just the number named by `value`, CAN frames, or a status."""

    topic: str
    keys: dict[str, Key] = field(default_factory=dict)
    value: str | None = None
    invert_current: bool = False
    scale: dict[str, float] = field(default_factory=dict)
    frames: bool = False
    offline: str | None = None
    """For a status: the text of the last will, which is the payload or else at `keys["status"]`."""

    def keys_with(self, displayed: list[str]) -> dict[str, Key]:
        """Its keys, with these paths taken for the dashboard's SOC."""
        if not (displayed and (soc := self.keys.get("soc_pct"))):
            return self.keys
        shown = self.keys.get("display_soc_pct", Key(()))
        return self.keys | {
            "soc_pct": replace(soc, paths=tuple(path for path in soc.paths if path not in displayed)),
            "display_soc_pct": replace(shown, paths=(*shown.paths, *(p for p in soc.paths if p in displayed))),
        }


@dataclass(frozen=True, slots=True)
class Gateway:
    name: str
    inputs: tuple[Input, ...]
    on_change: bool = False
    """It leaves out a value that has not changed."""
    repeats: bool = False
    """It goes on sending its last voltage and current together when the car has stopped answering."""
    max_silence_s: float = MAX_SILENCE_S
    current_wraps_a: float | None = None
    invert_by_profile: dict[str, bool] = field(default_factory=dict)
    advice: dict[str, str] = field(default_factory=dict)
    usual_topic: str = "TOPIC"
    displayed: dict[str, tuple[str, ...]] = field(default_factory=dict)
    """For a key of `soc_pct`, the profiles for which it holds the dashboard's figure."""

    def sign_for(self, profile: Profile) -> bool | None:
        """Whether this car's current is reversed. None leaves that to the input."""
        signs = self.invert_by_profile
        return next((signs[each] for name in profile.lineage for each in signs if fnmatchcase(name, each)), None)

    def displayed_for(self, profile: Profile) -> list[str]:
        """The keys of `soc_pct` that hold the dashboard's figure for this car."""
        return [
            path
            for path, patterns in self.displayed.items()
            if any(fnmatchcase(name, each) for name in profile.lineage for each in patterns)
        ]

    def at(self, topic: str | None) -> Self:
        """With the user's topic filled in. A status whose topic cannot be told from that is left out."""
        levels = {f"level{k}": level for k, level in enumerate((topic or "").split("/"), 1)} | {"topic": topic or ""}
        inputs = []
        for each in self.inputs:
            if all(levels.get(name) for name in _PLACEHOLDER.findall(each.topic)):
                inputs.append(replace(each, topic=_PLACEHOLDER.sub(lambda found: levels[found[1]], each.topic)))
            elif each.offline is None:
                raise InputError(
                    f"gateway {self.name} needs its topic, as in --gateway-topic {self.usual_topic}. "
                    "soc-stream setup finds it."
                )
        return replace(self, inputs=tuple(inputs))


def shipped_gateways() -> dict[str, Path]:
    return shipped_mappings(__package__)


def shipped_mappings(package: str) -> dict[str, Path]:
    files = (Path(str(file)) for file in (resources.files(package) / "shipped").iterdir())
    return {file.stem: file for file in sorted(files, key=lambda file: file.stem) if file.suffix == ".toml"}


def load_gateway(name: str) -> Gateway:
    """Load a shipped mapping by name, or any by path."""
    path = shipped_gateways().get(name, Path(name))
    table = read_toml(path, f"Give a TOML file or one of: {', '.join(shipped_gateways())}.")
    table.check_version(FORMAT_VERSION)
    plain = ("version", "usual_topic", "on_change", "repeats", "max_silence_s", "current_wraps_a")
    table.allow((*plain, "status", "inputs", "invert_current", "displayed", "advice"))
    inputs = [read_input(each, VALUES) for each in table.tables("inputs")]
    given = {name for each in inputs for name in (VALUES if each.frames else (*each.keys, each.value))}
    if missing := [name for name in VALUES[:2] if name not in given]:
        raise table.error("inputs", f"no input gives {missing[0]}. Add one under [[inputs]].")
    if (status := table.table("status")).values:
        status.allow(("topic", "key", "offline"))
        keys = {"status": Key((key,))} if (key := status.get("key", str)) else {}
        inputs += [Input(topic, keys, offline=status.need("offline", str)) for topic in _status_topics(status)]
    signs, advice = table.table("invert_current"), table.table("advice")
    advice.allow(VALUES[:2])
    return Gateway(
        path.stem,
        tuple(inputs),
        on_change=bool(table.get("on_change", bool)),
        repeats=bool(table.get("repeats", bool)),
        max_silence_s=table.positive("max_silence_s", float) or MAX_SILENCE_S,
        current_wraps_a=table.positive("current_wraps_a", float),
        invert_by_profile={profile: bool(signs.get(profile, bool)) for profile in signs.values},
        advice={quantity: advice.need(quantity, str) for quantity in advice.values},
        usual_topic=table.get("usual_topic", str) or "TOPIC",
        displayed=_displayed(table.table("displayed")),
    )


def _status_topics(table: Table) -> list[str]:
    """One topic, or a list of them."""
    if not (isinstance(topics := table.values.get("topic"), list) and topics):
        return [read_topic(table)]
    return list(dict.fromkeys(read_topic(replace(table, values={"topic": topic})) for topic in topics))


def _displayed(table: Table) -> dict[str, tuple[str, ...]]:
    for path in table.values:
        if not all(isinstance(name, str) for name in table.need(path, list)):
            raise table.error(path, f'{path} must be a list of profiles, as in ["mg-*"].')
    return {path: tuple(names) for path, names in table.values.items()}


def read_input(table: Table, quantities: tuple[str, ...]) -> Input:
    table.allow(("topic", "keys", "value", "invert_current", "scale", "frames"))
    value, frames = table.get("value", str), bool(table.get("frames", bool))
    keys, scale = table.table("keys"), table.table("scale")
    keys.allow(quantities)
    scale.allow(VALUES)
    topic = read_topic(table)
    if bool(keys.values) + bool(value) + frames != 1 or value not in (None, *VALUES):
        raise table.error("topic", f"give either keys, frames = true, or a value out of: {', '.join(VALUES)}.")
    factors = {name: scale.positive(name, float) or 1.0 for name in scale.values}
    invert = bool(table.get("invert_current", bool))
    return Input(topic, {name: _key(keys, name) for name in keys.values}, value, invert, factors, frames)


def read_topic(table: Table) -> str:
    if not is_topic(topic := table.need("topic", str), wildcard="+"):
        raise table.error("topic", "this is not a topic. A whole level may be +, but none may be #.")
    return topic


def is_topic(text: str, wildcard: str | None = None) -> bool:
    wild = any(re.search(r"[#+]", level) for level in text.split("/") if level != wildcard)
    return not wild and text.isprintable() and 0 < len(text) < 1000


def _key(keys: Table, name: str) -> Key:
    given = keys.values[name]
    mean = isinstance(given, dict) and list(given) == ["mean"]
    paths = given["mean"] if mean else [given] if isinstance(given, str) else given
    if not (isinstance(paths, list) and paths and all(isinstance(path, str) for path in paths)):
        raise keys.error(name, f'{name} must be a key in quotes, a list of them, or {{ mean = ["a", "b"] }}.')
    return Key(tuple(paths), mean)
