"""The stored form of an estimator's state: a checksum, a line of JSON, then arrays of little-endian doubles.

The tables here are the format. Each maps a stored name, which never changes, to where the value lives.
"""

import json
import zlib
from collections.abc import Callable, Mapping
from operator import attrgetter
from types import SimpleNamespace
from typing import Any

import numpy as np

from streamer.estimation.checks.clock import Clock
from streamer.estimation.errors import InputError
from streamer.estimation.fused import Fused
from streamer.estimation.published.estimator import Regression

Method = Fused | Regression
Layout = Mapping[str, str]

STATE_VERSION = 1
CHECKSUM_BYTES = 4
DAMAGED = "the saved estimator state is damaged. Start without it."


def _same(stored: str, home: str, names: str) -> Layout:
    return {f"{stored}{name}": f"{home}.{name}" for name in names.split()}


_SWING = "still_s low high rise fall"
SHARED: Layout = {
    **_same("", "clock", "origin_s elapsed_s backward_samples"),
    **_same("", "screen", "good_s rejected_samples"),
    "initial_soc_pct": "counter.initial_soc_pct",
    "coulomb_pct": "counter.soc_pct",
    **_same("screen.", "screen", "cell_v current_c resistance_v last_step_v doubted_step"),
    "screen.temp_c": "screen.thermometer.temp_c",
    "screen.temp_time_s": "screen.thermometer.time_s",
    "screen.doubted_temp_c": "screen.thermometer.doubted_c",
    "features.due_s": "clock.due_s",
    **_same("features.", "features", "time_s age_s count_pct loads start_count_pct first_flow unseen window_weights"),
    **_same("features.interval.", "features.interval", "counted_s gap_s charge_pct throughput_pct roughness_pct2"),
}
FUSED: Layout = {
    **SHARED,
    **_same("", "filter", "uncorrected_s fade"),
    **_same("health.", "health", "voltage_stuck current_stuck inverted misfit_sigmas cell_v current_c"),
    **_same("health.", "health", "frozen_pct liveliness froze_lively sign_votes"),
    **_same("health.drop_swing.", "health.drop_swing", _SWING),
    **_same("health.voltage_swing.", "health.voltage_swing", _SWING),
}
PUBLISHED: Layout = {**SHARED, "ticks": "ticks"}
SUSPECT: Layout = {
    name: name for name in ("state", "wide_variance", "narrow_variance", "trust", "start", "age_s", "limit")
}
# The arrays, in their order. That of the filter's states, and of the frame's columns, is part of the format too.
FUSED_ARRAYS = ("filter.ekf.x", "filter.ekf.P", "features.frame")


def pack_state(clock: Clock, method: Method, before_first: Method | None) -> bytes:
    """Store everything that the next estimate depends on."""
    fused, stages = isinstance(method, Fused), _stages(clock, method)
    progress = _read(stages, FUSED if fused else PUBLISHED)
    progress["before_first"] = before_first and pack_state(clock, before_first, None).hex()
    suspects = [_read(suspect, SUSPECT) for suspect in stages.filter.suspects] if fused else []
    head = {"version": STATE_VERSION, "model": method.model.fingerprint, "progress": progress, "suspects": suspects}
    arrays = (attrgetter(home)(stages).astype("<f8").tobytes() for home in (FUSED_ARRAYS if fused else ()))
    # A caller's samples may hold NumPy's numbers.
    body = json.dumps(head, default=np.generic.item, separators=(",", ":")).encode() + b"\n" + b"".join(arrays)
    return zlib.crc32(body).to_bytes(CHECKSUM_BYTES) + body


def unpack_state(snapshot: bytes, new_method: Callable[[], Method]) -> tuple[Clock, Method, Method | None]:
    """The reverse of `pack_state`."""
    body = snapshot[CHECKSUM_BYTES:]
    if not body or zlib.crc32(body) != int.from_bytes(snapshot[:CHECKSUM_BYTES]):
        raise InputError(DAMAGED)
    try:
        return _unpack(body, new_method)
    except InputError:
        raise
    except (KeyError, TypeError, ValueError):
        raise InputError(DAMAGED) from None


def _unpack(body: bytes, new_method: Callable[[], Method]) -> tuple[Clock, Method, Method | None]:
    line, _, numbers = body.partition(b"\n")
    head, clock, method = json.loads(line), Clock(), new_method()
    if head["version"] > STATE_VERSION:
        raise InputError("the estimator state was saved by a newer soc-stream. Upgrade, or start without it.")
    if head["model"] != method.model.fingerprint:
        raise InputError(
            f"the estimator state was saved with another model than {method.model.name}. Start without it."
        )
    stages, progress = _stages(clock, method), head["progress"]
    if isinstance(method, Fused):
        _write(stages, FUSED, progress)
        for suspect, stored in zip(method.filter.suspects, head["suspects"], strict=True):
            _write(suspect, SUSPECT, stored)
        arrays = [attrgetter(home)(stages) for home in FUSED_ARRAYS]
        parts = np.split(np.frombuffer(numbers, "<f8"), np.cumsum([array.size for array in arrays[:-1]]))
        for array, part in zip(arrays, parts, strict=True):
            array[...] = part.reshape(array.shape)
    else:
        _write(stages, PUBLISHED, progress)
        method.ticks = stages.ticks
    before = progress["before_first"]
    return clock, method, unpack_state(bytes.fromhex(before), new_method)[1] if before else None


def _stages(clock: Clock, method: Method) -> SimpleNamespace:
    return SimpleNamespace(clock=clock, **vars(method))


def _read(root: object, layout: Layout) -> dict[str, Any]:
    stored: dict[str, Any] = {}
    for name, home in layout.items():
        *tables, key = name.split(".")
        table = stored
        for part in tables:
            table = table.setdefault(part, {})
        table[key] = attrgetter(home)(root)
    return stored


def _write(root: object, layout: Layout, stored: Any) -> None:
    for name, home in layout.items():
        value, (owner, _, attribute) = stored, home.rpartition(".")
        for part in name.split("."):
            value = value[part]
        setattr(attrgetter(owner)(root) if owner else root, attribute, value)
