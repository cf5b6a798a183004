"""From MQTT messages to rows: our own samples topic, and others' topics as the config maps them."""

import json
import math
import re
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any, cast

from streamer.fleet.vehicle import KEYS, Row
from streamer.records.payload import VEHICLE_ID
from streamer.storage.toml_file import Table

MAX_PAYLOAD_BYTES, MAX_ROWS, MAX_NESTING = 1 << 20, 10_000, 4
# A sample from the future would make all that follow it late. Time in milliseconds is caught this way too.
MAX_AHEAD_S = 86_400.0
# Values that are sent one by one arrive in a burst, which is over after this long.
SETTLE_S = 0.5
# Such senders leave out a value that has not changed, so the last one stands for this long.
MAX_AGES_S = (120.0, 120.0, 3600.0, 3600.0, 3600.0)
_NOT_BRACKETS = bytes(set(range(256)) - set(b"[]{}"))
_AS_SQUARE = bytes.maketrans(b"{}", b"[]")


class BadPayloadError(Exception):
    """Its text is ours, never the sender's."""


@dataclass(frozen=True, slots=True)
class Input:
    """A topic in which {id} is the vehicle. Its payload is JSON with `keys`, or just the number named by `value`."""

    topic: str
    keys: dict[str, str] = field(default_factory=dict)
    value: str | None = None
    invert_current: bool = False

    @property
    def subscription(self) -> tuple[str, int]:
        """Messages without a time are worthless when late, so they get QoS 0, which a broker does not queue."""
        return self.topic.replace("{id}", "+"), int("time_s" in self.keys)

    def pattern(self) -> re.Pattern[str]:
        return re.compile(
            "/".join({"{id}": "([^/]*)", "+": "[^/]*"}.get(x) or re.escape(x) for x in self.topic.split("/"))
        )


OWN_INPUT = Input("soc-stream/{id}/samples", {key: key for key in KEYS})


def read_input(table: Table) -> Input:
    table.allow(("topic", "keys", "value", "invert_current"))
    topic, value, keys = table.need("topic", str), table.get("value", str), table.table("keys")
    keys.allow(KEYS)
    if topic.split("/").count("{id}") != 1 or any(re.search(r"[#+\0]", x) for x in topic.split("/") if x != "+"):
        raise table.error("topic", "the topic needs {id} as one of its levels. Others may be +, but not #.")
    if bool(keys.values) == bool(value) or value not in (None, *KEYS[1:]):
        raise table.error("topic", f"give either keys, or a value out of: {', '.join(KEYS[1:])}.")
    return Input(
        topic, {key: keys.need(key, str) for key in keys.values}, value, bool(table.get("invert_current", bool))
    )


@dataclass(slots=True)
class _Loose:
    """The last value of each quantity, with its time of arrival."""

    values: dict[str, tuple[float, float]] = field(default_factory=dict)
    newest_s: float = 0.0


