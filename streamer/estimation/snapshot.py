"""The stored form of an estimator's state: a checksum, a line of JSON, then arrays of little-endian doubles.

The tables here are the format. Each maps a stored name, which never changes, to where the value lives.
"""

import json
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from operator import attrgetter
from typing import Any

import numpy as np
import orjson

from streamer.estimation.errors import InputError
from streamer.estimation.features.clock import Clock
from streamer.estimation.model.model import SAME_CAPACITY_SHARE
from streamer.estimation.model.operating_point import ModelError
from streamer.estimation.model.terms import HYSTERESIS, TERMS, Array
from streamer.estimation.outlook.outlook import Outlook
from streamer.estimation.pipeline import Pipeline
from streamer.estimation.regression import Regression

Method = Pipeline | Regression
Layout = dict[str, str]
State = tuple[Clock, Method, bytes | None, Outlook]

# Before version 4, the dots in a name were nested objects. A name that an earlier version lacks keeps its default.
STATE_VERSION, CHECKSUM_BYTES = 4, 4
DAMAGED = "the saved estimator state is damaged. Start without it."


def _at(stored: str, home: str, names: str) -> Layout:
    """A name is `stored=attribute` where the two differ."""
    return {stored + name.split("=")[0]: home + name.split("=")[-1] for name in names.split()}


_SCREEN, _ROLLING = "features.screen.", "features.rolling."
CLOCK = _at("", "", "origin_s elapsed_s backward_samples features.due_s=due_s")
_SHARED = {
    **_at("", _SCREEN, "good_s rejected_samples"),
    **_at("", "counter.", "initial_soc_pct coulomb_pct=soc_pct"),
    **_at("screen.", _SCREEN, "cell_v current_c resistance_v last_step_v doubted_step=refused_step marker_c"),
    **_at("screen.", _SCREEN + "thermometer.", "temp_c temp_time_s=time_s doubted_temp_c=refused_c"),
    **_at("screen.", _SCREEN + "thermometer.", "temp_corrected=corrected"),
    **_at("features.", _ROLLING, "time_s age_s count_pct loads start_count_pct first_flow unseen window_weights"),
    **_at("features.", _ROLLING, "hysteresis interval.counted_s interval.gap_s interval.charge_pct"),
    **_at("features.interval.", _ROLLING + "interval.", "throughput_pct roughness_pct2 before_gap_c after_gap_c"),
}
REGRESSION = _SHARED | {"ticks": "ticks"}
PIPELINE = _SHARED | {
    **_at("", "features.", "above_air_c"),
    **_at("", "filter.", "uncorrected_s fade"),
    **_at("fusion.", "filter.", "started miscounting counting_blind current_stuck sound_s absurd_s learnt"),
    **_at("fusion.", "filter.", "unanchored_pct"),
    **_at("health.", "checks.", "cell_v=last_v current_c=last_c soc_pct=last_soc_pct drop_v=last_drop_v fault_s"),
    **_at("health.", "checks.", "waking impossible_s uncounted_s=sound_s unwatched_s=since_s unwatched_pct=since_pct"),
    **_at("health.", "checks.", "unproven_count_pct inverted=resistance.inverted sign_votes=resistance.sign_votes"),
    **_at("health.", "checks.stuck.", "voltage_stuck current_stuck frozen_pct overdue finest_step_v unanswered_v"),
    **_at("health.", "checks.stuck.", "answered_c repeats risen_v repeated_pct drop_swing.still_s=voltage_still_s"),
    **_at("health.voltage_swing.", "checks.stuck.swing.", "still_s low high rise fall"),
    **_at("response.", "checks.resistance.", "misscaled steps measured_v modelled_v suspected_share=excess_share"),
    **_at("audit.", "checks.balance.", "measured_v by_load_v by_charge_v unseen_v drift_v load_v jitter_v miscount_v"),
    **_at("audit.", "checks.balance.", "disagrees inverted sign_proven"),
}
PUT_OFF = _at("", "filter.ekf.lazy.", "charge_pct drift_pct duration_s throughput_pct") | {"forest_pct": "forest_pct"}
ERROR = _at("error.", "", "curve_v resistance_share aged_pct")
GRID = _at("", "", "shift_pct variance_pct2 unread_s unread_pct patchiness")
PRIOR = _at("", "", "state wide_variance narrow_variance trust=weight start age_s limit")
OUTLOOK = {
    **_at("", "", "elapsed_s driven_s drive_c charges.past charges.age_s charges.level_c charges.bins"),
    **_at("", "activity.", "doing still_s inflow_s last_c"),
    **_at("", "charges.", "stopped_s paused_s"),
}


