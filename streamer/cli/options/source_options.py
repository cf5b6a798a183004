"""The options that say where samples come from. A source's libraries are imported only if it is used."""

import argparse
import itertools
import logging
import math
from collections.abc import AsyncIterable, AsyncIterator, Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from streamer.cli.options import broker_options, model_options, trip_options
from streamer.estimation.errors import InputError
from streamer.estimation.features.screen import refuse_other_battery
from streamer.estimation.model.model import Battery
from streamer.records.reading import ChargerReading, Event, Reading, Silence, SourceClock
from streamer.sources.files.recording import open_recording
from streamer.sources.files.replay import paced

log = logging.getLogger(__name__)

# Neither of the first two can be taken for a real car by whatever acts on its topics.
REPLAY_ID, DEMO_ID, LIVE_ID = "replay", "simulated-demo", "car"
# The battery is judged on this many readings with a voltage, looked for among this many: contactors may start open.
LIVE_READINGS, MAX_CHECKED_READINGS = 9, 20_000


@dataclass(frozen=True, slots=True)
class Source:
    """A source, with the model that suits it."""

    readings: AsyncIterable[Event]
    choice: model_options.Choice
    name: str
    default_id: str
    live: bool = False
    patience_s: float = 0.0
    """For this long it may rightly give nothing. It says so itself when it has fallen silent."""
    clock: SourceClock | None = None
    """What a live source times its readings by. A replay has its file's times."""


def from_arguments(namespace: argparse.Namespace) -> Source:
    if namespace.can or namespace.elm327:
        source = _live(namespace)
    elif namespace.gateway is not None:
        source = _gateway(namespace)
    else:
        source = _replay(namespace)
    if namespace.charger is not None and source.clock:
        source = replace(source, readings=_with_charger(namespace, source.readings, source.clock))
    if namespace.record is None:
        return source
    from streamer.sources.files.recorder import check_recording, recorded

    check_recording(namespace.record)
    return replace(source, readings=recorded(source.readings, namespace.record, charger=namespace.charger is not None))


def _replay(namespace: argparse.Namespace) -> Source:
    events: Iterator[Reading | ChargerReading]
    if namespace.demo:
        from streamer.replay import demo_trip

        events, name, recording = demo_trip.readings(), "simulated trip", None
    else:
        options, profile = trip_options.from_arguments(namespace), model_options.profile_of(namespace)
        recording = open_recording(Path(namespace.replay), options, profile)
        events, name = recording.events, namespace.replay
    choice = model_options.from_arguments(namespace, recording, demo=namespace.demo)
    if namespace.demo:
        log.info("This trip is simulated: it shows how soc-stream works, not how accurate it is.")
    checked = _checked(events, choice.model, name, has_state=namespace.state_dir is not None)
    return Source(paced(checked, namespace.speed), choice, Path(name).name, DEMO_ID if namespace.demo else REPLAY_ID)


def _live(namespace: argparse.Namespace) -> Source:
    from streamer.sources.can.decoder import FrameDecoder
    from streamer.sources.live.bus import read_bus
    from streamer.sources.live.elm327 import read_elm327
    from streamer.sources.live.schedule import Schedule
    from streamer.sources.live.source import LiveSource

    profile, name = model_options.profile_of(namespace), namespace.can or namespace.elm327
    choice = model_options.from_arguments(namespace)
    _check_live_speed(namespace.speed)
    if namespace.invert_current:
        raise InputError("--invert-current is for files. On a bus, correct the sign in the vehicle's profile.")
    if not profile.requests and (namespace.poll or namespace.elm327 or not profile.signals):
        raise InputError(f"profile {profile.name} has no requests to poll with. Choose another --vehicle, or add them.")
    decoder, schedule = FrameDecoder(profile), Schedule(profile.requests, namespace.poll_again)
    if namespace.can:
        reader = partial(read_bus, name, decoder, schedule if namespace.poll else None)
    else:
        reader = partial(read_elm327, name, decoder, schedule)
    clock = SourceClock(namespace.speed)
    readings = _watched(LiveSource(name, reader, clock=clock), choice.model, name)
    return Source(readings, choice, name, LIVE_ID, live=True, clock=clock)


