"""Vehicles at 1 Hz through Mosquitto, beside a bare aiomqtt relay: python -m benchmarks.fleet [VEHICLES...]"""

import asyncio
import json
import multiprocessing
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import aiomqtt
import numpy as np
import paho.mqtt.client as paho
import psutil
from paho.mqtt.enums import CallbackAPIVersion

from benchmarks import datasets
from benchmarks.broker import LOOPBACK, NO_DELAY, Mosquitto, subscribed, wait_until
from streamer.fleet.vehicle import KEYS

COUNTS, REQUIRED = (100, 1000, 1500, 2000), 1000
# The first 20 s of a vehicle cost more than the rest, and its first save comes at 30 s.
SECONDS, BURST = 60, 10
# A rate is held if nothing is lost and the last ten seconds' samples are answered this fast.
MAX_FINAL_DELAY_S = 1.0


@dataclass(frozen=True)
class Result:
    lost: int
    p99_s: float
    final_s: float
    cpu_s: float
    memory_mb: float

    @property
    def held(self) -> bool:
        return not self.lost and self.final_s < MAX_FINAL_DELAY_S


def relay(port: int) -> None:
    async def forward() -> None:
        async with aiomqtt.Client(LOOPBACK, port, socket_options=NO_DELAY) as client:
            await client.subscribe("soc-stream/+/samples", qos=1)
            async for message in client.messages:
                text = json.dumps({"time": json.loads(message.payload)["time_s"]})
                await client.publish(message.topic.value.replace("samples", "estimates"), text, qos=1)

    asyncio.run(forward())


@contextmanager
def running(broker: Mosquitto, folder: Path, *, bare: bool) -> Iterator[psutil.Process]:
    command = [
        sys.executable,
        "-m",
        "streamer",
        "fleet",
        "--mqtt",
        broker.url,
        "--state-dir",
        str(folder),
        "--http",
        "0",
    ]
    process: multiprocessing.Process | subprocess.Popen[bytes]
    if bare:
        (process := multiprocessing.Process(target=relay, args=(broker.port,))).start()
    else:
        process = subprocess.Popen(command, stderr=subprocess.DEVNULL)
    try:
        time.sleep(5)
        yield psutil.Process(process.pid)
    finally:
        process.terminate()
        psutil.Process(process.pid).wait()


def usage(process: psutil.Process) -> tuple[float, float]:
    family = [process, *process.children(recursive=True)]
    return sum(sum(p.cpu_times()[:2]) for p in family), sum(p.memory_info().rss for p in family) / 1e6


def trial(rows: list[dict[str, float]], count: int, *, bare: bool = False) -> Result:
    """Each vehicle sends its own stretch of a real trip. The delay counts from when a sample was due."""
    delays_s: list[float] = []

    def receive(text: bytes) -> None:
        delays_s.append(time.time() - json.loads(text)["time"])

    with (
        tempfile.TemporaryDirectory() as folder,
        Mosquitto(Path(folder)) as broker,
        subscribed(broker.port, "soc-stream/+/estimates", receive),
        running(broker, Path(folder) / "state", bare=bare) as process,
    ):
        client = paho.Client(CallbackAPIVersion.VERSION2)
        client.max_inflight_messages_set(0)
        client.connect(LOOPBACK, broker.port)
        client.loop_start()
        (before_s, _), start_s = usage(process), round(time.time()) + 1
        for second in range(SECONDS):
            for k in range(count):
                due_s = start_s + second + round(k // BURST * BURST / count, 3)
                if k % BURST == 0:
                    time.sleep(max(due_s - time.time(), 0.0))
                sample = rows[k % (len(rows) - SECONDS) + second] | {"time_s": due_s}
                client.publish(f"soc-stream/car-{k}/samples", json.dumps(sample), qos=1)
        wait_until(lambda: len(delays_s) >= count * SECONDS)
        cpu_s, memory_mb = usage(process)
        client.disconnect()
        client.loop_stop()
    p99_s, final_s = np.quantile(delays_s, 0.99), np.median(delays_s[-10 * count :])
    return Result(count * SECONDS - len(delays_s), float(p99_s), float(final_s), cpu_s - before_s, memory_mb)


def main() -> int:
    trip = datasets.trip_files("bmw_i3/test/TripB29*")[0].rows(slice(None, None, 10))
    rows = [
        dict(zip(KEYS[1:5], row, strict=True))
        for row in zip(*(getattr(trip, key).tolist() for key in KEYS[1:5]), strict=True)
    ]
    print(
        "| | Vehicles | Lost | Held | p99 delay, ms | CPU per sample, us | Memory, MB |\n|---|---|---|---|---|---|---|"
    )
    results = {}
    for count, bare in [*((int(count), False) for count in sys.argv[1:] or COUNTS), (REQUIRED, True)]:
        r = results[count, bare] = trial(rows, count, bare=bare)
        cells = (
            count,
            r.lost,
            "yes" if r.held else "no",
            round(1e3 * r.p99_s),
            round(1e6 * r.cpu_s / count / SECONDS),
            round(r.memory_mb),
        )
        print(f"| {'Bare relay' if bare else 'Fleet'} | {' | '.join(map(str, cells))} |", flush=True)
    return int(not any(r.held for (count, bare), r in results.items() if count >= REQUIRED and not bare))


if __name__ == "__main__":
    raise SystemExit(main())
