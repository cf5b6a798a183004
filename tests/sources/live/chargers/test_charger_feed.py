"""What a wallbox's messages come to, on a clock that the test moves."""

import json
import logging

import pytest

from streamer.sources.live.chargers import feed as reasons
from streamer.sources.live.chargers.feed import ChargerFeed
from streamer.sources.live.chargers.mapping import load_charger

POWER, PLUG, NAME, STATUS = "x/lp/1/chargePower", "x/lp/1/connected", "x/lp/1/vehicleName", "x/status"


class Bench:
    def __init__(self, name, topic="x/lp/1", speed=1):
        self.feed, self.now_s = ChargerFeed(load_charger(name).spellings(topic), "Car", speed=speed), 0

    def run(self, seconds, messages=None, *, retained=False):
        """Send the messages, and return the readings of the time that follows."""
        for topic, text in (messages or {}).items():
            self.feed.take(topic, text if isinstance(text, bytes) else text.encode(), self.now_s, retained=retained)
        start_s, self.now_s = self.now_s, self.now_s + seconds
        return [each for time_s in range(start_s, self.now_s) if (each := self.feed.due(time_s + 0.75))]


def said(readings):
    return [each.problem or each.power_w for each in readings]


def nrg(power_w):
    return json.dumps([230, 231, 229, 0, 16, 16, 16, 1, 2, 3, 0, power_w, 100, 100, 100, 0])


def test_burst_is_one_reading_which_is_repeated_until_the_wallbox_falls_silent():
    bench = Bench("evcc")
    readings = bench.run(1000, {POWER: "11000", PLUG: "true", NAME: "car"})
    assert said(readings) == [11000] * 13 + [reasons.SILENT]
    assert (readings[0].plugged, readings[0].other_car, readings[1].time_s - readings[0].time_s) == (True, None, 10)
    assert said(bench.run(2, {POWER: "4200.5"}) + bench.run(2, {POWER: "4200.5"})) == [4200.5]
    assert [each.plugged for each in bench.run(2, {PLUG: "false"})] == [False]


def test_other_values_do_not_keep_a_power_that_should_be_sent_again():
    bench = Bench("evcc")
    bench.run(30, {POWER: "11000", STATUS: "online"})
    assert said(each for _ in range(9) for each in bench.run(30, {PLUG: "true"}))[-1] == reasons.SILENT


def test_slow_meter_stands_for_three_of_its_intervals():
    bench = Bench("watts", "w")
    bench.run(300, {"w": "2300"})
    assert set(said(bench.run(890, {"w": "2300"}))) == {2300}
    assert said(bench.run(60))[-1] == reasons.SILENT


def test_fast_clock_leaves_real_time_for_the_network():
    assert set(said(Bench("watts", "w", speed=200).run(300, {"w": "2300"}))) == {2300}


def test_retained_power_is_not_counted_until_it_is_sent_again():
    bench = Bench("evcc")
    assert bench.run(60, {POWER: "11000", PLUG: "true", STATUS: "online"}, retained=True) == []
    assert said(bench.run(600, {PLUG: "true", STATUS: "online"})) == [reasons.UNHEARD]
    assert [(each.power_w, each.plugged) for each in bench.run(1, {POWER: "11000"})] == [(11000, True)]


def test_retained_zero_is_good_once_the_wallbox_is_shown_alive():
    bench = Bench("evcc")
    assert bench.run(60, {POWER: "0", PLUG: "true"}, retained=True) == []
    assert said(bench.run(1, {PLUG: "true"})) == [0]


def test_last_will_ends_the_readings_once_and_the_old_power_does_not_come_back_with_the_wallbox():
    bench = Bench("go-e", "g")
    bench.run(5, {"g/nrg": nrg(11000), "g/car": "2"})
    assert said(bench.run(600, {"g/mcc": "false"})) == [reasons.OFFLINE]
    assert bench.run(60, {"g/mcc": "true", "g/rbt": "1000"}) == []
    assert said(bench.run(1, {"g/nrg": nrg(4000)})) == [4000]


def test_live_power_outweighs_a_last_will_that_was_never_taken_back():
    bench = Bench("evcc")
    assert said(bench.run(5, {STATUS: "offline", POWER: "0"}, retained=True)) == [reasons.OFFLINE]
    assert said(bench.run(5, {POWER: "700"})) == [700]


def test_heartbeat_proves_the_power_of_a_wallbox_that_sends_only_changes():
    bench = Bench("go-e", "g")
    assert bench.run(60, {"g/nrg": nrg(11000), "g/car": "2", "g/mcc": "true"}, retained=True) == []
    assert set(said(each for k in range(100) for each in bench.run(5, {"g/rbt": str(k)}))) == {11000}
    assert said(bench.run(200))[-1] == reasons.SILENT


