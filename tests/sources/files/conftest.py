import pytest

from streamer.sources.files.recording import open_recording
from streamer.sources.files.trip_settings import TripOptions
from streamer.vehicles.profile import load_profile


@pytest.fixture(scope="session")
def read_text(tmp_path_factory):
    """Reads a file of any kind that holds this text, with the i3's profile for frames."""
    path, profile = tmp_path_factory.mktemp("files") / "log.txt", load_profile("bmw-i3-60ah")

    def read(text, **options):
        path.write_bytes(text.encode())
        return list(open_recording(path, TripOptions(**options), profile).readings)

    return read


@pytest.fixture(scope="session")
def read_values(read_text):
    """The same, as (seconds, V, A, C, SOC)."""

    def read(text, **options):
        pairs = ((reading.sample, reading.reference_soc_pct) for reading in read_text(text, **options))
        return [(s.time_s, s.voltage_v, s.current_a, s.battery_temp_c, soc_pct) for s, soc_pct in pairs]

    return read