class Inputs:
    """Takes the time as an argument."""

    def __init__(self, inputs: list[Input]) -> None:
        self._inputs = [(each.pattern(), each) for each in inputs]
        self._loose: dict[str, _Loose] = {}
        self._due_s: dict[str, float] = {}

    def match(self, topic: str) -> tuple[str, Input]:
        for pattern, each in self._inputs:
            if found := pattern.fullmatch(topic):
                if not VEHICLE_ID.fullmatch(found[1]):
                    raise BadPayloadError("the id is not 1 to 64 of A-Z, a-z, 0-9, _ and -")
                return found[1], each
        raise BadPayloadError("the topic is from an earlier config")

    def read(self, vehicle: str, source: Input, payload: bytes, now_s: float) -> tuple[list[Row], str | None]:
        """The rows that have their own time, and why any was left out. Values without a time wait for `settled`."""
        document = _parse(payload)
        if "time_s" in source.keys:
            listed, rows, fault = document if isinstance(document, list) else [document], [], None
            if len(listed) > MAX_ROWS:
                raise BadPayloadError(f"more than {MAX_ROWS} samples in one message")
            for item in listed:
                try:
                    rows.append(_row(item, source, now_s))
                except BadPayloadError as error:
                    fault = str(error)
            return rows, fault
        values = {source.value: _number(document)} if source.value else _values(document, source)
        if not (known := {key: value for key, value in values.items() if value is not None}):
            raise BadPayloadError("none of the mapped values is there as a number")
        loose = self._loose.setdefault(vehicle, _Loose())
        loose.newest_s = now_s
        for key, value in known.items():
            loose.values[key] = -value + 0.0 if key == "current_a" and source.invert_current else value, now_s
            if key in ("voltage_v", "current_a"):
                self._due_s.setdefault(vehicle, now_s + SETTLE_S)
        return [], None

    def settled(self, now_s: float) -> list[tuple[str, Row]]:
        """A row for each vehicle whose burst of values is over."""
        rows = []
        while self._due_s and self._due_s[vehicle := next(iter(self._due_s))] <= now_s:
            time_s, held = self._due_s.pop(vehicle) - SETTLE_S, self._loose[vehicle].values
            found = (held.get(key, (None, 0.0)) for key in KEYS[1:])
            values = [
                value if time_s - at_s <= age_s else None
                for (value, at_s), age_s in zip(found, MAX_AGES_S, strict=True)
            ]
            if None not in values[:2]:
                rows.append((vehicle, cast(Row, (time_s, *values))))
        return rows

    def forget_old(self, now_s: float) -> None:
        self._loose = {v: x for v, x in self._loose.items() if now_s - x.newest_s < max(MAX_AGES_S) or v in self._due_s}


def _parse(payload: bytes) -> Any:
    if len(payload) > MAX_PAYLOAD_BYTES:
        raise BadPayloadError(f"more than {MAX_PAYLOAD_BYTES >> 20} MiB")
    brackets = payload.translate(_AS_SQUARE, _NOT_BRACKETS)
    for _ in range(MAX_NESTING):
        brackets = brackets.replace(b"[]", b"")
    if b"[]" in brackets or brackets.count(b"[") > MAX_NESTING:
        raise BadPayloadError(f"nested more than {MAX_NESTING} deep")
    try:
        return json.loads(payload)
    except (ValueError, RecursionError):
        raise BadPayloadError("not JSON") from None


def _row(item: Any, source: Input, now_s: float) -> Row:
    values = _values(item, source)
    if values["time_s"] is None and isinstance(text := item.get("time", item.get(source.keys["time_s"])), str):
        try:
            moment = datetime.fromisoformat(text)
            values["time_s"] = moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
        except ValueError:
            raise BadPayloadError("the time is not ISO 8601") from None
    time_s, voltage_v, current_a, battery_c, ambient_c, soc_pct = map(values.get, KEYS)
    if time_s is None or voltage_v is None or current_a is None:
        raise BadPayloadError("time, voltage and current must each be a number")
    if not 0 <= time_s <= now_s + MAX_AHEAD_S:
        raise BadPayloadError("the time must be Unix seconds, at most a day ahead")
    return time_s, voltage_v, -current_a + 0.0 if source.invert_current else current_a, battery_c, ambient_c, soc_pct


def _values(item: Any, source: Input) -> dict[str, float | None]:
    if not isinstance(item, dict):
        raise BadPayloadError("a sample must be a JSON object")
    return {key: _number(item[path] if path in item else _inside(item, path)) for key, path in source.keys.items()}


def _inside(item: Any, path: str) -> Any:
    for key in path.split("."):
        item = item.get(key) if isinstance(item, dict) else None
    return item


def _number(value: Any) -> float | None:
    try:
        number = float(value) if type(value) in (float, int, str) else math.nan
    except (ValueError, OverflowError):
        return None
    return number if math.isfinite(number) else None
