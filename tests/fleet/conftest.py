import json
import subprocess
import sys

import pytest

from streamer.fleet.vehicle import KEYS

START_S = 1_700_000_000


@pytest.fixture(scope="session")
def real_trips(i3_trip, tmp_path_factory):
    """For each of three real trips: its rows in Unix time, at 2 Hz, and what a single replay gives for them."""
    found = []
    for name in ("A04", "B11", "B16"):
        trip, path = i3_trip(name, 0, 90, step_s=0.5), tmp_path_factory.mktemp("trips") / "trip.csv"
        columns = [(trip.time_s + START_S).tolist(), *(getattr(trip, key).tolist() for key in KEYS[1:])]
        rows = [dict(zip(KEYS, row, strict=True)) for row in zip(*columns, strict=True)]
        path.write_text("".join(",".join(map(str, row)) + "\n" for row in [KEYS, *(row.values() for row in rows)]))
        command = [sys.executable, "-m", "streamer", "--replay", path, "--speed", "max", "--no-mqtt", "--output", "-"]
        found.append((rows, [json.loads(line) for line in subprocess.check_output(command).splitlines()]))
    return found


@pytest.fixture(scope="session")
def vehicles(real_trips):
    """Twelve ids, each with its rows and its expected estimates."""
    spread = {f"car-{k}": real_trips[k % 3] for k in range(12)}
    return {name: (rows, [each | {"vehicle": name} for each in replayed]) for name, (rows, replayed) in spread.items()}
