"""Real trips, sent as each gateway sends them: python -m benchmarks.gateways

No device was run. The messages follow each project's source, and go through the same feed as --gateway, on the trip's
own clock.
"""

import json
import logging
from collections.abc import Callable, Iterable, Iterator
from math import inf

import numpy as np

from benchmarks import datasets
from streamer import Estimator, load_model
from streamer.estimation.model.model import Battery
from streamer.evaluation.metrics import Track, measure, pool
from streamer.records.nameplate import Nameplate
from streamer.records.reading import Reading, Silence
from streamer.records.trip import Trip
from streamer.sources.live.gateways.feed import Feed
from streamer.sources.live.gateways.mapping import Gateway, load_gateway

Message = tuple[float, str, str]
"""The time, the topic and the payload."""
OVMS, WICAN, EMULATOR = "ovms/anna/car", "wican/a1b2c3/can/rx", "battery-emulator-1a2b/info"
RESEND_S, MAX_AGE_S = 1200.0, 30.0


def moments(trip: Trip, period_s: float) -> Iterator[tuple[float, float, float, float]]:
    """The time, volts, amperes and degrees at each turn of a gateway that is awake while the logger was."""
    times_s = np.arange(trip.time_s[0], trip.time_s[-1], period_s)
    rows = np.searchsorted(trip.time_s, times_s, "right") - 1
    for time_s, k in zip(times_s.tolist(), rows.tolist(), strict=True):
        if time_s - trip.time_s[k] < MAX_AGE_S:
            volts, amperes, degrees = (
                round(x[k].item(), 1) for x in (trip.voltage_v, trip.current_a, trip.battery_temp_c)
            )
            yield time_s, volts, amperes, degrees


def as_ovms(trip: Trip, period_s: float = 5.0) -> Iterator[Message]:
    sent: dict[str, float] = {}
    all_s = -inf
    for time_s, voltage_v, current_a, temp_c in moments(trip, period_s):
        if time_s - all_s >= RESEND_S:
            sent, all_s = {}, time_s
            yield time_s, f"{OVMS}/metric/s/v3/connected", "yes"
        for name, value in {"current": -current_a, "temp": temp_c, "voltage": voltage_v}.items():
            if sent.get(name) != value:
                sent[name] = value
                yield time_s, f"{OVMS}/metric/v/b/{name}", f"{value:g}"


def as_wican(trip: Trip, period_s: float = 5.0, *, unsigned: bool = False, asleep_s: float = 600) -> Iterator[Message]:
    """It repeats itself in every gap, and for `asleep_s` at the end. `unsigned` is its profile for the Niro."""
    last_s, text = inf, ""
    for time_s, voltage_v, current_a, temp_c in [*moments(trip, period_s), (trip.time_s[-1] + asleep_s, 0, 0, 0)]:
        while (last_s := last_s + period_s) < time_s - 1e-3:
            yield last_s, WICAN, text
        amperes = (65536 - round(-10 * current_a) % 65536) / 10 if unsigned else -current_a
        last_s, text = time_s, json.dumps({"HV_V": voltage_v, "HV_A": amperes, "HV_T_MAX": temp_c})
        if voltage_v:
            yield time_s, WICAN, text


def as_battery_emulator(trip: Trip, period_s: float = 5.0) -> Iterator[Message]:
    for time_s, voltage_v, current_a, temp_c in moments(trip, period_s):
        temperatures = {"temperature_min": temp_c - 1, "temperature_max": temp_c + 1}
        yield time_s, EMULATOR, json.dumps({"battery_voltage": voltage_v, "battery_current": current_a, **temperatures})


def through(gateway: Gateway, feed: Feed, messages: Iterable[Message]) -> Iterator[Reading | Silence]:
    sources, time_s = {source.topic: source for source in gateway.inputs}, 0.0
    for time_s, topic, text in messages:
        while feed.wake_s <= time_s:
            yield from feed.due(feed.wake_s)
        yield from feed.take(sources[topic], text.encode(), time_s)
    yield from feed.due(time_s + 2)


def track(model: Battery, trip: Trip, gateway: Gateway, messages: Iterable[Message], start_pct: float | None) -> Track:
    """Each published estimate against the reference at its own time."""
    estimator, rows = Estimator(model, initial_soc_pct=start_pct), []
    for item in through(gateway, Feed(gateway, Nameplate(model.capacity_ah)), messages):
        if isinstance(item, Reading) and (e := estimator.step(item.sample)) and not item.filled:
            rows.append((item.sample.time_s, e.soc_pct, e.soc_low_pct, e.soc_high_pct, e.status == "ok"))
    time_s, *figures = np.array(rows).T
    return Track(time_s, trip.soc_pct[np.searchsorted(trip.time_s, time_s, "right") - 1], *figures)


def main() -> int:
    from streamer.training.train import train

    logging.disable(logging.WARNING)
    i3 = load_model("bmw-i3-60ah")
    drives = [trip.rows(np.isfinite(trip.soc_pct)) for trip in datasets.bmw_i3("test")]
    [early], [late] = datasets.fleet_car("train"), datasets.fleet_car("test")
    car = train([early.rows(early.time_s - early.time_s[0] < 4 * 86400)], name="car", cells=91)
    week = late.rows(late.time_s - late.time_s[0] < 7 * 86400)
    senders: list[tuple[str, str, Callable[[Trip, float], Iterator[Message]], tuple[float, ...]]] = [
        ("ovms", OVMS, as_ovms, (10, 60)),
        ("wican", WICAN, as_wican, (10,)),
        ("battery-emulator", EMULATOR, as_battery_emulator, (10, 60, 600)),
    ]
    print("| Gateway | Every | i3 from a known start | Fleet car, a week |\n|---|---|---|---|")
    misleading = []
    for name, topic, send, periods_s in senders:
        gateway = load_gateway(name).at(topic)
        for period_s in periods_s:
            cells = []
            for model, trips in ((i3, drives), (car, [week])):
                starts = [float(trip.soc_pct[0]) if model is i3 else None for trip in trips]
                runs = zip(trips, starts, strict=True)
                m = measure(pool(track(model, trip, gateway, send(trip, period_s), start) for trip, start in runs))
                cells.append(f"{m.rmse_pct:.2f}, {m.coverage_pct:.0f} %, {m.half_width_pct:.1f}, {m.ok_pct:.0f} %")
                misleading.append(m.misleading_pct or 0.0)
            print(f"| `{name}` | {period_s:g} s | {' | '.join(cells)} |", flush=True)
    print(f"Each cell: RMSE, inside, half-width, ok. At most {max(misleading):.1f} % are misleading.")
    return int(max(misleading) > 2)


if __name__ == "__main__":
    raise SystemExit(main())
