import contextlib
import json
from dataclasses import replace

import can
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from streamer import InputError
from streamer.records.trip import Trip
from streamer.sources.files.recording import open_recording
from streamer.sources.files.trip_settings import TripOptions
from streamer.vehicles.profile import load_profile

I3, KONA = "bmw-i3-60ah", "hyundai-kia-64kwh"
CHARGE = "can/bmw_i3/120ah_dc_charge_with_polling"
FRAME = "DB24030EA071855A"


def read(path, profile=I3, **options):
    profile = load_profile(profile) if isinstance(profile, str) else profile
    return Trip.from_readings("log", open_recording(path, TripOptions(**options), profile).readings)


def span(values):
    return np.nanmin(values), np.nanmax(values)


@pytest.mark.parametrize(
    ("name", "profile", "voltage_v", "current_a", "soc_pct", "temp_c"),
    [
        (f"{CHARGE}.log.gz", I3, (358.7, 359.6), (123.4, 125.1), (41.6, 42.7), 27),
        (f"{CHARGE}.savvycan.csv", I3, (358.7, 359.6), (123.4, 125.1), (41.6, 42.7), 27),
        ("can/bmw_i3/60ah_wake_up.savvycan.csv", I3, (381.6, 382.5), (-12.4, 0), (62.5, 62.8), 17),
        ("can/nissan_leaf/40kwh_ac_charge.crtd", "nissan-leaf-40kwh", (358, 359), (-3.5, 5.5), (58.4, 58.5), 21),
        ("can/nissan_leaf/62kwh_hard_drive.log", "nissan-leaf-62kwh", (367.5, 395), (-430, 61.5), (91.8, 92.6), None),
        ("can/hyundai_kia/eniro_bench_with_polling.savvycan.csv", KONA, (363.6, 363.8), (0, 0), (53, 53.5), 12),
        ("can/tesla_model3/parked.savvycan.csv", "tesla-model-3", (370.1, 370.7), (-6.8, -4.3), (62.3, 62.3), 17.5),
    ],
)
def test_capture_gives_its_known_values(data_dir, name, profile, voltage_v, current_a, soc_pct, temp_c):
    trip = read(data_dir / name, profile)
    assert [*span(trip.voltage_v), *span(trip.current_a), *span(trip.soc_pct)] == pytest.approx(
        [*voltage_v, *current_a, *soc_pct], abs=0.051
    )
    assert list(trip.samples())[-1].battery_temp_c == temp_c
    assert (np.diff(trip.time_s) > 0).all()


@pytest.mark.parametrize(
    ("name", "voltage_v", "soc_pct"), [("kona_two_buses.gvret.csv", 355, 35.5), ("kona_parked_replies.MF4", 357.2, 50)]
)
def test_second_bus_and_incomplete_replies_give_no_wrong_value(data_dir, name, voltage_v, soc_pct):
    trip = read(data_dir / "can/hyundai_kia" / name, KONA)
    assert span(trip.voltage_v) == pytest.approx((voltage_v, voltage_v), abs=0.5)
    assert span(trip.soc_pct) == (soc_pct, soc_pct)
    assert span(trip.battery_temp_c)[0] >= 9


def test_polled_and_broadcast_values_agree(data_dir):
    path, profile = data_dir / f"{CHARGE}.log.gz", load_profile(I3)
    polled, broadcast = read(path, replace(profile, signals=())), read(path, replace(profile, requests=()))
    for column, within in {"voltage_v": 0.41, "current_a": 0.61, "soc_pct": 0.1, "battery_temp_c": 0.5}.items():
        (low, high), (lowest, highest) = span(getattr(polled, column)), span(getattr(broadcast, column))
        assert lowest - within <= low <= high <= highest + within


@pytest.mark.parametrize(
    "arguments",
    [
        (f"{CHARGE}.log.gz", "--vehicle", "bmw-i3-120ah"),
        ("can/bmw_i3/60ah_wake_up.savvycan.csv",),
        ("can/bmw_i3/row_counter_time.gvret.csv", "--sample-rate", 100),
    ],
)
def test_other_i3s_end_inside_the_bounds(data_dir, run_command, arguments):
    done = run_command(
        "--replay", data_dir / arguments[0], *arguments[1:], "--speed", "max", "--no-mqtt", "--output", "-"
    )
    last = json.loads(done.stdout.splitlines()[-1])
    assert last["soc_low_pct"] <= last["bms_soc_pct"] <= last["soc_high_pct"]


def test_log_without_usable_time_needs_its_rate(data_dir):
    path = data_dir / "can/bmw_i3/row_counter_time.gvret.csv"
    with pytest.raises(InputError, match=r"no usable time.*--sample-rate.*100"):
        read(path)
    trip = read(path, sample_rate_hz=100)
    assert (span(trip.voltage_v), trip.time_s[100]) == ((378.2, 379.1), 1.0)


def test_log_of_another_bus_names_its_ids_and_a_profile_that_fits(data_dir):
    with pytest.raises(InputError, match=r"ids seen are: 2C1 320.*No shipped profile"):
        read(data_dir / "can/other/comfort_bus_with_error_frames.asc")
    with pytest.raises(InputError, match="--vehicle with one of: tesla-model-3"):
        read(data_dir / "can/tesla_model3/parked.savvycan.csv")


