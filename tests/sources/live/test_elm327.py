"""An adapter on a pseudo-terminal, with a car behind it, on a clock that each command and each wait moves on."""

import os
import select
import struct
import termios
import threading
import tty
from contextlib import closing

import pytest

from streamer.sources.can.decoder import FrameDecoder
from streamer.sources.live import elm327
from streamer.sources.live.schedule import Schedule
from streamer.vehicles.profile import load_profile

IONIQ_5 = "hyundai-ioniq-5-73kwh"


class Bench:
    """`current_a` and `supply_v` are functions of time; a current of None is a car that does not answer."""

    def __init__(self):
        self.near, self.far = os.openpty()
        tty.setraw(self.far)
        self.now_s, self.commands, self.asked_s, self.header = 0.0, [], [], "7DF"
        self.current_a, self.supply_v, self.baud, self.obd = lambda _: -20.0, lambda _: 14.2, None, {}
        self.stop = threading.Event()

    def serve(self):
        line = b""
        while not self.stop.is_set():
            if select.select([self.near], [], [], 0.02)[0]:
                data = os.read(self.near, 256)
                line += data if self.baud in (None, termios.tcgetattr(self.far)[5]) else b"\xfe\x98"
                if line.endswith(b"\r"):
                    self.commands.append(line[:-1].decode("latin-1"))
                    os.write(self.near, self.answer(self.commands[-1]).encode() + b"\r\r>")
                    line = b""

    def answer(self, command):
        if command.startswith("AT"):
            self.header = command[4:] if command.startswith("ATSH") else self.header
            return {"ATZ": "ELM327 v2.1", "ATRV": f"{self.supply_v(self.now_s):.1f}V"}.get(command, "OK")
        if not command.isascii():
            return "?"
        self.asked_s.append(self.now_s)
        if command != "220101" or (current_a := self.current_a(self.now_s)) is None:
            return self.obd.get((self.header, command), "NO DATA")
        pack = struct.pack(">hHbbb", round(-10 * current_a), 6700, 20, 19, 19).hex()
        return f"7EC103E620101EFFBE7\r7EC21EF640000000000\r7EC22{pack}"

    def run(self, until_s, vehicle=IONIQ_5):
        profile, readings = load_profile(vehicle), []
        reader = elm327.read_elm327(
            os.ttyname(self.far), FrameDecoder(profile), Schedule(profile.requests), lambda: self.now_s
        )
        with closing(reader):
            while self.now_s < until_s:
                readings += filter(None, [next(reader)])
                self.now_s += 1.0
        return [reading.sample for reading in readings]


@pytest.fixture
def bench(monkeypatch):
    monkeypatch.setattr(elm327, "IDLE_S", 0.0)
    bench = Bench()
    thread = threading.Thread(target=bench.serve, daemon=True)
    thread.start()
    yield bench
    bench.stop.set()
    thread.join()
    os.close(bench.near)
    os.close(bench.far)


def test_slow_charge_is_polled_to_its_end_and_the_car_then_left_asleep(bench):
    bench.current_a = lambda now_s: 1.8 if now_s < 1000 else 0.0
    bench.supply_v = lambda now_s: 14.2 if now_s < 1000 else 12.6
    charging = [sample for sample in bench.run(3000) if sample.current_a]
    assert (len(charging) > 950, charging[-1].time_s >= 998) == (True, True)
    assert 1300 <= bench.asked_s[-1] < 1340


@pytest.mark.parametrize("current_a", [-40.0, 1.8], ids=["drive", "slow charge"])
def test_polling_resumes_after_a_wait_with_the_converter_on(bench, current_a):
    bench.current_a = lambda now_s: -0.8 if now_s < 360 else current_a
    times_s = [sample.time_s for sample in bench.run(500) if sample.current_a == current_a]
    assert (times_s[0] < 380, len(times_s) > 110) == (True, True)


@pytest.mark.parametrize("supply_v", [12.5, 13.3], ids=["lead", "lithium"])
def test_parked_car_is_left_alone_until_its_supply_rises(bench, supply_v):
    bench.current_a = lambda _: 0.0
    bench.supply_v = lambda now_s: supply_v + (0.1 * (now_s % 12 < 6) if now_s < 2000 else 1.0)
    bench.run(2010)
    assert [now_s for now_s in bench.asked_s if 300 < now_s < 2000] == []
    assert bench.asked_s[-1] > 2000


def test_sleeping_car_on_a_battery_charger_is_left_alone(bench):
    bench.current_a = lambda _: None
    assert (bench.run(3000), bench.asked_s[-1] < 120) == ([], True)


def test_adapter_at_another_rate_is_found_past_the_bytes_of_the_first_try(bench, monkeypatch):
    monkeypatch.setattr(elm327, "RESET_TIMEOUT_S", 1.0)
    bench.baud = termios.B115200
    assert bench.run(3)[0].voltage_v == 670
    assert bench.commands[:2] == ["\xfe\x98ATZ", "ATZ"]
    assert ("ATST96" in bench.commands, "" in bench.commands) == (True, False)


@pytest.mark.parametrize(("header", "sender"), [("7DF", "7EA"), ("DB33F1", "18DAF101"), ("7E0", "7E8")])
def test_obd2_finds_the_ecu_that_answers_and_stays_with_it(bench, header, sender):
    bench.obd = {
        (header, "019A"): f"{sender}1008419A0E0055E0\r{sender}210400CCCCCCCCCC",
        (header, "0146"): f"{sender}03414632",
    }
    last = bench.run(25, "obd2")[-1]
    assert (last.voltage_v, last.current_a, last.ambient_temp_c) == (343.5, -102.4, 10)
    assert [command for command in bench.commands if command.startswith("ATSH")][-1:] == [f"ATSH{header}"]
    assert bench.commands.count(f"ATSH{header}") == 1
    assert not any(command.startswith("ATCRA") for command in bench.commands)
