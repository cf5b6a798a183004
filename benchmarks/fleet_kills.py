"""kill -9 a fleet or one of its workers under load, or stop its broker: python -m benchmarks.fleet_kills"""

import json
import random
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from itertools import count
from pathlib import Path

import paho.mqtt.client as paho
import psutil
from paho.mqtt.enums import CallbackAPIVersion

from benchmarks import datasets
from benchmarks.broker import LOOPBACK, Mosquitto, subscribed, wait_until
from streamer import Estimator, Sample, load_model
from streamer.fleet.vehicle import KEYS
from streamer.records.trip import Trip

# Half are of the fleet and half of a worker. Before every third, the broker is stopped and started.
KILLS, VEHICLES, START_S = 100, 200, 1_700_000_000
MAX_LIFE_S, SAMPLES_PER_S = 0.5, 2000


@dataclass(frozen=True)
class Result:
    sent: int
    received: int
    missing: int
    wrong: int
    """Estimates whose `seq`, SOC or bounds are not those of one unbroken run."""


def trial(folder: Path, trip: Trip, kills: int, vehicles: int) -> Result:
    """Each vehicle sends its own stretch of the trip, a row for each second. Each blow falls while answers flow."""
    rng, received, turns = random.Random(0), list[bytes](), count()
    taken: list[None] = []
    rows = list(zip(*(getattr(trip, key).tolist() for key in KEYS[1:4]), strict=True))
    sent: list[list[Sample]] = [[] for _ in range(vehicles)]

    def start() -> subprocess.Popen[str]:
        options = ("--mqtt", broker.url, "--state-dir", folder / "state", "--http", 0, "--workers", rng.choice([1, 2]))
        command = [sys.executable, "-m", "streamer", "fleet", *map(str, options)]
        process = subprocess.Popen(command, stderr=subprocess.PIPE, text=True)
        next(line for line in process.stderr or () if "subscribed" in line)
        return process

    def send_for(duration_s: float) -> None:
        for _ in range(round(duration_s * SAMPLES_PER_S / 20) + 1):
            for k in (next(turns) % vehicles for _ in range(20)):
                second = len(sent[k])
                values = rows[(k + second) % len(rows)]
                sent[k].append(Sample(second, *values))
                text = json.dumps(dict(zip(KEYS, (START_S + second, *values), strict=False)))
                sender.publish(f"soc-stream/car-{k}/samples", text, qos=1)
            time.sleep(20 / SAMPLES_PER_S)

    with Mosquitto(folder) as broker, subscribed(broker.port, "soc-stream/+/estimates", received.append):
        sender = paho.Client(CallbackAPIVersion.VERSION2)
        sender.reconnect_delay_set(1, 1)
        sender.on_publish = lambda *_: taken.append(None)
        sender.connect(LOOPBACK, broker.port)
        sender.loop_start()
        fleet = start()
        try:
            for blow in range(kills):
                # While it reconnects, paho lets new messages overtake waiting ones, which a fleet then drops as late.
                wait_until(lambda: sender.is_connected() and len(taken) >= sum(map(len, sent)))
                before = len(received)
                send_for(0.1)
                wait_until(lambda before=before: len(received) > before)  # type: ignore[misc]
                send_for(rng.uniform(0, MAX_LIFE_S))
                if blow % 3 == 2:
                    broker.stop()
                    broker.start()
                workers = [p for p in psutil.Process(fleet.pid).children() if "spawn_main" in " ".join(p.cmdline())]
                if blow % 2 and workers:
                    rng.choice(workers).kill()
                else:
                    with fleet:
                        fleet.kill()
                    fleet = start()
            expected = _replayed(sent)
            total = len(expected)
            wait_until(lambda: time.sleep(0.2) or len(set(received)) >= total)  # type: ignore[func-returns-value]
        finally:
            with fleet:
                fleet.terminate()
            sender.disconnect()
            sender.loop_stop()
    found = [json.loads(text) for text in set(received)]
    answers = [((p["vehicle"], p["time"] - START_S), p["seq"], p["soc_pct"], p["soc_high_pct"]) for p in found]
    wrong = sum(
        (seq, soc_pct) != expected[key][:2] or not 0 <= high_pct - expected[key][2] <= 1e-3
        for key, seq, soc_pct, high_pct in answers
    )
    return Result(total, len(received), len(expected.keys() - {key for key, *_ in answers}), wrong)


def _replayed(sent: list[list[Sample]]) -> dict[tuple[str, float], tuple[int, float, float]]:
    model, expected = load_model("bmw-i3-60ah"), {}
    for k, samples in enumerate(sent):
        for seq, e in enumerate(filter(None, map(Estimator(model).step, samples))):
            expected[f"car-{k}", e.elapsed_s] = seq, round(e.soc_pct, 3), e.soc_high_pct
    return expected


def main() -> int:
    trip = datasets.trip_files("bmw_i3/test/TripB29*")[0].rows(slice(None, None, 10))
    with tempfile.TemporaryDirectory() as folder:
        result = trial(Path(folder), trip, KILLS, VEHICLES)
    print(f"{KILLS} kills and {KILLS // 3} outages: {result}")
    return int(bool(result.missing or result.wrong))


if __name__ == "__main__":
    raise SystemExit(main())
