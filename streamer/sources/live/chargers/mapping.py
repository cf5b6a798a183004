"""What a wallbox publishes where, as data in a TOML file. docs/reference/mappings.md describes the format."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

from streamer.estimation.errors import InputError
from streamer.sources.live.gateways.mapping import is_topic, shipped_mappings
from streamer.sources.live.gateways.messages import word
from streamer.storage.toml_file import Table, read_toml

FORMAT_VERSION = 1
PLACEHOLDER = "{topic}"
# The tables of a mapping, with the keys that each has besides its topic.
ROLES = {
    "power": ("key", "scale"),
    "plugged": ("key", "yes", "no"),
    "vehicle": ("key", "listed_at"),
    "status": ("key", "offline"),
    "heartbeat": (),
}
YES, NO = frozenset({"true", "1", "on", "yes"}), frozenset({"false", "0", "off", "no"})


@dataclass(frozen=True, slots=True)
class Input:
    """Where one of the ROLES is: the whole payload of a topic, or what is at `key` in its JSON."""

    role: str
    topic: str
    key: str | None = None


@dataclass(frozen=True, slots=True, kw_only=True)
class Charger:
    name: str
    inputs: tuple[Input, ...]
    """The power comes first."""
    scale: float = 1.0
    plugged: frozenset[str] = YES
    unplugged: frozenset[str] = NO
    offline: str | None = None
    vehicles_topic: str | None = None
    """Matches a topic for each car that it knows, with + for the name."""
    on_change: bool = False
    """It leaves out a value that has not changed."""
    max_silence_s: float | None = None
    optional_slash: bool = False
    usual_topic: str = "TOPIC"
    default_topic: str | None = None

    def input(self, role: str) -> Input | None:
        return next((each for each in self.inputs if each.role == role), None)

    def own_topic(self, given: str | None) -> str:
        """From --charger-topic, which may go on into the power's own keys. Empty if the mapping needs none."""
        if given is None and not any(PLACEHOLDER in each.topic for each in self.inputs):
            return ""
        if (topic := self.default_topic if given is None else given.rstrip("/")) is None:
            finds = " soc-stream setup finds it." if self.input("plugged") else ""
            raise InputError(f"wallbox {self.name} needs its topic, as in --charger-topic {self.usual_topic}.{finds}")
        if not is_topic(topic):
            raise InputError(f"--charger-topic must be one wallbox's topic, without + or #, as in {self.usual_topic}.")
        keys = self.inputs[0].topic.partition(PLACEHOLDER)[2]
        while keys.startswith("/") and not topic.endswith(keys):
            keys = keys.rpartition("/")[0]
        return topic.removesuffix(keys) or topic if keys.startswith("/") else topic

    def at(self, topic: str) -> Self:
        """With the topic filled in. A status or heartbeat whose topic cannot be told from that is left out."""
        inputs = []
        for each in self.inputs:
            if filled := _filled(each.topic, topic):
                inputs.append(replace(each, topic=filled))
            elif each.role not in ("status", "heartbeat"):
                raise InputError(f"--charger-topic is too short for {each.topic}. Give all of {self.usual_topic}.")
        vehicles_topic = self.vehicles_topic and _filled(self.vehicles_topic, topic)
        return replace(self, inputs=tuple(inputs), vehicles_topic=vehicles_topic)

    def spellings(self, given: str | None) -> list[Self]:
        """At each topic that --charger-topic may mean, beginning with the one that was written."""
        topics = [topic := self.own_topic(given)]
        if self.optional_slash and topic:
            topics.append(topic[1:] if topic.startswith("/") else f"/{topic}")
        return [self.at(each) for each in topics]


def shipped_chargers() -> dict[str, Path]:
    return shipped_mappings(__package__)


def load_charger(name: str) -> Charger:
    """Load a shipped mapping by name, or any by path."""
    path = shipped_chargers().get(name, Path(name))
    table = read_toml(path, f"Give --charger a TOML file or one of: {', '.join(shipped_chargers())}.")
    table.check_version(FORMAT_VERSION)
    table.allow(("version", "usual_topic", "default_topic", "optional_slash", "on_change", "max_silence_s", *ROLES))
    if "power" not in table.values:
        raise table.error("power", 'no power is given. Add a [power] line, and below it topic = "...".')
    inputs = tuple(_input(role, table.table(role)) for role in ROLES if role in table.values)
    power, plug, vehicle, status = map(table.table, ("power", "plugged", "vehicle", "status"))
    if (scale := power.get("scale", float)) == 0:
        raise power.error("scale", "scale must not be 0. For kilowatts it is 1000.")
    yes, no = _words(plug, "yes"), _words(plug, "no")
    if both := yes & no:
        raise plug.error("no", f"{min(both)} is under both yes and no. Keep one.")
    if (default_topic := table.get("default_topic", str)) is not None and not is_topic(default_topic):
        raise table.error("default_topic", "this is not one wallbox's topic. Give it without + or #.")
    return Charger(
        name=path.stem,
        inputs=inputs,
        scale=scale or 1.0,
        plugged=yes or YES - no,
        unplugged=no or NO - yes,
        offline=word(status.need("offline", str)) if status.values else None,
        vehicles_topic=_topic(vehicle, "listed_at", wildcard="+") if "listed_at" in vehicle.values else None,
        on_change=bool(table.get("on_change", bool)),
        max_silence_s=table.positive("max_silence_s", float),
        optional_slash=bool(table.get("optional_slash", bool)),
        usual_topic=table.get("usual_topic", str) or "TOPIC",
        default_topic=default_topic,
    )


def _input(role: str, table: Table) -> Input:
    table.allow(("topic", *ROLES[role]))
    if (key := table.get("key", str)) == "":
        raise table.error("key", "key is empty. Name a part of the JSON, or leave it out for the whole payload.")
    return Input(role, _topic(table, "topic"), key)


def _topic(table: Table, key: str, wildcard: str | None = None) -> str:
    topic = table.need(key, str)
    if not is_topic(topic, wildcard) or topic != topic.strip():
        raise table.error(key, "this is not one wallbox's topic. Give it without + or #, or spaces around it.")
    if not {"{", "}"}.isdisjoint(topic.replace(PLACEHOLDER, "")):
        raise table.error(key, f"only {PLACEHOLDER} is filled in. Write out the rest.")
    return topic


def _words(table: Table, key: str) -> frozenset[str]:
    states = table.get(key, list) or []
    if any(isinstance(each, list | dict) for each in states):
        raise table.error(key, f'{key} must be a list of states, such as [2, "charging"].')
    return frozenset(map(word, states))


def _filled(template: str, topic: str) -> str | None:
    """A level of .. takes back the one before it. None if there is none to take."""
    levels: list[str] = []
    for level in template.replace(PLACEHOLDER, topic).split("/"):
        if level != "..":
            levels.append(level)
        elif levels:
            levels.pop()
        else:
            return None
    return "/".join(levels)
