"""soc-stream emulate: play a trip as the car, to try --can without one."""

import argparse
import logging
from itertools import chain, islice

from streamer.cli.options import model_options, trip_options
from streamer.sources.files.recording import open_recording
from streamer.sources.live.bus import open_bus
from streamer.sources.live.emulator import Emulator, refuse_busy_bus

log = logging.getLogger(__name__)


def run(namespace: argparse.Namespace) -> int:
    profile = model_options.profile_of(namespace)
    readings = open_recording(namespace.trip, trip_options.from_arguments(namespace), profile).readings
    first = list(islice(readings, 1))  # A bad file is refused before anything is sent.
    try:
        with open_bus(namespace.can, profile.bitrate, sending=True) as bus:
            emulator = Emulator(bus, profile, broadcast=not namespace.no_broadcast)
            refuse_busy_bus(bus, profile)
            log.info("Playing %s as a %s on %s.", namespace.trip, profile.name, namespace.can)
            emulator.play(chain(first, readings), namespace.speed)
    except ConnectionError as error:
        raise ConnectionError(f"{namespace.can}: {error}. Check that it exists and is up.") from None
    return 0