def test_idle_wallbox_stands_on_its_status_unless_its_heartbeat_has_stopped():
    bench = Bench("go-e", "g")
    assert set(said(bench.run(9000, {"g/nrg": nrg(0), "g/car": "4", "g/mcc": "true"}, retained=True))) == {0}
    assert said(bench.run(200, {"g/rbt": "1"}))[-1] == reasons.SILENT


def test_values_left_under_the_other_spelling_are_not_mixed_in():
    bench = Bench("go-e", "g")
    bench.run(0, {"/g/car": "2", "g/car": "1", "g/mcc": "false"}, retained=True)
    assert [(each.power_w, each.plugged) for each in bench.run(1, {"/g/nrg": nrg(3600)})] == [(3600, True)]


@pytest.mark.parametrize(("state", "plugged"), [("1", False), ("3", True), ("5", None), ("null", None), ("", None)])
def test_error_of_a_go_e_says_nothing_of_the_plug(state, plugged):
    bench = Bench("go-e", "g")
    bench.run(1, {"g/car": "2"})
    assert bench.run(1, {"g/nrg": nrg(0), "g/car": state})[0].plugged is plugged


@pytest.mark.parametrize("text", ["NaN", "-inf", "unavailable", "null", "7,4", "true", "2e6", "[" * 5000, b"\xff\0"])
def test_unreadable_power_ends_the_count_with_one_line_in_the_log(text, caplog):
    bench = Bench("watts", "w")
    bench.run(5, {"w": "7400"})
    assert said(bench.run(5, {"w": text}) + bench.run(500, {"w": text})) == [reasons.UNREADABLE]
    assert sum("is not used" in line for line in caplog.messages) == 1


@pytest.mark.parametrize("text", ["", "null", "[1, 2]", "nonsense"])
def test_heartbeat_does_not_keep_a_power_that_was_erased(text):
    bench = Bench("go-e", "g")
    bench.run(5, {"g/nrg": nrg(11000)})
    assert said(bench.run(5, {"g/nrg": text}) + bench.run(50, {"g/rbt": "1"})) == [reasons.UNREADABLE]


@pytest.mark.parametrize(("text", "power_w"), [("-3", 0), ("-5000", -5000), (' "7400.0"\r\n', 7400), ("1.1e4", 11000)])
def test_power_is_read_as_meters_write_it(text, power_w):
    assert said(Bench("watts", "w").run(1, {"w": text})) == [power_w]


@pytest.mark.parametrize(
    ("name", "other"), [("CAR", None), ("", None), ("db:2", "db:2"), ("\x1b" + "é" * 99, "é" * 64)]
)
def test_another_name_is_another_car(name, other, caplog):
    bench = Bench("evcc")
    bench.run(0, {NAME: "guest"}, retained=True)
    with caplog.at_level(logging.WARNING):
        assert {each.other_car for each in bench.run(60, {POWER: "11000", NAME: name})} == {other}
    assert caplog.text.count("--charger-vehicle") == bool(other)


def test_nothing_from_before_a_lost_broker_is_counted_after_it():
    bench = Bench("evcc")
    bench.run(5, {POWER: "11000"})
    bench.feed.disconnect()
    assert said(bench.run(5)) == [reasons.UNREACHABLE]
    bench.feed.connect(bench.now_s)
    assert bench.run(20, {POWER: "11000"}, retained=True) == []
    assert said(bench.run(1, {POWER: "11000"})) == [11000]


def test_flood_of_names_and_bad_powers_takes_a_few_lines_an_hour_and_every_reading_still_comes(caplog):
    caplog.set_level(logging.INFO, "streamer")
    bench, readings = Bench("evcc"), []
    for k in range(200):
        readings += bench.run(2, {POWER: "11000", NAME: f"guest {k}"}) + bench.run(2, {POWER: "nonsense"})
    assert sum(each.problem == reasons.UNREADABLE for each in readings) == 200
    assert len(caplog.messages) == 12
    assert sum("left out" in line for line in caplog.messages) == 2
    bench.run(3600)
    bench.run(2, {POWER: "11000", NAME: "late guest"})
    assert "late guest" in caplog.text


def test_last_will_may_be_an_empty_message(tmp_path):
    (path := tmp_path / "own.toml").write_text('[power]\ntopic = "w"\n[status]\ntopic = "up"\noffline = ""\n')
    bench = Bench(str(path))
    assert said(bench.run(2, {"up": "yes", "w": "7400"}) + bench.run(2, {"up": ""})) == [7400, reasons.OFFLINE]
