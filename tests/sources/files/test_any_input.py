"""Whatever a file holds, it gives samples or one clear error, and no more of either than its size explains."""

import math
import tracemalloc

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamer import InputError

DATA = "DB 24 03 0E A0 71 85 5A"
# A header, and a row into which its number goes.
SEEDS = {
    "trip": ("Time (s),[BMS] Battery Voltage (HV)(V),I/mA,Temp,SOC", "{},370.5,-1500,20,55,0"),
    "packed": ("time,voltage,current", "6140959{}0,370,2"),
    "quoted": ('"Date Time,V,I"', '"14-Mar-2023 07:10:0{},370,2"'),
    "wide": ('time,"HV Voltage (V)","HV Current (A)",', "10:00:0{0}.100,370,,\n10:00:0{0}.200,,2,"),
    "long": ("SECONDS;PID;VALUE;UNITS", "{0};HV Voltage;370;V\n{0};HV Current;2;A\n{0};SOC;2;%"),
    "history": (
        "entity_id,state,last_changed",
        "sensor.a_voltage,53,2025-01-01T10:0{0}:00Z\nsensor.a_current,2,2025-01-01T10:0{0}:00Z",
    ),
    "frame table": ("Time\tID\tLen\tData", "{}0\t0x112\t8\t" + DATA),
    "spread bytes": ("Time,ID,DLC,D1", "10:00:0{}.5,112,8," + DATA.replace(" ", ",")),
    "CANHacker": ("@ TEXT @", "1{},000000\t1\t0004\t112\t8\t" + DATA),
    "no header": ("", "{}.5 112 8 " + DATA),
    "ASC": ("date Tue Oct 8 14:30:00 2024\nbase hex timestamps relative", "0.0{}1 1 112 Rx d 8 " + DATA),
}
PIECES = [*',;\t\n"[]()#:.-|\0 ²\u0663', "", "nan", "1e999", "9" * 30, "9" * 5000, "0x", "0001", "unavailable", "d "]
EDITS = st.lists(st.tuples(st.integers(0, 400), st.integers(0, 6), st.sampled_from(PIECES)), min_size=1, max_size=5)
MAX_FILLED_PER_ROW = 170


def assert_samples_or_one_error(read_text, text):
    try:
        samples = [reading.sample for reading in read_text(text)]
    except InputError as error:
        assert "log.txt" in str(error) and str(error).isprintable() and len(str(error)) < 4000
    else:
        times_s = [sample.time_s for sample in samples]
        assert times_s[0] == 0 and times_s == sorted(times_s)
        assert all(math.isfinite(sample.time_s + sample.voltage_v + sample.current_a) for sample in samples)
        assert len(samples) <= MAX_FILLED_PER_ROW * len(text.splitlines())


def seed(name):
    header, row = SEEDS[name]
    return "\n".join([header, *map(row.format, range(4)), ""])


@pytest.mark.parametrize("name", SEEDS)
def test_seed_is_read(read_text, name):
    assert sum(not reading.filled for reading in read_text(seed(name))) == 4


@pytest.mark.parametrize("name", SEEDS)
@settings(derandomize=True, database=None, deadline=None, max_examples=60)
@given(edits=EDITS)
def test_damaged_file_gives_samples_or_one_error(read_text, name, edits):
    text = seed(name)
    for at, cut, piece in edits:
        at %= len(text)
        text = text[:at] + piece + text[at + cut :]
    assert_samples_or_one_error(read_text, text)


@pytest.mark.parametrize("name", ["trip", "history", "frame table", "no header"])
@pytest.mark.parametrize("piece", ["1", "0A ", "(", '"', "a,"])
def test_longest_lines_take_little_memory(read_text, name, piece):
    line = piece * (60_000 // len(piece)) + "\n"
    tracemalloc.start()
    try:
        assert_samples_or_one_error(read_text, line + seed(name) + line)
        assert tracemalloc.get_traced_memory()[1] < 30e6
    finally:
        tracemalloc.stop()
