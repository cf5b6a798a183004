"""soc-stream with no subcommand: estimate from a source and publish."""

import argparse
import asyncio
import itertools
import logging
import math
import re
import time
from collections.abc import Iterator
from pathlib import Path

from streamer import service
from streamer.cli import model_options, sink_options, trip_options
from streamer.estimation.errors import InputError
from streamer.estimation.estimator import Estimator
from streamer.estimation.model import Model
from streamer.estimation.screen import refuse_other_battery
from streamer.payload import PayloadBuilder
from streamer.reading import Reading
from streamer.sinks.file import check_target
from streamer.sources.replay import paced
from streamer.sources.trip_file import read_trip

logger = logging.getLogger(__name__)

# Neither can be taken for a real car by whatever acts on its topics.
REPLAY_ID = "replay"
DEMO_ID = "simulated-demo"
# Above this speed an hour's trip is over within a minute, so an embedded broker waits for a subscriber first,
FAST_SPEED = 60.0
# and this is long enough to paste the command that it prints into another terminal.
SUBSCRIBER_WAIT_S = 10.0
# The battery is judged on this many readings with a voltage, looked for among this many: contactors may start open.
LIVE_READINGS, MAX_CHECKED_READINGS = 9, 20_000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options of the streaming command."""
    group = parser.add_argument_group("stream")
    source = group.add_mutually_exclusive_group()
    source.add_argument("--demo", action="store_true", help="replay a simulated trip; needs nothing")
    source.add_argument("--replay", metavar="FILE", help="replay a recorded trip")
    group.add_argument("--speed", metavar="N|max", type=_speed, default=1.0, help="times real time (default: 1)")
    group.add_argument(
        "--initial-soc", metavar="PCT", type=model_options.percent, help="the SOC at the start, if you know it"
    )
    group.add_argument(
        "--id", metavar="NAME", type=_vehicle_id, help=f"names the topics (default: {REPLAY_ID} or {DEMO_ID})"
    )
    sink_options.add_arguments(parser)
    model_options.add_arguments(parser)
    trip_options.add_arguments(parser)


def run(namespace: argparse.Namespace) -> int:
    """Stream until the source ends or a signal comes."""
    if not namespace.demo and namespace.replay is None:
        raise InputError("nothing to estimate from. Try soc-stream --demo, or --replay FILE; --help lists the rest.")
    if namespace.output is not None:
        check_target(namespace.output, filter(None, (namespace.replay, namespace.model, namespace.vehicle)))
    model = model_options.from_arguments(namespace)
    if namespace.demo:
        from streamer.replay import demo_trip

        logger.info("This trip is simulated: it shows how soc-stream works, not how accurate it is.")
        readings, name, vehicle = demo_trip.readings(), "simulated trip", namespace.id or DEMO_ID
    else:
        readings = read_trip(Path(namespace.replay), trip_options.from_arguments(namespace))
        name, vehicle = namespace.replay, namespace.id or REPLAY_ID

    readings = _checked(readings, model, name)
    sinks = sink_options.from_arguments(
        namespace,
        vehicle=vehicle,
        title=f"{vehicle}: {Path(name).name}",
        subscriber_wait_s=SUBSCRIBER_WAIT_S if namespace.speed > FAST_SPEED else 0.0,
    )
    estimator = Estimator(model, initial_soc_pct=namespace.initial_soc)
    payloads = PayloadBuilder(vehicle, start_unix_s=time.time())
    asyncio.run(service.serve(paced(readings, namespace.speed), estimator, payloads, sinks))
    return 0


def _checked(readings: Iterator[Reading], model: Model, name: str) -> Iterator[Reading]:
    """Return the same readings once their start has been checked, so that a refused file opens no sink."""
    start: list[Reading] = []
    live = 0
    for reading in itertools.islice(readings, MAX_CHECKED_READINGS):
        start.append(reading)
        live += reading.sample.voltage_v != 0
        if live == LIVE_READINGS:
            break
    if not start:
        raise InputError(f"{name}: too few usable samples for an estimate. Give a longer trip.")
    refuse_other_battery(model, (reading.sample.voltage_v for reading in start), name)
    return itertools.chain(start, readings)


def _speed(text: str) -> float:
    try:
        return math.inf if text.lower() == "max" else model_options.positive_number(text)
    except argparse.ArgumentTypeError:
        raise argparse.ArgumentTypeError(f"{text!r} is neither a number above 0 nor max") from None


def _vehicle_id(text: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9_-]{1,64}", text):
        raise argparse.ArgumentTypeError(f"{text!r} cannot name a topic; use 1 to 64 of A-Z, a-z, 0-9, _ and -")
    return text
