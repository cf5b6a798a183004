import asyncio

import pytest

from streamer import InputError, Sample
from streamer.records.reading import Reading
from streamer.sources.files.recorder import check_recording, recorded
from streamer.sources.files.replay import paced
from streamer.sources.files.tables.trip_file import read_trip


def test_recording_makes_its_folders(tmp_path):
    path, readings = tmp_path / "trips" / "may" / "leaf.csv", [Reading(Sample(0, 370.5, -2, 18), 60)]

    async def record():
        return [item async for item in recorded(paced(readings, 1), path)]

    check_recording(path)
    assert asyncio.run(record()) == list(read_trip(path)) == readings


def test_file_in_the_place_of_a_folder_is_refused_at_the_start(tmp_path):
    (tmp_path / "trips").touch()
    with pytest.raises(InputError, match="trips is not a folder"):
        check_recording(tmp_path / "trips" / "leaf.csv")
