"""Signals on different rows: Car Scanner's exports, Home Assistant's history, and tables like them."""

from datetime import UTC, datetime, timedelta

import pytest

from streamer import InputError
from streamer.records.trip import Trip
from streamer.training.segments import counted_ah

PIDS = [
    ("[BMS] Battery Max Temperature", "℃", 17),
    ("[BMS] State of Charge Display", "%", 61),
    ("[BMS] State of Charge BMS", "%", 58),
    ("Battery voltage", "V", 14.2),
    ("[BMS] Battery DC Max Voltage", "V", 3.8),
    ("[BMS] HV Battery Voltage", "V", 361),
    ("[BMS] Battery Current", "A", 25),
]
POLLED = [(round(86397 + 2 * turn + at / 10, 1) % 86400, at) for turn in range(3) for at in range(len(PIDS))]
LONG = '"SECONDS";"PID";"VALUE";"UNITS";\n' + "".join(
    '"{}";"{}";"{}";"{}";\n'.format(s, *(PIDS[at][k] for k in (0, 2, 1))) for s, at in POLLED
)
WIDE = "time," + "".join(f'"{name} ({unit})",' for name, unit, _ in PIDS) + "\n"
WIDE += "".join(
    f"{datetime.min + timedelta(seconds=s):%H:%M:%S.%f}"[:-3] + f",{',' * at}{PIDS[at][2]}{',' * (len(PIDS) - at)}\n"
    for s, at in POLLED
)
START = datetime(2025, 3, 2, 8, tzinfo=UTC)


def history(**entities):
    rows = (
        f"sensor.{name},{state},{START + timedelta(seconds=s):%Y-%m-%dT%H:%M:%S.%f}Z\n"
        for name, states in entities.items()
        for s, state in states.items()
    )
    return "entity_id,state,last_changed\n" + "".join(rows)


@pytest.mark.parametrize(
    "text", [LONG, WIDE, WIDE.replace('"', "").replace(",\n", "\n")], ids=["long", "wide", "saved"]
)
def test_car_scanner_gives_the_pack_with_its_sign_across_midnight(read_values, caplog, text):
    assert read_values(text) == [(s, 361, -25, 17, 58) for s in (0, 2, 4)]
    assert not [record for record in caplog.records if record.levelname != "INFO"]


@pytest.mark.parametrize("text", [LONG, WIDE], ids=["long", "wide"])
def test_pid_can_be_named_without_its_unit(read_values, text):
    assert read_values(text, columns={"soc_pct": "[BMS] State of Charge Display"})[0][4] == 61


def test_other_scattered_table_keeps_its_sign(read_values):
    assert read_values("time,voltage,current\n0,50,\n1,,3\n5,51,\n6,,4\n") == [
        (0, 50, 3, None, None),
        (5, 51, 4, None, None),
    ]


def test_signals_that_never_meet_are_refused_with_the_cause(read_values):
    with pytest.raises(InputError, match="within 2 s"):
        read_values("time,voltage,current\n0,50,\n5,,3\n10,51,\n15,,4\n")


def test_history_holds_each_state_until_it_changes(read_text, read_values):
    text = history(
        shed_shunt_current={0.02: -4, 20.02: -9},
        shed_shunt_voltage={0: 52.4, 10: 52.3, 20: 52.1},
        shed_shunt_starter_voltage={0: 12.6},
        shed_shunt_battery={0: 1},
        shed_shunt_alarm={0: "off"},
    )
    assert read_values(text) == [(0, 52.4, -4, None, 1), (10, 52.3, -4, None, 1), (20, 52.1, -9, None, 1)]
    assert read_text(text)[0].unix_time_s == START.timestamp()


def test_steady_time_is_counted_but_not_published(read_text):
    readings = read_text(history(pack_voltage={0: 53, 1800: 53.1, 2400: 52.9}, pack_current={0: 12, 2400: 0}))
    assert counted_ah(Trip.from_readings("", readings))[-1] == pytest.approx(12 * 2400 / 3600, abs=0.01)
    assert [reading.sample.time_s for reading in readings if not reading.filled] == [0, 1800, 2400]


@pytest.mark.parametrize("state", ["unavailable", "unknown", ""])
def test_nothing_is_counted_while_a_state_is_not_known(read_text, state):
    readings = read_text(history(pack_voltage={0: 53, 200: 53.1}, pack_current={0: 36, 100: state, 400: 36}))
    assert counted_ah(Trip.from_readings("", readings))[-1] == pytest.approx(1, abs=0.02)
    assert readings[-1].sample.time_s == 400


def test_current_of_a_car_that_has_left_is_not_counted_for_hours(read_text):
    text = history(
        pack_voltage={0: 370, 7200: 350},
        pack_current={0: -40, 7200: -3},
        pack_temperature=dict.fromkeys(range(0, 7200, 60), 15),
    )
    assert [reading.sample.time_s for reading in read_text(text)] == [0, 7200]


def test_entity_and_its_unit_can_be_named(read_values):
    text = history(a_voltage={0: 53}, b_voltage={0: 13}, a_current={0: 2}, probe={0: 68})
    with pytest.raises(InputError, match=r"--column voltage_v=sensor\.a_voltage"):
        read_values(text)
    columns = {"voltage_v": "sensor.a_voltage", "battery_temp_c": "sensor.probe [F]"}
    assert read_values(text, columns=columns) == [(0, 53, 2, 20, None)]


def test_wide_export_keeps_its_sign_when_its_columns_are_moved(read_values):
    assert read_values("".join(",".join(row.split(",")[::-1]) + "\n" for row in WIDE.splitlines())) == read_values(WIDE)


def test_table_with_a_slow_thermometer_is_no_wide_export(read_values):
    rows = (f"10:00:0{k}.000,370,5,{'20' * (k % 2)}\n" for k in range(8))
    assert {values[2] for values in read_values("Time,Voltage (V),Current (A),Temp (C)\n" + "".join(rows))} == {5}
