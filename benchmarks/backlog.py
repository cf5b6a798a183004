"""A day's backlog, against a bare aiomqtt loop with QoS 1: python -m benchmarks.backlog"""

import asyncio
import json
import resource
import tempfile
import time
from pathlib import Path

import aiomqtt

from benchmarks.broker import LOOPBACK, NO_DELAY, Mosquitto, subscribed, wait_until
from streamer import Estimator, Sample, load_model
from streamer.mqtt.broker_address import parse_url
from streamer.records.payload import PayloadBuilder, to_json
from streamer.records.reading import Reading
from streamer.sinks.mqtt import Publishing, open_mqtt
from streamer.storage.store import Store, open_store
from streamer.tracker import Tracker

DAY, BARE, MIN_RATIO, MAX_GROWTH_MB = 86_400, 20_000, 0.25, 10.0


async def drain(url: str, store: Store) -> None:
    async with open_mqtt(Publishing(parse_url(url), "car"), store):
        pass


async def bare(port: int, text: str) -> None:
    async with aiomqtt.Client(LOOPBACK, port, socket_options=NO_DELAY) as client:
        for _ in range(BARE):
            await client.publish("soc-stream/car/estimates", text, qos=1)


def main() -> int:
    tracker = Tracker(Estimator(load_model("bmw-i3-60ah")), PayloadBuilder("car", time.time()))
    payload = tracker.step(Reading(Sample(0.0, 375.0, -2.0, 20.0, 15.0), 55.0))
    assert payload
    in_order = 0

    def receive(text: bytes) -> None:
        nonlocal in_order
        in_order += json.loads(text)["seq"] == in_order

    with (
        tempfile.TemporaryDirectory() as folder,
        Mosquitto(Path(folder)) as broker,
        open_store(Path(folder) / "state", "car") as store,
        subscribed(broker.port, "soc-stream/car/estimates", receive),
    ):
        for payload["seq"] in range(DAY):
            store.add(payload["seq"], to_json(payload))
        before_kb, start_s = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.monotonic()
        asyncio.run(drain(broker.url, store))
        wait_until(lambda: in_order == DAY)
        rate, start_s = DAY / (time.monotonic() - start_s), time.monotonic()
        growth_mb = (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before_kb) / 1024
        asyncio.run(bare(broker.port, to_json(payload)))
        bare_rate = BARE / (time.monotonic() - start_s)
    print(f"{in_order} of {DAY} in order at {rate:.0f}/s; bare loop {bare_rate:.0f}/s; ratio {rate / bare_rate:.2f}")
    print(f"Peak memory grew by {growth_mb:.1f} MB")
    return int(in_order < DAY or rate < MIN_RATIO * bare_rate or growth_mb > MAX_GROWTH_MB)


if __name__ == "__main__":
    raise SystemExit(main())
