"""The BMW i3 trips that the benchmarks run on."""

import os
import sys
from pathlib import Path

from streamer.sources.trip_file import read_trip
from streamer.sources.trip_settings import TripOptions
from streamer.training.trip import Trip

MODEL = "bmw-i3-60ah"


def load_trips(pattern: str) -> list[Trip]:
    """Read the trips that match a pattern under bmw_i3/, or exit with 2 and say where they belong."""
    folder = os.environ.get("SOC_STREAM_DATA")
    paths = sorted(Path(folder, "bmw_i3").glob(pattern)) if folder else []
    if not paths:
        print(
            f"No bmw_i3/{pattern}. Set SOC_STREAM_DATA to the folder that replay/README.md lays out.", file=sys.stderr
        )
        raise SystemExit(2)
    return [Trip.from_readings(path.name, read_trip(path, TripOptions())) for path in paths]