def _gateway(namespace: argparse.Namespace) -> Source:
    from streamer.sources.live.gateways.feed import Feed
    from streamer.sources.live.gateways.mapping import is_topic, load_gateway
    from streamer.sources.live.gateways.source import GatewaySource

    if (topic := namespace.gateway_topic and namespace.gateway_topic.rstrip("/")) and not is_topic(topic):
        raise InputError("--gateway-topic must be one vehicle's topic, without + or #. For several, use fleet.")
    gateway, choice = load_gateway(namespace.gateway).at(topic), model_options.from_arguments(namespace)
    _check_live_speed(namespace.speed)
    feed = Feed(gateway, choice.nameplate, invert=namespace.invert_current, speed=namespace.speed)
    clock = SourceClock(namespace.speed)
    source = GatewaySource(gateway, feed, broker_options.for_gateway(namespace), clock=clock)
    readings = _watched(source, choice.model, gateway.name)
    return Source(readings, choice, gateway.name, LIVE_ID, live=True, patience_s=gateway.max_silence_s, clock=clock)


def _with_charger(
    namespace: argparse.Namespace, battery: AsyncIterable[Event], clock: SourceClock
) -> AsyncIterator[Event]:
    from streamer.sources.live.chargers.feed import ChargerFeed
    from streamer.sources.live.chargers.mapping import load_charger
    from streamer.sources.live.chargers.source import ChargerSource, merged

    spellings = load_charger(namespace.charger).spellings(namespace.charger_topic)
    if namespace.charger_vehicle and not spellings[0].input("vehicle"):
        log.warning("--charger-vehicle is not used, since %s does not say which car is plugged in.", spellings[0].name)
    feed = ChargerFeed(spellings, namespace.charger_vehicle, clock(), clock.speed)
    option = "--mqtt" if namespace.charger_mqtt is None else "--charger-mqtt"
    return merged(battery, ChargerSource(feed, broker_options.for_charger(namespace), clock, option))


def _check_live_speed(speed: float) -> None:
    if speed == math.inf:
        raise InputError("a live source has no --speed max. Leave --speed out.")
    if speed != 1:
        log.warning("--speed %g is right only against an emulator at that speed, never on a car.", speed)


async def _watched(
    source: AsyncIterable[Reading | Silence], model: Battery, name: str
) -> AsyncIterator[Reading | Silence]:
    """Say so if the first readings are another battery's. The estimator gives nothing for them, and a service waits."""
    voltages_v: list[float] = []
    async for item in source:
        if isinstance(item, Reading) and len(voltages_v) < LIVE_READINGS:
            voltages_v.append(item.sample.voltage_v)
            try:
                if len(voltages_v) == LIVE_READINGS:
                    refuse_other_battery(model, voltages_v, name)
            except InputError as error:
                log.error("%s", error)
        yield item


def _checked(
    events: Iterator[Reading | ChargerReading], model: Battery, name: str, *, has_state: bool
) -> Iterator[Reading | ChargerReading]:
    """Return the same events once their start has been checked, so that a refused file opens no sink."""
    start: list[Reading | ChargerReading] = []
    voltages_v: list[float] = []
    live = 0
    for event in itertools.islice(events, MAX_CHECKED_READINGS):
        start.append(event)
        if isinstance(event, Reading):
            voltages_v.append(event.sample.voltage_v)
            live += event.sample.voltage_v != 0
            if live == LIVE_READINGS:
                break
    if not start:
        raise InputError(f"{name}: too few usable samples for an estimate. Give a longer trip.")
    if voltages_v:
        refuse_other_battery(model, voltages_v, name)
    elif len(start) < MAX_CHECKED_READINGS and not has_state:
        raise InputError(
            f"{name}: only a wallbox's rows, so there is no SOC to count on from. "
            "Add samples of the battery, or give the --state-dir of an earlier trip."
        )
    return itertools.chain(start, events)
