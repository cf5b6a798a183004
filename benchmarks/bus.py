"""The live bus: its cost at full load, and trip 61 through the emulator: python -m benchmarks.bus [load|trip]"""

import asyncio
import sys
import threading
import time
from collections.abc import Callable
from functools import partial
from itertools import cycle, islice

import can
import cantools.database
import numpy as np

from benchmarks.datasets import find
from streamer import Estimator, load_model
from streamer.records.payload import Payload, PayloadBuilder
from streamer.records.reading import Reading
from streamer.sources.can.decoder import FrameDecoder
from streamer.sources.files.tables.trip_file import read_trip
from streamer.sources.live.bus import read_bus
from streamer.sources.live.emulator import Emulator
from streamer.sources.live.schedule import Schedule
from streamer.sources.live.source import LiveSource
from streamer.tracker import Tracker
from streamer.vehicles.profile import DEFAULT_PROFILE, load_profile

PROFILE = load_profile(DEFAULT_PROFILE)
FRAMES_PER_S, LOAD_S, BURST, MAX_CORE_SHARE = 9000, 10, 9, 0.5
TRIP_SPEED, MAX_DIFFERENCE_PCT = 10.0, 0.5


def tracker() -> Tracker:
    return Tracker(Estimator(load_model(PROFILE.model)), PayloadBuilder("car", 0.0))


def follow(car: Callable[[], object], decoder: FrameDecoder, schedule: Schedule | None, speed: float) -> list[Payload]:
    """Run the live source, and the car in a thread, until the bus falls silent."""
    payloads, ours = [], tracker()

    async def listen() -> None:
        async for item in LiveSource("bus", partial(read_bus, "virtual:bench", decoder, schedule), speed):
            if not isinstance(item, Reading):
                return
            if payload := ours.step(item):
                payloads.append(payload)

    threading.Timer(0.1, car).start()
    asyncio.run(listen())
    return payloads


def load() -> bool:
    """Every frame is one of the battery's, from a real capture, so none is filtered out."""
    ids = {each["can_id"] for each in FrameDecoder(PROFILE).filters}
    frames = [m for m in can.LogReader(find("can/bmw_i3/120ah*.log.gz")[0]) if m.arbitration_id in ids - {0x607, 0x660}]
    total, sending_s = FRAMES_PER_S * LOAD_S, list[float]()

    def car() -> None:
        with can.Bus("bench", "virtual") as bus:
            start_s = time.monotonic()
            for k, message in enumerate(islice(cycle(frames), total)):
                if k % BURST == 0:
                    time.sleep(max(start_s + k / FRAMES_PER_S - time.monotonic(), 0.0))
                bus.send(message)
        sending_s.append(time.thread_time())

    decoder, start_s = FrameDecoder(PROFILE), time.process_time()
    follow(car, decoder, None, 1.0)
    ours_s, start_s = time.process_time() - start_s - sending_s[0], time.thread_time()
    database = cantools.database.Database()
    database.add_dbc_file(str(PROFILE.dbc))
    with can.Bus("bench", "virtual") as bus:
        threading.Thread(target=car).start()
        while (message := bus.recv(1.0)) is not None:
            database.decode_message(message.arbitration_id, bytes(message.data), decode_choices=False)
    plain_s, lost = time.thread_time() - start_s, total - decoder.seen.total()
    print(f"{FRAMES_PER_S} frames/s, {lost} lost: decoding and estimating take {ours_s / LOAD_S:.0%} of a core")
    print(f"A plain python-can and cantools loop takes {plain_s / LOAD_S:.0%}; ratio {ours_s / plain_s:.1f}")
    return not lost and ours_s / LOAD_S < MAX_CORE_SHARE


def trip() -> bool:
    # Car and listener share this process, and the speed magnifies every wait for the interpreter's lock.
    sys.setswitchinterval(0.0002)
    readings, replayed, met = list(read_trip(find("bmw_i3/test/TripB29*")[0])), tracker(), True
    expected = np.array([(p["elapsed_s"], p["soc_pct"]) for reading in readings if (p := replayed.step(reading))])
    for polled in (False, True):
        with can.Bus("bench", "virtual") as bus:
            car = partial(Emulator(bus, PROFILE, broadcast=not polled).play, readings, TRIP_SPEED)
            schedule = Schedule(PROFILE.requests) if polled else None
            time.sleep(0.1)
            payloads = follow(car, FrameDecoder(PROFILE), schedule, TRIP_SPEED)
        apart = np.abs([p["soc_pct"] - np.interp(p["elapsed_s"], *expected.T) for p in payloads])
        print(
            f"{'Polled' if polled else 'Broadcast'}: {len(payloads)} estimates; from the replay {apart.max():.2f} at "
            f"most, {apart[60:].max():.2f} after the first minute, {apart[-1]:.2f} at the end"
        )
        met &= bool(apart.max() <= MAX_DIFFERENCE_PCT)
    return met


if __name__ == "__main__":
    raise SystemExit(not all([{"load": load, "trip": trip}[name]() for name in sys.argv[1:] or ("load", "trip")]))
