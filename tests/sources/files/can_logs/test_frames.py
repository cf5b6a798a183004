"""The same frames, as each tool writes them, give the same readings."""

from datetime import UTC, datetime

import pytest

from streamer import InputError

DATA = "DB 24 03 0E A0 71 85 5A"
COMMAS, PACKED = DATA.replace(" ", ","), DATA.replace(" ", "")
BYTES = "D1,D2,D3,D4,D5,D6,D7,D8"
# From a frame's time in milliseconds to its line. The log runs past the top of a minute.
LOGS = {
    "SavvyCAN in ms": (
        f"Time Stamp,ID,Extended,Bus,DLC,{BYTES}",
        lambda ms: f"{ms},112,0,1,8,{COMMAS.replace('0E', 'e')}",
    ),
    "SavvyCAN in us": (f"Time Stamp,ID,Extended,Bus,DLC,{BYTES}", lambda ms: f"{ms}000,112,0,1,8,{COMMAS}"),
    "tabs": ("Ch\tTime\tFlags\tCAN ID\tLen\tData\tNote", lambda ms: f"0\t{ms}\t\t0x00000112\t8\t0x{DATA} \tx"),
    "padded with NUL": (
        "NO   Time Scale   Frame Format    Frame ID   Length   \0 Data ",
        lambda ms: (
            f"1\0 10:{ms // 60000:02}:{ms // 1000 % 60:02}:{ms % 1000:03}  \0Standard frame  \0000112  \0"
            f"8  \0{DATA}  \0"
        ),
    ),
    "CANedge": (
        "TimestampEpoch;BusChannel;ID;IDE;DLC;DataLength;DataBytes",
        lambda ms: f"{1.7e9 + ms / 1000:.3f};1;112;0;8;8;{PACKED}",
    ),
    "named unit": ("id,data,Time (ms)", lambda ms: f"0x112,{PACKED},{ms}.0"),
    "decimal bytes": (f"time,id,{BYTES}", lambda ms: f"{ms},0x112,{','.join(map(str, bytes.fromhex(DATA)))}"),
    "CANHacker": (
        "@ TEXT @ 3 @ 64 @ 0 @ 50 @ 490 @ 00:00:00.490 @\r# $LocalTime=09:00:00.000",
        lambda ms: f'{ms // 1000 % 60:02},{ms % 1000:03}000\t1\t00000004\t112\t8\t{DATA}\t00000000\t "   q  \t',
    ),
    "first CANHacker": (
        "Time   ID     DLC Data     Comment",
        lambda ms: f"{ms // 1000 % 60:02},{ms % 1000:03} 112      8 {DATA}",
    ),
    "BUSMASTER": (
        "***BUSMASTER***",
        lambda ms: f"9:{ms // 60000}:{ms // 1000 % 60}:{ms % 1000:03}0 Rx 1 0x112 s 8 {DATA}",
    ),
    "no header": ("", lambda ms: f"{ms}  112  8  {DATA}"),
}


def frames(readings):
    return [(round(values[0], 3), *values[1:3]) for values in readings]


EXPECTED = [(k / 100, 358.7, 124.3) for k in range(50)]


@pytest.mark.parametrize("name", LOGS)
def test_table_of_frames_is_read_in_its_own_unit(read_values, caplog, name):
    header, line = LOGS[name]
    assert frames(read_values("\r\n".join([header, *map(line, range(59_800, 60_300, 10)), ""]))) == EXPECTED
    assert "skipped" not in caplog.text


@pytest.mark.parametrize("line", [f"112{PACKED}", f"112 {DATA} ", f"112 8 {DATA} <DATA ERROR"])
def test_monitor_dump_needs_only_its_rate(read_values, line):
    text = ">ATMA\n" + f"{line}\n" * 50 + "BUFFER FULL\n"
    with pytest.raises(InputError, match="--sample-rate"):
        read_values(text)
    assert frames(read_values(text, sample_rate_hz=100)) == EXPECTED


def asc(kind, stamps_s, date="Tue Oct 8 02:30:00.000 pm 2024"):
    events = (
        f" {s:.6f} 1 112 Rx d 8 {DATA}\n" if k % 2 else f" {s:.6f} 1 ErrorFrame\n" for k, s in enumerate(stamps_s)
    )
    return f"date {date}\nbase hex  timestamps {kind}\ninternal events logged\n" + "".join(events)


@pytest.mark.parametrize(
    ("kind", "stamps_s"),
    [("relative", [0.004, 0.006] * 50), ("relative", [0.005] * 100)]
    + [(kind, [0.005 * k for k in range(1, 101)]) for kind in ("absolute", "relative")],
)
def test_asc_stamps_count_from_the_event_before_only_if_they_behave_so(read_values, kind, stamps_s):
    assert frames(read_values(asc(kind, stamps_s))) == EXPECTED


@pytest.mark.parametrize("date", ["Tue Oct 8 02:30:00.000 pm 2024", "Die Okt 8 14:30:00 2024"])
def test_asc_log_is_dated_in_the_given_zone(read_text, date):
    (reading,) = read_text(asc("absolute", [1, 2], date), time_zone="Europe/Berlin")
    assert reading.unix_time_s == datetime(2024, 10, 8, 12, 30, 2, tzinfo=UTC).timestamp()


@pytest.mark.parametrize(
    "line",
    [
        f"RX id=0x112 len=8 data: {DATA}",
        f"t1128{PACKED}",
        f"a,b,c,{COMMAS}",
        f"Standard ID: 0x112 Data: 0x{DATA.replace(' ', ' 0x')}",
    ],
)
def test_unknown_layout_of_frames_is_called_a_can_log(read_values, line):
    with pytest.raises(InputError, match=r"looks like a CAN log.*candump") as refusal:
        read_values(f"{line}\n" * 5)
    assert "--column" not in str(refusal.value)


def test_trip_with_an_id_and_whole_numbers_is_no_can_log(read_values):
    rows = "10,370,2,20,55,11,12,13\n11,370,2,20,55,11,12,13\n12,370,2,20,55,11,12,13\n"
    assert len(read_values("time,voltage,current,temp,soc,id,data,x\n" + rows)) == 3
    with pytest.raises(InputError, match="no header row"):
        read_values(rows)