@pytest.mark.parametrize("suffix", [".log", ".asc", ".blf", ".trc", ".csv", ".db", ".mf4"])
def test_every_format_of_python_can_is_known_by_content(tmp_path, suffix):
    with can.Logger(tmp_path / f"log{suffix}") as writer:
        for k in range(50):
            writer(can.Message(1.7e9 + k / 100, 0x112, is_extended_id=False, data=bytes.fromhex(FRAME), channel=0))
    trip = read((tmp_path / f"log{suffix}").rename(tmp_path / "unnamed"))
    assert (len(trip), trip.voltage_v[0], trip.current_a[-1]) == (50, 358.7, 124.3)
    assert trip.time_s[-1] == pytest.approx(0.49, abs=0.002)


def test_bad_lines_are_counted_and_a_wrapped_counter_goes_on(tmp_path, caplog):
    row = "{},00000112,false,0,8,DB,24,03,0E,A0,71,85,5A\n".format
    (path := tmp_path / "log").write_text(
        "Time Stamp,ID,Extended,Bus,LEN,D1\n" + row(2**32 - 5000) + "oops\n" + row(5000)
    )
    assert read(path).time_s.tolist() == [0, 0.01]
    assert "first line 3" in caplog.text


def test_buses_that_disagree_must_be_chosen_between(tmp_path):
    (path := tmp_path / "log").write_text(f"(1.0) can0 112#{FRAME}\n(1.1) can1 112#DB24030FA071855A\n")
    with pytest.raises(InputError, match="Choose one with --bus"):
        read(path)
    assert read(path, bus="can1").voltage_v.tolist() == [384.3]


def test_leafspy_is_read_with_its_sign_and_scales(data_dir):
    trip = read(data_dir / "leafspy/train/day_01.csv.gz")
    first = [
        getattr(trip, column)[0] for column in ("voltage_v", "current_a", "battery_temp_c", "ambient_temp_c", "soc_pct")
    ]
    assert first == pytest.approx([380.64, 0.947, 21.9, 23.33, 60.4571], abs=0.01)
    assert trip.start_unix_s == 1495476182


def test_car_scanner_is_read_with_its_sign(data_dir):
    trip = read(next((data_dir / "car_scanner").glob("*.csv")), columns={"battery_temp_c": "[VCU] Temperature 1"})
    assert (len(trip), trip.voltage_v[0], trip.current_a[0]) == (428, 340.7, -10.3)
    assert (trip.battery_temp_c[1], trip.soc_pct[1]) == (5.1, 25)


STARTS = [
    f"(1.0) can0 112#{FRAME}",
    "1.0 1R11 112 DB 24 03 0E A0 71 85 5A",
    "Time Stamp,ID,Extended,Dir,Bus,LEN,D1\n1,112,false,Rx,0,8,DB,24,03,0E,A0,71,85,5A",
    "base hex  timestamps absolute\n1.0 1 112 Rx d 8 DB 24 03 0E A0 71 85 5A",
    ";$FILEVERSION=1.1\n1) 1.0 Rx 0112 8 DB 24 03 0E A0 71 85 5A",
    "timestamp,arbitration_id,extended,remote,error,dlc,data\n1.0,0x112,0,0,0,8,2yQDDqBxhVo=",
    '"SECONDS";"PID";"VALUE";"UNITS"\n"1";"HV Voltage";"340";"V"\n"1";"HV Current";"1";"A"',
    "Gids,SOC,Pack Volts,Pack Amps,Pack T1 C,Ambient,epoch time\n1,604571,380,1,20,70,1495476182",
]


@pytest.mark.parametrize("start", STARTS)
@settings(derandomize=True, deadline=None, max_examples=30, database=None, suppress_health_check=list(HealthCheck))
@given(
    edits=st.lists(
        st.tuples(
            st.integers(0, 60),
            st.integers(0, 4),
            st.sampled_from(["nan", "1e999", "9" * 30, "-"]) | st.text('019aF ,;.#()"\u0663', max_size=4),
        ),
        max_size=6,
    )
)
def test_no_line_crashes_a_reader(tmp_path, start, edits):
    last = start.rpartition("\n")[2]
    lines = [start, *(last[:at] + text + last[at + cut :] for at, cut, text in edits), ""]
    (path := tmp_path / "log").write_text("\n".join(lines))
    with contextlib.nullcontext() if not edits else contextlib.suppress(InputError):
        trip = read(path)
        assert np.isfinite([trip.time_s, trip.voltage_v, trip.current_a]).all()


def test_signal_in_another_unit_is_reported_and_can_be_scaled(data_dir, caplog):
    path, leaf = data_dir / "can/nissan_leaf/62kwh_hard_drive.log", load_profile("nissan-leaf-62kwh")
    for scale, highest_pct in ((10.0, 0.0), (0.5, 46.3)):
        scaled = replace(leaf, signals=(*leaf.signals[:-1], replace(leaf.signals[-1], scale=scale)))
        assert np.nan_to_num(read(path, scaled).soc_pct).max() == highest_pct
    assert caplog.text.count("soc_pct is always invalid") == 1


@pytest.mark.parametrize("amps", ["\u22120.947", "(0.947)", "0.947-"])
def test_leading_zero_is_never_a_group_of_thousands(tmp_path, amps):
    (path := tmp_path / "log").write_text(
        f'Gids,SOC,Pack Volts,Pack Amps,epoch time\n1,"604,571",380,{amps},1495476182\n'
    )
    trip = read(path)
    assert (trip.current_a[0], trip.soc_pct[0]) == (0.947, 60.4571)