def pack_state(
    clock: Clock, method: Method, before_first: bytes | None = None, outlook: Outlook | None = None
) -> bytes:
    """Store everything that the next estimate depends on. `before_first` is another such state."""
    model, arrays = method.model, list[Array]()
    head: dict[str, Any] = {"version": STATE_VERSION, "model": model.fingerprint, "generic": model.generic}
    head["battery"] = [model.name, model.cells, model.capacity_ah]
    head["progress"] = _read(clock, CLOCK) | _read(method, PIPELINE if isinstance(method, Pipeline) else REGRESSION)
    head["progress"]["before_first"] = before_first and before_first.hex()
    if outlook:
        head["outlook"] = _read(outlook, OUTLOOK)
    if isinstance(method, Pipeline):
        ekf, grid, arrays = method.filter.ekf, method.filter.grid, _arrays(method)
        head["progress"] |= _read(method.filter.error, ERROR)
        head["suspects"] = [_read(prior, PRIOR) for prior in (ekf.jump, ekf.offset, ekf.scale)]
        head |= {"put_off": _read(method, PUT_OFF), "rest_v": method.rest_v()}
        if grid:
            head["search"], arrays = _read(grid, GRID), [*arrays, grid.chance, grid.table]
    body = _encoded(head) + b"\n" + b"".join(array.astype("<f8").tobytes() for array in arrays)
    return zlib.crc32(body).to_bytes(CHECKSUM_BYTES) + body


def unpack_state(snapshot: bytes, new_method: Callable[[], Method], any_model: bool = False) -> State:
    """The reverse of `pack_state`. With `any_model`, a state carries over from any model with as many cells."""
    body = snapshot[CHECKSUM_BYTES:]
    if not body or zlib.crc32(body) != int.from_bytes(snapshot[:CHECKSUM_BYTES]):
        raise InputError(DAMAGED)
    try:
        return _unpack(body, new_method, any_model)
    except InputError:
        raise
    except (AttributeError, KeyError, TypeError, ValueError):
        raise InputError(DAMAGED) from None


def _encoded(head: dict[str, Any]) -> bytes:
    """orjson is ten times as fast, but would turn an infinity into null, and refuses some names."""
    with suppress(TypeError):
        if orjson.loads(line := orjson.dumps(head)) == head:
            return line
    # A caller's model may hold NumPy's numbers.
    return json.dumps(head, default=np.generic.item, separators=(",", ":")).encode()


def _unpack(body: bytes, new_method: Callable[[], Method], any_model: bool) -> State:
    line, _, numbers = body.partition(b"\n")
    head, clock, method, outlook = json.loads(line), Clock(), new_method(), Outlook()
    if head["version"] > STATE_VERSION:
        raise InputError("the estimator state was saved by a newer soc-stream. Upgrade, or start without it.")
    capacity_ratio, older = _capacity_ratio(head, method, any_model), head["version"] < STATE_VERSION
    progress = _flattened(head["progress"])
    _write(clock, CLOCK, progress)
    _write(method, PIPELINE if isinstance(method, Pipeline) else REGRESSION, progress, partial=older)
    _write(outlook, OUTLOOK, _flattened(head.get("outlook", {})), partial=True)
    if isinstance(method, Pipeline):
        method.filter.error = ModelError(*(progress.get(name, 0.0) for name in ERROR))
        _unpack_filter(method, head, np.frombuffer(numbers, "<f8"), capacity_ratio)
    if before := progress["before_first"]:  # It may be another model's too.
        before = pack_state(*unpack_state(bytes.fromhex(before), new_method, any_model)[:2])
    return clock, method, before or None, outlook


def _capacity_ratio(head: dict[str, Any], method: Method, any_model: bool) -> float | None:
    """None for the very model that saved the state; for another build of it, that one's capacity over this one's."""
    model = method.model
    if head["model"] == model.fingerprint:
        return None
    if head["model"] == model.earlier_fingerprint:
        return 1.0
    name, cells, capacity_ah = head.get("battery", (None, None, 0.0))
    same = (name, cells) == (model.name, model.cells) and abs(capacity_ah / model.capacity_ah - 1) < SAME_CAPACITY_SHARE
    if not ((same or (any_model and cells == model.cells)) and isinstance(method, Pipeline) and "suspects" in head):
        ours = f"{model.name} of {model.capacity_ah:.3g} Ah"
        raise InputError(f"the estimator state was saved with another model than {ours}. Start without it.")
    return float(capacity_ah / model.capacity_ah)


def _unpack_filter(method: Pipeline, head: dict[str, Any], numbers: Array, capacity_ratio: float | None) -> None:
    fusion, ekf, arrays = method.filter, method.filter.ekf, _arrays(method)
    for prior, stored in zip((ekf.jump, ekf.offset, ekf.scale), head["suspects"], strict=True):
        _write(prior, PRIOR, stored)
    ends = np.cumsum([array.size for array in arrays])
    if head["version"] == 1:  # Its frame had no hysteresis or charging.
        frame = np.insert(numbers[ends[1] :].reshape(len(arrays[2]), -1), [HYSTERESIS] * (TERMS - HYSTERESIS), 0.0, 1)
        numbers = np.append(numbers[: ends[1]], frame)
    *parts, rest = np.split(numbers, ends)
    for array, part in zip(arrays, parts, strict=True):
        array[...] = part.reshape(array.shape)
    if head["version"] == 1:  # It had been running, and had taken its current's sign as right.
        fusion.started, fusion.learnt = method.counter.soc_pct is not None, [ekf.learnt()] * 2
        method.checks.unproven_count_pct = None
    _write(method, PUT_OFF, head.get("put_off", {}), partial=True)
    if (with_grid := "search" in head) and fusion.grid:
        _write(fusion.grid, GRID, head["search"])
        fusion.grid.chance[:], table = np.split(rest, [len(fusion.grid.chance)])
        fusion.grid.table[:] = table.reshape(fusion.grid.table.shape)
    if capacity_ratio is not None or (fusion.grid and not with_grid):
        # A trained model has measured the capacity, where a generic one could only guess at it.
        measured = bool(method.model.segments) or (head.get("generic", False) and not method.model.generic)
        method.take_over(capacity_ratio or 1.0, head.get("rest_v"), with_grid=with_grid, measured=measured)


def _arrays(method: Pipeline) -> list[Array]:
    """Their order, and that of the filter's states and the frame's columns, is part of the format too."""
    ekf = method.filter.ekf.lazy.behind
    return [ekf.x, ekf.P, method.features.rolling.frame]


def _read(root: object, layout: Layout) -> dict[str, Any]:
    return dict(zip(layout, _getter(*layout.values())(root), strict=True))


_getter = cache(attrgetter)


def _write(root: object, layout: Layout, stored: dict[str, Any], *, partial: bool = False) -> None:
    for name, home in layout.items():
        if name in stored or not partial:
            owner, _, attribute = home.rpartition(".")
            setattr(_getter(owner)(root) if owner else root, attribute, stored[name])


def _flattened(table: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for name, value in table.items():
        flat |= _flattened(value, f"{prefix}{name}.") if isinstance(value, dict) else {prefix + name: value}
    return flat
